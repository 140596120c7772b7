"""Outlets that drain through a resistance, a store and a second resistance: a Windkessel.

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
    """The tables without the columns ``drain_potential`` and ``drain_resistance``, and with what they stand for."""
    tables.require_columns(vertices, ["vertex"], "vertices")
    named = vertices.set_axis(tables.name_index(vertices["vertex"]))
    potential = column(named, "drain_potential")
    is_outlet = np.isfinite(potential)
    boundary = None if boundary is None else list(boundary)
    resistance = column(named, "drain_resistance")
    capacity = column(named, "capacity", is_outlet)
    is_held = tables.flags(named.reindex(columns=["boundary"])["boundary"], "The column 'boundary'")
    for bad, cause in (
        (
            is_outlet & (is_held if boundary is None else named.index.isin(boundary)),
            "drain, and so cannot be on the boundary.",
        ),
        (~is_outlet & np.isfinite(resistance), "have a drain_resistance, but no drain_potential."),
        (resistance <= 0, "have a drain_resistance that is not positive. Give NaN where it is unknown."),
    ):
        if bad.any():
            raise InputError(f"Vertices {listing(named.index[bad])} {cause}")
    levels = np.unique(potential[is_outlet])
    drains = {level: "drain" if len(levels) == 1 else f"drain {count + 1}" for count, level in enumerate(levels)}
    points = [{"vertex": name, "boundary": True, "fixed_potential": level} for level, name in drains.items()]
    links = []
    has_guess = bool((capacity > 0).any())
    for outlet, level, total, held in zip(
        named.index[is_outlet], *(x[is_outlet] for x in (potential, resistance, capacity)), strict=True
    ):
        parts = [("distal", outlet, drains[level], 1.0)]
        if held != 0:
            # One that drains more is taken to store more, as if all had one time constant.
            guess = held if has_guess else 1 / total if np.isfinite(resistance).any() else 1.0
            store = f"{outlet} store"
            points.append({"vertex": store, "boundary": False, "capacity": guess, "kind": "outlet"})
            parts = [("proximal", outlet, store, PROXIMAL), ("distal", store, drains[level], 1 - PROXIMAL)]
        links += [
            {"edge": f"{outlet} {kind}", "source": source, "target": target, "kind": kind}
            | {"conductance": 1 / (share * total), "inertia": 0.0, "capacity": 0.0}
            for kind, source, target, share in parts
        ]
    links, points = ([row | {"lumped": True} for row in rows] for rows in (links, points))
    vertices = vertices.drop(columns=["drain_potential", "drain_resistance"], errors="ignore").assign(boundary=is_held)
    if "capacity" in vertices:
        vertices = vertices.assign(capacity=vertices["capacity"].mask(is_outlet, 0.0))
    return (
        _extended(edges, links),
        _extended(vertices, points),
        None if boundary is None else [*boundary, *drains.values()],
    )


def _extended(table: pd.DataFrame, rows: list[dict]) -> pd.DataFrame:
    whole = pd.DataFrame([*table.astype(object).to_dict("records"), *rows], dtype=object)
    names = [name for name in ("edge", "source", "target", "vertex") if name in whole]
    return whole[names].join(whole.drop(columns=names).infer_objects())


def is_lumped(table: pd.DataFrame) -> np.ndarray:
    """Which rows stand for what lies beyond the network, and so are no place for a sensor."""
    return table.reindex(columns=["lumped"])["lumped"].map(str).str.lower().eq("true").to_numpy(dtype=bool)
