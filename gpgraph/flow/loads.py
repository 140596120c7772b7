"""Quantities beside the laws that move the state or a reading of it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Loads:
    """A choice of loads.

    Load ``v`` is what is imposed at vertex ``v``: its potential on the boundary, and its source elsewhere. Load
    ``V + v`` is the datum of a gauge at ``v``, which moves the gauge's readings and not the state. Load ``2 V + s`` is
    the ``s``-th regulator's setting.

    Attributes:
        rows: The chosen loads, in ascending order.
        vertex_count: ``V``.
        setting_count: ``S``.
    """

    rows: Tensor
    vertex_count: int
    setting_count: int = 0

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def vertices(self) -> Tensor:
        """The vertices whose potential or source is a load. Those loads come first."""
        return self.rows[self.rows < self.vertex_count]

    @cached_property
    def settings(self) -> Tensor:
        """The places, among all settings, of those that are loads. Those loads come last."""
        first = 2 * self.vertex_count
        return self.rows[self.rows >= first] - first if self.setting_count else self.rows[:0]

    def places(self, rows: Tensor) -> Tensor:
        """Where some of the chosen loads stand among all that are chosen."""
        return torch.searchsorted(self.rows, rows)

    def on_gauges(self, sites: Tensor) -> Tensor:
        """Which loads are the datum of which sites, as ``loads x 1 x m``."""
        is_potential = (sites >= 0) & (sites < self.vertex_count)
        is_datum = (self.rows.unsqueeze(-1) == sites + self.vertex_count) & is_potential
        return is_datum.unsqueeze(1)

    def at_vertices(self, changes: Tensor) -> Tensor:
        """``loads x ...`` changes as the ``(V + S) x ...`` changes of what is imposed, the settings last."""
        vertices = self.vertices
        settings = self.settings
        of_vertices = changes[: len(vertices)]
        of_settings = changes[len(changes) - len(settings) :]

        imposed = changes.new_zeros(self.vertex_count + self.setting_count, *changes.shape[1:])
        imposed.index_copy_(0, vertices, of_vertices)
        return imposed.index_copy_(0, self.vertex_count + settings, of_settings)

    def at_gauges(self, changes: Tensor) -> Tensor:
        """``loads x ...`` changes as the ``V x ...`` changes of the gauges' datums."""
        is_datum = self.rows // self.vertex_count == 1
        datums = changes.new_zeros(self.vertex_count, *changes.shape[1:])
        return datums.index_copy_(0, self.rows[is_datum] - self.vertex_count, changes[is_datum])
