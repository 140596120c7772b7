"""The tables of a network that stores."""

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.tables import name_index

# Each table's name, by its kind in Prediction.to_table.
STORAGE_TABLES = {"flux_at_source": "fluxes_at_source", "flux_at_target": "fluxes_at_target", "stored": "stored"}


class Stored:
    """Gives a result its tables of storage.

    Where nothing stores, both ends of an edge have the flux of its middle.
    """

    fluxes: pd.DataFrame
    sources: pd.DataFrame
    _storage: dict[str, pd.DataFrame] | None

    @property
    def fluxes_at_source(self) -> pd.DataFrame:
        """What enters each edge at its source."""
        return self._table("fluxes_at_source", self.fluxes)

    @property
    def fluxes_at_target(self) -> pd.DataFrame:
        """What leaves each edge at its target. The edge stores the difference."""
        return self._table("fluxes_at_target", self.fluxes)

    @property
    def stored(self) -> pd.DataFrame:
        """The rate at which each inner vertex stores: its source, plus what the edges' ends bring it."""
        return self._table("stored", 0 * self.sources)

    def _table(self, name: str, otherwise: pd.DataFrame) -> pd.DataFrame:
        return otherwise if self._storage is None else self._storage[name]


def storage_tables(graph: FlowGraph, index: pd.Index, values: np.ndarray, suffix: str = "") -> dict[str, pd.DataFrame]:
    """Name ``(2 E + V) x t`` values that are laid out as a ``Storage``. The tables' names end with the suffix."""
    edge_count = len(graph.edges)
    at_source, at_target, stored = np.split(values, [edge_count, 2 * edge_count])
    at_inner = stored[layout_of(graph).inner]
    return {
        f"fluxes_at_source{suffix}": pd.DataFrame(at_source.T, index, name_index(graph.edges)),
        f"fluxes_at_target{suffix}": pd.DataFrame(at_target.T, index, name_index(graph.edges)),
        f"stored{suffix}": pd.DataFrame(at_inner.T, index, name_index(graph.inner)),
    }
