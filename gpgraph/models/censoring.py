"""Meters that repeat one value are left out of the fit, until it has shown that the value may be true.

A fit that has taken them in cannot tell. It shuts the edge of a dead meter, learns a full scale as a saturating law,
and blames the good sensors for what is left.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpgraph.analysis.diagnosis.faults import BEYOND_DOUBT, SIGNIFICANT, evidence_of
from gpgraph.analysis.diagnosis.repeats import doubtful_streaks, least_moves, mask_of
from gpgraph.inference.member import Member
from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.multi_start import MultiStart, copy_of
from gpgraph.inference.problem import Problem
from gpgraph.models.state import set_aside

Streaks = list[tuple[Tensor, int]]

_LEAST_STD = 0.005  # of a sensor's RMS reading; two fits that are both so close count as equally good


def censored(start: MLL, fit: Callable[[MLL, bool], MultiStart]) -> MultiStart:
    """The fit without those of the meters' repeated readings that the other readings rule out.

    Args:
        start: The objective, with a model of steady laws.
        fit: Fits an objective's model, and is told whether to screen it for other faults.
    """
    inference = start.model.inference
    problem = inference.problem
    expected = problem.data.read(inference.potentials, inference.fluxes)
    doubted = doubtful_streaks(problem, expected, of_meters=True)
    repeats = mask_of(problem, doubted)
    if not doubted or 2 * repeats.sum() >= problem.records.trusted_Y.isfinite().sum():  # the rest are no majority
        return fit(start, True)

    without = fit(set_aside(copy_of(start), repeats), True)
    if without.inference.problem.records.terms:  # in time, a flux may well rest while its drop moves
        return fit(start, True)
    member = without.inference.member()
    wrong = mask_of(problem, _contradicted(member, problem, doubted))

    # Only the prior may speak against a zero, and then the edge is taken for shut.
    zeros = wrong & (problem.records.train_Y == 0)
    if zeros.any():
        believing = fit(set_aside(copy_of(start), member.problem.records.set_aside & ~zeros), False)
        if not _harms_the_rest(believing.inference.member(), member):
            wrong &= ~zeros

    if wrong.equal(repeats):
        return without
    return fit(set_aside(start, wrong) if wrong.any() else start, True)


@torch.no_grad()
def _contradicted(member: Member, problem: Problem, doubted: Streaks) -> Streaks:
    """The streaks with a reading that is far from its nowcast by a ``member`` that has seen none of them."""
    is_judged = mask_of(problem, doubted).any(1) & problem.data.rows
    rows = member.problem.records.rows()[is_judged]
    mean, variance = member.at_sites(rows, rows.sites, read=True)
    variance = variance.mT + (least_moves(problem) / 2).square()

    Y = problem.records.train_Y
    scores = torch.zeros_like(Y).index_put((is_judged,), (Y[is_judged] - mean.mT).square() / variance)
    return [(streak, column) for streak, column in doubted if scores[streak, column].max() > SIGNIFICANT]


def _harms_the_rest(believing: Member, doubting: Member) -> bool:
    """Whether the readings that both have are much less likely under the first, as a likelihood ratio test has it."""
    data = doubting.data
    least_std = _LEAST_STD * data.sensor_scale * data.units.of(data.network, data.sensors)
    gains = _left_out_deviances(believing, least_std) - _left_out_deviances(doubting, least_std)
    return bool(gains.nansum() > BEYOND_DOUBT)


@torch.no_grad()
def _left_out_deviances(member: Member, least_std: Tensor) -> Tensor:
    """``m x n``: minus twice each reading's log density given all the others, in the user's units; NaN in the gaps."""
    data = member.data
    evidence = evidence_of(member)
    units = data.stack(data.units.of(data.network, data.sensors))
    error, std = evidence.factor.leave_readings_out(evidence.residual)
    variance = (std * units).square() + data.stack(least_std).square()
    deviances = data.unstack((error * units).square() / variance + variance.log()).masked_fill(~data.seen, torch.nan)

    table = deviances.new_full((len(data.sensors), len(data.rows)), torch.nan)
    table[:, data.rows] = deviances
    return table
