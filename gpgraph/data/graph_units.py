"""The units that a graph remembers of the tables that were first read on it. An EPANET file has its own."""

import copy
import warnings

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, graph_of, layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.units import SIZES, pressure_unit, spelled_out, unit_word
from gpgraph.exceptions import DataWarning, InputError, listing

UNIT_COLUMNS = {"potential": "potential_unit", "flux": "flux_unit", "time": "time_unit"}
_SIZES = SIZES | {"ms": 1e-3, "s": 1.0, "h": 3600.0, "d": 86400.0}  # times are in seconds
# The snapshots' tables that hold each quantity. The first names it in messages.
_TABLES = {"potential": ("potentials", "differences"), "flux": ("fluxes", "inflows", "sources")}
_OTHER_UNIT = 2.5  # a ratio of sizes that betrays another unit; the nearest common ones are feet and metres


def units_of(graph: FlowGraph) -> dict[str, str]:
    """The graph's units of potential, flux and time, where known: keys of ``SIZES``, or others as they were typed."""
    pressure = pressure_unit(graph)
    if pressure:
        return {"potential": pressure, "flux": "mls", "time": "s"}

    vertices = layout_of(graph).vertex_table
    units = {}
    for quantity, column in UNIT_COLUMNS.items():
        typed = vertices.get(column, pd.Series()).dropna().unique()
        stated = {as_unit(str(unit)) for unit in typed} - {""}
        if len(stated) > 1:
            raise InputError(f"The vertices' {column} must be one unit, not {listing(sorted(stated))}.")
        if stated:
            units[quantity] = stated.pop()
    return units


def with_units(graph: FlowGraph, units: dict[str, str]) -> FlowGraph:
    """A copy of the graph that remembers these units, or the graph itself if it does already."""
    if units == units_of(graph):
        return graph
    layout = copy.copy(layout_of(graph))
    columns = {UNIT_COLUMNS[quantity]: spelled_out(unit) for quantity, unit in units.items()}
    layout.vertex_table = layout.vertex_table.assign(**columns)
    return graph_of(layout)


def as_unit(typed: str) -> str:
    """A typed unit as a key of ``SIZES``. One that cannot be converted keeps its case, which tells mV from MV."""
    word = unit_word(typed)
    return word if word in SIZES else typed.strip()


def size_ratio(unit: str, other: str) -> float | None:
    """How many of the ``other`` make one ``unit``; None if that is not known."""
    if unit in _SIZES and other in _SIZES:
        return _SIZES[unit] / _SIZES[other]
    return 1.0 if unit == other else None


def require_same_units(graph: FlowGraph, trained: Snapshots | None, snapshots: Snapshots) -> None:
    """Refuse snapshots in other units than those of the model that has this ``graph`` and was ``trained`` so."""
    model_units = units_of(graph)
    for quantity, unit in units_of(snapshots.graph).items():
        table = _TABLES.get(quantity, ["times"])[0]
        named = f"The snapshots' {table} are in {spelled_out(unit)}"
        if quantity in model_units and size_ratio(unit, model_units[quantity]) != 1:
            raise InputError(
                f"{named}, and the model's in {spelled_out(model_units[quantity])}. "
                "Read them on its graph, as read_folder(path, model.graph) does, which converts them."
            )
        if quantity in model_units or quantity == "time" or trained is None or layout_of(graph).epanet:
            continue

        # The training named no unit, so only the sizes of the values can tell.
        ratio = _ratio_of_sizes(snapshots, trained, _TABLES[quantity])
        if ratio > _OTHER_UNIT or ratio < 1 / _OTHER_UNIT:
            raise InputError(
                f"{named}, and {ratio:.3g} times those of the training, which named no unit. Fit on tables that name "
                "theirs, or give these in the training's unit without naming it."
            )
        message = f"{named}. The training named no unit, and is taken to have had that one."
        warnings.warn(message, DataWarning, stacklevel=2)


def _ratio_of_sizes(new: Snapshots, old: Snapshots, tables: tuple[str, ...]) -> float:
    """The new mean absolute values over the old, each summed over the columns that both have; 1 if a sum is 0."""
    by_table = []
    for name in tables:
        sizes = {"new": getattr(new, name).abs().mean(), "old": getattr(old, name).abs().mean()}
        by_table.append(pd.DataFrame(sizes, dtype=float))
    in_both = pd.concat(by_table).dropna()
    new_size, old_size = np.sum(in_both.to_numpy(), axis=0)
    return float(new_size / old_size) if new_size and old_size else 1.0
