"""What the experiments share."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpgraph.analysis.prediction.results import Prediction
from gpgraph.data.snapshots import Snapshots
from gpgraph.datasets import Dataset
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.models.fitting import fit
from gpgraph.plots.style import DATA_COLOUR, MODEL_COLOUR

METHODS = ("recovery", "laplace")
Outcome: TypeAlias = tuple[dict[str, dict[str, float]], Figure]  # measures by method and name


def fit_by(method: str, train: Snapshots, epochs: int, **options: Any) -> ConservedGraphGP:
    if method == "recovery":
        options["epochs"] = epochs
    return fit(train, method=method, **options)


def spanning(values: pd.Series, count: int = 10) -> np.ndarray:
    """The positions of rows that cover the range of ``values`` evenly."""
    levels = np.linspace(values.min(), values.max(), count)
    return np.unique(np.abs(values.to_numpy() - levels[:, None]).argmin(axis=1))


def draw_bound(ax: Axes, data: Dataset, result: Prediction, edge: Hashable, x: pd.Series, train: Any) -> None:
    """An edge's predicted flux and its bound against ``x``, with the truth and the training points."""
    order = x.loc[result.fluxes.index].sort_values().index
    mean = result.fluxes.loc[order, edge]
    bound = result.error_bound().loc[order, edge]
    ax.fill_between(x[order], mean - bound, mean + bound, color=MODEL_COLOUR, alpha=0.2, linewidth=0, label="bound")
    ax.plot(x[order], mean, color=MODEL_COLOUR, label="predicted")
    ax.plot(x[order], data.fluxes.loc[order, edge], "k.", markersize=2 if len(order) > 50 else 6, label="true")
    ax.plot(x.iloc[train], data.fluxes[edge].iloc[train], "o", color=DATA_COLOUR, markersize=5, label="training")
    ax.set(xlabel="drop across the network", ylabel=f"flux of {edge}")
    ax.legend(frameon=False, fontsize="small")
