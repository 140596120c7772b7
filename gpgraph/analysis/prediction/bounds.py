"""The RKHS error bounds of the paper's theorem, for each edge's flux."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.tables import name_index, numbers
from gpgraph.exceptions import InputError

Norm: TypeAlias = float | Mapping[Hashable, float] | pd.Series | None


@dataclass(frozen=True)
class ErrorBounds:
    r"""The terms of the bounds, with :math:`\phi(x) = k(x, X) (K + \sigma_\epsilon^2 I)^{-1}`.

    Attributes:
        graph: Names the columns.
        index: Names the rows.
        power: ``t x E`` values of the power function: the conditional standard deviations :math:`\sigma(x)`.
        noise_gain: ``t x E`` values of :math:`\sigma_\epsilon \|\phi(x)\|_2`, with the error of any inferred data.
        fitted_norm: The ``E`` RKHS norms of the fitted laws.
    """

    graph: FlowGraph
    index: pd.Index
    power: np.ndarray
    noise_gain: np.ndarray
    fitted_norm: np.ndarray

    def pointwise(self, delta: float, norm: Norm) -> pd.DataFrame:
        r"""The bound on the absolute error, which holds with probability :math:`1 - \delta`.

        It is :math:`\sigma(x) \|f\| + \sigma_\epsilon \|\phi(x)\|_2 \sqrt{2 \log(2 / \delta)}`.
        """
        if not (isinstance(delta, Real) and 0 < delta < 1):
            raise InputError(f"delta must be a probability between 0 and 1, not {delta!r}.")
        interpolation_error = self.power * self._norms(norm)
        noise_error = self.noise_gain * np.sqrt(2 * np.log(2 / delta))
        return self._table(interpolation_error + noise_error)

    def mean_squared(self, norm: Norm) -> pd.DataFrame:
        r"""The bound on the mean squared error, :math:`\sigma(x)^2 \|f\|^2 + \sigma_\epsilon^2 \|\phi(x)\|_2^2`."""
        interpolation_error = self.power * self._norms(norm)
        return self._table(interpolation_error**2 + self.noise_gain**2)

    def _norms(self, given: Norm) -> np.ndarray:
        """The ``E`` RKHS norms: the given ones, and the fitted laws' for all other edges."""
        norms = self.fitted_norm.copy()
        if given is None:
            return norms

        if isinstance(given, Mapping | pd.Series):
            by_name = dict(given.items())
        else:
            by_name = dict.fromkeys(self.graph.edges, given)
        column = pd.DataFrame({"rkhs_norm": list(by_name.values())}, name_index(by_name))
        values = numbers(column, "rkhs_norm")[:, 0]
        if not (values >= 0).all():
            raise InputError("rkhs_norm must not be negative or NaN.")
        norms[layout_of(self.graph).edge_positions(by_name, "rkhs_norm")] = values
        return norms

    def _table(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self.index, name_index(self.graph.edges))
