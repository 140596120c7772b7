"""The objective of the Laplace method."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from gpgraph import gaussian
from gpgraph.arguments import check_method

if TYPE_CHECKING:
    from gpgraph.model import ConservedGraphGP


class ConservedMarginalLogLikelihood(MarginalLogLikelihood):
    """The log evidence of the readings under the linearised network, with every edge's law integrated out.

    The value includes each hyperparameter's log prior once, is that of the scaled readings, and is divided by their
    number, as GPyTorch's exact marginal log likelihood is.

    Args:
        likelihood: ``model.likelihood``.
        model: A :class:`ConservedGraphGP`.
    """

    model: ConservedGraphGP

    def __init__(self, likelihood: Likelihood, model: ConservedGraphGP):
        check_method(model, "laplace", type(self).__name__)
        super().__init__(likelihood, model)

    def forward(self, output: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """The scalar objective for ``output = model(train_X)`` and ``target = train_Y``."""
        data = self.model.data
        residual = data.stack(data.scale(target)) - output.mean
        noise = self.model.inference.noise()
        evidence = gaussian.log_density(residual, output.lazy_covariance_matrix.to_dense(), noise)
        return (evidence + self.model._log_prior()) / len(residual)
