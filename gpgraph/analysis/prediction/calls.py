"""What calling the model gives, and what its likelihood makes of that."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from gpgraph.linalg.distributions import MultitaskNormal, Normal
from gpgraph.linalg.evidence import ReadingPrior

Joint = Callable[[bool | Tensor], MultivariateNormal]  # of ``observation_noise``


class _Deferred:
    """A distribution that is worked out on first use."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or (make := vars(self).get("_make")) is None:
            raise AttributeError(name)
        vars(self).update(vars(make()), _make=None)
        return getattr(self, name)


class _DeferredNormal(_Deferred, Normal):
    pass


class _DeferredMultitaskNormal(_Deferred, MultitaskNormal):
    pass


def posterior_call(joint: Joint, outputs: int, is_at_training_inputs: bool) -> MultivariateNormal:
    """The posterior, with ``with_noise`` for the likelihood and ``is_at_training_inputs`` for the objective.

    At the training inputs it may only be on its way to the objective, which does not look at it, and it may be too
    large or undefined, as for a time series. So there it is deferred.
    """
    if is_at_training_inputs:
        found = object.__new__(_DeferredNormal if outputs == 1 else _DeferredMultitaskNormal)
        vars(found)["_make"] = lambda: joint(False)
    else:
        found = joint(False)

    def with_noise(noise: Tensor | None = None) -> MultivariateNormal:
        return joint(True if noise is None else noise.unsqueeze(-1) if outputs == 1 else noise)

    vars(found).update(with_noise=with_noise, is_at_training_inputs=is_at_training_inputs)
    return found


class NoisyReadings(MultivariateNormal):
    """The prior of the readings with their noise. Its density takes ``train_Y``, as GPyTorch's objective gives it."""

    def __init__(self, prior: ReadingPrior, noise: Callable[[], Tensor]):
        self._prior = prior
        self._noise = noise()
        super().__init__(prior.mean, prior.lazy_covariance_matrix + DiagLinearOperator(self._noise))

    def log_prob(self, value: Tensor) -> Tensor:
        data = self._prior.data
        return self._prior.log_density(data.stack(data.scale(value)), self._noise).clone()


class Marginal:
    """Stands in for a likelihood's ``marginal``, which may be a user's own stock one.

    Its noise is relative to each sensor's size, and only the model can turn that into the user's units.
    """

    def __init__(self, likelihood: GaussianLikelihood):
        self.likelihood = likelihood

    def __call__(self, distribution: MultivariateNormal, *args: Any, **kwargs: Any) -> MultivariateNormal:
        with_noise = vars(distribution).get("with_noise")
        if with_noise is None:
            return type(self.likelihood).marginal(self.likelihood, distribution, *args, **kwargs)
        return with_noise(**{name: torch.as_tensor(kwargs[name]) for name in kwargs.keys() & {"noise"}})
