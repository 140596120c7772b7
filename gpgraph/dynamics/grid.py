"""Fine grids of times, with derivatives by the backward differentiation formula of second order (BDF2)."""

import numpy as np
import torch
from torch import Tensor

from gpgraph.dynamics.timeline import Timeline, lagrange, nearest_knots, stencils

_LEAST_STEPS = 256  # in a cycle
_MOST_WHILE_CHANGING = 8  # steps from one frame to the next, while a condition changes
_FEWEST_BETWEEN = 3  # steps from one frame to the next, unless the conditions change smoothly
_MOST_BETWEEN = 16  # steps from one frame to the next, as after a start or a switch
_FADING = 0.08  # the longest step, over the time since a condition last changed
_INSTANT = 1e-5  # the length of a step that bears a jump, over the time between two frames
_LONGEST_CUBIC = 2.0  # the longest interval that a cubic spans, over the other two that it rests on


class TimeGrid:
    """``N`` times, among which are the frames.

    Attributes:
        frames: Each frame's place among the times.
        latest: For each time, the last frame, whose edge states still hold; or -1 for the normal states.
        impulse: ``N x 1``: a unit impulse just before the first frame, if the run does not repeat.
        weights: ``3 x N``: a derivative's weights on the present value and on the two before it.
    """

    frames: Tensor
    latest: Tensor
    impulse: Tensor
    weights: Tensor

    def rate(self, values: Tensor, at: Tensor | slice = slice(None)) -> Tensor:
        """The time derivative of ``rows x N x k`` values, at some of the times."""
        count = len(self.latest)
        times = torch.arange(count)[at]
        terms = (
            values.index_select(1, (times - lag) % count) * weight.unsqueeze(-1)
            for lag, weight in enumerate(self.weights[:, times])
        )
        return sum(terms, next(terms))

    def logged(self, flows: Tensor) -> Tensor:
        """``rows x N x k`` flows as the frames log them."""
        return flows.index_select(1, self.frames)

    def logged_rate(self, values: Tensor) -> Tensor:
        """The same for the time derivative of some values, which storage turns into a flow."""
        return self.rate(values, self.frames)


class CycleGrid(TimeGrid):
    """A grid round the timeline's cycle, with even steps from each frame to the next."""

    def __init__(self, timeline: Timeline):
        knots = timeline.knots
        spans = np.diff(knots)
        fine_enough = min(timeline.cycle / _LEAST_STEPS, timeline.step / 2)
        affordable = timeline.cycle / (64 * len(spans) + 512)
        counts = np.ceil(spans / max(fine_enough, affordable) - 1e-6).astype(int)

        firsts = np.cumsum(counts) - counts
        steps = np.repeat(spans / counts, counts)
        steps_since_frame = np.arange(len(steps)) - np.repeat(firsts, counts)
        times = np.repeat(knots[:-1], counts) + steps * steps_since_frame
        interval = np.repeat(np.arange(len(spans)), counts)

        self.frames = torch.tensor(firsts)[timeline.order.argsort()]
        self.latest = timeline.order[torch.tensor(interval)]
        self.weights = _bdf2_weights(np.roll(steps, 1))
        self.impulse = torch.zeros(len(times), 1, dtype=torch.float64)

        places, self._stencil_weights = stencils(knots, times, self._nearest(knots, times))
        self._stencil_frames = timeline.order[places]

    @staticmethod
    def _nearest(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The four knots from which each time is interpolated."""
        return nearest_knots(knots, times, 4)

    def interpolate(self, values: Tensor) -> Tensor:
        """``rows x t x k`` values at the frames as ``rows x N x k``, by cubic Lagrange interpolation."""
        return (values[:, self._stencil_frames] * self._stencil_weights.unsqueeze(-1)).sum(2)


class OpenGrid(TimeGrid):
    """A grid that goes forwards from a steady state. What it is up to a frame does not depend on later ones.

    A run's start and each switch take two instants. The first bears the impulse of the jump, so that the second, which
    is the frame, has ordinary rates. So the grid begins with three times: the steady state, and those two.

    Args:
        timeline: The frames.
        changes: For each interval between frames in the order of time, whether a condition changes in it.
        rough: For each interval, whether a condition that the frames do not resolve changes in it.
        switches: For each interval, whether a condition jumps at its end.
        restarts: For each interval, whether a condition jumps just after its start.
        starts_normally: Whether the steady state has the normal edge states, and not the first frame's.
        longest: The step that is short enough while conditions change.

    Attributes:
        interval: The interval that each time lies in.
        fraction: How much of that interval has passed.
        has_ended: Where it is over, and any jump has been made.
    """

    def __init__(
        self,
        timeline: Timeline,
        changes: np.ndarray,
        rough: np.ndarray,
        switches: np.ndarray,
        restarts: np.ndarray,
        starts_normally: bool,
        longest: float,
    ):
        self._knots = timeline.knots[:-1]
        spans = np.diff(self._knots)
        follows_jump = np.r_[True, switches[:-1]] | restarts
        counts = np.where(follows_jump, _MOST_BETWEEN, _step_counts(self._knots, changes, rough, longest)).astype(int)
        sizes = np.where(switches, counts + 2, counts)  # with the instants

        # Each time after the first frame has a number in its interval, from 1.
        interval = np.repeat(np.arange(len(spans)), sizes)
        number = np.arange(len(interval)) + 1 - np.repeat(np.cumsum(sizes) - sizes, sizes)
        count = counts[interval]
        is_graded = follows_jump[interval]  # its steps start short, and grow
        is_switch = switches[interval]
        fraction = (number / count).clip(max=1) ** np.where(is_graded, 2, 1)
        fraction = fraction * np.where(is_switch, 1 - 2 * _INSTANT, 1.0)
        fraction = fraction + _INSTANT * (number - count).clip(0)
        fraction_before = np.where(number > 1, np.roll(fraction, 1), 0.0)
        steps = np.r_[np.full(3, _INSTANT * spans[0]), (fraction - fraction_before) * spans[interval]]

        # BDF2 would reach back across a jump, so backward Euler takes its place there.
        is_abrupt = torch.tensor(np.r_[[True] * 3, (number > count) | (is_graded & (number == 1))])
        backward_euler = torch.tensor(np.outer([1, -1, 0], 1 / steps))
        self.weights = _bdf2_weights(steps).where(~is_abrupt, backward_euler)
        self.weights[:, 0] = 0  # the steady state

        self.interval = torch.tensor(np.r_[0, 0, 0, interval])
        self.fraction = torch.tensor(np.r_[0, -_INSTANT, 0, fraction])
        self.has_ended = torch.tensor(np.r_[[False] * 3, number >= count + is_switch])
        self.frames = torch.tensor(np.r_[2, 2 + np.cumsum(sizes)])[timeline.order.argsort()]
        self.latest = timeline.order[self.interval + self.has_ended]
        if starts_normally:
            self.latest[0] = -1
        self.impulse = torch.zeros(len(steps), 1, dtype=torch.float64)
        self.impulse[1] = 1 / steps[1]
        self._is_abrupt = is_abrupt
        self._shares = torch.tensor(np.r_[0, 0, 1, fraction - fraction_before])  # of each step in its interval
        self._order = timeline.order

    def cubic(self) -> tuple[Tensor, Tensor]:
        """What cubic interpolation adds to linear interpolation, without looking ahead.

        Returns:
            For each time, four frames in the order of time that end with its interval or are the first; and their
            weights in how far the cubic through them departs from the straight line. Both are ``N x 4``.
        """
        knots = self._knots
        interval = self.interval.numpy(force=True)
        fraction = self.fraction.numpy(force=True)
        near = (interval - 2).clip(0)[:, None] + np.arange(min(4, len(knots)))
        span = knots[interval + 1] - knots[interval]

        offset = near - interval[:, None]
        line = (offset == 0) * (1 - fraction[:, None]) + (offset == 1) * fraction[:, None]
        cubic = lagrange(knots[near], knots[interval] + fraction * span)
        is_supported = span <= _LONGEST_CUBIC * (np.ptp(knots[near], axis=1) - span)
        return torch.tensor(near), torch.tensor((cubic - line) * is_supported[:, None])


class MeanFlowGrid(OpenGrid):
    """Each frame but the first logs the flows' means over the interval before it."""

    def logged(self, flows: Tensor) -> Tensor:
        """By the trapezoidal rule, except where that would reach back across a jump."""
        over_steps = flows.where(self._is_abrupt.unsqueeze(-1), (flows + flows.roll(1, 1)) / 2)
        frame = self._order[self.interval + (self.fraction > 0)]
        means = flows.new_zeros(len(flows), len(self.frames), flows.shape[-1])
        return means.index_add(1, frame, over_steps * self._shares.unsqueeze(-1))

    def logged_rate(self, values: Tensor) -> Tensor:
        return self.logged(self.rate(values))


def _step_counts(knots: np.ndarray, changes: np.ndarray, rough: np.ndarray, longest: float) -> np.ndarray:
    """How many steps each interval of an :class:`OpenGrid` needs, unless it follows a jump."""
    spans = np.diff(knots)
    last_change = np.maximum.accumulate(np.r_[0, knots[1:-1] * changes[:-1]])
    while_changing = np.maximum(longest, spans / _MOST_WHILE_CHANGING)
    while_fading = np.maximum(_FADING * (knots[:-1] - last_change), spans / _MOST_BETWEEN)
    steps = np.where(changes, while_changing, while_fading)
    fewest = np.where(changes & ~rough, 1, _FEWEST_BETWEEN)
    return np.ceil(spans / steps - 1e-6).clip(fewest)


def _bdf2_weights(steps: np.ndarray) -> Tensor:
    """The ``3 x N`` weights of variable-step BDF2, given the step before each time."""
    last = steps
    before = np.roll(steps, 1)
    both = last + before
    on_present = (last + both) / (last * both)
    on_previous = -both / (last * before)
    on_earliest = last / (before * both)
    return torch.tensor(np.stack([on_present, on_previous, on_earliest]))
