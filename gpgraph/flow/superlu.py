"""SciPy's sparse LU: for small complex matrices, and for those that are not symmetric or need pivoting."""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor


class SuperLUFactor:
    """All ``n`` matrices as the blocks of one, which spares a call for each.

    Args:
        labels: Their pattern, in a fill-reducing order.
        places: The row of the loads that belongs to each unknown.
        values: ``entries x n``.
        pivot: Whether to pivot.
    """

    def __init__(self, labels: sp.csc_array, places: np.ndarray, values: Tensor, pivot: bool):
        self.places = places
        self.count = values.shape[1]
        size = len(places)
        block = np.arange(self.count, dtype=labels.indices.dtype)[:, None]
        starts = np.append(labels.indptr[:-1] + block * labels.nnz, values.numel()).astype(block.dtype)
        parts = values.numpy().T.ravel(), (labels.indices + block * size).ravel(), starts
        try:
            self._lu = factorise_sparse(sp.csc_array(parts, (self.count * size,) * 2), "NATURAL", 0.1 * pivot)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(error) from error

    def solve(self, loads: Tensor, transpose: bool) -> Tensor:
        given = loads.resolve_conj().numpy()
        columns = loads.shape[-1]
        stacked = given[self.places].T.reshape(columns, self.count * len(self.places)).T
        solved = np.zeros(given.shape, given.dtype)
        found = self._lu.solve(stacked, "T" if transpose else "N")
        solved[self.places] = found.T.reshape(columns, self.count, len(self.places)).T
        return torch.from_numpy(solved)

    def is_positive(self) -> Tensor:
        pivots = self._lu.U.diagonal()[self._lu.perm_c]
        return torch.from_numpy((pivots.reshape(self.count, len(self.places)) > 0).all(-1))


def factorise_sparse(matrix: sp.csc_array, ordering: str, pivot: float = 0.0) -> SuperLU:
    """A diagonal entry is the pivot unless it is less than the share ``pivot`` of its column's largest."""
    # A Laplacian has small supernodes; a matrix of dense blocks has wide ones.
    panel = 2 if matrix.nnz < 12 * matrix.shape[0] else 8
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, permc_spec=ordering, diag_pivot_thresh=pivot, relax=1, panel_size=panel, options=options)


def fill_reducing_order(definite: sp.sparray) -> tuple[np.ndarray, int]:
    """The rows of a positive definite matrix in minimum-degree order, and how many entries a triangle then has."""
    factor = factorise_sparse(sp.csc_array(definite), "MMD_AT_PLUS_A")
    return np.argsort(factor.perm_c), factor.nnz // 2
