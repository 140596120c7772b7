"""Outlets that drain through a resistance, a store and a second resistance: a three-element Windkessel.

They become ordinary edges and vertices, so that every model, plot and file knows them.
"""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from gpgraph.data import tables
from gpgraph.data.known_devices import column
from gpgraph.exceptions import InputError, listing

DRAIN_COLUMNS = ("drain_potential", "drain_resistance", "fixed_potential")
PROXIMAL = 0.1  # the guess of the share of an outlet's resistance that comes before its store


def with_drains(
    edges: pd.DataFrame, vertices: pd.DataFrame, boundary: Iterable[Hashable] | None
) -> tuple[pd.DataFrame, pd.DataFrame, list[Hashable] | None]:
    """The tables without the columns ``drain_potential`` and ``drain_resistance``, and with what they stand for.

    Each distinct drain potential becomes a boundary vertex, which is also added to any list of the ``boundary``.
    """
    tables.require_columns(vertices, ["vertex"], "vertices")
    named = vertices.set_axis(tables.name_index(vertices["vertex"]))
    potential = column(named, "drain_potential")
    is_outlet = np.isfinite(potential)
    boundary = None if boundary is None else list(boundary)
    resistance = column(named, "drain_resistance")
    capacity = column(named, "capacity", is_outlet)
    is_flagged = tables.flag_column(named, "boundary")
    is_boundary = is_flagged if boundary is None else named.index.isin(boundary)

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            raise InputError(f"Vertices {listing(named.index[bad])} {cause}")

    refuse(is_outlet & is_boundary, "drain, and so cannot be on the boundary.")
    refuse(~is_outlet & np.isfinite(resistance), "have a drain_resistance, but no drain_potential.")
    refuse(resistance <= 0, "have a drain_resistance that is not positive. Give NaN where it is unknown.")

    levels = np.unique(potential[is_outlet])
    drains = {level: "drain" if len(levels) == 1 else f"drain {count + 1}" for count, level in enumerate(levels)}
    new_vertices = [{"vertex": name, "boundary": True, "fixed_potential": level} for level, name in drains.items()]
    new_edges = []
    guesses = _capacity_guesses(capacity, resistance)
    for place, outlet in zip(np.flatnonzero(is_outlet), named.index[is_outlet], strict=True):
        drain = drains[potential[place]]
        if capacity[place] == 0:
            new_edges.append(_resistor(outlet, "distal", outlet, drain, resistance[place]))
            continue
        store = f"{outlet} store"
        new_vertices.append({"vertex": store, "boundary": False, "capacity": guesses[place], "kind": "outlet"})
        new_edges.append(_resistor(outlet, "proximal", outlet, store, PROXIMAL * resistance[place]))
        new_edges.append(_resistor(outlet, "distal", store, drain, (1 - PROXIMAL) * resistance[place]))

    vertices = vertices.drop(columns=["drain_potential", "drain_resistance"], errors="ignore")
    vertices = vertices.assign(boundary=is_flagged)
    if "capacity" in vertices:
        vertices = vertices.assign(capacity=vertices["capacity"].mask(is_outlet, 0.0))
    if boundary is not None:
        boundary = [*boundary, *drains.values()]
    return _with_lumped(edges, new_edges), _with_lumped(vertices, new_vertices), boundary


def _capacity_guesses(capacity: np.ndarray, resistance: np.ndarray) -> np.ndarray:
    """For each vertex, the guess of its store's capacity if it is an outlet."""
    if (capacity > 0).any():
        return capacity
    if np.isfinite(resistance).any():
        # One that drains more is taken to store more, as if all had one time constant.
        return 1 / resistance
    return np.ones_like(capacity)


def _resistor(outlet: Hashable, kind: str, source: Hashable, target: Hashable, resistance: float) -> dict:
    """The row of the edge table for an outlet's proximal or distal resistance."""
    return {
        "edge": f"{outlet} {kind}",
        "source": source,
        "target": target,
        "kind": kind,
        "conductance": 1 / resistance,
        "inertia": 0.0,
        "capacity": 0.0,
    }


def _with_lumped(table: pd.DataFrame, rows: list[dict]) -> pd.DataFrame:
    """The table and further rows, which are marked as lumped. The names escape pandas' type inference."""
    old_rows = table.astype(object).to_dict("records")
    new_rows = [row | {"lumped": True} for row in rows]
    whole = pd.DataFrame([*old_rows, *new_rows], dtype=object)
    names = [name for name in ("edge", "source", "target", "vertex") if name in whole]
    return whole[names].join(whole.drop(columns=names).infer_objects())


def is_lumped(table: pd.DataFrame) -> np.ndarray:
    """Which rows stand for what lies beyond the network, and so are no place for a sensor."""
    words = tables.optional_column(table, "lumped").map(str).str.lower()
    return words.eq("true").to_numpy(dtype=bool)
