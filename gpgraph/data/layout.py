"""A graph's tables, checked, and as the arrays that the rest of the package works with."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gpgraph.data import tables
from gpgraph.data.drains import is_lumped, with_drains
from gpgraph.data.known_devices import column, loss_coefficients, normal_speeds, read_devices
from gpgraph.data.known_laws import KnownLaws
from gpgraph.exceptions import InputError, listing


class Layout:
    """Vertices and edges by their positions. The arguments are those of :class:`FlowGraph`.

    Attributes:
        vertex_table: The user's table, indexed by the vertices' names.
        edge_table: The user's table, indexed by the edges' names.
        source: The vertex at which each edge starts.
        target: The vertex at which each edge ends.
        boundary: The boundary vertices, in the user's order.
        inner: The other vertices.
        incidence: ``E x V``, +1 at each edge's source and -1 at its target.
        component: The number of each vertex's connected component.
        active: Whether each edge is a pump or battery.
        closed: Whether each edge is shut unless the snapshots say otherwise.
        epanet: What an EPANET file says of demands, tanks and units.
        laws: What is known of the edges' laws.
        speeds: Each edge's normal speed, when it is not closed.
        devices: See :func:`read_devices`.
        fixed_potentials: By name, the potentials of the boundary vertices that snapshots may leave out.
        coordinates: ``V x 2``: the vertices' ``x`` and ``y``, or NaN.
    """

    def __init__(self, edges: pd.DataFrame, vertices: pd.DataFrame, boundary: Iterable[Hashable] | None):
        edges = tables.as_table(edges, "edges")
        vertices = tables.as_table(vertices, "vertices")
        tables.require_columns(edges, ["edge", "source", "target"], "edges")
        if "drain_potential" in vertices:
            edges, vertices, boundary = with_drains(edges, vertices, boundary)
        tables.require_columns(vertices, ["vertex", "boundary"] if boundary is None else ["vertex"], "vertices")
        if edges.empty:
            raise InputError("The graph has no edges.")

        vertices = vertices.set_axis(_names(vertices["vertex"], "vertices"))
        edges = edges.set_axis(_names(edges["edge"], "edges"))
        self.vertex_table = vertices
        self.edge_table = edges
        self._vertex_position = {name: position for position, name in enumerate(vertices.index)}
        self._edge_position = {name: position for position, name in enumerate(edges.index)}

        self.source = self._ends(edges["source"])
        self.target = self._ends(edges["target"])
        self._check_no_self_loops()
        self.boundary = self._boundary_positions(boundary)
        self.inner = np.setdiff1d(np.arange(len(vertices)), self.boundary)
        self.incidence = _incidence(self.source, self.target, len(vertices))
        _, component = connected_components(self.incidence.T @ self.incidence, directed=False)
        self.component = component.astype(np.int64)
        self._check_paths_to_boundary()

        self.active = tables.flag_column(edges, "active")
        self.closed = tables.flag_column(edges, "closed")
        self.epanet: dict[str, Any] = {}
        self.laws = KnownLaws.read(edges, self.active)
        self.speeds = normal_speeds(edges)
        self.devices = read_devices(edges, vertices, np.stack([self.source, self.target]), self.boundary, self.active)

        fixed = column(vertices, "fixed_potential", self.boundary)
        is_fixed = np.isfinite(fixed)
        self.fixed_potentials = dict(zip(vertices.index[is_fixed], fixed[is_fixed], strict=True))
        self.coordinates = tables.numbers(vertices.reindex(columns=["x", "y"]), "vertices")

    @property
    def lumped(self) -> tuple[np.ndarray, np.ndarray]:
        """Which vertices and which edges belong to drains."""
        return is_lumped(self.vertex_table), is_lumped(self.edge_table)

    @property
    def loss_coefficients(self) -> np.ndarray:
        """Each throttle's usual loss coefficient, and NaN for other edges."""
        return loss_coefficients(self.edge_table)

    @property
    def usual_settings(self) -> pd.Series:
        """By edge, what an empty cell of the snapshots' settings stands for."""
        usual = self.loss_coefficients
        if self.devices is not None:
            usual[self.setting_edges] = self.devices["setting"]
        return pd.Series(usual, self.edge_table.index).dropna()

    @property
    def setting_edges(self) -> np.ndarray:
        """The ``S`` edges that are regulators, in the order of their settings."""
        if self.devices is None:
            return self.source[:0]
        return self.devices["edges"][: len(self.devices["held"])]

    def vertex_positions(self, names: Iterable[Hashable], what: str) -> np.ndarray:
        """The positions of named vertices. ``what`` says where the names came from, for errors."""
        return tables.positions(names, self._vertex_position, what, "vertices")

    def edge_positions(self, names: Iterable[Hashable], what: str) -> np.ndarray:
        """The positions of named edges. ``what`` says where the names came from, for errors."""
        return tables.positions(names, self._edge_position, what, "edges")

    def edge_position(self, name: Hashable) -> int:
        return int(self.edge_positions([name], "name")[0])

    def _ends(self, names: pd.Series) -> np.ndarray:
        """The positions of the vertices in the edge table's column ``source`` or ``target``."""
        empty = names.isna()
        if empty.any():
            raise InputError(f"Edges {listing(names.index[empty])} have no {names.name}.")
        dangling = [edge for edge, vertex in names.items() if vertex not in self._vertex_position]
        return self.vertex_positions(names, f"The {names.name} of edges {listing(dangling)}")

    def _boundary_positions(self, boundary: Iterable[Hashable] | None) -> np.ndarray:
        """The positions of the named vertices; by default, of those that the column ``boundary`` flags."""
        if boundary is None:
            is_boundary = tables.flags(self.vertex_table["boundary"], "The column 'boundary'")
            boundary = self.vertex_table.index[is_boundary]
        boundary = list(boundary)
        tables.require_unique(boundary, "The boundary vertices")
        return self.vertex_positions(boundary, "boundary")

    def _check_no_self_loops(self) -> None:
        loops = self.edge_table.index[self.source == self.target]
        if len(loops):
            raise InputError(f"Edges {listing(loops)} are self-loops, which have no drop. Remove them.")

    def _check_paths_to_boundary(self) -> None:
        floating = ~np.isin(self.component, self.component[self.boundary])
        if floating.any():
            raise InputError(
                f"Vertices {listing(self.vertex_table.index[floating])} have no path to a boundary vertex, so "
                "nothing fixes their potentials. Put one on the boundary, join them to the rest, or remove them, "
                "as prune=True does."
            )


def _incidence(source: np.ndarray, target: np.ndarray, vertex_count: int) -> sp.csr_array:
    edge_count = len(source)
    signs = np.repeat([1.0, -1.0], edge_count)
    rows = np.tile(np.arange(edge_count), 2)
    columns = np.r_[source, target]
    return sp.csr_array((signs, (rows, columns)), shape=(edge_count, vertex_count))


def _names(cells: pd.Series, what: str) -> pd.Index:
    """A column of names as an index. They must be given, hashable and unique."""
    empty = cells.isna()
    if empty.any():
        raise InputError(f"Rows {listing(cells.index[empty])} of {what} have no name.")
    names = cells.tolist()
    unusable = [name for name in names if not pd.api.types.is_hashable(name)]
    if unusable:
        raise InputError(f"The names {listing(unusable)} in {what} are not hashable.")
    tables.require_unique(names, f"The {what}")
    return tables.name_index(names)


def kinds_of(layout: Layout) -> pd.Series:
    """Each edge's kind. Without that column, it is ``"all"``."""
    return layout.edge_table.get("kind", pd.Series("all", layout.edge_table.index))
