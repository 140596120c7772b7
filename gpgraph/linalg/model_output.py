"""What calling the model gives: a distribution to which only the model can add the sensors' noise.

A likelihood's noise is relative to each sensor's size, and a reading also has its gauge's datum. gpgraph's likelihoods
therefore ask the distribution for its noisy form. A user's stock one adds its noise to the covariance, and then builds
the distribution's class from the sum. The classes here answer both of those steps with the same noisy form.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from gpgraph.linalg.distributions import MultitaskNormal, Normal


class Call(NamedTuple):
    """One call of the model.

    Attributes:
        noise_free: Gives its distribution.
        with_noise: Gives that of the readings, with the learned noise or with these variances.
        likelihood: The model's.
        prior: At the training inputs, gives what the objective takes; None elsewhere.
    """

    noise_free: Callable[[], MultivariateNormal]
    with_noise: Callable[[Tensor | None], MultivariateNormal]
    likelihood: GaussianLikelihood
    prior: Callable[[], MultivariateNormal] | None = None


class _AwaitsNoise(LinearOperator):
    """The covariance of a call's distribution."""

    call: Call | None = None

    def __add__(self, other: Any) -> Any:
        if self.call is None or not isinstance(other, DiagLinearOperator):
            return super().__add__(other)
        if not isinstance(other, ConstantDiagLinearOperator):
            return _WithNoise.of(self.call.with_noise(other.diagonal()))
        is_learned_noise = torch.equal(other.diag_values.flatten()[:1], self.call.likelihood.noise.flatten())
        return _WithNoise.of(self.call.with_noise(None)) if is_learned_noise else super().__add__(other)


class _RootAwaitingNoise(_AwaitsNoise, RootLinearOperator):
    """Samples from the root conserve flux, and those from a factor of the matrix would not."""


class _SumAwaitingNoise(_AwaitsNoise, SumLinearOperator):
    pass


class _WithNoise(SumLinearOperator):
    """The covariance of a noisy ``distribution``, which it carries along."""

    distribution: MultivariateNormal | None = None

    @classmethod
    def of(cls, distribution: MultivariateNormal) -> "_WithNoise":
        covariance = cls(distribution.lazy_covariance_matrix)
        covariance.distribution = distribution
        return covariance


class _Output(MultivariateNormal):
    """With a ``call``, the moments are worked out on first use. Without one, it is an ordinary distribution.

    At the training inputs it may only be on its way to the objective, which does not look at it, and it may be too
    large to hold.
    """

    call: Call | None = None
    _is_pending = False
    _noisy: MultivariateNormal | None = None

    def __init__(
        self, mean: Any = None, covariance_matrix: Any = None, *args: Any, call: Call | None = None, **kw: Any
    ):
        self.call = call
        self._is_pending = call is not None
        if isinstance(covariance_matrix, _WithNoise) and covariance_matrix.distribution is not None:
            self._noisy = covariance_matrix.distribution
            super().__init__(self._noisy.mean, self._noisy.lazy_covariance_matrix)
        elif call is None:
            super().__init__(mean, covariance_matrix, *args, **kw)

    def work_out(self) -> None:
        assert self.call is not None
        found = self.call.noise_free()
        self._is_pending = False
        covariance = found.lazy_covariance_matrix
        is_root = isinstance(covariance, RootLinearOperator)
        awaiting = _RootAwaitingNoise(covariance.root) if is_root else _SumAwaitingNoise(covariance)
        awaiting.call = self.call
        super().__init__(found.mean, awaiting)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or not self._is_pending:
            raise AttributeError(name)
        self.work_out()
        return getattr(self, name)

    def log_prob(self, value: Tensor) -> Tensor:
        return super().log_prob(value) if self._noisy is None else self._noisy.log_prob(value)


class ModelOutput(_Output, Normal):
    """Of one output, or of the training readings as one vector."""


class MultitaskModelOutput(_Output, MultitaskNormal):
    """Of several outputs."""


def call_of(distribution: MultivariateNormal) -> Call | None:
    """None unless it is the model's output as that was returned."""
    return distribution.call if isinstance(distribution, _Output) else None


class ModelLikelihood(GaussianLikelihood):
    """The base of gpgraph's likelihoods, whose noise need not broadcast against the model's outputs."""

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> MultivariateNormal:
        call = call_of(function_dist)
        if call is None:
            return super().marginal(function_dist, *params, **kwargs)
        return call.with_noise(torch.as_tensor(kwargs["noise"]) if "noise" in kwargs else None)
