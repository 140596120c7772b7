"""The graph's operators on tensors, and the sparse factorisation of its weighted Laplacian."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from gpgraph.graph import FlowGraph

_WORTH_A_THREAD = 4000  # unknowns


class Factor:
    """A block-diagonal matrix, factorised in parts that threads can work on at once."""

    def __init__(self, parts: list[SuperLU]):
        self.parts = parts

    def solve(self, rows: np.ndarray, transpose: bool) -> np.ndarray:
        """The solutions for ``k x size`` right-hand sides."""
        solved, ends = np.empty_like(rows), np.cumsum([part.shape[0] for part in self.parts])

        def solve_part(index: int) -> None:
            part = self.parts[index]
            span = slice(ends[index] - part.shape[0], ends[index])
            solved[:, span] = part.solve(rows[:, span].T, "T" if transpose else "N").T

        _in_threads(solve_part, range(len(self.parts)))
        return solved

    def pivots(self) -> np.ndarray:
        return np.concatenate([part.U.diagonal()[part.perm_c] for part in self.parts])


class Network:
    """A :class:`FlowGraph` as index tensors, with the Laplacian's pattern and ordering worked out once."""

    def __init__(self, graph: FlowGraph):
        self.vertex_count, self.edge_count = len(graph.vertices), len(graph.edges)
        self.source, self.target = torch.tensor(graph._source), torch.tensor(graph._target)
        self.boundary, self.component = torch.tensor(graph._boundary), torch.tensor(graph._component)
        self.normal_speeds = torch.tensor(~graph._closed, dtype=torch.float64)
        self.inner = torch.tensor(graph._inner)
        columns = graph.incidence[:, graph._inner]
        rank = factorise_sparse((columns.T @ columns).tocsc(), "MMD_AT_PLUS_A").perm_c.astype(np.int64)
        self.elimination_order = self.inner[np.argsort(rank)]

        size = len(rank)
        place = np.full(self.vertex_count, -1)
        place[graph._inner] = rank
        source, target, edge = place[graph._source], place[graph._target], np.arange(self.edge_count)
        rows, cols = np.r_[source, target, source, target], np.r_[source, source, target, target]
        slope = np.r_[edge, edge, edge + self.edge_count, edge + self.edge_count]
        sign = np.repeat([1.0, -1.0, -1.0, 1.0], self.edge_count)
        inside = (rows >= 0) & (cols >= 0)
        keys, entry = np.unique(cols[inside] * size + rows[inside], return_inverse=True)
        self._assembly = sp.csr_array((sign[inside], (entry, slope[inside])), shape=(len(keys), 2 * self.edge_count))
        self._rows = keys % max(size, 1)
        self._column_starts = np.searchsorted(keys, np.arange(size) * size)

    def drops(self, potentials: Tensor) -> Tensor:
        """``V x ...`` potentials to ``E x ...`` drops."""
        return potentials[self.source] - potentials[self.target]

    def outflow(self, fluxes: Tensor) -> Tensor:
        """``E x ...`` fluxes to each vertex's ``V x ...`` outflow minus inflow."""
        return self.scatter(fluxes, fluxes)

    def scatter(self, at_source: Tensor, at_target: Tensor) -> Tensor:
        """Add ``at_source`` to each edge's source and subtract ``at_target`` from its target."""
        total = at_source.new_zeros(self.vertex_count, *at_source.shape[1:])
        return total.index_add_(0, self.source, at_source).index_add_(0, self.target, at_target, alpha=-1)

    def state(self, potentials: Tensor, fluxes: Tensor) -> Tensor:
        """Potentials, fluxes and inflows stacked in the order of :class:`gpgraph.sites.Sites`."""
        return torch.cat([potentials, fluxes, self.outflow(fluxes)[self.boundary]])

    def factorise(self, slopes: Tensor, pivot: bool) -> Factor:
        """Factorise the inner Laplacians of all snapshots, as one block-diagonal matrix for each thread.

        Args:
            slopes: ``E x n x 1`` derivatives of flux in the drop, or ``E x n x 2`` derivatives in the source's
                potential and in minus the target's.
            pivot: Whether to pivot. Without, the pivots tell whether the matrix is positive definite.
        """
        count, size = slopes.shape[1], len(self.inner)
        threads = min(torch.get_num_threads(), count) if count * size > _WORTH_A_THREAD else 1
        return Factor(_in_threads(lambda part: self._factorise(part, pivot), slopes.tensor_split(threads, 1)))

    def _factorise(self, slopes: Tensor, pivot: bool) -> SuperLU:
        count, size = slopes.shape[1], len(self.inner)
        values = self._assembly @ torch.cat([slopes[..., 0], slopes[..., -1]]).detach().numpy()
        block = np.arange(count)[:, None]
        starts = np.append(self._column_starts + block * len(self._rows), values.size)
        matrix = sp.csc_array((values.T.ravel(), (self._rows + block * size).ravel(), starts), (count * size,) * 2)
        return factorise_sparse(matrix, "NATURAL", pivot=pivot)


def factorise_sparse(matrix: sp.csc_array, ordering: str, panel: int = 2, pivot: bool = False) -> SuperLU:
    # Network Laplacians have small supernodes.
    options = {"SymmetricMode": True, "Equil": False}
    return splu(matrix, permc_spec=ordering, diag_pivot_thresh=0.1 * pivot, relax=1, panel_size=panel, options=options)


def _in_threads(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    if len(items) == 1:
        return [work(items[0])]
    with ThreadPoolExecutor(len(items)) as pool:  # SuperLU releases the interpreter's lock
        return list(pool.map(work, items))
