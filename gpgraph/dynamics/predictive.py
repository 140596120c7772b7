"""The posterior over some frames, given any readings in them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.data.rows import Rows
from gpgraph.dynamics.history import history
from gpgraph.dynamics.random_effects import EVERY, RandomEffects
from gpgraph.dynamics.trajectory import Trajectory, unit_columns
from gpgraph.dynamics.weight_posterior import WeightPosterior
from gpgraph.linalg.regression import BayesianRegression
from gpgraph.utils.random_numbers import RandomNumbers

_NEGLIGIBLE = 1e-9


class Predictive:
    """All is scaled, and linear in standard normal weights: the training's, then any of new runs' own, one for each
    source at a vertex that had none in training, and those with which new readings extend the context GP. It is worked
    out over whole runs, and given at the rows.

    The error of such a source passes straight through the network, since its delay is as untested as its size.

    Args:
        trained: What is known already.
        rows: The frames that are asked for.
        noise_of: Gives the ``m x t`` variances of some rows' readings.
        is_exact: Whether to take new conditions as they are.

    Attributes:
        frames: Those of ``run`` that the rows are.
        count: Of the weights.
    """

    def __init__(
        self, trained: WeightPosterior, rows: Rows, noise_of: Callable[[Rows], Tensor], is_exact: bool = False
    ):
        self.trained = trained
        model = trained.model
        self.read = trained.model.data.network.read
        self.forcings, origins, self.frames, self._read_rows, self._is_old = history(model, rows, is_exact)
        self.weights = model.weights_of(self.forcings, [origin is not None for origin in origins])
        self.stds = model.stds(self.weights).detach()
        self._first = len(trained.stds) + len(trained.context)
        self._number_weights(origins)
        is_training = self.forcings is model.forcings
        self.run = trained.at.run if is_training else self._solve(model.values, self.stds.new_zeros(self._own))
        states = self.forcings.conditions.states
        self.discrepancy = trained.discrepancy if states is None else model.discrepancy(trained.at.run, states)
        self.contexts = self.forcings.joined(map(model.contexts_of, self.forcings.parts))
        self.given = self.forcings.given.at(self.frames)
        self._sites = self._read_rows.sites

        self._table = self.forcings.given.scale(self._sites, self._read_rows.Y.mT)
        self._noise = noise_of(self._read_rows)
        seen = self._table.isfinite()
        self._latent = None
        if model.latent is not None and trained.at.latent is not None:
            self._latent = trained.at.latent[0], model.latent.chain(trained.at.latent[0].over(self.forcings))
        self._random = RandomEffects(self.discrepancy, trained.nugget, self._latent, self._sites, seen, self._noise)
        self._fresh = seen & ~self._is_old
        self.has_readings = bool(seen.any())
        self._extend_context()
        untested = self.forcings.conditions.sources * (self.forcings.given.stated_std != 0) * trained.untested_std
        self._untested = (untested.any(1) & ~model.statistics.is_imposed).nonzero()[:, 0]
        self._untested_std = untested[self._untested]
        self._last = self._first + self._own + len(self._untested)
        self.count = self._last + int((~self._is_trained).sum())

    def mean(self) -> tuple[Tensor, Tensor]:
        """The ``rows x t`` state, and the ``V x t`` sources."""
        return self._given_readings(self.run, self.trained.context)

    def draw(
        self, values: Tensor, context: Tensor, rng: RandomNumbers, widening: float
    ) -> tuple[Trajectory, Tensor, Tensor]:
        """A run for other values of the training's weights and of its context, and then as :meth:`mean`."""
        count = len(self.contexts)
        own = rng.normal(self.count - self._first)
        normal, in_frames = widening * rng.normal(2, self.run.network.edge_count, count)
        run = self._solve(values, own[: self._own])
        drawn = self.trained.nugget.sqrt() * in_frames
        if self.trained.model.has_context:
            whole = normal @ self._context_root.mT
            drawn = (
                drawn + whole + self._directions @ (self._directions.mT @ (normal @ self._remainder_root.mT - whole))
            )
        weights = pad(own, (self._first, 0)).unsqueeze(-1)
        added = self.discrepancy.respond(drawn) + self._beside_the_run(weights)[..., 0]
        noise = self._noise.sqrt() * rng.normal(*self._noise.shape)
        latent = None
        if self._latent:
            response, chain = self._latent
            shocks = widening * chain.variance.sqrt() * rng.normal(*chain.variance.shape)
            latent = response.sources_of(chain.driven(shocks.unsqueeze(-1))[chain.places])
        return run, *self._given_readings(run, context, added, self._untested_sources(weights)[..., 0], noise, latent)

    def root(self, columns: Tensor) -> Tensor:
        """A root of the weights' covariance, times ``count x k`` columns."""
        return self._after_training(self._update.root(columns) if self._fresh.any() else columns)

    def columns(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The ``rows x t x k`` changes of state and of sources that this root makes, a few columns at a time."""
        for weights in map(self.root, unit_columns(self.count)):
            changes = self._changes(weights)
            sources = self._imposed(weights)
            if self.has_readings:
                misfit = self._read(changes, weights)
                changes = changes - self._random.explain(misfit)
                if self._latent and (latent := self._random.attribute(misfit)[1]) is not None:
                    sources = sources - latent
            yield changes[:, self.frames], sources[:, self.frames]

    def variances(self) -> tuple[Tensor, Tensor]:
        """Those of :meth:`mean`."""
        of_state, of_sources = self.random_variances()
        for changes, sources in self.columns():
            of_state = of_state + changes.square().sum(-1)
            of_sources = of_sources + sources.square().sum(-1)
        return of_state, of_sources

    def at_sites(self, sites: Tensor, read: bool) -> tuple[Tensor, Tensor]:
        """The ``m x t`` means and variances of any sites, or of their readings."""
        mean = self.read(self.mean()[0], sites) + read * self.run.datums(self.run.quantities, sites)
        root = self.site_root(sites, read).flatten(0, 1).mT
        variance = (self._update.root(root) if self._fresh.any() else root).square().sum(0).view_as(mean)
        return mean, variance + self._random_variances(sites)[0]

    def random_variances(self) -> tuple[Tensor, Tensor]:
        """Their parts that no weight holds: the nugget, the slow sources, and the rest of the context GP."""
        return self._random_variances(EVERY)

    def _random_variances(self, rows: Tensor | slice) -> tuple[Tensor, Tensor]:
        (variance, of_sources) = self._random.variances(rows)
        along = self._along if isinstance(rows, slice) else self.read(self._along, rows)
        of_context = self.discrepancy.variance(rows) * self.trained.model.kernel(
            self.contexts, self.contexts, diag=True
        )
        of_context = of_context - along.square().sum(-1, keepdim=True) * self._features.square().sum(-1)
        of_sources = of_sources + torch.zeros_like(self.run.sources)
        return (variance + of_context).clamp_min(0)[:, self.frames], of_sources[:, self.frames]

    def site_root(self, sites: Tensor, read: bool) -> Tensor:
        """The ``m x t x count`` root of some sites' covariance, before any fresh readings."""
        design = self._design(sites, read)
        if self.has_readings:
            design = design - self._random.explain(self._design(self._sites, True), sites)
        return self._spanned(design[:, self.frames])

    def random_covariance(self, rows: Tensor, sites: Tensor) -> Tensor:
        """The ``rows x t x m x t`` covariance that :meth:`site_root` leaves out."""
        contexts = self.contexts[self.frames]
        features = self._features[self.frames]
        frames = self.trained.model.kernel(contexts, contexts) + self.trained.nugget * torch.eye(len(contexts))
        whole = self.read(self.discrepancy.respond(self.discrepancy.sensitivities(sites)), rows)
        along = self.read(self._along, rows) @ self.read(self._along, sites).mT
        found = whole[:, None, :, None] * frames[:, None] - along[:, None, :, None] * (features @ features.mT)[:, None]
        return found + self._random.latent_covariance(rows, sites, self.frames)

    def context_mean(self, contexts: Tensor) -> Tensor:
        """The ``rows x t`` state that the trained context GP adds at other contexts."""
        trained = self.trained
        weights = trained.context.view(trained.directions.shape[1], -1)
        return self._along[:, : len(weights)] @ (weights @ trained.model.features(contexts, trained.inducing_points).mT)

    def _number_weights(self, origins: list[int | None]) -> None:
        """Find the runs' weights among all. A run that goes on from a training run begins with that one's."""
        trained = self.trained.model.weights.run
        runs = self.weights.run
        self._places = torch.full_like(runs, -1)
        for number, origin in ((-1, -1), *enumerate(origins)):
            if origin is not None:
                shared = (trained == origin).nonzero()[:, 0]
                self._places[(runs == number).nonzero()[: len(shared), 0]] = shared
        self._is_own = self._places < 0
        self._own = int(self._is_own.sum())
        self._places[self._is_own] = self._first + torch.arange(self._own)

    def _solve(self, values: Tensor, own: Tensor) -> Trajectory:
        model = self.trained.model
        if self.forcings is model.forcings:
            return model.run(values)
        values = torch.cat([values, self.trained.context, self.stds[self._is_own] * own])[self._places]
        return model.solve(self.weights, values, self.forcings, self.trained.at.run.typical_flux)

    def _given_readings(
        self,
        run: Trajectory,
        context: Tensor,
        added: Tensor | float = 0.0,
        surplus: Tensor | float = 0.0,
        noise: Tensor | float = 0.0,
        latent: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """From a run and a trained context, with a state ``added`` and its ``surplus`` of sources, ``noise`` on the
        readings, and ``latent`` sources."""
        weights = pad(context, (len(self.trained.stds), self.count - self._first)).unsqueeze(-1)
        state = run.state + self._of_context(weights)[..., 0] + added
        sources = run.sources + surplus

        def with_latent(more: Tensor | None) -> tuple[Tensor, Tensor]:
            # The run's own response conserves flux exactly, and knows when an edge is shut.
            return (
                (state, sources)
                if more is None
                else (state + run.respond_to_conditions(more, True)[..., 0], sources + more[..., 0])
            )

        state, sources = with_latent(latent)
        if self.has_readings:
            misfit = (
                self._table + noise - self.read(state, self._sites) - run.datums(run.quantities, self._sites)
            ).unsqueeze(-1)
            if self._fresh.any():
                shift = self._after_training(self._update.mean(self._news(misfit)))
                changes = self._changes(shift)
                state = state + changes[..., 0]
                misfit = misfit - self._read(changes, shift)
                sources = sources + self._imposed(shift)[..., 0].index_fill(0, run.network.boundary, 0.0)
            strays, latent = self._random.attribute(misfit)
            state, sources = with_latent(latent)
            state = state + strays[..., 0]
        return self.discrepancy.balanced(state[:, self.frames], sources[:, self.frames]), sources[:, self.frames]

    def _of_run(self, weights: Tensor) -> Tensor:
        """The changes of the runs' values, for ``count x k`` weights."""
        return self.stds.unsqueeze(-1) * weights[self._places]

    def _extend_context(self) -> None:
        trained = self.trained
        model = self.trained.model
        directions = trained.directions
        inducing_points = trained.inducing_points
        has_news = self._fresh.any(1)
        if model.has_context and has_news.any():
            seen = self.discrepancy.sensitivities(self._sites[has_news])
            others, strengths, _ = torch.linalg.svd(seen - directions @ (directions.mT @ seen), full_matrices=False)
            directions = torch.cat([directions, others[:, strengths > _NEGLIGIBLE * seen.norm()]], 1)
            inducing_points = torch.cat(
                [inducing_points, model.inducing_points(self.contexts[self._fresh.any(0)], directions.shape[1])]
            )
        self._directions = directions
        self._along = self.discrepancy.respond(directions)
        self._features = model.features(self.contexts, inducing_points)
        self._is_trained = torch.zeros(directions.shape[1], len(inducing_points), dtype=torch.bool)
        self._is_trained[: trained.directions.shape[1], : len(trained.inducing_points)] = True

    def _of_context(self, weights: Tensor) -> Tensor:
        matrix = weights.new_zeros(*self._is_trained.shape, weights.shape[1])
        matrix[self._is_trained] = weights[len(self.trained.stds) : self._first]
        matrix[~self._is_trained] = weights[self._last :]
        return torch.tensordot(self._along, self._features @ matrix, 1)

    def _untested_sources(self, weights: Tensor) -> Tensor:
        errors = self._untested_std.unsqueeze(-1) * weights[self._first + self._own : self._last, None]
        return errors.new_zeros(len(self.run.sources), *errors.shape[1:]).index_copy(0, self._untested, errors)

    def _beside_the_run(self, weights: Tensor) -> Tensor:
        untested = torch.tensordot(self._carried, self._untested_sources(weights)[self._untested], 1)
        return self._of_context(weights) + untested

    def _imposed(self, weights: Tensor) -> Tensor:
        return self.run.imposed(self._of_run(weights)) + self._untested_sources(weights)

    def _changes(self, weights: Tensor) -> Tensor:
        changes = self.run.respond(self._of_run(weights))
        return changes + self._beside_the_run(weights) if self._features.numel() or len(self._untested) else changes

    def _read(self, changes: Tensor, weights: Tensor) -> Tensor:
        datums = self.run.datums(self.weights.quantities(self._of_run(weights)), self._sites)
        return self.read(changes, self._sites) + (datums.unsqueeze(1) if isinstance(datums, Tensor) else datums)

    def _design(self, sites: Tensor, read: bool) -> Tensor:
        of_run = self.run.design(sites, torch.arange(len(self.contexts)), read) * self.stds
        of_context = self.read(self._along, sites)[:, None, :, None] * self._features[None, :, None]
        trained, own = (of_run.new_zeros(*of_run.shape[:2], size) for size in (len(self.trained.stds), self._own))
        untested = self.read(self._carried, sites).unsqueeze(1) * self._untested_std.mT
        is_trained = self._is_trained
        whole = torch.cat([trained, of_context[..., is_trained], own, untested, of_context[..., ~is_trained]], -1)
        return whole.index_add(-1, self._places, of_run)

    def _after_training(self, columns: Tensor) -> Tensor:
        return torch.cat([self.trained.belief.root(columns[: self._first]), columns[self._first :]])

    def _spanned(self, design: Tensor) -> Tensor:
        """An ``m x t x count`` design times the root that training leaves."""
        return self._after_training(design.flatten(0, 1).mT).mT.view_as(design)

    def _news(self, misfit: Tensor) -> Tensor:
        """What the fresh readings' ``m x t x k`` misfits add to those of the old ones, whitened."""
        if self._is_old.any():
            misfit = (misfit - self._before.explain(misfit, self._sites)).where(self._fresh.unsqueeze(-1), 0.0)
        return self._random.whiten(misfit)

    @cached_property
    def _carried(self) -> Tensor:
        """The ``rows x k`` state for unit values of the untested sources."""
        units = (torch.arange(len(self.run.sources)).unsqueeze(-1) == self._untested).double()
        return self.discrepancy.carry(units) if len(self._untested) else self._along[:, :0]

    @cached_property
    def _before(self) -> RandomEffects:
        return self._random.only(self._is_old)

    @cached_property
    def _update(self) -> BayesianRegression:
        return BayesianRegression(self._news(self._spanned(self._design(self._sites, True))))

    @cached_property
    def _context_root(self) -> Tensor:
        return _root_of(self.trained.model.kernel(self.contexts, self.contexts))

    @cached_property
    def _remainder_root(self) -> Tensor:
        return _root_of(self.trained.model.kernel(self.contexts, self.contexts) - self._features @ self._features.mT)


def _root_of(covariance: Tensor) -> Tensor:
    variances, directions = torch.linalg.eigh(covariance)
    return directions * variances.clamp_min(0).sqrt()
