"""Meters that repeat one value are left out of the fit, until it has shown that the value may be true.

A fit that has taken them in cannot tell. It shuts the edge of a dead meter, learns a full scale as a saturating law,
and blames the good sensors for what is left.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpgraph.analysis.diagnosis.faults import BEYOND_DOUBT, SIGNIFICANT, evidence_of
from gpgraph.analysis.diagnosis.repeats import doubtful_streaks, mask_of
from gpgraph.analysis.diagnosis.screening import nowcast_scores
from gpgraph.inference.member import Member
from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.multi_start import MultiStart, copy_of
from gpgraph.models.state import set_aside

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

    already = problem.records.set_aside
    without = fit(set_aside(copy_of(start), already | repeats), True)
    if without.inference.problem.records.terms:  # in time, a flux may well rest while its drop moves
        return fit(start, True)
    member = without.inference.member()
    scores = nowcast_scores(member, problem, repeats.any(1))
    wrong = mask_of(problem, [streak for streak in doubted if (scores[streak] > SIGNIFICANT).any()])

    # Only the prior may speak against a zero, and then the edge is taken for shut.
    zeros = wrong & (problem.records.train_Y == 0)
    if zeros.any():
        believing = fit(set_aside(copy_of(start), member.problem.records.set_aside & ~zeros), False)
        if not _harms_the_rest(believing.inference.member(), member):
            wrong &= ~zeros

    if wrong.equal(repeats):
        return without
    return fit(set_aside(start, already | wrong) if wrong.any() else start, True)


def _harms_the_rest(believing: Member, doubting: Member) -> bool:
    """Whether the readings that both have are much less likely under the first, as a likelihood ratio test has it."""
    data = doubting.data
    least_std = _LEAST_STD * data.sensor_scale * data.units.of(data.network, data.sensors)
    gains = _left_out_deviances(believing, least_std) - _left_out_deviances(doubting, least_std)
    return bool(gains.nansum() > BEYOND_DOUBT)


@torch.no_grad()
def _left_out_deviances(member: Member, least_std: Tensor) -> Tensor:
    """``n x m``: minus twice each reading's log density given all the others, in the user's units; NaN in the gaps."""
    data = member.data
    evidence = evidence_of(member)
    units = data.stack(data.units.of(data.network, data.sensors))
    error, std = evidence.factor.leave_readings_out(evidence.residual)
    variance = (std * units).square() + data.stack(least_std).square()
    deviances = (error * units).square() / variance + variance.log()
    return data.in_all_rows(data.unstack(deviances), torch.nan)
