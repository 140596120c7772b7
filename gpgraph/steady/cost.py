"""What a steady fit costs in function space and in weight space, and the choice between them by size."""

from __future__ import annotations

import math
from typing import NamedTuple

from gpgraph.data.scaled import TrainingData
from gpgraph.inference.problem import Problem
from gpgraph.laws.inducing import INDUCING_GRID

_NO_WORK = 1e9  # operations in a round, below which nothing is gained by approximating
_CLEARLY_LESS = 0.5  # weight space is taken if it needs less than this fraction of the operations
_MOST_WORK = 3e10  # operations in a round, above which a log is fitted through representatives
_MOST_SNAPSHOTS = 1000  # a longer log is always fitted through representatives
_REPRESENTATIVES_WORK = 4e9  # operations that a round on the representatives may take
_FEWEST_REPRESENTATIVES = 24  # whatever they cost
_MOST_REPRESENTATIVES = 96  # however cheap they are


class Size(NamedTuple):
    """What the cost of a fit depends on.

    Attributes:
        edges: ``E``.
        snapshots: ``n``.
        sensors: ``m``.
        ends: 1 for laws of the drop, and 2 for laws of both end potentials.
    """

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
    def weights_per_edge(self) -> int:
        """One for each inducing point, and one for the conductance."""
        return math.prod(INDUCING_GRID[self.ends]) + 1

    @property
    def function_space_work(self) -> int:
        """The operations of a round that factorises the readings' covariance."""
        return 4 * self.edges * self.readings**2 + self.readings**3 + 500 * self.edges * self.snapshots**2

    @property
    def weight_space_work(self) -> int:
        """The operations of a round that factorises the weights' precision."""
        weights = self.edges * self.weights_per_edge
        return 12 * self.snapshots * weights**2 + 2 * weights**3

    @property
    def suits_weight_space(self) -> bool:
        """Whether a round takes far fewer operations there than in function space, where the kernel is exact."""
        return self.function_space_work > max(_NO_WORK, self.weight_space_work / _CLEARLY_LESS)

    @property
    def affordable_snapshots(self) -> int:
        """How many to fit one by one: all of them, or so few that the cost no longer depends on the log's length."""
        is_short = self.snapshots <= 2 * _FEWEST_REPRESENTATIVES
        work = min(self.function_space_work, self.weight_space_work)
        is_cheap = work <= _MOST_WORK and self.snapshots <= _MOST_SNAPSHOTS
        if is_short or is_cheap:
            return self.snapshots

        counts = range(_FEWEST_REPRESENTATIVES, min(self.snapshots // 2, _MOST_REPRESENTATIVES) + 1)
        affordable = (n for n in counts if self._replace(snapshots=n).function_space_work <= _REPRESENTATIVES_WORK)
        return max(affordable, default=_FEWEST_REPRESENTATIVES)


def peak_floats(problem: Problem) -> dict[str, int]:
    """About how many floats a fit holds at its peak, in parts that are named by what the user could reduce."""
    size = Size.of(problem.data)
    has_sources = problem.records.train_X.shape[1] > len(problem.graph.boundary)
    source_errors = 2 * len(problem.graph.inner) if has_sources else 0  # a systematic factor and outflow at each vertex

    floats = {"sensors, snapshots or edges": 3 * source_errors * size.readings}
    if size.suits_weight_space:
        weights = size.edges * size.weights_per_edge + source_errors
        floats["edges"] = 7 * weights**2
        floats["snapshots or edges"] = 4 * size.snapshots * size.edges**2
    else:
        floats["snapshots or sensors"] = 12 * size.readings**2
        floats["snapshots"] = 8 * size.edges * size.snapshots**2
    return floats
