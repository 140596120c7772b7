"""Readings as they were understood."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from gpgraph.plots.style import along_rows, literal

_MOST_NAMED = 10
_MOST_LINES = 200
_MOST_POINTS = 5000


def readings(series: Mapping[str, pd.DataFrame]) -> Figure:
    """A panel for each label, with a line for each sensor that breaks at its gaps."""
    figure = Figure(figsize=(10, 0.6 + 2.3 * len(series)), layout="constrained")
    axes = figure.subplots(len(series), sharex=True, squeeze=False)[:, 0]
    for ax, (label, whole) in zip(axes, series.items(), strict=True):
        table = whole.iloc[:: len(whole) // _MOST_POINTS + 1, :_MOST_LINES]
        lines = ax.plot(along_rows(ax, table.index), table.to_numpy(), marker=".", markersize=3, linewidth=0.9)
        ax.set(ylabel=literal(label))
        ax.grid(alpha=0.3)
        ax.label_outer()
        if whole.shape[1] <= _MOST_NAMED:
            ax.legend(lines, list(map(literal, table)), loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
        else:
            ax.set_title(f"{table.shape[1]} of {whole.shape[1]} sensors", loc="right", fontsize="small")
    return figure
