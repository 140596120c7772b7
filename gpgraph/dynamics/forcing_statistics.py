"""What the training frames show of how the conditions behave. A later run is read in the same way, however long."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.data.scaled import TrainingData
from gpgraph.dynamics.signals import unit_differences

_ORDERS = (1, 2, 4)  # of the differences whose powers are compared
_RESOLVED = 0.25  # the power in fourth differences over that in second ones, which is 1 for white noise
_TURN = 0.045  # radians in one step of a grid, whose error is a third of the square


class ForcingStatistics(NamedTuple):
    """The tensors describe each vertex's condition: its potential on the boundary, and its source elsewhere.

    Attributes:
        is_imposed: Whether it is on the boundary or had a source.
        is_constant: Whether it never changed within a run.
        is_stepped: Whether it mostly changed after standing still, as a heater does.
        is_smooth: Whether the frames resolve it.
        mean: Its scaled mean.
        swing: The scaled RMS of the datum about its mean, and at least 1.
        longest_step: The step of a grid that follows the conditions well enough.
    """

    is_imposed: Tensor
    is_constant: Tensor
    is_stepped: Tensor
    is_smooth: Tensor
    mean: Tensor
    swing: float
    longest_step: float

    @classmethod
    def of(cls, data: TrainingData, rows: Rows) -> "ForcingStatistics":
        network = data.network
        tallies = np.zeros((2 + len(_ORDERS), network.vertex_count))
        spans = []
        for _, run in rows.by_run():
            assert run.times is not None
            order = run.times.argsort()
            times = run.times[order].numpy(force=True)
            signals = by_vertex(data, run.X)[order].numpy(force=True)
            tallies += _tallies(times, signals)
            spans.append(np.diff(times))
        changes, jumps, first_power, second_power, fourth_power = torch.tensor(tallies)

        is_stepped = 2 * jumps > changes
        is_varying = (changes > 0) & (first_power > 0)
        turns = (3 * second_power / first_power).sqrt()[is_varying]  # from frame to frame, in radians
        typical_turn = float(turns.median()) if len(turns) else 1.0
        step = float(np.median(np.concatenate(spans)))

        given = data.imposing(rows)
        datum = given.datum(network.boundary) / data.units.potential
        return cls(
            is_imposed=given.sources.any(-1).index_fill(0, network.boundary, True),
            is_constant=changes == 0,
            is_stepped=is_stepped,
            is_smooth=(fourth_power < _RESOLVED * second_power) & (changes > 0) & ~is_stepped,
            mean=(given.potentials + given.sources).mean(-1),
            swing=max(1.0, float(datum.var(-1, correction=0).mean().sqrt())),
            longest_step=step * _TURN / max(typical_turn, _TURN),
        )

    def switches(self, changes: Tensor) -> Tensor:
        """Which of the ``V x (t - 1)`` changes from frame to frame are steps, at the later frame."""
        was_still = torch.cat([torch.zeros_like(changes[:, :1]), ~changes[:, :-1]], 1)
        return changes & (self.is_stepped.unsqueeze(-1) | (self.is_constant.unsqueeze(-1) & was_still))


def by_vertex(data: TrainingData, X: Tensor) -> Tensor:
    """``t x d`` conditions as ``t x V``."""
    vertices = torch.cat([data.network.boundary, data.network.inner])[: X.shape[1]]
    return X.new_zeros(len(X), data.network.vertex_count).index_copy(1, vertices, X.detach())


def _tallies(times: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """Sums over one run's sorted ``t x V`` signals, with a column for each.

    The rows are how often it changes, how often it does so after standing still, and the power in its differences of
    each of the ``_ORDERS``.
    """
    changes = np.abs(np.diff(signals, axis=0)) > 0
    jumps = changes[1:] & ~changes[:-1]
    powers = np.zeros((len(_ORDERS), signals.shape[1]))
    if len(times) > max(_ORDERS):
        unit_times = (times - times[0]) / np.ptp(times)
        for row, order in enumerate(_ORDERS):
            powers[row] = np.nansum(np.square(unit_differences(unit_times, order) @ signals), 0)
    return np.vstack([changes.sum(0), jumps.sum(0), powers])
