"""Completing a water engineer's tables with what the EPANET file says: elevations, patterns and controls."""

import copy
from typing import Any

import pandas as pd

from gpgraph.data import tables
from gpgraph.data.graph import FlowGraph, graph_of, layout_of
from gpgraph.data.units import in_force
from gpgraph.exceptions import InputError, listing
from gpgraph.io.epanet import hydrants
from gpgraph.io.epanet.link_states import STATE_TABLES, link_states, state_tables
from gpgraph.io.epanet.operation import on_timers, run_controls
from gpgraph.io.epanet.patterns import elapsed, is_daily, run_start, scheduled
from gpgraph.io.text.notices import notice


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
    found = dict(found)
    known = layout_of(graph).epanet
    sizes = length, flow, pressure = in_force(graph, units)

    def add(name: str, table: pd.DataFrame) -> None:
        found[name] = pd.concat([found[name], table], axis=1) if name in found else table

    for name, unit in (("pressures", pressure), ("levels", length)):
        if name in found:
            add("potentials", heads_from_pressures(graph, found.pop(name) * unit) / length)
    if "hydrant_flows" in found and not known:
        raise InputError("Hydrant flows need an EPANET network's usual demands. Add them to the demands instead.")
    fires = hydrants.taken_out(found, known, local, flow) if known else pd.DataFrame()
    if "demands" in found:
        add("sources", -found.pop("demands"))
    if "demands_std" in found:
        add("sources_std", found.pop("demands_std"))
    if not known:
        if "status" in found:
            add("closed", 1 - found.pop("status").clip(upper=1))
        return found

    tables.require_unique(found.get("potentials", ()), "The heads, pressures and levels")
    tables.require_unique(found.get("sources", ()), "The demands and sources")
    read = {kind: found.get(kind, pd.DataFrame(index=index)) for kind in ("potentials", "sources")}
    _check_tanks(known, read["potentials"], length, units)
    _check_leaks(known, read["sources"], local)
    filed = {what: scheduled(known, wanted, local).set_axis(index) for what, wanted in _lacking(known, found).items()}
    add("potentials", filed["reservoirs"] / length)
    add("sources", -filed["demands"] / flow)
    hydrants.add(found, fires)
    read["sources"] = found["sources"][read["sources"].columns.union(fires.columns, sort=False)]
    add("speeds", filed["speeds"].drop(columns=known["controlled"], errors="ignore"))
    if known.get("unwrapped") or known.get("interpolates"):  # EPANET has no such patterns
        read = found
    states = link_states(layout_of(graph), found, sizes)
    run_controls(layout_of(graph), states, read, local, sizes)
    return state_tables(found, states)


def with_facts(graph: FlowGraph, **facts: Any) -> FlowGraph:
    """A copy that also remembers these, unless it does already."""
    layout = copy.copy(layout_of(graph))
    layout.epanet = layout.epanet | {name: value for name, value in facts.items() if value is not None}
    return graph if layout.epanet == layout_of(graph).epanet else graph_of(layout)


def with_origin(graph: FlowGraph, found: dict[str, pd.DataFrame], local: pd.Index) -> FlowGraph:
    """The graph with the time at which its run begins, if any pattern or control that is needed is not daily."""
    known = layout_of(graph).epanet
    if not known or "origin" in known or not isinstance(local, pd.DatetimeIndex):
        return graph
    used = {pattern for wanted in _lacking(known, found).values() for parts in wanted.values() for _, pattern in parts}
    causes = []
    long = [name for name in known["patterns"] if name in used and not is_daily(known, name)]
    if long:
        causes.append(f"patterns {listing(long)}")
    unstated = [name for name in known["controlled"] if not any(name in found.get(kind, ()) for kind in STATE_TABLES)]
    if unstated and (timed := on_timers(known, unstated)):
        causes.append(f"controls on {listing(timed)}")
    if not causes:
        return graph
    start = run_start(known, local)
    notice(
        f"The {' and the '.join(causes)} do not repeat daily, and are taken to begin at {start}. "
        "A model of these readings keeps that time. If they begin at another, give it as origin (--origin)."
    )
    return with_facts(graph, origin=str(start))


def _check_tanks(known: dict[str, Any], potentials: pd.DataFrame, length: float, units: str) -> None:
    unread = [tank for tank in known["tanks"] if tank not in potentials]
    if unread:
        raise InputError(
            f"A boundary potential is missing for {listing(unread)}. Give each tank's level or head. "
            "For a day whose levels are not known yet, use gpgraph simulate."
        )
    for tank, (low, high) in known["tanks"].items():
        heads = potentials[tank] * length
        wrong = (heads - (low + high) / 2).abs() > (high - low) / 2 + 0.1 * (high - low) + 1
        if wrong.any():
            raise InputError(
                f"The head of tank {tank!r} at {listing([wrong.idxmax()])} lies outside its range, {low / length:g} to "
                f"{high / length:g}. Check the units (now {units!r}), and give a level as the kind 'level'."
            )


def _check_leaks(known: dict[str, Any], sources: pd.DataFrame, local: pd.Index) -> None:
    """Refuse rows in which a WNTR model has a leak that its graph has not."""
    seconds = elapsed(local, known) if known.get("leaks") else None
    for junction, (start, end) in known.get("leaks", {}).items():
        is_leaking = seconds is None or ((seconds >= start) & (end is None or seconds < end)).any()
        if is_leaking and junction not in sources:
            raise InputError(
                f"The WNTR model has a leak at {junction!r} during these rows, which starts or ends and so is no "
                "part of the graph. Give that junction's demand with the leak in it, or remove the leak from the model."
            )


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
