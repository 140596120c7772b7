"""What the plots share."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

MODEL_COLOUR, DATA_COLOUR = "#1f6fb2", "#d1495b"


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # only here, so that drawing on given axes starts no backend

    return plt.subplots(layout="constrained")[1]


def along_rows(ax: Axes, index: pd.Index) -> np.ndarray:
    """Label the horizontal axis for these rows, and give their places on it."""
    ax.margins(x=0.02)  # with more, one day's axis is labelled with the next day's date
    if isinstance(index, pd.DatetimeIndex):
        locator = AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        ax.set_xlabel("time" if index.tz is None else f"time ({index.tz})")
        return index.tz_localize(None).to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        ax.set_xlabel("hours")
        return index.total_seconds().to_numpy() / 3600
    is_numbered = index.dtype.kind in "if"
    ax.set_xlabel(literal(index.name or "snapshot") if is_numbered else "row")
    return index.to_numpy() if is_numbered else np.arange(len(index))


def literal(text: Any) -> str:
    """A user's name as matplotlib must be given it, so that dollar signs are not read as mathematics."""
    return str(text).replace("$", r"\$")
