"""One sensor's values: what kind they are, and bringing them to one unit without their sentinels."""

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.statuses import STATUS_WORDS
from gpgraph.data.units import ABOVE_DATUM, FLOW_TABLES, SIZES, TURNING, UNITS, spelled_out
from gpgraph.exceptions import InputError, listing
from gpgraph.io.logs.layout import LoggedSensor
from gpgraph.io.logs.named_units import units_for, unknown_unit
from gpgraph.io.logs.naming import COVARIATE, KIND_WORDS, Meaning, Names
from gpgraph.io.text import cells, quality
from gpgraph.io.text.sheets import Sheet

WORDS = {
    "closed": cells.YES_NO | {"closed": 1.0, "open": 0.0},
    "status": {"": np.nan} | STATUS_WORDS,
}
_MOST_SPEED = 5.0
_MOST_HERTZ = 65.0
_MOST_PERCENT = 150.0
_SPEED_ADVICE = "A speed is relative to the normal one: for 50 Hz, give scale = 0.02 in a layout (gpgraph check)"


def with_kind(
    sheet: Sheet, header: str, found: LoggedSensor, graph: FlowGraph, names: Names, may_be_binary: bool
) -> LoggedSensor:
    """For the sheet's column of it. That of a water network's node stays open until its unit or its size tells it."""
    row = sheet.header_row if may_be_binary else sheet.cells.index[0]
    if found.kind in FLOW_TABLES and found.unit and found.unit not in UNITS[found.kind]:
        raise sheet.error(row, f"{unknown_unit(found.kind, found.unit)}.")
    if found.kind:
        return found
    is_vertex = names.is_vertex(found.name)
    is_edge = names.is_edge(found.name)
    if is_vertex and is_edge and not found.unit:
        advice = "Say its kind: in a column 'kind', in its header, or in a table 'tags'"
        raise sheet.error(row, f"{str(found.name)!r} is both a vertex and an edge. {advice}.")
    if not is_edge or (is_vertex and found.unit in UNITS["pressures"]):
        return found if layout_of(graph).epanet else found._replace(kind="potentials")
    typed = {each.lower() for each in sheet.where(slice(10_000)).cells.distinct(header)[1]} - {""}
    is_machine = layout_of(graph).edge_table.get("kind", {}).get(found.name) in ("pump", "valve")
    is_worded = not typed.isdisjoint(set(WORDS["status"]) - {"0", "1", "2"})
    is_status = is_worded or (may_be_binary and is_machine and "1" in typed and typed <= {"0", "1"})
    return found._replace(kind="speeds" if found.unit in ("percent", *TURNING) else "status" if is_status else "fluxes")


def tidied(
    sheet: Sheet, sensor: LoggedSensor, values: np.ndarray, units: np.ndarray | None, graph: FlowGraph
) -> Meaning:
    """Works in place. ``units`` are those that single cells name."""
    name, kind, unit, scale, offset = sensor
    named = [] if units is None else [each for each in pd.unique(units) if each]
    unit = unit or next(iter(named), "")
    tanks = layout_of(graph).epanet.get("tanks", {})
    is_pressure = kind in ("pressures", "") and bool(layout_of(graph).epanet) and name not in graph.boundary
    if (
        kind in (*KIND_WORDS, "")
        and kind != "settings"
        and (is_sentinel := quality.sentinels(values, is_pressure)).any()
    ):
        marks = listing(np.unique(values[is_sentinel]))
        sheet.notice(f"{is_sentinel.sum()} readings of {name!r} are {marks}, far from its others, and are gaps")
        values[is_sentinel] = np.nan
    if (scale, offset) != (1, 0):
        values[:] = values * scale + offset
    if kind == "speeds" and unit in TURNING:
        if scale == 1:
            raise InputError(f"{sheet.origin}: the speed of {name!r} is in {spelled_out(unit)}. {_SPEED_ADVICE}.")
        unit = ""
        named = []
    if unit == "percent" and (kind.startswith(COVARIATE) or (kind in ("levels", "") and name in tanks)):
        is_share = (units == "percent") | (sensor.unit == "percent")
        values /= np.where(is_share, 100, 1)
        if kind.startswith(COVARIATE):
            return Meaning(name, kind)
        values *= (full := tanks[name][1] - layout_of(graph).vertex_table.elevation[name])
        sheet.notice(f"the level of {name!r} is in percent, and 100% is taken as its greatest, {full:.4g} m")
        return Meaning(name, "levels", "m")
    if not kind and unit:
        kind = "demands" if unit in UNITS["demands"] else "" if unit in UNITS["levels"] else "pressures"
    if unit in ABOVE_DATUM and kind in ("pressures", "levels", "potentials"):
        kind = "potentials"
        unit = "m"
        named = [each for each in named if each not in ABOVE_DATUM]
    if kind == "levels" and unit in UNITS["pressures"] and unit not in UNITS["levels"]:
        kind = "pressures"  # a gauge at the tank's floor
    for each in filter(None, (unit, *named)):
        if each not in units_for(kind or "levels", graph):
            raise InputError(f"{sheet.origin}, at {name!r}: {unknown_unit(kind or 'levels', each)}.")
        values[units == each] *= SIZES[each] / SIZES[unit]
    if kind == "speeds":
        values /= _full_speed(sheet, name, values, unit, bool(layout_of(graph).epanet))
    return Meaning(name, kind, "" if kind in ("speeds", "settings") else unit)


def _full_speed(sheet: Sheet, name: object, values: np.ndarray, unit: str, is_water: bool) -> float:
    """What stands for the normal speed among these values: 1, or 100."""
    most = np.nanmax(values, initial=0.0)
    if not unit and not (is_water and most > _MOST_SPEED):
        return 1.0
    speed = f"{sheet.origin}: the speed of {name!r}"
    if most > _MOST_PERCENT:
        raise InputError(f"{speed} reaches {most:g}, as if in rpm. {_SPEED_ADVICE}.")
    if not unit and most <= _MOST_HERTZ:
        raise InputError(f"{speed} reaches {most:g}, in Hz or in percent. If percent, name that unit. {_SPEED_ADVICE}.")
    if not unit:
        sheet.notice(f"the speed of {name!r} reaches {most:g}, too much for Hz, and is taken as a percentage")
    return 100.0
