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
    """A graph as index tensors, with the Laplacian's pattern and ordering worked out once."""

    devices: Devices | None = None

    def __init__(
        self, source: np.ndarray, target: np.ndarray, boundary: np.ndarray, component: np.ndarray, speeds: np.ndarray
    ):
        self.vertex_count = len(component)
        self.edge_count = len(source)
        inner = np.setdiff1d(np.arange(self.vertex_count), boundary)
        self.source, self.target, self.component = map(torch.tensor, (source, target, component))
        self.boundary = torch.tensor(boundary)
        self.inner = torch.tensor(inner)
        self.normal_speeds = torch.tensor(speeds, dtype=torch.float64)
        place = np.full(self.vertex_count, len(boundary))
        place[boundary] = np.arange(len(boundary))
        self.boundary_place = torch.tensor(place)  # each vertex's among the boundary; past the last if it is inner
        ends = torch.tensor(place[np.stack([source, target])])
        self.outer_edges = (ends < len(boundary)).any(0).nonzero()[:, 0]
        self._outer_ends = ends[:, self.outer_edges]

        each = sp.eye_array(self.vertex_count, format="csr")[:, inner]
        columns = each[source] - each[target]
        by_fill, self._factor_size = fill_reducing_order(columns.T @ columns)
        order = inner[by_fill]

        size = len(order)
        rank = np.full(self.vertex_count, -1)
        rank[order] = np.arange(size)
        source = rank[source]
        target = rank[target]
        rows = np.stack([source, target, source, target])
        cols = np.stack([source, source, target, target])
        inside = (rows >= 0) & (cols >= 0)
        keys, entries = np.unique(cols[inside] * size + rows[inside], return_inverse=True)
        structure = np.ones(len(keys)), keys % max(size, 1), np.searchsorted(keys, np.arange(size + 1) * size)
        self.pattern = Pattern(sp.csc_array(structure, (size, size)), order)
        # Each edge's four entries of the Laplacian. Those at the boundary go to a spare one, after the last.
        self.entries = torch.full(rows.shape, len(keys)).masked_scatter(torch.tensor(inside), torch.tensor(entries))

    @property
    def setting_edges(self) -> Tensor:
        return self.source[:0] if self.devices is None else self.devices.edges[: len(self.devices.held)]

    def factor_floats(self, device: torch.device) -> int:
        """How many one factorised Laplacian holds."""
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
        return total.index_add_(0, self._outer_ends[0], at_source).index_add_(0, self._outer_ends[1], at_target)[:-1]

    def state(self, potentials: Tensor, fluxes: Tensor) -> Tensor:
        """Potentials, fluxes and inflows stacked in the order of :class:`gpgraph.data.sites.Sites`."""
        return torch.cat([potentials, fluxes, self.inflows(fluxes[self.outer_edges])])

    def read(self, state: Tensor, sites: Tensor) -> Tensor:
        """The ``m x ...`` values of the sites in a state. A negative site is a difference of two potentials."""
        is_difference = sites < 0
        if not is_difference.any():
            return state.index_select(0, sites)
        first, second = self.ends(sites)
        return state[first] - state[second] * is_difference.view(-1, *[1] * (state.dim() - 1))

    def ends(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """Of a difference, its two vertices; of another site, itself twice."""
        first = (-1 - sites) // self.vertex_count
        second = (-1 - sites) % self.vertex_count
        return first.where(sites < 0, sites), second.where(sites < 0, sites)

    def is_potential(self, sites: Tensor) -> Tensor:
        """Without the differences, which ``sites < vertex_count`` counts too, as they have the same unit."""
        return (sites >= 0) & (sites < self.vertex_count)

    def picks(self, rows: Tensor, sites: Tensor) -> Tensor:
        """The ``k x m`` weights of some rows of a state in the sites."""
        first, second = (rows.unsqueeze(-1) == end for end in self.ends(sites))
        return first.to(torch.int8) - (second & (sites < 0)).to(torch.int8)

    def at_gauges(self, values: Tensor, sites: Tensor) -> Tensor:
        """``V x n`` values as ``m x n`` at the sites, and 0 at those that are no potential."""
        is_gauge = self.is_potential(sites)
        return values[sites * is_gauge] * is_gauge.unsqueeze(-1)

    def weights(self, sites: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sites as ``V x 1 x m`` weights on potentials and ``E x 1 x m`` on fluxes, and the edges that have any."""
        sizes = [self.vertex_count, self.edge_count, len(self.boundary)]
        (first, second) = self.ends(sites)
        picks = sites.new_zeros(sum(sizes), 1, len(sites), dtype=torch.int8)
        each = torch.arange(len(sites), device=sites.device)
        picks[second, 0, each] = -1
        picks[first, 0, each] = 1
        on_potentials, on_fluxes, on_inflows = picks.split(sizes)
        on_fluxes = on_fluxes + self.drops(torch.zeros_like(on_potentials).index_copy_(0, self.boundary, on_inflows))
        return on_potentials, on_fluxes, on_fluxes.flatten(1).any(1).nonzero()[:, 0]

    def laplacian(self, slopes: Tensor, diagonal: Tensor | None = None) -> Tensor:
        """The ``entries x n`` values of the inner Laplacians, in the order of :attr:`pattern`.

        Args:
            slopes: ``E x n x 1`` derivatives of flux in the drop, or ``E x n x 2`` derivatives in the source's
                potential and in minus the target's.
            diagonal: ``V x n`` values to add to theirs.
        """
        at_source = slopes[..., 0]
        at_target = slopes[..., -1]
        values = slopes.new_zeros(self.pattern.labels.nnz + 1, slopes.shape[1])
        for entries, part in zip(self.entries, (at_source, -at_source, -at_target, at_target), strict=True):
            values.index_add_(0, entries, part)
        if diagonal is not None:
            own = torch.zeros(self.vertex_count, dtype=torch.int64)
            own[self.source], own[self.target] = self.entries[0], self.entries[3]
            values.index_add_(0, own[self.inner], diagonal[self.inner])
        return values[:-1]

    def factorise(self, slopes: Tensor, pivot: bool, diagonal: Tensor | None = None) -> Factor:
        """Factorise the inner Laplacians of all snapshots. Only without pivoting does the factor know their sign."""
        values = self.laplacian(slopes, diagonal).detach()
        return self.pattern.factorise(values, slopes.shape[-1] == 1, pivot)

    def inverse_along_edges(self, slopes: Tensor, diagonal: Tensor | None = None) -> Tensor:
        """``3 x E x n`` entries of the inverse Laplacians: at each edge's source, between its ends, at its target.

        A ``V x n`` ``diagonal`` is added to the Laplacians first.
        """
        inverse = self.pattern.selected_inverse(self.laplacian(slopes.unsqueeze(-1), diagonal))
        return torch.nn.functional.pad(inverse, (0, 0, 0, 1))[self.entries[[0, 1, 3]]]

    @property
    def uniform(self) -> Factor:
        """The Laplacian of equal conductances."""
        return self.factorise(torch.ones(self.edge_count, 1, 1, dtype=torch.float64, device=self.source.device), False)

    @cached_property
    def bridges(self) -> Tensor:
        """The edges whose flux the sources alone fix. In a uniform network, only they have a resistance of 1."""
        uniform = torch.ones(self.edge_count, 1, dtype=torch.complex128)  # complex, which is compiled already
        at_source, between, at_target = self.inverse_along_edges(uniform)[..., 0].real
        # On a loop of k edges it is at most 1 - 1/k.
        return (at_source + at_target - 2 * between > 1 - 0.5 / self.edge_count).nonzero()[:, 0]
