"""The two forms of the Laplace method's algebra, and the choice between them by size."""

from __future__ import annotations

import math
from typing import NamedTuple

from gpgraph.data.scaled import TrainingData
from gpgraph.inference.problem import Problem
from gpgraph.laws.inducing import INDUCING_GRID

_NO_WORK = 1e9  # operations in a round, below which nothing is gained by approximating
_CLEARLY_LESS = 0.5
_MOST_WORK = 3e10
_MOST_SNAPSHOTS = 1000
_REPRESENTATIVES_WORK = 4e9
_FEWEST = 24
_MOST_REPRESENTATIVES = 96


class Size(NamedTuple):
    """What the cost of a fit depends on. ``ends`` is 1 for laws of the drop, and 2 for laws of both end potentials."""

    edges: int
    snapshots: int
    sensors: int
    ends: int

    @classmethod
    def of(cls, data: TrainingData) -> Size:
        return cls(data.network.edge_count, data.seen.shape[1], len(data.sensors), data.units.ends)

    @property
    def readings(self) -> int:
        return self.snapshots * self.sensors

    @property
    def weights_each(self) -> int:
        return math.prod(INDUCING_GRID[self.ends]) + 1

    @property
    def work(self) -> tuple[int, int]:
        """The operations of a round among the readings, and among the weights."""
        weights = self.edges * self.weights_each
        function_space = 4 * self.edges * self.readings**2 + self.readings**3 + 500 * self.edges * self.snapshots**2
        return function_space, 12 * self.snapshots * weights**2 + 2 * weights**3

    @property
    def suits_weight_space(self) -> bool:
        """Whether a round takes far fewer operations there than among the readings, where the kernel is exact."""
        return self.work[0] > max(_NO_WORK, self.work[1] / _CLEARLY_LESS)

    @property
    def affordable_snapshots(self) -> int:
        """How many to fit one by one: all of them, or so few that the cost no longer depends on the log's length."""
        if self.snapshots <= 2 * _FEWEST or (min(self.work) <= _MOST_WORK and self.snapshots <= _MOST_SNAPSHOTS):
            return self.snapshots
        counts = range(_FEWEST, min(self.snapshots // 2, _MOST_REPRESENTATIVES) + 1)
        return max((n for n in counts if self._replace(snapshots=n).work[0] <= _REPRESENTATIVES_WORK), default=_FEWEST)


def peak_floats(problem: Problem) -> dict[str, int]:
    size = Size.of(problem.data)
    has_sources = problem.records.train_X.shape[1] > len(problem.graph.boundary)
    edges = size.edges
    snapshots = size.snapshots
    systematic = 2 * len(problem.graph.inner) * has_sources
    floats = {"sensors, snapshots or edges": 3 * systematic * size.readings}  # the columns of the sources' errors
    if size.suits_weight_space:
        weights = edges * size.weights_each + systematic
        return floats | {"edges": 7 * weights**2, "snapshots or edges": 4 * snapshots * edges**2}
    return floats | {"snapshots or sensors": 12 * size.readings**2, "snapshots": 8 * edges * snapshots**2}
