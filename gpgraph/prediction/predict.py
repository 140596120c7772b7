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
from gpgraph.inputs.arguments import check_complete
from gpgraph.inputs.rows import Rows
from gpgraph.inputs.scaled import Conditions
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.prediction.bounds import ErrorBounds
from gpgraph.prediction.hodge import GradientProjection
from gpgraph.prediction.nowcast import forecast, nowcast
from gpgraph.prediction.results import Means, Prediction, tabulate, tabulate_means
from gpgraph.prediction.scene import Scene
from gpgraph.prediction.variances import COLUMNS_PER_SOLVE, state_variance
from gpgraph.runtime.chunks import VALUES_PER_BATCH

if TYPE_CHECKING:
    from gpgraph.model import ConservedGraphGP

_OVERSHOOT = 0.1


@torch.no_grad()
def predict(model: ConservedGraphGP, snapshots: Snapshots, curl_free: bool) -> Prediction:
    rows, index = model._rows_of(snapshots), snapshots.index
    outside = outside_range(model, model.data.imposing(rows))
    if model._is_dynamic:
        if rows.states.numel():
            raise InputError("A model with terms in time does not allow for edges whose state changes.")
        if curl_free:
            raise InputError("curl_free needs steady laws. Apply gpgraph.hodge_decomposition to the fluxes instead.")
        check_complete(model.graph, rows.X, index, "A model with terms in time")
        mean, std = predict_run(model, snapshots)
        flux_std, norm = std[model.sites.span["flux"]].numpy(force=True).T, model.inference.norm()
        bounds = ErrorBounds(model.graph, index, flux_std, flux_std, np.full(flux_std.shape[1], norm))
        sources = _given_sources(model, rows.X)
        return tabulate(model.sites, index, mean, std, sources, 0 * sources, torch.ones_like(outside), outside, bounds)
    projection = GradientProjection(model.graph) if curl_free else None
    width = max(model._law_posterior().rank, len(rows.sites), COLUMNS_PER_SOLVE)
    size = max(torch.get_num_threads(), VALUES_PER_BATCH // (model.network.edge_count * width))
    batches = [_predict_batch(model, projection, batch) for batch in rows.split(size)]
    mean, std, sources, sources_std, converged, contradicted, power, noise_gain, norm = (
        torch.cat(part, -1) for part in zip(*batches, strict=True)
    )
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
    return tabulate(
        model.sites, index, mean, std, sources, sources_std, converged, outside, None if curl_free else bounds
    )


@torch.no_grad()
def predict_means(model: ConservedGraphGP, snapshots: Snapshots) -> Means:
    rows = model._rows_of(snapshots)
    if model._is_dynamic or len(rows.sites):  # both need the covariances for their means
        result = predict(model, snapshots, False)
        return Means(result.potentials, result.fluxes, result.inflows, result.converged)
    network, posterior, everywhere = model.network, model._law_posterior(), torch.arange(model.sites.count)
    means, flags = [], []
    for batch in rows.split(max(1, VALUES_PER_BATCH // (8 * network.edge_count))):
        scene = Scene(posterior, model.data.imposing(batch))
        means.append(scene.conditions.unscale(everywhere, network.state(scene.flow.potentials, scene.flow.fluxes)))
        flags.append(scene.flow.converged)
    index, converged = snapshots.index, torch.cat(flags)
    _warn_if_unconverged(index, converged)
    return tabulate_means(model.sites, index, torch.cat(means, -1), converged)


def _given_sources(model: ConservedGraphGP, X: Tensor) -> Tensor:
    network = model.network
    return torch.nn.functional.pad(X, (0, network.vertex_count - X.shape[1]))[:, len(network.boundary) :].mT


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


def _predict_batch(model: ConservedGraphGP, projection: GradientProjection | None, rows: Rows) -> tuple[Tensor, ...]:
    network, units, posterior, sites = model.network, model.data.units, model._law_posterior(), rows.sites
    given = model.data.imposing(rows)
    scene = Scene(posterior, given)
    if len(sites):
        noise = model._reading_noise(sites, rows.Yvar.mT / units.of(network, sites).square())
        noise = noise + posterior.unknown_datum_variance(sites)
        found = nowcast(scene, sites, given.scale(sites, rows.Y.mT), noise, widen=model.method == "laplace")
    else:
        found = forecast(scene)

    fluxes, everywhere = model.sites.span["flux"], torch.arange(model.sites.count)

    def reported(state: Tensor) -> Tensor:
        if projection is not None:
            state[fluxes] = torch.tensor(projection(state[fluxes].numpy(force=True)))
        return state

    std = state_variance(found.tangent, found.covariance, None if projection is None else reported).sqrt()
    power, noise_gain, norm = posterior.bound_terms(found.inputs, std[fluxes])
    mean, std = given.unscale(everywhere, reported(found.state)), std * units.of(network, everywhere)
    # What was given and not corrected comes back free of the scaling's rounding.
    boundary, imposed = network.boundary, rows.X[:, : len(network.boundary)].mT
    is_kept = imposed.isfinite() & (found.state[boundary] == given.potentials[boundary])
    mean[boundary] = imposed.where(is_kept, mean[boundary])
    sources, imposed = found.sources[network.inner], _given_sources(model, rows.X)
    sources = imposed.where(imposed.isfinite() & (sources == given.sources[network.inner]), sources * units.flux)
    sources_std = found.covariance.imposed_variance(network.vertex_count)[network.inner].sqrt() * units.flux
    bounds = power * units.flux, noise_gain * units.flux, norm.unsqueeze(-1)
    return mean, std, sources, sources_std, found.converged, found.contradicted, *bounds
