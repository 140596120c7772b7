"""A prediction on one sheet: where and when the pressure is lowest, and what feeds the network."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpgraph.analysis.prediction.lowest import Pressures, when
from gpgraph.analysis.prediction.results import Prediction
from gpgraph.data.sites import Site
from gpgraph.plots.layout import positions
from gpgraph.plots.maps import network, site_points
from gpgraph.plots.style import DATA_COLOUR, along_rows, literal
from gpgraph.utils.metrics import Z95

_LOWEST = 3
_FEEDS = 6
_MOST_BARS = 24


def overview(pressures: Pressures, result: Prediction, sensors: list[Site]) -> Figure:
    words = pressures.words
    lowest = pressures.lowest(_LOWEST)
    figure = Figure(figsize=(12, 8.5))
    margins = {"left": 0.07, "right": 0.96, "bottom": 0.08, "top": 0.93, "hspace": 0.2, "wspace": 0.2}
    (least, flows), (history, feeds) = figure.subplots(2, 2, height_ratios=[3, 2], gridspec_kw=margins)
    row = 0
    if len(lowest):
        network(words.graph, vertices=pressures.mean.min(), label=words.label(words.at_junctions, "lowest"), ax=least)
        spot = site_points(words.graph, positions(words.graph), [("potential", lowest.name[0])])[0]
        least.scatter(*spot, s=220, facecolors="none", edgecolors=DATA_COLOUR, linewidths=1.5, zorder=6)
        least.annotate(literal(lowest.name[0]), spot, (0, 12), textcoords="offset points", ha="center", zorder=7)
        _histories(history, pressures.mean[list(lowest.name)], pressures.std, words.label(words.at_junctions))
        row = pressures.rows.get_loc(lowest.snapshot[0])
    _title(least, textwrap.fill(pressures.sentence(), 72))
    _title(history, "Those that fall lowest, with 95% bands")

    fluxes = result.fluxes.iloc[row]
    network(words.graph, edges=fluxes, scale="log", label=words.label("flux"), sensors=sensors, ax=flows)
    _title(flows, f"{words.word('flux').capitalize()} {when(pressures.rows[row], pressures.rows)}")
    largest = result.inflows.abs().mean().nlargest(_FEEDS).index
    _histories(feeds, result.inflows[largest].set_axis(pressures.rows), result.inflows_std, words.label("inflow"))
    _title(feeds, "What enters at the boundary" + f": the {_FEEDS} largest" * (len(words.graph.boundary) > _FEEDS))
    return figure


def _title(ax: Axes, text: str) -> None:
    ax.set_title(literal(text), fontsize="medium", y=1.0)


def _histories(ax: Axes, means: pd.DataFrame, stds: pd.DataFrame, label: str) -> None:
    """Rows that are no times are separate cases, so no line joins them."""
    x = along_rows(ax, means.index)
    is_time = means.index.dtype.kind in "mMf"
    is_time = (is_time or means.index.name in ("hours", "seconds", "time")) and len(x) > 1
    order = np.argsort(x)
    lines = []
    for name in means:
        mean = means[name].to_numpy()[order]
        half = Z95 * stds[name].to_numpy()[order]
        if is_time or len(x) > _MOST_BARS:
            lines += ax.plot(x[order], mean)
            ax.fill_between(x[order], mean - half, mean + half, color=lines[-1].get_color(), alpha=0.2, linewidth=0)
        else:
            lines.append(ax.errorbar(x[order], mean, half, fmt="o", markersize=3, elinewidth=0.8).lines[0])
    ax.set_ylabel(literal(label))
    ax.grid(alpha=0.3)
    ax.margins(y=0.2)
    ax.legend(lines, list(map(literal, means)), loc="upper center", ncols=_FEEDS, frameon=False, fontsize="small")
