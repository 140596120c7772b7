"""The linear constraints on the fluxes, and the KKT solve that meets them."""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.scaled import TrainingData
from gpgraph.exceptions import InputError
from gpgraph.flow.pattern import Pattern
from gpgraph.flow.superlu import fill_reducing_order
from gpgraph.linalg.schur import SchurComplement


class Constraints:
    r""":math:`(D \otimes I) F = b`: a row of :math:`D` for the balance at each inner vertex, and one for each meter.

    Fixing the metered fluxes by constraints gives the paper's optimum, and lets the meters differ between snapshots.
    Where meters enclose a part of the network, its rows are dependent: one of its vertices is then grounded (its row is
    dropped), and the readings are projected onto balance so that the dropped row holds too.

    Attributes:
        matrix: ``1 x r x E``, :math:`D`.
        kept: ``r x n``, the rows that are in force in each snapshot.
    """

    def __init__(self, graph: FlowGraph, data: TrainingData):
        self.data = data
        layout = layout_of(graph)
        self._meters = data.sensors >= len(graph.vertices)
        sites = data.sensors[self._meters].numpy(force=True) - len(graph.vertices)
        if len(np.unique(sites)) < len(sites):
            raise InputError("The recovery method takes one meter for each site.")
        readable = sp.vstack([sp.eye_array(len(graph.edges)), graph.divergence[layout.boundary]]).tocsr()
        rows = sp.vstack([graph.divergence[layout.inner], readable[sites]]).tocsr()
        self.matrix = torch.tensor(rows.toarray()).unsqueeze(0)
        seen = data.seen[self._meters].numpy(force=True)
        kept = np.vstack([np.ones((len(graph.inner), seen.shape[1]), dtype=bool), seen])
        self._dependencies = []
        for snapshot in range(seen.shape[1]):
            grounded, dependencies = _enclosed_parts(graph, sites, seen[:, snapshot])
            kept[grounded, snapshot] = False
            self._dependencies.append(dependencies)
        self.kept = torch.tensor(kept)
        self._plan_assembly(rows, kept)
        self._training_values = self._balanced(data.table)

    def values(self, table: Tensor) -> Tensor:
        """The ``r x n`` right-hand side :math:`b`, for ``m x n`` scaled readings."""
        same = torch.equal(table.nan_to_num(0.0), self.data.table.nan_to_num(0.0))
        return self._training_values if same else self._balanced(table)

    def solve(self, schur: SchurComplement, values: Tensor) -> Tensor:
        r"""The ``r n x 1`` multipliers :math:`S^{-1} b`, by a block-sparse factorisation; 0 on rows not in force."""
        with torch.no_grad():
            terms = schur.blocks.flatten(1)[self._term_edges] * self._term_signs
            blocks = terms.new_zeros(self._block_count, terms.shape[1]).index_add_(0, self._term_blocks, terms)
            factor = self._pattern.factorise(blocks.view(-1, 1).index_select(0, self._entries))
            multipliers = values.new_zeros(values.numel(), 1)
            wanted = values.reshape(-1, 1)
            for _ in range(2):  # the second pass refines, since the nugget leaves S nearly singular
                multipliers += factor.solve((wanted - schur._matmul(multipliers)).unsqueeze(1), False)[:, 0]
        return multipliers

    def _plan_assembly(self, rows: sp.csr_array, kept: np.ndarray) -> None:
        """Block (i, j) of S is the sum of ``D[i, e] D[j, e] K_e``; find where each entry goes in a sparse matrix."""
        count = kept.shape[1]
        coupled = (abs(rows) @ abs(rows).T + sp.eye_array(rows.shape[0])).tocsr()
        first, second = coupled.nonzero()
        terms = rows[first].multiply(rows[second]).tocoo()
        self._block_count = len(first)
        self._term_blocks, self._term_edges = (torch.tensor(index, dtype=torch.int64) for index in terms.coords)
        self._term_signs = torch.tensor(terms.data).unsqueeze(-1)
        labels = np.arange(1, len(first) * count**2 + 1).reshape(-1, count, count)
        by_fill, _ = fill_reducing_order(coupled)
        order = (by_fill[:, None] * count + np.arange(count))[kept[by_fill]]
        structure = sp.bsr_array((labels, coupled.indices, coupled.indptr)).tocsr()[order][:, order].tocsc()
        structure.sort_indices()
        self._pattern = Pattern(structure, order)
        self._entries = torch.tensor(structure.data - 1)

    def _balanced(self, table: Tensor) -> Tensor:
        data = self.data
        sources = data.conditions.sources[data.network.inner]
        values = torch.cat([sources, table[self._meters].nan_to_num(0.0)]).numpy(force=True).copy()
        known = data.known_variance.sqrt() + 1e-9 * data.sensor_scale
        give = torch.where(known.isnan(), 0.01 * data.sensor_scale, known)[self._meters].numpy(force=True)
        for snapshot, dependencies in enumerate(self._dependencies):
            if dependencies.shape[0]:
                weighted = dependencies[:, len(sources) :].toarray() * give[:, snapshot]
                shift = np.linalg.lstsq(weighted, dependencies @ values[:, snapshot], rcond=None)[0]
                values[len(sources) :, snapshot] -= give[:, snapshot] * shift
        return torch.tensor(values)


def _enclosed_parts(graph: FlowGraph, sites: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, sp.csr_array]:
    """The rows to ground in one snapshot, and for each enclosed part the combination of rows that sums to zero."""
    edges = len(graph.edges)
    inner = len(graph.inner)
    meter_rows = inner + np.flatnonzero(seen & (sites < edges))
    inflow_rows = inner + np.flatnonzero(seen & (sites >= edges))
    metered = sites[meter_rows - inner]
    row_of = np.full(len(graph.vertices), -1)
    row_of[layout_of(graph).inner] = np.arange(inner)
    row_of[layout_of(graph).boundary[sites[inflow_rows - inner] - edges]] = inflow_rows

    hidden = graph.incidence[np.setdiff1d(np.arange(edges), metered)]
    _, part = connected_components(hidden.T @ hidden, directed=False)
    members = np.flatnonzero(~np.isin(part, part[row_of < 0]))
    _, first, label = np.unique(part[members], return_index=True, return_inverse=True)
    shape = len(first), inner + len(sites)
    ones = np.ones(len(members))
    crossing = (sp.csr_array((ones, (label, members)), (shape[0], len(part))) @ graph.incidence[metered].T).tocoo()
    balances = sp.csr_array((ones, (label, row_of[members])), shape)
    return row_of[members[first]], balances - sp.csr_array(
        (crossing.data, (crossing.row, meter_rows[crossing.col])), shape
    )
