"""Readings that repeat one value exactly, as those of a dead, stuck or saturated sensor do.

A live sensor repeats itself too: if its value does not move, or by less than its logger's steps, or if its edge is
shut. So the repeats are held against what the network gives for them.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from gpgraph.analysis.diagnosis.faults import NOTABLE, evidence_of
from gpgraph.data.scaled import LEAST_SCALE
from gpgraph.inference.member import Member
from gpgraph.inference.problem import Problem

_LEAST_REPEATS = 5  # equal readings, before a sensor may count as stuck
_LEAST_STEPS = 3  # of a logger's; a smaller change may be lost in its rounding
_FEWEST_LEVELS = 3  # with fewer values, their difference need not be a logger's step


def streaks(readings: Tensor, is_meter: bool) -> Iterator[Tensor]:
    """The rows of each long streak of equal readings. A meter's full scale is one, in whichever rows it is reached."""
    rows = readings.isfinite().nonzero()[:, 0]
    values = readings[rows]
    _, lengths = values.unique_consecutive(return_counts=True)
    ends = lengths.cumsum(0)
    is_long = lengths >= _LEAST_REPEATS
    for end, length in zip(ends[is_long].tolist(), lengths[is_long].tolist(), strict=True):
        yield rows[end - length : end]

    if is_meter and len(rows):
        at_full_scale = rows[values.abs() == values.abs().max()]
        if len(at_full_scale) >= _LEAST_REPEATS:
            yield at_full_scale


def logger_steps(Y: Tensor, is_meter: Tensor) -> Tensor:
    """For each column of readings, their least difference, which bounds their resolution.

    A sensor with too few values to tell gets the median step of its kind.
    """
    levels = [readings[readings.isfinite()].unique() for readings in Y.mT]
    steps = Y.new_tensor([float(each.diff().min()) if len(each) > 1 else torch.nan for each in levels])
    is_telling = torch.tensor([len(each) >= _FEWEST_LEVELS for each in levels])
    of_meters, of_gauges = (steps.masked_fill(is_other, torch.nan).nanmedian() for is_other in (~is_meter, is_meter))
    return steps.where(is_telling, of_meters.where(is_meter, of_gauges)).nan_to_num(0.0)


def least_moves(problem: Problem) -> Tensor:
    """For each sensor, in the user's units, a change of the true value that its readings would surely show."""
    data = problem.data
    is_meter = data.sensors >= data.network.vertex_count
    scale = data.sensor_scale[:, 0].maximum(LEAST_SCALE * is_meter)  # a dead meter's own is next to nothing
    notable = NOTABLE * scale * data.units.of(data.network, data.sensors)[:, 0]
    return notable.maximum(_LEAST_STEPS * logger_steps(problem.records.trusted_Y, is_meter))


def doubtful_streaks(problem: Problem, expected: Tensor, of_meters: bool) -> list[tuple[Tensor, int]]:
    """The rows and the sensor of each streak in which the ``expected`` readings move, or are not a meter's 0.

    Args:
        problem: Has the readings.
        expected: What a model gives for those that are fitted, scaled.
        of_meters: Whether to look at the meters, or at the gauges.
    """
    data = problem.data
    Y = problem.records.trusted_Y
    is_chosen = (data.sensors >= data.network.vertex_count) == of_meters
    found = [
        (rows, column) for column in is_chosen.nonzero()[:, 0].tolist() for rows in streaks(Y[:, column], of_meters)
    ]
    if not found:
        return []

    table = data.in_all_rows(data.conditions.unscale(data.sensors, data.unstack(expected)), torch.nan)
    least = least_moves(problem)

    def moves(rows: Tensor, column: int) -> bool:
        readings = Y[rows, column]
        values = table[rows, column]
        if of_meters and readings.any():
            values = values * readings.sign()  # a full scale is reached in both directions
        elif of_meters:
            values = torch.cat([values, readings[:1]])
        values = values[values.isfinite()]
        return len(values) > 1 and bool(values.max() - values.min() > least[column])

    return [(rows, column) for rows, column in found if moves(rows, column)]


def mask_of(problem: Problem, chosen: list[tuple[Tensor, int]]) -> Tensor:
    """The ``n x m`` mask of the readings in these streaks."""
    mask = torch.zeros_like(problem.records.set_aside)
    for rows, column in chosen:
        mask[rows, column] = True
    return mask


@torch.no_grad()
def stuck_gauges(member: Member) -> Tensor:
    """The ``n x m`` mask of readings with which a gauge repeats itself while other sensors show its vertex moving."""
    predicted = evidence_of(member).predicted
    return mask_of(member.problem, doubtful_streaks(member.problem, predicted, of_meters=False))


def set_aside_as_stuck(problem: Problem) -> Tensor:
    """The ``n x m`` mask of the readings that were set aside as repeats, and not as part of a sensor that is wrong."""
    records = problem.records
    set_aside = records.set_aside
    is_meter = problem.data.sensors >= problem.network.vertex_count
    flagged = records.train_Y.masked_fill(~set_aside, torch.nan)
    is_repeated = torch.zeros_like(set_aside)
    for column in set_aside.any(0).nonzero()[:, 0].tolist():
        for rows in streaks(flagged[:, column], bool(is_meter[column])):
            is_repeated[rows, column] = True

    is_more_than_stuck = records.wholly_set_aside & (set_aside & ~is_repeated).any(0)
    return is_repeated & ~is_more_than_stuck
