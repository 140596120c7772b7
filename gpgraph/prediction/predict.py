"""Predicting every potential and flux for new snapshots."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpgraph.dynamics.prediction import predict_run
from gpgraph.errors import ConvergenceWarning, DataWarning, InputError, listing
from gpgraph.inputs.scaled import Conditions
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.prediction import uncertainty
from gpgraph.prediction.bounds import ErrorBounds
from gpgraph.prediction.hodge import GradientProjection
from gpgraph.prediction.results import Means, Prediction, tabulate, tabulate_means
from gpgraph.prediction.variances import COLUMNS_PER_SOLVE, state_variance
from gpgraph.runtime.chunks import VALUES_PER_BATCH
from gpgraph.solvers.tangent import Tangent

if TYPE_CHECKING:
    from gpgraph.model import ConservedGraphGP

_OVERSHOOT = 0.1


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
    return tabulate_means(model.sites, index, torch.cat(means, -1), converged)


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
