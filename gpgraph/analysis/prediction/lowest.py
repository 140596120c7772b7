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
    """Off a water network they are the potentials.

    Attributes:
        mean: A row for each snapshot whose flow was found, and a column for each vertex that counts.
        rows: The labels of all snapshots, or the times of one run.
    """

    words: Words
    mean: pd.DataFrame
    std: pd.DataFrame
    rows: pd.Index

    @classmethod
    def of(cls, words: Words, result: Prediction, conditions: Snapshots) -> "Pressures":
        """On a water network, junctions without a demand do not count: a pump's inlet is low, and serves nobody."""
        layout = layout_of(words.graph)
        graph = words.graph
        rows = conditions.index.to_flat_index()
        names = list(compress(graph.inner, ~layout.lumped[0][layout.inner])) or graph.vertices
        if words.is_water:
            names = list(conditions.sources.columns[(conditions.sources < 0).any()]) or names
        if words.is_water and rows.name in ("hours", "seconds") and rows.dtype.kind in "if":
            rows = pd.to_timedelta(rows, unit=rows.name)
        if conditions.times is not None and conditions.runs is None and rows.dtype.kind not in "mM":
            rows = pd.Index(conditions.times, name="time")
        found = result.converged.to_numpy()
        mean, std = (table[names].set_axis(rows)[found] for table in (result.potentials, result.potentials_std))
        if words.is_water:
            mean = pd.DataFrame(words.pressures(mean.to_numpy(), names), mean.index, mean.columns)
        return cls(words, mean.dropna(axis=1), words.pressure_per_head * std, rows)

    def lowest(self, count: int) -> pd.DataFrame:
        """The vertices that fall lowest, with their ``snapshot``, and the ``value``, ``low`` and ``high`` there."""
        rows = []
        for name in self.mean.min().dropna().nsmallest(count).index:
            row = int(np.argmin(self.mean[name]))
            value = self.mean[name].iloc[row]
            half = Z95 * self.std[name].iloc[row]
            rows.append((name, self.mean.index[row], value, value - half, value + half))
        return pd.DataFrame(rows, columns=["name", "snapshot", "value", "low", "high"], dtype=object)

    def sentence(self) -> str:
        words = self.words
        quantity = self.words.word(self.words.at_junctions)
        table = self.lowest(1)
        if table.empty:
            return f"The lowest {quantity} is not known, as no snapshot converged."
        name, snapshot, value, low, high = table.iloc[0]
        place = "junction" if words.is_water else "vertex"
        size = f"{value:.4g} {words.unit(words.at_junctions)}"
        band = f"95% band: {low:.4g} to {high:.4g}"
        lows = (self.mean - Z95 * self.std[self.mean.columns]).min()
        text = f"{size.strip()} at {place} {name}, {when(snapshot, self.rows)} ({band})."
        if lows.min() < low - (high - low) / 2 and (other := lows.idxmin()) != name:
            text += f" At {other} it is less sure, and may fall to {lows.min():.4g}."
        return f"Lowest {quantity}: {text}"


def when(label: Hashable, index: pd.Index) -> str:
    if isinstance(label, pd.Timestamp):
        return f"on {label:%Y-%m-%d} at {label:%H:%M}" + f" {label:%Z}".rstrip()
    if isinstance(label, pd.Timedelta):
        hours, seconds = divmod(round(label.total_seconds()), 3600)
        return f"{hours}:{seconds // 60:02}:{seconds % 60:02}".removesuffix(":00") + " after the start"
    if index.name == "time" and isinstance(label, float):
        return f"at the time {label:g}"
    return f"after {label} {index.name}" if index.name in ("hours", "seconds") else f"in snapshot {label}"
