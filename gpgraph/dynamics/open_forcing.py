"""What drives a run that does not repeat. Nothing in a frame depends on a later one, except across a gap."""

from __future__ import annotations

import copy
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.data.rows import Rows
from gpgraph.data.runs import REST, UNKNOWN
from gpgraph.data.scaled import TrainingData
from gpgraph.dynamics.forcing import INITIAL_POTENTIAL_STD, Forcing
from gpgraph.dynamics.forcing_statistics import ForcingStatistics, by_vertex
from gpgraph.dynamics.grid import OpenGrid
from gpgraph.dynamics.weights import Block


class OpenForcing(Forcing):
    """Between two frames a condition goes as its habit is: held until it switches, along a cubic, or straight.

    A run whose start is unknown begins as the mean training conditions would leave it, plus a charge and a kick.

    Args:
        data: Gives the scales.
        rows: With their times.
        statistics: Those of the training conditions.
        is_training: If not, only gaps are inferred, and a stated error is white.
        is_exact: Whether to take the conditions as they are.
        past: The training run whose frames the rows begin with.
    """

    def __init__(
        self,
        data: TrainingData,
        rows: Rows,
        statistics: ForcingStatistics,
        is_training: bool = False,
        is_exact: bool = False,
        past: OpenForcing | None = None,
    ):
        self._habits = statistics
        self._is_training = is_training
        self.start = rows.start
        super().__init__(data, rows, is_exact)
        network = self.network
        order = self.timeline.order
        self.level = self.level - self.level[:, order[:1]]
        self.swing = statistics.swing
        if past is not None:
            self.vertices = torch.cat([past.vertices, self.vertices])
            self.patterns = torch.cat([pad(past.patterns, (0, len(rows.X) - len(past.times))), self.patterns])
        unit = data.units.of(network, network.vertex_count * (network.boundary_place == len(network.boundary)))
        self._white_std = by_vertex(data, rows.X_std.where(rows.X.isfinite(), 0.0).nan_to_num(0.0)).mT / unit
        self._white_std *= not (is_training or is_exact)
        signals = by_vertex(data, self.X)[order].mT
        states = rows.states[order].flatten(1)
        self._changes = signals.diff() != 0
        self._switches = statistics.switches(self._changes)
        self._new_states = (states.diff(dim=0) != 0).any(1)
        is_driven = statistics.is_imposed | (signals != 0).any(1) | self._white_std.any(1) | rows.X.requires_grad
        self._driven = is_driven.nonzero()[:, 0]

    def coarse(self) -> OpenForcing:
        return copy.copy(self)

    @cached_property
    def grid(self) -> OpenGrid:
        each = self._changes, self._changes & ~self._habits.is_smooth.unsqueeze(-1), self._switches
        changes, rough, switches = ((flags.any(0) | self._new_states).numpy(force=True) for flags in each)
        return OpenGrid(self.timeline, changes, rough, switches, self.start == UNKNOWN, self._habits.longest_step)

    def interpolate(self, values: Tensor, as_latent: bool = False) -> tuple[Tensor, Tensor]:
        grid = self.grid
        network = self.network
        vertices = values.flatten(1).any(1).nonzero()[:, 0] if as_latent else self._driven
        values = values[vertices][:, self.timeline.order]
        share = grid.share
        if not as_latent:
            share = share.where(~self._switches[vertices][:, grid.interval], grid.has_ended.double())
        found = values[:, grid.interval].lerp(values[:, grid.interval + 1], share.unsqueeze(-1))
        if not as_latent and len(smooth := self._habits.is_smooth[vertices].nonzero()[:, 0]):
            near, bend = grid.cubic()
            found = found.index_add(0, smooth, (values[smooth][:, near] * bend.unsqueeze(-1)).sum(2))
        first = values[:, 0]
        is_held = (network.boundary_place[vertices] < len(network.boundary)).unsqueeze(-1)
        if self.start == UNKNOWN:  # only the datum counts
            shared = (
                is_held & is_held.mT & (network.component[vertices, None] == network.component[vertices])
            ).double()
            first = shared @ first / shared.sum(1, keepdim=True).clamp_min(1)
        return vertices, found.index_copy(1, grid.interval[:1], (first * (is_held | (self.start != REST)))[:, None])

    def loads(self, values: Tensor, lags: Tensor | None) -> tuple[Tensor, Tensor]:
        vertices, found = self.interpolate(values)
        if self.start == UNKNOWN:
            found = found.index_add(1, self.grid.interval[:1], self._habits.usual[vertices, None, None])
        return vertices, found if lags is None else found + (self.lateness(values[..., 0]) * lags)[vertices, :, None]

    def lateness(self, values: Tensor) -> Tensor:
        """``V x N``: what it does to ``V x t`` conditions on the grid if they change one whole interval later."""
        share = self.grid.share.clamp_min(0)
        return values[:, self.timeline.order].diff()[:, self.grid.interval] * 6 * share * (share - 1)

    def blocks(self, has_inertia: bool, has_storage: bool, prior_scale: int = 0) -> list[Block]:
        """Those of a run that goes on from a training run begin with that run's."""
        is_unknown = self.start == UNKNOWN
        is_inner = self.network.boundary_place == len(self.network.boundary)
        return [
            Block.levels(
                "initial_potential",
                is_inner.long() - 1,
                [INITIAL_POTENTIAL_STD * self.swing],
                has_storage and is_unknown,
            ),
            *super().blocks(has_inertia and is_unknown, has_storage and is_unknown, prior_scale),
            Block.each("white", (stds := self._white_std[self._white_std > 0]) > 0, stds),
        ]

    def imposed(self, changes: dict[str, Tensor]) -> Tensor | None:
        found = super().imposed(changes)
        if "white" not in changes:
            return found
        white = changes["white"].new_zeros(*self._white_std.shape, changes["white"].shape[1])
        white[self._white_std > 0] = changes["white"]
        return white if found is None else found + white

    def _infer(self, rows: Rows, only_gaps: bool = False) -> None:
        super()._infer(rows, not self._is_training)
