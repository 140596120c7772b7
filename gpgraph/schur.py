"""The Schur complement of the KKT system that conditions the edge GPs on linear constraints."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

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

_EDGES_PER_CHUNK = 2048  # keeps the products of the assembly in cache


class SchurComplement(LinearOperator):
    r""":math:`S = C K C^\top`, with :math:`K = \mathrm{BlockDiag}(K_e)` the covariance of the stacked edge values.

    Edge ``e`` in snapshot ``i`` has position ``e * n + i``, and constraint ``r`` likewise ``r * n + i``. Constraints
    that all snapshots share give :math:`C = D \otimes I_n`; otherwise :math:`C` is block-diagonal in the snapshots.
    Products use these operators lazily. Conjugate gradients alone do not converge on these matrices, so where
    linear_operator chooses them, the Cholesky factor is their preconditioner.

    Args:
        blocks: ``batch x E x n x n`` covariances :math:`K_e`.
        constraints: ``batch x 1 x m x E`` if shared, else ``batch x n x m x E``.
    """

    def __init__(self, blocks: Tensor, constraints: Tensor):
        super().__init__(blocks, constraints)
        self.blocks, self.constraints = blocks, constraints

    @property
    def edge_covariance(self) -> LinearOperator:
        """:math:`K`."""
        return BlockDiagLinearOperator(DenseLinearOperator(self.blocks))

    @property
    def constraint_operator(self) -> LinearOperator:
        """:math:`C`."""
        if self.constraints.shape[-3] > 1:
            return BlockInterleavedLinearOperator(DenseLinearOperator(self.constraints))
        identity = IdentityLinearOperator(self.blocks.shape[-1], self.batch_shape, self.dtype, self.device)
        return KroneckerProductLinearOperator(DenseLinearOperator(self.constraints.squeeze(-3)), identity)

    def edge_values(self, multipliers: Tensor) -> Tensor:
        r""":math:`K C^\top \lambda`: for :math:`\lambda = S^{-1} b`, the values of least norm with :math:`C F = b`."""
        return self.edge_covariance._matmul(self.constraint_operator.mT._matmul(multipliers))

    @cached(name="dense")
    def to_dense(self) -> Tensor:
        per_snapshot = self.constraints.expand(*self.batch_shape, self.blocks.shape[-1], -1, -1)
        return _Assembly.apply(self.blocks, per_snapshot.movedim(-1, -3))

    def _matmul(self, rhs: Tensor) -> Tensor:
        columns = rhs.unsqueeze(-1) if rhs.dim() == 1 else rhs
        columns = columns.expand(*torch.broadcast_shapes(self.batch_shape, columns.shape[:-2]), -1, -1).contiguous()
        product = self.constraint_operator._matmul(self.edge_values(columns))
        return product.squeeze(-1) if rhs.dim() == 1 else product

    def _solve_preconditioner(self) -> Callable[[Tensor], Tensor]:
        return self.cholesky()._cholesky_solve

    def _diagonal(self) -> Tensor:
        variances = self.blocks.diagonal(dim1=-2, dim2=-1).mT.unsqueeze(-2)
        return (self.constraints.square() * variances).sum(-1).mT.flatten(-2)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]

    def _size(self) -> torch.Size:
        rows = self.constraints.shape[-2] * self.blocks.shape[-1]
        return torch.Size([*self.blocks.shape[:-3], rows, rows])

    def _transpose_nonbatch(self) -> LinearOperator:
        return SchurComplement(self.blocks.mT, self.constraints)


class _Assembly(torch.autograd.Function):
    """``S[r i, s j] = sum_e C[e, i, r] K[e, i, j] C[e, j, s]``, a snapshot at a time.

    Autograd would keep an ``E x n x n x m`` product for the backward pass; this keeps only the inputs.
    """

    @staticmethod
    def forward(ctx: Any, blocks: Tensor, constraints: Tensor) -> Tensor:
        ctx.save_for_backward(blocks, constraints)
        *batch, _, count, rows = constraints.shape
        dense = blocks.new_zeros(*batch, count, rows, count * rows)
        for K, C in zip(blocks.split(_EDGES_PER_CHUNK, -3), constraints.split(_EDGES_PER_CHUNK, -3), strict=True):
            C = C.contiguous()
            for i in range(count):
                dense[..., i, :, :] += C[..., i, :].mT @ (K[..., i, :, None] * C).flatten(-2)
        dense = dense.view(*batch, count, rows, count, rows).transpose(-4, -3).transpose(-2, -1)
        return dense.reshape(*batch, rows * count, rows * count)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        blocks, constraints = ctx.saved_tensors
        *batch, edges, count, rows = constraints.shape
        weights = gradient.reshape(*batch, rows, count, rows, count).transpose(-4, -3).transpose(-2, -1).flatten(-2)
        for_blocks = torch.empty_like(blocks)
        for_constraints = torch.zeros_like(constraints) if ctx.needs_input_grad[1] else None
        for first in range(0, edges, _EDGES_PER_CHUNK):
            chunk = slice(first, first + _EDGES_PER_CHUNK)
            C = constraints[..., chunk, :, :].contiguous()
            for i in range(count):
                product = (C[..., i, :] @ weights[..., i, :, :]).view_as(C)
                for_blocks[..., chunk, i, :] = (product * C).sum(-1)
                if for_constraints is not None:
                    K = blocks[..., chunk, i, :, None]
                    for_constraints[..., chunk, :, :] += K * product
                    for_constraints[..., chunk, i, :] += (K * C).flatten(-2) @ weights[..., i, :, :].mT
        return for_blocks, for_constraints
