"""One numbering for everything that can be read or predicted on a graph."""

from collections.abc import Hashable, Iterable
from itertools import compress

import numpy as np

from gpgraph.data import tables
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.exceptions import InputError, listing

Site = tuple[str, Hashable]  # a kind and a name, such as ("flux", edge)
TABLE_NAMES = {"potential": "potentials", "flux": "fluxes", "inflow": "inflows"}  # of the kinds in the state vector
READ_TABLES = TABLE_NAMES | {"difference": "differences"}  # of all kinds that can be read


class Sites:
    """Positions in the state vector: all potentials, then all fluxes, then the boundary's inflows.

    The potential at vertex ``a`` less that at ``b`` is no part of the state, and has the number ``-1 - (a V + b)``.

    Attributes:
        names: By kind, the names of its sites.
        span: By kind, its slice of the state vector.
        count: The length of the state vector.
    """

    def __init__(self, graph: FlowGraph):
        self.graph = graph
        self.names = {"potential": graph.vertices, "flux": graph.edges, "inflow": graph.boundary}
        self.span: dict[str, slice] = {}
        self.count = 0
        for kind, names in self.names.items():
            self.span[kind] = slice(self.count, self.count + len(names))
            self.count += len(names)

    def of_kind(self, kind: str, names: Iterable[Hashable], what: str) -> np.ndarray:
        """The positions of several sites of one kind. ``what`` says where the names came from, for errors."""
        if kind == "difference":
            return self._differences(list(names), what)
        if kind == "potential":
            positions = layout_of(self.graph).vertex_positions(names, what)
        elif kind == "flux":
            positions = layout_of(self.graph).edge_positions(names, what)
        elif kind == "inflow":
            known = {name: position for position, name in enumerate(self.graph.boundary)}
            positions = tables.positions(names, known, what, "boundary vertices")
        else:
            raise InputError(f"{what} has the kind {kind!r}; the kinds are {listing(READ_TABLES)}.")
        return positions + self.span[kind].start

    def locate(self, sites: Iterable[Site], what: str) -> np.ndarray:
        """The positions of ``(kind, name)`` pairs."""
        sites = list(sites)
        malformed = [site for site in sites if not (isinstance(site, tuple | list) and len(site) == 2)]
        if malformed:
            raise InputError(f"{what} must be pairs such as ('flux', edge), not {listing(malformed)}.")

        positions = np.zeros(len(sites), dtype=np.int64)
        for kind in dict.fromkeys(kind for kind, _ in sites):
            chosen = [place for place, site in enumerate(sites) if site[0] == kind]
            positions[chosen] = self.of_kind(kind, (sites[place][1] for place in chosen), what)
        return positions

    def inside(self) -> list[Site]:
        """Every inner potential and every flux, but for those of the drains."""
        layout = layout_of(self.graph)
        is_lumped_vertex, is_lumped_edge = layout.lumped
        potentials = [("potential", name) for name in compress(self.graph.inner, ~is_lumped_vertex[layout.inner])]
        fluxes = [("flux", name) for name in compress(self.graph.edges, ~is_lumped_edge)]
        return [*potentials, *fluxes]

    def label(self, position: int) -> Site:
        """The kind and name at a position."""
        if position < 0:
            vertices = self.graph.vertices
            first, second = divmod(-1 - position, len(vertices))
            return "difference", (vertices[first], vertices[second])
        kind, span = next((kind, span) for kind, span in self.span.items() if position < span.stop)
        return kind, self.names[kind][position - span.start]

    def _differences(self, pairs: list, what: str) -> np.ndarray:
        """The negative numbers of the differences between these pairs of vertices."""
        odd = [pair for pair in pairs if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1])]
        if odd:
            raise InputError(f"In {what}, a difference must be named by a pair of two vertices, not {listing(odd)}.")

        layout = layout_of(self.graph)
        first = layout.vertex_positions((pair[0] for pair in pairs), what)
        second = layout.vertex_positions((pair[1] for pair in pairs), what)
        return -1 - (first * len(self.graph.vertices) + second).astype(np.int64)
