"""Each sensor as it was understood, and what of the user's files was not used."""

from pathlib import Path

import numpy as np
import pandas as pd

from gpgraph.data.graph import layout_of
from gpgraph.data.graph_units import units_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.units import FLOW_TABLES, HEAD_TABLES, SIZES, UNITS, spelled_out
from gpgraph.data.words import Words
from gpgraph.exceptions import listing
from gpgraph.io.epanet.text import InputText
from gpgraph.io.logs.layout import FileLayout, LoggedSensor
from gpgraph.io.logs.layout_file import kind_word
from gpgraph.io.logs.naming import COVARIATE

_NO_BEARING = (
    "QUALITY",
    "SOURCES",
    "REACTIONS",
    "MIXING",
    "ENERGY",
    "REPORT",
    "TAGS",
    "VERTICES",
    "LABELS",
    "BACKDROP",
)


def sensor_series(snapshots: Snapshots, layout: FileLayout) -> dict[str, pd.DataFrame]:
    """For each kind that was read, under its word and unit, the values in the results' units."""
    found: dict[str, dict] = {}
    for sensor in (each for table in layout.tables.values() for each in table.sensors.values() if each):
        found.setdefault(_label(snapshots, sensor), {})[sensor.name] = _values(snapshots, sensor)
    return {label: pd.DataFrame(columns).sort_index() for label, columns in found.items()}


def sensor_table(snapshots: Snapshots, layout: FileLayout) -> pd.DataFrame:
    """A row for each, with its range in the results' units."""
    rows = []
    for title, table in layout.tables.items():
        for key, sensor in ((key, sensor) for key, sensor in table.sensors.items() if sensor):
            values = _values(snapshots, sensor)
            unit = _unit(snapshots, sensor.kind)
            said = "" if sensor.unit == "percent" and not unit else unit or spelled_out(sensor.unit)
            row = {"table": title, "column": key, "name": sensor.name, "kind": _word(snapshots, sensor.kind)}
            row |= {"read in": spelled_out(sensor.unit) or said, "least": values.min(), "most": values.max()}
            rows.append(row | {"unit": said, "gaps": f"{values.isna().sum()} of {len(values)}"})
    return pd.DataFrame(rows)


def unused(snapshots: Snapshots, layout: FileLayout, other_files: list[Path]) -> list[str]:
    lines = []
    text = InputText(layout_of(snapshots.graph).epanet.get("text") or "")
    for title, table in layout.tables.items():
        keys = [key for key, sensor in table.sensors.items() if sensor is None]
        if keys:
            lines.append(f"Not used in {title}: {listing(keys, len(keys))}.")
    files = [
        *(title for title, table in layout.tables.items() if not table.is_used),
        *(x.name for x in other_files),
    ]
    if files:
        lines.append(f"Not read as readings: {listing(files, len(files))}.")
    sections = [f"[{name}]" for name in _NO_BEARING if any(text.lines(name))]
    if sections:
        lines.append(f"Not used in the network's file, as they have no bearing on the flow: {', '.join(sections)}.")
    if any(text.lines("CONTROLS")) or any(text.lines("RULES")):
        lines.append("Its controls and rules act on the links whose state the readings do not give.")
    return lines


def _word(snapshots: Snapshots, kind: str) -> str:
    is_plain = kind in ("potentials", "fluxes") and not Words.of(snapshots.graph).is_water
    return {"potentials": "potential", "fluxes": "flux"}[kind] if is_plain else kind_word(kind)


def _unit(snapshots: Snapshots, kind: str) -> str:
    words = Words.of(snapshots.graph)
    if not words.units and kind in UNITS:
        return spelled_out(units_of(snapshots.graph).get("flux" if kind in FLOW_TABLES else "potential", ""))
    if kind in (*HEAD_TABLES, "potentials_std", "differences", "differences_std"):
        return words.unit("pressure" if kind == "pressures" else "potential")
    return words.unit("flux") if kind in FLOW_TABLES else ""


def _label(snapshots: Snapshots, sensor: LoggedSensor) -> str:
    unit = _unit(snapshots, sensor.kind)
    return _word(snapshots, sensor.kind) + f" ({unit})" * bool(unit)


def _values(snapshots: Snapshots, sensor: LoggedSensor) -> pd.Series:
    name = sensor.name
    kind = sensor.kind
    words = Words.of(snapshots.graph)
    if kind in ("pressures", "levels"):
        elevation = layout_of(snapshots.graph).vertex_table.get("elevation", {name: 0.0})[name]
        ground = elevation / SIZES[words.unit("potential")] if words.is_water else elevation
        return (snapshots.potentials[name] - ground) * (words.pressure_per_head if kind == "pressures" else 1.0)
    if kind.startswith(COVARIATE):
        return snapshots.covariates[kind.removeprefix(COVARIATE)][name]
    if kind == "hydrant_flows":  # with the usual demand, in the rows that state its error
        return -snapshots.sources[name].where(snapshots.sources_std[name].notna())
    table = getattr(snapshots, {"demands": "sources", "demands_std": "sources_std", "status": "closed"}.get(kind, kind))
    values = table[name] if name in table else pd.Series(np.nan, snapshots.index)
    return -values if kind == "demands" else 1 - values if kind == "status" else values
