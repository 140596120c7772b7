"""Completing a water engineer's tables with what the EPANET file says: elevations, and patterns at each row's time."""

import copy
import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.base.errors import DataWarning, InputError, listing
from gpgraph.inputs import tables
from gpgraph.inputs.graph import FlowGraph, graph_of, layout_of
from gpgraph.inputs.units import in_force

_DAY = 86400


def heads_from_pressures(graph: FlowGraph, pressures: pd.DataFrame) -> pd.DataFrame:
    """Add each vertex's ``elevation`` to pressures in metres of water, or to tank levels."""
    pressures = tables.as_table(pressures, "pressures")
    elevation = (
        layout_of(graph)
        .vertex_table.reindex(columns=["elevation"])
        .iloc[layout_of(graph).vertex_positions(pressures.columns, "pressures"), 0]
    )
    if elevation.isna().any():
        raise InputError(f"Vertices {listing(elevation.index[elevation.isna()])} have no elevation. Give their heads.")
    return pd.DataFrame(
        tables.numbers(pressures, "pressures") + elevation.to_numpy(dtype=float), pressures.index, pressures.columns
    )


def complete(graph: FlowGraph, found: dict[str, pd.DataFrame], local: pd.Index, units: str) -> dict[str, pd.DataFrame]:
    """The tables of :class:`Snapshots`, from ones that share their rows. ``local`` has their times on the clock."""
    index = next(iter(found.values())).index
    found, known = dict(found), layout_of(graph).epanet
    length, flow, pressure = in_force(graph, units)

    def add(name: str, table: pd.DataFrame) -> None:
        found[name] = pd.concat([found[name], table], axis=1) if name in found else table

    for name, unit in (("pressures", pressure), ("levels", length)):
        if name in found:
            add("potentials", heads_from_pressures(graph, found.pop(name) * unit) / length)
    if "settings" in found and known:
        found["settings"] = as_settings(graph, found["settings"], pressure, length)
    if "demands" in found:
        add("sources", -found.pop("demands"))
    if "demands_std" in found:
        add("sources_std", found.pop("demands_std"))
    if "status" in found:
        add("closed", 1 - found.pop("status").clip(upper=1))
    if not known:
        return found

    tables.require_unique(found.get("potentials", ()), "The heads, pressures and levels")
    filed = {what: scheduled(known, wanted, local).set_axis(index) for what, wanted in _lacking(known, found).items()}
    add("potentials", filed["reservoirs"] / length)
    add("sources", -filed["demands"] / flow)
    add("speeds", filed["speeds"])
    if unread := [tank for tank in known["tanks"] if tank not in found["potentials"]]:
        raise InputError(f"A boundary potential is missing for {listing(unread)}. Give each tank's level or head.")
    for tank, (low, high) in known["tanks"].items():
        heads = found["potentials"][tank] * length
        if (wrong := (heads - (low + high) / 2).abs() > (high - low) / 2 + 0.1 * (high - low) + 1).any():
            raise InputError(
                f"The head of tank {tank!r} at {listing([wrong.idxmax()])} lies outside its range, {low / length:g} to "
                f"{high / length:g}. Check the units (now {units!r}), and give a level as the kind 'level'."
            )
    if silent := [
        link
        for link in known["controlled"]
        if link not in (*found.get("closed", ()), *found.get("speeds", ()), *found.get("settings", ()))
    ]:
        warnings.warn(
            f"Controls switch the links {listing(silent)}, whose status is not given. Each keeps its first one.",
            DataWarning,
            stacklevel=3,
        )
    return found


def as_settings(graph: FlowGraph, typed: pd.DataFrame, pressure: float, length: float) -> pd.DataFrame:
    """From EPANET's pressures to heads and drops, given the sizes of their units. Flows stay as they are."""
    edges, vertices = layout_of(graph).edge_table, layout_of(graph).vertex_table
    found = typed.copy()
    for name, edge in edges.reindex(columns=["regulates", "source", "target"]).loc[typed.columns].iterrows():
        if edge.regulates in ("source", "target", "drop"):
            ground = 0.0 if edge.regulates == "drop" else vertices.elevation[edge[edge.regulates]]
            found[name] = (typed[name] * pressure + ground) / length
    return found


def scheduled(known: dict[str, Any], wanted: dict[str, list], index: pd.Index) -> pd.DataFrame:
    """The file's values, in SI units, at each row's time."""
    varying = any(pattern for parts in wanted.values() for _, pattern in parts)
    steps = ((_elapsed(index, known) + known["start"]) // known["step"]).astype(int) if varying else 0

    @functools.cache
    def factors(pattern: str | None) -> np.ndarray:
        values = known["patterns"].get(pattern) or [1.0]
        return np.broadcast_to(np.take(values, steps % len(values)), len(index))

    columns = {vertex: sum(base * factors(pattern) for base, pattern in parts) for vertex, parts in wanted.items()}
    return pd.DataFrame(columns, index, dtype=float)


def with_facts(graph: FlowGraph, **facts: Any) -> FlowGraph:
    """A copy that also remembers these, unless it does already."""
    layout = copy.copy(layout_of(graph))
    layout.epanet = layout.epanet | {name: value for name, value in facts.items() if value is not None}
    return graph if layout.epanet == layout_of(graph).epanet else graph_of(layout)


def with_origin(graph: FlowGraph, found: dict[str, pd.DataFrame], local: pd.Index) -> FlowGraph:
    """The graph with the time at which its patterns begin, if any that are needed do not repeat daily."""
    known = layout_of(graph).epanet
    if not known or "origin" in known or not isinstance(local, pd.DatetimeIndex):
        return graph
    used = {pattern for wanted in _lacking(known, found).values() for parts in wanted.values() for _, pattern in parts}
    patterns = {name: values for name, values in known["patterns"].items() if name in used and len(set(values)) > 1}
    if not (long := [name for name, values in patterns.items() if not _is_daily(values, known["step"])]):
        return graph
    start = run_start(known, local)
    warnings.warn(
        f"The patterns {listing(long)} do not repeat daily, and are taken to begin at {start}. "
        "A model of these readings keeps that time. If they begin at another, give it as origin (--origin).",
        DataWarning,
        stacklevel=4,
    )
    return with_facts(graph, origin=str(start))


def run_start(known: dict[str, Any], local: pd.DatetimeIndex) -> pd.Timestamp:
    """The origin; without one, the file's clock time on or before the first row."""
    clock = pd.Timedelta(seconds=known.get("clock", 0.0))
    return pd.Timestamp(known["origin"]) if "origin" in known else (local.min() - clock).normalize() + clock


def _is_daily(values: list[float], step: float) -> bool:
    return _DAY % step == 0 and np.array_equal(values, np.roll(values, int(_DAY // step)))


def _lacking(known: dict[str, Any], found: dict[str, pd.DataFrame]) -> dict[str, dict[str, list]]:
    """The file's patterned values that the tables do not give."""
    givers = {"reservoirs": ("potentials", "levels"), "demands": ("sources", "demands"), "speeds": ("speeds",)}
    return {
        what: {
            name: parts
            for name, parts in known.get(what, {}).items()
            if not any(name in found.get(k, ()) for k in kinds)
        }
        for what, kinds in givers.items()
    }


def _elapsed(index: pd.Index, known: dict[str, Any]) -> np.ndarray:
    if isinstance(index, pd.DatetimeIndex):
        return (index - run_start(known, index)).total_seconds().to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds().to_numpy()
    if index.name in ("hours", "seconds") and index.dtype.kind in "if":
        return index.to_numpy() * (3600.0 if index.name == "hours" else 1.0)
    raise InputError(
        "The EPANET file's patterns need each row's time. Label the rows by timestamps, by h:mm since the start, or by "
        "numbers under the header 'hours' or 'seconds'; or give every demand."
    )
