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
        self._is_meter = data.sensors >= len(graph.vertices)
        sites = data.sensors[self._is_meter].numpy(force=True) - len(graph.vertices)
        if len(np.unique(sites)) < len(sites):
            raise InputError("The recovery method takes one meter for each site.")

        # A meter reads an edge's flux, or the inflow at a boundary vertex.
        layout = layout_of(graph)
        readable = sp.vstack([sp.eye_array(len(graph.edges)), graph.divergence[layout.boundary]]).tocsr()
        rows = sp.vstack([graph.divergence[layout.inner], readable[sites]]).tocsr()
        self.matrix = torch.tensor(rows.toarray()).unsqueeze(0)

        seen = data.seen[self._is_meter].numpy(force=True)
        snapshot_count = seen.shape[1]
        kept = np.vstack([np.ones((len(graph.inner), snapshot_count), dtype=bool), seen])
        self._dependencies = []
        for snapshot in range(snapshot_count):
            grounded, dependencies = _enclosed_parts(graph, sites, seen[:, snapshot])
            kept[grounded, snapshot] = False
            self._dependencies.append(dependencies)
        self.kept = torch.tensor(kept)

        self._plan_assembly(rows, kept)
        self._training_values = self._balanced_values(data.table)

    def values(self, table: Tensor) -> Tensor:
        """The ``r x n`` right-hand side :math:`b`, for ``m x n`` scaled readings."""
        is_training = torch.equal(table.nan_to_num(0.0), self.data.table.nan_to_num(0.0))
        return self._training_values if is_training else self._balanced_values(table)

    @torch.no_grad()
    def solve(self, schur: SchurComplement, values: Tensor) -> Tensor:
        r"""The ``r n x 1`` multipliers :math:`S^{-1} b`, by a block-sparse factorisation; 0 on rows not in force."""
        terms = schur.blocks.flatten(1)[self._term_edges] * self._term_signs
        blocks = terms.new_zeros(self._block_count, terms.shape[1])
        blocks.index_add_(0, self._term_blocks, terms)
        factor = self._pattern.factorise(blocks.view(-1, 1).index_select(0, self._entries))

        wanted = values.reshape(-1, 1)
        multipliers = values.new_zeros(values.numel(), 1)
        for _ in range(2):  # the second pass is iterative refinement, since the nugget leaves S nearly singular
            residual = wanted - schur._matmul(multipliers)
            multipliers += factor.solve(residual.unsqueeze(1), False)[:, 0]
        return multipliers

    def _plan_assembly(self, rows: sp.csr_array, kept: np.ndarray) -> None:
        """Block (i, j) of S is the sum of ``D[i, e] D[j, e] K_e``; find where each entry goes in a sparse matrix."""
        # Each block that is not 0 has a term for each edge that its two rows share.
        coupled = (abs(rows) @ abs(rows).T + sp.eye_array(rows.shape[0])).tocsr()
        first, second = coupled.nonzero()
        terms = rows[first].multiply(rows[second]).tocoo()
        self._block_count = len(first)
        self._term_blocks = torch.tensor(terms.coords[0], dtype=torch.int64)
        self._term_edges = torch.tensor(terms.coords[1], dtype=torch.int64)
        self._term_signs = torch.tensor(terms.data).unsqueeze(-1)

        # The unknowns are the rows in force, block by block in a fill-reducing order.
        size = kept.shape[1]
        block_order, _ = fill_reducing_order(coupled)
        order = (block_order[:, None] * size + np.arange(size))[kept[block_order]]

        # Number the blocks' entries from 1, and see where that order takes each.
        labels = np.arange(1, self._block_count * size**2 + 1).reshape(-1, size, size)
        structure = sp.bsr_array((labels, coupled.indices, coupled.indptr)).tocsr()
        structure = structure[order][:, order].tocsc()
        structure.sort_indices()
        self._pattern = Pattern(structure, order)
        self._entries = torch.tensor(structure.data - 1)

    def _balanced_values(self, table: Tensor) -> Tensor:
        """The sources and then the meters' readings, moved by weighted least squares to balance enclosed parts."""
        data = self.data
        sources = data.conditions.sources[data.network.inner]
        readings = table[self._is_meter].nan_to_num(0.0)
        values = torch.cat([sources, readings]).numpy(force=True).copy()

        stated_std = data.known_variance.sqrt() + 1e-9 * data.sensor_scale
        sensor_std = torch.where(stated_std.isnan(), 0.01 * data.sensor_scale, stated_std)
        std = sensor_std[self._is_meter].numpy(force=True)

        meter_rows = slice(len(sources), None)
        for snapshot, dependencies in enumerate(self._dependencies):
            if dependencies.shape[0]:
                imbalance = dependencies @ values[:, snapshot]
                weighted = dependencies[:, meter_rows].toarray() * std[:, snapshot]
                shift = np.linalg.lstsq(weighted, imbalance, rcond=None)[0]
                values[meter_rows, snapshot] -= std[:, snapshot] * shift
        return torch.tensor(values)


def _enclosed_parts(graph: FlowGraph, sites: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, sp.csr_array]:
    """The parts of the network that one snapshot's meters enclose.

    Args:
        graph: The network.
        sites: For each meter, its edge or, after the edges, its boundary vertex.
        seen: Which meters have a reading.

    Returns:
        For each part, the row to ground, and the combination of rows that sums to zero.
    """
    layout = layout_of(graph)
    edge_count = len(graph.edges)
    inner_count = len(graph.inner)
    edge_meters = np.flatnonzero(seen & (sites < edge_count))
    inflow_meters = np.flatnonzero(seen & (sites >= edge_count))
    metered_edges = sites[edge_meters]

    # The row that gives each vertex's net outflow, or -1 at a boundary vertex without a meter.
    row_of = np.full(len(graph.vertices), -1)
    row_of[layout.inner] = np.arange(inner_count)
    row_of[layout.boundary[sites[inflow_meters] - edge_count]] = inner_count + inflow_meters

    # Without the metered edges the graph falls into parts. One is enclosed if all of its vertices have a row.
    hidden = graph.incidence[np.setdiff1d(np.arange(edge_count), metered_edges)]
    _, part_of = connected_components(hidden.T @ hidden, directed=False)
    enclosed = np.flatnonzero(~np.isin(part_of, part_of[row_of < 0]))
    _, first, label = np.unique(part_of[enclosed], return_index=True, return_inverse=True)
    part_count = len(first)

    # A part's net outflows add up to the metered fluxes that cross its border.
    ones = np.ones(len(enclosed))
    membership = sp.csr_array((ones, (label, enclosed)), (part_count, len(graph.vertices)))
    crossing = (membership @ graph.incidence[metered_edges].T).tocoo()
    shape = part_count, inner_count + len(sites)
    outflows = sp.csr_array((ones, (label, row_of[enclosed])), shape)
    crossing_rows = inner_count + edge_meters[crossing.col]
    across_border = sp.csr_array((crossing.data, (crossing.row, crossing_rows)), shape)
    return row_of[enclosed[first]], outflows - across_border
