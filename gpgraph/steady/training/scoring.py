"""Newton-like steps on the hyperparameters, for one gradient of the marginal likelihood each."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gpgraph.exceptions import InputError
from gpgraph.inference.mll import ConservedMarginalLogLikelihood, log_prior
from gpgraph.linalg.evidence import ReadingPrior
from gpgraph.steady.linearisation import Linearisation
from gpgraph.steady.training.hyperparameters import PROBE, Hyperparameters
from gpgraph.utils import lu

_MAX_STEP = 2.5  # in the log of a variance
_LEAST_CURVATURE = 0.02
_FAR_BEHIND = 3.0
_WORTH_A_LEAP = 2.0
_MAX_PROBES = 32  # beyond this many hyperparameters, steps are sized by their changes of sign alone
_MOST_WIDENING = 2.0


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


class Scoring:
    """Average-information scoring, as used for variance components.

    A line search would take many assemblies of the readings' covariance in every round, for an objective that the next
    linearisation replaces.
    """

    def __init__(self, mll: ConservedMarginalLogLikelihood):
        self.mll = mll
        self.inference = mll.model.inference
        self.raw = Hyperparameters(mll.model, mll.model.inference)
        origin = self.raw.values()
        self._variances = self._last_step = torch.zeros_like(origin)
        self._relaxation = torch.ones_like(origin)
        self._curvature = torch.zeros_like(origin)
        self._is_first = True
        self.raw.assign(origin + PROBE)
        self._last_prior = origin + PROBE, self.raw.gradient(log_prior(mll.model))
        self.raw.assign(origin)

    def propose(self, at: Linearisation, prior: ReadingPrior) -> Proposal:
        raw = self.raw
        origin = self.raw.values()
        objective, weight, slope, prior_slope = self._slopes(prior)
        gradient = slope + prior_slope
        curvature = self._prior_curvature(origin, prior_slope)
        # A variance that is far too large has a slope and no information; this term bounds its step.
        damping = curvature + (-slope).clamp_min(0) / _MAX_STEP
        in_use = slope.abs() > 1e-12
        leap = leap_gain = torch.zeros_like(gradient)
        if in_use.sum() <= _MAX_PROBES:
            information = weight * raw.information(at, prior, in_use)
            step = lu.solve(information + damping.diag(), gradient)
            own = information.diagonal()
            # Where the readings decide, the evidence is far more like a parabola in a precision than in its logarithm.
            bend = (raw.powers * own / (own + damping)).clamp_min(1e-6)
            step = -(-bend * step).clamp_min(-0.9).log1p() / bend
            (leap, leap_gain) = _leap(slope * raw.of_errors, own, origin)
            self._variances = in_use / (own + curvature)
        else:
            step = gradient / (damping + gradient.abs())
        longest = _MAX_STEP / raw.powers.clamp_min(1)
        step = step.clamp(-longest, longest)
        self._relaxation = (self._relaxation * torch.where(step * self._last_step < 0, 0.5, 1.3)).clamp(0.01, 1)
        self._last_step = step
        proposal = Proposal(origin, step * self._relaxation, gradient, objective)
        if self.inference.lag < 1 and proposal.gain < _WORTH_A_LEAP and (leap_gain > _WORTH_A_LEAP).any():
            best = leap_gain.argmax()
            proposal.step[best], proposal.gradient[best] = leap[best], 2 * leap_gain[best] / leap[best]
        return proposal

    def take(self, proposal: Proposal) -> None:
        """The evidence of the linear model is too hopeful while the laws lag behind it. So noise, nugget and errors
        fall no further than would bring the lag to 1, and far behind, nothing else moves."""
        raw = self.raw
        lag = float(self.inference.lag)
        least = math.log(min(max(lag, 1e-9), 1.0)) / raw.powers.clamp_min(1)
        is_slack = raw.of_nugget | raw.of_noise | raw.of_errors
        raw.assign(proposal.origin + proposal.step.maximum(least).where(is_slack, proposal.step * (lag < _FAR_BEHIND)))

    def widen(self) -> None:
        """Move each spread from its mode to about the root of its mean square.

        One that was learned from few values is uncertain, with a variance ``v`` in its logarithm, and its likelihood
        falls far more slowly above the mode than below. It is taken ``exp(2 v)`` times as large, and at most twice.
        Noise and nugget stay: they only stand for what no other term explains.
        """
        per_raw = self.raw.powers / 2
        rise = (2 * per_raw.square() * self._variances).clamp_max(math.log(_MOST_WIDENING))
        rise = rise * ~(self.raw.of_nugget | self.raw.of_noise)
        self.raw.assign(self.raw.values() + rise / per_raw.clamp_min(0.5))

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
        """By the secant from the last round."""
        moved = values - self._last_prior[0]
        fall = self._last_prior[1] - slope
        if self._is_first:  # the probe saw the priors alone, and not what else the objective adds
            fall = self._last_prior[1] - self.raw.gradient(log_prior(self.mll.model))
            self._is_first = False
        self._curvature = (fall / moved).where(moved.abs() > PROBE / 2, self._curvature)
        self._last_prior = values, slope
        return self._curvature.clamp_min(_LEAST_CURVATURE)


def _leap(slope: Tensor, information: Tensor, raw: Tensor) -> tuple[Tensor, Tensor]:
    """The rise of a log standard deviation that a scoring step on its variance gives, and the gain that it promises.

    A spread that sank while the noise floor hid it has no slope left in its logarithm, but it still has in its square.
    The rise ends where ``raw`` is 0, at half the spread's bound, since one that no reading sees has no information.
    """
    ratio = (slope.clamp_min(0) / information.clamp_min(1e-300)).minimum((-2 * raw.clamp(-100, 0)).expm1() / 2)
    return (2 * ratio).log1p() / 2, slope * ratio / 2
