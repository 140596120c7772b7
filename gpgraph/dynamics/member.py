"""The posterior of a time series."""

import copy
import warnings
from dataclasses import replace
from functools import cached_property
from math import isnan

import torch
from torch import Tensor

from gpgraph.data.arguments import check_positive
from gpgraph.data.graph import layout_of
from gpgraph.data.rows import Rows
from gpgraph.data.runs import LEAST_FRAMES
from gpgraph.dynamics.edge_laws import series_impedance, steady_flux
from gpgraph.dynamics.impedance import DATUM
from gpgraph.dynamics.linear_model import DynamicLinearisation, LinearModel
from gpgraph.dynamics.outputs import DynamicOutputs
from gpgraph.dynamics.predictive import Predictive
from gpgraph.dynamics.trajectory import unit_columns
from gpgraph.dynamics.weight_posterior import WeightPosterior
from gpgraph.exceptions import ConvergenceWarning, InputError, listing
from gpgraph.inference.member import (
    IDENTIFIED,
    BoundaryResponse,
    Evidence,
    Learned,
    Member,
    Projection,
    States,
    Storage,
    interval,
    refusal,
)
from gpgraph.inference.outputs import Query
from gpgraph.inference.problem import NO_FACTORS
from gpgraph.inference.root import Installed, StateRoot
from gpgraph.linalg.evidence import ReadingFactor

_MARGIN_OF_A_CYCLE = 1.5  # neighbouring frames share their errors, so left-out ones look better than new ones
_DIFFERENCE = 1e-6


class DynamicMember(Member):
    """Rows are one whole run, with their times."""

    has_memory = True

    def __init__(self, model: LinearModel):
        super().__init__(model.problem, model.terms)
        self.model = model
        self.trained = WeightPosterior(model)
        self.trained_on = model.forcings.given
        self.margin = 1.0 if self.problem.records.is_open else _MARGIN_OF_A_CYCLE
        self.band_factor = float(model.band_factor)
        self._noise_at = model.noise_at
        self.uses_absolute_guesses = bool(
            torch.tensor(layout_of(self.problem.graph).laws.conductance_std).isfinite().any()
        )
        network = self.data.network
        sites = self.problem.sites.count
        self._rows = torch.arange(len(self.trained.at.run.state))
        self._unit = self.data.units.of(network, self._rows)
        self._sites = self._rows[:sites]

    @property
    def linearised(self) -> DynamicLinearisation:
        return self.trained.at

    @property
    def discrepancy_factor(self) -> ReadingFactor:
        return self.trained.factor

    @cached_property
    @torch.no_grad()
    def evidence(self) -> Evidence:
        model = self.model
        data = self.data
        at = self.trained.at
        prior = model.prior(at)
        noise = model.noise_at(data.sensors, data.sensor_scale, data.known_variance)
        factor = prior.factor(model.noise())
        coupling = at.sensitivities.mT @ at.sensitivities
        return Evidence(factor, data.readings - prior.mean, at.predicted, noise, self.band_factor, coupling, 0 * noise)

    def predictive(self, rows: Rows, is_exact: bool = False) -> Predictive:
        if rows.times is None:
            raise InputError("This model has terms in time, so the snapshots need times. Or fit with terms=[].")
        return Predictive(
            self.trained, rows, lambda read: self.noise_of(read) + self.unknown_datum_variance(read.sites), is_exact
        )

    def unknown_datum_variance(self, sites: Tensor) -> Tensor:
        is_new = torch.isin(sites, self.data.network.inner) & ~torch.isin(sites, self.data.sensors)
        return (is_new & ("datum" in self.model.weights)).unsqueeze(-1) * self.model.impedance.prior_scales()[
            DATUM
        ].detach() ** 2

    def states(self, rows: Rows, projection: Projection | None = None) -> States:
        if projection is not None:
            raise refusal(self, "curl_free", "Apply gpgraph.hodge_decomposition to the fluxes instead.")
        predictive = self.predictive(rows)
        network = self.data.network
        span = self.problem.sites.span
        (state, sources) = predictive.mean()
        (variance, of_sources) = predictive.variances()
        variance = variance * self.band_factor**2
        count = self.problem.sites.count
        if not predictive.run.has_storage:  # true fluxes then miss balance by what the fit took for the meters' noise
            sizes = self._sizes(self._sites)
            variance[span["flux"].start :] += self._noise_at(self._sites, sizes, sizes + torch.nan)[
                span["flux"].start :
            ]
        mean = self.unscaled(predictive, state)
        std = variance.sqrt() * self._unit
        factor = self.evidence.factor
        residual = self.evidence.residual
        flux_std = std[span["flux"]]
        multipliers = factor.solve(residual)
        given = rows.sources(network)
        norm = (multipliers @ (residual - factor.noise * multipliers)).clamp_min(0).sqrt().expand(len(flux_std), 1)
        is_kept = given.isfinite() & (sources == predictive.given.sources)[network.inner]
        sources = given.where(is_kept, sources[network.inner] * self.data.units.flux)
        sources_std = of_sources[network.inner].sqrt() * self.band_factor * self.data.units.flux
        converged = torch.full((len(rows.X),), predictive.run.converged)
        flags = (converged, torch.zeros_like(converged))
        none = converged.expand(0, -1)
        storage = Storage(mean[count:], std[count:]) if predictive.run.has_storage else None
        bounds = flux_std, flux_std, norm
        return States(mean[:count], std[:count], sources, sources_std, *flags, *bounds, none.long(), none, storage)

    def at_sites(self, rows: Rows, sites: Tensor, read: bool) -> tuple[Tensor, Tensor]:
        predictive = self.predictive(rows)
        mean, variance = predictive.at_sites(sites, read)
        unit = self.data.units.of(self.data.network, sites)
        return predictive.given.unscale(sites, mean), variance * (self.band_factor * unit).square()

    def means(self, rows: Rows) -> tuple[Tensor, Tensor]:
        state, converged = self._mean(self.predictive(rows))
        return state[: len(self._sites)], torch.full((len(rows.X),), converged)

    def unscaled(self, predictive: Predictive, state: Tensor) -> Tensor:
        return state * self._unit + predictive.given.datum(self._rows)

    def outputs(self, query: Query) -> DynamicOutputs:
        if query.factors is not None:
            raise InputError(NO_FACTORS)
        if query.period is not None:
            check_positive(query.period, "period")
        runs = [self._frames_at(X, query.period) for X in query.X.reshape(-1, *query.X.shape[-2:])]
        unit = self.data.units.of(self.data.network, query.sites)[:, 0]
        return DynamicOutputs([self.joint(run, query.sites, query.read) for run in runs], query.X.shape[:-2], unit)

    def _frames_at(self, X: Tensor, period: float | None) -> Rows:
        """The training run if it has these ``t x d`` conditions, or else even frames; by default, timed like it."""
        records = self.problem.records
        timeline = self.model.forcings.parts[0].timeline
        rows = Rows.imposing(X)
        if period is None and records.has_conditions(X):
            states = records.standardised(records.edge_states)
            return replace(rows, states=states, times=records.times, period=float(records.period), runs=records.runs)
        period = float(records.period) if period is None else period
        if isnan(period) and len(X) < LEAST_FRAMES:
            raise InputError(f"The training run has no period, so X needs one, or at least {LEAST_FRAMES} frames.")
        times = torch.arange(len(X), dtype=torch.float64) * (timeline.step if isnan(period) else period / len(X))
        return replace(rows, states=self.problem.normal_states(len(X)), times=times, period=period)

    def joint(self, rows: Rows, sites: Tensor, read: bool = False) -> tuple[Tensor, Tensor]:
        """The sites' ``m x t`` means and scaled ``m x t x m x t`` covariance, differentiable in ``rows.X``."""
        predictive = self.predictive(rows, not rows.X.isnan().any())
        _warn_if_unsolved(predictive)
        if predictive.has_readings:
            state = predictive.mean()[0]
        else:
            state = (predictive.run.state + predictive.context_mean(predictive.contexts))[:, predictive.frames]
        state = predictive.read(state, sites) + (
            predictive.run.datums(predictive.run.quantities, sites) if read else 0.0
        )
        root = predictive.site_root(sites, read)
        covariance = torch.tensordot(root, root, ([2], [2])) + predictive.random_covariance(sites, sites)
        return predictive.given.unscale(sites, state), covariance * self.band_factor**2

    @torch.no_grad()
    def root(self, scenarios: Rows, installed: Installed | None = None) -> StateRoot:
        frames = scenarios.without_readings()
        predictive = self.predictive(frames)
        _warn_if_unsolved(predictive)
        count = len(self._sites)
        mean = predictive.run.state[:count, predictive.frames]
        root = self.band_factor * torch.cat([changes[:count] for changes, _ in predictive.columns()], -1)
        own = root.new_zeros(self.data.network.edge_count, root.shape[-1])
        random = self.band_factor**2 * predictive.random_variances()[0][:count]
        return StateRoot(self.data.imposing(frames), mean, root, own, None, random).after(installed, self.data)

    def boundary_response(self, rows: Rows, places: Tensor) -> BoundaryResponse:
        predictive = self.predictive(rows)
        state, converged = self._mean(predictive)
        nothing = state.new_zeros(*state.shape, 0, len(rows.X))
        derivatives = self._response(predictive, rows, places) if len(places) else nothing
        return BoundaryResponse(state, torch.tensor([converged]), derivatives)

    def _response(self, predictive: Predictive, rows: Rows, places: Tensor) -> Tensor:
        network = self.data.network
        count = len(rows.X)
        parts = []
        for columns in unit_columns(len(places) * count):
            changes = columns.new_zeros(network.vertex_count, len(predictive.forcings.times), columns.shape[1])
            changes[network.boundary[places, None], predictive.frames] = columns.unflatten(0, (len(places), count))
            parts.append(predictive.run.respond_to_conditions(changes)[:, predictive.frames])
        found = torch.cat(parts, -1).unflatten(-1, (len(places), count))
        if self.model.has_context:  # which is cheap, so differences will do
            forcing = copy.copy(predictive.forcings.parts[0])
            step = _DIFFERENCE * self.data.units.potential
            given = forcing.X
            base = predictive.context_mean(predictive.contexts)
            for column, frame in torch.cartesian_prod(torch.arange(len(places)), torch.arange(count)).tolist():
                forcing.X = given.clone()
                forcing.X[predictive.frames[frame], places[column]] += step
                change = predictive.context_mean(self.model.contexts_of(forcing)) - base
                found[..., column, frame] += change[:, predictive.frames] / _DIFFERENCE
        return found * self._unit[..., None, None] / self.data.units.potential

    def with_inflows(self, rows: Rows) -> Tensor:
        predictive = self.predictive(rows)
        inflows = self._sites[self.problem.sites.span["inflow"]]
        covariance = predictive.random_covariance(self._rows, inflows)
        for changes, _ in predictive.columns():
            covariance += torch.tensordot(changes, changes[inflows], ([2], [2]))
        return covariance * self._unit[..., None, None] * self.data.units.flux * self.band_factor**2

    def impedance(self, edge: int, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        units = self.data.units
        impedance, derivatives = series_impedance(self.trained.at.run, edge, 2j * torch.pi * frequencies)
        parts = ({name: part(x) for name, x in derivatives.items()} for part in (torch.real, torch.imag))
        return impedance * units.potential / units.flux, torch.stack([self._std(edge, part) for part in parts])

    def edge_law(self, edge: int, inputs: Tensor) -> tuple[Tensor, Tensor]:
        units = self.data.units
        if units.ends == 2:
            raise refusal(self, "A law of both end potentials")
        flux, derivatives = steady_flux(self.trained.at.run, edge, inputs[:, 0])
        return flux * units.flux, self._std(edge, derivatives) * units.flux

    def unused_input(self) -> str | None:
        if self.model.impedance.log_unit:
            return "The snapshots are in other units than the graph, so its guesses were rescaled."
        graph = self.problem.graph
        curved = listing(graph.edges[edge] for edge in layout_of(graph).laws.pieces)
        unused = [f"the curves of the edges {curved}, which follow their nearest power laws"] if curved else []
        modules = {"covar_module": self.problem.choices.kernel, "mean_module": self.problem.choices.mean}
        unused += [name for name, module in modules.items() if module]
        return f"A time series does not use {', or '.join(unused)}." if unused else None

    def learned(self) -> Learned:
        run = self.trained.at.run
        units = self.data.units
        stds = self._stds
        power = (run.impedance.guesses["power"] + run.quantities.get("power", 0 * run.resistance)[:, 0]).exp()
        conductance = units.flux / (run.resistance[:, 0] * units.potential) ** (1 / power)
        edges = interval("conductance", conductance, stds["resistance"] / power)
        edges["identified"] = stds["resistance"] < IDENTIFIED
        edges["over_guess"] = (-run.impedance.beside_its_kind(run.quantities["resistance"][:, 0]) / power).exp()
        if "inertia" in stds:
            edges |= interval("inertia", run.inertia[:, 0] * units.potential / units.flux, stds["inertia"], "inertia_")
        if "power" in stds:
            edges |= interval("exponent", 1 / power, stds["power"], "exponent_")
        vertices = {}
        if run.has_storage:
            unit = units.flux / units.potential
            edges |= interval("capacity", run.capacity[:, 0] * unit, stds["capacity"], "capacity_")
            vertices = interval("capacity", run.store[:, 0] * unit, stds["store"])
        return Learned(edges, interval("exponent", power[:0], power[:0]), [], vertices)

    def systematic_errors(self) -> tuple[Tensor, Tensor]:
        found = self.trained.at.run.quantities
        stds = self._stds
        given = self.model.forcings.conditions.sources.mean(-1)
        scales = {"factor": given, "datum": torch.ones_like(given)}
        shifts = [found[name][:, 0] * scale if name in found else 0 * given for name, scale in scales.items()]
        return torch.cat(shifts), torch.cat([(stds.get(name, 0.0) * scale) ** 2 for name, scale in scales.items()])

    def _sizes(self, sites: Tensor) -> Tensor:
        return self.data.typical_size(self.data.network.read(self.trained.at.run.state, sites))

    def _mean(self, predictive: Predictive) -> tuple[Tensor, bool]:
        return self.unscaled(predictive, predictive.mean()[0]), predictive.run.converged

    def _root_times(self, derivatives: Tensor) -> Tensor:
        """For ``P x k`` derivatives in the solver's values."""
        trained = self.trained
        columns = torch.nn.functional.pad(trained.stds.unsqueeze(-1) * derivatives, (0, 0, 0, len(trained.context)))
        return self.band_factor * trained.belief.root(columns)

    def _std(self, edge: int, derivatives: dict[str, Tensor]) -> Tensor:
        weights = self.model.weights
        own = (torch.arange(self.data.network.edge_count) == edge).unsqueeze(-1)
        parts = {name: own * values for name, values in derivatives.items() if name in weights}
        return self._root_times(weights.gathered(parts, parts["resistance"][0])).norm(dim=0)

    @cached_property
    def _stds(self) -> dict[str, Tensor]:
        """Of every quantity."""
        trained = self.trained
        squares = dict[str, Tensor]()
        for columns in unit_columns(len(trained.stds) + len(trained.context)):
            changes = trained.stds.unsqueeze(-1) * trained.belief.root(columns)[: len(trained.stds)]
            for name, values in self.model.weights.quantities(changes).items():
                squares[name] = values.square().sum(-1) + squares.get(name, 0.0)
        return {name: self.band_factor * values.sqrt() for name, values in squares.items()}


def _warn_if_unsolved(predictive: Predictive) -> None:
    if not predictive.run.converged:
        warnings.warn("The flow over the frames did not converge.", ConvergenceWarning, stacklevel=2)
