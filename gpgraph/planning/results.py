"""The runs of a simulation as named tables, and the bands and chances that they give."""

from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.analysis.prediction.draws import Interval, Tables, band, count_for
from gpgraph.analysis.prediction.lowest import when
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.units import PRESSURES, law_units
from gpgraph.data.words import Words
from gpgraph.exceptions import InputError, listing

LEAST_PRESSURE = 20 * PRESSURES["psi"]  # m; what fire codes commonly ask
_AT_THE_FLOOR = 1e-3  # m
_NOTABLE_CHANCE = 0.05


@dataclass(frozen=True)
class Simulation:
    """EPANET's runs of a model's draws, in the model's units. Printing it gives a summary.

    As in :class:`Draws`, the first six tables' rows are indexed by the draw and the time. There is one for each full
    hour, with both ends. Those of a draw that EPANET never balanced are NaN, and count for nothing.

    Attributes:
        potentials: The head at every node; NaN where customers are cut off.
        fluxes: The flow in every link.
        inflows: What each tank and reservoir gives.
        sources: At every junction: minus what it takes.
        unmet: The demand of each junction that is ever cut off, while it is; else 0.
        converged: Whether the row belongs to a run that balanced.
        pump_hours: For each draw, how long each pump ran.
        unbalanced: The ``draw`` of each run that EPANET could not balance, and the ``hours`` after which it failed.
        formula_errors: By link, the RMS head by which EPANET's formula misses the learned law in the training rows.
        customers: The junctions that have a demand.
        notes: Sentences on how the scenario was taken.
        graph: The network that was run.
    """

    potentials: pd.DataFrame
    fluxes: pd.DataFrame
    inflows: pd.DataFrame
    sources: pd.DataFrame
    unmet: pd.DataFrame
    converged: pd.Series
    pump_hours: pd.DataFrame
    unbalanced: pd.DataFrame
    formula_errors: pd.Series
    customers: list[str]
    notes: list[str]
    graph: FlowGraph
    _lowest: pd.DataFrame = field(repr=False)  # each balanced draw's heads; minus infinity where it was cut off

    def __len__(self) -> int:
        return len(self.pump_hours)

    @property
    def times(self) -> pd.Index:
        """The labels of one run's rows."""
        return self.potentials.index.levels[1]

    @cached_property
    def pressures(self) -> pd.DataFrame:
        """At every junction."""
        return self._as_pressures(self.potentials)

    @cached_property
    def levels(self) -> pd.DataFrame:
        """Of every tank, above its floor."""
        tanks = list(layout_of(self.graph).epanet["tanks"])
        return self.potentials[tanks] - layout_of(self.graph).vertex_table.elevation[tanks] / self._length

    @property
    def chance_empty(self) -> pd.Series:
        """For each tank, the share of the runs in which it reaches its least level."""
        least = pd.Series({name: low for name, (low, _) in layout_of(self.graph).epanet["tanks"].items()}, dtype=float)
        return (self._lowest[least.index] * self._length < least + _AT_THE_FLOOR).mean().rename("chance_empty")

    def chance_below(self, pressure: float | None = None) -> pd.Series:
        """For each junction, the share of the runs in which it falls below this pressure or is cut off.

        Steps between the hours count too. By default the pressure is 20 psi, or 14 m.
        """
        return (self._as_pressures(self._lowest) < least_pressure(self.graph, pressure)).mean().rename("chance_below")

    @property
    def cut_off(self) -> pd.DataFrame:
        """The customers who are ever cut off: the ``chance`` of that, and their mean ``hours`` and ``unmet`` demand."""
        is_cut = np.isinf(self._lowest[self.customers])
        names = is_cut.columns[is_cut.any()]
        unmet = self.unmet[self.converged].reindex(columns=names, fill_value=0.0)
        hours = self.potentials.loc[self.converged, names].isna().mean() * max(len(self.times) - 1, 1)
        table = {"chance": is_cut[names].mean(), "hours": hours, "unmet": unmet.where(unmet != 0).mean()}
        return pd.DataFrame(table).rename_axis("junction")

    def band(self, table: pd.DataFrame, level: float = 0.95) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """The mean of one of its tables at each time, such as ``levels``, and the two ends of the band."""
        values = table.to_numpy().reshape(len(self), len(self.times), -1)[self._lowest.index]
        low, high = quantiles(values, level)
        mean = table.groupby(level=1, sort=False).mean()
        return mean, pd.DataFrame(low, self.times, table.columns), pd.DataFrame(high, self.times, table.columns)

    def interval(self, level: float = 0.95) -> Interval:
        """As :meth:`Prediction.interval`."""
        _, lows, highs = zip(*(self.band(getattr(self, name), level) for name in Tables._fields), strict=True)
        return Interval(Tables(*lows), Tables(*highs))

    def to_table(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each level, pressure and flow at each time: ``time, kind, name, mean, low, high, unit``."""
        words = Words.of(self.graph)
        kinds = {
            "level": (self.levels, "potential"),
            "pressure": (self.pressures, "pressure"),
            "flow": (self.fluxes, "flux"),
        }
        parts = []
        for kind, (table, like) in kinds.items():
            mean, low, high = (each.to_numpy().ravel() for each in self.band(table, level))
            labels = {"time": self.times.repeat(table.shape[1]), "kind": kind}
            names = np.tile(table.columns, len(self.times))
            parts.append(pd.DataFrame(labels).assign(name=names, mean=mean, low=low, high=high, unit=words.unit(like)))
        return pd.concat(parts, ignore_index=True)

    def risks(self, pressure: float | None = None, level: float = 0.95) -> pd.DataFrame:
        """A row for each tank, customer and pump: ``kind, name, mean, low, high, unit, chance, unmet``.

        The values are a tank's lowest level, a customer's lowest pressure, and a pump's hours. The chance is that of
        running empty, or of falling below the ``pressure``.
        """
        words = Words.of(self.graph)
        lowest = self._lowest.replace(-np.inf, np.nan)
        floors = self.potentials[self.levels.columns].mean() - self.levels.mean()
        kinds = (
            ("lowest level", lowest[floors.index] - floors, words.unit("potential"), self.chance_empty),
            ("lowest pressure", self._as_pressures(lowest)[self.customers], words.unit("pressure"), None),
            ("pump hours", self.pump_hours.dropna(), "h", pd.Series(dtype=float)),
        )
        parts = []
        for kind, table, unit, chance in kinds:
            low, high = quantiles(table.to_numpy(), level)
            part = pd.DataFrame({"kind": kind, "name": table.columns, "mean": table.mean(), "low": low, "high": high})
            if chance is None:
                parts.append(part.assign(unit=unit, chance=self.chance_below(pressure), unmet=self.cut_off.unmet))
            else:
                parts.append(part.assign(unit=unit, chance=chance, unmet=np.nan))
        return pd.concat(parts, ignore_index=True)

    def sentences(self, pressure: float | None = None) -> list[str]:
        """The summary, with the chance of falling below this pressure."""
        words = Words.of(self.graph)
        risks = self.risks(pressure)
        lines = [f"{len(self._lowest)} runs of {len(self.times) - 1} hours, with 95% bands."]
        if len(self.unbalanced):
            lines.append(f"{len(self.unbalanced)} further runs did not balance, and do not count.")
        for row in risks[risks.kind == "lowest level"].itertuples():
            lines.append(f"Tank {row.name} falls to {_with_band(row)}, and runs empty in {row.chance:.0%} of the runs.")
        for row in risks[risks.kind == "pump hours"].itertuples():
            lines.append(f"Pump {row.name} runs for {_with_band(row)}.")

        customers = risks[risks.kind == "lowest pressure"]
        for row in customers.dropna(subset="mean").nsmallest(1, "mean").itertuples():
            time = when(self.pressures[row.name].groupby(level=1).mean().idxmin(), self.times)
            lines.append(f"The lowest pressure is {_with_band(row)} at junction {row.name}, {time}.")
            if row.low < 0:
                lines.append(
                    "A negative pressure says that the demands cannot be met there. It is none to be measured."
                )
        limit = f"{least_pressure(self.graph, pressure):.3g} {words.unit('pressure')}"
        at_risk = customers[customers.chance >= _NOTABLE_CHANCE].sort_values("chance", ascending=False)
        chances = listing((f"{row.name} ({row.chance:.0%})" for row in at_risk.itertuples()), written=str)
        none = f"No customer has a chance of {_NOTABLE_CHANCE:.0%} to fall below {limit}."
        lines.append(f"Below {limit}: {chances}." if len(at_risk) else none)
        if len(self.cut_off):
            lines.append(self.sentence_on_cut_off())

        size = f"{self.formula_errors.max():.2g} {words.unit('potential')}"
        worst = self.formula_errors.idxmax()
        lines.append(f"EPANET's formulas miss the learned laws by at most {size} RMS, in link {worst}.")
        return lines + self.notes

    def sentence_on_cut_off(self) -> str:
        """Who is cut off, and what they go without."""
        unit = Words.of(self.graph).unit("flux")
        rows = self.cut_off.sort_values("unmet", ascending=False).itertuples()
        each = (f"{row.Index} ({row.unmet:.3g} {unit}, in {row.chance:.0%} of the runs)" for row in rows)
        return f"Customers who are cut off, with their unmet demand: {listing(each, written=str)}."

    def __str__(self) -> str:
        return "\n".join(self.sentences())

    __repr__ = __str__

    @property
    def _length(self) -> float:
        return (law_units(self.graph) or (1.0,))[0]

    def _as_pressures(self, heads: pd.DataFrame) -> pd.DataFrame:
        heads = heads[self.graph.inner]
        return pd.DataFrame(Words.of(self.graph).pressures(heads.to_numpy(), heads.columns), heads.index, heads.columns)


def least_pressure(graph: FlowGraph, given: float | None) -> float:
    """In the graph's unit of pressure."""
    if given is not None:
        if not (isinstance(given, Real) and np.isfinite(given)):
            raise InputError(f"The least pressure must be a number, not {given!r}.")
        return float(given)
    return LEAST_PRESSURE / (law_units(graph) or (1.0,))[0] * Words.of(graph).pressure_per_head


def quantiles(values: np.ndarray, level: float) -> np.ndarray:
    """The two ends of the band of ``D x ...`` values, among the draws that have one."""
    count_for(level, None)  # checks it
    ends = band(values, level, 0)
    has_gaps = np.isnan(ends[0]) & ~np.isnan(values).all(0)
    for place in zip(*np.nonzero(has_gaps), strict=True):
        own = values[:, *place]
        ends[:, *place] = band(own[~np.isnan(own)], level, 0)
    return ends


def _with_band(row: Any) -> str:
    return f"{row.mean:.3g} {row.unit} ({row.low:.3g} to {row.high:.3g})"
