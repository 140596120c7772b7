"""The marginal log likelihood that training goes through."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from gpgraph.algebra.evidence import ReadingPrior
from gpgraph.inputs.arguments import check_method
from gpgraph.runtime.devices import on_model_device


class Objective(MarginalLogLikelihood):
    """Its model has the child ``inference``, and was made with this ``method``."""

    method: str

    def __init__(self, likelihood: Likelihood, model: GP):
        check_method(model, self.method, type(self).__name__)
        super().__init__(likelihood, model)

    @on_model_device
    def forward(self, output: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """The scalar objective for ``output = model(train_X)`` and ``target = train_Y``, in either mode.

        For the posterior at other inputs it is, as in GPyTorch, the log predictive density for each value.
        """
        if "is_at_training_inputs" not in vars(output):
            return self.of_prior(output, target)
        if output.is_at_training_inputs:
            return self.of_prior(self.model.inference(), target)
        noisy = output.with_noise()
        return noisy.log_prob(target.reshape(noisy.mean.shape)) / noisy.event_shape.numel()

    def of_prior(self, output: Any, target: Tensor) -> Tensor:
        """The objective, for what calling the model's inference gives."""
        raise NotImplementedError


def log_prior(model: GP) -> Tensor:
    """That of the hyperparameters. Coefficients that are integrated out have theirs in the evidence."""
    total = torch.zeros((), dtype=torch.float64)
    for _, module, prior, closure, _ in GP.named_priors(model):
        value = closure(module)
        if value.requires_grad or not isinstance(value, torch.nn.Parameter):
            total = total + prior.log_prob(value).sum()
    return total


class ConservedMarginalLogLikelihood(Objective):
    """The log evidence of the readings under the linearised network, with every edge's law integrated out.

    The value includes each hyperparameter's log prior once, is that of the scaled readings, and is divided by their
    number, as GPyTorch's exact marginal log likelihood is.

    Args:
        likelihood: ``model.likelihood``.
        model: A :class:`ConservedGraphGP`.
    """

    method = "laplace"

    def of_prior(self, output: ReadingPrior, target: Tensor) -> Tensor:
        return (self.log_evidence(output, target) + log_prior(self.model)) / len(output.mean)

    def log_evidence(self, output: ReadingPrior, target: Tensor) -> Tensor:
        """The value without the hyperparameters' prior, and not divided."""
        return output.log_density(output.data.stack(output.data.scale(target)), self.model.inference.noise())
