"""The objective of the Laplace method."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from gpgraph.algebra.evidence import ReadingPrior
from gpgraph.inputs.arguments import check_method
from gpgraph.runtime.devices import on_model_device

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

    @on_model_device
    def forward(self, output: ReadingPrior, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        """The scalar objective for ``output = model(train_X)`` and ``target = train_Y``."""
        return (self.log_evidence(output, target) + self.model._log_prior()) / len(output.mean)

    def log_evidence(self, output: ReadingPrior, target: Tensor) -> Tensor:
        """The value without the hyperparameters' prior, and not divided."""
        data = self.model.data
        return output.log_density(data.stack(data.scale(target)), self.model.inference.noise())
