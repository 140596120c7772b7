r"""When a term joins the climb, and when it leaves.

Each has a learned spread, which shrinks if the term is idle. But an idle term still costs time, so what is idle near
the top of the climb leaves, and a side of the shape that is not there joins only once the evidence calls for it.

The shape's bends add :math:`\sigma^2 U U^\top` to the readings' covariance, so along the eigenvectors of
:math:`U^\top S^{-1} U` the evidence is a closed form in their spread.
"""

from collections.abc import Collection

import torch
from torch import Tensor

from gpgraph.inference.multi_start import WORTH_A_TERM
from gpgraph.laws.priors import positive
from gpgraph.linalg.evidence import ReadingFactor, ReadingPrior
from gpgraph.steady import outliers
from gpgraph.steady.annealing import Annealer
from gpgraph.steady.linearisation import Linearisation
from gpgraph.steady.model import SteadyModel

INSISTENCE = 0.1  # the log evidence for each reading with which data overrule a strong expectation
_IDLE = 2.0  # a term that brings less log evidence
_FIRST_PRIOR_SCALES = 0.003 * 1.6 ** torch.arange(12, dtype=torch.float64, device="cpu").unsqueeze(-1)  # of a new side
_IMPLIED_BY = {"systematic": "random", "random": "common"}  # see the prior that ties them


@torch.no_grad()
def take(inference: SteadyModel, names: Collection[str]) -> None:
    """Give the shape just these sides, whatever the evidence says, and if that changes it, begin again."""
    shape = inference.power_law.shape
    wanted = [bool(names), "rectifying" in names]
    if shape.sides.tolist() != wanted:
        shape.centre_on(inference.data.network.drops(inference.potentials))
        for side, is_wanted in enumerate(wanted):
            shape.admit(side) if is_wanted else shape.dismiss(side)
        inference.restart()


@torch.no_grad()
def admit(annealer: Annealer, at: Linearisation, prior: ReadingPrior, is_near: bool) -> bool:
    """Let an edge jump, or a side of the shape join. Returns whether either has, which outdates the linearisation.

    Laws of a known form get a shape only near the top, for what the other terms have left, and only if data insist.
    """
    inference = annealer.model
    if annealer.admit_outlier(at, prior):
        return True
    shape = at.power_law.shape
    residual = at.data.readings - prior.mean
    is_known = at.power_law.has_known_form
    if not inference.chooses_terms or shape.sides.all() or annealer.lag > 1 or (is_known and not is_near):
        return False
    shape.centre_on(at.data.network.drops(at.flow.potentials))
    needed = max(WORTH_A_TERM, INSISTENCE * len(residual) * is_known)
    before = shape.terms
    prior_scales = _FIRST_PRIOR_SCALES.to(residual)
    for side, (strengths, squares) in enumerate(_spectra(at, prior.factor(inference.noise()), residual)):
        signal = prior_scales.square() * strengths
        gains = (prior_scales.square() * squares / (1 + signal) - signal.log1p()).sum(-1) / 2
        if not shape.sides[side] and gains.max() > needed:
            shape.admit(side, prior_scales[gains.argmax(), 0])
        needed += max(float(gains.max()), 0.0)  # where flows keep their direction, both sides do the same
    return shape.terms != before


@torch.no_grad()
def prune(annealer: Annealer, at: Linearisation, prior: ReadingPrior) -> bool:
    """Drop the terms that are idle. Returns whether there were any, which outdates the linearisation."""
    inference = annealer.model
    factor = prior.factor(inference.noise())
    residual = at.data.readings - prior.mean
    idle = _idle_errors(inference, at, factor, residual)
    inference.errors.drop(idle)
    is_straighter = inference.chooses_terms and _dismiss_shape(at, factor, residual)
    has_changed = outliers.dismiss(at, factor, residual) or is_straighter or bool(idle)
    if has_changed:
        annealer.follow_jump(at)
    return has_changed


def _idle_errors(inference: SteadyModel, at: Linearisation, factor: ReadingFactor, residual: Tensor) -> list[str]:
    """Those of the errors' spreads that the evidence has no use for, and that have no floor."""

    def evidence_without(muted: list[str]) -> float:
        return float(at.prior(muted=muted).log_density(at.data.readings, factor.noise))

    floored = {"setting", *inference.errors.floored(inference.tempering)}
    prior_scales = [name for name in inference.errors.prior_scales() if name not in floored]
    idle = list[str]()
    if not prior_scales or evidence_without(prior_scales) > (needed := float(factor.log_density(residual)) - _IDLE):
        return prior_scales
    for name in prior_scales[::-1]:
        is_implied = _IMPLIED_BY.get(name) in set(prior_scales) - set(idle)
        idle += [name] if not is_implied and evidence_without([*idle, name]) > needed else []
    return idle


def _dismiss_shape(at: Linearisation, factor: ReadingFactor, residual: Tensor) -> bool:
    """One side at most, since either may stand in for the other."""
    shape = at.power_law.shape
    spectra = _spectra(at, factor, residual) if shape.is_on else []
    for side in shape.sides.nonzero()[:, 0].tolist()[::-1]:
        (strengths, squares) = spectra[side]
        variance = positive("bend_spread", shape)[side].square()
        left = (1 - variance * strengths).clamp_min(1e-14)
        if (variance * squares / left + left.log()).sum() / 2 < _IDLE:
            shape.dismiss(side)
            return True
    return False


def _spectra(at: Linearisation, factor: ReadingFactor, residual: Tensor) -> list[tuple[Tensor, Tensor]]:
    r"""For each side, the eigenvalues, and the squares of :math:`U^\top S^{-1} y` along their vectors."""
    mean = at.power_law
    found = []
    drops = mean.lifted(at.edges.inputs)
    steps = mean.by_kind(mean.shape.steps(drops).mul_(at.law_fluxes.unsqueeze(-1)))
    for effects in (at.effect(steps), at.effect(steps.mul_(drops.sign().unsqueeze(-1)))):
        whitened = factor.whiten(torch.cat([effects, residual.unsqueeze(-1)], -1))
        gram = whitened.mT @ whitened
        strengths, directions = torch.linalg.eigh(gram[:-1, :-1])
        found.append((strengths.clamp_min(0), (gram[-1, :-1] @ directions).square()))
    return found
