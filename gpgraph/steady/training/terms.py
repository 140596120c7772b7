"""When a term joins the fit, and when it leaves.

Each has a learned prior scale, which shrinks if the term is idle. But an idle term still costs time, so what is idle
near the optimum leaves, and a side of the shape that is not there joins only once the evidence calls for it. The two
sides are the symmetric bend, ``"shape"``, and the one that changes sign, ``"rectifying"``.
"""

from collections.abc import Collection

import torch
from torch import Tensor

from gpgraph.inference import persistent_errors
from gpgraph.inference.multi_start import WORTH_A_TERM
from gpgraph.laws.carried import CarriedMean
from gpgraph.laws.priors import positive
from gpgraph.linalg.evidence import ReadingFactor, ReadingPrior
from gpgraph.steady import outliers
from gpgraph.steady.annealing import Annealer
from gpgraph.steady.inference import SteadyInference
from gpgraph.steady.linearisation import Linearisation
from gpgraph.steady.model import SteadyModel
from gpgraph.steady.training import trends
from gpgraph.steady.training.scores import Spectrum, best_scale, loss_without, spectrum

INSISTENCE = 0.1  # the log evidence for each reading with which data overrule a strong expectation
_IDLE = 2.0  # a term that brings less log evidence is dropped
_OF_READING = 0.9  # the share of a meter's noise variance that goes with each reading, if any does
_CUTOFF = 3e-3  # of a meter's RMS reading: the standard deviation of the flux when it logs exactly 0
_OTHER_NOISE = 1.0  # the log evidence that another form of the meters' noise must bring
# An error stays as long as the one that implies it does; see the prior that ties them in ConditionErrors.
_IMPLIED_BY = {"systematic": "random", "random": "common"}

# A small problem has the shape from the start. An idle one costs a dozen rounds.
_FEW_FLUXES = 10_000  # edges times snapshots, up to which a problem is small
_FEW_READINGS = 1000  # readings, up to which a problem is small


@torch.no_grad()
def prepare(inference: SteadyInference, terms: Collection[str] | None) -> None:
    """Undo what an earlier fit decided, and take the terms that are asked for."""
    inference.band_factor.fill_(1.0)
    inference.rivals.clear()
    inference.errors.revive()
    inference.power_law.free_exponents()
    inference.chooses_terms = terms is None
    if isinstance(inference.power_law, CarriedMean):  # it keeps the terms that it was given
        inference.chooses_terms = False
        return
    is_small = inference.edges.fluxes.numel() <= _FEW_FLUXES and len(inference.data.readings) <= _FEW_READINGS
    trends.prepare(inference, terms, is_small)
    if terms is not None:
        take(inference, terms)
    elif is_small and not (inference.power_law.has_known_form or inference.has_begun):
        take(inference, ["shape"])


@torch.no_grad()
def take(model: SteadyModel, names: Collection[str]) -> None:
    """Give the shape just these sides, whatever the evidence says, and if that changes it, begin again."""
    shape = model.power_law.shape
    wanted = ["shape" in names or "rectifying" in names, "rectifying" in names]
    if shape.sides.tolist() == wanted:
        return
    shape.centre_on(model.data.network.drops(model.potentials))
    for side, is_wanted in enumerate(wanted):
        if is_wanted:
            shape.admit(side)
        else:
            shape.dismiss(side)
    model.restart()


@torch.no_grad()
def admit(annealer: Annealer, at: Linearisation, prior: ReadingPrior, is_near: bool) -> bool:
    """Let an outlier, a side of the shape or a trend join. Returns whether any has, which outdates the linearisation.

    Laws of a known form get a shape only near the optimum, for what the other terms have left, and only if data insist.
    """
    if annealer.admit_outlier(at, prior):
        return True

    model = annealer.model
    has_known_form = at.power_law.has_known_form
    may_bend = not at.power_law.shape.sides.all() and (is_near or not has_known_form)
    may_trend = is_near and not all(trend.is_on for trend in at.power_law.trends.values())
    if not model.chooses_terms or annealer.lag > 1 or not (may_bend or may_trend):
        return False

    residual = at.data.readings - prior.mean
    factor = prior.factor(model.noise())
    needed = max(WORTH_A_TERM, INSISTENCE * len(residual)) if has_known_form else WORTH_A_TERM
    has_bent = may_bend and _admit_shape(at, factor, residual, needed)
    return has_bent or (may_trend and trends.admit(at, factor, residual))


@torch.no_grad()
def prune(annealer: Annealer, at: Linearisation, prior: ReadingPrior) -> bool:
    """Drop the terms that are idle, and choose the form of the noise. Returns whether the linearisation is outdated."""
    model = annealer.model
    factor = prior.factor(model.noise())
    residual = at.data.readings - prior.mean

    has_other_noise = _choose_meters_noise(model, prior, factor, residual)
    idle_errors = _idle_errors(model, at, factor, residual)
    model.errors.drop(idle_errors)
    has_lost_side = model.chooses_terms and _dismiss_shape(at, factor, residual)
    has_lost_trend = model.chooses_terms and trends.dismiss(model, at, factor, residual)
    has_lost_outlier = not annealer.holds_hypothesis and outliers.dismiss(at, factor, residual)

    has_changed = has_lost_outlier or has_lost_side or has_lost_trend or bool(idle_errors)
    if has_changed:
        annealer.follow_jump(at)
    return has_other_noise or has_changed


def _choose_meters_noise(model: SteadyModel, prior: ReadingPrior, factor: ReadingFactor, residual: Tensor) -> bool:
    """Choose whether meters have a cutoff, and whether they err by a share of each reading or of their range.

    Returns whether either has changed.
    """
    if model.problem.choices.likelihood is not None or not model.errors.is_metered:
        return False
    switches = [(model.cutoff, _CUTOFF)] * model.data.has_zeros + [(model.of_reading, _OF_READING)]
    first = best = factor.log_density(residual)
    for value, when_on in switches:
        value.copy_(when_on - value)
        evidence = prior.factor(model.noise()).log_density(residual)
        if evidence > best + _OTHER_NOISE:
            best = evidence
        else:
            value.copy_(when_on - value)
    return bool(best > first)


def _idle_errors(model: SteadyModel, at: Linearisation, factor: ReadingFactor, residual: Tensor) -> list[str]:
    """The errors' prior scales that have no floor and that the evidence has no use for, by backward elimination."""

    def evidence_without(prior_scales: list[str]) -> float:
        muted = [name for name, group in at.error_effects.groups.items() if group.prior_scale in prior_scales]
        return float(at.prior(muted=muted).log_density(at.data.readings, factor.noise))

    floored = {"setting", *persistent_errors.KINDS, *model.errors.floored(model.tempering)}
    droppable = [name for name in model.errors.prior_scales() if name not in floored]
    if not droppable:
        return []
    needed = float(factor.log_density(residual)) - _IDLE
    if evidence_without(droppable) > needed:
        return droppable

    idle: list[str] = []
    for name in reversed(droppable):
        is_implied = _IMPLIED_BY.get(name) in set(droppable) - set(idle)
        if not is_implied and evidence_without([*idle, name]) > needed:
            idle.append(name)
    return idle


def _admit_shape(at: Linearisation, factor: ReadingFactor, residual: Tensor, needed: float) -> bool:
    """Admit each side that raises the log evidence by more than is ``needed``. Returns whether any has joined."""
    shape = at.power_law.shape
    shape.centre_on(at.data.network.drops(at.flow.potentials))
    terms_before = shape.terms
    for side, (gain, prior_scale) in enumerate(map(best_scale, _spectra(at, factor, residual))):
        if not shape.sides[side] and gain > needed:
            shape.admit(side, prior_scale)
        needed += max(float(gain), 0.0)  # where flows keep their direction, both sides do the same
    return shape.terms != terms_before


def _dismiss_shape(at: Linearisation, factor: ReadingFactor, residual: Tensor) -> bool:
    """Drop an idle side, and say whether there was one. One at most, since either may stand in for the other."""
    shape = at.power_law.shape
    if not shape.is_on:
        return False
    spectra = _spectra(at, factor, residual)
    for side in reversed(shape.sides.nonzero()[:, 0].tolist()):
        if loss_without(spectra[side], positive("bend_spread", shape)[side].square()) < _IDLE:
            shape.dismiss(side)
            return True
    return False


def _spectra(at: Linearisation, factor: ReadingFactor, residual: Tensor) -> list[Spectrum]:
    """One for each side of the shape."""
    mean = at.power_law
    drops = mean.lifted(at.edges.inputs)
    steps = mean.by_kind(mean.shape.steps(drops).mul_(at.law_fluxes.unsqueeze(-1)))
    symmetric = at.effect(steps)
    rectifying = at.effect(steps.mul_(drops.sign().unsqueeze(-1)))
    return [spectrum(factor, effects, residual) for effects in (symmetric, rectifying)]
