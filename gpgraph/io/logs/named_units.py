"""Tables that name their units, brought to those of their graph."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.graph_units import size_ratio, units_of, with_units
from gpgraph.data.units import FLOW_TABLES, PRESSURES, UNITS, factor, pressure_unit, spelled_out
from gpgraph.exceptions import InputError, listing
from gpgraph.io.text.notices import notice

# A graph with any of these has quantities in the readings' units, so it matters which those are.
_DIMENSIONED = (
    *("conductance_std", "setting", "elevation", "fixed_potential", "full_at", "empty_at"),
    *("emitter_conductance", "leak_conductance", "full_demand_at"),
)


@dataclass(frozen=True)
class Table:
    """Values as they were read, with the file that they came from and the unit that it names, if any.

    The kind is empty for readings at a water network's nodes that do not say what they are.
    """

    origin: str
    kind: str
    unit: str
    values: pd.DataFrame
    is_long: bool = False


def units_for(kind: str, graph: FlowGraph) -> dict[str, float]:
    """Those that a kind may have. A potential is a head on an EPANET network, and elsewhere may be a pressure."""
    if kind.startswith("potentials") and not layout_of(graph).epanet:
        return PRESSURES
    return {"percent": 0.01} if kind in ("speeds", "settings") else UNITS.get(kind, {})


def unknown_unit(kind: str, unit: str) -> str:
    known = UNITS.get(kind, ["%"] if kind == "speeds" else [])
    return f"{unit!r} is not a unit of {kind}" + (f", as are {listing(known, 12)}" if known else "")


def stated_units(tables: list[Table]) -> dict[str, set[Hashable]]:
    """For each kind, the sensors whose unit the user named."""
    found: dict[str, set[Hashable]] = {}
    for table in tables:
        if table.unit:
            found.setdefault(table.kind, set()).update(table.values)
    return found


def in_common_units(tables: list[Table], graph: FlowGraph, units: str) -> tuple[list[Table], FlowGraph]:
    """The tables in the graph's units, and the graph. One that has none yet takes on, and remembers, the tables'."""
    if layout_of(graph).epanet:
        return _in_units_of_file(tables, graph, units), graph
    has_ground = "elevation" in layout_of(graph).vertex_table
    for table in tables:
        if has_ground and table.kind == "pressures" and table.unit not in ("", *UNITS["levels"]):
            raise InputError(
                f"{table.origin}: pressures in {spelled_out(table.unit)} cannot be added to the vertices' elevations, "
                "as the fluid's density is not known. Give them as heights, or give heads."
            )
    own = units_of(graph)
    for quantity in ("potential", "flux"):
        if any(table.unit for table in tables if _quantity(table) == quantity):
            own[quantity] = _common_unit(tables, quantity, own.get(quantity), graph)
    tables = [_in_unit(table, own[_quantity(table)], graph) if table.unit else table for table in tables]
    if not has_ground:
        tables = [replace(table, kind="potentials") if table.kind == "pressures" else table for table in tables]
    return tables, with_units(graph, own)


def _in_units_of_file(tables: list[Table], graph: FlowGraph, units: str) -> list[Table]:
    factors = [factor(graph, table.kind, table.unit, units) if table.unit else 1.0 for table in tables]
    for table, size in zip(tables, factors, strict=True):
        for errors in (each for each in tables if each.kind == f"{table.kind}_std" and not each.unit):
            if abs(size - 1) > 1e-3:
                raise _unnamed_beside(errors, table, "the network file's unit")
    return [
        replace(table, values=table.values * size) if table.unit else table
        for table, size in zip(tables, factors, strict=True)
    ]


def _quantity(table: Table) -> str:
    return "flux" if table.kind in FLOW_TABLES else "potential" if table.kind in UNITS else ""


def _common_unit(tables: list[Table], quantity: str, own: str | None, graph: FlowGraph) -> str:
    """The graph's ``own``, or else the first that is named, if the others can be brought to it beyond doubt."""
    named = [table for table in tables if table.unit and _quantity(table) == quantity]
    unnamed = [x for x in tables if not x.unit and (_quantity(x) == quantity or x.kind == "settings")]
    unit = own or named[0].unit
    layout = layout_of(graph)
    holder = "the graph" if own else named[0].origin
    for table in (table for table in named if size_ratio(table.unit, unit) != 1):
        both = f"{table.origin} is in {spelled_out(table.unit)}, and {holder} in {spelled_out(unit)}"
        if size_ratio(table.unit, unit) is None:
            raise InputError(f"{both}, to which that cannot be converted. Give both in one unit.")
        if not own and any(name in layout.edge_table or name in layout.vertex_table for name in _DIMENSIONED):
            raise InputError(f"{both}. Say which the graph's own numbers are in, in the vertices' {quantity}_unit.")
        if unnamed and not pressure_unit(graph):
            raise _unnamed_beside(unnamed[0], table, spelled_out(unit))
    if not own and (others := dict.fromkeys(x.origin for x in unnamed if x.kind != "settings")):
        notice(f"What names no unit in {listing(others, written=str)} is taken to be in {spelled_out(unit)} too.")
    return unit


def _unnamed_beside(unnamed: Table, named: Table, usual: str) -> InputError:
    return InputError(
        f"{unnamed.origin}: the {unnamed.kind} of {listing(unnamed.values)} name no unit. They could be in {usual}, "
        f"or in {spelled_out(named.unit)} like {named.origin}. Name the unit of all, or give all in {usual}."
    )


def _in_unit(table: Table, unit: str, graph: FlowGraph) -> Table:
    ratio = size_ratio(table.unit, unit)
    if ratio != 1 and not pressure_unit(graph):
        notice(f"{table.origin} is converted from {spelled_out(table.unit)} to {spelled_out(unit)}, the results' unit.")
    return replace(table, unit=unit, values=table.values * ratio)
