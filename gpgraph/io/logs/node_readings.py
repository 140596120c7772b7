"""Readings at a water network's nodes that do not say whether they are heads, or pressures and levels."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.units import SIZES, in_force, law_units
from gpgraph.exceptions import InputError, listing
from gpgraph.io.epanet.day import first_day
from gpgraph.io.epanet.engine import EngineError
from gpgraph.io.logs.layout import FileLayout
from gpgraph.io.logs.named_units import Table
from gpgraph.io.text.notices import notice

# in m
_CLEARLY = 5.0
_NEGLIGIBLE = 0.01
_MUCH_NEARER = 3.0  # a ratio of two misses


def with_kinds(tables: list[Table], graph: FlowGraph, units: str, taken: FileLayout) -> list[Table]:
    """Whichever the network's file makes far the likelier. Where both will do, the table is refused."""
    found = [table for table in tables if table.kind]
    for table in (table for table in tables if not table.kind):
        kinds = _kinds(table, graph, units)
        for sensors in (each.sensors for each in taken.tables.values()):
            still_open = {key: x for key, x in sensors.items() if x and not x.kind and x.name in kinds}
            sensors |= {key: sensor._replace(kind=kinds[sensor.name]) for key, sensor in still_open.items()}
        groups = {kind: kinds.index[kinds == kind] for kind in kinds.unique()}
        found += [replace(table, kind=kind, values=table.values[names]) for kind, names in groups.items()]
        words = {"potentials": "total heads, not pressures or levels"}
        said = "; ".join(f"{listing(names)} as {words.get(kind, kind)}" for kind, names in groups.items())
        message = f"{table.origin} does not say what its nodes' readings are. By their sizes it takes {said}."
        notice(f"{message} To be sure, name their kind.")
    return found


def _kinds(table: Table, graph: FlowGraph, units: str) -> pd.Series:
    length, _, pressure = in_force(graph, units)
    if table.unit:
        length = pressure = SIZES[table.unit]
    tanks = layout_of(graph).epanet["tanks"]
    ground = layout_of(graph).vertex_table.elevation
    usual = table.values.median()
    kinds = pd.Series("potentials", usual.index, dtype=object)
    for tank in usual.index.intersection(list(tanks)):
        as_head, as_level = (_outside(usual[tank] * length + zero, *tanks[tank]) for zero in (0, ground[tank]))
        kinds[tank] = "levels" if as_level < as_head else "potentials"
    junctions = usual.dropna().index.intersection(graph.inner)
    if len(junctions):
        heads = {"potentials": usual[junctions] * length, "pressures": usual[junctions] * pressure + ground[junctions]}
        kind = _likelier(pd.DataFrame(heads), graph)
        if kind is None:
            cause = f"the readings at {listing(junctions)} could be heads or pressures"
            raise InputError(f"{table.origin}: {cause}. Name their kind, in their headers or in the file's name.")
        kinds[junctions] = kind
    return kinds


def _likelier(heads: pd.DataFrame, graph: FlowGraph) -> str | None:
    """Of the junctions' heads in m under each kind: by what the supplies allow, or else by the file's own first day."""
    if (heads.potentials - heads.pressures).abs().max() < _NEGLIGIBLE:
        return "potentials"
    known = layout_of(graph).epanet
    ground = layout_of(graph).vertex_table.elevation[heads.index]
    low, high = _head_range(graph)
    beyond = heads.apply(_outside, args=(ground.clip(low), high)).mean()
    if np.ptp(beyond) > _CLEARLY:
        return beyond.idxmin()
    try:
        expected = first_day(known, 2, list(heads.index), [], [])[0]
    except EngineError:
        return None
    misses = heads.sub(expected.median() * known["units"][0], axis=0).abs().mean()
    return misses.idxmin() if misses.max() > _MUCH_NEARER * misses.min() else None


def _head_range(graph: FlowGraph) -> tuple[float, float]:
    """In m: from the lowest supply to the highest, or to what a pump could add to that of a reservoir."""
    known = layout_of(graph).epanet
    lifts = layout_of(graph).edge_table.get("lift", pd.Series(dtype=float))
    supplies = [base * np.mean(known["patterns"].get(name) or 1.0) for [(base, name)] in known["reservoirs"].values()]
    lift = np.nan_to_num(lifts.max()) * (law_units(graph) or (1.0,))[0]
    heads = [*supplies, *np.ravel(list(known["tanks"].values()))]
    return min(heads), max(*heads, max(supplies, default=-np.inf) + lift)


def _outside(value: pd.Series, low: pd.Series | float, high: float) -> pd.Series:
    return np.maximum(low - value, 0) + np.maximum(value - high, 0)
