"""A normal distribution whose density GPyTorch computes with a factor that is at hand."""

import math
import threading
from typing import Any, Protocol

import torch
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator, LinearOperator, SumLinearOperator
from torch import Tensor

_SETTINGS_LOCK = threading.RLock()  # GPyTorch's settings belong to the whole process


class CovarianceFactor(Protocol):
    """What is needed here of a :class:`gpgraph.linalg.evidence.ReadingFactor`."""

    noise: Tensor

    def solve(self, vector: Tensor) -> Tensor: ...

    def log_density(self, residual: Tensor) -> Tensor: ...


class FactorisedNormal(MultivariateNormal):
    """A normal whose ``log_prob`` always asks its covariance operator.

    Under BoTorch's settings, GPyTorch's would form the dense covariance instead.
    """

    def log_prob(self, value: Tensor) -> Tensor:
        with _SETTINGS_LOCK, settings.fast_computations.log_prob(True):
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
        wants_both_terms = logdet and reduce_inv_quad
        if not wants_both_terms or inv_quad_rhs is None or inv_quad_rhs.shape != (self.shape[-1], 1):
            return self._sum.inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        residual = inv_quad_rhs[:, 0]
        density = self.factor.log_density(residual)
        return _DensityTerms.apply(self, density, residual, *self._sum.representation())

    def evaluate_kernel(self) -> LinearOperator:
        """Itself, as it holds no lazy kernel."""
        return self

    def to_dense(self) -> Tensor:
        return self._sum.to_dense()

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._sum._matmul(rhs)

    def _size(self) -> torch.Size:
        return self._sum.shape

    def _transpose_nonbatch(self) -> LinearOperator:
        return self


class _DensityTerms(torch.autograd.Function):
    """Splits a log density into its quadratic form and its log determinant.

    The factor differentiates their sum in one pass, which is all that a density needs. Only a gradient that weighs the
    two differently takes a second pass, for the quadratic form alone.
    """

    @staticmethod
    def forward(
        ctx: Any, covariance: FactorisedCovariance, density: Tensor, residual: Tensor, *parts: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.operator = covariance._sum  # noqa: SLF001
        ctx.multipliers = covariance.factor.solve(residual)
        ctx.part_count = len(parts)
        inv_quad = residual @ ctx.multipliers
        logdet = -2 * density - inv_quad - len(residual) * math.log(2 * math.pi)
        return inv_quad, logdet

    @staticmethod
    def backward(ctx: Any, of_inv_quad: Tensor, of_logdet: Tensor) -> tuple[Tensor | None, ...]:
        for_density = -2 * of_logdet
        excess = of_inv_quad - of_logdet
        if not excess:
            return None, for_density, None, *[None] * ctx.part_count

        column = ctx.multipliers.unsqueeze(-1)
        for_parts = ctx.operator._bilinear_derivative(-excess * column, column)  # noqa: SLF001
        for_residual = 2 * excess * ctx.multipliers
        return None, for_density, for_residual, *for_parts
