"""The tables of a network that stores."""

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.tables import name_index

STORAGE_TABLES = {"flux_at_source": "fluxes_at_source", "flux_at_target": "fluxes_at_target", "stored": "stored"}


class Stored:
    """Where nothing stores, both ends of an edge have the flux of its middle."""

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
    """Name the rows of a ``Storage``."""
    at_source, at_target, stored = np.split(values, [len(graph.edges), 2 * len(graph.edges)])
    parts = (at_source, graph.edges), (at_target, graph.edges), (stored[layout_of(graph).inner], graph.inner)
    return {
        name + suffix: pd.DataFrame(part.T, index, name_index(names))
        for name, (part, names) in zip(STORAGE_TABLES.values(), parts, strict=True)
    }
