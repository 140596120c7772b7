"""The posterior over the frames of one run, given any readings in it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from gpgraph.algebra import gaussian
from gpgraph.algebra.belief import Belief
from gpgraph.algebra.low_rank import block_roots
from gpgraph.inference.dynamics.drive import Drive
from gpgraph.inference.dynamics.run import Run, unit_columns
from gpgraph.inference.dynamics.trained import Trained
from gpgraph.inputs.records import Records
from gpgraph.inputs.rows import Rows

_NEGLIGIBLE = 1e-9


class Course:
    """All is scaled, and linear in standard normal weights: the training's, then any of a new run's own, and then
    those with which new readings extend the context GP. The nugget is drawn anew in each frame.

    Args:
        trained: What is known already.
        rows: Frames of the training run, or else all frames of a new one.
        noise: The ``m x t`` variances of their readings.
        is_exact: Whether to take a new run's conditions as they are.

    Attributes:
        frames: Those of ``run`` that the rows are.
        count: Of the weights.
    """

    def __init__(self, trained: Trained, rows: Rows, noise: Tensor, is_exact: bool = False):
        self.trained, self.rows, model = trained, rows, trained.model
        frames = training_frames(model.problem.records, rows)
        self.is_new, self.frames = frames is None, torch.arange(len(rows.X)) if frames is None else frames
        self.drive = Drive(model.data, rows, is_exact, model.problem.records.is_plain) if self.is_new else model.drive
        self.weights = model.weights_of(self.drive) if self.is_new else model.weights
        self.stds, self.own = model.stds(self.weights).detach(), (len(self.weights) - trained.lasting) * self.is_new
        self.run = self.solve(model.values, self.stds.new_zeros(self.own)) if self.is_new else trained.at.run
        states = self.drive.conditions.states
        self.leftover = trained.leftover if states is None else model.leftover(trained.at.run, states)
        self.contexts = model.contexts_of(self.drive) if self.is_new else model.contexts[self.frames]
        self.given = self.drive.given.at(self.frames)

        self._table, self._noise = self.given.scale(rows.sites, rows.Y.mT), noise
        self._seen = self._fresh = self._table.isfinite()
        if not self.is_new:
            is_repeated, is_aside = _in_training(model.problem.records, rows, self.frames)
            self._seen, self._fresh = self._seen & ~is_aside, self._seen & ~is_repeated
        self._sensitivities = self.leftover.sensitivities(rows.sites) if len(rows.sites) else trained.directions[:, :0]
        self._extend_context()
        self._first = len(trained.stds) + len(trained.context)
        self.count = self._first + self.own + int((~self._is_trained).sum())

    def solve(self, values: Tensor, own: Tensor) -> Run:
        """The run for other values of the training's weights, and standard normal ``own`` ones."""
        model, lasting = self.trained.model, self.trained.lasting
        if not self.is_new:
            return model.run(values)
        values = torch.cat([values[:lasting], self.stds[lasting:] * own])
        return model.solve(self.weights, values, self.drive, self.trained.at.run.typical_flux)

    def mean(self) -> tuple[Tensor, Tensor]:
        """The ``rows x t`` state, and the ``V x t`` sources."""
        return self.given_readings(self.run, self.trained.context)

    def given_readings(
        self, run: Run, context: Tensor, added: Tensor | float = 0.0, noise: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """:meth:`mean` from another run and trained context, with something ``added`` and ``noise`` on the readings."""
        sites, count = self.rows.sites, len(self.trained.stds)
        weights = torch.nn.functional.pad(context, (count, self.count - self._first)).unsqueeze(-1)
        state, sources = (
            run.state[:, self.frames] + self._of_context(weights)[..., 0] + added,
            run.sources[:, self.frames],
        )
        if self._seen.any():
            misfit = (self._table + noise - state[sites] - run.datums(run.quantities, sites)).unsqueeze(-1)
            shift = self._after_training(self._update.mean(self._whiten(misfit, self._fresh)[self._fresh.mT]))
            changes = self._changes(shift)
            state = state + changes[..., 0] + self._strays(misfit - self._read(changes, shift))[..., 0]
            sources = sources + self._imposed(shift)[..., 0].index_fill(0, run.network.boundary, 0.0)
        return self.leftover.balanced(state, sources), sources

    def root(self, columns: Tensor) -> Tensor:
        """A root of the weights' covariance, times ``count x k`` columns."""
        return self._after_training(self._update.root(columns) if self._fresh.any() else columns)

    def columns(self) -> Iterator[tuple[Tensor, Tensor]]:
        """That root, a few columns at a time, and the ``rows x t x k`` changes of state that they make."""
        for weights in map(self.root, unit_columns(self.count)):
            changes = self._changes(weights)
            yield weights, changes - self._strays(self._read(changes, weights)) if self._seen.any() else changes

    def variances(self) -> tuple[Tensor, Tensor]:
        """Those of :meth:`mean`."""
        of_state, of_sources = self.passing_variance(), torch.zeros_like(self.given.sources)
        for weights, changes in self.columns():
            of_state, of_sources = (
                of_state + changes.square().sum(-1),
                of_sources + self._imposed(weights).square().sum(-1),
            )
        return of_state, of_sources

    def passing_variance(self) -> Tensor:
        """``rows x t``: that of the nugget, and of the part of the context GP that has no weights."""
        nugget, prior = self.trained.nugget, self.trained.model.kernel(self.contexts, self.contexts, diag=True)
        variance = self.leftover.variance() * (prior + nugget)
        variance = variance - self._along.square().sum(-1, keepdim=True) * self._features.square().sum(-1)
        if self._seen.any():
            of_sites = self._with_sites.mT.unsqueeze(1).expand(-1, len(self.frames), -1)
            variance = variance - nugget**2 * self._whiten(of_sites, self._seen).square().sum(1).mT
        return variance.clamp_min(0)

    def site_root(self, sites: Tensor, read: bool) -> Tensor:
        """The ``m x t x count`` root of some sites' covariance, in rows without readings."""
        design = self._design(sites, read)
        return self._after_training(design.flatten(0, 1).mT).mT.view_as(design)

    def passing_covariance(self, rows: Tensor, sites: Tensor) -> Tensor:
        """The ``rows x t x m x t`` covariance that :meth:`site_root` leaves out."""
        frames = self.trained.model.kernel(self.contexts, self.contexts) + self.trained.nugget * torch.eye(
            len(self.frames)
        )
        whole, along = (
            self.leftover.respond(self.leftover.sensitivities(sites))[rows],
            self._along[rows] @ self._along[sites].mT,
        )
        return (
            whole[:, None, :, None] * frames[:, None]
            - along[:, None, :, None] * (self._features @ self._features.mT)[:, None]
        )

    def drawn_leftover(self, normal: Tensor, in_frames: Tensor, extension: Tensor) -> Tensor:
        """A draw of the state that the nugget and the untrained part of the context GP give.

        The arguments are standard normal: two ``E x t``, and one for each weight that is not the training's.
        """
        drawn = normal @ self._context_root.mT
        drawn = drawn - self._directions @ (self._directions.mT @ drawn) + self.trained.nugget.sqrt() * in_frames
        drawn = drawn + self._directions @ ((self._directions.mT @ normal) @ self._remainder_root.mT)
        weights = torch.nn.functional.pad(extension, (self._first, 0)).unsqueeze(-1)
        return self.leftover.respond(drawn) + self._of_context(weights)[..., 0]

    def context_mean(self, contexts: Tensor) -> Tensor:
        """The ``rows x t`` state that the trained context GP adds at other contexts."""
        trained = self.trained
        weights = trained.context.view(trained.directions.shape[1], -1)
        return self._along[:, : len(weights)] @ (weights @ trained.model.features(contexts, trained.anchors).mT)

    def of_run(self, weights: Tensor) -> Tensor:
        """The changes of the run's values, for ``count x k`` weights."""
        lasting = self.trained.lasting
        parts = (weights[:lasting], weights[self._first :][: self.own]) if self.is_new else (weights[: len(self.stds)],)
        return self.stds.unsqueeze(-1) * torch.cat(parts)

    def _extend_context(self) -> None:
        trained, model = self.trained, self.trained.model
        directions, anchors, has_news = trained.directions, trained.anchors, self._fresh.any(1)
        if model.has_context and has_news.any():
            seen = self._sensitivities[:, has_news]
            others, strengths, _ = torch.linalg.svd(seen - directions @ (directions.mT @ seen), full_matrices=False)
            directions = torch.cat([directions, others[:, strengths > _NEGLIGIBLE * seen.norm()]], 1)
            anchors = torch.cat([anchors, model.anchors(self.contexts[self._fresh.any(0)], directions.shape[1])])
        self._directions, self._along = directions, self.leftover.respond(directions)
        self._features = model.features(self.contexts, anchors)
        self._is_trained = torch.zeros(directions.shape[1], len(anchors), dtype=torch.bool)
        self._is_trained[: trained.directions.shape[1], : len(trained.anchors)] = True

    def _of_context(self, weights: Tensor) -> Tensor:
        matrix = weights.new_zeros(*self._is_trained.shape, weights.shape[1])
        matrix[self._is_trained] = weights[len(self.trained.stds) : self._first]
        matrix[~self._is_trained] = weights[self._first + self.own :]
        return torch.tensordot(self._along, self._features @ matrix, 1)

    def _changes(self, weights: Tensor) -> Tensor:
        changes = self.run.respond(self.of_run(weights), self.frames)
        return changes + self._of_context(weights) if self._features.numel() else changes

    def _read(self, changes: Tensor, weights: Tensor) -> Tensor:
        datums = self.run.datums(self.weights.quantities(self.of_run(weights)), self.rows.sites)
        return changes[self.rows.sites] + (datums.unsqueeze(1) if isinstance(datums, Tensor) else datums)

    def _imposed(self, weights: Tensor) -> Tensor:
        changes = self.drive.imposed(self.weights.quantities(self.of_run(weights)))
        return (
            self.given.sources.new_zeros(*self.given.sources.shape, 1) if changes is None else changes[:, self.frames]
        )

    def _design(self, sites: Tensor, read: bool) -> Tensor:
        of_run, lasting = self.run.design(sites, self.frames, read) * self.stds, self.trained.lasting
        of_context = self._along[sites][:, None, :, None] * self._features[None, :, None]
        unused = of_run.new_zeros(*of_run.shape[:2], len(self.trained.stds) - lasting)
        first = [of_run[..., :lasting], unused] if self.is_new else [of_run]
        last = [of_run[..., lasting:][..., : self.own], of_context[..., ~self._is_trained]]
        return torch.cat([*first, of_context[..., self._is_trained], *last], -1)

    def _after_training(self, columns: Tensor) -> Tensor:
        return torch.cat([self.trained.belief.root(columns[: self._first]), columns[self._first :]])

    def _whiten(self, columns: Tensor, seen: Tensor) -> Tensor:
        """From ``m x t x k`` to ``t x m x k``, which is 0 where nothing is seen."""
        columns = columns.where(seen.unsqueeze(-1), 0.0).transpose(0, 1)
        return gaussian.whiten(self._lower if seen is self._seen else self._roots(seen), columns)

    def _strays(self, misfit: Tensor) -> Tensor:
        """The ``rows x t x k`` state of the nugget that best explains ``m x t x k`` misfits."""
        solved = torch.linalg.solve_triangular(self._lower.mT, self._whiten(misfit, self._seen), upper=True)
        return self.trained.nugget * torch.einsum("sm,tmk->stk", self._with_sites, solved)

    def _roots(self, seen: Tensor) -> Tensor:
        return block_roots(seen.mT, self.trained.nugget * self._sensitivities.mT @ self._sensitivities, self._noise.mT)

    @cached_property
    def _with_sites(self) -> Tensor:
        """The ``rows x m`` covariance of the state with the sites that are read, for a unit nugget."""
        return self.leftover.respond(self._sensitivities)

    @cached_property
    def _lower(self) -> Tensor:
        return self._roots(self._seen)

    @cached_property
    def _update(self) -> Belief:
        return Belief(self._whiten(self.site_root(self.rows.sites, True), self._fresh)[self._fresh.mT])

    @cached_property
    def _context_root(self) -> Tensor:
        return _root_of(self.trained.model.kernel(self.contexts, self.contexts))

    @cached_property
    def _remainder_root(self) -> Tensor:
        return _root_of(self.trained.model.kernel(self.contexts, self.contexts) - self._features @ self._features.mT)


def training_frames(records: Records, rows: Rows) -> Tensor | None:
    """Which frames of the training run the rows are, or None if they are another run."""
    assert rows.times is not None
    if rows.labels is None and len(rows.X) != len(records.times):  # only named snapshots can be a selection
        return None
    order = records.times.argsort()
    frames = order[torch.searchsorted(records.times[order], rows.times.contiguous()).clamp_max(len(order) - 1)]
    trained = records.rows()[frames]
    stated = rows.X_std.where(rows.X_std.isfinite(), trained.X_std) if rows.X.shape == trained.X.shape else rows.X_std
    pairs = [(records.times[frames], rows.times), (trained.X, rows.X), (trained.states, rows.states)]
    pairs += (
        [] if records.is_plain else [(trained.X_std, stated), (records.period, records.period.new_tensor(rows.period))]
    )
    is_same = all(old.shape == new.shape and torch.allclose(old, new, 0, 0, equal_nan=True) for old, new in pairs)
    return frames if is_same and not (rows.X.requires_grad and torch.is_grad_enabled()) else None


def _in_training(records: Records, rows: Rows, frames: Tensor) -> tuple[Tensor, Tensor]:
    """``m x t``: which readings are those of training, which must not count twice, and which it set aside."""
    is_sensor = rows.sites.unsqueeze(-1) == records.sensor_sites
    columns = is_sensor.long().argmax(-1)
    is_repeated = (records.train_Y[frames][:, columns] == rows.Y) & is_sensor.any(-1)
    return is_repeated.mT, (is_repeated & records.set_aside[frames][:, columns]).mT


def _root_of(covariance: Tensor) -> Tensor:
    if not covariance.any():
        return covariance
    variances, directions = torch.linalg.eigh(covariance)
    return directions * variances.clamp_min(0).sqrt()
