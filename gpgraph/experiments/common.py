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
AS_PUBLISHED = "paper's training"  # the recovery method without early stopping; it has figures, but no picture
LINE = "straight line"
Outcome: TypeAlias = tuple[dict[str, dict[str, float]], Figure]  # measures by method and name


def recovered(train: Snapshots, epochs: int, **options: Any) -> dict[str, ConservedGraphGP]:
    """The paper's method by name: at its best epoch, and at the last one, as the paper trains it."""
    return {
        "recovery": fit(train, method="recovery", epochs=epochs, **options),
        AS_PUBLISHED: fit(train, method="recovery", epochs=epochs, patience=None, **options),
    }


def kept_epoch(model: ConservedGraphGP) -> dict[str, float]:
    """That measure, for a method that has epochs."""
    assert model.report is not None
    return {} if model.report.kept_epoch is None else {"kept epoch": model.report.kept_epoch}


def straight_line(train: Snapshots, test: Snapshots) -> pd.DataFrame:
    """The metered fluxes in ``test``, by least squares on the boundary's potentials. It knows nothing of the graph."""

    def regressors(snapshots: Snapshots) -> np.ndarray:
        potentials = snapshots.potentials[snapshots.graph.boundary].to_numpy()
        return np.column_stack([np.ones(len(potentials)), potentials])

    coefficients = np.linalg.lstsq(regressors(train), train.fluxes.to_numpy(), rcond=None)[0]
    return pd.DataFrame(regressors(test) @ coefficients, test.index, train.fluxes.columns)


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
