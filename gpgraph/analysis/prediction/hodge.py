"""The Hodge decomposition of a flux."""

import numpy as np
import pandas as pd
from scipy.sparse.linalg import splu

from gpgraph.data import tables
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.exceptions import InputError


class GradientProjection:
    """The orthogonal projection of fluxes onto the gradients of potentials."""

    def __init__(self, graph: FlowGraph):
        free = np.ones(len(graph.vertices), dtype=bool)
        free[np.unique(layout_of(graph).component, return_index=True)[1]] = False
        self._incidence = graph.incidence[:, np.flatnonzero(free)]
        self._factor = splu((self._incidence.T @ self._incidence).tocsc())

    def __call__(self, fluxes: np.ndarray) -> np.ndarray:
        """The gradient part of ``E x ...`` fluxes."""
        divergence = self._incidence.T @ fluxes.reshape(len(fluxes), -1)
        return (self._incidence @ self._factor.solve(divergence)).reshape(fluxes.shape)


def hodge_decomposition(graph: FlowGraph, fluxes: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Split fluxes into a gradient (curl-free) part and a cycle part, which are orthogonal and sum to them.

    The gradient part has the same divergence at every vertex, and is the same on every edge that lies on no cycle.
    It is the flow through equal conductances, so where they differ, the true flux has a cycle part too.

    Args:
        graph: The network.
        fluxes: A row per snapshot and a column for every edge.
    """
    fluxes = tables.as_table(fluxes, "fluxes")
    tables.require_unique(fluxes.columns, "The columns of fluxes")
    values = np.full((len(fluxes), len(graph.edges)), np.nan)
    values[:, layout_of(graph).edge_positions(fluxes.columns, "fluxes")] = tables.numbers(fluxes, "fluxes")
    whole = pd.DataFrame(values, fluxes.index, tables.name_index(graph.edges))
    gaps = np.isnan(values)
    if gaps.any():
        raise InputError(f"The decomposition needs every flux, and lacks {tables.cells(whole, gaps)}.")
    gradient = pd.DataFrame(GradientProjection(graph)(values.T).T, whole.index, whole.columns)
    return gradient, whole - gradient
