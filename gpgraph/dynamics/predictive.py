"""The predictive posterior over some frames, given any readings in them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.data.rows import Rows
from gpgraph.dynamics.history import history_of
from gpgraph.dynamics.random_effects import ALL_ROWS, LatentChain, RandomEffects
from gpgraph.dynamics.refits import Refit
from gpgraph.dynamics.trajectory import Trajectory, unit_columns
from gpgraph.dynamics.weight_posterior import WeightPosterior
from gpgraph.dynamics.weights import SHARED
from gpgraph.linalg.regression import BayesianRegression
from gpgraph.utils.random_numbers import RandomNumbers

_NEGLIGIBLE = 1e-9  # a new direction of the edges, over the size of the new sensors' sensitivities


class _Curvature(NamedTuple):
    """A root of what the tangent misses: ``rows x t x H``, ``V x t x H`` and ``V x H``."""

    state: Tensor
    sources: Tensor
    datums: Tensor


class Predictive:
    """The scaled state, as a linear function of standard normal weights plus random effects.

    It is worked out over whole runs, and given at the rows. The ``count`` weights are, in order:

    1. The solver's weights in training.
    2. The context GP's weights in training.
    3. The solver's further weights in these runs, such as those of a new initial state.
    4. One for each untested source: that at a vertex which had none in training. Its error passes straight through the
       network, since its delay is as untested as its size.
    5. The weights with which fresh readings extend the context GP.

    Training has conditioned the first two. Readings are *old* if training had them, and otherwise *fresh*; the fresh
    ones condition all five.

    Args:
        trained: The posterior after training.
        rows: The frames that are asked for.
        noise_of: Gives the ``m x t`` variances of some rows' readings.
        pairs: Gives the antithetic refits, which only variances need.
        is_exact: Whether to take new conditions as they are.

    Attributes:
        forcings: The whole runs.
        trajectory: Their solution at the most probable weights of training.
        contexts: The contexts of all their frames.
        frames: The frames that the rows are.
        given: The conditions there, as given.
    """

    def __init__(
        self,
        trained: WeightPosterior,
        rows: Rows,
        noise_of: Callable[[Rows], Tensor],
        pairs: Callable[[], list[tuple[Refit, Refit]]],
        is_exact: bool = False,
    ):
        self._trained = trained
        self._pairs = pairs
        self._model = trained.model
        model = trained.model
        self._network = model.data.network
        history = history_of(model, rows, is_exact)
        self.forcings = history.forcings
        self.frames = history.frames
        self.given = self.forcings.given.at(self.frames)

        self._weights = model.weights_of(self.forcings, [origin is not None for origin in history.origins])
        self._stds = model.stds(self._weights).detach()
        self._trained_count = trained.count
        self._number_weights(history.origins)
        if self.forcings is model.forcings:
            self.trajectory = trained.at.trajectory
        else:
            self.trajectory = self._solve(model.values, self._stds.new_zeros(self._new_count))

        states = self.forcings.conditions.states
        self._discrepancy = trained.discrepancy if states is None else model.discrepancy(trained.at.trajectory, states)
        self.contexts = self.forcings.joined(map(model.contexts_of, self.forcings.parts))
        self._latent = None
        if model.latent is not None and trained.at.latent is not None:
            response = trained.at.latent.response
            self._latent = LatentChain(response, model.latent.chain(response.discretise(self.forcings)))

        self._sensors = history.readings.sites
        self._readings = self.forcings.given.scale(self._sensors, history.readings.Y.mT)
        self._noise = noise_of(history.readings)
        seen = self._readings.isfinite()
        self._is_old = history.is_old
        self._is_fresh = seen & ~history.is_old
        self.has_readings = bool(seen.any())
        self._random = RandomEffects(self._discrepancy, trained.nugget, self._latent, self._sensors, seen, self._noise)

        self._extend_context()
        self._find_untested()
        self._first_untested = self._trained_count + self._new_count
        self._first_extension = self._first_untested + len(self._untested)
        self.count = self._first_extension + int((~self._is_trained_context).sum())

    def _number_weights(self, origins: list[int | None]) -> None:
        """Find the solver's weights among all. A run that goes on from a training run begins with that one's."""
        trained_runs = self._model.weights.run
        runs = self._weights.run
        self._places = torch.full_like(runs, -1)
        for number, origin in ((SHARED, SHARED), *enumerate(origins)):
            if origin is not None:
                in_training = (trained_runs == origin).nonzero()[:, 0]
                in_run = (runs == number).nonzero()[:, 0]
                self._places[in_run[: len(in_training)]] = in_training
        self._is_new = self._places < 0
        self._new_count = int(self._is_new.sum())
        self._places[self._is_new] = self._trained_count + torch.arange(self._new_count)

    def _extend_context(self) -> None:
        """Give the context GP the directions of the edges that fresh readings see, and inducing points among them."""
        trained = self._trained
        model = self._model
        directions = trained.directions
        inducing_points = trained.inducing_points
        has_fresh = self._is_fresh.any(1)
        if model.has_context and has_fresh.any():
            sensitivities = self._discrepancy.sensitivities(self._sensors[has_fresh])
            unspanned = sensitivities - directions @ (directions.mT @ sensitivities)
            others, singular_values, _ = torch.linalg.svd(unspanned, full_matrices=False)
            directions = torch.cat([directions, others[:, singular_values > _NEGLIGIBLE * sensitivities.norm()]], 1)
            more_points = model.inducing_points(self.contexts[self._is_fresh.any(0)], directions.shape[1])
            inducing_points = torch.cat([inducing_points, more_points])

        self._directions = directions  # E x d
        self._direction_states = self._discrepancy.respond(directions)  # rows x d
        self._features = model.features(self.contexts, inducing_points)  # t x r
        self._is_trained_context = torch.zeros(directions.shape[1], len(inducing_points), dtype=torch.bool)
        self._is_trained_context[: trained.directions.shape[1], : len(trained.inducing_points)] = True

    def _find_untested(self) -> None:
        """Set the vertices of the untested sources, and the errors that their unit weights make in each frame."""
        is_inexact = self.forcings.given.stated_std != 0
        errors = self.forcings.conditions.sources * is_inexact * self._trained.untested_std
        self._untested = (errors.any(1) & ~self._model.statistics.is_imposed).nonzero()[:, 0]
        self._untested_errors = errors[self._untested]

    # Means and draws.

    def mean(self) -> tuple[Tensor, Tensor]:
        """The posterior means of the ``rows x t`` state and of the ``V x t`` sources."""
        return self._given_readings(self.trajectory, self._trained.context)

    def draw(
        self, values: Tensor, context: Tensor, rng: RandomNumbers, widening: float
    ) -> tuple[Trajectory, Tensor, Tensor]:
        """One draw, by Matheron's rule: all that training has not drawn comes from its prior, and is then conditioned.

        Args:
            values: A draw of the solver's weights in training.
            context: A draw of the context GP's weights in training.
            rng: The source of random numbers.
            widening: The factor on the discrepancy and the latent forces.

        Returns:
            The trajectory of the drawn weights, and the state and sources as in :meth:`mean`.
        """
        untrained = rng.normal(self.count - self._trained_count)
        of_context, of_nugget = widening * rng.normal(2, self._network.edge_count, len(self.contexts))
        trajectory = self._solve(values, untrained[: self._new_count])

        weights = pad(untrained, (self._trained_count, 0)).unsqueeze(-1)
        discrepancy = self._drawn_discrepancy(of_context, of_nugget)
        added_state = self._discrepancy.respond(discrepancy) + self._beside_the_solver(weights)[..., 0]
        added_sources = self._untested_sources(weights)[..., 0]
        noise = self._noise.sqrt() * rng.normal(*self._noise.shape)
        forces = None
        if self._latent is not None:
            response, chain = self._latent
            shocks = widening * chain.variance.sqrt() * rng.normal(*chain.variance.shape)
            forces = response.sources_of(chain.driven(shocks.unsqueeze(-1))[chain.places])

        state, sources = self._given_readings(trajectory, context, added_state, added_sources, noise, forces)
        return trajectory, state, sources

    def context_mean(self, contexts: Tensor) -> Tensor:
        """The ``rows x t`` state that the trained context GP adds at other contexts."""
        trained = self._trained
        weights = trained.context.view(trained.directions.shape[1], -1)
        features = self._model.features(contexts, trained.inducing_points)
        return self._direction_states[:, : len(weights)] @ (weights @ features.mT)

    def _solve(self, values: Tensor, new: Tensor) -> Trajectory:
        """For values of the solver's weights in training, and standard normal ones of its further weights."""
        model = self._model
        if self.forcings is model.forcings:
            return model.run(values)
        values = torch.cat([values, self._trained.context, self._stds[self._is_new] * new])[self._places]
        return model.solve(self._weights, values, self.forcings, self._trained.at.trajectory.typical_flux)

    def _drawn_discrepancy(self, of_context: Tensor, of_nugget: Tensor) -> Tensor:
        """From ``E x t`` normal numbers: the nugget, and the part of the context GP that no weight holds."""
        nugget = self._trained.nugget.sqrt() * of_nugget
        if not self._model.has_context:
            return nugget
        # Along the directions that have weights, only what the features miss is left.
        whole = of_context @ self._kernel_root.mT
        remainder = of_context @ self._remainder_root.mT
        return nugget + whole + self._directions @ (self._directions.mT @ (remainder - whole))

    def _given_readings(
        self,
        trajectory: Trajectory,
        context: Tensor,
        added_state: Tensor | float = 0.0,
        added_sources: Tensor | float = 0.0,
        noise: Tensor | float = 0.0,
        forces: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The state and the sources at the rows, moved to agree with the readings. The defaults give the mean.

        Args:
            trajectory: The solver's part.
            context: The context GP's weights in training.
            added_state: ``rows x t``: a draw of what else adds to the state.
            added_sources: ``V x t``: the sources that go with that.
            noise: ``m x t``: a perturbation of the readings.
            forces: ``V x t x 1``: a draw of the latent forces.
        """
        weights = pad(context, (len(self._trained.stds), self.count - self._trained_count)).unsqueeze(-1)
        state = trajectory.state + self._context_changes(weights)[..., 0] + added_state
        sources = trajectory.sources + added_sources
        state, sources = _with_forces(trajectory, state, sources, forces)

        if self.has_readings:
            predicted = self._network.read(state, self._sensors)
            misfit = (self._readings + noise - predicted - trajectory.datums(self._sensors)).unsqueeze(-1)
            if self._is_fresh.any():
                shift = self._trained_root(self._fresh_regression.mean(self._innovations(misfit)))
                changes = self._state_changes(shift)
                state = state + changes[..., 0]
                misfit = misfit - self._reading_changes(changes, shift)
                sources = sources + self._condition_changes(shift)[..., 0].index_fill(0, self._network.boundary, 0.0)
            of_nugget, inferred_forces = self._random.attribute(misfit)
            state, sources = _with_forces(trajectory, state, sources, inferred_forces)
            state = state + of_nugget[..., 0]

        sources = sources[:, self.frames]
        return self._discrepancy.balanced(state[:, self.frames], sources), sources

    # Variances and covariances.

    def columns(self) -> Iterator[tuple[Tensor, Tensor]]:
        """A root of the covariance that the weights give: ``rows x t x k`` and ``V x t x k`` changes of the state and
        of the sources, a few columns at a time."""
        for columns in unit_columns(self.count):
            weights = self._trained_root(self._fresh_root(columns))
            changes = self._state_changes(weights)
            sources = self._condition_changes(weights)
            if self.has_readings:  # the random effects make up for some of each change
                misfit = self._reading_changes(changes, weights)
                changes = changes - self._random.explain(misfit)
                if self._latent is not None:
                    _, forces = self._random.attribute(misfit)
                    assert forces is not None
                    sources = sources - forces
            yield changes[:, self.frames], sources[:, self.frames]
        yield self._curvature.state, self._curvature.sources

    def curvature_at(self, sites: Tensor, read: bool) -> Tensor:
        """The ``m x t x H`` root of what the tangent misses at some sites, or in their readings."""
        curvature = self._curvature
        root = self._network.read(curvature.state, sites)
        return root + self._network.at_gauges(curvature.datums, sites).unsqueeze(1) if read else root

    @cached_property
    def _curvature(self) -> _Curvature:
        """Each pair's mean less the fit's. That is uncorrelated with what the tangent gives, so its square adds."""
        trained = self._trained
        vertices = torch.arange(self._network.vertex_count)

        def predicted(trajectory: Trajectory, context: Tensor) -> list[Tensor]:
            datums = trajectory.datums(vertices) + trained.stds.new_zeros(len(vertices), 1)
            return [*self._given_readings(trajectory, context), datums[:, 0]]

        fitted = predicted(self.trajectory, trained.context)
        parts = [[part.new_zeros(*part.shape, 0) for part in fitted]]
        pairs = self._pairs()
        for pair in pairs:
            trajectories = [self._solve(each.values, self._stds.new_zeros(self._new_count)) for each in pair]
            if all(trajectory.converged for trajectory in trajectories):
                ends = map(predicted, trajectories, (trained.context_given(each.misfit) for each in pair))
                parts.append([((a + b) / 2 - fit).unsqueeze(-1) for a, b, fit in zip(*ends, fitted, strict=True)])
        return _Curvature(*(torch.cat(each, -1) / max(len(parts) - 1, 1) ** 0.5 for each in zip(*parts, strict=True)))

    def variances(self) -> tuple[Tensor, Tensor]:
        """The posterior variances of the ``rows x t`` state and of the ``V x t`` sources."""
        of_state, of_sources = self.random_variances()
        for changes, sources in self.columns():
            of_state = of_state + changes.square().sum(-1)
            of_sources = of_sources + sources.square().sum(-1)
        return of_state, of_sources

    def random_variances(self, rows: Tensor | slice = ALL_ROWS) -> tuple[Tensor, Tensor]:
        """The parts of :meth:`variances` that no weight holds: the nugget, the latent forces, and the rest of the
        context GP. The first is for some sites, or for the whole state."""
        of_state, of_sources = self._random.variances(rows)
        along = self._direction_states if isinstance(rows, slice) else self._network.read(self._direction_states, rows)
        whole_context = self._discrepancy.variance(rows) * self._model.kernel(self.contexts, self.contexts, diag=True)
        in_weights = along.square().sum(-1, keepdim=True) * self._features.square().sum(-1)
        of_state = (of_state + (whole_context - in_weights)).clamp_min(0)
        of_sources = of_sources + torch.zeros_like(self.trajectory.sources)
        return of_state[:, self.frames], of_sources[:, self.frames]

    def at_sites(self, sites: Tensor, read: bool) -> tuple[Tensor, Tensor]:
        """The ``m x t`` means and variances of any sites, or of their readings."""
        state, _ = self.mean()
        mean = self._network.read(state, sites)
        if read:
            mean = mean + self.trajectory.datums(sites)
        root = self._fresh_root(self.site_root(sites, read).flatten(0, 1).mT)
        random_variance, _ = self.random_variances(sites)
        of_curvature = self.curvature_at(sites, read).square().sum(-1)
        return mean, root.square().sum(0).view_as(mean) + random_variance + of_curvature

    def site_root(self, sites: Tensor, read: bool) -> Tensor:
        """The ``m x t x count`` root of some sites' covariance, before any fresh readings."""
        design = self._design(sites, read)
        if self.has_readings:
            design = design - self._random.explain(self._design(self._sensors, read=True), sites)
        return self._times_trained_root(design[:, self.frames])

    def random_covariance(self, rows: Tensor, sites: Tensor) -> Tensor:
        """The ``rows x t x m x t`` covariance that :meth:`site_root` leaves out."""
        read = self._network.read
        contexts = self.contexts[self.frames]
        features = self._features[self.frames]
        of_frames = self._model.kernel(contexts, contexts) + self._trained.nugget * torch.eye(len(contexts))
        of_sites = read(self._discrepancy.respond(self._discrepancy.sensitivities(sites)), rows)
        along_directions = read(self._direction_states, rows) @ read(self._direction_states, sites).mT

        whole = of_sites[:, None, :, None] * of_frames[:, None]
        in_weights = along_directions[:, None, :, None] * (features @ features.mT)[:, None]
        return whole - in_weights + self._random.latent_covariance(rows, sites, self.frames)

    @cached_property
    def _kernel_root(self) -> Tensor:
        """A ``t x t`` root of the context kernel."""
        return _root_of(self._model.kernel(self.contexts, self.contexts))

    @cached_property
    def _remainder_root(self) -> Tensor:
        """A ``t x t`` root of what the features miss of the context kernel."""
        return _root_of(self._model.kernel(self.contexts, self.contexts) - self._features @ self._features.mT)

    # The linear maps from ``count x k`` weights.

    def _value_changes(self, weights: Tensor) -> Tensor:
        """The ``P x k`` changes of the solver's values."""
        return self._stds.unsqueeze(-1) * weights[self._places]

    def _context_changes(self, weights: Tensor) -> Tensor:
        """The ``rows x t x k`` changes of state that the context GP makes."""
        is_trained = self._is_trained_context
        matrix = weights.new_zeros(*is_trained.shape, weights.shape[1])
        matrix[is_trained] = weights[len(self._trained.stds) : self._trained_count]
        matrix[~is_trained] = weights[self._first_extension :]
        return torch.tensordot(self._direction_states, self._features @ matrix, 1)

    def _untested_sources(self, weights: Tensor) -> Tensor:
        """The ``V x t x k`` errors of the untested sources."""
        errors = self._untested_errors.unsqueeze(-1) * weights[self._first_untested : self._first_extension, None]
        return errors.new_zeros(self._network.vertex_count, *errors.shape[1:]).index_copy(0, self._untested, errors)

    def _beside_the_solver(self, weights: Tensor) -> Tensor:
        """The ``rows x t x k`` changes of state that the context GP and the untested sources make."""
        of_untested = torch.tensordot(self._untested_states, self._untested_sources(weights)[self._untested], 1)
        return self._context_changes(weights) + of_untested

    def _state_changes(self, weights: Tensor) -> Tensor:
        """All ``rows x t x k`` changes of state."""
        changes = self.trajectory.respond(self._value_changes(weights))
        if self._features.numel() or len(self._untested):
            return changes + self._beside_the_solver(weights)
        return changes

    def _condition_changes(self, weights: Tensor) -> Tensor:
        """The ``V x t x k`` changes of the boundary's potentials and of the sources."""
        return self.trajectory.imposed(self._value_changes(weights)) + self._untested_sources(weights)

    def _reading_changes(self, state_changes: Tensor, weights: Tensor) -> Tensor:
        """The ``m x t x k`` changes of the readings, given the weights' :meth:`_state_changes`."""
        datums = self.trajectory.datums(self._sensors, self._weights.quantities(self._value_changes(weights)))
        changes = self._network.read(state_changes, self._sensors)
        return changes + datums.unsqueeze(1) if isinstance(datums, Tensor) else changes

    def _design(self, sites: Tensor, read: bool) -> Tensor:
        """The ``m x t x count`` derivatives of the sites, or of their readings, in all frames."""
        network = self._network
        of_solver = self.trajectory.design(sites, torch.arange(len(self.contexts)), read) * self._stds
        of_context = network.read(self._direction_states, sites)[:, None, :, None] * self._features[None, :, None]
        of_untested = network.read(self._untested_states, sites).unsqueeze(1) * self._untested_errors.mT
        parts = [
            of_solver.new_zeros(*of_solver.shape[:2], len(self._trained.stds)),
            of_context[..., self._is_trained_context],
            of_solver.new_zeros(*of_solver.shape[:2], self._new_count),
            of_untested,
            of_context[..., ~self._is_trained_context],
        ]
        return torch.cat(parts, -1).index_add(-1, self._places, of_solver)

    @cached_property
    def _untested_states(self) -> Tensor:
        """The ``rows x k`` states for unit values of the untested sources."""
        if not len(self._untested):
            return self._direction_states[:, :0]
        unit_sources = (torch.arange(self._network.vertex_count).unsqueeze(-1) == self._untested).double()
        return self._discrepancy.respond_to_sources(unit_sources)

    # The posterior of the weights. Its root is that after training, times that of the fresh readings' regression.

    def _trained_root(self, columns: Tensor) -> Tensor:
        """The symmetric root of the weights' covariance after training, times ``count x k`` columns."""
        count = self._trained_count
        return torch.cat([self._trained.regression.root(columns[:count]), columns[count:]])

    def _times_trained_root(self, design: Tensor) -> Tensor:
        """An ``m x t x count`` design times that root."""
        return self._trained_root(design.flatten(0, 1).mT).mT.view_as(design)

    def _fresh_root(self, columns: Tensor) -> Tensor:
        """The symmetric root that the fresh readings leave, times ``count x k`` columns."""
        return self._fresh_regression.root(columns) if self._is_fresh.any() else columns

    @cached_property
    def _fresh_regression(self) -> BayesianRegression:
        design = self._times_trained_root(self._design(self._sensors, read=True))
        return BayesianRegression(self._innovations(design))

    def _innovations(self, misfit: Tensor) -> Tensor:
        """What the fresh readings' ``m x t x k`` misfits add to those of the old ones, whitened."""
        if self._is_old.any():
            unexplained = misfit - self._random_given_old.explain(misfit, self._sensors)
            misfit = unexplained.where(self._is_fresh.unsqueeze(-1), 0.0)
        return self._random.whiten(misfit)

    @cached_property
    def _random_given_old(self) -> RandomEffects:
        return self._random.only(self._is_old)


def _with_forces(
    trajectory: Trajectory, state: Tensor, sources: Tensor, forces: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The state and the sources with any ``V x t x 1`` latent forces added."""
    if forces is None:
        return state, sources
    # Unlike the reduced model, the trajectory's own response conserves flux exactly, and knows when an edge is shut.
    response = trajectory.respond_to_conditions(forces, as_latent=True)
    return state + response[..., 0], sources + forces[..., 0]


def _root_of(covariance: Tensor) -> Tensor:
    """By an eigendecomposition, since the covariance may be singular."""
    variances, directions = torch.linalg.eigh(covariance)
    return directions * variances.clamp_min(0).sqrt()
