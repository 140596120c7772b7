r"""The step on the hyperparameters: Fisher scoring with the average information, as in AI-REML.

With :math:`S` the readings' covariance and :math:`v_i = (\partial_i S) S^{-1} y`, that information is
:math:`\tfrac12 v_i^\top S^{-1} v_j`. So a step takes one gradient of the objective and a few products with :math:`S`.
A line search would assemble :math:`S` many times, for an objective that the next linearisation replaces.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gpgraph.exceptions import InputError
from gpgraph.inference.hyperparameters import PROBE, Hyperparameters
from gpgraph.inference.mll import ConservedMarginalLogLikelihood, log_prior
from gpgraph.linalg.evidence import ReadingPrior
from gpgraph.utils import lu

_MAX_STEP = 2.5  # in the log of a variance
_LEAST_CURVATURE = 0.02  # of an entry's prior
_WORTH_A_LEAP = 2.0  # in log evidence
_MAX_PROBES = 32  # beyond this many hyperparameters, steps are sized by their changes of sign alone


@dataclass(frozen=True)
class Proposal:
    """A step of the raw hyperparameters from ``origin``, and the objective and its gradient there."""

    origin: Tensor
    step: Tensor
    gradient: Tensor
    objective: float

    @property
    def gain(self) -> float:
        """The rise in the objective that the step promises."""
        return float((self.gradient * self.step).abs().sum()) / 2


class FisherScoring:
    """Proposes steps on whatever the objective's ``forward`` returns.

    Attributes:
        information: The ``k x k`` curvature at the last proposal, with that of the priors.
        variances: Each entry's by its own curvature there; 0 if the readings do not depend on it.
    """

    def __init__(self, mll: ConservedMarginalLogLikelihood, raw: Hyperparameters):
        self.mll = mll
        self.raw = raw
        origin = raw.values()
        self.information = 1e12 * torch.eye(len(origin)).to(origin)
        self.variances = torch.zeros_like(origin)
        self._last_step = torch.zeros_like(origin)
        self._relaxation = torch.ones_like(origin)
        self._curvature = torch.zeros_like(origin)
        self._is_first = True
        raw.assign(origin + PROBE)
        self._last_prior = origin + PROBE, raw.gradient(log_prior(mll.model))
        raw.assign(origin)

    def propose(self, at: Any, prior: ReadingPrior, may_leap: bool = False) -> Proposal:
        """For a method's linearisation ``at``, and the ``prior`` that it gives the readings now."""
        raw = self.raw
        origin = raw.values()
        objective, weight, slope, prior_slope = self._slopes(prior)
        gradient = slope + prior_slope
        is_held = ((origin <= raw.bounds[0]) & (gradient < 0)) | ((origin >= raw.bounds[1]) & (gradient > 0))
        gradient = gradient.masked_fill(is_held, 0.0)
        in_use = slope.abs() > 1e-12
        curvature = self._prior_curvature(origin, prior_slope)
        # A variance that is far too large has a slope and no information; this term bounds its step.
        damping = curvature + (-slope).clamp_min(0) / _MAX_STEP

        if in_use.sum() > _MAX_PROBES:
            return Proposal(origin, self._limited(origin, gradient / (damping + gradient.abs())), gradient, objective)

        information = weight * self._average_information(at, prior, in_use)
        self.information = information + curvature.diag()
        own = information.diagonal()
        self.variances = in_use / (own + curvature)
        step = lu.solve(information * (~is_held).outer(~is_held) + damping.diag(), gradient)
        # Where the readings decide, the evidence is far more like a parabola in a precision than in its logarithm.
        bend = (raw.powers * own / (own + damping)).clamp_min(1e-6)
        step = -(-bend * step).clamp_min(-0.9).log1p() / bend
        proposal = Proposal(origin, self._limited(origin, step), gradient, objective)

        leap, leap_gain = _leap(slope * raw.may_leap, own, origin)
        if may_leap and proposal.gain < _WORTH_A_LEAP and (leap_gain > _WORTH_A_LEAP).any():
            best = leap_gain.argmax()
            proposal.step[best] = leap[best]
            proposal.gradient[best] = 2 * leap_gain[best] / leap[best]
        return proposal

    def _limited(self, origin: Tensor, step: Tensor) -> Tensor:
        """Cut to the longest step and to the bounds, and shortened in the entries that have been changing sign."""
        longest = _MAX_STEP / self.raw.powers.clamp_min(1)
        step = step.clamp(-longest, longest)
        has_turned = step * self._last_step < 0
        self._relaxation = (self._relaxation * torch.where(has_turned, 0.5, 1.3)).clamp(0.01, 1)
        self._last_step = step
        return (step * self._relaxation).clamp(*(self.raw.bounds - origin))

    @torch.no_grad()
    def _average_information(self, at: Any, prior: ReadingPrior, in_use: Tensor) -> Tensor:
        factor = prior.factor(prior.noise)
        multipliers = factor.solve(prior.data.readings - prior.mean)
        whitened = factor.whiten(self.raw.covariance_changes(at, multipliers, in_use) / PROBE)
        return whitened.mT @ whitened / 2

    def _slopes(self, prior: ReadingPrior) -> tuple[float, Tensor, Tensor, Tensor]:
        """The objective, not divided; the evidence's weight in it; the slope that it owes to that; and the rest.

        The rest is from the priors, and from whatever else a user's objective adds.
        """
        with prior.cut_densities() as cuts:
            objective = self.mll(prior, self.mll.model.train_targets) * len(prior.mean)
        if not cuts:
            raise InputError(f"{type(self.mll).__name__}.forward must call super().forward, which gives the evidence.")
        densities, leaves = zip(*cuts, strict=True)
        weights = torch.stack(torch.autograd.grad(objective, leaves, retain_graph=True, materialize_grads=True))
        rest = self.raw.gradient(objective, retain_graph=True)
        return float(objective.detach()), weights.sum(), self.raw.gradient(weights @ torch.stack(densities)), rest

    def _prior_curvature(self, values: Tensor, slope: Tensor) -> Tensor:
        """By the secant from the last proposal."""
        last_values, last_slope = self._last_prior
        # The first probe saw the priors alone, and not what else the objective adds.
        comparable = self.raw.gradient(log_prior(self.mll.model)) if self._is_first else slope
        self._is_first = False
        moved = values - last_values
        self._curvature = ((last_slope - comparable) / moved).where(moved.abs() > PROBE / 2, self._curvature)
        self._last_prior = values, slope
        return self._curvature.clamp_min(_LEAST_CURVATURE)


def _leap(slope: Tensor, information: Tensor, raw: Tensor) -> tuple[Tensor, Tensor]:
    """The rise of a log standard deviation that a scoring step on its variance gives, and the gain that it promises.

    One that sank while the tempering hid it has no slope left in its logarithm, but it still has in its square. The
    rise ends where ``raw`` is 0, at half the bound, since one that no reading sees has no information.
    """
    longest = (-2 * raw.clamp(-100, 0)).expm1() / 2
    ratio = (slope.clamp_min(0) / information.clamp_min(1e-300)).minimum(longest)
    return (2 * ratio).log1p() / 2, slope * ratio / 2
