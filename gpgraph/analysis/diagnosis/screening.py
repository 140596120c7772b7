"""Which training readings a fit sets aside, and which of those it takes back."""

import torch
from torch import Tensor

from gpgraph.analysis.diagnosis.faults import (
    BEYOND_DOUBT,
    GROSS,
    SMALL_SENSOR,
    Faults,
    evidence_of,
    explained_by_sources,
    likeliest,
)
from gpgraph.analysis.diagnosis.repeats import least_moves, set_aside_as_stuck, stuck_gauges
from gpgraph.inference.member import Evidence, Member
from gpgraph.inference.problem import Problem

_EARLY_SHARE = 0.6  # of the whole misfit, that one fault must explain before the laws are learned
_LEAST_SHARE = (
    0.1  # of what the fit leaves to the noise; a faulty sensor has more, though others take some of its error
)
_EDGE_EXCUSE = 0.7  # the share of a gauge's score that an edge must explain to clear it
_MEDIAN_SQUARE = 0.455  # of a standard normal
_LEAST_DISPERSION = 0.1  # so an error within two of its own standard deviations is never wild
_PLAUSIBLE = 16.0  # the score of four standard deviations, below which a reading comes back


@torch.no_grad()
def gross_fault(member: Member, is_early: bool = False) -> Tensor | None:
    """The ``n x m`` mask of readings that are beyond doubt grossly wrong, if there are any.

    They are those of stuck gauges, or else the wild ones, or else those of the one likeliest fault. If it ``is_early``
    in the fit, the laws cannot yet tell a wild reading, and that fault must explain most of the misfit.
    """
    data = member.data
    stuck = stuck_gauges(member)
    if stuck.any() and 2 * stuck.sum() < len(data.readings):
        return stuck

    if is_early and not _may_be_one_sensors(member):
        return None
    faults = likeliest(member)
    has_other_cause = faults.kind != "reading" and faults.is_alarming
    is_in_time = bool(member.problem.records.terms)  # where no nowcast could take them back
    if not (is_early or has_other_cause or is_in_time):
        wild = _wild_readings(member)
        if wild.any():
            return data.in_all_rows(wild, False)

    worst = faults.worst
    least_score = max(BEYOND_DOUBT, _EARLY_SHARE * faults.total) if is_early else BEYOND_DOUBT
    if faults.kind in ("leak", "drift") or faults.score[worst] < least_score or faults.size[worst] < GROSS:
        return None
    if faults.kind == "sensor" and _could_be_an_edge(evidence_of(member), faults):
        return None
    place_of_reading = torch.arange(len(data.readings)) if faults.kind == "reading" else data.sensor
    is_wrong = place_of_reading == worst
    if 2 * is_wrong.sum() >= len(is_wrong):  # the rest are no majority
        return None

    mask = data.in_all_rows(data.unstack(is_wrong), False)
    if faults.kind == "sensor":  # also in the rows of a long log that are not fitted one by one
        mask[:, worst] = member.problem.records.train_Y[:, worst].isfinite()
    return mask


def _may_be_one_sensors(member: Member) -> bool:
    """Whether any sensor has a good part of the misfit, which spares the tests on a sound log of many."""
    evidence = evidence_of(member)
    data = member.data
    multipliers = evidence.factor.solve(evidence.residual)
    of_sensors = data.unstack(multipliers.square() * evidence.factor.noise).sum(1)
    return bool(of_sensors.max() > _LEAST_SHARE * of_sensors.sum())


def _wild_readings(member: Member) -> Tensor:
    """The ``m x n`` mask of readings whose leave-one-out errors are gross, and far beyond the median one.

    Many spikes swell the learned noise until none stands out against it (masking), but they hardly move a median. A
    spike also gives errors to the readings that it witnesses, so only each snapshot's worst counts.
    """
    data = member.data
    evidence = evidence_of(member)
    error, std = evidence.factor.leave_readings_out(evidence.residual)
    squares = data.unstack((error / std).square())
    is_worst = squares == squares.amax(0)

    # A sensor that is rough all through is judged by its own median.
    with_gaps = squares.masked_fill(~data.seen, torch.nan)
    median = with_gaps.nanmedian(1, keepdim=True).values.maximum(with_gaps.nanmedian())
    dispersion = (median / _MEDIAN_SQUARE).clamp_min(_LEAST_DISPERSION)

    # Only what a sensor's readings have in common can have swollen. A row's further variance has a cause of its own.
    variance = data.unstack(std.square()).masked_fill(~data.seen, torch.nan)
    common = variance.nanmedian(1, keepdim=True).values.minimum(variance)
    errors = data.unstack(error)
    scores = errors.square() / (variance - common + dispersion * common)

    robust_scale = (data.table.square().nanmedian(1, keepdim=True).values / _MEDIAN_SQUARE).sqrt()
    scale = robust_scale.minimum(data.sensor_scale).clamp_min(SMALL_SENSOR)
    is_wild = is_worst & (scores > BEYOND_DOUBT) & (errors.abs() > GROSS * scale)
    return is_wild & ~explained_by_sources(member, is_wild.any(0))


def _could_be_an_edge(evidence: Evidence, faults: Faults) -> bool:
    """Whether some edge that is unlike its guess would do most of what the worst gauge's error does.

    Then only the prior contradicts the gauge. A meter has conservation against it, whatever the edges are like.
    """
    factor = evidence.factor
    balances = evidence.balances
    is_meter = factor.data.sensors[faults.worst] >= factor.data.network.vertex_count
    if not balances or is_meter:
        return False

    precision, projected = factor.edge_score_terms(evidence.residual, balances.sensitivities, balances.law_fluxes)
    edge_score = (projected.square() / precision.clamp_min(1e-300)).max()
    total = float(factor.whiten(evidence.residual.unsqueeze(-1)).square().sum())
    return bool(edge_score / total > _EDGE_EXCUSE * faults.score[faults.worst] / faults.total)


@torch.no_grad()
def nowcast_scores(member: Member, problem: Problem, rows: Tensor) -> Tensor:
    """The squared standardised errors of all ``n x m`` readings, given those that the ``member`` trusts in each row.

    Args:
        member: Of steady laws.
        problem: Has the readings of interest, which tell how fine their loggers are.
        rows: A mask of the rows to judge. The others score NaN, as do a long log's that stand for no group.
    """
    Y = problem.records.train_Y
    scores = torch.full_like(Y, torch.nan)
    representatives = problem.records.representatives
    if representatives is not None:
        rows = rows & torch.isin(torch.arange(len(rows)), representatives)
    if not rows.any():
        return scores

    mean, variance = member.expected_readings(member.problem.records.rows()[rows])
    variance = variance + (least_moves(problem) / 2).square()
    return scores.index_put((rows,), (Y[rows] - mean).square() / variance)


@torch.no_grad()
def vindicated(member: Member) -> Tensor:
    """The ``n x m`` mask of readings that were set aside, but agree with the fit that was made without them.

    They were blamed while worse ones still bent the laws. A whole sensor comes back only if most of its readings agree.
    """
    problem = member.problem
    set_aside = problem.records.set_aside
    doubted = set_aside & ~set_aside_as_stuck(problem)
    if problem.records.terms or not doubted.any():
        return torch.zeros_like(set_aside)

    scores = nowcast_scores(member, problem, doubted.any(1))
    is_whole = problem.records.wholly_set_aside
    # Of a sensor that is merely noisy, the median score is that of a standard normal.
    is_sound = scores.nanmedian(0).values < 4 * _MEDIAN_SQUARE
    return doubted & (is_sound & ~(scores > _PLAUSIBLE)).where(is_whole, scores < _PLAUSIBLE)
