"""The forcing of one run: its frames, and the conditions imposed on them."""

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

INITIAL_FLUX_STD = 3.0  # scaled; the prior of each edge's flux at an unknown start
INITIAL_POTENTIAL_STD = 2.0  # in units of the swing; the prior of each store's potential at an unknown start


class Forcing:
    """The forcing of a cycle. All values are scaled, with a column for each frame.

    Args:
        data: Gives the scales.
        rows: The frames, with their times.
        is_exact: Whether to take the conditions as they are.

    Attributes:
        given: The conditions as given. States and readings are measured from their datum.
        conditions: The most probable conditions, with gaps filled and noise removed.
        X: ``t x d``: ``conditions`` in the user's units.
        offset: ``V x t``: the datum of ``conditions`` over that of ``given``.
        level: ``V x t``: the datum of ``conditions`` about its mean in time. Storage feels this, and a drop does not.
        swing: The RMS of ``level``, and at least 1.
        patterns: ``K x t``: the errors that the conditions may still have, for standard normal weights.
        vertices: The vertex of each pattern.
        guess: Where an iterative solver may start. Copies have none.
        factor: That solver's last factorised Jacobian. Copies have none.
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
        self.given = data.imposing(rows)

        everywhere = torch.arange(self.network.vertex_count)
        self.X = rows.X
        self.vertices = everywhere[:0]
        self.patterns = rows.X.new_zeros(0, len(rows.X))
        if not is_exact:
            self._infer(rows)
        self.conditions = self.given
        if len(self.vertices):
            self.conditions = Conditions(self.network, replace(rows, X=self.X), data.units)

        datum = self.conditions.datum(everywhere)
        self.offset = (datum - self.given.datum(everywhere)) / data.units.potential
        self.level = (datum - datum.mean(-1, keepdim=True)) / data.units.potential
        self.swing = max(1.0, float(self.level.detach().square().mean().sqrt()))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("guess", "factor", "grid")}

    @property
    def is_inner(self) -> Tensor:
        """For each vertex, whether its source is imposed and not its potential."""
        return self.network.boundary_place == len(self.network.boundary)

    def coarse(self) -> Forcing:
        """A copy with no more frequencies than the frames resolve, which is good enough for a first look."""
        twin = copy.copy(self)  # which leaves the grid behind
        twin.timeline = self.timeline_class(self.times, self.rows.period, refinement=1.0)
        return twin

    @cached_property
    def grid(self) -> TimeGrid:
        return CycleGrid(self.timeline)

    def interpolate(self, values: Tensor, as_latent: bool = False) -> tuple[Tensor, Tensor]:
        """Take ``V x t x k`` changes of the conditions, or latent forces, to the grid.

        Returns:
            The vertices at which they act, and their ``vertices x N x k`` values.
        """
        assert isinstance(self.grid, CycleGrid)
        return torch.arange(len(values)), self.grid.interpolate(values)

    def loads(self, values: Tensor, lags: Tensor | None) -> tuple[Tensor, Tensor]:
        """:meth:`interpolate` for the conditions themselves, and not for changes of them."""
        return self.interpolate(values)

    def blocks(self, has_inertia: bool, has_storage: bool, prior_scale: int = 0) -> list[Block]:
        """The weights that belong to this run alone: its initial state, and the errors of its conditions.

        ``prior_scale`` is the number of the initial state's learned prior scale.
        """
        is_open = not self.timeline.is_periodic
        all_edges = torch.ones_like(self.network.source).bool()
        all_patterns = torch.ones_like(self.vertices).bool()
        potential_std = INITIAL_POTENTIAL_STD * self.swing
        return [
            Block.each("initial_flux", all_edges, INITIAL_FLUX_STD, is_open and has_inertia, prior_scale),
            Block.each("initial_potential", self.is_inner, potential_std, is_open and has_storage, prior_scale),
            Block.each("error", all_patterns, 1.0),
        ]

    def imposed(self, changes: dict[str, Tensor]) -> Tensor | None:
        """The ``V x t x k`` changes of boundary potentials and sources that changes of the quantities make, if any."""
        sources = self.conditions.sources.unsqueeze(-1)
        imposed = sources * changes["factor"].unsqueeze(1) if "factor" in changes else None
        if "error" not in changes:
            return imposed

        errors = changes["error"]
        if imposed is None:
            imposed = sources.new_zeros(*sources.shape[:2], errors.shape[-1])
        vertices = self.vertices.unique()
        is_at_vertex = self.vertices == vertices.unsqueeze(-1)
        by_vertex = [self.patterns[chosen].mT @ errors[chosen] for chosen in is_at_vertex]
        return imposed.index_add(0, vertices, torch.stack(by_vertex))

    @cached_property
    def dominant_frequency(self) -> float:
        """The angular frequency at which the conditions vary most."""
        conditions = self.conditions
        imposed = torch.cat([conditions.potentials[self.network.boundary], conditions.sources, self.level[:1]])
        imposed = imposed[imposed.any(-1)] if imposed.any() else imposed[:1]
        power = self.timeline.spectrum(imposed).abs().square().sum(0)
        return float(self.timeline.rates[1 + power[1:].argmax()].imag)

    def _infer(self, rows: Rows, only_gaps: bool = False) -> None:
        """Smooth each condition that has gaps or noise, and set ``X``, ``vertices`` and ``patterns``."""
        network = self.network
        given = self.given
        order = self.timeline.order
        boundary_count = len(network.boundary)

        # The tables have a row for each column of X.
        vertices = torch.cat([network.boundary, network.inner])[: rows.X.shape[1]]
        is_potential = torch.arange(len(vertices)) < boundary_count
        unit = self._units()[vertices]
        datum = given.datum(vertices) * is_potential.unsqueeze(-1) / unit
        scaled = (given.potentials + given.sources)[vertices] + datum
        tables = scaled, rows.X_std.mT / unit, given.gap_std[vertices]
        values, stds, gap_stds = (table[:, order].numpy(force=True).copy() for table in tables)

        if only_gaps:
            stds = np.zeros_like(stds)
        else:
            used = np.flatnonzero(values.any(1) | gap_stds.any(1) | (stds > 0).any(1) | is_potential.numpy(force=True))
            logged = np.where(gap_stds > 0, np.nan, values)[used]
            noise = signals.visible_noise(self.timeline, logged, used < boundary_count)
            stds[used] = np.where(np.isnan(stds[used]), noise[:, None], stds[used])
        unsure = np.flatnonzero((stds > 0).any(1) | gap_stds.any(1))
        if not len(unsure):
            return

        inferred = [signals.inferred(self.timeline, values[row], stds[row], gap_stds[row]) for row in unsure]
        columns = torch.tensor(unsure)
        unsort = order.argsort()
        smoothed = torch.tensor(np.stack([signal.values for signal in inferred]))[:, unsort]
        self.X = rows.X.clone()
        self.X[:, columns] = (smoothed * unit[columns]).mT
        pattern_counts = [len(signal.patterns) for signal in inferred]
        self.vertices = vertices[torch.tensor(np.repeat(unsure, pattern_counts))]
        self.patterns = torch.tensor(np.concatenate([signal.patterns for signal in inferred]))[:, unsort]

    def _units(self) -> Tensor:
        """``V x 1``: the unit of each vertex's condition."""
        first_flux_site = self.network.vertex_count
        return self.given.units.of(self.network, torch.where(self.is_inner, first_flux_site, 0))
