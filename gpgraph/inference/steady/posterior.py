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
from gpgraph.inference.steady.nowcast import forecast, nowcast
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

    def reading_noise(self, sites: Tensor, known: Tensor) -> Tensor:
        """The ``m x n`` scaled noise variances of new readings: ``known``, or where that is NaN, as in training."""
        data = self.data
        inferred = data.network.state(self.flow.potentials, self.flow.fluxes)
        in_training = inferred.new_full((len(inferred), 1), torch.nan)
        in_training[data.sensors] = data.known_variance.nanmean(-1, keepdim=True)
        known = torch.where(known.isnan(), in_training[sites], known)
        return self._noise_at(sites, data.typical_size(inferred[sites]), known).detach()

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

    def _of_batch(self, rows: Rows, projection: Projection | None) -> States:
        network, units, sites, scene = self.data.network, self.data.units, rows.sites, self.scene(rows)
        given, fluxes, everywhere = scene.given, self.problem.sites.span["flux"], torch.arange(self.problem.sites.count)
        if len(sites):
            noise = self.reading_noise(sites, rows.Yvar.mT / units.of(network, sites).square())
            noise = noise + self.errors.unknown_datum_variance(sites)
            found = nowcast(scene, sites, given.scale(sites, rows.Y.mT), noise, self.doubts_readings)
        else:
            found = forecast(scene)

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
        bounds = power * units.flux, noise_gain * units.flux, norm.unsqueeze(-1)
        return States(mean, std, sources, sources_std, found.converged, found.contradicted, *bounds)


def steady(posterior: Posterior) -> SteadyPosterior:
    if not isinstance(posterior, SteadyPosterior):
        terms = listing(posterior.terms)
        raise InputError(f"This needs steady laws, and the model has the terms {terms}. Fit with terms=[].")
    return posterior
