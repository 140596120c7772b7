"""The objective of the published method."""

from gpytorch.distributions import MultivariateNormal
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from gpgraph.inference.mll import Objective, added_loss, log_prior


class OptimalRecoveryMLL(Objective):
    r"""Minus the paper's objective :math:`\sum_e F_e^\top K_e^{-1} F_e + \log\det K_e`, at the optimal hidden fluxes.

    :math:`K_e` includes the noise. Twice the log of any prior is added once, and the value is divided by twice the
    number of edges times snapshots, which puts it on the scale of GPyTorch's exact marginal log likelihood.

    Args:
        likelihood: ``model.likelihood``.
        model: A :class:`ConservedGraphGP` with ``method="recovery"``.
    """

    method = "recovery"

    def of_prior(self, output: MultivariateNormal, target: Tensor) -> Tensor:
        inference = self.model.inference
        schur, values, multipliers = inference.solve_kkt(output, inference.data.scale(target))
        # At the optimal multipliers this equals b^T S^-1 b, and so does its gradient with them held fixed.
        squared_norm = (multipliers * (2 * values - schur._matmul(multipliers))).sum()
        log_determinant = 2 * psd_safe_cholesky(schur.blocks).diagonal(dim1=-2, dim2=-1).log().sum()

        total = log_prior(self.model) + added_loss(self.model) - (squared_norm + log_determinant) / 2
        return total / output.mean.numel()
