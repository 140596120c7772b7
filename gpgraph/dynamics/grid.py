"""Fine grids of times, with backward differences of second order."""

import numpy as np
import torch
from torch import Tensor

from gpgraph.dynamics.timeline import Timeline, lagrange, nearest_knots, stencils

_LEAST_STEPS = 256
# steps from one frame to the next
_WHILE_CHANGING = 8
_FEWEST = 3
_MOST = 16
_FADING = 0.08  # the longest step, over the time since a condition last changed
_INSTANT = 1e-5  # of the time between two frames
_REACH = 2.0  # the longest interval that a cubic spans, over the other two that it rests on


class TimeGrid:
    """``N`` times, among which are the frames.

    Attributes:
        frames: Each one's place.
        latest: For each time, the last frame, whose states still hold; or -1 for the normal states.
        impulse: ``N x 1``: a unit impulse just before the first frame, if the run does not repeat.
        weights: ``3 x N``: a derivative's weights on the present value and on the two before it.
    """

    frames: Tensor
    latest: Tensor
    impulse: Tensor
    weights: Tensor

    def rate(self, values: Tensor, at: Tensor | slice = slice(None)) -> Tensor:
        """The derivative of ``rows x N x k`` values, at some of the times."""
        times = torch.arange(len(self.latest))[at]
        parts = (
            values.index_select(1, (times - lag) % len(self.latest)) * weight.unsqueeze(-1)
            for lag, weight in enumerate(self.weights[:, times])
        )
        return sum(parts, next(parts))


class CycleGrid(TimeGrid):
    """It goes round the timeline's cycle."""

    def __init__(self, timeline: Timeline):
        knots = timeline.knots
        spans = np.diff(timeline.knots)
        longest = max(min(timeline.cycle / _LEAST_STEPS, timeline.step / 2), timeline.cycle / (64 * len(spans) + 512))
        counts = np.ceil(spans / longest - 1e-6).astype(int)
        firsts = np.cumsum(counts) - counts
        steps = np.repeat(spans / counts, counts)
        times = np.repeat(knots[:-1], counts) + steps * (np.arange(len(steps)) - np.repeat(firsts, counts))
        self.frames = torch.tensor(firsts)[timeline.order.argsort()]
        self.latest = timeline.order[torch.tensor(np.repeat(np.arange(len(spans)), counts))]
        places, self._shares = stencils(knots, times, self._nearest(knots, times))
        self._places = timeline.order[places]
        self.weights = _backward(np.roll(steps, 1))
        self.impulse = torch.zeros(len(times), 1, dtype=torch.float64)

    @staticmethod
    def _nearest(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
        return nearest_knots(knots, times, 4)

    def interpolate(self, values: Tensor) -> Tensor:
        """From ``rows x t x k`` at the frames."""
        return (values[:, self._places] * self._shares.unsqueeze(-1)).sum(2)


class OpenGrid(TimeGrid):
    """It goes forwards from a steady state, and what it is up to a frame does not depend on later ones.

    A run's start and each switch take two instants. The first bears the impulse of the jump, so that the second, which
    is the frame, has ordinary rates.

    Args:
        timeline: The frames.
        changes: For each interval between frames in the order of time, whether a condition changes in it.
        rough: Likewise, whether one that the frames do not resolve does.
        switches: Likewise, whether one jumps at its end.
        starts_normally: Whether the steady state has the normal states, and not the first frame's.
        longest: The step that is short enough while conditions change.

    Attributes:
        interval: That of each time, as is ``share``, how much of it has passed.
        has_ended: Where it is over, and any jump has been made.
    """

    def __init__(
        self,
        timeline: Timeline,
        changes: np.ndarray,
        rough: np.ndarray,
        switches: np.ndarray,
        starts_normally: bool,
        longest: float,
    ):
        self._knots = knots = timeline.knots[:-1]
        spans = np.diff(knots)
        restarts = np.r_[True, switches[:-1]]
        quiet = knots[:-1] - np.maximum.accumulate(np.r_[0, knots[1:-1] * changes[:-1]])
        steps = np.where(
            changes, np.maximum(longest, spans / _WHILE_CHANGING), np.maximum(_FADING * quiet, spans / _MOST)
        )
        counts = np.where(
            restarts, _MOST, np.ceil(spans / steps - 1e-6).clip(np.where(changes & ~rough, 1, _FEWEST))
        ).astype(int)
        sizes = counts + 2 * switches
        interval = np.repeat(np.arange(len(spans)), sizes)
        number = np.arange(len(interval)) + 1 - np.repeat(np.cumsum(sizes) - sizes, sizes)
        count = counts[interval]
        is_graded = restarts[interval]
        is_switch = switches[interval]
        share = (number / count).clip(max=1) ** (1 + is_graded) * (1 - 2 * _INSTANT * is_switch)
        share = share + _INSTANT * (number - count).clip(0)
        steps = np.r_[np.full(3, _INSTANT * spans[0]), (share - np.roll(share, 1) * (number > 1)) * spans[interval]]
        is_abrupt = torch.tensor(np.r_[[True] * 3, (number > count) | (is_graded & (number == 1))])
        self.weights = _backward(steps).where(~is_abrupt, torch.tensor(np.outer([1, -1, 0], 1 / steps)))
        self.weights[:, 0] = 0
        self.interval = torch.tensor(np.r_[0, 0, 0, interval])
        self.share = torch.tensor(np.r_[0, -_INSTANT, 0, share])
        self.has_ended = torch.tensor(np.r_[[False] * 3, number >= count + is_switch])
        self.frames = torch.tensor(np.r_[2, 2 + np.cumsum(sizes)])[timeline.order.argsort()]
        self.latest = timeline.order[self.interval + self.has_ended]
        self.latest[0] = -1 if starts_normally else self.latest[0]
        self.impulse = torch.zeros(len(steps), 1, dtype=torch.float64)
        self.impulse[1] = 1 / steps[1]

    def cubic(self) -> tuple[Tensor, Tensor]:
        """For each time, four frames in the order of time that end with its interval or are the first; and their
        weights in how far the cubic through them departs from the straight line."""
        knots = self._knots
        interval = self.interval.numpy(force=True)
        share = self.share.numpy(force=True)
        near = (interval - 2).clip(0)[:, None] + np.arange(min(4, len(knots)))
        span = knots[interval + 1] - knots[interval]
        place = near - interval[:, None]
        line = (place == 0) * (1 - share[:, None]) + (place == 1) * share[:, None]
        is_supported = span <= _REACH * (np.ptp(knots[near], axis=1) - span)
        bend = (lagrange(knots[near], knots[interval] + share * span) - line) * is_supported[:, None]
        return torch.tensor(near), torch.tensor(bend)


def _backward(steps: np.ndarray) -> Tensor:
    """The weights for times that have these steps before them."""
    last = steps
    before = np.roll(steps, 1)
    both = last + before
    return torch.tensor(np.stack([(last + both) / (last * both), -both / (last * before), last / (before * both)]))
