"""The network: named vertices and edges, and its discrete operators."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gpgraph.errors import InputError, listing
from gpgraph.inputs import tables
from gpgraph.inputs.known_laws import ABSOLUTE_COLUMNS, KnownLaws


class FlowGraph:
    """A flow network whose potential is imposed on its boundary vertices.

    An edge's drop is ``u[source] - u[target]``, and its flux is positive from source to target. Build one with
    :meth:`from_tables` or :meth:`from_networkx`.

    Attributes:
        vertices: Vertex names, in the order of the operators' rows and columns.
        edges: Edge names, likewise.
        boundary: Names of the boundary vertices: the column order of ``train_X`` and ``train_Y``.
        inner: Names of the other vertices.
    """

    def __init__(
        self,
        edges: pd.DataFrame,
        vertices: pd.DataFrame,
        boundary: Iterable[Hashable] | None = None,
        *,
        _plain_columns: Iterable[str] = (),
    ):
        edges, vertices = tables.as_table(edges, "edges"), tables.as_table(vertices, "vertices")
        tables.require_columns(edges, ["edge", "source", "target"], "edges")
        tables.require_columns(vertices, ["vertex", "boundary"] if boundary is None else ["vertex"], "vertices")
        if edges.empty:
            raise InputError("The graph has no edges.")
        self.vertices = _names(vertices["vertex"], "vertices")
        self.edges = _names(edges["edge"], "edges")
        self._vertex_position = {name: position for position, name in enumerate(self.vertices)}
        self._edge_position = {name: position for position, name in enumerate(self.edges)}
        self._edge_table = edges = edges.set_axis(tables.name_index(self.edges))
        self._vertex_table = vertices = vertices.set_axis(tables.name_index(self.vertices))

        self._source, self._target = (self._ends(edges[end]) for end in ("source", "target"))
        if (loops := self._source == self._target).any():
            raise InputError(f"Edges {listing(edges.index[loops])} are self-loops, which have no drop. Remove them.")
        if boundary is None:
            boundary = vertices.index[tables.flags(vertices["boundary"], "The column 'boundary'")]
        boundary = list(boundary)
        tables.require_unique(boundary, "The boundary vertices")
        self._boundary = self._vertex_positions(boundary, "boundary")
        self._inner = np.setdiff1d(np.arange(len(self.vertices)), self._boundary)
        self.boundary = [self.vertices[position] for position in self._boundary]
        self.inner = [self.vertices[position] for position in self._inner]
        self._component = self._label_components()

        self._active, self._closed = (
            tables.flags(edges.reindex(columns=[name])[name], f"The column {name!r}") for name in ("active", "closed")
        )
        self._epanet: dict[str, Any] | None = None  # what an EPANET file says of demands, tanks and units
        self._plain_columns = [name for name in _plain_columns if name in edges]
        self._laws = KnownLaws.read(edges.drop(columns=self._plain_columns), self._active)
        self._coordinates = tables.numbers(vertices.reindex(columns=["x", "y"]), "vertices")

    @classmethod
    def from_tables(cls, edges: pd.DataFrame, vertices: pd.DataFrame) -> FlowGraph:
        """Build a graph from two tables. Columns other than those below are kept as attributes.

        Args:
            edges: Columns ``edge, source, target``. Optional: ``conductance``, a rough guess up to one common
                factor (NaN if unknown), and ``active``, true for a pump or battery that drives flux from source
                to target; ``kind``, for edges that share the form of their law; and ``closed``, for an edge that is
                shut unless the snapshots say otherwise. For known physics: ``exponent``, which is then not learned;
                ``conductance_std``, which makes the guess absolute, to that error in its logarithm; and with that, an
                active edge's ``lift`` and a ``minor_loss``, which adds ``minor_loss * flux ** 2`` to the drop.
            vertices: Columns ``vertex, boundary``. Optional: ``x, y``.
        """
        return cls(edges, vertices)

    @classmethod
    def from_networkx(cls, G: nx.Graph, boundary: Iterable[Hashable] | None = None) -> FlowGraph:
        """Build a graph from a networkx graph, digraph or multigraph, keeping its attributes.

        An edge is named by its attribute ``edge`` if it has one, else as networkx names it: ``(u, v)``, or
        ``(u, v, key)`` in a multigraph. It points from ``u`` to ``v``. A node's ``pos`` serves as ``x, y``.

        Args:
            G: The network. The edge attributes ``conductance`` and ``active`` are as in :meth:`from_tables`.
            boundary: The boundary nodes, in the order to use. By default, those whose ``boundary`` is true.
        """
        if not isinstance(G, nx.Graph):
            raise InputError(f"G must be a networkx graph, not {type(G).__name__}.")
        links = G.edges(keys=True, data=True) if G.is_multigraph() else G.edges(data=True)
        edges = [{"edge": tuple(name), **data, "source": name[0], "target": name[1]} for *name, data in links]
        vertices = [
            {"boundary": False, **_coordinates(data.get("pos")), **data, "vertex": node}
            for node, data in G.nodes(data=True)
        ]
        if not edges:
            raise InputError("The graph has no edges.")
        return cls(_records(edges, ["edge", "source", "target"]), _records(vertices, ["vertex"]), boundary)

    def to_tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Copies of the edge and vertex tables, as :meth:`from_tables` takes them."""
        on_boundary = np.isin(np.arange(len(self.vertices)), self._boundary)
        vertices = self._vertex_table.assign(boundary=on_boundary)
        return self._edge_table.reset_index(drop=True), vertices.reset_index(drop=True)

    def to_networkx(self) -> nx.MultiDiGraph:
        """A multidigraph with every attribute. Each edge's name is both its key and its attribute ``edge``."""
        edges, vertices = (table.to_dict("records") for table in self.to_tables())
        G = nx.MultiDiGraph()
        G.add_nodes_from((row.pop("vertex"), row) for row in vertices)
        G.add_edges_from((row.pop("source"), row.pop("target"), row["edge"], row) for row in edges)
        return G

    @cached_property
    def incidence(self) -> sp.csr_array:
        """``E x V``, +1 at each edge's source and -1 at its target, so ``incidence @ u`` gives the drops."""
        count = len(self.edges)
        entries = np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), np.r_[self._source, self._target])
        return sp.csr_array(entries, shape=(count, len(self.vertices)))

    @property
    def gradient(self) -> sp.csr_array:
        """``E x V``: ``gradient @ u`` is the target's potential minus the source's."""
        return -self.incidence

    @property
    def divergence(self) -> sp.csr_array:
        """``V x E``: ``divergence @ f`` is each vertex's outflow minus its inflow."""
        return self.incidence.T.tocsr()

    def __repr__(self) -> str:
        return (
            f"FlowGraph({len(self.vertices)} vertices, {len(self.edges)} edges, {len(self.boundary)} on the boundary)"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if vars(self).pop("_guess", None) is not None:  # pickled before the edge table could state the laws
            self._plain_columns = [name for name in ABSOLUTE_COLUMNS if name in self._edge_table]
            self._laws = KnownLaws.read(self._edge_table.drop(columns=self._plain_columns), self._active)

    def _has_layout_of(self, other: FlowGraph) -> bool:
        names = all(getattr(self, name) == getattr(other, name) for name in ("vertices", "edges", "boundary"))
        return names and np.array_equal([self._source, self._target], [other._source, other._target])

    def _vertex_positions(self, names: Iterable[Hashable], what: str) -> np.ndarray:
        return tables.positions(names, self._vertex_position, what, "vertices")

    def _edge_positions(self, names: Iterable[Hashable], what: str) -> np.ndarray:
        return tables.positions(names, self._edge_position, what, "edges")

    def _ends(self, column: pd.Series) -> np.ndarray:
        if (empty := column.isna()).any():
            raise InputError(f"Edges {listing(column.index[empty])} have no {column.name}.")
        strays = [edge for edge, vertex in column.items() if vertex not in self._vertex_position]
        return self._vertex_positions(column, f"The {column.name} of edges {listing(strays)}")

    def _label_components(self) -> np.ndarray:
        _, labels = connected_components(self.incidence.T @ self.incidence, directed=False)
        if (floating := ~np.isin(labels, labels[self._boundary])).any():
            raise InputError(
                f"Vertices {listing(self._vertex_table.index[floating])} have no path to a boundary vertex, so "
                "nothing fixes their potentials. Put one on the boundary, join them to the rest, or remove them."
            )
        return labels.astype(np.int64)


def _names(column: pd.Series, what: str) -> list[Hashable]:
    if (empty := column.isna()).any():
        raise InputError(f"Rows {listing(column.index[empty])} of {what} have no name.")
    names = column.tolist()
    if unusable := [name for name in names if not pd.api.types.is_hashable(name)]:
        raise InputError(f"The names {listing(unusable)} in {what} are not hashable.")
    tables.require_unique(names, f"The {what}")
    return names


def _coordinates(pos: Any) -> dict[str, Any]:
    return dict(zip("xy", pos, strict=False)) if pd.api.types.is_list_like(pos) else {}


def _records(rows: list[dict[str, Any]], name_columns: list[str]) -> pd.DataFrame:
    """A table in which the name columns come first and escape pandas' type inference."""
    table = pd.DataFrame(rows, dtype=object)
    return table[name_columns].join(table.drop(columns=name_columns).infer_objects())
