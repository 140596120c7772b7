"""SciPy's sparse LU: for small complex matrices, and for those that are not symmetric or need pivoting."""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

_PIVOT_THRESHOLD = 0.1  # of its column's largest entry; with pivoting, a smaller diagonal entry is passed over


class SuperLUFactor:
    """The LU factor of all ``n`` matrices as the diagonal blocks of one, which spares a call for each.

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
        rows = (labels.indices + block * size).ravel()
        starts = np.append(labels.indptr[:-1] + block * labels.nnz, values.numel()).astype(block.dtype)
        matrix = sp.csc_array((values.numpy().T.ravel(), rows, starts), (self.count * size, self.count * size))

        try:
            self._lu = factorise_sparse(matrix, "NATURAL", _PIVOT_THRESHOLD if pivot else 0.0)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(error) from error

    def solve(self, loads: Tensor, transpose: bool) -> Tensor:
        """The solutions for ``rows x n x k`` loads."""
        given = loads.resolve_conj().numpy()
        columns = loads.shape[-1]
        size = len(self.places)
        stacked_loads = given[self.places].T.reshape(columns, self.count * size).T
        stacked_solution = self._lu.solve(stacked_loads, "T" if transpose else "N")

        solved = np.zeros(given.shape, given.dtype)
        solved[self.places] = stacked_solution.T.reshape(columns, self.count, size).T
        return torch.from_numpy(solved)

    def is_positive(self) -> Tensor:
        """Whether each matrix has only positive pivots. Without pivoting, it is then positive definite."""
        pivots = self._lu.U.diagonal()[self._lu.perm_c].reshape(self.count, len(self.places))
        return torch.from_numpy((pivots > 0).all(-1))


def factorise_sparse(matrix: sp.csc_array, ordering: str, pivot: float = 0.0) -> SuperLU:
    """LU with threshold pivoting, of a matrix with a symmetric pattern.

    Args:
        matrix: What to factorise.
        ordering: SuperLU's name for the order of the columns.
        pivot: A diagonal entry is the pivot unless it is less than this fraction of its column's largest.
    """
    # A Laplacian has small supernodes; a matrix of dense blocks has wide ones.
    panel = 2 if matrix.nnz < 12 * matrix.shape[0] else 8
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, permc_spec=ordering, diag_pivot_thresh=pivot, relax=1, panel_size=panel, options=options)


def fill_reducing_order(definite: sp.sparray) -> tuple[np.ndarray, int]:
    """The rows of a positive definite matrix in minimum-degree order, and how many entries a triangle then has."""
    factor = factorise_sparse(sp.csc_array(definite), "MMD_AT_PLUS_A")
    return np.argsort(factor.perm_c), factor.nnz // 2
