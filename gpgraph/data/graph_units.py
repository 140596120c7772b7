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
_SIZES = SIZES | {"ms": 1e-3, "s": 1.0, "h": 3600.0, "d": 86400.0}
_TABLES = {"potential": ("potentials", "differences"), "flux": ("fluxes", "inflows", "sources")}
_OTHER_UNIT = 2.5  # a ratio of sizes; the nearest of the common units are feet and metres


def units_of(graph: FlowGraph) -> dict[str, str]:
    """For each key of ``UNIT_COLUMNS``, where known: a key of ``SIZES``, or another unit as it was typed."""
    pressure = pressure_unit(graph)
    if pressure:
        return {"potential": pressure, "flux": "mls", "time": "s"}
    vertices = layout_of(graph).vertex_table
    found = {}
    for quantity, column in UNIT_COLUMNS.items():
        stated = {as_unit(str(unit)) for unit in vertices.get(column, pd.Series()).dropna().unique()} - {""}
        if len(stated) > 1:
            raise InputError(f"The vertices' {column} must be one unit, not {listing(sorted(stated))}.")
        if stated:
            found[quantity] = stated.pop()
    return found


def with_units(graph: FlowGraph, units: dict[str, str]) -> FlowGraph:
    """A copy that remembers these, unless it does already."""
    if units == units_of(graph):
        return graph
    layout = copy.copy(layout_of(graph))
    columns = {UNIT_COLUMNS[quantity]: spelled_out(unit) for quantity, unit in units.items()}
    layout.vertex_table = layout.vertex_table.assign(**columns)
    return graph_of(layout)


def as_unit(typed: str) -> str:
    """One that cannot be converted keeps its case, which tells mV from MV."""
    return unit_word(typed) if unit_word(typed) in SIZES else typed.strip()


def size_ratio(unit: str, other: str) -> float | None:
    """How many of the ``other`` make one ``unit``; None if that is not known."""
    if unit in _SIZES and other in _SIZES:
        return _SIZES[unit] / _SIZES[other]
    return 1.0 if unit == other else None


def require_same_units(graph: FlowGraph, trained: Snapshots | None, snapshots: Snapshots) -> None:
    """Refuse snapshots in other units than those of the model that has this ``graph`` and was ``trained`` so."""
    own = units_of(graph)
    for quantity, unit in units_of(snapshots.graph).items():
        named = f"The snapshots' {_TABLES.get(quantity, ['times'])[0]} are in {spelled_out(unit)}"
        if quantity in own and size_ratio(unit, own[quantity]) != 1:
            raise InputError(
                f"{named}, and the model's in {spelled_out(own[quantity])}. "
                "Read them on its graph, as read_folder(path, model.graph) does, which converts them."
            )
        if quantity in own or quantity == "time" or trained is None or layout_of(graph).epanet:
            continue
        ratio = _ratio_of_sizes(snapshots, trained, _TABLES[quantity])
        if ratio > _OTHER_UNIT or ratio < 1 / _OTHER_UNIT:
            raise InputError(
                f"{named}, and {ratio:.3g} times those of the training, which named no unit. Fit on tables that name "
                "theirs, or give these in the training's unit without naming it."
            )
        message = f"{named}. The training named no unit, and is taken to have had that one."
        warnings.warn(message, DataWarning, stacklevel=2)


def _ratio_of_sizes(new: Snapshots, old: Snapshots, tables: tuple[str, ...]) -> float:
    """Of the mean absolute values, over the columns that both have. It is 1 where they show nothing."""
    sizes = pd.concat(
        pd.DataFrame({"new": getattr(new, name).abs().mean(), "old": getattr(old, name).abs().mean()}, dtype=float)
        for name in tables
    )
    total = np.sum(sizes.dropna().to_numpy(), axis=0)
    return float(total[0] / total[1]) if total.all() else 1.0
