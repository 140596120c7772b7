"""The user's words and units: pressure and flow in pipes and vessels, potential and flux elsewhere."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.units import SIZES, law_units, pressure_unit, spelled_out

# The units that results can be shown in: by their keys in SIZES, how each is written.
_FLOWS = {"cms": "m³/s", "cmh": "m³/h", "cmd": "m³/d", "lps": "L/s", "lpm": "L/min", "mld": "ML/d"}
_FLOWS |= {name: name for name in ("cfs", "gpm", "mgd", "imgd", "afd")}
_HEADS = {"m": "m", "ft": "ft"}
_PRESSURES = {"psi": "psi", "kpa": "kPa", "bar": "bar"}

# What reads each kind of site, on any network and on one of pipes or vessels.
_INSTRUMENTS = {
    "potential": "potential gauge",
    "flux": "flux meter",
    "inflow": "inflow meter",
    "difference": "differential gauge",
}
_INSTRUMENTS_IN_PIPES = _INSTRUMENTS | {"potential": "pressure gauge", "flux": "flow meter"}


@dataclass(frozen=True)
class Words:
    """How to name a graph's quantities in tables, plots and reports.

    Attributes:
        graph: The network.
        units: The written units of potential and flux, and on a water network of pressure. Empty if unknown.
        pressure_per_head: The pressure, in its unit, of one unit of head.
    """

    graph: FlowGraph
    units: dict[str, str]
    pressure_per_head: float = 1.0

    @classmethod
    def of(cls, graph: FlowGraph) -> "Words":
        """The words for an EPANET network, for blood vessels, or else for any network."""
        sizes = law_units(graph)
        if sizes is None:
            unit = pressure_unit(graph)
            return cls(graph, {"potential": spelled_out(unit), "flux": "mL/s"} if unit else {})

        epanet = layout_of(graph).epanet
        length, flow = sizes
        is_in_file_units = list(sizes) == list(epanet["units"][:2])
        pressure = epanet["units"][2] if is_in_file_units else 1.0
        pressure_name = _named(pressure, _HEADS) or _named(pressure * epanet["specific_gravity"], _HEADS | _PRESSURES)
        units = {"potential": _named(length, _HEADS), "flux": _named(flow, _FLOWS), "pressure": pressure_name}
        return cls(graph, units, length / pressure)

    @property
    def is_water(self) -> bool:
        return "pressure" in self.units

    @property
    def at_junctions(self) -> str:
        """The kind of value that is shown for an inner vertex."""
        return "pressure" if self.is_water else "potential"

    def word(self, kind: str) -> str:
        """The user's word for a kind of value, such as ``head`` for a water network's potential."""
        known = {"potential": "head" if self.is_water else "pressure", "flux": "flow"}
        return known.get(kind, kind) if self.units else kind

    def instrument(self, kind: str) -> str:
        """The name of the sensor that reads this kind of site."""
        has_pipes = self.units or layout_of(self.graph).epanet
        return _INSTRUMENTS_IN_PIPES[kind] if has_pipes else _INSTRUMENTS[kind]

    def unit(self, kind: str) -> str:
        """The written unit of a kind of value; empty if it is unknown."""
        like = "potential" if kind in ("difference", "pressure") else "flux"
        return self.units.get(kind, self.units.get(like, ""))

    @staticmethod
    def metres_in(unit: str) -> float | None:
        """The height of water that a unit of head or pressure stands for."""
        return next((SIZES[word] for word, name in (_HEADS | _PRESSURES).items() if name == unit), None)

    def label(self, kind: str, before: str = "") -> str:
        """A label for an axis or a column, such as ``mean flow (L/s)`` with ``mean`` before it."""
        text = f"{before} {self.word(kind)}".strip()
        unit = self.unit(kind)
        return f"{text} ({unit})" if unit else text

    def pressures(self, heads: np.ndarray, vertices: Iterable[Hashable]) -> np.ndarray:
        """The pressures at these heads; NaN where there is no junction. A water network's elevations are in metres."""
        table = layout_of(self.graph).vertex_table
        metres = table.elevation.where(~table.boundary).reindex(vertices).to_numpy()
        ground = metres / SIZES[self.units["potential"]]
        return (heads - ground) * self.pressure_per_head

    def as_read(self, table: pd.DataFrame, values: list[str], stds: list[str]) -> pd.DataFrame:
        """A table by ``kind`` and ``name``, with a junction's heads as pressures.

        The columns ``values`` are converted, and the standard deviations in the columns ``stds`` are only scaled.
        """
        if not self.is_water:
            return table
        is_gauge = (table.kind == "potential") & table.name.isin(self.graph.inner)
        table = table.copy()
        for column in values:
            table.loc[is_gauge, column] = self.pressures(table[column][is_gauge].to_numpy(), table.name[is_gauge])
        table.loc[is_gauge, stds] *= self.pressure_per_head
        table.loc[is_gauge, "kind"] = "pressure"
        return table

    def annotated(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of predictions, on a water network with further columns in its engineer's terms."""
        if not self.is_water:
            return table
        read = self.as_read(table, ["mean", "low", "high"], [])
        pressures = read[["mean", "low", "high"]].where(read.kind == "pressure")
        pressures.columns = ["pressure", "pressure_low", "pressure_high"]

        kinds = table.kind.unique()
        quantity = table.kind.map({kind: self.word(kind) for kind in kinds})
        unit = table.kind.map({kind: self.unit(kind) for kind in kinds})
        return table.assign(quantity=quantity, unit=unit).join(pressures).assign(pressure_unit=self.unit("pressure"))


def _named(size: float, names: dict[str, str]) -> str:
    """How the unit of this size is written; empty if it is none of ``names``."""
    return next((name for word, name in names.items() if np.isclose(size, SIZES[word], rtol=1e-4, atol=0)), "")
