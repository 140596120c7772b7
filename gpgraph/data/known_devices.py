"""What the tables say of regulators, one-way edges, tanks and outlets."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpgraph.data import tables
from gpgraph.exceptions import InputError, listing

HELD = ("target", "source", "drop", "ratio", "flux", "power")
CAN_OPEN = [HELD.index(name) for name in ("target", "source", "drop", "flux")]  # the valves
EDGE_NUMBERS = ("setting", "setting_std", "normal_speed", "loss_coefficient")
FLAGS = ("one_way", "fully_open", "emitter_one_way")
VERTEX_NUMBERS = (
    *("full_at", "empty_at"),
    *("emitter_conductance", "emitter_exponent", "emitter_at"),
    *("no_demand_at", "full_demand_at", "demand_exponent"),
    *("leak_conductance", "leak_expansion"),
)
DEVICE_COLUMNS = ["regulates", *EDGE_NUMBERS, *FLAGS, *VERTEX_NUMBERS]


def read_devices(
    edges: pd.DataFrame, vertices: pd.DataFrame, ends: NDArray, boundary: NDArray, active: NDArray
) -> dict[str, Any] | None:
    """The fields of :class:`gpgraph.flow.regulation.Devices` as arrays, or None if there are no devices."""
    is_boundary = np.isin(np.arange(len(vertices)), boundary)
    held = _held(edges)
    has_setting = held >= 0
    setting, std = (column(edges, name, has_setting) for name in ("setting", "setting_std"))
    _refuse(edges, has_setting & np.isnan(setting), "regulate, but have no setting.")
    _refuse(edges, (held > 1) & (setting < 0), "have a negative setting.")
    _refuse(edges, std < 0, "have a negative setting_std.")
    at_source, at_target = is_boundary[ends]
    is_fixed = np.select(
        [held == 0, held == 1, (held == 2) | (held == 3)], [at_target, at_source, at_source & at_target]
    )
    _refuse(edges, is_fixed > 0, "would hold a potential that the boundary imposes. Put a vertex and an edge between.")

    is_open = _flags(edges, "fully_open")
    _refuse(edges, is_open & ~np.isin(held, CAN_OPEN), "are fully_open, but are no regulating valves.")
    setting[is_open] = np.inf

    one_way = _flags(edges, "one_way") | np.isin(
        held, [HELD.index(name) for name in ("target", "source", "ratio", "power")]
    )
    full, empty = (column(vertices, name) for name in ("full_at", "empty_at"))
    _refuse(vertices, ~is_boundary & ~(np.isnan(full) & np.isnan(empty)), "can be full or empty, but are no boundary.")
    _refuse(vertices, full < empty, "have full_at below empty_at.")
    full = np.nan_to_num(full, nan=np.inf)[ends]
    empty = np.nan_to_num(empty, nan=-np.inf)[ends]
    has_modes = one_way | np.isfinite(full).any(0) | np.isfinite(empty).any(0)
    chosen = np.r_[np.flatnonzero(has_setting), np.flatnonzero(has_modes & ~has_setting)]
    outlets = _outlets(vertices, is_boundary)
    if not len(chosen) and not len(outlets["outlets"]):
        return None
    has_law = (held != HELD.index("power")) & ((held != HELD.index("ratio")) | active)
    of_settings = {"held": held[has_setting], "setting": setting[has_setting], "setting_std": std[has_setting]}
    of_edges = {
        "has_law": has_law[chosen],
        "one_way": one_way[chosen],
        "full": full[:, chosen],
        "empty": empty[:, chosen],
    }
    return {"edges": chosen} | of_settings | of_edges | outlets


def normal_speeds(edges: pd.DataFrame) -> NDArray:
    speeds = np.nan_to_num(column(edges, "normal_speed"), nan=1.0)
    _refuse(edges, speeds < 0, "have a negative normal_speed.")
    return speeds


def loss_coefficients(edges: pd.DataFrame) -> NDArray:
    """Those at which the throttles' laws are stated, and NaN for other edges."""
    coefficients = column(edges, "loss_coefficient", _held(edges) < 0)
    _refuse(edges, coefficients < 0, "have a negative loss_coefficient.")
    return np.where(coefficients > 0, coefficients, np.nan)


def column(table: pd.DataFrame, name: str, rows: NDArray | slice = slice(None)) -> NDArray:
    """As numbers, with NaN outside the rows, where it may hold anything."""
    values = np.full(len(table), np.nan)
    what = "edges" if "edge" in table else "vertices"
    values[rows] = tables.numbers(table.reindex(columns=[name]).iloc[rows], what)[:, 0]
    return values


def _flags(table: pd.DataFrame, name: str) -> NDArray:
    return tables.flags(table.reindex(columns=[name])[name], f"The column {name!r}")


def _held(edges: pd.DataFrame) -> NDArray:
    words = edges.reindex(columns=["regulates"])["regulates"].astype(object).fillna("").map(str).str.strip().str.lower()
    held = pd.Index(HELD).get_indexer(words)
    _refuse(edges, (held < 0) & (words != "").to_numpy(), f"regulate none of {listing(HELD)}. Leave that cell empty.")
    return held.astype(np.int64)


def _outlets(vertices: pd.DataFrame, is_boundary: NDArray) -> dict[str, NDArray]:
    conductance, exponent, ground, none, full, power, *leak = (column(vertices, name) for name in VERTEX_NUMBERS[2:])
    sizes = np.nan_to_num([conductance, *leak])
    emits = (sizes > 0).any(0)
    starves = ~(np.isnan(none) & np.isnan(full))
    _refuse(vertices, (sizes < 0).any(0) | (exponent <= 0) | (power <= 0), "have an outlet law that is not positive.")
    _refuse(vertices, starves & ~(none < full), "need a no_demand_at below their full_demand_at.")
    _refuse(vertices, is_boundary & (emits | starves), "are on the boundary, and so can have no outlet law.")
    chosen = np.flatnonzero(emits | starves)
    ground = np.nan_to_num(ground)
    is_one_way = _flags(vertices, "emitter_one_way")
    emitters = np.stack([sizes[0], np.nan_to_num(exponent, nan=0.5), ground, is_one_way, *sizes[1:]])
    demands = np.stack([none, full, np.nan_to_num(power, nan=0.5)])
    return {"outlets": chosen, "emitters": emitters[:, chosen], "demands": demands[:, chosen]}


def _refuse(table: pd.DataFrame, bad: NDArray, cause: str) -> None:
    if bad.any():
        raise InputError(f"{'Edges' if 'edge' in table else 'Vertices'} {listing(table.index[bad])} {cause}")
