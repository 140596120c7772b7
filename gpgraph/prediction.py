"""Predicting every potential and flux for new snapshots."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpgraph import uncertainty
from gpgraph.bounds import ErrorBounds, Norm
from gpgraph.chunks import VALUES_PER_BATCH
from gpgraph.data import Conditions
from gpgraph.dynamics.prediction import predict_run
from gpgraph.errors import ConvergenceWarning, DataWarning, InputError, listing
from gpgraph.hodge import GradientProjection
from gpgraph.metrics import Z95
from gpgraph.sites import TABLE_NAMES, Sites
from gpgraph.snapshots import Snapshots
from gpgraph.solvers.tangent import Tangent
from gpgraph.tables import name_index
from gpgraph.variances import COLUMNS_PER_SOLVE, state_variance

if TYPE_CHECKING:
    from gpgraph.model import ConservedGraphGP

_OVERSHOOT = 0.1


class Means(NamedTuple):
    """The tables of :class:`Prediction` that need no variances."""

    potentials: pd.DataFrame
    fluxes: pd.DataFrame
    inflows: pd.DataFrame
    converged: pd.Series


@dataclass(frozen=True)
class Prediction:
    """Means and standard deviations in the user's units, with a row per snapshot and a column per name.

    They describe the true values: a sensor's noise comes on top.

    Attributes:
        potentials: At every vertex.
        fluxes: On every edge; they balance at every inner vertex.
        inflows: The net flux that enters at every boundary vertex.
        potentials_std: Standard deviations of ``potentials``.
        fluxes_std: Standard deviations of ``fluxes``.
        inflows_std: Standard deviations of ``inflows``.
        converged: Whether each snapshot's fluxes also obey the learned laws.
        outside_range: Whether each snapshot's conditions lie outside those of training.
    """

    potentials: pd.DataFrame
    fluxes: pd.DataFrame
    inflows: pd.DataFrame
    potentials_std: pd.DataFrame
    fluxes_std: pd.DataFrame
    inflows_std: pd.DataFrame
    converged: pd.Series
    outside_range: pd.Series
    _bounds: ErrorBounds | None = field(default=None, repr=False)

    def to_table(self) -> pd.DataFrame:
        """A row per value: ``snapshot, kind, name, mean, std``, the 95% band ``low, high``, and the two flags."""
        parts = []
        for kind, name in TABLE_NAMES.items():
            mean, std = getattr(self, name), getattr(self, f"{name}_std")
            rows, columns = np.indices(mean.shape).reshape(2, -1)
            part = pd.DataFrame({"snapshot": mean.index[rows], "kind": kind, "name": mean.columns[columns]})
            mean, std = mean.to_numpy().ravel(), std.to_numpy().ravel()
            flags = {flag.name: flag.to_numpy()[rows] for flag in (self.converged, self.outside_range)}
            parts.append(part.assign(mean=mean, std=std, low=mean - Z95 * std, high=mean + Z95 * std, **flags))
        return pd.concat(parts, ignore_index=True)

    def compare(self, snapshots: Snapshots) -> pd.DataFrame:
        """A row per reading in the same snapshots: ``snapshot, kind, name, measured, predicted, std``."""
        if not snapshots.index.equals(self.converged.index):
            raise InputError("The snapshots must have the rows that were predicted.")
        sites, values, _ = snapshots._readings()
        mean, std = (np.hstack([getattr(self, name + end) for name in TABLE_NAMES.values()]) for end in ("", "_std"))
        rows, columns = np.nonzero(~np.isnan(values))
        labels = pd.DataFrame(map(Sites(snapshots.graph).label, sites), columns=["kind", "name"]).iloc[columns]
        labels.insert(0, "snapshot", snapshots.index[rows])
        at = rows, sites[columns]
        return labels.assign(measured=values[rows, columns], predicted=mean[at], std=std[at]).reset_index(drop=True)

    def error_bound(self, delta: float = 0.05, *, rkhs_norm: Norm = None) -> pd.DataFrame:
        """The paper's bound on each flux's absolute error, which holds with probability ``1 - delta``.

        Args:
            delta: The probability of failure.
            rkhs_norm: The true laws' RKHS norm: one number, or one for each edge by name. By default that of the
                fitted laws, which is smaller, so the bound is then an estimate.
        """
        return self._error_bounds().pointwise(delta, rkhs_norm)

    def mse_bound(self, *, rkhs_norm: Norm = None) -> pd.DataFrame:
        """The paper's bound on each flux's mean squared error. ``rkhs_norm`` is as in :meth:`error_bound`."""
        return self._error_bounds().mean_squared(rkhs_norm)

    def _error_bounds(self) -> ErrorBounds:
        if self._bounds is None:
            raise InputError("The paper's bounds hold for one model's own fluxes, not for curl-free or coupled ones.")
        return self._bounds


@torch.no_grad()
def predict(model: ConservedGraphGP, snapshots: Snapshots, curl_free: bool) -> Prediction:
    X, states = torch.tensor(snapshots._imposed()), model.records.standardised(model._edge_states_of(snapshots))
    outside = outside_range(model, Conditions(model.network, X, model.data.units, states))
    if model._is_dynamic:
        if states.numel():
            raise InputError("A model with terms in time does not allow for edges whose state changes.")
        if curl_free:
            raise InputError("curl_free needs steady laws. Apply gpgraph.hodge_decomposition to the fluxes instead.")
        mean, std = predict_run(model, snapshots)
        flux_std, norm = std[model.sites.span["flux"]].numpy(force=True).T, model.inference.norm()
        bounds = ErrorBounds(model.graph, snapshots.index, flux_std, flux_std, np.full(flux_std.shape[1], norm))
        return tabulate(model.sites, snapshots.index, mean, std, torch.ones_like(outside), outside, bounds)
    projection = GradientProjection(model.graph) if curl_free else None
    sites, Y, Ystd = map(torch.tensor, snapshots._readings())
    width = max(model._law_posterior().rank, len(sites), COLUMNS_PER_SOLVE)
    size = max(torch.get_num_threads(), VALUES_PER_BATCH // (model.network.edge_count * width))
    batches = [
        _predict_batch(model, projection, sites, *batch)
        for batch in zip(X.split(size), Y.split(size), Ystd.split(size), states.split(size), strict=True)
    ]
    mean, std, converged, contradicted, power, noise_gain, norm = (
        torch.cat(part, -1) for part in zip(*batches, strict=True)
    )
    mean[model.graph._boundary] = X[:, : len(model.graph.boundary)].mT  # free of the scaling's rounding

    index = snapshots.index
    _warn_if_unconverged(index, converged)
    if contradicted.any():
        warnings.warn(
            f"The readings of snapshots {_rows(index, contradicted)} contradict the model, and were given "
            "less weight. Check the sensors, or pass their noise as potentials_std, fluxes_std or inflows_std.",
            DataWarning,
            stacklevel=4,
        )
    bounds = ErrorBounds(
        model.graph, index, power.numpy(force=True).T, noise_gain.numpy(force=True).T, norm[:, 0].numpy(force=True)
    )
    return tabulate(model.sites, index, mean, std, converged, outside, None if curl_free else bounds)


@torch.no_grad()
def predict_means(model: ConservedGraphGP, snapshots: Snapshots) -> Means:
    if model._is_dynamic or len(snapshots._readings()[0]):  # both need the covariances for their means
        result = predict(model, snapshots, False)
        return Means(result.potentials, result.fluxes, result.inflows, result.converged)
    network, posterior, everywhere = model.network, model._law_posterior(), torch.arange(model.sites.count)
    X, states = torch.tensor(snapshots._imposed()), model.records.standardised(model._edge_states_of(snapshots))
    size, means, flags = max(1, VALUES_PER_BATCH // (8 * network.edge_count)), [], []
    for rows, their_states in zip(X.split(size), states.split(size), strict=True):
        conditions = Conditions(network, rows, model.data.units, their_states)
        flow = posterior.solve(conditions)
        means.append(conditions.unscale(everywhere, network.state(flow.potentials, flow.fluxes)))
        flags.append(flow.converged)
    index, converged = snapshots.index, torch.cat(flags)
    _warn_if_unconverged(index, converged)
    frames = _frames(model.sites, index, torch.cat(means, -1))
    return Means(**frames, converged=pd.Series(converged.numpy(force=True), index, name="converged"))


def _warn_if_unconverged(index: pd.Index, converged: Tensor) -> None:
    if not converged.all():
        warnings.warn(
            f"The flow did not converge in snapshots {_rows(index, ~converged)}: its fluxes balance but do "
            "not obey the learned laws. Check whether their conditions lie far outside the training range.",
            ConvergenceWarning,
            stacklevel=5,
        )


def _rows(index: pd.Index, chosen: Tensor) -> str:
    return listing(index[chosen.numpy(force=True)])


def _frames(sites: Sites, index: pd.Index, values: Tensor, suffix: str = "") -> dict[str, pd.DataFrame]:
    return {
        TABLE_NAMES[kind] + suffix: pd.DataFrame(values[sites.span[kind]].numpy(force=True).T, index, name_index(names))
        for kind, names in sites.names.items()
    }


def outside_range(model: ConservedGraphGP, conditions: Conditions) -> Tensor:
    """Whether the imposed values overshoot their training ranges by a tenth in RMS, or an edge is in a new state."""
    network = model.network
    trained = Conditions(network, model.train_X, model.data.units) if model._is_dynamic else model.data.conditions
    outside = torch.zeros(conditions.potentials.shape[1], dtype=torch.bool)

    def overshoot(new: Tensor, old: Tensor) -> Tensor:
        low, high = old.amin(1, keepdim=True), old.amax(1, keepdim=True)
        width = (high - low).clamp_min(0.1 * float(old.abs().numpy(force=True).max(initial=0)) or 1e-3)
        return (new - new.clamp(low, high)).abs() / width

    for name, rows in (("potentials", network.boundary), ("sources", network.inner)):
        excess = overshoot(getattr(conditions, name)[rows], getattr(trained, name)[rows])
        outside |= excess.square().mean(0) > _OVERSHOOT**2
    new, old = (torch.ones(network.edge_count, 1, 1) if c.states is None else c.states for c in (conditions, trained))
    return outside | (overshoot(new.double(), old.double()) > _OVERSHOOT).any(-1).any(0)


def tabulate(
    sites: Sites,
    index: pd.Index,
    mean: Tensor,
    std: Tensor,
    converged: Tensor,
    outside: Tensor,
    bounds: ErrorBounds | None = None,
) -> Prediction:
    """Name ``sites x t`` means and standard deviations."""
    frames = _frames(sites, index, mean) | _frames(sites, index, std, "_std")
    flags = {
        name: pd.Series(values.numpy(force=True), index, name=name)
        for name, values in (("converged", converged), ("outside_range", outside))
    }
    return Prediction(**frames, **flags, _bounds=bounds)


def _predict_batch(
    model: ConservedGraphGP,
    projection: GradientProjection | None,
    sites: Tensor,
    X: Tensor,
    Y: Tensor,
    Ystd: Tensor,
    states: Tensor,
) -> tuple[Tensor, ...]:
    network, units, posterior = model.network, model.data.units, model._law_posterior()
    conditions = Conditions(network, X, units, states)
    flow = posterior.solve(conditions)
    inputs = conditions.edge_inputs(flow.potentials)
    tangent = Tangent.of(network, posterior.laws(inputs))
    covariance = posterior.covariance(inputs)
    state = network.state(flow.potentials, flow.fluxes)
    contradicted = torch.zeros_like(flow.converged)
    if len(sites):
        misfit = conditions.scale(sites, Y.mT) - state[sites]
        noise = model._reading_noise(sites, (Ystd.mT / units.of(network, sites)).square())
        change, covariance, contradicted = uncertainty.condition(
            tangent, covariance, sites, misfit, noise, widen=model.method == "laplace"
        )
        state = state + change

    fluxes, everywhere = model.sites.span["flux"], torch.arange(len(state))

    def reported(state: Tensor) -> Tensor:
        if projection is not None:
            state[fluxes] = torch.tensor(projection(state[fluxes].numpy(force=True)))
        return state

    std = state_variance(tangent, covariance, None if projection is None else reported).sqrt()
    power, noise_gain, norm = posterior.bound_terms(inputs, std[fluxes])
    mean, std = conditions.unscale(everywhere, reported(state)), std * units.of(network, everywhere)
    return mean, std, flow.converged, contradicted, power * units.flux, noise_gain * units.flux, norm.unsqueeze(-1)
