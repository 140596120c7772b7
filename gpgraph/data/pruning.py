"""The parts of a network that can have no potential, or carry no flux."""

import warnings
from collections.abc import Collection, Hashable

import networkx as nx
import numpy as np
import pandas as pd

from gpgraph.data import tables
from gpgraph.data.layout import Layout
from gpgraph.exceptions import DataWarning, InputError, listing

_OUTSIDE = object()


def pruned(
    edges: pd.DataFrame, vertices: pd.DataFrame, boundary: Collection[Hashable] | None, dead_ends: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables without what has no path to the boundary; with ``dead_ends``, without all that no flux passes."""
    edges = tables.as_table(edges, "edges")
    vertices = tables.as_table(vertices, "vertices")
    tables.require_columns(edges, ["edge", "source", "target"], "edges")
    tables.require_columns(vertices, ["vertex", "boundary"] if boundary is None else ["vertex"], "vertices")
    if boundary is None:
        boundary = vertices.vertex[tables.flags(vertices.boundary, "The column 'boundary'")].tolist()
    drained = vertices.vertex[vertices.reindex(columns=["drain_potential"]).drain_potential.notna()]
    G = nx.Graph(zip(edges.source, edges.target, strict=True))
    G.add_node(_OUTSIDE)
    G.add_edges_from((_OUTSIDE, vertex) for vertex in (*boundary, *drained))
    if dead_ends:  # flux passes an edge only if that lies on a loop through the outside
        kept = set().union(*(block for block in nx.biconnected_components(G) if _OUTSIDE in block and len(block) > 2))
    else:
        kept = nx.node_connected_component(G, _OUTSIDE)
    # Ends that the vertices lack are left in, for the graph to name.
    dropped = {vertex for vertex in vertices.vertex if vertex not in kept}
    stays = np.array([not dropped.intersection(ends) for ends in zip(edges.source, edges.target, strict=True)], bool)
    if not stays.any():
        raise InputError("No edge has a path to a boundary vertex.")
    if dropped:
        why = "can carry no flux between boundary vertices" if dead_ends else "have no path to the boundary"
        names = [vertex for vertex in vertices.vertex if vertex in dropped]
        warnings.warn(
            f"{len(dropped)} of {len(vertices)} vertices and {(~stays).sum()} of {len(edges)} edges {why}, and are "
            f"dropped. The vertices are {listing(names)}.",
            DataWarning,
            stacklevel=3,
        )
    return edges[stays], vertices[[vertex not in dropped for vertex in vertices.vertex]]


def check_flow(layout: Layout, X: np.ndarray) -> None:
    """Refuse steady conditions whose boundary potentials differ only between parts that no edge joins."""
    potentials = X[:, : len(layout.boundary)]
    parts = layout.component[layout.boundary]
    if layout.active.any() or layout.devices is not None or (X[:, len(parts) :] != 0).any():
        return
    _, first, part = np.unique(parts, return_index=True, return_inverse=True)
    if (potentials == potentials[:, first[part]]).all() and (potentials != potentials[:, :1]).any():
        raise InputError(
            "The network carries no flow: no path joins boundary vertices at different potentials. For example, "
            f"{listing(layout.vertex_table.index[layout.boundary[first]], 4)} lie in separate parts."
        )
