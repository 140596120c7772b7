"""Predicting a run of frames."""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gpgraph.algebra import gaussian
from gpgraph.dynamics.context import context
from gpgraph.dynamics.impedance import Run
from gpgraph.dynamics.inference import DynamicInference
from gpgraph.dynamics.timeline import Timeline
from gpgraph.errors import InputError
from gpgraph.inputs.scaled import Conditions
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.prediction.uncertainty import LawCovariance
from gpgraph.prediction.variances import state_variance

if TYPE_CHECKING:
    from gpgraph.model import ConservedGraphGP

_COLUMNS = 16


@torch.no_grad()
def predict_run(model: ConservedGraphGP, snapshots: Snapshots) -> tuple[Tensor, Tensor]:
    """The ``sites x t`` means and standard deviations, in the user's units. Readings inform all frames of the run."""
    inference, data, network = model.inference, model.data, model.network
    assert isinstance(inference, DynamicInference)
    impedance, trained = inference.impedance, inference.linearise()
    X = torch.tensor(snapshots._imposed())
    conditions, (run, frames, contexts) = (
        Conditions(network, X, data.units),
        _locate(model, inference, trained.run, snapshots, X),
    )
    is_new = run is not None
    run = trained.run if run is None else run
    scale, stds = model.edges.covar_module.output_scale, impedance.stds()
    # A new stretch starts from fluxes of its own, so it shares every value but the kicks.
    is_shared = torch.ones_like(stds).index_fill(0, torch.arange(len(stds))[impedance.kicks], float(not is_new))

    sites, Y, Ystd = map(torch.tensor, snapshots._readings())
    state, table = run.state[:, frames], conditions.scale(sites, Y.mT)
    sensor, frame = table.isfinite().nonzero(as_tuple=True)
    old_sensor, old_frame = data.sensor, data.snapshot
    old_root, new_root = (
        trained.design * stds,
        run.design(sites, frames)[sensor, frame] * stds if len(sites) else stds[:0, None] * stds,
    )
    root = torch.cat([old_root * is_shared, new_root])
    new_sensitivities = trained.leftover.sensitivities(sites)[:, 0] * scale.unsqueeze(-1)
    on_edges = torch.cat([trained.sensitivities[:, old_sensor], new_sensitivities[:, sensor]], 1)

    points = torch.cat([inference.contexts[data.rows], contexts])
    read_at, offset = torch.cat([old_frame, frame + data.seen.shape[1]]), data.seen.shape[1]
    between = inference.frame_covariance(points, points) + model.edges.likelihood.noise * torch.eye(len(points))
    covariance = root @ root.mT + (on_edges.mT @ on_edges) * between[read_at][:, read_at]
    own = old_root * (1 - is_shared)
    covariance[: len(own), : len(own)] += own @ own.mT
    size = data.typical_size(trained.run.state)
    new_noise = inference.noise_at(sites, size[sites], (Ystd.mT / data.units.of(network, sites)).square())
    factor = gaussian.factorise(covariance, torch.cat([inference.noise(), new_noise[sensor, frame]]))

    departure = (impedance.values - impedance.centres) / stds
    old_misfit = data.readings - trained.predicted + old_root @ departure
    new_misfit = (table - state[sites])[sensor, frame] + new_root @ (departure * is_shared)
    weights = torch.linalg.solve_triangular(factor.mT, torch.eye(len(factor)).to(factor), upper=True)
    multipliers = gaussian.solve(factor, torch.cat([old_misfit, new_misfit]))

    def through_laws(columns: Tensor) -> Tensor:
        return run.respond(stds.unsqueeze(-1) * columns)[:, frames]

    def through_context(columns: Tensor) -> Tensor:
        changes = torch.einsum("er,trk->etk", on_edges * scale.unsqueeze(-1), between[offset:, read_at, None] * columns)
        return trained.leftover.respond(changes.flatten(1).unsqueeze(1)).view(len(state), len(X), -1)

    if len(sites):
        state = state + through_laws((root.mT @ multipliers - departure * is_shared).unsqueeze(-1))[..., 0]
    else:  # the impedances are at their mode already
        multipliers = inference.leftover_multipliers(trained)
    state = state + through_context(multipliers.unsqueeze(-1))[..., 0]
    nothing = scale.new_zeros(len(scale), 1, 1)
    variance = state_variance(trained.leftover, LawCovariance(scale.square().unsqueeze(-1), nothing, nothing))
    variance = variance * between.diagonal()[offset:]
    used = torch.arange(len(stds) if run.timeline.kick is not None else impedance.kicks.start)
    for chosen in used.split(_COLUMNS):
        variance += through_laws(torch.nn.functional.one_hot(chosen, len(stds)).mT.to(stds)).square().sum(-1)
    for columns in weights.split(_COLUMNS, 1):
        variance -= (through_laws(root.mT @ columns) + through_context(columns)).square().sum(-1)

    everywhere, span = torch.arange(len(state)), model.sites.span
    variance = variance.clamp_min(0) * inference.band_factor**2
    # Vessels store volume, so true fluxes miss balance by what the fit took for the meters' noise.
    stray = inference.noise_at(everywhere, size, torch.full_like(size, torch.nan))
    variance[span["flux"].start :] += stray[span["flux"].start :]
    # Interpolating uneven frames leaves the sources a little off.
    excess = network.outflow(state[span["flux"]]) - conditions.sources
    correction = -trained.leftover.solve(excess.unsqueeze(1))
    state = state + network.state(correction, trained.leftover.flux_change(correction))[:, 0]
    return conditions.unscale(everywhere, state), variance.sqrt() * data.units.of(network, everywhere)


def _locate(
    model: ConservedGraphGP, inference: DynamicInference, trained: Run, snapshots: Snapshots, X: Tensor
) -> tuple[Run | None, Tensor, Tensor]:
    """The snapshots' run (None if they are frames of the training run), their frames in it, and their contexts."""
    if snapshots.times is None:
        raise InputError("This model has terms in time, so the snapshots need times. Or fit with terms=[].")
    times, period, records = torch.tensor(snapshots.times), snapshots.period or torch.nan, model.records
    frames = (times.unsqueeze(-1) - records.times).abs().argmin(-1)
    if torch.equal(records.times[frames], times) and torch.equal(records.train_X[frames], X):
        return None, frames, inference.contexts[frames]
    timeline, values = Timeline(times, period), inference.impedance.values.clone()
    values[inference.impedance.kicks] = 0
    run = Run(
        inference.impedance, values, Conditions(model.network, X, model.data.units), timeline, trained.typical_flux
    )
    contexts = inference.standardised(context(X[:, : len(model.graph.boundary)], times, timeline))
    return run, torch.arange(len(X)), contexts
