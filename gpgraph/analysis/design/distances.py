"""Distances along the edges' ``length``, if they have one, and otherwise in edges."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from gpgraph.data.layout import Layout


class Distances:
    """Between the vertices and the edges' middles, which are numbered as their potentials and fluxes are."""

    def __init__(self, layout: Layout):
        lengths = pd.to_numeric(layout.edge_table.reindex(columns=["length"]).length, errors="coerce").to_numpy()
        lengths = np.nan_to_num(lengths).clip(1e-9) if np.isfinite(lengths).any() else np.ones(len(lengths))
        count = len(layout.vertex_table)
        ends = np.tile(count + np.arange(len(lengths)), 2), np.r_[layout.source, layout.target]
        self._links = sp.csr_array((np.tile(lengths / 2, 2), np.array(ends, np.int32)), (count + len(lengths),) * 2)

    def __call__(self, places: np.ndarray | int) -> np.ndarray:
        """From the nearest of these to all."""
        return dijkstra(self._links, False, places, min_only=True)
