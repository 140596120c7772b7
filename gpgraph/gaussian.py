"""Dense Gaussian algebra on the readings."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

# Shares of each diagonal entry. The first covers the rounding of the assembly; readings differ too much in size for
# the absolute jitter of psd_safe_cholesky.
_JITTERS = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)


class Evidence(NamedTuple):
    """The readings under a linearised model.

    Attributes:
        factor: The Cholesky factor of their covariance, noise included.
        residual: The readings minus their prior mean.
        predicted: The readings that the present laws give.
    """

    factor: Tensor
    residual: Tensor
    predicted: Tensor


def factorise(covariance: Tensor, noise: Tensor, prior: Tensor | None = None) -> Tensor:
    """The Cholesky factor of ``covariance + diag(noise)``, for each matrix of a batch.

    The rounding error of a posterior covariance goes with the ``prior`` variances, so give those for one.
    """
    variances = covariance.diagonal(dim1=-2, dim2=-1).abs() if prior is None else prior
    for jitter in _JITTERS:
        factor, failed = torch.linalg.cholesky_ex(covariance + (noise + jitter * variances).diag_embed())
        if not failed.any():
            return factor
    raise NotPSDError("The covariance of the readings is not positive definite; check the kernel's parameters.")


def solve(factor: Tensor, vector: Tensor) -> Tensor:
    return torch.cholesky_solve(vector.unsqueeze(-1), factor).squeeze(-1)


def whiten(factor: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def log_density(residual: Tensor, covariance: Tensor, noise: Tensor) -> Tensor:
    """The log density of ``residual`` under a centred normal with ``covariance + diag(noise)``."""
    return _LogDensity.apply(residual, covariance, noise)


class _LogDensity(torch.autograd.Function):
    """The closed-form gradient takes one inverse, where autograd through the factor takes several products."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, covariance: Tensor, noise: Tensor) -> Tensor:
        factor = factorise(covariance, noise)
        multipliers = solve(factor, residual)
        ctx.save_for_backward(factor, multipliers)
        return -(residual @ multipliers + len(residual) * math.log(2 * math.pi)) / 2 - factor.diagonal().log().sum()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        factor, multipliers = ctx.saved_tensors
        for_covariance = (torch.outer(multipliers, multipliers) - torch.cholesky_inverse(factor)) * (gradient / 2)
        return -gradient * multipliers, for_covariance, for_covariance.diagonal()


def leave_out(factor: Tensor, residual: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
    """Each entry's error, and its standard deviation, when its group is predicted from all the others."""
    precision, multipliers = torch.cholesky_inverse(factor), solve(factor, residual)
    error, variance = torch.empty_like(residual), torch.empty_like(residual)
    for rows in groups.argsort(stable=True).split(groups.bincount().tolist()):
        covariance = torch.linalg.inv(precision[rows][:, rows])
        error[rows], variance[rows] = covariance @ multipliers[rows], covariance.diagonal()
    return error, variance.clamp_min(0).sqrt()
