"""The Schur complement of the KKT system that conditions the edge GPs on linear constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterator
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

from gpgraph import chunks

_LEAST_EDGES = 256  # in a chunk, or adding up the chunks would take longer than their products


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
        self.blocks, self.constraints = blocks, constraints

    @property
    def edge_covariance(self) -> LinearOperator:
        """:math:`K`."""
        return BlockDiagLinearOperator(DenseLinearOperator(self.blocks))

    @property
    def constraint_operator(self) -> LinearOperator:
        """:math:`C`."""
        return constraint_operator(self.constraints, self.blocks.shape[-1])

    def edge_values(self, multipliers: Tensor) -> Tensor:
        r""":math:`K C^\top \lambda`: for :math:`\lambda = S^{-1} b`, the values of least norm with :math:`C F = b`."""
        return self.edge_covariance._matmul(self.constraint_operator.mT._matmul(multipliers))

    @cached(name="dense")
    def to_dense(self) -> Tensor:
        per_snapshot = self.constraints.expand(*self.batch_shape, self.blocks.shape[-1], -1, -1)
        return _Assembly.apply(self.blocks, per_snapshot)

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


def constraint_operator(constraints: Tensor, snapshots: int) -> LinearOperator:
    """:math:`C`, for constraints as :class:`SchurComplement` takes them."""
    if constraints.shape[-3] > 1:
        return BlockInterleavedLinearOperator(DenseLinearOperator(constraints))
    identity = IdentityLinearOperator(snapshots, constraints.shape[:-3], constraints.dtype, constraints.device)
    return KroneckerProductLinearOperator(DenseLinearOperator(constraints.squeeze(-3)), identity)


class _Assembly(torch.autograd.Function):
    """``S[r i, s j] = sum_e C[i, r, e] K[e, i, j] C[j, s, e]``, for ``j >= i`` and a chunk of edges at a time.

    Autograd would keep an ``n x n x m x E`` product for the backward pass; this keeps only the inputs.
    """

    @staticmethod
    def forward(ctx: Any, blocks: Tensor, constraints: Tensor) -> Tensor:
        ctx.save_for_backward(blocks, constraints)
        *batch, count, rows, _ = constraints.shape
        upper = blocks.new_zeros(*batch, count, rows, count * rows)
        for _, K, C in _in_chunks(blocks, constraints):
            K.diagonal(dim1=-3, dim2=-2).mul_(0.5)
            for i in range(count):
                weighted = (K[..., i, i:, None, :] * C[..., i:, :, :]).flatten(-3, -2)
                upper[..., i, :, i * rows :] += C[..., i, :, :] @ weighted.mT
        upper = _transposed_pairs(upper.flatten(-3, -2), count, rows)
        return upper + upper.mT

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        blocks, constraints = ctx.saved_tensors
        for_blocks, for_constraints = _pull_back(
            blocks, constraints, gradient + gradient.mT, 1, ctx.needs_input_grad[1]
        )
        if (skew := gradient - gradient.mT).any():
            for_blocks += _pull_back(blocks, constraints, skew, -1, False)[0]
        return for_blocks, for_constraints


def _pull_back(
    blocks: Tensor, constraints: Tensor, doubled: Tensor, sign: int, to_constraints: bool
) -> tuple[Tensor, Tensor | None]:
    """The gradients from twice the symmetric (``sign`` 1) or skew (-1) part of the gradient in ``S``."""
    count, rows, _ = constraints.shape[-3:]
    weights = _transposed_pairs(doubled, rows, count).unflatten(-2, (count, rows))
    for_blocks = chunks.allocate(blocks, *blocks.shape)
    for_constraints = constraints.new_empty(constraints.shape) if to_constraints else None
    for edges, K, C in _in_chunks(blocks, constraints):
        upper, for_C = torch.zeros_like(K), torch.zeros_like(C) if to_constraints else C
        for i in range(count):
            first = 0 if to_constraints else i
            product = (weights[..., i, :, first * rows :].mT @ C[..., i, :, :]).unflatten(-2, (-1, rows))
            if to_constraints:
                for_C.addcmul_(K[..., i, :, None, :], product)
            upper[..., i, i:, :] = product[..., i - first :, :, :].mul_(C[..., i:, :, :]).sum(-2)
        upper.diagonal(dim1=-3, dim2=-2).mul_(0.5)
        for_blocks[..., edges, :, :] = upper.add(upper.transpose(-3, -2), alpha=sign).mul_(0.5).movedim(-1, -3)
        if for_constraints is not None:
            for_constraints[..., edges] = for_C
    return for_blocks, for_constraints


def _in_chunks(blocks: Tensor, constraints: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Copies with the edges last, along which products vectorise."""
    count, rows, edges = constraints.shape[-3:]
    for span in chunks.spans(edges, count * rows // 2, blocks, _LEAST_EDGES):
        K = blocks[..., span, :, :].movedim(-3, -1).clone(memory_format=torch.contiguous_format)
        yield span, K, constraints[..., span].contiguous()


def _transposed_pairs(matrix: Tensor, outer: int, inner: int) -> Tensor:
    """Renumber rows and columns from ``a * inner + b`` to ``b * outer + a``."""
    pairs = matrix.unflatten(-1, (outer, inner)).unflatten(-3, (outer, inner))
    return pairs.transpose(-4, -3).transpose(-2, -1).reshape(matrix.shape)
