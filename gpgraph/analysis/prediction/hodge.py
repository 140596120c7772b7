"""The Hodge decomposition of a flux."""

import numpy as np
import pandas as pd
from scipy.sparse.linalg import splu

from gpgraph.data import tables
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.exceptions import InputError


class GradientProjection:
    r"""The orthogonal projection of fluxes onto the gradients of potentials, :math:`B (B^\top B)^{-1} B^\top`.

    :math:`B` is the incidence matrix without one grounded vertex of each component, so that the Laplacian is regular.
    """

    def __init__(self, graph: FlowGraph):
        _, grounded = np.unique(layout_of(graph).component, return_index=True)
        is_free = np.ones(len(graph.vertices), dtype=bool)
        is_free[grounded] = False
        self._incidence = graph.incidence[:, np.flatnonzero(is_free)]
        self._factor = splu((self._incidence.T @ self._incidence).tocsc())

    def __call__(self, fluxes: np.ndarray) -> np.ndarray:
        """The gradient part of ``E x ...`` fluxes."""
        divergence = self._incidence.T @ fluxes.reshape(len(fluxes), -1)
        potentials = self._factor.solve(divergence)
        return (self._incidence @ potentials).reshape(fluxes.shape)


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
    given = tables.numbers(fluxes, "fluxes")
    values[:, layout_of(graph).edge_positions(fluxes.columns, "fluxes")] = given
    whole = pd.DataFrame(values, fluxes.index, tables.name_index(graph.edges))
    gaps = np.isnan(values)
    if gaps.any():
        raise InputError(f"The decomposition needs every flux, and lacks {tables.cells(whole, gaps)}.")

    project = GradientProjection(graph)
    gradient = pd.DataFrame(project(values.T).T, whole.index, whole.columns)
    return gradient, whole - gradient
