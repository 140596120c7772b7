"""Dense LU factorisations of a batch, and what rests on them.

Once anyone has called ``torch.set_num_threads``, MKL starts threads of its own inside those among which torch shares a
batch. From about 150 rows it then hangs or returns wrong pivots (PyTorch issue 141358). So large matrices go one at a
time, which still uses all threads. The linter bans torch's own functions in the rest of the package.
"""

import math

import torch
from torch import Tensor

_MOST_ROWS_TOGETHER = 64  # well below the size at which MKL starts threads


def factor(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As ``torch.linalg.lu_factor_ex``: the factors, the pivots, and a code that is positive where a pivot is zero."""
    if not _must_go_singly(matrices):
        return torch.linalg.lu_factor_ex(matrices)
    singles = [torch.linalg.lu_factor_ex(matrix) for matrix in matrices.flatten(end_dim=-3)]
    batch_shape = matrices.shape[:-2]
    factors, pivots, codes = (torch.stack(parts).unflatten(0, batch_shape) for parts in zip(*singles, strict=True))
    return factors, pivots, codes


def solve(matrices: Tensor, loads: Tensor) -> Tensor:
    """As ``torch.linalg.solve``: ``loads`` are ``batch x n`` vectors or ``batch x n x k`` columns."""
    if not _must_go_singly(matrices):
        return torch.linalg.solve(matrices, loads)
    factors, pivots, codes = factor(matrices)
    if codes.any():
        raise torch.linalg.LinAlgError("A matrix is singular.")
    are_vectors = loads.dim() == 1 or loads.shape == matrices.shape[:-1]
    if are_vectors:
        return torch.linalg.lu_solve(factors, pivots, loads.unsqueeze(-1)).squeeze(-1)
    return torch.linalg.lu_solve(factors, pivots, loads)


def inverse(matrices: Tensor) -> Tensor:
    """As ``torch.linalg.inv``."""
    if not _must_go_singly(matrices):
        return torch.linalg.inv(matrices)
    identity = torch.eye(matrices.shape[-1]).to(matrices)
    return solve(matrices, identity.expand_as(matrices))


def _must_go_singly(matrices: Tensor) -> bool:
    """Whether MKL might start threads inside torch's if it were given the whole batch."""
    is_large_batch = matrices.shape[-1] > _MOST_ROWS_TOGETHER and math.prod(matrices.shape[:-2]) > 1
    return is_large_batch and matrices.device.type == "cpu" and torch.get_num_threads() > 1
