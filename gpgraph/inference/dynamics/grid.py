"""A fine grid of times round a cycle, with backward differences of second order."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gpgraph.inference.dynamics.timeline import Timeline, stencils

_LEAST_STEPS = 256


class Grid:
    """``N`` times, among which are the frames.

    Attributes:
        frames: Each one's place.
        latest: For each time, the last frame, whose states still hold.
        impulse: A unit impulse in the gap of a stretch without a period.
    """

    def __init__(self, timeline: Timeline):
        knots, spans = timeline.knots, np.diff(timeline.knots)
        longest = max(min(timeline.cycle / _LEAST_STEPS, timeline.step / 2), timeline.cycle / (64 * len(spans) + 512))
        counts = np.ceil(spans / longest - 1e-6).astype(int)
        firsts, steps = np.cumsum(counts) - counts, np.repeat(spans / counts, counts)
        times = np.repeat(knots[:-1], counts) + steps * (np.arange(len(steps)) - np.repeat(firsts, counts))
        self.frames = torch.tensor(firsts)[timeline.order.argsort()]
        self.latest = timeline.order[torch.tensor(np.repeat(np.arange(len(spans)), counts))]
        places, self._shares = stencils(knots, times, 4, not timeline.is_periodic)
        self._places, last, before = timeline.order[places], np.roll(steps, 1), np.roll(steps, 2)
        both = last + before
        self._weights = torch.tensor(
            np.stack([(last + both) / (last * both), -both / (last * before), last / (before * both)])
        )
        self.impulse = torch.zeros(len(times), 1, dtype=torch.float64)
        self.impulse[firsts[-1] + counts[-1] // 3] = (not timeline.is_periodic) / steps[-1]

    def spread(self, values: Tensor) -> Tensor:
        """From ``rows x t x k`` at the frames."""
        return (values[:, self._places] * self._shares.unsqueeze(-1)).sum(2)

    def rate(self, values: Tensor) -> Tensor:
        """The derivative of ``rows x N x k`` values."""
        first, *others = (values.roll(lag, 1) * weight.unsqueeze(-1) for lag, weight in enumerate(self._weights))
        return sum(others, first)

    @property
    def matrix(self) -> sp.csr_array:
        """That of :meth:`rate`."""
        rows = np.tile(np.arange(count := len(self.latest)), 3)
        columns = (rows - np.repeat(np.arange(3), count)) % count
        return sp.csr_array((self._weights.numpy(force=True).ravel(), (rows, columns)), (count, count))
