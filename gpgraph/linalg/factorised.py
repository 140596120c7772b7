"""A normal distribution whose density GPyTorch computes with a factor that is at hand."""

import math
import threading
from typing import Any, Protocol

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator, LinearOperator, SumLinearOperator
from torch import Tensor

_SETTINGS = threading.RLock()  # GPyTorch's belong to the whole process


class CovarianceFactor(Protocol):
    noise: Tensor

    def solve(self, vector: Tensor) -> Tensor: ...

    def log_density(self, residual: Tensor) -> Tensor: ...


class FactorisedNormal(MultivariateNormal):
    """Under BoTorch's settings, ``log_prob`` would form the dense covariance and never ask the operator."""

    def log_prob(self, value: Tensor) -> Tensor:
        with _SETTINGS, settings.fast_computations.log_prob(True):
            return super().log_prob(value)


class FactorisedCovariance(LinearOperator):
    r""":math:`S = K + \mathrm{diag}(\text{noise})`. Products are lazy, and the density comes from its factor.

    Conjugate gradients do not converge on these matrices. The factor is Cholesky's, or Woodbury's where :math:`K` has
    low rank, and so is exact.
    """

    def __init__(self, covariance: LinearOperator, *, factor: CovarianceFactor):
        super().__init__(covariance, factor=factor)
        self.factor = factor
        self._sum = SumLinearOperator(covariance, DiagLinearOperator(factor.noise))

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        if not (logdet and reduce_inv_quad and inv_quad_rhs is not None and inv_quad_rhs.shape == (self.shape[-1], 1)):
            return self._sum.inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        residual = inv_quad_rhs[:, 0]
        return _Terms.apply(self, self.factor.log_density(residual), residual, *self._sum.representation())

    def evaluate_kernel(self) -> LinearOperator:
        """It holds none."""
        return self

    def to_dense(self) -> Tensor:
        return self._sum.to_dense()

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._sum._matmul(rhs)

    def _size(self) -> torch.Size:
        return self._sum.shape

    def _transpose_nonbatch(self) -> LinearOperator:
        return self


class _Terms(torch.autograd.Function):
    """Parts a log density into its quadratic form and its log determinant.

    The factor differentiates their sum in one pass, which is all that a density needs. Only a gradient that weighs the
    two differently takes a second pass, for the quadratic form alone.
    """

    @staticmethod
    def forward(
        ctx: Any, covariance: FactorisedCovariance, density: Tensor, residual: Tensor, *parts: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.operator = covariance._sum  # noqa: SLF001
        ctx.multipliers = covariance.factor.solve(residual)
        ctx.count = len(parts)
        inv_quad = residual @ ctx.multipliers
        return inv_quad, -2 * density - inv_quad - len(residual) * math.log(2 * math.pi)

    @staticmethod
    def backward(ctx: Any, of_inv_quad: Tensor, of_logdet: Tensor) -> tuple[Tensor | None, ...]:
        excess = of_inv_quad - of_logdet
        if not excess:
            return None, -2 * of_logdet, None, *[None] * ctx.count
        column = ctx.multipliers.unsqueeze(-1)
        of_parts = ctx.operator._bilinear_derivative(-excess * column, column)  # noqa: SLF001
        return None, -2 * of_logdet, 2 * excess * ctx.multipliers, *of_parts
