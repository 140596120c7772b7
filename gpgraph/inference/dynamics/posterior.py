"""The posterior of a time series, carried to a run of frames."""

from functools import cached_property

import torch
from torch import Tensor

from gpgraph.algebra import gaussian
from gpgraph.algebra.covariance import LawCovariance
from gpgraph.algebra.variances import state_variance
from gpgraph.base.errors import InputError
from gpgraph.inference.dynamics.context import context
from gpgraph.inference.dynamics.impedance import Run
from gpgraph.inference.dynamics.linear_model import LinearModel
from gpgraph.inference.dynamics.timeline import Timeline
from gpgraph.inference.posterior import IDENTIFIED, Evidence, Learned, Posterior, Projection, States, interval
from gpgraph.inputs.arguments import check_complete
from gpgraph.inputs.rows import Rows
from gpgraph.inputs.scaled import Conditions

_COLUMNS = 16


class RunPosterior(Posterior):
    def __init__(self, inference: LinearModel):
        super().__init__(inference.problem, inference.terms)
        self.inference, self.trained_on = inference, inference.conditions

    @cached_property
    @torch.no_grad()
    def evidence(self) -> Evidence:
        inference, data = self.inference, self.data
        prior = inference.prior(at := inference.linearise())
        factor, coupling = prior.factor(inference.noise()), at.sensitivities.mT @ at.sensitivities
        noise = inference.noise_at(data.sensors, data.sensor_scale, data.known_variance)
        band_factor = inference.band_factor
        return Evidence(
            factor, data.readings - prior.mean, at.predicted, noise, float(band_factor), coupling, 0 * noise
        )

    def states(self, rows: Rows, projection: Projection | None = None) -> States:
        if rows.states.numel():
            raise InputError("A model with terms in time does not allow for edges whose state changes.")
        if projection is not None:
            raise InputError("curl_free needs steady laws. Apply gpgraph.hodge_decomposition to the fluxes instead.")
        check_complete(self.problem.graph, rows.X, rows.labels, "A model with terms in time")
        mean, std = _predict_run(self.inference, rows)
        factor, residual = self.evidence.factor, self.evidence.residual
        multipliers, flux_std = factor.solve(residual), std[self.problem.sites.span["flux"]]
        norm = (multipliers @ (residual - factor.noise * multipliers)).clamp_min(0).sqrt().expand(len(flux_std), 1)
        sources, always = rows.sources(self.data.network), torch.ones(len(rows.X), dtype=torch.bool)
        none = always.expand(0, -1)
        return States(mean, std, sources, 0 * sources, always, ~always, flux_std, flux_std, norm, none.long(), none)

    def learned(self) -> Learned:
        """The laws are linear, so there are no exponents."""
        impedance, evidence, units = self.inference.impedance, self.evidence, self.data.units
        stds = impedance.stds()
        taught = impedance.by_edge((evidence.factor.whiten(self.inference.linearise().design * stds) * stds).mT)
        log_std = (
            evidence.band_factor * (impedance.by_edge(stds.square()) - taught.square().sum(-1)).clamp_min(0).sqrt()
        )
        resistance, inertia = (x[:, 0] * units.potential / units.flux for x in impedance.elements(impedance.values)[:2])
        edges = interval("conductance", 1 / resistance, log_std[0]) | {"identified": log_std[0] < IDENTIFIED}
        edges |= interval("inertia", inertia, log_std[1], "inertia_") if impedance.has_inertia else {}
        return Learned(edges, interval("exponent", stds[:0], stds[:0]), [])


def _predict_run(inference: LinearModel, rows: Rows) -> tuple[Tensor, Tensor]:
    """The ``sites x t`` means and standard deviations, in the user's units. Readings inform all frames of the run."""
    data, impedance, trained = inference.data, inference.impedance, inference.linearise()
    network = data.network
    conditions = Conditions(network, rows, data.units)
    run, frames, contexts = _locate(inference, trained.run, rows, conditions)
    is_new = run is not None
    run = trained.run if run is None else run
    scale, stds = inference.edges.covar_module.output_scale, impedance.stds()
    # A new stretch starts from fluxes of its own, so it shares every value but the kicks.
    is_shared = torch.ones_like(stds).index_fill(0, torch.arange(len(stds))[impedance.kicks], float(not is_new))

    sites, state, table = rows.sites, run.state[:, frames], conditions.scale(rows.sites, rows.Y.mT)
    sensor, frame = table.isfinite().nonzero(as_tuple=True)
    old_sensor, old_frame = data.sensor, data.snapshot
    old_root = trained.design * stds
    new_root = run.design(sites, frames)[sensor, frame] * stds if len(sites) else stds[:0, None] * stds
    root = torch.cat([old_root * is_shared, new_root])
    new_sensitivities = trained.leftover.sensitivities(sites)[:, 0] * scale.unsqueeze(-1)
    on_edges = torch.cat([trained.sensitivities[:, old_sensor], new_sensitivities[:, sensor]], 1)

    points = torch.cat([inference.contexts[data.rows], contexts])
    read_at, offset = torch.cat([old_frame, frame + data.seen.shape[1]]), data.seen.shape[1]
    between = inference.frame_covariance(points)
    covariance = root @ root.mT + (on_edges.mT @ on_edges) * between[read_at][:, read_at]
    own = old_root * (1 - is_shared)
    covariance[: len(own), : len(own)] += own @ own.mT
    size = data.typical_size(trained.run.state)
    new_noise = inference.noise_at(sites, size[sites], rows.Yvar.mT / data.units.of(network, sites).square())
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
        return trained.leftover.respond(changes.flatten(1).unsqueeze(1)).view(len(state), len(frames), -1)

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

    everywhere, span = torch.arange(len(state)), inference.problem.sites.span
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
    inference: LinearModel, trained: Run, rows: Rows, conditions: Conditions
) -> tuple[Run | None, Tensor, Tensor]:
    """The rows' run (None if they are frames of the training run), their frames in it, and their contexts."""
    X, times, records = rows.X, rows.times, inference.problem.records
    if times is None:
        raise InputError("This model has terms in time, so the snapshots need times. Or fit with terms=[].")
    frames = (times.unsqueeze(-1) - records.times).abs().argmin(-1)
    if torch.equal(records.times[frames], times) and torch.equal(records.train_X[frames], X):
        return None, frames, inference.contexts[frames]
    timeline, values = Timeline(times, rows.period), inference.impedance.values.clone()
    values[inference.impedance.kicks] = 0
    run = Run(inference.impedance, values, conditions, timeline, trained.typical_flux)
    contexts = inference.standardised(context(X[:, : len(conditions.network.boundary)], times, timeline))
    return run, torch.arange(len(X)), contexts
