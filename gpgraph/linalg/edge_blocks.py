"""Each edge's covariance of its latent fluxes, as a batch of operators."""

from typing import Any

import torch
from linear_operator.operators import AddedDiagLinearOperator, RootLinearOperator
from torch import Tensor

from gpgraph.utils import chunks, lu


class KernelPlusNugget(AddedDiagLinearOperator):
    """A kernel matrix, dense or given by its root, plus a diagonal that may be twelve decades smaller.

    Rounding can then make the sum indefinite, and the absolute jitter of ``psd_safe_cholesky`` would swamp an edge that
    carries little. So it is solved by LU, or through the singular values of the root.
    """

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        if left_tensor is not None or right_tensor.dim() != self.dim():
            return super().solve(right_tensor, left_tensor)

        nugget = self._diag_tensor.diagonal()
        if isinstance(self._linear_op, RootLinearOperator):
            return _solve_by_svd(self._linear_op.root.to_dense(), nugget, right_tensor)
        kernel = self._linear_op.to_dense()

        def of_edges(edges: Any) -> Tensor:
            return lu.solve(kernel[edges] + nugget[edges].diag_embed(), right_tensor[edges])

        if kernel.dim() != 3 or len(kernel) != len(right_tensor):
            return of_edges(...)
        return chunks.by_rows(of_edges, len(kernel), kernel[0].numel(), right_tensor)


def _solve_by_svd(root: Tensor, nugget: Tensor, columns: Tensor) -> Tensor:
    r"""Solve with :math:`R R^\top + \mathrm{diag}(\text{nugget})`.

    Whitened by the nugget, the root is :math:`U S V^\top`, and the inverse is
    :math:`(I - U U^\top) + U (I + S^2)^{-1} U^\top`.
    """
    std = nugget.sqrt().unsqueeze(-1)
    basis, singular_values, _ = torch.linalg.svd(root / std, full_matrices=False)

    # The columns' parts inside the range of the root and outside it.
    outside = columns / std
    inside = basis.mT @ outside
    for _ in range(2):  # the rounding that one pass leaves would be multiplied by the kernel over the nugget
        outside = outside - basis @ (basis.mT @ outside)

    shrunk = inside / (1 + singular_values.square().unsqueeze(-1))
    return (outside + basis @ shrunk) / std


class BlockSum(torch.autograd.Function):
    """``kernel + diag(nugget) + root @ root.mT``, for a gradient that is symmetric.

    Autograd would hold several more tensors of the blocks' size.
    """

    @staticmethod
    def forward(ctx: Any, kernel: Tensor, nugget: Tensor, root: Tensor) -> Tensor:
        ctx.save_for_backward(root)
        total = chunks.allocate(kernel, *kernel.shape).copy_(kernel)
        total.diagonal(dim1=-2, dim2=-1).add_(nugget)
        for column in root.unbind(-1):
            total.addcmul_(column.unsqueeze(-1), column.unsqueeze(-2))
        return total

    @staticmethod
    def backward(ctx: Any, symmetric: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (root,) = ctx.saved_tensors
        return symmetric, symmetric.diagonal(dim1=-2, dim2=-1), 2 * (symmetric @ root)
