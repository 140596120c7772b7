"""The marginal log likelihood that training goes through."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from gpgraph.data.arguments import check_method
from gpgraph.linalg.evidence import ReadingPrior
from gpgraph.linalg.model_output import call_of
from gpgraph.utils.devices import on_model_device


class Objective(MarginalLogLikelihood):
    """Its model has the child ``inference``, and was made with this ``method``."""

    method: str

    def __init__(self, likelihood: Likelihood, model: GP):
        check_method(model, self.method, type(self).__name__)
        super().__init__(likelihood, model)
        del self._modules["likelihood"]

    @property
    def likelihood(self) -> Likelihood:  # type: ignore[override]
        """The model's present one, since a fit that starts afresh gives it another."""
        return self.model.likelihood

    @on_model_device
    def forward(self, output: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """The scalar objective for ``output = model(train_X)`` and ``target = train_Y``, in either mode.

        For the posterior at other inputs it is, as in GPyTorch, the log predictive density for each value.
        """
        call = call_of(output)
        if call is None:
            return self.of_prior(output, target)
        if call.prior is not None:
            return self.of_prior(call.prior(), target)
        noisy = call.with_noise(None)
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


def added_loss(model: GP) -> Tensor | float:
    """The sum of GPyTorch's added loss terms which, despite their name, are added to what is maximised."""
    return sum(term.loss().sum() for term in model.added_loss_terms())


class ConservedMarginalLogLikelihood(Objective):
    """The log evidence of the readings under the linearised network, with every edge's law integrated out.

    The value includes each hyperparameter's log prior once and any added loss term, is that of the scaled readings, and
    is divided by their number, as GPyTorch's exact marginal log likelihood is. ``fit_gpytorch_mll`` maximises what a
    subclass's ``forward`` makes of it.

    Args:
        likelihood: ``model.likelihood``.
        model: A :class:`ConservedGraphGP`.
    """

    method = "laplace"

    def of_prior(self, output: ReadingPrior, target: Tensor) -> Tensor:
        readings = output.data.stack(output.data.scale(target))
        evidence = output.log_density(readings, self.model.inference.noise())
        return (evidence + log_prior(self.model) + added_loss(self.model)) / len(readings)
