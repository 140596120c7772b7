"""Standard normal weights, given readings that are linear in them."""

import torch
from torch import Tensor


class BayesianRegression:
    r"""Bayesian linear regression with a standard normal prior and unit noise, by the singular value decomposition.

    The weights' posterior has the covariance :math:`(I + X^\top X)^{-1}`, and as its mean that times :math:`X^\top y`.

    Args:
        design: :math:`X`, the ``n x P`` whitened design of the readings.
    """

    def __init__(self, design: Tensor):
        if design.numel():
            self._left, self._singular_values, right = torch.linalg.svd(design, full_matrices=False)
        else:
            self._left = design[:, :0]
            self._singular_values = design.new_zeros(0)
            right = design[:0]
        self._right = right.mT

    def root(self, columns: Tensor) -> Tensor:
        """The symmetric root of the weights' covariance, times ``P x k`` columns."""
        shrink = (1 + self._singular_values.square()).rsqrt() - 1
        return columns + self._right @ (shrink.unsqueeze(-1) * (self._right.mT @ columns))

    def mean(self, misfit: Tensor) -> Tensor:
        """The weights' ``P x k`` means for ``n x k`` whitened misfits."""
        gain = self._singular_values / (1 + self._singular_values.square())
        return self._right @ (gain.unsqueeze(-1) * (self._left.mT @ misfit))
