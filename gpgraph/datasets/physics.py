"""A plain solver for networks with known laws. It shares no code with the model, so that it can check it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import spsolve

from gpgraph.data.graph import FlowGraph, layout_of

# Each shape gives the flux of unit conductance at drop x; c varies its bend from edge to edge.
SHAPES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "linear": lambda x, c: x,
    "turbulent": lambda x, c: x * (x * x + 1e-12) ** -0.25,
    "saturating": lambda x, c: np.arctan(8 * c * x) / (8 * c) + 0.05 * x,
    "stiffening": lambda x, c: np.sinh(6 * c * x) / (6 * c),
    "rectifying": lambda x, c: 0.6 * x + 0.45 * (np.sqrt(x * x + (0.06 / c) ** 2) - 0.06 / c),
}
_COMPLEX_STEP = 1e-30


@dataclass(frozen=True)
class Physics:
    """Laws ``flux = conductance * shape(drop, bend)`` on a graph, with one conductance and bend for each edge.

    The ``shape`` is one of the laws of :func:`lattice`.
    """

    graph: FlowGraph
    conductance: np.ndarray
    shape: str = "linear"
    bend: np.ndarray | float = 1.0

    def flux(self, drops: np.ndarray) -> np.ndarray:
        """The fluxes at ``... x E`` drops."""
        return self.conductance * SHAPES[self.shape](drops, np.asarray(self.bend))

    def solve(self, boundary_potentials: ArrayLike, sources: ArrayLike = 0.0) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Potentials and fluxes for ``n x b`` boundary potentials and ``n x inner`` sources, in the graph's order."""
        graph = self.graph
        imposed = np.atleast_2d(np.asarray(boundary_potentials, dtype=float))
        injected = np.broadcast_to(np.asarray(sources, dtype=float), (len(imposed), len(graph.inner)))
        potentials = np.array([self._solve_one(*row) for row in zip(imposed, injected, strict=True)])
        index = pd.RangeIndex(len(imposed), name="snapshot")
        index = boundary_potentials.index if isinstance(boundary_potentials, pd.DataFrame) else index
        fluxes = self.flux(potentials @ graph.incidence.T)
        return pd.DataFrame(potentials, index, graph.vertices), pd.DataFrame(fluxes, index, graph.edges)

    def inflows(self, boundary_potentials: ArrayLike) -> np.ndarray:
        """The ``b`` inflows of one snapshot: the true Dirichlet-to-Neumann map."""
        fluxes = self.solve(boundary_potentials)[1].to_numpy()[0]
        return (self.graph.divergence @ fluxes)[layout_of(self.graph).boundary]

    def _solve_one(self, imposed: np.ndarray, sources: np.ndarray) -> np.ndarray:
        incidence = self.graph.incidence
        inner = layout_of(self.graph).inner
        A = incidence[:, inner]
        u = np.zeros(incidence.shape[1])
        u[layout_of(self.graph).boundary] = imposed

        def step(slopes: np.ndarray, excess: np.ndarray) -> np.ndarray:
            change = np.zeros_like(u)
            change[inner] = -spsolve((A.T @ sp.diags_array(slopes) @ A).tocsc(), excess)
            return change

        def excess(u: np.ndarray) -> np.ndarray:
            return A.T @ self.flux(incidence @ u) - sources

        u += step(self.conductance, A.T @ (self.conductance * (incidence @ u)) - sources)
        if self.shape == "linear":
            return u
        for _ in range(200):
            present = excess(u)
            change = step(self.flux(incidence @ u + 1j * _COMPLEX_STEP).imag / _COMPLEX_STEP, present)
            if np.abs(change).max() <= 1e-12 * np.abs(u).max():
                return u + change
            while change[inner] @ excess(u + change) > 0.5 * abs(change[inner] @ present):
                change /= 2
            u += change
        raise RuntimeError(f"The {self.shape} network did not converge for the boundary potentials {imposed}.")
