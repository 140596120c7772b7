"""Plots of a diagnosis: predictions against measurements, and what the columns do."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from gpgraph.analysis.diagnosis.report import Diagnosis
from gpgraph.exceptions import InputError, listing
from gpgraph.plots.style import MODEL_COLOUR, axes, literal
from gpgraph.utils.metrics import Z95


def parity(table: pd.DataFrame, *, label: str = "", ax: Axes | None = None) -> Axes:
    """Predicted against measured values, with 95% bars.

    Args:
        table: Columns ``measured``, ``predicted`` and ``std``, as in ``diagnosis.left_out``
            and ``result.compare(snapshots)``. Select one ``kind``, so that the values share a unit.
        label: That unit.
        ax: Where to draw.
    """
    measured, predicted, std = _columns(table)
    ax = axes(ax)
    ax.errorbar(measured, predicted, Z95 * std, fmt="o", markersize=3, color=MODEL_COLOUR, elinewidth=0.6, alpha=0.7)
    ax.axline((measured[0], measured[0]), slope=1, color="k", linewidth=0.8)
    ax.ticklabel_format(scilimits=(-2, 6))
    ax.set(xlabel=f"measured {literal(label)}", ylabel=f"predicted {literal(label)}")
    return ax


def coverage(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The share of measurements inside each band, against the share promised. ``table`` is as in :func:`parity`."""
    measured, predicted, std = _columns(table)
    promised = np.linspace(0, 0.999, 100)
    inside = (np.abs(measured - predicted) <= ndtri(0.5 + promised[:, None] / 2) * std).mean(axis=1)
    ax = axes(ax)
    ax.plot([0, 1], [0, 1], color="k", linewidth=0.8)
    ax.plot(promised, inside, color=MODEL_COLOUR)
    ax.text(0.97, 0.03, "below the line: bands too narrow", ha="right", fontsize="small", transform=ax.transAxes)
    ax.set(xlabel="promised coverage", ylabel="actual coverage")
    return ax


def feature(diagnosis: Diagnosis, column: Hashable, *, ax: Axes | None = None) -> Axes:
    """What one of the edges' columns does to the conductance, with its 95% interval. See ``diagnosis.features``."""
    rows = diagnosis.features[diagnosis.features.column == column]
    if rows.empty:
        known = listing(diagnosis.features.column.unique()) or "none"
        raise InputError(f"The model's laws do not follow the column {column!r}. Its features are: {known}.")
    ax = axes(ax)
    if isinstance(rows.value.iloc[0], str):
        bars = [rows.factor - rows.low, rows.high - rows.factor]
        ax.errorbar([literal(word) for word in rows.value], rows.factor, bars, fmt="o", color=MODEL_COLOUR)
        ax.set_xlim(-0.5, len(rows) - 0.5)
    else:
        values = rows.value.astype(float)
        ax.fill_between(values, rows.low, rows.high, color=MODEL_COLOUR, alpha=0.25, linewidth=0)
        ax.plot(values, rows.factor, color=MODEL_COLOUR)
    ax.axhline(1, color="k", linewidth=0.8)
    ax.set(xlabel=literal(str(column)), ylabel="factor on the conductance", ylim=(0, None))
    return ax


def _columns(table: pd.DataFrame) -> np.ndarray:
    if not {"measured", "predicted", "std"} <= set(table.columns) or table.empty:
        raise InputError("table needs the columns 'measured', 'predicted' and 'std', and at least one row.")
    return table[["measured", "predicted", "std"]].to_numpy(dtype=float).T
