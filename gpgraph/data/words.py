"""The user's words and units: pressure and flow in pipes and vessels, potential and flux elsewhere."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.units import SIZES, law_units, pressure_unit, spelled_out

_FLOWS = {"cms": "m³/s", "cmh": "m³/h", "cmd": "m³/d", "lps": "L/s", "lpm": "L/min", "mld": "ML/d"}
_FLOWS |= {name: name for name in ("cfs", "gpm", "mgd", "imgd", "afd")}
_HEADS = {"m": "m", "ft": "ft"}
_PRESSURES = {"psi": "psi", "kpa": "kPa", "bar": "bar"}
_INSTRUMENTS = {"potential": "potential gauge", "flux": "flux meter", "inflow": "inflow meter"}
_INSTRUMENTS["difference"] = "differential gauge"
_IN_PIPES = {"potential": "pressure gauge", "flux": "flow meter"}


@dataclass(frozen=True)
class Words:
    """``units`` has those of potential and flux, and on a water network of pressure. It is empty if unknown."""

    graph: FlowGraph
    units: dict[str, str]
    pressure_per_head: float = 1.0

    @classmethod
    def of(cls, graph: FlowGraph) -> "Words":
        sizes = law_units(graph)
        if sizes is None:
            unit = pressure_unit(graph)
            return cls(graph, {"potential": spelled_out(unit), "flux": "mL/s"} if unit else {})
        known = layout_of(graph).epanet
        (length, flow) = sizes
        pressure = known["units"][2] if list(sizes) == list(known["units"][:2]) else 1.0
        named = _named(pressure, _HEADS) or _named(pressure * known["specific_gravity"], _HEADS | _PRESSURES)
        return cls(
            graph,
            {"potential": _named(length, _HEADS), "flux": _named(flow, _FLOWS), "pressure": named},
            length / pressure,
        )

    @property
    def is_water(self) -> bool:
        return "pressure" in self.units

    @property
    def at_junctions(self) -> str:
        """The kind of value that is shown for an inner vertex."""
        return "pressure" if self.is_water else "potential"

    def word(self, kind: str) -> str:
        known = {"potential": "head" if self.is_water else "pressure", "flux": "flow"}
        return known.get(kind, kind) if self.units else kind

    def instrument(self, kind: str) -> str:
        return (_INSTRUMENTS | _IN_PIPES if self.units or layout_of(self.graph).epanet else _INSTRUMENTS)[kind]

    def unit(self, kind: str) -> str:
        like = "potential" if kind in ("difference", "pressure") else "flux"
        return self.units.get(kind, self.units.get(like, ""))

    @staticmethod
    def metres_in(unit: str) -> float | None:
        """The height of water that a unit of head or pressure stands for."""
        return next((SIZES[word] for word, name in (_HEADS | _PRESSURES).items() if name == unit), None)

    def label(self, kind: str, before: str = "") -> str:
        """Such as ``mean flow (L/s)``."""
        return f"{before} {self.word(kind)}".strip() + f" ({self.unit(kind)})" * bool(self.unit(kind))

    def pressures(self, heads: np.ndarray, vertices: Iterable[Hashable]) -> np.ndarray:
        """NaN where there is no junction. A water network's elevations are in metres."""
        table = layout_of(self.graph).vertex_table
        ground = table.elevation.where(~table.boundary).reindex(vertices).to_numpy() / SIZES[self.units["potential"]]
        return (heads - ground) * self.pressure_per_head

    def as_read(self, table: pd.DataFrame, values: list[str], spreads: list[str]) -> pd.DataFrame:
        """A table by ``kind`` and ``name``, with a junction's heads as pressures."""
        if not self.is_water:
            return table
        table, is_gauge = table.copy(), (table.kind == "potential") & table.name.isin(self.graph.inner)
        for column in values:
            table.loc[is_gauge, column] = self.pressures(table[column][is_gauge].to_numpy(), table.name[is_gauge])
        table.loc[is_gauge, spreads] *= self.pressure_per_head
        table.loc[is_gauge, "kind"] = "pressure"
        return table

    def annotated(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of predictions, on a water network with further columns in its engineer's terms."""
        if not self.is_water:
            return table
        read = self.as_read(table, ["mean", "low", "high"], [])
        pressures = read[["mean", "low", "high"]].where(read.kind == "pressure")
        pressures.columns = ["pressure", "pressure_low", "pressure_high"]
        quantity, unit = (
            table.kind.map({kind: name(kind) for kind in table.kind.unique()}) for name in (self.word, self.unit)
        )
        return table.assign(quantity=quantity, unit=unit).join(pressures).assign(pressure_unit=self.unit("pressure"))


def _named(size: float, names: dict[str, str]) -> str:
    return next((name for word, name in names.items() if np.isclose(size, SIZES[word], rtol=1e-4, atol=0)), "")
