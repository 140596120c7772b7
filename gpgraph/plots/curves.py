"""Learned curves with their bands."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from gpgraph.plots.style import DATA_COLOUR, MODEL_COLOUR, Z95, axes, literal

if TYPE_CHECKING:
    from gpgraph.model import ConservedGraphGP


def edge_law(
    model: ConservedGraphGP, name: Hashable, drops: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """An edge's flux against its drop, with the 95% band and the points inferred for the training snapshots.

    By default the drops span zero and the training range, and a third more on each side.
    """
    edge = model.edge(name)
    inferred = edge.train_inputs[0][:, 0].numpy()
    if drops is None:
        low, high = min(inferred.min(), 0), max(inferred.max(), 0)
        margin = (high - low) / 3 or model.data.units.potential
        drops = np.linspace(low - margin, high + margin, 101)
    law = model.edge_law(name, drops)
    ax = axes(ax)
    draw_band(ax, law["drop"], law.flux, law.flux_std, "learned law")
    ax.plot(inferred, edge.train_targets, "o", color=DATA_COLOUR, markersize=4, label="inferred in training")
    ax.set(xlabel="drop", ylabel="flux", title=f"edge {literal(name)}")
    ax.legend(frameon=False, fontsize="small")
    return ax


def draw_band(ax: Axes, x: ArrayLike, mean: np.ndarray, std: np.ndarray, label: str) -> None:
    ax.fill_between(x, mean - Z95 * std, mean + Z95 * std, color=MODEL_COLOUR, alpha=0.2, linewidth=0, label="95% band")
    ax.plot(x, mean, color=MODEL_COLOUR, label=label)
