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
    std = nugget.sqrt().unsqueeze(-1)
    basis, strengths, _ = torch.linalg.svd(root / std, full_matrices=False)
    outside = columns / std
    inside = basis.mT @ outside
    for _ in range(2):  # the rounding that one pass leaves would be multiplied by the kernel over the nugget
        outside = outside - basis @ (basis.mT @ outside)
    return (outside + basis @ (inside / (1 + strengths.square().unsqueeze(-1)))) / std


class BlockSum(torch.autograd.Function):
    """Kernel, nugget and the square of a root. Autograd would hold several more tensors of the blocks' size."""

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
        return symmetric, symmetric.diagonal(dim1=-2, dim2=-1), 2 * (symmetric @ ctx.saved_tensors[0])
