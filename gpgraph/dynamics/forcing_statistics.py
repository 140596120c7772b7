"""What the training frames show of how the conditions behave. A later run is read in the same way, however long."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.data.scaled import TrainingData
from gpgraph.dynamics.signals import unit_differences

_RESOLVED = 0.25  # the power in fourth differences over that in second ones, which is 1 for white noise
_TURN = 0.045  # radians in one step of a grid, whose error is a third of the square


class ForcingStatistics(NamedTuple):
    """For each vertex: of its potential on the boundary, and of its source elsewhere.

    Attributes:
        is_imposed: Whether it is on the boundary or had a source.
        is_constant: Whether it never changed within a run.
        is_stepped: Whether it mostly changed after standing still, as a heater does.
        is_smooth: Whether the frames resolve it.
        usual: Its scaled mean.
        swing: The scaled RMS of the datum about its mean, and at least 1.
        longest_step: Of a grid that follows them well enough.
    """

    is_imposed: Tensor
    is_constant: Tensor
    is_stepped: Tensor
    is_smooth: Tensor
    usual: Tensor
    swing: float
    longest_step: float

    @classmethod
    def of(cls, data: TrainingData, rows: Rows) -> "ForcingStatistics":
        network = data.network
        given = data.imposing(rows)
        counts = np.zeros((5, data.network.vertex_count))
        spans = []
        for _, run in rows.by_run():
            assert run.times is not None
            times, signals = (x[run.times.argsort()].numpy(force=True) for x in (run.times, by_vertex(data, run.X)))
            spans.append(np.diff(times))
            changes = np.abs(np.diff(signals, axis=0)) > 0
            counts[:2] += changes.sum(0), (changes[1:] & ~changes[:-1]).sum(0)
            for row, order in ((2, 1), (3, 2), (4, 4)) if len(times) > 4 else ():
                counts[row] += np.nansum(
                    np.square(unit_differences((times - times[0]) / np.ptp(times), order) @ signals), 0
                )
        changed, jumped, moved, bent, rough = torch.tensor(counts)
        is_stepped = 2 * jumped > changed
        datum = given.datum(network.boundary) / data.units.potential
        turns = (3 * bent / moved).sqrt()[(changed > 0) & (moved > 0)]  # from frame to frame, in radians
        step = float(np.median(np.concatenate(spans)))
        return cls(
            given.sources.any(-1).index_fill(0, network.boundary, True),
            changed == 0,
            is_stepped,
            (rough < _RESOLVED * bent) & (changed > 0) & ~is_stepped,
            (given.potentials + given.sources).mean(-1),
            max(1.0, float(datum.var(-1, correction=0).mean().sqrt())),
            step * _TURN / max(float(turns.median()) if len(turns) else 1.0, _TURN),
        )

    def switches(self, changes: Tensor) -> Tensor:
        """Which of the ``V x (t - 1)`` changes from frame to frame are steps, at the later frame."""
        was_still = torch.cat([torch.zeros_like(changes[:, :1]), ~changes[:, :-1]], 1)
        return changes & (self.is_stepped.unsqueeze(-1) | (self.is_constant.unsqueeze(-1) & was_still))


def by_vertex(data: TrainingData, X: Tensor) -> Tensor:
    """``t x d`` conditions as ``t x V``."""
    vertices = torch.cat([data.network.boundary, data.network.inner])[: X.shape[1]]
    return X.new_zeros(len(X), data.network.vertex_count).index_copy(1, vertices, X.detach())
