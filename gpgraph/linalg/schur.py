"""The Schur complement of the KKT system that conditions the edge GPs on linear constraints."""

from collections.abc import Callable

import torch
from linear_operator.operators import (
    BlockDiagLinearOperator,
    BlockInterleavedLinearOperator,
    DenseLinearOperator,
    IdentityLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
)
from linear_operator.utils.memoize import cached
from torch import Tensor

from gpgraph.linalg.assembly import Assembly


class SchurComplement(LinearOperator):
    r""":math:`S = C K C^\top`, with :math:`K = \mathrm{BlockDiag}(K_e)` the covariance of the stacked edge values.

    Edge ``e`` in snapshot ``i`` has position ``e * n + i``, and constraint ``r`` likewise ``r * n + i``. Constraints
    that all snapshots share give :math:`C = D \otimes I_n`; otherwise :math:`C` is block-diagonal in the snapshots.
    Products use these operators lazily. Conjugate gradients alone do not converge on these matrices, so where
    linear_operator chooses them, the Cholesky factor is their preconditioner.

    Args:
        blocks: ``batch x E x n x n`` symmetric covariances :math:`K_e`.
        constraints: ``batch x 1 x m x E`` if shared, else ``batch x n x m x E``.
    """

    def __init__(self, blocks: Tensor, constraints: Tensor):
        super().__init__(blocks, constraints)
        self.blocks = blocks
        self.constraints = constraints

    @property
    def edge_covariance(self) -> LinearOperator:
        """:math:`K`, as an operator."""
        return BlockDiagLinearOperator(DenseLinearOperator(self.blocks))

    @property
    def constraint_operator(self) -> LinearOperator:
        """:math:`C`, as an operator."""
        return constraint_operator(self.constraints, self.blocks.shape[-1])

    def edge_values(self, multipliers: Tensor) -> Tensor:
        r""":math:`K C^\top \lambda`: for :math:`\lambda = S^{-1} b`, the values of least norm with :math:`C F = b`."""
        return self.edge_covariance._matmul(self.constraint_operator.mT._matmul(multipliers))

    @cached(name="dense")
    def to_dense(self) -> Tensor:
        per_snapshot = self.constraints.expand(*self.batch_shape, self.blocks.shape[-1], -1, -1)
        return Assembly.apply(self.blocks, per_snapshot)

    def _matmul(self, rhs: Tensor) -> Tensor:
        columns = rhs.unsqueeze(-1) if rhs.dim() == 1 else rhs
        batch_shape = torch.broadcast_shapes(self.batch_shape, columns.shape[:-2])
        columns = columns.expand(*batch_shape, -1, -1).contiguous()
        product = self.constraint_operator._matmul(self.edge_values(columns))
        return product.squeeze(-1) if rhs.dim() == 1 else product

    def _solve_preconditioner(self) -> Callable[[Tensor], Tensor]:
        return self.cholesky()._cholesky_solve

    def _diagonal(self) -> Tensor:
        variances = self.blocks.diagonal(dim1=-2, dim2=-1).mT.unsqueeze(-2)  # batch x n x 1 x E
        return (self.constraints.square() * variances).sum(-1).mT.flatten(-2)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]

    def _size(self) -> torch.Size:
        rows = self.constraints.shape[-2] * self.blocks.shape[-1]
        return torch.Size([*self.blocks.shape[:-3], rows, rows])

    def _transpose_nonbatch(self) -> LinearOperator:
        return SchurComplement(self.blocks.mT, self.constraints)


def constraint_operator(constraints: Tensor, snapshots: int) -> LinearOperator:
    """:math:`C`, for constraints as :class:`SchurComplement` takes them."""
    if constraints.shape[-3] > 1:
        return BlockInterleavedLinearOperator(DenseLinearOperator(constraints))
    identity = IdentityLinearOperator(snapshots, constraints.shape[:-3], constraints.dtype, constraints.device)
    return KroneckerProductLinearOperator(DenseLinearOperator(constraints.squeeze(-3)), identity)
