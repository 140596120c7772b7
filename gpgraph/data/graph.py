"""The network: named vertices and edges, and its discrete operators."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sp

from gpgraph.data import origin
from gpgraph.data.layout import Layout
from gpgraph.data.pruning import pruned
from gpgraph.exceptions import InputError
from gpgraph.utils.pickling import Saved


class FlowGraph(Saved):
    """A flow network whose potential is imposed on its boundary vertices.

    An edge's drop is ``u[source] - u[target]``, and its flux is positive from source to target. Build one with
    :meth:`from_tables` or :meth:`from_networkx`.

    Attributes:
        vertices: Vertex names, in the order of the operators' rows and columns.
        edges: Edge names, in the order of the operators' rows and columns.
        boundary: Names of the boundary vertices: the column order of ``train_X`` and ``train_Y``.
        inner: Names of the other vertices.
    """

    def __init__(self, edges: pd.DataFrame, vertices: pd.DataFrame, boundary: Iterable[Hashable] | None = None):
        self._set_layout(Layout(edges, vertices, boundary))
        origin.inherit(self._layout)

    def _set_layout(self, layout: Layout) -> None:
        self._layout = layout
        self.vertices = layout.vertex_table.index.tolist()
        self.edges = layout.edge_table.index.tolist()
        self.boundary = [self.vertices[place] for place in layout.boundary]
        self.inner = [self.vertices[place] for place in layout.inner]

    @classmethod
    def from_tables(cls, edges: pd.DataFrame, vertices: pd.DataFrame, *, prune: bool = False) -> FlowGraph:
        """Build a graph from two tables. Columns other than those below are kept, and an edge's count as features.

        Args:
            edges: Columns ``edge, source, target``. Optional: ``conductance``, a rough guess up to one common
                factor (NaN if unknown), and ``active``, true for a pump or battery that drives flux from source
                to target; ``kind``, for edges that share the form of their law; and ``closed``, for an edge that is
                shut unless the snapshots say otherwise. For known physics: ``exponent``, which is then not learned;
                ``potential_exponent``, the power of the potentials whose drop drives the flux, such as 2 for a gas;
                ``conductance_std``, which makes the guess absolute, to that error in its logarithm; and with that, an
                active edge's ``lift`` and a ``minor_loss``, which adds ``minor_loss * flux ** 2`` to the drop.
                For regulators and check valves: ``regulates, setting, setting_std, one_way``.
                For a time series: ``inertia`` and ``capacity``, rough guesses like ``conductance``; 0 for none.
            vertices: Columns ``vertex, boundary``. Optional: ``x, y, z``; those for tanks and emitters, which
                ``docs/reference/data.md`` has with the valves'; ``capacity``; and ``drain_potential`` and
                ``drain_resistance`` for outlets, as in ``docs/reference/time-series.md``.
            prune: Whether to drop what has no path to the boundary, with a warning of how much. Otherwise it is
                refused.
        """
        if prune:
            edges, vertices = pruned(edges, vertices, None)
        return cls(edges, vertices)

    @classmethod
    def from_networkx(
        cls, G: nx.Graph, boundary: Iterable[Hashable] | None = None, *, prune: bool = False
    ) -> FlowGraph:
        """Build a graph from a networkx graph, digraph or multigraph, keeping its attributes.

        An edge is named by its attribute ``edge`` if it has one, else as networkx names it: ``(u, v)``, or
        ``(u, v, key)`` in a multigraph. It points from ``u`` to ``v``. A node's ``pos`` serves as ``x, y, z``.

        Args:
            G: The network. The edge attributes ``conductance`` and ``active`` are as in :meth:`from_tables`.
            boundary: The boundary nodes, in the order to use. By default, those whose ``boundary`` is true.
            prune: As in :meth:`from_tables`.
        """
        if not isinstance(G, nx.Graph):
            raise InputError(f"G must be a networkx graph, not {type(G).__name__}.")

        links = G.edges(keys=True, data=True) if G.is_multigraph() else G.edges(data=True)
        edge_rows = [{"edge": tuple(name), **data, "source": name[0], "target": name[1]} for *name, data in links]
        vertex_rows = [
            {"boundary": False, **_coordinates(data.get("pos")), **data, "vertex": node}
            for node, data in G.nodes(data=True)
        ]
        if not edge_rows:
            raise InputError("The graph has no edges.")

        edges = _records(edge_rows, ["edge", "source", "target"])
        vertices = _records(vertex_rows, ["vertex"])
        boundary = None if boundary is None else list(boundary)
        if prune:
            edges, vertices = pruned(edges, vertices, boundary)
        return cls(edges, vertices, boundary)

    def to_tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Copies of the edge and vertex tables, as :meth:`from_tables` takes them.

        Those of an EPANET file's graph give such a graph again, if only their kinds change and columns are added.
        """
        layout = self._layout
        is_boundary = np.isin(np.arange(len(self.vertices)), layout.boundary)
        vertices = layout.vertex_table.assign(boundary=is_boundary)
        tables = layout.edge_table.reset_index(drop=True), vertices.reset_index(drop=True)
        origin.mark(layout, *tables)
        return tables

    def to_networkx(self) -> nx.MultiDiGraph:
        """A multidigraph with every attribute. Each edge's name is both its key and its attribute ``edge``."""
        edges, vertices = self.to_tables()
        G = nx.MultiDiGraph()
        G.add_nodes_from((row.pop("vertex"), row) for row in vertices.to_dict("records"))
        G.add_edges_from((row.pop("source"), row.pop("target"), row["edge"], row) for row in edges.to_dict("records"))
        return G

    @property
    def incidence(self) -> sp.csr_array:
        """``E x V``, +1 at each edge's source and -1 at its target, so ``incidence @ u`` gives the drops."""
        return self._layout.incidence

    @property
    def gradient(self) -> sp.csr_array:
        """``E x V``: ``gradient @ u`` is the target's potential minus the source's."""
        return -self.incidence

    @property
    def divergence(self) -> sp.csr_array:
        """``V x E``: ``divergence @ f`` is each vertex's outflow minus its inflow."""
        return self.incidence.T.tocsr()

    def __repr__(self) -> str:
        sizes = f"{len(self.vertices)} vertices, {len(self.edges)} edges, {len(self.boundary)} on the boundary"
        return f"FlowGraph({sizes})"


def layout_of(graph: FlowGraph) -> Layout:
    """The graph's tables and arrays, which are for the package and no part of the public interface."""
    return graph._layout  # noqa: SLF001


def graph_of(layout: Layout) -> FlowGraph:
    """A graph with this layout, which is not checked again."""
    graph = FlowGraph.__new__(FlowGraph)
    graph._set_layout(layout)  # noqa: SLF001
    return graph


def _coordinates(pos: Any) -> dict[str, Any]:
    """A networkx node's ``pos`` as the columns ``x, y, z``."""
    return dict(zip("xyz", pos, strict=False)) if pd.api.types.is_list_like(pos) else {}


def _records(rows: list[dict[str, Any]], name_columns: list[str]) -> pd.DataFrame:
    """A table in which the name columns come first and escape pandas' type inference."""
    table = pd.DataFrame(rows, dtype=object)
    return table[name_columns].join(table.drop(columns=name_columns).infer_objects())
