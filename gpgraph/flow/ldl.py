"""Symmetric factorisation: one symbolic analysis, then compiled numerics on all cores."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import depth_first_order
from torch import Tensor

from gpgraph.flow import ldl_kernels as kernels
from gpgraph.utils.compiling import on_all_cores

_INDEX = np.uint32  # unsigned, so that the compiled loops need not allow for negative indices


class Analysis:
    """The pattern of the factor, which all matrices with one pattern share.

    Args:
        labels: A symmetric pattern in a fill-reducing order, whose data number its entries from 1.
        places: The row of the loads that belongs to each unknown.

    Attributes:
        positions: Where in the factor each entry of the matrix, or its mirror image, is stored.
    """

    def __init__(self, labels: sp.csc_array, places: np.ndarray):
        size = len(places)
        parent = _tree(labels)[0]
        # Numbering each subtree consecutively leaves the fill as it is, and keeps the solves in cache.
        tree = sp.csr_array((np.ones(size), (parent % (size + 1), np.arange(size))), (size + 1, size + 1))
        order = depth_first_order(tree, size, return_predecessors=False)[:0:-1]
        labels = labels[order][:, order].tocsc()
        places = places[order].astype(_INDEX)
        parent, below = _tree(labels)
        pattern = sp.csc_array((np.ones(below.shape[1]), tuple(below)), (size, size)) + sp.eye_array(size, format="csc")
        counts = np.diff(pattern.indptr)

        continues = np.r_[False, (parent[:-1] == np.arange(1, size)) & (counts[:-1] == counts[1:] + 1)]
        self.supernodes = np.r_[np.flatnonzero(~continues), size]
        remaining = np.repeat(pattern.indptr[1:], counts) - np.arange(pattern.nnz)
        by_row = sp.tril(sp.csc_array((remaining, pattern.indices, pattern.indptr), pattern.shape), -1).tocsr()
        first = np.flatnonzero(~continues[by_row.indices])
        last = by_row.indices[np.r_[first, by_row.nnz][1:] - 1] + 1
        updates = np.c_[by_row.indices[first], last, by_row.data[first]].astype(_INDEX, order="C")
        columns = pattern.indptr.astype(_INDEX), pattern.indices.astype(_INDEX)
        self.structure = kernels.Structure(*columns, places, np.searchsorted(first, by_row.indptr), updates)

        given = labels.tocoo()
        keys = np.repeat(np.arange(size), counts) * size + pattern.indices
        low, high = np.sort(np.stack([given.row, given.col]).astype(np.int64), axis=0)
        self.positions = np.searchsorted(keys, low * size + high)[np.argsort(given.data)]

    def factorise(self, values: Tensor) -> LDLFactor:
        return LDLFactor(self, values)

    def selected_inverse(self, values: Tensor) -> Tensor:
        """The entries of the inverses at the matrices' own ``entries x n`` places."""
        matrices = values.contiguous().numpy()
        (starts, rows, *_) = self.structure
        found = np.empty(matrices.shape[::-1], matrices.dtype)
        widest = int(np.diff(starts).max())

        def invert(batch: np.ndarray) -> None:
            for index in batch:
                lower = np.zeros((1, len(rows)), matrices.dtype)
                one = matrices[:, index : index + 1].copy()
                kernels.factorise(self.structure, self.positions, one, lower, np.arange(1))
                kernels.invert(starts, rows, self.supernodes, lower[0], np.empty((widest,) * 2, lower.dtype))
                found[index] = lower[0, self.positions]

        on_all_cores(invert, len(found), len(rows))
        return torch.from_numpy(found).mT


class LDLFactor:
    r""":math:`L D L^\top` without pivoting, for ``entries x n`` real or complex symmetric values."""

    def __init__(self, analysis: Analysis, values: Tensor):
        matrices = values.contiguous().numpy()
        self.structure = analysis.structure
        self.lower = np.zeros((matrices.shape[1], len(self.structure.rows)), matrices.dtype)
        factorise = partial(kernels.factorise, self.structure, analysis.positions, matrices, self.lower)
        on_all_cores(factorise, *self.lower.shape)
        self._pivots = self.lower[:, self.structure.starts[:-1]]
        if not (np.isfinite(self._pivots).all() and self._pivots.all()):
            raise np.linalg.LinAlgError("A pivot is zero.")

    def solve(self, loads: Tensor, transpose: bool) -> Tensor:
        given = np.asarray(loads.resolve_conj().contiguous().numpy(), self.lower.dtype)
        solved = np.zeros(given.shape, given.dtype)
        kernel = kernels.solve_vector if given.shape[2] == 1 else kernels.solve
        solve = partial(kernel, self.structure, self.lower, given, solved)
        on_all_cores(solve, len(self.lower), self.lower.shape[1] * (1 + given.shape[2] // 8))
        return torch.from_numpy(solved)

    def is_positive(self) -> Tensor:
        return torch.from_numpy((self._pivots > 0).all(-1))


def _tree(pattern: sp.csc_array) -> tuple[np.ndarray, np.ndarray]:
    return kernels.elimination_tree(pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64))
