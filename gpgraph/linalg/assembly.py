"""The Schur complement as a dense matrix, and its gradient."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from gpgraph.utils import chunks

_LEAST_EDGES = 256  # in a chunk, or adding up the chunks would take longer than their products


class Assembly(torch.autograd.Function):
    """``S[r i, s j] = sum_e C[i, r, e] K[e, i, j] C[j, s, e]``, for ``j >= i`` and a chunk of edges at a time.

    The ``blocks`` ``K`` are ``batch x E x n x n``, the ``constraints`` ``C`` are ``batch x n x m x E``, and ``S`` is
    ``batch x m n x m n``.

    Autograd would keep an ``n x n x m x E`` product for the backward pass; this keeps only the inputs.
    """

    @staticmethod
    def forward(ctx: Any, blocks: Tensor, constraints: Tensor) -> Tensor:
        ctx.save_for_backward(blocks, constraints)
        *batch, count, rows, _ = constraints.shape
        upper = blocks.new_zeros(*batch, count, rows, count * rows)
        for _, K, C in _in_chunks(blocks, constraints):
            K.diagonal(dim1=-3, dim2=-2).mul_(0.5)  # adding the transpose counts these twice
            for i in range(count):
                weighted = (K[..., i, i:, None, :] * C[..., i:, :, :]).flatten(-3, -2)
                upper[..., i, :, i * rows :] += C[..., i, :, :] @ weighted.mT

        upper = _transposed_pairs(upper.flatten(-3, -2), count, rows)
        return upper + upper.mT

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        blocks, constraints = ctx.saved_tensors
        to_constraints = ctx.needs_input_grad[1]
        for_blocks, for_constraints = _pull_back(blocks, constraints, gradient + gradient.mT, 1, to_constraints)

        skew = gradient - gradient.mT
        if skew.any():
            for_blocks += _pull_back(blocks, constraints, skew, -1, to_constraints=False)[0]
        return for_blocks, for_constraints


def _pull_back(
    blocks: Tensor, constraints: Tensor, doubled: Tensor, sign: int, to_constraints: bool
) -> tuple[Tensor, Tensor | None]:
    """The gradients in the blocks and, if ``to_constraints``, in the constraints.

    ``doubled`` is twice the symmetric (``sign`` 1) or the skew (``sign`` -1) part of the gradient in ``S``.
    """
    count, rows, _ = constraints.shape[-3:]
    weights = _transposed_pairs(doubled, rows, count).unflatten(-2, (count, rows))
    for_blocks = chunks.allocate(blocks, *blocks.shape)
    for_constraints = constraints.new_empty(constraints.shape) if to_constraints else None

    for edges, K, C in _in_chunks(blocks, constraints):
        upper = torch.zeros_like(K)
        for_C = torch.zeros_like(C) if to_constraints else C
        for i in range(count):
            first = 0 if to_constraints else i  # the blocks alone need only j >= i
            product = weights[..., i, :, first * rows :].mT @ C[..., i, :, :]
            product = product.unflatten(-2, (-1, rows))  # batch x j x m x edges
            if to_constraints:
                for_C.addcmul_(K[..., i, :, None, :], product)
            upper[..., i, i:, :] = product[..., i - first :, :, :].mul_(C[..., i:, :, :]).sum(-2)

        upper.diagonal(dim1=-3, dim2=-2).mul_(0.5)
        for_K = upper.add(upper.transpose(-3, -2), alpha=sign).mul_(0.5)
        for_blocks[..., edges, :, :] = for_K.movedim(-1, -3)
        if for_constraints is not None:
            for_constraints[..., edges] = for_C
    return for_blocks, for_constraints


def _in_chunks(blocks: Tensor, constraints: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Each chunk's edges, blocks and constraints. They are copies with the edges last, where products vectorise."""
    count, rows, edges = constraints.shape[-3:]
    for span in chunks.spans(edges, count * rows // 2, blocks, _LEAST_EDGES):
        K = blocks[..., span, :, :].movedim(-3, -1).clone(memory_format=torch.contiguous_format)
        yield span, K, constraints[..., span].contiguous()


def _transposed_pairs(matrix: Tensor, outer: int, inner: int) -> Tensor:
    """Renumber rows and columns from ``a * inner + b`` to ``b * outer + a``."""
    pairs = matrix.unflatten(-1, (outer, inner)).unflatten(-3, (outer, inner))
    return pairs.transpose(-4, -3).transpose(-2, -1).reshape(matrix.shape)
