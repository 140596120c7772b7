r"""Which other hypotheses may explain the readings, by score tests on the linear model of a fitted one.

A fault adds a pattern :math:`a`, with the prior variance :math:`v`, to readings with the residual :math:`r` and the
covariance :math:`S`. With :math:`\lambda = a^\top S^{-1} a` and :math:`b = a^\top S^{-1} r`, the log evidence rises by

.. math:: \frac{1}{2} \left( \frac{v b^2}{1 + v \lambda} - \log (1 + v \lambda) \right).

A fit without the right fault has swollen some prior scale to absorb it, and then no fault gains much (masking). So each
is also tested with those scales lowered.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Parameter

from gpgraph.inference.base import copied
from gpgraph.inference.condition_errors import LARGE_DATUM_STD
from gpgraph.inference.mll import log_prior
from gpgraph.linalg.evidence import ReadingFactor
from gpgraph.steady import outliers
from gpgraph.steady.hypotheses import Cause, Fault, Hypothesis, edge_log_odds, hypothesis_of, log_prior_odds
from gpgraph.steady.linearisation import Linearisation
from gpgraph.steady.model import SteadyModel

Lowering = Callable[[SteadyModel], None]  # of prior scales, in place

_LEAST_RISE = 0.5  # in log evidence, for the readings to speak against a guess
_LEAST_SCORE = 1.5  # in standard deviations, for them to point to a datum, which they seldom tell from a conductance
_FELT_SHIFT = 3.0  # in standard deviations, from which a member of the least weight widens a band by a tenth
_JUMP_ERROR = 0.01  # of the misfit that a jump removes: how far off its formula may be
_TIGHTER = math.log(3)  # taken off the logarithm of the edges' spread
_PLAINER = math.log(10)  # taken off the logarithm of each scale that can bend a law
_SLIGHT_TREND = math.log(0.05)  # the most that is left of the scale of a column or a field
_STATED_EXCESS = math.log(0.4)  # the most that is left of what the fit has added to the stated errors


class Proposal(NamedTuple):
    """A hypothesis, and how to start its fit from the one that proposed it.

    Attributes:
        hypothesis: All its faults.
        gain: The rise in log posterior that the linear model foretells.
        jumps: The changes of log conductance that its new outliers begin with, by edge.
        lowering: Of the prior scales, if the fault shows best so.
    """

    hypothesis: Hypothesis
    gain: float
    jumps: dict[int, float]
    lowering: Lowering | None


class _Base(NamedTuple):
    """The linear model under a hypothesis, to which faults may be added. ``evidence`` has the hyperpriors in it."""

    hypothesis: Hypothesis
    at: Linearisation
    factor: ReadingFactor
    residual: Tensor
    evidence: float


@torch.no_grad()
def proposals(inference: SteadyModel, least_gain: float, is_first: bool) -> list[Proposal]:
    """Those that may gain so much: that add a fault, move an outlier, or mend all faults.

    The search's first fit also proposes other faults in place of all its own.
    """
    member = inference.member()
    at = member.linearisation
    noise = member.factor.noise
    own = hypothesis_of(inference.power_law, inference.errors)
    fitted = _base(inference, own, at, member.factor, member.residual)
    to_beat = fitted.evidence + _log_odds(own, inference)

    found = list(_additions(inference, fitted, noise, to_beat, least_gain))
    for edge in inference.power_law.far.nonzero()[:, 0].tolist():
        found += _moves(inference, edge)
    if own:
        mended = _base_under(frozenset(), inference, at, noise)
        found.append(Proposal(frozenset(), mended.evidence - to_beat, {}, None))
        if is_first:
            found += _additions(inference, mended, noise, to_beat, least_gain)
    return [proposal for proposal in found if proposal.gain > least_gain]


def _additions(
    inference: SteadyModel, base: _Base, noise: Tensor, to_beat: float, least_gain: float
) -> Iterator[Proposal]:
    """Each further fault that the readings speak for, with the prior scales as they are or lowered."""
    own = hypothesis_of(inference.power_law, inference.errors)
    kept = base.hypothesis
    to_count = to_beat + least_gain - _log_odds(kept, inference)
    for lowering, tests, of_relearning in _trials(inference):
        with _lowered(inference, base.at, lowering) as at:
            lowered = base if lowering is None else _base_under(kept, inference, at, noise)
            evidence = lowered.evidence + min(of_relearning, abs(lowered.evidence - base.evidence))
            additions = [each for test in tests for each in test(lowered, to_count - evidence)]
        for faults, rise, jumps in additions:
            if not faults & own:
                gain = evidence + rise + _log_odds(kept | faults, inference) - to_beat
                yield Proposal(kept | faults, gain, jumps, lowering)


def _trials(inference: SteadyModel) -> Iterator[tuple[Lowering | None, tuple[Callable, ...], float]]:
    """Each lowering, the tests that it suits, and about the log evidence that learning the scales again adds."""
    yield None, (_outliers, _datums, _shifts), 0.0
    has_guesses = np.isfinite(inference.power_law.known.conductance).any()  # or else the spread cannot fall far
    yield _tighten, (_outliers, _shifts), 1.5 if has_guesses else 0.0
    if len(inference.errors.gauges):
        yield _make_plain, (_datums,), 3.0


def _log_odds(hypothesis: Hypothesis, inference: SteadyModel) -> float:
    return log_prior_odds(hypothesis, inference.power_law, inference.errors)


def _moves(fitted: SteadyModel, outlier: int) -> Iterator[Proposal]:
    """Other places for an outlier. It goes back to its guess, and the edges' jumps from there are compared.

    Two large changes do not add up in the linear model, so the network is solved again in between.
    """
    model = copied(fitted, fitted.problem)
    mean = model.power_law
    at = model.linearise()
    mean.far[outlier] = False
    mean.deviation[outlier] = 0.0
    model.follow(at.conditioned.laws(at.weights), at)
    model.edges.rescale()

    at = model.linearise()
    prior = at.prior()
    factor = prior.factor(model.noise() + (_JUMP_ERROR * model.misfits()).square())
    edges, rises, changes, _ = outliers.jumps(at, factor, at.data.readings - prior.mean, _LEAST_RISE)
    gains = rises + edge_log_odds(mean)[edges]
    is_rival = (edges != outlier) & (rises > _LEAST_RISE)
    gains = gains - torch.cat([gains, gains.new_zeros(1)]).max()  # the fitted one is no worse than any, or than none
    others = hypothesis_of(mean, model.errors)
    for edge, gain, change in zip(*(part[is_rival].tolist() for part in (edges, gains, changes)), strict=True):
        yield Proposal(others | {Fault(Cause.EDGE, edge)}, gain, {edge: change}, None)


def _base(
    inference: SteadyModel, hypothesis: Hypothesis, at: Linearisation, factor: ReadingFactor, residual: Tensor
) -> _Base:
    # A shape that is lowered would be dismissed, and its hyperprior with it.
    hyperprior = log_prior(inference.edges) - log_prior(inference.power_law.shape) + log_prior(inference.errors)
    return _Base(hypothesis, at, factor, residual, float(factor.log_density(residual) + hyperprior))


def _base_under(kept: Hypothesis, inference: SteadyModel, at: Linearisation, noise: Tensor) -> _Base:
    """The linear model with all of the model's faults, or with none."""
    mean = inference.power_law
    dropped = hypothesis_of(mean, inference.errors) - kept
    causes = {fault.cause for fault in dropped}
    edges = torch.tensor([fault.place for fault in dropped if fault.cause is Cause.EDGE], dtype=torch.int64)
    variance_factors, effect = outliers.as_guessed(at, edges)

    is_shifted = mean.is_shifted
    if Cause.SHIFT in causes:
        mean.is_shifted = torch.zeros_like(is_shifted)
        at = at.under(at.conditioned)
        mean.is_shifted = is_shifted
    prior = at.prior(variance_factors, muted=["large_datums"] * (Cause.DATUM in causes))
    return _base(inference, kept, at, prior.factor(noise), at.data.readings - prior.mean - effect)


_Addition = tuple[Hypothesis, float, dict[int, float]]  # the faults, the rise in log evidence, and the jumps


def _outliers(base: _Base, needed: float) -> Iterator[_Addition]:
    """Each edge whose jump raises the log evidence by what is ``needed``."""
    needed = max(needed, _LEAST_RISE)
    jumps = outliers.jumps(base.at, base.factor, base.residual, needed)
    for edge, rise, change, shift in zip(*(part.tolist() for part in jumps), strict=True):
        # Among many edges some are always in the tail, and if the readings fix them, a member would change nothing.
        if rise > needed and math.log(shift**2 / _FELT_SHIFT**2 + 1e-300) > min(needed - rise, 0.0):
            yield frozenset([Fault(Cause.EDGE, edge)]), rise, {edge: change}


def _datums(base: _Base, needed: float) -> Iterator[_Addition]:
    """Each gauge whose large datum does so."""
    data = base.at.data
    gauges = base.at.error_effects.errors.gauges
    patterns = LARGE_DATUM_STD * (data.sensors[data.sensor].unsqueeze(-1) == gauges).to(base.residual)
    information, scores = _score_terms(base, patterns)
    rises = _rise(information.diagonal(), scores)
    is_proposed = (rises > needed) & (scores.square() > _LEAST_SCORE**2 * information.diagonal())
    for gauge, rise in zip(gauges[is_proposed].tolist(), rises[is_proposed].tolist(), strict=True):
        yield frozenset([Fault(Cause.DATUM, gauge)]), rise, {}


def _shifts(base: _Base, needed: float) -> Iterator[_Addition]:
    """The kinds that have shifted, by forward selection, since one in series with another may explain nothing alone."""
    at = base.at
    if "shift" not in at.shared_effects:
        return
    information, scores = _score_terms(base, at.shared_effects["shift"] * at.power_law.shifted_std())
    chosen: list[int] = []
    total = 0.0
    for _ in scores:
        rises = _rise(information.diagonal(), scores)
        rises[chosen] = 0.0
        kind = int(rises.argmax())
        if rises[kind] <= 0:
            return
        chosen.append(kind)
        total += float(rises[kind])
        if total > max(needed, _LEAST_RISE):
            yield frozenset(Fault(Cause.SHIFT, each) for each in chosen), total, {}

        # The others' terms once this pattern is in the covariance, by the Sherman-Morrison formula.
        explained = information[kind] / (1 + information[kind, kind])
        scores = scores - explained * scores[kind]
        information = information - explained.outer(information[kind])


def _score_terms(base: _Base, patterns: Tensor) -> tuple[Tensor, Tensor]:
    r""":math:`A^\top S^{-1} A` and :math:`A^\top S^{-1} r`, for patterns that have a prior variance of 1."""
    whitened = base.factor.whiten(torch.column_stack([patterns, base.residual]))
    gram = whitened.mT @ whitened
    return gram[:-1, :-1], gram[:-1, -1]


def _rise(information: Tensor, scores: Tensor) -> Tensor:
    return (scores.square() / (1 + information) - information.log1p()) / 2


@contextmanager
def _lowered(inference: SteadyModel, at: Linearisation, lowering: Lowering | None) -> Iterator[Linearisation]:
    """The linearisation under lowered prior scales, which are put back afterwards."""
    if lowering is None:
        yield at
        return
    amplitude = inference.edges.covar_module.base_kernel
    outputscale = amplitude.outputscale
    before = [(each, each.data.clone()) for each in inference.all_parameters().values() if each.requires_grad]
    lowering(inference)
    yield at.under(at.conditioned.rescaled((amplitude.outputscale / outputscale).view(-1, 1, 1)))
    for parameter, value in before:
        parameter.data.copy_(value)


def _tighten(inference: SteadyModel) -> None:
    """Take the edges to be nearer their guesses. One edge that is far off swells the spread of all, or a trend."""
    mean = inference.power_law
    for raw in _learned(mean, "raw_spread"):
        raw.data.sub_(_TIGHTER)
    for raw in (raw for trend in mean.trends.values() if trend.is_on for raw in _learned(trend, "raw_spread")):
        raw.data.sub_(_PLAINER).clamp_max_(_SLIGHT_TREND)
    for raw in _learned(mean, "raw_excess", "raw_shift_spread"):
        raw.data.clamp_max_(_STATED_EXCESS)


def _make_plain(inference: SteadyModel) -> None:
    """Take the laws to be nearer a power, and the sources nearer what is given. Either can mimic a datum."""
    for raw in _learned(inference.edges.covar_module.base_kernel, "raw_outputscale"):
        raw.data.clamp_max_(0.0).sub_(2 * _PLAINER)
    of_shape = _learned(inference.power_law.shape, "raw_bend_spread", "raw_stretch_spread")
    for raw in of_shape + _learned(inference.errors, "raw_outflow", "raw_datum"):
        raw.data.clamp_max_(0.0).sub_(_PLAINER)


def _learned(module: torch.nn.Module, *names: str) -> list[Parameter]:
    """Those of the named parameters that it has, and that the user has not frozen."""
    return [raw for name, raw in module.named_parameters(recurse=False) if name in names and raw.requires_grad]
