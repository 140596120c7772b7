"""What a steady fit costs in function space and in weight space, and the choice between them by size.

Work is counted in the operations of a large matrix product. Its multiples are fitted to the measured times of a round
on lattices of 32 to 2,000 edges, which they give to about 15%.
"""

from __future__ import annotations

from typing import NamedTuple

from gpgraph.data.scaled import TrainingData
from gpgraph.inference.problem import Problem

LEAST_RANK = 2  # of an edge's GP; with less, the evidence could not tell its amplitude from the conductance's spread
_USUAL_RANK = 6  # which precise readings of a bent law need
_NO_WORK = 2e9  # in a round, below which nothing is gained by approximating
_CLEARLY_LESS = 0.7  # weight space is taken if it needs less than this fraction of the work
_MOST_WEIGHTS = 8000  # up to which the rank of the edges' GPs may grow
_COPIES = 7  # of the weights' precision, that a fit holds at its peak
_MOST_WORK = 2e10  # in a round, above which a log is fitted through representatives
_MOST_SNAPSHOTS = 1000  # a longer log is always fitted through representatives
_REPRESENTATIVES_WORK = 1e10  # that a round on the representatives may take
_FEWEST_REPRESENTATIVES = 24  # whatever they cost
_MOST_REPRESENTATIVES = 96  # however cheap they are


class Size(NamedTuple):
    """What the cost of a fit depends on.

    Attributes:
        edges: ``E``.
        snapshots: ``n``.
        sensors: ``m``.
        errors: How many systematic errors the sources have: a factor and an outflow at each vertex.
        rank: That of each edge's GP in weight space.
    """

    edges: int
    snapshots: int
    sensors: int
    errors: int = 0
    rank: int = LEAST_RANK

    @classmethod
    def of(cls, data: TrainingData) -> Size:
        errors = 2 * len(data.network.inner) * bool(data.conditions.sources.any())
        return cls(data.network.edge_count, data.seen.shape[1], len(data.sensors), errors)

    @property
    def readings(self) -> int:
        return self.snapshots * self.sensors

    @property
    def weights(self) -> int:
        """Those of the edges' GPs, their conductances, and the errors."""
        return self.edges * (self.rank + 1) + self.errors

    @property
    def function_space_work(self) -> float:
        """That of a round which factorises the readings' covariance."""
        readings = self.readings
        of_pairs = readings**2 * (2 * (self.edges + self.errors) + 3.4 * readings + 600)
        return of_pairs + self.edges * (1500 * self.snapshots**2 + 2300 * readings)

    @property
    def weight_space_work(self) -> float:
        """That of a round which factorises the weights' precision."""
        edges, snapshots, sensors, errors, _ = self
        weights = self.weights
        of_reading = 9 * (edges + errors) ** 2 + 4200 * edges + 3 * sensors**2
        of_snapshot = sensors * of_reading + 180 * weights * edges + 3.6 * weights**2 + 18_000 * edges
        return snapshots * of_snapshot + weights**2 * (3 * weights + 300) + 1.5e6 * edges

    @property
    def suits_weight_space(self) -> bool:
        """Whether a round takes clearly less work there than in function space, where the kernel is exact."""
        return self.function_space_work > max(_NO_WORK, self.weight_space_work / _CLEARLY_LESS)

    def affordable_rank(self, rank: int, memory: int) -> int:
        """That rank, or less if it would take too many bytes; or 0 if function space is then the cheaper."""
        most_weights = min(_MOST_WEIGHTS, int((memory / 8 / _COPIES) ** 0.5))
        rank = max(LEAST_RANK, min(rank, (most_weights - self.errors) // self.edges - 1))
        return rank * self._replace(rank=rank).suits_weight_space

    @property
    def affordable_snapshots(self) -> int:
        """How many to fit one by one: all of them, or so few that the cost no longer depends on the log's length."""
        is_short = self.snapshots <= 2 * _FEWEST_REPRESENTATIVES
        work = min(self.function_space_work, self._replace(rank=_USUAL_RANK).weight_space_work)
        is_cheap = work <= _MOST_WORK and self.snapshots <= _MOST_SNAPSHOTS
        if is_short or is_cheap:
            return self.snapshots

        counts = range(_FEWEST_REPRESENTATIVES, min(self.snapshots // 2, _MOST_REPRESENTATIVES) + 1)
        affordable = (n for n in counts if self._replace(snapshots=n).function_space_work <= _REPRESENTATIVES_WORK)
        return max(affordable, default=_FEWEST_REPRESENTATIVES)


def peak_floats(problem: Problem) -> dict[str, int]:
    """About how many floats a fit holds at its peak, in parts that are named by what the user could reduce."""
    size = Size.of(problem.data)
    floats = {"sensors, snapshots or edges": 3 * size.errors * size.readings}
    if size.suits_weight_space:
        floats["edges"] = _COPIES * size.weights**2
        floats["snapshots or edges"] = size.snapshots * (5 * size.edges**2 + 8 * size.sensors**2)
    else:
        floats["snapshots or sensors"] = 12 * size.readings**2
        floats["snapshots"] = 8 * size.edges * size.snapshots**2
    return floats
