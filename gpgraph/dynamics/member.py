"""The posterior of a time series, in the user's units."""

import copy
import warnings
from dataclasses import replace
from functools import cached_property
from itertools import product
from math import isnan

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.data.arguments import check_positive
from gpgraph.data.features import columns_of, fields_of
from gpgraph.data.graph import layout_of
from gpgraph.data.rows import Rows
from gpgraph.data.runs import LEAST_FRAMES
from gpgraph.dynamics.covariance import reading_prior
from gpgraph.dynamics.edge_laws import series_impedance, steady_flux
from gpgraph.dynamics.impedance import DATUM
from gpgraph.dynamics.linear_model import LinearModel
from gpgraph.dynamics.outputs import DynamicOutputs
from gpgraph.dynamics.predictive import Predictive
from gpgraph.dynamics.refits import Refit, antithetic_pairs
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
    with_factors,
)
from gpgraph.inference.outputs import Query
from gpgraph.inference.problem import NO_FACTORS
from gpgraph.inference.root import Installed, StateRoot
from gpgraph.laws import trends

_DIFFERENCE = 1e-6  # the step of a finite difference in a scaled potential


class DynamicMember(Member):
    """The Laplace posterior about one mode of a time series. Rows are frames of runs, with their times.

    Attributes:
        trained: The posterior of the weights.
        band_factor: The factor on every standard deviation.
    """

    has_memory = True

    def __init__(self, model: LinearModel):
        super().__init__(model.problem, model.terms)
        self.model = model
        self.trained = WeightPosterior(model)
        self.trained_on = model.forcings.given
        self.band_factor = float(model.band_factor)
        self.uses_absolute_guesses = bool(model.impedance.is_absolute.any())
        self._noise_at = model.noise_at

        self._trajectory = self.trained.at.trajectory
        self._rows = torch.arange(len(self._trajectory.state))
        self._unit = self.data.units.of(self.data.network, self._rows)
        self._sites = self._rows[: self.problem.sites.count]

    @cached_property
    @torch.no_grad()
    def evidence(self) -> Evidence:
        model = self.model
        data = self.data
        at = self.trained.at
        prior = reading_prior(model, at)
        noise = model.noise_at(data.sensors, data.sensor_scale, data.known_variance)
        factor = prior.factor(model.noise())
        residual = data.readings - prior.mean
        return Evidence(factor, residual, at.predicted, noise, self.band_factor, at.coupling, 0 * noise)

    def predictive(self, rows: Rows, is_exact: bool = False) -> Predictive:
        """The scaled posterior over the rows. ``is_exact`` says whether to take new conditions as they are."""
        if rows.times is None:
            raise InputError("This model has terms in time, so the snapshots need times. Or fit with terms=[].")
        return Predictive(self.trained, rows, self._noise_with_datums, lambda: self._pairs, is_exact)

    @cached_property
    def _pairs(self) -> list[tuple[Refit, Refit]]:
        return antithetic_pairs(self.trained) if self.model.has_refits and len(self.trained.noise) else []

    def unscaled(self, predictive: Predictive, state: Tensor) -> Tensor:
        """A ``rows x t`` state of that predictive in the user's units."""
        return state * self._unit + predictive.given.datum(self._rows)

    def unknown_datum_variance(self, sites: Tensor) -> Tensor:
        is_new = torch.isin(sites, self.data.network.inner) & ~torch.isin(sites, self.data.sensors)
        has_datum = is_new & ("datum" in self.model.weights)
        std = self.model.impedance.prior_scales()[DATUM].detach()
        return has_datum.unsqueeze(-1) * std**2

    def _noise_with_datums(self, rows: Rows) -> Tensor:
        return self.noise_of(rows) + self.unknown_datum_variance(rows.sites)

    def _sizes(self, sites: Tensor) -> Tensor:
        return self.data.typical_size(self.data.network.read(self._trajectory.state, sites))

    # Predictions, site by site.

    def states(self, rows: Rows, projection: Projection | None = None) -> States:
        if projection is not None:
            raise refusal(self, "curl_free", "Apply gpgraph.hodge_decomposition to the fluxes instead.")
        predictive = self.predictive(rows)
        has_storage = predictive.trajectory.has_storage
        flux_sites = self.problem.sites.span["flux"]
        site_count = len(self._sites)
        state, sources = predictive.mean()
        variance, source_variance = predictive.variances()

        variance = variance * self.band_factor**2
        if not has_storage:  # true fluxes then miss balance by what the fit took for the meters' noise
            sizes = self._sizes(self._sites)
            learned_noise = self._noise_at(self._sites, sizes, sizes + torch.nan)
            variance[flux_sites.start :] += learned_noise[flux_sites.start :]
        mean = self.unscaled(predictive, state)
        std = variance.sqrt() * self._unit
        flux_std = std[flux_sites]

        # A source that nothing has corrected comes back exactly as it was given.
        inner = self.data.network.inner
        flux_unit = self.data.units.flux
        given = rows.sources(self.data.network)
        is_kept = given.isfinite() & (sources == predictive.given.sources)[inner]

        converged = torch.full((len(rows.X),), predictive.trajectory.converged)
        no_devices = converged.expand(0, -1)
        return States(
            mean=mean[:site_count],
            std=std[:site_count],
            sources=given.where(is_kept, sources[inner] * flux_unit),
            sources_std=source_variance[inner].sqrt() * self.band_factor * flux_unit,
            converged=converged,
            contradicted=torch.zeros_like(converged),
            power=flux_std,
            noise_gain=flux_std,
            norm=self._rkhs_norm().expand(len(flux_std), 1),
            modes=no_devices.long(),
            unmet=no_devices,
            storage=Storage(mean[site_count:], std[site_count:]) if has_storage else None,
        )

    def means(self, rows: Rows) -> tuple[Tensor, Tensor]:
        predictive = self.predictive(rows)
        converged = torch.full((len(rows.X),), predictive.trajectory.converged)
        return self._mean_state(predictive)[: len(self._sites)], converged

    def at_sites(self, rows: Rows, sites: Tensor, read: bool) -> tuple[Tensor, Tensor]:
        predictive = self.predictive(rows)
        mean, variance = predictive.at_sites(sites, read)
        unit = self.data.units.of(self.data.network, sites)
        return predictive.given.unscale(sites, mean), variance * (self.band_factor * unit).square()

    def _mean_state(self, predictive: Predictive) -> Tensor:
        state, _ = predictive.mean()
        return self.unscaled(predictive, state)

    def _rkhs_norm(self) -> Tensor:
        """The norm of the posterior mean under the prior of the readings, without their noise."""
        factor = self.evidence.factor
        residual = self.evidence.residual
        multipliers = factor.solve(residual)
        return (multipliers @ (residual - factor.noise * multipliers)).clamp_min(0).sqrt()

    # Joint predictions.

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
        rows = Rows.imposing(X)
        if period is None and records.has_conditions(X):
            states = records.standardised(records.edge_states)
            return replace(rows, states=states, times=records.times, period=float(records.period), runs=records.runs)

        period = float(records.period) if period is None else period
        if isnan(period) and len(X) < LEAST_FRAMES:
            raise InputError(f"The training run has no period, so X needs one, or at least {LEAST_FRAMES} frames.")
        step = self.model.forcings.parts[0].timeline.step if isnan(period) else period / len(X)
        times = torch.arange(len(X), dtype=torch.float64) * step
        return replace(rows, states=self.problem.normal_states(len(X)), times=times, period=period)

    def joint(self, rows: Rows, sites: Tensor, read: bool = False) -> tuple[Tensor, Tensor]:
        """The sites' ``m x t`` means and scaled ``m x t x m x t`` covariance, differentiable in ``rows.X``."""
        predictive = self.predictive(rows, is_exact=not rows.X.isnan().any())
        _warn_if_unsolved(predictive)
        trajectory = predictive.trajectory
        if predictive.has_readings:
            state, _ = predictive.mean()
        else:
            state = (trajectory.state + predictive.context_mean(predictive.contexts))[:, predictive.frames]
        mean = self.data.network.read(state, sites)
        if read:
            mean = mean + trajectory.datums(sites)

        root = torch.cat([predictive.site_root(sites, read), predictive.curvature_at(sites, read)], -1)
        covariance = torch.tensordot(root, root, ([2], [2])) + predictive.random_covariance(sites, sites)
        return predictive.given.unscale(sites, mean), covariance * self.band_factor**2

    @torch.no_grad()
    def root(self, scenarios: Rows, installed: Installed | None = None) -> StateRoot:
        frames = scenarios.without_readings()
        predictive = self.predictive(frames)
        _warn_if_unsolved(predictive)
        site_count = len(self._sites)
        mean = predictive.trajectory.state[:site_count, predictive.frames]
        root = self.band_factor * torch.cat([changes[:site_count] for changes, _ in predictive.columns()], -1)
        of_conductances = root.new_zeros(self.data.network.edge_count, root.shape[-1])
        random_variance, _ = predictive.random_variances()
        random_variance = self.band_factor**2 * random_variance[:site_count]
        state_root = StateRoot(self.data.imposing(frames), mean, root, of_conductances, None, random_variance)
        return state_root.after(installed, self.data)

    # Coupling with other networks.

    def boundary_response(self, rows: Rows, places: Tensor) -> BoundaryResponse:
        predictive = self.predictive(rows)
        state = self._mean_state(predictive)
        if len(places):
            derivatives = self._boundary_derivatives(predictive, places)
        else:
            derivatives = state.new_zeros(*state.shape, 0, len(rows.X))
        return BoundaryResponse(state, torch.tensor([predictive.trajectory.converged]), derivatives)

    def _boundary_derivatives(self, predictive: Predictive, places: Tensor) -> Tensor:
        """``rows x t x j x t``: the state's derivatives in ``j`` of the boundary's potentials in every frame."""
        network = self.data.network
        frames = predictive.frames
        shape = (len(places), len(frames))
        responses = []
        for columns in unit_columns(len(places) * len(frames)):
            changes = columns.new_zeros(network.vertex_count, len(predictive.forcings.times), columns.shape[1])
            changes[network.boundary[places, None], frames] = columns.unflatten(0, shape)
            responses.append(predictive.trajectory.respond_to_conditions(changes)[:, frames])
        derivatives = torch.cat(responses, -1).unflatten(-1, shape)

        if self.model.has_context:  # which is cheap, so finite differences will do
            forcing = copy.copy(predictive.forcings.parts[0])
            given = forcing.X
            before = predictive.context_mean(predictive.contexts)
            for column, frame in product(*map(range, shape)):
                forcing.X = given.clone()
                forcing.X[frames[frame], places[column]] += _DIFFERENCE * self.data.units.potential
                change = predictive.context_mean(self.model.contexts_of(forcing)) - before
                derivatives[..., column, frame] += change[:, frames] / _DIFFERENCE
        return derivatives * self._unit[..., None, None] / self.data.units.potential

    def with_inflows(self, rows: Rows) -> Tensor:
        predictive = self.predictive(rows)
        inflows = self._sites[self.problem.sites.span["inflow"]]
        covariance = predictive.random_covariance(self._rows, inflows)
        for changes, _ in predictive.columns():
            covariance += torch.tensordot(changes, changes[inflows], ([2], [2]))
        return covariance * self._unit[..., None, None] * self.data.units.flux * self.band_factor**2

    # What has been learned.

    def impedance(self, edge: int, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        units = self.data.units
        impedance, derivatives = series_impedance(self._trajectory, edge, 2j * torch.pi * frequencies)
        log_modulus_std = self._std(edge, {name: each.real for name, each in derivatives.items()})
        phase_std = self._std(edge, {name: each.imag for name, each in derivatives.items()})
        return impedance * units.potential / units.flux, torch.stack([log_modulus_std, phase_std])

    def edge_law(self, edge: int, inputs: Tensor) -> tuple[Tensor, Tensor]:
        units = self.data.units
        if units.ends == 2:
            raise refusal(self, "A law of both end potentials")
        flux, derivatives = steady_flux(self._trajectory, edge, inputs[:, 0])
        return flux * units.flux, self._std(edge, derivatives) * units.flux

    def unused_input(self) -> str | None:
        if self.model.impedance.log_unit:
            return "The snapshots are in other units than the graph, so its guesses were rescaled."
        graph = self.problem.graph
        curved = listing(graph.edges[edge] for edge in layout_of(graph).laws.pieces)
        unused = [f"the curves of the edges {curved}, which follow their nearest power laws"] if curved else []
        modules = {"covar_module": self.problem.choices.kernel, "mean_module": self.problem.choices.mean}
        modules["feature_covar_module"] = self.problem.choices.feature_kernel
        unused += [name for name, module in modules.items() if module]
        return f"A time series does not use {', or '.join(unused)}." if unused else None

    def learned(self) -> Learned:
        trajectory = self._trajectory
        impedance = trajectory.impedance
        quantities = trajectory.quantities
        units = self.data.units
        stds = self._quantity_stds

        power = (impedance.guesses["power"] + quantities.get("power", 0 * trajectory.resistance)[:, 0]).exp()
        conductance = units.flux / (trajectory.resistance[:, 0] * units.potential) ** (1 / power)
        edges = interval("conductance", conductance, stds["resistance"] / power)
        edges["identified"] = stds["resistance"] < IDENTIFIED
        edges["over_guess"] = (-impedance.beside_its_kind(quantities["resistance"][:, 0]) / power).exp()
        if "inertia" in stds:
            inertia = trajectory.inertia[:, 0] * units.potential / units.flux
            edges |= interval("inertia", inertia, stds["inertia"], "inertia_")
        if "power" in stds:
            edges |= interval("exponent", 1 / power, stds["power"], "exponent_")

        vertices = {}
        if trajectory.has_storage:
            unit = units.flux / units.potential
            edges |= interval("capacity", trajectory.capacity[:, 0] * unit, stds["capacity"], "capacity_")
            vertices = interval("capacity", trajectory.store[:, 0] * unit, stds["store"])
        no_exponents = interval("exponent", power[:0], power[:0])
        layout = layout_of(self.problem.graph)
        places = impedance.trend_places
        if "space" in places:
            field = torch.cat(trends.field_bases(layout, fields_of(layout)), 1) @ impedance.values[places["space"]]
            field = field * trends.trend_units(layout)[:, 0]
            edges["by_place"] = (field - field.mean()).exp()
        return Learned(edges, no_exponents, [], vertices, self._feature_table() if "features" in places else None)

    def _feature_table(self) -> pd.DataFrame:
        layout = layout_of(self.problem.graph)
        impedance = self._trajectory.impedance
        places = impedance.trend_places["features"]
        labels, changes = trends.contrasts(layout, columns_of(layout, self.problem.choices.features), None)
        weights = self.model.weights
        in_weights = changes.new_zeros(weights.count, len(changes))
        in_weights[places] = changes.mT
        return with_factors(labels, changes @ impedance.values[places], self._std_along(in_weights[weights.used]))

    def systematic_errors(self) -> tuple[Tensor, Tensor]:
        quantities = self._trajectory.quantities
        mean_sources = self.model.forcings.conditions.sources.mean(-1)
        means = []
        variances = []
        for name, scale in (("factor", mean_sources), ("datum", torch.ones_like(mean_sources))):
            means.append(quantities[name][:, 0] * scale if name in quantities else 0 * mean_sources)
            variances.append((self._quantity_stds.get(name, 0.0) * scale) ** 2)
        return torch.cat(means), torch.cat(variances)

    def _std(self, edge: int, derivatives: dict[str, Tensor]) -> Tensor:
        """By the delta method, the standard deviations of ``k`` values with derivatives in an edge's quantities."""
        weights = self.model.weights
        is_edge = (torch.arange(self.data.network.edge_count) == edge).unsqueeze(-1)
        in_quantities = {name: is_edge * values for name, values in derivatives.items() if name in weights}
        return self._std_along(weights.gathered(in_quantities, in_quantities["resistance"][0]))

    def _std_along(self, in_weights: Tensor) -> Tensor:
        """The standard deviations of values with these ``P x k`` derivatives in the weights."""
        trained = self.trained
        in_standardised = pad(trained.stds.unsqueeze(-1) * in_weights, (0, 0, 0, len(trained.context)))
        return (self.band_factor * trained.regression.root(in_standardised)).norm(dim=0)

    @cached_property
    def _quantity_stds(self) -> dict[str, Tensor]:
        """The posterior standard deviation of every element of every quantity."""
        trained = self.trained
        variances: dict[str, Tensor] = {}
        for columns in unit_columns(trained.count):
            changes = trained.stds.unsqueeze(-1) * trained.regression.root(columns)[: len(trained.stds)]
            for name, values in self.model.weights.quantities(changes).items():
                variances[name] = values.square().sum(-1) + variances.get(name, 0.0)
        return {name: self.band_factor * variance.sqrt() for name, variance in variances.items()}


def _warn_if_unsolved(predictive: Predictive) -> None:
    if not predictive.trajectory.converged:
        warnings.warn("The flow over the frames did not converge.", ConvergenceWarning, stacklevel=2)
