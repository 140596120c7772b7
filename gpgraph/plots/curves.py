"""Learned curves with their bands."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

from gpgraph.data.sites import TABLE_NAMES, Site
from gpgraph.exceptions import InputError
from gpgraph.plots.style import DATA_COLOUR, MODEL_COLOUR, axes, literal

if TYPE_CHECKING:  # so that plotting a graph does not import torch
    from gpgraph.analysis.prediction.results import Prediction
    from gpgraph.data.snapshots import Snapshots
    from gpgraph.models.conserved_graph_gp import ConservedGraphGP

_MOST_BAND = 3.0  # of the largest flux, beyond which the band runs off the plot

_LEFT = {"wrong": "wrong decisions", "leak_distance": "distance to a leak", "uncertainty": "relative error left"}


def edge_law(
    model: ConservedGraphGP, name: Hashable, drops: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """An edge's flux against its drop, with the 95% band of its draws and the points inferred in training.

    By default the drops span zero and the training range, and a third more on each side.
    """
    edge = model.edge(name)
    inferred = edge.train_inputs[0][:, 0].numpy()
    if drops is None:
        low = min(inferred.min(), 0)
        high = max(inferred.max(), 0)
        margin = (high - low) / 3 or model.inference.data.units.potential
        drops = np.linspace(low - margin, high + margin, 101)
    law = model.edge_law(name, drops)
    ax = axes(ax)
    draw_band(ax, law["drop"], law.flux, law.low, law.high, "learned law")
    ax.plot(inferred, edge.train_targets, "o", color=DATA_COLOUR, markersize=4, label="inferred in training")
    # An edge that may be all but without loss has a band so steep that the law itself would look flat.
    reach = _MOST_BAND * max(law.flux.abs().max(), float(edge.train_targets.abs().max()))
    if reach:
        ax.set_ylim(*np.clip(ax.get_ylim(), -reach, reach))
    ax.set(xlabel="drop", ylabel="flux", title=f"edge {literal(name)}")
    ax.legend(frameon=False, fontsize="small")
    return ax


def time_series(result: Prediction, site: Site, measured: Snapshots | None = None, *, ax: Axes | None = None) -> Axes:
    """One site's prediction and its ``interval(0.95)`` over the snapshots, and any readings of it in ``measured``.

    Args:
        result: From ``model.predict``.
        site: Such as ``("flux", edge)`` or ``("potential", vertex)``.
        measured: Snapshots with the same rows. If they have ``times``, those are the horizontal axis.
        ax: Where to draw.
    """
    kind, name = site
    if kind not in TABLE_NAMES or name not in getattr(result, TABLE_NAMES[kind]):
        raise InputError(f"The prediction has no site {site!r}.")
    mean, low, high = (getattr(tables, TABLE_NAMES[kind])[name] for tables in (result, *result.interval(0.95)))
    x = mean.index if measured is None or measured.times is None else pd.Index(measured.times, name="time")
    if x.dtype.kind not in "ifM":
        x = x.total_seconds().rename("seconds") if x.dtype.kind == "m" else x.map(literal)
    ax = axes(ax)
    draw_band(ax, x, mean, low, high, "predicted")
    if measured is not None and name in (readings := getattr(measured, TABLE_NAMES[kind])):
        ax.plot(x, readings[name], "o", color=DATA_COLOUR, markersize=4, label="measured")
    ax.set(xlabel=literal(x.name or "snapshot"), ylabel=f"{kind} of {literal(name)}")
    ax.legend(frameon=False, fontsize="small")
    return ax


def spending(chosen: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """What :func:`gpgraph.place_sensors` expects to be left after each sensor, against the money spent."""
    column = next(name for name in _LEFT if name in chosen)
    spent = np.r_[0, chosen.cost.cumsum()]
    left = np.r_[chosen.attrs["before"][column], chosen[column]]
    ax = axes(ax)
    ax.plot(spent, left, "o-", color=MODEL_COLOUR, drawstyle="steps-post", clip_on=False)
    for name, x, y in zip(chosen["name"], spent[1:], left[1:], strict=True):
        ax.annotate(literal(str(name)), (x, y), (4, 5), textcoords="offset points", fontsize="small")
    ax.set(xlabel="cost", ylabel=_LEFT[column], ylim=(0, None), xlim=(0, 1.12 * spent[-1] or 1))
    if column != "leak_distance":
        ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    return ax


def draw_band(ax: Axes, x: ArrayLike, mean: ArrayLike, low: ArrayLike, high: ArrayLike, label: str) -> None:
    ax.fill_between(x, low, high, color=MODEL_COLOUR, alpha=0.2, linewidth=0, label="95% band")
    ax.plot(x, mean, color=MODEL_COLOUR, label=label)
