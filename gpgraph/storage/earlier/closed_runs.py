"""Before format 4, a run without a period was closed into a cycle by a short gap.

What happens in the gap is unknown. It amounts to an impulse on each edge and on each store, which set the initial
fluxes and potentials.
"""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from gpgraph.dynamics.forcing import Forcing
from gpgraph.dynamics.grid import CycleGrid, TimeGrid
from gpgraph.dynamics.timeline import Timeline
from gpgraph.dynamics.waves import Features, Waves


class ClosedTimeline(Timeline):
    """A timeline whose gap bears the impulse."""

    @cached_property
    def impulse(self) -> Tensor:
        """The Fourier coefficients of a unit impulse: a Gaussian pulse in the middle of the gap."""
        gap = self.cycle - self.knots[-2]
        width = gap / (7.5 if self._is_on_grid else 9)  # it must be over by the first frame, and yet be resolved
        middle = self.cycle - gap / 2
        return (-self.rates * middle - (self.rates.imag * width) ** 2 / 2).exp() / self.cycle


class Format2Timeline(ClosedTimeline):
    """One periodic spline goes through the frames and the gap, even if the frames are evenly spaced."""

    def _is_even(self, steps: np.ndarray) -> bool:
        return False

    def _is_steep(self, gap: float) -> bool:
        return False


class ClosedGrid(CycleGrid):
    """A grid round the cycle, with the impulse a third of the way through the gap."""

    def __init__(self, timeline: Timeline):
        super().__init__(timeline)
        last_frame = int(self.frames.max())
        gap_steps = len(self.impulse) - last_frame
        gap = timeline.cycle - timeline.knots[-2]
        self.impulse[last_frame + gap_steps // 3] = gap_steps / gap

    @staticmethod
    def _nearest(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
        """No time before the gap takes a knot from across it."""
        near = CycleGrid._nearest(knots, times)  # noqa: SLF001
        before_first = (-near[:, :1]).clip(min=0)
        past_last = (near[:, -1:] - len(knots) + 2).clip(min=0)
        within = near + before_first - past_last
        return np.where(times[:, None] <= knots[-2], within, near)


class ClosedForcing(Forcing):
    timeline_class = ClosedTimeline

    @cached_property
    def grid(self) -> TimeGrid:
        return ClosedGrid(self.timeline)


class Format2Forcing(ClosedForcing):
    timeline_class = Format2Timeline


class ClosedWaves(Waves):
    """The impulses are further forcing, to which the state and its derivatives respond by superposition."""

    def _initial_loads(self) -> tuple[Tensor, Tensor | None]:
        drawn = None
        if "initial_potential" in self.quantities:
            drawn = (-self._vertex_capacity * self._potential_impulse).unsqueeze(-1)
        return self._pushed_by(self._inertial_rise), drawn

    def _all_features(self) -> Features:
        pushed, drawn = super()._all_features()
        resistive_part = (self.resistance / self._series).unsqueeze(-1)
        of_initial_flux = self._pushed_by(self._inertial_rise) * resistive_part
        pushed["resistance"] = pushed["resistance"] - of_initial_flux
        pushed["inertia"] = pushed["inertia"] + of_initial_flux
        pushed["initial_flux"] = self._pushed_by(self.inertia * self._impulse)

        if self.has_storage:
            at_source = self.capacity / 2 * self._potential_impulse[self.network.source]
            at_target = self.capacity / 2 * self._potential_impulse[self.network.target]
            pushed["capacity"] = pushed["capacity"] + torch.stack([0 * at_source, -at_source, at_target])[..., None]
            drawn["store"] = drawn["store"] - (self.store * self._potential_impulse).unsqueeze(-1)
            drawn["initial_potential"] = (-self._vertex_capacity * self._impulse).unsqueeze(-1)
        return Features(pushed, drawn)

    @property
    def _impulse(self) -> Tensor:
        assert isinstance(self.forcing.timeline, ClosedTimeline)
        return self.forcing.timeline.impulse

    @property
    def _inertial_rise(self) -> Tensor:
        """``E x F``: the impulse of potential along each edge that gives it its initial flux."""
        return self.inertia * self.quantities.get("initial_flux", 0.0) * self._impulse

    @property
    def _potential_impulse(self) -> Tensor:
        """``V x F``: the rate of each potential that gives it its initial value."""
        return self.quantities.get("initial_potential", 0 * self.store) * self._impulse

    @cached_property
    def _vertex_capacity(self) -> Tensor:
        """``V x 1``: each inner vertex's capacity, with half of its edges'."""
        network = self.network
        half = self.capacity / 2
        capacity = self.store.index_add(0, network.source, half).index_add(0, network.target, half)
        return capacity.index_fill(0, network.boundary, 0.0)
