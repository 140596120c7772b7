"""Where and when the pressure is lowest."""

from collections.abc import Hashable
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpgraph.analysis.prediction.results import Prediction
from gpgraph.data.graph import layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.words import Words
from gpgraph.utils.metrics import Z95


class Pressures(NamedTuple):
    """The predicted pressures of a water network, or the potentials of any other.

    Attributes:
        words: The network's names for quantities, and their units.
        mean: A row for each snapshot whose flow was found, and a column for each vertex that counts.
        std: The standard deviations of ``mean``.
        rows: The labels of all snapshots, or the times of one run.
    """

    words: Words
    mean: pd.DataFrame
    std: pd.DataFrame
    rows: pd.Index

    @classmethod
    def of(cls, words: Words, result: Prediction, conditions: Snapshots) -> "Pressures":
        """The pressures of a prediction, and of the conditions that it was made for."""
        names = _vertices_that_count(words, conditions)
        rows = _row_labels(words, conditions)
        converged = result.converged.to_numpy()
        mean = result.potentials[names].set_axis(rows)[converged]
        std = result.potentials_std[names].set_axis(rows)[converged]
        if words.is_water:
            mean = pd.DataFrame(words.pressures(mean.to_numpy(), names), mean.index, mean.columns)
        return cls(words, mean.dropna(axis=1, how="all"), words.pressure_per_head * std, rows)

    def lowest(self, count: int) -> pd.DataFrame:
        """The vertices that fall lowest, with their ``snapshot``, and the ``value``, ``low`` and ``high`` there."""
        rows = []
        for name in self.mean.min().dropna().nsmallest(count).index:
            row = int(np.nanargmin(self.mean[name]))
            value = self.mean[name].iloc[row]
            half_width = Z95 * self.std[name].iloc[row]
            rows.append((name, self.mean.index[row], value, value - half_width, value + half_width))
        return pd.DataFrame(rows, columns=["name", "snapshot", "value", "low", "high"], dtype=object)

    def sentence(self) -> str:
        """Says where and when the mean is lowest, and names any other vertex whose band ends much lower."""
        words = self.words
        quantity = words.word(words.at_junctions)
        table = self.lowest(1)
        if table.empty:
            return f"The lowest {quantity} is not known, as no snapshot converged."

        name, snapshot, value, low, high = table.iloc[0]
        place = "junction" if words.is_water else "vertex"
        size = f"{value:.4g} {words.unit(words.at_junctions)}".strip()
        band = f"95% band: {low:.4g} to {high:.4g}"
        text = f"Lowest {quantity}: {size} at {place} {name}, {when(snapshot, self.rows)} ({band})."

        lower_ends = (self.mean - Z95 * self.std[self.mean.columns]).min()
        is_much_lower = lower_ends.min() < low - (high - low) / 2
        if is_much_lower and lower_ends.idxmin() != name:
            text += f" At {lower_ends.idxmin()} it is less sure, and may fall to {lower_ends.min():.4g}."
        return text


def _vertices_that_count(words: Words, conditions: Snapshots) -> list[Hashable]:
    """On a water network, junctions without a demand do not count: a pump's inlet is low, and serves nobody."""
    if words.is_water:
        has_demand = (conditions.sources < 0).any()
        if has_demand.any():
            return list(conditions.sources.columns[has_demand])
    layout = layout_of(words.graph)
    is_lumped, _ = layout.lumped
    return list(compress(words.graph.inner, ~is_lumped[layout.inner])) or words.graph.vertices


def _row_labels(words: Words, conditions: Snapshots) -> pd.Index:
    """The snapshots' labels, as times wherever those are known."""
    rows = conditions.index.to_flat_index()
    if words.is_water and rows.name in ("hours", "seconds") and rows.dtype.kind in "if":
        rows = pd.to_timedelta(rows, unit=rows.name)
    is_one_run = conditions.times is not None and conditions.runs is None
    is_timed = rows.dtype.kind in "mM"  # durations or timestamps
    if is_one_run and not is_timed:
        return pd.Index(conditions.times, name="time")
    return rows


def when(label: Hashable, index: pd.Index) -> str:
    """A label of the index as a phrase, such as "after 3 hours" or "in snapshot 7"."""
    if isinstance(label, pd.Timestamp):
        return f"on {label:%Y-%m-%d} at {label:%H:%M}" + f" {label:%Z}".rstrip()
    if isinstance(label, pd.Timedelta):
        hours, seconds = divmod(round(label.total_seconds()), 3600)
        clock = f"{hours}:{seconds // 60:02}:{seconds % 60:02}".removesuffix(":00")
        return f"{clock} after the start"
    if index.name == "time" and isinstance(label, float):
        return f"at the time {label:g}"
    if index.name in ("hours", "seconds"):
        return f"after {label} {index.name}"
    return f"in snapshot {label}"
