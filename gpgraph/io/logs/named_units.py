"""Tables whose name carries a unit, such as ``heads_m``: whether to read them, and in what units."""

import warnings
from dataclasses import dataclass, replace

import pandas as pd

from gpgraph.base.errors import DataWarning, InputError, listing
from gpgraph.inputs.graph import FlowGraph, layout_of
from gpgraph.inputs.units import FLOW_TABLES, HEAD_TABLES, SIZES, UNITS, factor, pressure_unit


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


def unknown_unit(kind: str, unit: str) -> str:
    known = UNITS.get(kind, ["%"] if kind == "speeds" else [])
    return f"{unit!r} is not a unit of {kind}" + (f", as are {listing(known, 12)}" if known else "")


def suffice(tables: list[Table], graph: FlowGraph) -> bool:
    """Whether the tables give readings and the whole boundary, so that other files may be mere copies or exports."""
    needed = layout_of(graph).epanet.get("tanks", graph.boundary)
    given = {name for table in tables if table.kind in (*HEAD_TABLES, "") for name in table.values}
    has_values = any(table.kind in (*UNITS, "") and not table.kind.endswith("_std") for table in tables)
    return has_values and given.issuperset(needed)


def in_common_units(tables: list[Table], graph: FlowGraph, units: str) -> list[Table]:
    """Only an EPANET file, or a graph's ``pressure_unit``, says what to convert them to."""
    if not layout_of(graph).epanet:
        if own := pressure_unit(graph):
            tables = [_of_vessels(table, own) for table in tables]
        has_ground = "elevation" in layout_of(graph).vertex_table
        _check_alike([table for table in tables if table.unit], has_ground)
        return [replace(x, kind="potentials") if x.kind == "pressures" and not has_ground else x for x in tables]
    return [
        replace(table, values=table.values * factor(graph, table.kind, table.unit, units)) if table.unit else table
        for table in tables
    ]


def _of_vessels(table: Table, pressure: str) -> Table:
    if not table.unit:
        return table
    own = SIZES["mls" if table.kind in FLOW_TABLES else pressure]
    return replace(table, unit="", values=table.values * SIZES[table.unit] / own)


def _check_alike(named: list[Table], has_ground: bool) -> None:
    first: dict[bool, Table] = {}
    cause = "Units are converted only on an EPANET or svZeroDSolver network"
    for table in named:
        if has_ground and table.kind == "pressures" and table.unit not in UNITS["levels"]:
            raise InputError(f"{table.origin}: pressures in {table.unit} cannot be added to elevations. {cause}.")
        other = first.setdefault(table.kind in FLOW_TABLES, table)
        if UNITS[table.kind][table.unit] != UNITS[other.kind][other.unit]:
            raise InputError(f"{other.origin} is in {other.unit} and {table.origin} in {table.unit}. {cause}.")
    for origin in dict.fromkeys(table.origin for table in named):
        warnings.warn(f"{origin} is read as it stands. {cause}.", DataWarning, stacklevel=4)
