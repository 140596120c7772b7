"""A member whose snapshots each balance by themselves, so that any conditions give an operating point."""

from dataclasses import replace

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.data.scaled import Conditions
from gpgraph.exceptions import InputError
from gpgraph.flow.newton import Flow
from gpgraph.inference.condition_errors import ConditionErrors
from gpgraph.inference.error_groups import shifts
from gpgraph.inference.member import BoundaryResponse, Member, NoiseAt, Projection, States, refusal
from gpgraph.inference.outputs import Query
from gpgraph.inference.problem import Problem
from gpgraph.inference.root import Installed, StateRoot
from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.posterior_mean import Laws
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.linalg.variances import state_variance
from gpgraph.steady.posterior.laws import LawPosterior
from gpgraph.steady.posterior.nowcast import Estimate, forecast, nowcast
from gpgraph.steady.posterior.operating_point import OperatingPoint
from gpgraph.steady.posterior.outputs import SteadyOutputs
from gpgraph.steady.posterior.root import state_root
from gpgraph.utils.chunks import values_per_batch

_USUAL_COLUMNS = 64  # of a root, by which a batch of rows is sized at least


class SteadyMember(Member, LawPosterior):
    """A posterior's answers for steady laws, in which the methods differ only by their :class:`LawPosterior`.

    Attributes:
        flow: The training snapshots as inferred.
        doubts_readings: Whether new readings that it all but rules out count for less.
    """

    doubts_readings = False

    def __init__(
        self, problem: Problem, edges: EdgeGP, laws: Laws, errors: ConditionErrors, flow: Flow, noise_at: NoiseAt
    ):
        super().__init__(problem)
        self.edges = edges
        self.laws = laws
        self.errors = errors
        self.flow = flow
        self._noise_at = noise_at

    def operating_point(self, rows: Rows) -> OperatingPoint:
        """The network under the rows' conditions, without their readings."""
        return OperatingPoint(self, self.data.imposing(rows))

    def unknown_datum_variance(self, sites: Tensor) -> Tensor:
        return self.errors.unknown_datum_variance(sites)

    def systematic_errors(self) -> tuple[Tensor, Tensor]:
        network = self.data.network
        load_count = 2 * network.vertex_count + len(network.setting_edges)
        groups = {name: group for name, group in self.errors.groups(self.data.conditions).items() if group.systematic}

        means, variances = self.data.readings.new_zeros(2, load_count)
        explained = means.new_zeros(load_count, 1)
        for name, std in self.stds(groups).items():
            group = groups[name]
            downdate = self.downdate(name)
            root = std * group.pattern.mean(-1)
            means.index_add_(0, group.rows, group.change.mean(-1))
            variances.index_add_(0, group.rows, root.square())
            explained = explained.expand(-1, downdate.shape[1]).index_add(0, group.rows, root[:, None] * downdate)
        return means, (variances - explained.square().sum(-1)).clamp_min(0)

    def estimate(self, operating_point: OperatingPoint, rows: Rows) -> Estimate:
        """The state at the rows' operating point: a nowcast if they have readings, and else a forecast."""
        if not len(rows.sites):
            return forecast(operating_point)
        readings = operating_point.given.scale(rows.sites, rows.Y.mT)
        noise = self.noise_of(rows) + self.errors.unknown_datum_variance(rows.sites)
        return nowcast(operating_point, rows.sites, readings, noise, self.doubts_readings)

    def states(self, rows: Rows, projection: Projection | None = None) -> States:
        batches = [self._states_of_batch(batch, projection) for batch in self._batches(rows, len(rows.sites))]
        return States._make(None if field[0] is None else torch.cat(field, -1) for field in zip(*batches, strict=True))

    def means(self, rows: Rows) -> tuple[Tensor, Tensor] | None:
        if len(rows.sites):
            return None
        network = self.data.network
        all_sites = torch.arange(self.problem.sites.count)
        batch_size = max(1, values_per_batch() // (8 * network.edge_count))
        means = []
        converged = []
        for batch in rows.split(batch_size):
            at = self.operating_point(batch)
            flow = at.flow
            regulation = at.conditions.regulation
            if regulation is not None and regulation.unmet(flow.potentials, flow.fluxes, flow.modes).any():
                return None  # the whole prediction names those devices
            means.append(at.conditions.unscale(all_sites, network.state(flow.potentials, flow.fluxes)))
            converged.append(flow.converged)
        return torch.cat(means, -1), torch.cat(converged)

    def at_sites(self, rows: Rows, sites: Tensor, read: bool) -> tuple[Tensor, Tensor]:
        network = self.data.network
        means = []
        variances = []
        for batch in self._batches(rows, max(len(rows.sites), len(sites))):
            at = self.operating_point(batch)
            estimate = self.estimate(at, batch)
            values = network.read(estimate.state, sites)
            if read:
                values = values + network.at_gauges(estimate.datums, sites)
            means.append(at.given.unscale(sites, values))

            sensitivities = estimate.covariance.sensitivities(estimate.tangent, sites, read)
            variances.append(estimate.covariance.of_sites(sensitivities))
        units = self.data.units.of(network, sites)
        return torch.cat(means, -1), torch.cat(variances, -1).clamp_min(0) * units.square()

    def outputs(self, query: Query) -> SteadyOutputs:
        if query.period is not None:
            raise InputError("period needs terms in time, and this model has steady laws.")
        rows = Rows.imposing(query.X.flatten(0, -2))
        if query.factors is not None:
            rows = replace(rows, factors=query.factors.reshape(-1, query.factors.shape[-1]))
        return SteadyOutputs(self.operating_point(rows), query.X.shape[:-1], query.sites, query.read)

    def root(self, scenarios: Rows, installed: Installed | None = None, asked: Conditions | None = None) -> StateRoot:
        """As :meth:`Member.root`. If the scenarios are a draw about others, give those as ``asked``."""
        at = self.operating_point(scenarios)
        novelty = None if installed is None else installed.novelty(self.data, asked or at.given)
        return state_root(at, installed, novelty)

    def boundary_response(self, rows: Rows, places: Tensor) -> BoundaryResponse:
        at = self.operating_point(rows)
        flow = at.flow
        all_sites = torch.arange(self.problem.sites.count)
        state = at.conditions.unscale(all_sites, at.network.state(flow.potentials, flow.fluxes))

        _, tangent = at.linearise(flow.potentials, flow.modes)
        derivatives = tangent.respond_to_boundary()[..., places]
        units = self.data.units
        per_potential = units.of(at.network, all_sites).unsqueeze(-1) / units.potential
        return BoundaryResponse(state, flow.converged, derivatives * per_potential)

    def with_inflows(self, rows: Rows) -> Tensor:
        estimate = forecast(self.operating_point(rows))
        covariance = estimate.covariance
        all_sites = torch.arange(self.problem.sites.count)
        inflows = all_sites[self.problem.sites.span["inflow"]]

        # The state's covariance with the inflows is its response to the causes' covariance with them.
        projected = covariance.seen_by(covariance.sensitivities(estimate.tangent, inflows))
        of_causes = projected.cross(torch.eye(len(inflows)).to(covariance.local))
        of_state = estimate.tangent.respond(*covariance.split(of_causes))

        units = self.data.units
        unit = units.of(self.data.network, all_sites).unsqueeze(-1) * units.flux
        return of_state * unit

    def edge_law(self, edge: int, inputs: Tensor) -> tuple[Tensor, Tensor]:
        edges, points, _ = self.laws.expansion.inducing_points.shape
        batches = inputs.split(max(1, values_per_batch() // (edges * points)))
        on_all_edges = [batch.expand(edges, -1, -1) for batch in batches]
        flux = torch.cat([self.laws(batch).fluxes[edge] for batch in on_all_edges])
        variance = torch.cat([self.covariance(batch, slice(edge, edge + 1)).diagonal()[0] for batch in on_all_edges])
        unit = self.data.units.flux
        return flux * unit, variance.sqrt() * unit

    def unused_input(self) -> str | None:
        if self.problem.records.asks_for_memory:
            return f"Steady laws have no memory, so {self.problem.records.asks_for_memory} is not used."
        if self.uses_absolute_guesses and not power_law_of(self.edges.mean_module).is_absolute.any():
            return "The snapshots are in other units than the graph, so its laws serve only as relative guesses."
        return None

    def _batches(self, rows: Rows, site_count: int) -> list[Rows]:
        """The rows in parts whose covariances fit into memory, but with at least a row for each thread."""
        width = max(self.rank, site_count, _USUAL_COLUMNS)
        affordable = values_per_batch() // (2 * self.data.network.edge_count * width)
        return rows.split(max(torch.get_num_threads(), affordable))

    def _persistent_variance(self, sites: Tensor, sizes: Tensor) -> Tensor | float:
        return self.errors.persistent_variance(sites, sizes)

    def _sizes(self, sites: Tensor) -> Tensor:
        network = self.data.network
        conditions = self.data.conditions
        _, datums = shifts(self.errors.groups(conditions), conditions)
        state = network.state(self.flow.potentials, self.flow.fluxes)
        return self.data.typical_size(network.read(state, sites) + network.at_gauges(datums, sites))

    def _states_of_batch(self, rows: Rows, projection: Projection | None) -> States:
        network = self.data.network
        units = self.data.units
        all_sites = torch.arange(self.problem.sites.count)
        flux_sites = self.problem.sites.span["flux"]
        at = self.operating_point(rows)
        given = at.given
        estimate = self.estimate(at, rows)

        if given.regulation:
            potentials = estimate.state[: network.vertex_count]
            unmet = given.regulation.unmet(potentials, estimate.state[flux_sites], estimate.modes)
        else:
            unmet = estimate.modes.bool()

        def project_in_place(state: Tensor) -> Tensor:
            if projection is not None:
                state[flux_sites] = torch.tensor(projection(state[flux_sites].numpy(force=True)))
            return state

        on_state = None if projection is None else project_in_place
        std = state_variance(estimate.tangent, estimate.covariance, on_state).sqrt()
        power, noise_gain, norm = self.bound_terms(estimate.inputs, std[flux_sites])
        mean = given.unscale(all_sites, project_in_place(estimate.state))
        std = std * units.of(network, all_sites)

        # What was given and not corrected comes back free of the scaling's rounding.
        boundary = network.boundary
        imposed = rows.X[:, : len(boundary)].mT
        is_kept = imposed.isfinite() & (estimate.state[boundary] == given.potentials[boundary])
        mean[boundary] = imposed.where(is_kept, mean[boundary])

        sources, sources_std = self._sources(rows, given, estimate, std)
        return States(
            mean=mean,
            std=std,
            sources=sources,
            sources_std=sources_std,
            converged=estimate.converged,
            contradicted=estimate.contradicted,
            power=power * units.flux,
            noise_gain=noise_gain * units.flux,
            norm=norm.unsqueeze(-1),
            modes=estimate.modes,
            unmet=unmet,
            log_likelihood=estimate.log_likelihood,
        )

    def _sources(self, rows: Rows, given: Conditions, estimate: Estimate, state_std: Tensor) -> tuple[Tensor, Tensor]:
        """The inner vertices' sources and their standard deviations. Like ``state_std``, in the user's units."""
        network = self.data.network
        units = self.data.units
        inner = network.inner

        # A source that was given and not corrected comes back free of the scaling's rounding.
        scaled = estimate.sources[inner]
        imposed = rows.sources(network)
        is_kept = imposed.isfinite() & (scaled == given.sources[inner])
        sources = imposed.where(is_kept, scaled * units.flux)

        std = estimate.covariance.imposed_variance(network.vertex_count)[inner].sqrt() * units.flux
        tangent = estimate.tangent
        if tangent.delivered is not None and tangent.diagonal is not None:
            # What leaves at an outlet also depends on its potential.
            of_outlets = tangent.diagonal[inner] * state_std[inner] * units.flux / units.potential
            std = torch.hypot(std * tangent.delivered[inner], of_outlets)
        return sources, std


def steady(member: Member, what: str) -> SteadyMember:
    """The member, if its laws are steady. Otherwise ``what``, which has no meaning in a time series, is refused."""
    if not isinstance(member, SteadyMember):
        raise refusal(member, what)
    return member
