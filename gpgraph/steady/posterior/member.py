"""A posterior whose snapshots each balance by themselves, so that any conditions give a scene."""

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.flow.newton import Flow
from gpgraph.inference.condition_errors import ConditionErrors
from gpgraph.inference.error_groups import shifts
from gpgraph.inference.posterior import NoiseAt, Posterior, Projection, States, refusal
from gpgraph.inference.problem import Problem
from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.posterior_mean import Laws
from gpgraph.linalg.variances import COLUMNS_PER_SOLVE, state_variance
from gpgraph.steady.posterior.laws import LawPosterior
from gpgraph.steady.posterior.nowcast import Estimate, forecast, nowcast
from gpgraph.steady.posterior.operating_point import OperatingPoint
from gpgraph.utils.chunks import VALUES_PER_BATCH


class SteadyMember(Posterior, LawPosterior):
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


def steady(posterior: Posterior, what: str) -> SteadyMember:
    if not isinstance(posterior, SteadyMember):
        raise refusal(posterior, what)
    return posterior
