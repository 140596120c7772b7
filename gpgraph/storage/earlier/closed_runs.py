"""Before format 4, a run without a period was closed into a cycle by a short gap.

What happens in the gap is unknown. It amounts to a kick on each edge and a charge on each store, which set the start.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gpgraph.dynamics.forcing import Forcing
from gpgraph.dynamics.grid import CycleGrid, TimeGrid
from gpgraph.dynamics.timeline import Timeline
from gpgraph.dynamics.waves import Waves


class ClosedTimeline(Timeline):
    @cached_property
    def kick(self) -> Tensor:
        """The Fourier coefficients of a unit impulse in the gap."""
        gap = self.cycle - self.knots[-2]
        width = gap / (7.5 if self._is_on_grid else 9)  # it must be over by the first frame, and yet be resolved
        return (-self.rates * (self.cycle - gap / 2) - (self.rates.imag * width) ** 2 / 2).exp() / self.cycle


class Format2Timeline(ClosedTimeline):
    """One periodic spline goes through the frames and the gap, even if the frames are evenly spaced."""

    def _is_even(self, steps: np.ndarray) -> bool:
        return False

    def _is_steep(self, gap: float) -> bool:
        return False


class ClosedGrid(CycleGrid):
    def __init__(self, timeline: Timeline):
        super().__init__(timeline)
        first = int(self.frames.max())  # of the gap's steps
        count = len(self.impulse) - first
        self.impulse[first + count // 3] = count / (timeline.cycle - timeline.knots[-2])

    @staticmethod
    def _nearest(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
        """No time before the gap takes a knot from across it."""
        near = CycleGrid._nearest(knots, times)  # noqa: SLF001
        within = near - near[:, :1].clip(max=0) - (near[:, -1:] - len(knots) + 2).clip(min=0)
        return np.where(times[:, None] <= knots[-2], within, near)


class ClosedForcing(Forcing):
    timeline_class = ClosedTimeline

    @cached_property
    def grid(self) -> TimeGrid:
        return ClosedGrid(self.timeline)


class Format2Forcing(ClosedForcing):
    timeline_class = Format2Timeline


class ClosedWaves(Waves):
    """The kicks and charges are further forcing, to which the state and its derivatives respond by superposition."""

    def _forcing(self) -> tuple[Tensor, Tensor | None]:
        drawn = (-self._held * self._charged).unsqueeze(-1) if "initial_potential" in self.quantities else None
        return self._along(self._kicked), drawn

    def _all_features(self) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        pushing, drawing = super()._all_features()
        of_kicks = self._along(self._kicked) * (self.resistance / self._series).unsqueeze(-1)
        pushing["resistance"] = pushing["resistance"] - of_kicks
        pushing["inertia"] = pushing["inertia"] + of_kicks
        pushing["initial_flux"] = self._along(self.inertia * self._impulse)
        if self.has_storage:
            ends = self.network.source, self.network.target
            at_source, at_target = (self.capacity / 2 * self._charged[end] for end in ends)
            pushing["capacity"] = pushing["capacity"] + torch.stack([0 * at_source, -at_source, at_target])[..., None]
            drawing["store"] = drawing["store"] - (self.store * self._charged).unsqueeze(-1)
            drawing["initial_potential"] = (-self._held * self._impulse).unsqueeze(-1)
        return pushing, drawing

    @property
    def _impulse(self) -> Tensor:
        assert isinstance(self.forcing.timeline, ClosedTimeline)
        return self.forcing.timeline.kick

    @property
    def _kicked(self) -> Tensor:
        return self.inertia * self.quantities.get("initial_flux", 0.0) * self._impulse

    @property
    def _charged(self) -> Tensor:
        return self.quantities.get("initial_potential", 0 * self.store) * self._impulse

    @cached_property
    def _held(self) -> Tensor:
        """``V x 1``: each inner vertex's capacity, with half of its edges'."""
        network = self.network
        half = self.capacity / 2
        held = self.store.index_add(0, network.source, half).index_add(0, network.target, half)
        return held.index_fill(0, network.boundary, 0.0)
