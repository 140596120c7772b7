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
from gpgraph.linalg.variances import COLUMNS_PER_SOLVE, state_variance
from gpgraph.steady.posterior.laws import LawPosterior
from gpgraph.steady.posterior.nowcast import Estimate, forecast, nowcast
from gpgraph.steady.posterior.operating_point import OperatingPoint
from gpgraph.steady.posterior.outputs import SteadyOutputs
from gpgraph.steady.posterior.root import state_root
from gpgraph.utils.chunks import VALUES_PER_BATCH


class SteadyMember(Member, LawPosterior):
    """The steady methods differ only in their :class:`LawPosterior`.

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
        return OperatingPoint(self, self.data.imposing(rows))

    def unknown_datum_variance(self, sites: Tensor) -> Tensor:
        return self.errors.unknown_datum_variance(sites)

    def systematic_errors(self) -> tuple[Tensor, Tensor]:
        network = self.data.network
        shifts, variances = self.data.readings.new_zeros(2, 2 * network.vertex_count + len(network.setting_edges))
        groups = {name: group for name, group in self.errors.groups(self.data.conditions).items() if group.systematic}
        explained = shifts.new_zeros(len(shifts), 1)
        for name, std in self.stds(groups).items():
            group = groups[name]
            downdate = self.downdate(name)
            root = std * group.pattern.mean(-1)
            shifts.index_add_(0, group.rows, group.change.mean(-1))
            variances.index_add_(0, group.rows, root.square())
            explained = explained.expand(-1, downdate.shape[1]).index_add(0, group.rows, root[:, None] * downdate)
        return shifts, (variances - explained.square().sum(-1)).clamp_min(0)

    def estimate(self, operating_point: OperatingPoint, rows: Rows) -> Estimate:
        """The rows' scene, given their readings."""
        if not len(rows.sites):
            return forecast(operating_point)
        noise = self.noise_of(rows) + self.errors.unknown_datum_variance(rows.sites)
        return nowcast(
            operating_point, rows.sites, operating_point.given.scale(rows.sites, rows.Y.mT), noise, self.doubts_readings
        )

    def states(self, rows: Rows, projection: Projection | None = None) -> States:
        batches = [self._of_batch(batch, projection) for batch in self._batches(rows, len(rows.sites))]
        return States._make(None if part[0] is None else torch.cat(part, -1) for part in zip(*batches, strict=True))

    def at_sites(self, rows: Rows, sites: Tensor, read: bool) -> tuple[Tensor, Tensor]:
        network = self.data.network
        means = []
        variances = []
        for batch in self._batches(rows, max(len(rows.sites), len(sites))):
            operating_point = self.operating_point(batch)
            found = self.estimate(operating_point, batch)
            values = network.read(found.state, sites) + read * network.at_gauges(found.datums, sites)
            means.append(operating_point.given.unscale(sites, values))
            variances.append(found.covariance.of_sites(found.covariance.sensitivities(found.tangent, sites, read)))
        return torch.cat(means, -1), torch.cat(variances, -1).clamp_min(0) * self.data.units.of(network, sites).square()

    def outputs(self, query: Query) -> SteadyOutputs:
        if query.period is not None:
            raise InputError("period needs terms in time, and this model has steady laws.")
        rows = Rows.imposing(query.X.flatten(0, -2))
        if query.factors is not None:
            rows = replace(rows, factors=query.factors.reshape(-1, query.factors.shape[-1]))
        return SteadyOutputs(self.operating_point(rows), query.X.shape[:-1], query.sites, query.read)

    def root(self, scenarios: Rows, installed: Installed | None = None, asked: Conditions | None = None) -> StateRoot:
        """The scenarios may be a draw about those that were ``asked``."""
        at = self.operating_point(scenarios)
        novelty = None if installed is None else installed.novelty(self.data, asked or at.given)
        return state_root(at, installed, novelty)

    def boundary_response(self, rows: Rows, places: Tensor) -> BoundaryResponse:
        at = self.operating_point(rows)
        flow = at.flow
        everywhere = torch.arange(self.problem.sites.count)
        state = at.conditions.unscale(everywhere, at.network.state(flow.potentials, flow.fluxes))
        derivatives = at.linearise(flow.potentials, flow.modes)[1].respond_to_boundary()[..., places]
        units = self.data.units
        per_potential = units.of(at.network, everywhere).unsqueeze(-1) / units.potential
        return BoundaryResponse(state, flow.converged, derivatives * per_potential)

    def with_inflows(self, rows: Rows) -> Tensor:
        found = forecast(self.operating_point(rows))
        covariance = found.covariance
        everywhere = torch.arange(self.problem.sites.count)
        inflows = everywhere[self.problem.sites.span["inflow"]]
        seen = covariance.seen_by(covariance.sensitivities(found.tangent, inflows))
        causes = seen.cross(torch.eye(len(inflows)).to(covariance.local))
        units = self.data.units
        unit = units.of(self.data.network, everywhere).unsqueeze(-1) * units.flux
        return found.tangent.respond(*covariance.split(causes)) * unit

    def edge_law(self, edge: int, inputs: Tensor) -> tuple[Tensor, Tensor]:
        edges, points, _ = self.laws.expansion.inducing_points.shape
        batches = inputs.split(max(1, VALUES_PER_BATCH // (edges * points)))
        on_all_edges = [batch.expand(edges, -1, -1) for batch in batches]
        flux = torch.cat([self.laws(batch).fluxes[edge] for batch in on_all_edges])
        variance = torch.cat([self.covariance(batch, slice(edge, edge + 1)).diagonal()[0] for batch in on_all_edges])
        return flux * self.data.units.flux, variance.sqrt() * self.data.units.flux

    def unused_input(self) -> str | None:
        if self.problem.records.has_start:
            return "Steady laws have no memory, so start is not used."
        if self.uses_absolute_guesses and not power_law_of(self.edges.mean_module).is_absolute.any():
            return "The snapshots are in other units than the graph, so its laws serve only as relative guesses."
        return None

    def _batches(self, rows: Rows, sites: int) -> list[Rows]:
        width = max(self.rank, sites, COLUMNS_PER_SOLVE)
        return rows.split(max(torch.get_num_threads(), VALUES_PER_BATCH // (2 * self.data.network.edge_count * width)))

    def means(self, rows: Rows) -> tuple[Tensor, Tensor] | None:
        if len(rows.sites):
            return None
        network = self.data.network
        everywhere = torch.arange(self.problem.sites.count)
        means = []
        flags = []
        for operating_point in map(
            self.operating_point, rows.split(max(1, VALUES_PER_BATCH // (8 * network.edge_count)))
        ):
            flow = operating_point.flow
            regulation = operating_point.conditions.regulation
            if regulation is not None and regulation.unmet(flow.potentials, flow.fluxes, flow.modes).any():
                return None  # the whole prediction names them
            means.append(
                operating_point.conditions.unscale(
                    everywhere, network.state(operating_point.flow.potentials, operating_point.flow.fluxes)
                )
            )
            flags.append(operating_point.flow.converged)
        return torch.cat(means, -1), torch.cat(flags)

    def _sizes(self, sites: Tensor) -> Tensor:
        network = self.data.network
        conditions = self.data.conditions
        datums = network.at_gauges(shifts(self.errors.groups(conditions), conditions)[1], sites)
        state = network.state(self.flow.potentials, self.flow.fluxes)
        return self.data.typical_size(network.read(state, sites) + datums)

    def _of_batch(self, rows: Rows, projection: Projection | None) -> States:
        network = self.data.network
        units = self.data.units
        operating_point = self.operating_point(rows)
        given = operating_point.given
        fluxes = self.problem.sites.span["flux"]
        everywhere = torch.arange(self.problem.sites.count)
        found = self.estimate(operating_point, rows)

        flow = found.state[: network.vertex_count], found.state[fluxes]
        unmet = given.regulation.unmet(*flow, found.modes) if given.regulation else found.modes.bool()

        def reported(state: Tensor) -> Tensor:
            if projection is not None:
                state[fluxes] = torch.tensor(projection(state[fluxes].numpy(force=True)))
            return state

        std = state_variance(found.tangent, found.covariance, None if projection is None else reported).sqrt()
        power, noise_gain, norm = self.bound_terms(found.inputs, std[fluxes])
        mean = given.unscale(everywhere, reported(found.state))
        std = std * units.of(network, everywhere)
        # What was given and not corrected comes back free of the scaling's rounding.
        boundary = network.boundary
        imposed = rows.X[:, : len(network.boundary)].mT
        is_kept = imposed.isfinite() & (found.state[boundary] == given.potentials[boundary])
        mean[boundary] = imposed.where(is_kept, mean[boundary])
        sources = found.sources[network.inner]
        imposed = rows.sources(network)
        sources = imposed.where(imposed.isfinite() & (sources == given.sources[network.inner]), sources * units.flux)
        sources_std = found.covariance.imposed_variance(network.vertex_count)[network.inner].sqrt() * units.flux
        tangent = found.tangent
        if tangent.delivered is not None and tangent.diagonal is not None:
            of_outlets = tangent.diagonal[network.inner] * std[network.inner] * units.flux / units.potential
            sources_std = torch.hypot(sources_std * tangent.delivered[network.inner], of_outlets)
        bounds = power * units.flux, noise_gain * units.flux, norm.unsqueeze(-1)
        return States(mean, std, sources, sources_std, found.converged, found.contradicted, *bounds, found.modes, unmet)


def steady(member: Member, what: str) -> SteadyMember:
    """The guard of whatever has no meaning in a time series."""
    if not isinstance(member, SteadyMember):
        raise refusal(member, what)
    return member
