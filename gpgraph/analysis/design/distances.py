"""Distances along the edges' ``length``, if they have one, and otherwise in edges."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from gpgraph.data.layout import Layout

_LEAST_LENGTH = 1e-9  # a sparse graph would take a length of 0 for no link


class Distances:
    """Shortest paths between the vertices and the edges' middles, numbered as their potentials and fluxes are."""

    def __init__(self, layout: Layout):
        column = layout.edge_table.reindex(columns=["length"]).length
        lengths = pd.to_numeric(column, errors="coerce").to_numpy()
        has_lengths = np.isfinite(lengths).any()
        lengths = np.nan_to_num(lengths).clip(_LEAST_LENGTH) if has_lengths else np.ones(len(lengths))

        # Each edge's middle is linked to both its ends.
        vertex_count = len(layout.vertex_table)
        size = vertex_count + len(lengths)
        middles = np.arange(vertex_count, size)
        pairs = np.array([np.tile(middles, 2), np.r_[layout.source, layout.target]], np.int32)
        self._links = sp.csr_array((np.tile(lengths / 2, 2), pairs), shape=(size, size))

    def __call__(self, places: np.ndarray | int) -> np.ndarray:
        """The ``V + E`` distances to the nearest of these places, by Dijkstra's algorithm."""
        return dijkstra(self._links, directed=False, indices=places, min_only=True)
