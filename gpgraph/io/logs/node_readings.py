"""Readings at a water network's nodes that do not say whether they are heads, or pressures and levels."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from gpgraph.base.errors import DataWarning, listing
from gpgraph.inputs.graph import FlowGraph, layout_of
from gpgraph.inputs.units import SIZES, in_force, law_units
from gpgraph.io.logs.layout import Layout
from gpgraph.io.logs.named_units import Table

_CLEARLY = 5.0  # m


def with_kinds(tables: list[Table], graph: FlowGraph, units: str, taken: Layout) -> list[Table]:
    """Whichever the file's elevations make the likelier. Where both will do, junctions go the way of the tanks."""
    found = [table for table in tables if table.kind]
    for table in (table for table in tables if not table.kind):
        layout, (length, _, pressure) = layout_of(graph), in_force(graph, units)
        length, pressure = (SIZES[table.unit],) * 2 if table.unit else (length, pressure)
        tanks, usual, ground = layout.epanet["tanks"], table.values.median(), layout.vertex_table.elevation
        kinds = pd.Series("potentials", usual.index, dtype=object)
        for tank in usual.index.intersection(list(tanks)):
            as_head, as_level = (_outside(usual[tank] * length + zero, *tanks[tank]) for zero in (0, ground[tank]))
            kinds[tank] = "levels" if as_level < as_head else "potentials"
        if len(junctions := usual.index.intersection(graph.inner)):
            low, high = _head_range(graph)
            heads = usual[junctions] * length, usual[junctions] * pressure + ground[junctions]
            as_head, as_pressure = (_outside(each, ground[junctions].clip(low), high).mean() for each in heads)
            has_levels = "levels" in {*kinds, *(other.kind for other in tables)} or not (table.is_long or tanks)
            is_clear = abs(as_head - as_pressure) > _CLEARLY
            kinds[junctions] = "pressures" if (as_pressure < as_head if is_clear else has_levels) else "potentials"
        for sensors in (each.sensors for each in taken.tables.values()):
            still_open = {key: x for key, x in sensors.items() if x and not x.kind and x.name in kinds}
            sensors |= {key: sensor._replace(kind=kinds[sensor.name]) for key, sensor in still_open.items()}
        groups = {kind: kinds.index[kinds == kind] for kind in kinds.unique()}
        found += [replace(table, kind=kind, values=table.values[names]) for kind, names in groups.items()]
        words = {"potentials": "total heads, not pressures or levels"}
        said = "; ".join(f"{listing(names)} as {words.get(kind, kind)}" for kind, names in groups.items())
        message = f"{table.origin} does not say what its nodes' readings are. By their sizes it takes {said}."
        warnings.warn(f"{message} To be sure, name their kind.", DataWarning, stacklevel=4)
    return found


def _head_range(graph: FlowGraph) -> tuple[float, float]:
    """In m: from the lowest supply to the highest, or to what a pump could add to that of a reservoir."""
    known, lifts = layout_of(graph).epanet, layout_of(graph).edge_table.get("lift", pd.Series(dtype=float))
    supplies = [base * np.mean(known["patterns"].get(name) or 1.0) for [(base, name)] in known["reservoirs"].values()]
    lift = np.nan_to_num(lifts.max()) * (law_units(graph) or (1.0,))[0]
    heads = [*supplies, *np.ravel(list(known["tanks"].values()))]
    return min(heads), max(*heads, max(supplies, default=-np.inf) + lift)


def _outside(value: pd.Series, low: pd.Series | float, high: float) -> pd.Series:
    return np.maximum(low - value, 0) + np.maximum(value - high, 0)
