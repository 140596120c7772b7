"""Newton-like steps on the hyperparameters, for one gradient of the marginal likelihood each."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import Module

from gpgraph.algebra.evidence import ReadingPrior
from gpgraph.inference.laplace.linearisation import Linearisation
from gpgraph.inference.objective import ConservedMarginalLogLikelihood, log_prior

_PROBE = 0.02
_MAX_STEP, _MAX_FALL = 2.0, 4.0  # the latter while the laws fit far within the noise floor
_LEAST_CURVATURE = 0.02
_LAG_LIMIT = 3.0
_WORTH_A_LEAP = 2.0
_MAX_PROBES = 32  # beyond this many hyperparameters, steps are sized by their changes of sign alone


@dataclass(frozen=True)
class Proposal:
    """New raw hyperparameters, the rise in the objective that they promise, and the objective at the old ones."""

    values: Tensor
    gain: float
    objective: float


class Scoring:
    r"""Average-information scoring, as used for variance components.

    The curvature is :math:`\tfrac12 v_i^\top S^{-1} v_j` with :math:`v_i = (\partial_i S) S^{-1} y`, which takes only
    products with :math:`S`. A line search would take many assemblies of :math:`S` in every round, for an objective
    that the next linearisation replaces.
    """

    def __init__(self, mll: ConservedMarginalLogLikelihood):
        self.mll = mll
        self.parameters = [parameter for parameter in mll.model.parameters() if parameter.requires_grad]
        self._entries = [(parameter, place) for parameter in self.parameters for place in range(parameter.numel())]
        self._last_step = torch.zeros_like(_flat(self.parameters))
        self.inference = inference = mll.model.inference
        edges = inference.edges
        owners = edges.covar_module, edges.likelihood, inference.likelihood, edges.mean_module, inference.errors
        self._owned = [self._within(owner) for owner in owners]
        self._is_slack = self._owned[1] | self._owned[2] | self._owned[4]
        self._relaxation = torch.ones_like(self._last_step)

    def propose(self, linearisation: Linearisation, prior: ReadingPrior) -> Proposal:
        """While the laws lag behind the linear model, its evidence is too hopeful: only noise and nugget grow."""
        evidence, of_prior = self.mll.log_evidence(prior, self.mll.model.train_targets), log_prior(self.mll.model)
        objective, origin = float((evidence + of_prior).detach()), _flat(self.parameters)
        if not self.parameters:
            return Proposal(origin, 0.0, objective)
        prior_gradient = self._gradient(of_prior)
        gradient = self._gradient(evidence) + prior_gradient
        self.assign(origin + _PROBE)
        prior_curvature = (prior_gradient - self._gradient(log_prior(self.mll.model))) / _PROBE
        self.assign(origin)
        fall = _MAX_FALL if self.inference.is_ahead else _MAX_STEP
        # A variance that is far too large has a slope and no information; this term bounds its step.
        damping = prior_curvature.clamp_min(_LEAST_CURVATURE) + (prior_gradient - gradient).clamp_min(0) / fall
        in_use = (gradient - prior_gradient).abs() > 1e-12
        leap = leap_gain = torch.zeros_like(gradient)
        if in_use.sum() <= _MAX_PROBES:
            information = self._information(linearisation, prior, in_use)
            step = torch.linalg.solve(information + damping.diag(), gradient)
            leap, leap_gain = _leap((gradient - prior_gradient) * self._owned[4], information.diagonal(), origin)
        else:
            step = gradient / (damping + gradient.abs())
        step = step.clamp(-fall, _MAX_STEP)
        if self.inference.lag > _LAG_LIMIT:
            step = step.clamp_min(0) * self._is_slack
        reversed_ = step * self._last_step < 0
        self._relaxation = (self._relaxation * torch.where(reversed_, 0.5, 1.3)).clamp(0.01, 1)
        self._last_step = step
        step = step * self._relaxation
        gain = float((gradient * step).abs().sum()) / 2
        if self.inference.lag < 1 and gain < _WORTH_A_LEAP < leap_gain[best := leap_gain.argmax()]:
            step[best], gain = leap[best], float(leap_gain[best])
        return Proposal(origin + step, gain, objective)

    @torch.no_grad()
    def assign(self, values: Tensor) -> None:
        for parameter, part in zip(self.parameters, values.split([p.numel() for p in self.parameters]), strict=False):
            parameter.copy_(part.view_as(parameter))

    @torch.no_grad()
    def _information(self, linearisation: Linearisation, prior: ReadingPrior, in_use: Tensor) -> Tensor:
        inference, edges = self.inference, linearisation.edges
        factor = prior.factor(inference.noise())
        multipliers = factor.solve(linearisation.data.readings - prior.mean)
        weights, units = (
            linearisation.spread(multipliers.unsqueeze(-1)),
            linearisation.errors.unit_products(multipliers),
        )

        def of_mean() -> Tensor:
            own, shared = linearisation.own_root(), linearisation.shared_root()
            of_own = linearisation.effect(own * (own * weights).sum(-2, keepdim=True))
            return torch.cat([of_own, shared * (multipliers @ shared)], -1)

        # Products with each owner's terms, to be differenced alone: in a sum, a nugget would be lost to rounding.
        products = (
            lambda: linearisation.effect(type(linearisation.blocks)(edges).kernel_times(weights[..., 0])[..., None]),
            lambda: linearisation.effect(edges.latent_nugget().unsqueeze(-1) * weights),
            lambda: (inference.noise() * multipliers).unsqueeze(-1),
            of_mean,
            lambda: torch.stack([part * units[name] for name, part in linearisation.errors.variances().items()], -1),
        )
        columns, origin = multipliers.new_zeros(len(multipliers), len(in_use)), _flat(self.parameters)
        for owned, product in zip(self._owned, products, strict=True):
            indices = (in_use & owned).nonzero()[:, 0].tolist()
            base = product() if indices else 0.0
            for index in indices:
                parameter, place = self._entries[index]
                parameter.view(-1)[place] += _PROBE
                columns[:, index] += (product() - base).sum(-1)
                parameter.view(-1)[place] = origin[index]
        whitened = factor.whiten(columns / _PROBE)
        return whitened.mT @ whitened / 2

    def _within(self, module: Module) -> Tensor:
        """Which entries of the flat hyperparameters belong to the module."""
        own = {id(parameter) for parameter in module.parameters()}
        return _flat(torch.full_like(parameter, id(parameter) in own) for parameter in self.parameters).bool()

    def _gradient(self, value: Tensor) -> Tensor:
        if not value.requires_grad:
            return torch.zeros_like(self._last_step)
        return _flat(torch.autograd.grad(value, self.parameters, allow_unused=True, materialize_grads=True))


def _leap(slope: Tensor, information: Tensor, raw: Tensor) -> tuple[Tensor, Tensor]:
    """The rise of a log standard deviation that a scoring step on its variance gives, and the gain that it promises.

    A spread that sank while the noise floor hid it has no slope left in its logarithm, but it still has in its square.
    The rise ends where ``raw`` is 0, at half the spread's bound, since one that no reading sees has no information.
    """
    ratio = (slope.clamp_min(0) / information.clamp_min(1e-300)).minimum((-2 * raw.clamp(-100, 0)).expm1() / 2)
    return (2 * ratio).log1p() / 2, slope * ratio / 2


def _flat(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([torch.zeros(0, dtype=torch.float64), *(tensor.detach().flatten() for tensor in tensors)])
