"""The graph's operators on tensors, and the sparse factorisation of its weighted Laplacian."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gpgraph.flow.pattern import Factor, Pattern, is_sparse_path
from gpgraph.flow.regulation import Devices
from gpgraph.flow.superlu import fill_reducing_order
from gpgraph.utils import chunks


class Network:
    """A graph as index tensors, with the Laplacian's pattern and ordering worked out once.

    A state stacks all potentials, all fluxes and the boundary's inflows. A site is a row of the state, or the
    difference of the potentials at vertices ``a`` and ``b``, which has the number ``-1 - (a V + b)``.

    Args:
        source: The vertex at which each edge starts.
        target: The vertex at which it ends.
        boundary: The vertices whose potentials are imposed.
        component: The connected component of each vertex.
        speeds: Each edge's usual speed; 0 if it is closed.

    Attributes:
        inner: The vertices that are not on the boundary.
        boundary_place: Each vertex's place among the boundary; past the last if it is inner.
        outer_edges: The edges with an end on the boundary.
        pattern: The pattern of the Laplacian among the inner vertices.
        entries: ``4 x E``: each edge's entries of that pattern, at the rows and columns (source, source), (target,
            source), (source, target) and (target, target). Those at the boundary go to a spare one, after the last.
        devices: Any regulators and outlets.
    """

    devices: Devices | None = None

    def __init__(
        self, source: np.ndarray, target: np.ndarray, boundary: np.ndarray, component: np.ndarray, speeds: np.ndarray
    ):
        self.vertex_count = len(component)
        self.edge_count = len(source)
        inner = np.setdiff1d(np.arange(self.vertex_count), boundary)
        self.source = torch.tensor(source)
        self.target = torch.tensor(target)
        self.component = torch.tensor(component)
        self.boundary = torch.tensor(boundary)
        self.inner = torch.tensor(inner)
        self.normal_speeds = torch.tensor(speeds, dtype=torch.float64)

        place = np.full(self.vertex_count, len(boundary))
        place[boundary] = np.arange(len(boundary))
        self.boundary_place = torch.tensor(place)
        end_places = torch.tensor(place[np.stack([source, target])])
        self.outer_edges = (end_places < len(boundary)).any(0).nonzero()[:, 0]
        self._outer_ends = end_places[:, self.outer_edges]

        to_inner = sp.eye_array(self.vertex_count, format="csr")[:, inner]
        incidence = to_inner[source] - to_inner[target]
        by_fill, self._factor_size = fill_reducing_order(incidence.T @ incidence)
        self.pattern, self.entries = _laplacian_pattern(source, target, inner[by_fill], self.vertex_count)

    @property
    def setting_edges(self) -> Tensor:
        """The ``S`` edges that have a setting."""
        if self.devices is None:
            return self.source[:0]
        return self.devices.edges[: len(self.devices.held)]

    def factor_floats(self, device: torch.device) -> int:
        """How many floats one factorised Laplacian holds."""
        return self._factor_size if is_sparse_path(device) else 2 * self.pattern.banded_size

    def drops(self, potentials: Tensor, edges: slice | Tensor = slice(None)) -> Tensor:
        """``V x ...`` potentials to ``E x ...`` drops."""
        return potentials.index_select(0, self.source[edges]) - potentials.index_select(0, self.target[edges])

    def outflow(self, fluxes: Tensor) -> Tensor:
        """``E x ...`` fluxes to each vertex's ``V x ...`` outflow minus inflow."""
        total = chunks.allocate(fluxes, self.vertex_count, *fluxes.shape[1:]).zero_()
        return total.index_add_(0, self.target, fluxes).neg_().index_add_(0, self.source, fluxes)

    def inflows(self, fluxes: Tensor) -> Tensor:
        """The ``b x ...`` net fluxes that enter at the boundary, from those of :attr:`outer_edges`."""
        return self.at_boundary(fluxes, -fluxes)

    def at_boundary(self, at_source: Tensor, at_target: Tensor) -> Tensor:
        """The ``b x ...`` sums of values at the ends of :attr:`outer_edges`."""
        total = at_source.new_zeros(len(self.boundary) + 1, *at_source.shape[1:])
        total.index_add_(0, self._outer_ends[0], at_source)
        total.index_add_(0, self._outer_ends[1], at_target)
        return total[:-1]  # the last row took the inner ends

    def state(self, potentials: Tensor, fluxes: Tensor) -> Tensor:
        """Potentials, fluxes and inflows stacked in the order of :class:`gpgraph.data.sites.Sites`."""
        return torch.cat([potentials, fluxes, self.inflows(fluxes[self.outer_edges])])

    def read(self, state: Tensor, sites: Tensor) -> Tensor:
        """The ``m x ...`` values of the sites in a state. A negative site is a difference of two potentials."""
        is_difference = sites < 0
        if sites.device.type == "cpu" and not is_difference.any():  # a GPU would wait longer than the rest takes
            return state.index_select(0, sites)
        first, second = self.ends(sites)
        by_row = (-1,) + (1,) * (state.dim() - 1)
        return state[first] - state[second] * is_difference.view(by_row)

    def ends(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """The two rows of the state that each site reads: a difference's two vertices, or else the site twice."""
        is_difference = sites < 0
        pair = -1 - sites
        first = pair // self.vertex_count
        second = pair % self.vertex_count
        return first.where(is_difference, sites), second.where(is_difference, sites)

    def is_potential(self, sites: Tensor) -> Tensor:
        """Which sites are one potential. ``sites < vertex_count`` counts differences too, which have the same unit."""
        return (sites >= 0) & (sites < self.vertex_count)

    def picks(self, rows: Tensor, sites: Tensor) -> Tensor:
        """The ``k x m`` weights, 1, -1 or 0, of ``k`` rows of a state in the sites."""
        first, second = self.ends(sites)
        is_added = rows.unsqueeze(-1) == first
        is_subtracted = (rows.unsqueeze(-1) == second) & (sites < 0)
        return is_added.to(torch.int8) - is_subtracted.to(torch.int8)

    def at_either_end(self, flags: Tensor, sites: Tensor) -> Tensor:
        """From ``V x n`` flags to ``m x n``: whether a site reads the potential of a flagged vertex."""
        is_potential = sites < self.vertex_count  # or a difference of two
        first, second = (flags[end * is_potential] for end in self.ends(sites))
        return (first | (second & (sites < 0).unsqueeze(-1))) & is_potential.unsqueeze(-1)

    def at_gauges(self, values: Tensor, sites: Tensor) -> Tensor:
        """``V x n`` values as ``m x n`` at the sites, and 0 at those that are no potential."""
        is_gauge = self.is_potential(sites)
        return values[sites * is_gauge] * is_gauge.unsqueeze(-1)

    def weights(self, sites: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sites as ``V x 1 x m`` weights on potentials and ``E x 1 x m`` on fluxes, and the edges that have any."""
        sizes = [self.vertex_count, self.edge_count, len(self.boundary)]
        first, second = self.ends(sites)
        picks = sites.new_zeros(sum(sizes), 1, len(sites), dtype=torch.int8)
        columns = torch.arange(len(sites), device=sites.device)
        picks[second, 0, columns] = -1
        picks[first, 0, columns] = 1  # overwrites the -1 unless the site is a difference
        on_potentials, on_fluxes, on_inflows = picks.split(sizes)

        # An inflow is the net flux of the edges at its vertex.
        on_outflows = torch.zeros_like(on_potentials).index_copy_(0, self.boundary, on_inflows)
        on_fluxes = on_fluxes + self.drops(on_outflows)
        read_edges = on_fluxes.flatten(1).any(1).nonzero()[:, 0]
        return on_potentials, on_fluxes, read_edges

    def laplacian(self, slopes: Tensor, diagonal: Tensor | None = None) -> Tensor:
        """The ``entries x n`` values of the inner Laplacians, in the order of :attr:`pattern`.

        Args:
            slopes: ``E x n x 1`` derivatives of flux in the drop, or ``E x n x 2`` derivatives in the source's
                potential and in minus the target's.
            diagonal: ``V x n`` values to add to the diagonals.
        """
        at_source = slopes[..., 0]
        at_target = slopes[..., -1]
        values = slopes.new_zeros(self.pattern.labels.nnz + 1, slopes.shape[1])
        for entries, part in zip(self.entries, (at_source, -at_source, -at_target, at_target), strict=True):
            values.index_add_(0, entries, part)

        if diagonal is not None:
            diagonal_entries = torch.zeros(self.vertex_count, dtype=torch.int64)
            diagonal_entries[self.source] = self.entries[0]
            diagonal_entries[self.target] = self.entries[3]
            values.index_add_(0, diagonal_entries[self.inner], diagonal[self.inner])
        return values[:-1]

    def factorise(self, slopes: Tensor, pivot: bool, diagonal: Tensor | None = None) -> Factor:
        """Factorise the inner Laplacians of all snapshots. Only without pivoting does the factor know their sign."""
        values = self.laplacian(slopes, diagonal).detach()
        return self.pattern.factorise(values, symmetric=slopes.shape[-1] == 1, pivot=pivot)

    def inverse_along_edges(self, slopes: Tensor, diagonal: Tensor | None = None) -> Tensor:
        """``3 x E x n`` entries of the inverse Laplacians: at each edge's source, between its ends, at its target.

        They come from a selected inversion, for ``E x n`` slopes. A ``V x n`` ``diagonal`` is added to the Laplacians
        first.
        """
        inverse = self.pattern.selected_inverse(self.laplacian(slopes.unsqueeze(-1), diagonal))
        with_spare = torch.nn.functional.pad(inverse, (0, 0, 0, 1))
        return with_spare[self.entries[[0, 1, 3]]]

    @property
    def uniform(self) -> Factor:
        """The factorised Laplacian of equal conductances."""
        slopes = torch.ones(self.edge_count, 1, 1, dtype=torch.float64, device=self.source.device)
        return self.factorise(slopes, pivot=False)

    @cached_property
    def bridges(self) -> Tensor:
        """The edges whose flux the sources alone fix.

        With unit conductances, only they have an effective resistance of 1. On a loop of ``k`` edges it is at most
        ``1 - 1/k``.
        """
        slopes = torch.ones(self.edge_count, 1, dtype=torch.complex128)  # complex, which is compiled already
        at_source, between, at_target = self.inverse_along_edges(slopes)[..., 0].real
        resistance = at_source + at_target - 2 * between
        return (resistance > 1 - 0.5 / self.edge_count).nonzero()[:, 0]


def _laplacian_pattern(
    source: np.ndarray, target: np.ndarray, order: np.ndarray, vertex_count: int
) -> tuple[Pattern, Tensor]:
    """A network's ``pattern`` and ``entries``, for its inner vertices in this ``order``."""
    size = len(order)
    unknown = np.full(vertex_count, -1)  # each vertex's place in the order; -1 on the boundary
    unknown[order] = np.arange(size)
    at_source = unknown[source]
    at_target = unknown[target]
    rows = np.stack([at_source, at_target, at_source, at_target])
    columns = np.stack([at_source, at_source, at_target, at_target])
    is_inner = (rows >= 0) & (columns >= 0)

    # Sorted keys are the entries in compressed-column order.
    keys, inner_entries = np.unique(columns[is_inner] * size + rows[is_inner], return_inverse=True)
    entry_rows = keys % max(size, 1)
    column_starts = np.searchsorted(keys, np.arange(size + 1) * size)
    structure = sp.csc_array((np.ones(len(keys)), entry_rows, column_starts), (size, size))

    spare = torch.full(rows.shape, len(keys))
    entries = spare.masked_scatter(torch.tensor(is_inner), torch.tensor(inner_entries))
    return Pattern(structure, order), entries
