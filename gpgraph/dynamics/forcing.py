"""What drives one run: its frames, and the conditions imposed on them."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.data.runs import UNKNOWN
from gpgraph.data.scaled import Conditions, TrainingData
from gpgraph.dynamics import signals
from gpgraph.dynamics.grid import CycleGrid, TimeGrid
from gpgraph.dynamics.timeline import Timeline
from gpgraph.dynamics.weights import Block

INITIAL_FLUX_STD = 3.0
INITIAL_POTENTIAL_STD = 2.0


class Forcing:
    """A cycle.

    All values are scaled, with a column for each frame.

    Args:
        data: Gives the scales.
        rows: With their times.
        is_exact: Whether to take the conditions as they are.

    Attributes:
        given: The conditions from whose datum states and readings are measured.
        conditions: Those that are most probable, with gaps filled and noise removed.
        X: The latter in the user's units.
        offset: ``V x t``: their datum over the given one.
        level: ``V x t``: their datum about its mean in time. Storage feels this, and a drop does not.
        vertices: Those of the ``K x t`` ``patterns``, the errors that the conditions may still have.
        guess: Where a solver that iterates may start, and its last ``factor``. Copies have neither.
    """

    timeline_class = Timeline
    start = UNKNOWN
    guess: Tensor | None = None
    factor: Any = None

    def __init__(self, data: TrainingData, rows: Rows, is_exact: bool):
        assert rows.times is not None
        self.network = data.network
        self.times = rows.times
        self.timeline = self.timeline_class(rows.times, rows.period)
        self.rows = rows
        self.given = given = data.imposing(rows)
        everywhere = torch.arange(self.network.vertex_count)
        units = data.units
        self.X = rows.X
        self.vertices = everywhere[:0]
        self.patterns = rows.X.new_zeros(0, len(rows.X))
        if not is_exact:
            self._infer(rows)
        self.conditions = Conditions(self.network, replace(rows, X=self.X), units) if len(self.vertices) else given
        datum = self.conditions.datum(everywhere)
        self.offset = (datum - given.datum(everywhere)) / units.potential
        self.level = (datum - datum.mean(-1, keepdim=True)) / units.potential
        self.swing = max(1.0, float(self.level.detach().square().mean().sqrt()))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("guess", "factor", "grid")}

    def coarse(self) -> Forcing:
        """The same with no more frequencies than the frames resolve, which is good enough for a first look."""
        twin = copy.copy(self)
        twin.timeline = self.timeline_class(self.times, self.rows.period, 1.0)
        vars(twin).pop("grid", None)
        return twin

    @cached_property
    def grid(self) -> TimeGrid:
        return CycleGrid(self.timeline)

    def interpolate(self, values: Tensor, as_latent: bool = False) -> tuple[Tensor, Tensor]:
        """From ``V x t x k`` conditions, or slow sources, to some vertices and their values on the grid."""
        assert isinstance(self.grid, CycleGrid)
        return torch.arange(len(values)), self.grid.interpolate(values)

    def loads(self, values: Tensor, lags: Tensor | None) -> tuple[Tensor, Tensor]:
        """:meth:`interpolate` for the conditions themselves, and not for changes of them."""
        return self.interpolate(values)

    def blocks(self, has_inertia: bool, has_storage: bool, prior_scale: int = 0) -> list[Block]:
        """The weights that belong to this run alone: how it starts, and the errors of its conditions.

        ``prior_scale`` is that of the former.
        """
        network = self.network
        is_open = not self.timeline.is_periodic
        is_inner = network.boundary_place == len(network.boundary)
        return [
            Block.each(
                "initial_flux",
                torch.ones_like(network.source).bool(),
                INITIAL_FLUX_STD,
                is_open and has_inertia,
                prior_scale,
            ),
            Block.each(
                "initial_potential", is_inner, INITIAL_POTENTIAL_STD * self.swing, is_open and has_storage, prior_scale
            ),
            Block.each("error", torch.ones_like(self.vertices).bool(), 1.0),
        ]

    def imposed(self, changes: dict[str, Tensor]) -> Tensor | None:
        """The ``V x t x k`` changes of boundary potentials and of sources, for those of the weights' quantities."""
        sources = self.conditions.sources.unsqueeze(-1)
        found = None
        if "factor" in changes:
            found = sources * changes["factor"].unsqueeze(1)
        if "error" in changes:
            errors = changes["error"]
            found = sources.new_zeros(*sources.shape[:2], errors.shape[-1]) if found is None else found
            owners = self.vertices.unique()
            parts = [self.patterns[own].mT @ errors[own] for own in self.vertices == owners.unsqueeze(-1)]
            found = found.index_add(0, owners, torch.stack(parts))
        return found

    @cached_property
    def pace(self) -> float:
        """The angular frequency at which the conditions vary most."""
        conditions = self.conditions
        varying = torch.cat([conditions.potentials[self.network.boundary], conditions.sources, self.level[:1]])
        power = self.timeline.spectrum(varying[varying.any(-1)] if varying.any() else varying[:1]).abs().square()
        return float(self.timeline.rates[1 + power.sum(0)[1:].argmax()].imag)

    def _infer(self, rows: Rows, only_gaps: bool = False) -> None:
        network = self.network
        given = self.given
        order = self.timeline.order
        count = len(self.network.boundary)
        vertices = torch.cat([network.boundary, network.inner])[: rows.X.shape[1]]
        is_potential = torch.arange(len(vertices)) < count
        unit = given.units.of(network, network.vertex_count * ~is_potential)
        level = given.datum(vertices) * is_potential.unsqueeze(-1) / unit
        scaled = (given.potentials + given.sources)[vertices] + level
        tables = scaled, rows.X_std.mT / unit, given.gap_std[vertices]
        values, stds, widths = (table[:, order].numpy(force=True).copy() for table in tables)
        used = np.flatnonzero(values.any(1) | widths.any(1) | (stds > 0).any(1) | is_potential.numpy(force=True))
        if only_gaps:
            stds = np.zeros_like(stds)
        else:
            noise = signals.visible_noise(self.timeline, np.where(widths > 0, np.nan, values)[used], used < count)
            stds[used] = np.where(np.isnan(stds[used]), noise[:, None], stds[used])
        unsure = np.flatnonzero((stds > 0).any(1) | widths.any(1))
        if not len(unsure):
            return
        found = [signals.inferred(self.timeline, values[row], stds[row], widths[row]) for row in unsure]
        chosen = torch.tensor(unsure)
        back = order.argsort()
        self.X = rows.X.clone()
        self.X[:, chosen] = (torch.tensor(np.stack([each.values for each in found]))[:, back] * unit[chosen]).mT
        self.vertices = vertices[torch.tensor(np.repeat(unsure, [len(each.patterns) for each in found]))]
        self.patterns = torch.tensor(np.concatenate([each.patterns for each in found]))[:, back]
