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
        component: Each vertex's connected part.
        epanet: What an EPANET file says of demands, tanks and units.
        speeds: Each edge's normal one, when it is not closed.
        devices: See :func:`read_devices`.
        fixed_potentials: Those of the boundary vertices that snapshots may leave out.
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
        self.vertex_table = vertices = vertices.set_axis(_names(vertices["vertex"], "vertices"))
        self.edge_table = edges = edges.set_axis(_names(edges["edge"], "edges"))
        self._vertex_position = {name: position for position, name in enumerate(vertices.index)}
        self._edge_position = {name: position for position, name in enumerate(edges.index)}

        self.source, self.target = (self._ends(edges[end]) for end in ("source", "target"))
        loops = self.source == self.target
        if loops.any():
            raise InputError(f"Edges {listing(edges.index[loops])} are self-loops, which have no drop. Remove them.")
        if boundary is None:
            boundary = vertices.index[tables.flags(vertices["boundary"], "The column 'boundary'")]
        boundary = list(boundary)
        tables.require_unique(boundary, "The boundary vertices")
        self.boundary = self.vertex_positions(boundary, "boundary")
        self.inner = np.setdiff1d(np.arange(len(vertices)), self.boundary)
        places = np.tile(np.arange(len(edges)), 2), np.r_[self.source, self.target]
        self.incidence = sp.csr_array((np.repeat([1.0, -1.0], len(edges)), places), shape=(len(edges), len(vertices)))
        self.component = connected_components(self.incidence.T @ self.incidence, directed=False)[1].astype(np.int64)
        floating = ~np.isin(self.component, self.component[self.boundary])
        if floating.any():
            raise InputError(
                f"Vertices {listing(vertices.index[floating])} have no path to a boundary vertex, so "
                "nothing fixes their potentials. Put one on the boundary, join them to the rest, or remove them, "
                "as prune=True does."
            )

        self.active, self.closed = (
            tables.flags(edges.reindex(columns=[name])[name], f"The column {name!r}") for name in ("active", "closed")
        )
        self.epanet: dict[str, Any] = {}
        self.laws = KnownLaws.read(edges, self.active)
        self.speeds = normal_speeds(edges)
        self.devices = read_devices(edges, vertices, np.stack([self.source, self.target]), self.boundary, self.active)
        fixed = column(vertices, "fixed_potential", self.boundary)
        self.fixed_potentials = dict(zip(vertices.index[np.isfinite(fixed)], fixed[np.isfinite(fixed)], strict=True))
        self.coordinates = tables.numbers(vertices.reindex(columns=["x", "y"]), "vertices")

    @property
    def lumped(self) -> tuple[np.ndarray, np.ndarray]:
        """Which vertices and which edges belong to drains."""
        return is_lumped(self.vertex_table), is_lumped(self.edge_table)

    @property
    def loss_coefficients(self) -> np.ndarray:
        """NaN for an edge that is no throttle."""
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
        return self.source[:0] if self.devices is None else self.devices["edges"][: len(self.devices["held"])]

    def vertex_positions(self, names: Iterable[Hashable], what: str) -> np.ndarray:
        return tables.positions(names, self._vertex_position, what, "vertices")

    def edge_positions(self, names: Iterable[Hashable], what: str) -> np.ndarray:
        return tables.positions(names, self._edge_position, what, "edges")

    def edge_position(self, name: Hashable) -> int:
        return int(self.edge_positions([name], "name")[0])

    def _ends(self, column: pd.Series) -> np.ndarray:
        empty = column.isna()
        if empty.any():
            raise InputError(f"Edges {listing(column.index[empty])} have no {column.name}.")
        strays = [edge for edge, vertex in column.items() if vertex not in self._vertex_position]
        return self.vertex_positions(column, f"The {column.name} of edges {listing(strays)}")


def _names(column: pd.Series, what: str) -> pd.Index:
    empty = column.isna()
    if empty.any():
        raise InputError(f"Rows {listing(column.index[empty])} of {what} have no name.")
    names = column.tolist()
    unusable = [name for name in names if not pd.api.types.is_hashable(name)]
    if unusable:
        raise InputError(f"The names {listing(unusable)} in {what} are not hashable.")
    tables.require_unique(names, f"The {what}")
    return tables.name_index(names)
