"""Sparse left-looking LDL factorisation: one symbolic analysis, then compiled numerics on all cores."""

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
    """The symbolic factorisation: the pattern of the factor, which all matrices with one pattern share.

    Args:
        labels: A symmetric pattern in a fill-reducing order, whose data number its entries from 1.
        places: The row of the loads that belongs to each unknown.

    Attributes:
        structure: The factor's pattern, as the compiled loops take it.
        supernodes: The first column of each supernode, and then the number of columns.
        positions: Where in the factor each entry of the matrix, or its mirror image, is stored.
    """

    def __init__(self, labels: sp.csc_array, places: np.ndarray):
        size = len(places)
        order = _postorder(labels)
        labels = labels[order][:, order].tocsc()

        parent, below = _elimination_tree(labels)
        strictly_lower = sp.csc_array((np.ones(below.shape[1]), tuple(below)), (size, size))
        pattern = strictly_lower + sp.eye_array(size, format="csc")

        # A column continues a supernode if it is the parent of the column before, and has one entry fewer.
        counts = np.diff(pattern.indptr)
        is_parent_of_previous = parent[:-1] == np.arange(1, size)
        has_one_fewer = counts[:-1] == counts[1:] + 1
        continues = np.r_[False, is_parent_of_previous & has_one_fewer]
        self.supernodes = np.r_[np.flatnonzero(~continues), size]

        update_starts, updates = _updates(pattern, continues)
        self.structure = kernels.Structure(
            starts=pattern.indptr.astype(_INDEX),
            rows=pattern.indices.astype(_INDEX),
            places=places[order].astype(_INDEX),
            update_starts=update_starts,
            updates=updates,
        )
        self.positions = _positions(labels, pattern)

    def factorise(self, values: Tensor) -> LDLFactor:
        """The numeric factorisation of ``entries x n`` values."""
        return LDLFactor(self, values)

    def selected_inverse(self, values: Tensor) -> Tensor:
        """Selected inversion: the inverses' ``entries x n`` values at the matrices' own entries."""
        matrices = values.contiguous().numpy()
        starts = self.structure.starts
        rows = self.structure.rows
        inverses = np.empty(matrices.shape[::-1], matrices.dtype)
        longest_column = int(np.diff(starts).max())

        def invert(batch: np.ndarray) -> None:
            for index in batch:
                lower = np.zeros((1, len(rows)), matrices.dtype)
                matrix = matrices[:, index : index + 1].copy()
                kernels.factorise(self.structure, self.positions, matrix, lower, np.arange(1))
                work = np.empty((longest_column, longest_column), lower.dtype)
                kernels.invert(starts, rows, self.supernodes, lower[0], work)
                inverses[index] = lower[0, self.positions]

        on_all_cores(invert, len(inverses), len(rows))
        return torch.from_numpy(inverses).mT


class LDLFactor:
    r""":math:`L D L^\top` without pivoting, for ``entries x n`` real or complex symmetric values.

    Attributes:
        structure: The pattern of the factors.
        lower: The factors, one in each row, laid out as :mod:`gpgraph.flow.ldl_kernels` describes.
    """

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
        """The solutions for ``rows x n x k`` loads. The matrices are symmetric, so ``transpose`` changes nothing."""
        given = np.asarray(loads.resolve_conj().contiguous().numpy(), self.lower.dtype)
        solved = np.zeros(given.shape, given.dtype)
        columns = given.shape[2]
        kernel = kernels.solve_vector if columns == 1 else kernels.solve
        solve = partial(kernel, self.structure, self.lower, given, solved)
        work_each = self.lower.shape[1] * (1 + columns // 8)
        on_all_cores(solve, len(self.lower), work_each)
        return torch.from_numpy(solved)

    def is_positive(self) -> Tensor:
        """Whether each matrix is positive definite, which it is if all its pivots are positive."""
        return torch.from_numpy((self._pivots > 0).all(-1))


def _elimination_tree(pattern: sp.csc_array) -> tuple[np.ndarray, np.ndarray]:
    return kernels.elimination_tree(pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64))


def _postorder(pattern: sp.csc_array) -> np.ndarray:
    """The columns in a postorder of the elimination tree.

    Numbering each subtree consecutively leaves the fill as it is, and keeps the solves in cache.
    """
    size = pattern.shape[0]
    parent = _elimination_tree(pattern)[0]
    root = size  # a further node, above all columns that have no parent
    parent = np.where(parent < 0, root, parent)
    tree = sp.csr_array((np.ones(size), (parent, np.arange(size))), (size + 1, size + 1))
    preorder = depth_first_order(tree, root, return_predecessors=False)
    return preorder[1:][::-1]


def _updates(pattern: sp.csc_array, continues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ``update_starts`` and ``updates`` of a :class:`~gpgraph.flow.ldl_kernels.Structure`.

    Column ``j`` is changed by the columns that have an entry in row ``j``, which are grouped here by supernode.

    Args:
        pattern: The factor's.
        continues: Whether each column is in the same supernode as the one before.
    """
    column_ends = np.repeat(pattern.indptr[1:], np.diff(pattern.indptr))
    remaining = column_ends - np.arange(pattern.nnz)  # entries from each one to the end of its column
    by_column = sp.csc_array((remaining, pattern.indices, pattern.indptr), pattern.shape)
    by_row = sp.tril(by_column, -1).tocsr()

    first_entries = np.flatnonzero(~continues[by_row.indices])
    last_entries = np.r_[first_entries, by_row.nnz][1:] - 1
    first_columns = by_row.indices[first_entries]
    end_columns = by_row.indices[last_entries] + 1
    updates = np.c_[first_columns, end_columns, by_row.data[first_entries]]
    return np.searchsorted(first_entries, by_row.indptr), updates.astype(_INDEX, order="C")


def _positions(labels: sp.csc_array, pattern: sp.csc_array) -> np.ndarray:
    """Where in the factor's ``pattern`` each labelled entry, or its mirror image below the diagonal, lies."""
    size = pattern.shape[0]
    factor_columns = np.repeat(np.arange(size), np.diff(pattern.indptr))
    factor_keys = factor_columns * size + pattern.indices  # ascending

    entries = labels.tocoo()
    columns = np.minimum(entries.row, entries.col).astype(np.int64)
    rows = np.maximum(entries.row, entries.col)
    return np.searchsorted(factor_keys, columns * size + rows)[np.argsort(entries.data)]
