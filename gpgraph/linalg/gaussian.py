"""Dense Gaussian algebra."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from scipy.special import chdtri
from torch import Tensor

# Fractions of each diagonal entry, tried in turn. The first covers the rounding of the assembly; readings differ too
# much in size for the absolute jitter of psd_safe_cholesky.
_JITTERS = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)
_PANEL = 192  # rows of a Gram matrix that one product gives


def factorise(
    covariance: Tensor, noise: Tensor, prior: Tensor | None = None, jitters: Sequence[float] = _JITTERS
) -> Tensor:
    """The Cholesky factor of ``covariance + diag(noise)``, for each matrix of a batch.

    The rounding error of a posterior covariance goes with the ``prior`` variances, so give those for one.
    """
    variances = covariance.diagonal(dim1=-2, dim2=-1).abs() if prior is None else prior
    for jitter in jitters:
        added = noise + jitter * variances
        shape = np.broadcast_shapes(covariance.shape, (*added.shape, 1))
        noisy = covariance.expand(shape).clone()
        noisy.diagonal(dim1=-2, dim2=-1).add_(added)
        factor, failed = torch.linalg.cholesky_ex(noisy)
        if not failed.any():
            return factor
    raise NotPSDError("The covariance of the readings is not positive definite; check the kernel's parameters.")


def solve(factor: Tensor, vector: Tensor) -> Tensor:
    r""":math:`(L L^\top)^{-1} y`, for a Cholesky factor :math:`L` and a ``... x n`` vector."""
    return solve_columns(factor, vector.unsqueeze(-1)).squeeze(-1)


def solve_columns(factor: Tensor, columns: Tensor) -> Tensor:
    r""":math:`(L L^\top)^{-1} Y`, for a Cholesky factor :math:`L` and ``... x n x k`` columns."""
    # cholesky_solve copies the factor, which takes ten times as long as solving for one column.
    return torch.linalg.solve_triangular(factor.mT, whiten(factor, columns), upper=True)


def whiten(factor: Tensor, columns: Tensor) -> Tensor:
    """:math:`L^{-1} Y`, for a Cholesky factor :math:`L` and ``... x n x k`` columns."""
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def gram(rows: Tensor) -> Tensor:
    """``rows @ rows.mT``, without a gradient. Torch has no symmetric product, so panels spare it half the work."""
    count = rows.shape[-2]
    if count <= _PANEL or rows.device.type != "cpu":
        return rows @ rows.mT
    product = rows.new_empty(*rows.shape[:-1], count)
    for first in range(0, count, _PANEL):
        span = slice(first, first + _PANEL)
        panel = rows[..., span, :] @ rows[..., first:, :].mT
        product[..., span, first:] = panel
        product[..., first:, span] = panel.mT
    return product


def remaining_root(learned: Tensor) -> Callable[[Tensor], Tensor]:
    r"""The product with :math:`(I - Z Z^\top)^{1/2}`, for ``... x weights x r`` ``learned`` :math:`Z`.

    With :math:`Z^\top Z = V \Lambda V^\top`, that root is :math:`I - Z V (I + \sqrt{I - \Lambda})^{-1} V^\top Z^\top`.
    """
    eigenvalues, directions = torch.linalg.eigh(learned.mT @ learned)
    remaining_std = (1 - eigenvalues).clamp_min(0).sqrt()
    shrink = (directions / (1 + remaining_std).unsqueeze(-2)) @ directions.mT
    return lambda columns: columns - learned @ (shrink @ (learned.mT @ columns))


def chi_squared_limit(counts: Tensor, chance: float = 1e-4) -> Tensor:
    """Chi-squared limits for several sets of ``counts`` readings, with the Bonferroni correction.

    The probability that any set reaches its limit is at most ``chance``.
    """
    return torch.tensor(chdtri(counts.numpy(force=True), chance / len(counts)))
