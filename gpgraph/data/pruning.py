"""The parts of a network that can have no potential, or carry no flux."""

import warnings
from collections.abc import Collection, Hashable

import networkx as nx
import numpy as np
import pandas as pd

from gpgraph.data import tables
from gpgraph.data.layout import Layout
from gpgraph.exceptions import DataWarning, InputError, listing

_OUTSIDE = object()  # an extra vertex, which is joined to every boundary vertex and every outlet that drains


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

    drained = vertices.vertex[tables.optional_column(vertices, "drain_potential").notna()]
    kept = _kept_vertices(edges, [*boundary, *drained], dead_ends)
    # Ends that the vertices lack are left in, for the graph to name.
    dropped = {vertex for vertex in vertices.vertex if vertex not in kept}
    stays = np.array([dropped.isdisjoint(ends) for ends in zip(edges.source, edges.target, strict=True)], bool)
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


def _kept_vertices(edges: pd.DataFrame, exits: list[Hashable], dead_ends: bool) -> set[Hashable]:
    """The vertices with a path to one of the ``exits``; with ``dead_ends``, only those on a path between two."""
    G = nx.Graph(zip(edges.source, edges.target, strict=True))
    G.add_node(_OUTSIDE)
    G.add_edges_from((_OUTSIDE, vertex) for vertex in exits)
    if not dead_ends:
        return nx.node_connected_component(G, _OUTSIDE)

    # Flux passes an edge only if that lies on a loop through the outside.
    loops = [block for block in nx.biconnected_components(G) if _OUTSIDE in block and len(block) > 2]
    return set().union(*loops)


def check_flow(layout: Layout, X: np.ndarray) -> None:
    """Refuse steady ``n x d`` conditions whose boundary potentials differ only between components."""
    potentials = X[:, : len(layout.boundary)]
    sources = X[:, len(layout.boundary) :]
    if layout.active.any() or layout.devices is not None or (sources != 0).any():
        return

    _, first, component = np.unique(layout.component[layout.boundary], return_index=True, return_inverse=True)
    is_level_in_each = (potentials == potentials[:, first[component]]).all()
    if is_level_in_each and (potentials != potentials[:, :1]).any():
        examples = layout.vertex_table.index[layout.boundary[first]]
        raise InputError(
            "The network carries no flow: no path joins boundary vertices at different potentials. For example, "
            f"{listing(examples, 4)} lie in separate parts."
        )
