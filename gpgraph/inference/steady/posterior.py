"""A posterior whose snapshots each balance by themselves, so that any conditions give a scene."""

from collections.abc import Callable

import torch
from torch import Tensor

from gpgraph.algebra.variances import COLUMNS_PER_SOLVE, state_variance
from gpgraph.base.errors import InputError, listing
from gpgraph.edges.gp import EdgeGP, Laws
from gpgraph.inference.posterior import Posterior, Projection, States
from gpgraph.inference.problem import Problem
from gpgraph.inference.steady.laws import LawPosterior
from gpgraph.inference.steady.nowcast import Estimate, forecast, nowcast
from gpgraph.inference.steady.scene import Scene
from gpgraph.inputs.rows import Rows
from gpgraph.runtime.chunks import VALUES_PER_BATCH
from gpgraph.solvers.newton import Flow
from gpgraph.uncertain.errors import ConditionErrors

NoiseAt = Callable[[Tensor, Tensor, Tensor], Tensor]


class SteadyPosterior(Posterior, LawPosterior):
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
        self.edges, self.laws, self.errors, self.flow, self._noise_at = edges, laws, errors, flow, noise_at

    def scene(self, rows: Rows) -> Scene:
        return Scene(self, self.data.imposing(rows))

    def reading_noise(self, sites: Tensor, known: Tensor, unsure: Tensor | float = 0.0) -> Tensor:
        """The ``m x n`` scaled noise variances of new readings: ``known``, or where that is NaN, as in training.

        Noise goes with a sensor's mean squared reading, to which the ``m x 1`` variance ``unsure`` adds.
        """
        data = self.data
        in_training = data.readings.new_full((self.problem.sites.count, 1), torch.nan)
        in_training[data.sensors] = data.known_variance.nanmean(-1, keepdim=True)
        known = torch.where(known.isnan(), in_training[sites], known)
        return self._noise_at(sites, (self._sizes(sites).square() + unsure).sqrt(), known).detach()

    @torch.no_grad()
    def planned_noise(self, sites: Tensor, known: Tensor, unsure: Tensor | float = 0.0) -> Tensor:
        """:meth:`reading_noise` for sensors that are yet to be installed.

        The readings say nothing of a kind that the model lacks, or whose noise was always stated. Such a sensor is
        taken to be as good, beside its RMS reading, as the model's typical one.
        """
        data, noise = self.data, self.reading_noise(sites, known, unsure)
        is_gauge, are_gauges = (each.unsqueeze(-1) < data.network.vertex_count for each in (sites, data.sensors))
        is_learned = data.known_variance.isnan() & data.seen
        is_told = torch.where(is_gauge, (is_learned & are_gauges).any(), (is_learned & ~are_gauges).any())
        is_told = is_told | torch.isin(sites, data.sensors).unsqueeze(-1) | ~known.isnan()
        typical = (self.training_noise() / data.stack(data.sensor_scale).square()).median()
        is_told |= typical > 1  # there are no data yet
        return noise.where(is_told, typical * (self._sizes(sites).square() + unsure))

    def training_noise(self) -> Tensor:
        """That of each training reading, at the present hyperparameters."""
        data = self.data
        return data.stack(self._noise_at(data.sensors, data.sensor_scale, data.known_variance) * data.conditions.shares)

    def noise_of(self, rows: Rows) -> Tensor:
        """:meth:`reading_noise` for the rows' readings."""
        return self.reading_noise(rows.sites, rows.Yvar.mT / self.data.units.of(self.data.network, rows.sites).square())

    def estimate(self, scene: Scene, rows: Rows) -> Estimate:
        """The rows' scene, given their readings."""
        if not len(rows.sites):
            return forecast(scene)
        noise = self.noise_of(rows) + self.errors.unknown_datum_variance(rows.sites)
        return nowcast(scene, rows.sites, scene.given.scale(rows.sites, rows.Y.mT), noise, self.doubts_readings)

    def states(self, rows: Rows, projection: Projection | None = None) -> States:
        width = max(self.rank, len(rows.sites), COLUMNS_PER_SOLVE)
        size = max(torch.get_num_threads(), VALUES_PER_BATCH // (self.data.network.edge_count * width))
        batches = [self._of_batch(batch, projection) for batch in rows.split(size)]
        return States(*(torch.cat(part, -1) for part in zip(*batches, strict=True)))

    def means(self, rows: Rows) -> tuple[Tensor, Tensor] | None:
        if len(rows.sites):
            return None
        network, everywhere, means, flags = self.data.network, torch.arange(self.problem.sites.count), [], []
        for scene in map(self.scene, rows.split(max(1, VALUES_PER_BATCH // (8 * network.edge_count)))):
            means.append(scene.conditions.unscale(everywhere, network.state(scene.flow.potentials, scene.flow.fluxes)))
            flags.append(scene.flow.converged)
        return torch.cat(means, -1), torch.cat(flags)

    def _sizes(self, sites: Tensor) -> Tensor:
        return self.data.typical_size(self.data.network.state(self.flow.potentials, self.flow.fluxes)[sites])

    def _of_batch(self, rows: Rows, projection: Projection | None) -> States:
        network, units, scene = self.data.network, self.data.units, self.scene(rows)
        given, fluxes, everywhere = scene.given, self.problem.sites.span["flux"], torch.arange(self.problem.sites.count)
        found = self.estimate(scene, rows)

        flow = found.state[: network.vertex_count], found.state[fluxes]
        unmet = given.regulation.unmet(*flow, found.modes) if given.regulation else found.modes.bool()

        def reported(state: Tensor) -> Tensor:
            if projection is not None:
                state[fluxes] = torch.tensor(projection(state[fluxes].numpy(force=True)))
            return state

        std = state_variance(found.tangent, found.covariance, None if projection is None else reported).sqrt()
        power, noise_gain, norm = self.bound_terms(found.inputs, std[fluxes])
        mean, std = given.unscale(everywhere, reported(found.state)), std * units.of(network, everywhere)
        # What was given and not corrected comes back free of the scaling's rounding.
        boundary, imposed = network.boundary, rows.X[:, : len(network.boundary)].mT
        is_kept = imposed.isfinite() & (found.state[boundary] == given.potentials[boundary])
        mean[boundary] = imposed.where(is_kept, mean[boundary])
        sources, imposed = found.sources[network.inner], rows.sources(network)
        sources = imposed.where(imposed.isfinite() & (sources == given.sources[network.inner]), sources * units.flux)
        sources_std = found.covariance.imposed_variance(network.vertex_count)[network.inner].sqrt() * units.flux
        if (tangent := found.tangent).delivered is not None and tangent.diagonal is not None:
            of_outlets = tangent.diagonal[network.inner] * std[network.inner] * units.flux / units.potential
            sources_std = torch.hypot(sources_std * tangent.delivered[network.inner], of_outlets)
        bounds = power * units.flux, noise_gain * units.flux, norm.unsqueeze(-1)
        return States(mean, std, sources, sources_std, found.converged, found.contradicted, *bounds, found.modes, unmet)


def steady(posterior: Posterior) -> SteadyPosterior:
    if not isinstance(posterior, SteadyPosterior):
        terms = listing(posterior.terms)
        raise InputError(f"This needs steady laws, and the model has the terms {terms}. Fit with terms=[].")
    return posterior
