"""What the tables say of regulators, one-way edges, tanks and outlets."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpgraph.data import tables
from gpgraph.exceptions import InputError, listing

HELD = ("target", "source", "drop", "ratio", "flux", "power")  # what a regulator can hold, by its code
_TARGET, _SOURCE, _DROP, _RATIO, _FLUX, _POWER = range(len(HELD))
CAN_OPEN = [_TARGET, _SOURCE, _DROP, _FLUX]  # the valves
_ALWAYS_ONE_WAY = [_TARGET, _SOURCE, _RATIO, _POWER]
_SQUARE_ROOT = 0.5  # the exponent of an emitter or a demand that states none

# The tables' columns that describe devices.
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
    """The fields of :class:`gpgraph.flow.regulation.Devices` as arrays, or None if there are no devices.

    Args:
        edges: The edge table.
        vertices: The vertex table.
        ends: ``2 x E`` positions of the edges' sources and targets.
        boundary: The positions of the boundary vertices.
        active: Whether each edge is a pump or battery.
    """
    is_boundary = np.isin(np.arange(len(vertices)), boundary)
    held = _held(edges)
    has_setting = held >= 0
    setting, setting_std = _settings(edges, held, is_boundary[ends])
    one_way = tables.flag_column(edges, "one_way") | np.isin(held, _ALWAYS_ONE_WAY)
    full, empty = _tank_limits(vertices, is_boundary)
    full = full[ends]
    empty = empty[ends]
    outlets = _outlets(vertices, is_boundary)

    can_be_barred = one_way | np.isfinite(full).any(0) | np.isfinite(empty).any(0)
    chosen = np.r_[np.flatnonzero(has_setting), np.flatnonzero(can_be_barred & ~has_setting)]
    if not len(chosen) and not len(outlets["outlets"]):
        return None

    has_law = (held != _POWER) & ((held != _RATIO) | active)
    return {
        "edges": chosen,
        "held": held[has_setting],
        "setting": setting[has_setting],
        "setting_std": setting_std[has_setting],
        "has_law": has_law[chosen],
        "one_way": one_way[chosen],
        "full": full[:, chosen],
        "empty": empty[:, chosen],
        **outlets,
    }


def normal_speeds(edges: pd.DataFrame) -> NDArray:
    """Each edge's speed where the snapshots give none; by default 1."""
    speeds = np.nan_to_num(column(edges, "normal_speed"), nan=1.0)
    _refuse(edges, speeds < 0, "have a negative normal_speed.")
    return speeds


def loss_coefficients(edges: pd.DataFrame) -> NDArray:
    """The loss coefficient at which each throttle's law is stated, and NaN for other edges."""
    coefficients = column(edges, "loss_coefficient", _held(edges) < 0)
    _refuse(edges, coefficients < 0, "have a negative loss_coefficient.")
    return np.where(coefficients > 0, coefficients, np.nan)


def column(table: pd.DataFrame, name: str, rows: NDArray | slice = slice(None)) -> NDArray:
    """A column as numbers; all NaN if it is absent. Outside the ``rows`` it may hold anything, and gives NaN."""
    values = np.full(len(table), np.nan)
    what = "edges" if "edge" in table else "vertices"
    values[rows] = tables.numbers(table.reindex(columns=[name]).iloc[rows], what)[:, 0]
    return values


def _held(edges: pd.DataFrame) -> NDArray:
    """What each edge regulates, as its place in ``HELD``; -1 for nothing."""
    cells = tables.optional_column(edges, "regulates").astype(object).fillna("")
    words = cells.map(str).str.strip().str.lower()
    held = pd.Index(HELD).get_indexer(words)
    _refuse(edges, (held < 0) & (words != "").to_numpy(), f"regulate none of {listing(HELD)}. Leave that cell empty.")
    return held.astype(np.int64)


def _settings(edges: pd.DataFrame, held: NDArray, ends_on_boundary: NDArray) -> tuple[NDArray, NDArray]:
    """Each edge's setting, infinite if it is fully open, and that setting's stated error. NaN where there is none."""
    has_setting = held >= 0
    setting = column(edges, "setting", has_setting)
    std = column(edges, "setting_std", has_setting)
    _refuse(edges, has_setting & np.isnan(setting), "regulate, but have no setting.")
    _refuse(edges, (held > _SOURCE) & (setting < 0), "have a negative setting.")
    _refuse(edges, std < 0, "have a negative setting_std.")

    at_source, at_target = ends_on_boundary
    is_imposed = (held == _TARGET) & at_target
    is_imposed |= (held == _SOURCE) & at_source
    is_imposed |= np.isin(held, [_DROP, _RATIO]) & at_source & at_target
    _refuse(edges, is_imposed, "would hold a potential that the boundary imposes. Put a vertex and an edge between.")

    is_open = tables.flag_column(edges, "fully_open")
    _refuse(edges, is_open & ~np.isin(held, CAN_OPEN), "are fully_open, but are no regulating valves.")
    setting[is_open] = np.inf
    return setting, std


def _tank_limits(vertices: pd.DataFrame, is_boundary: NDArray) -> tuple[NDArray, NDArray]:
    """The potentials at which each vertex is full and empty; infinite where it has no such limit."""
    full = column(vertices, "full_at")
    empty = column(vertices, "empty_at")
    has_limit = ~(np.isnan(full) & np.isnan(empty))
    _refuse(vertices, ~is_boundary & has_limit, "can be full or empty, but are no boundary.")
    _refuse(vertices, full < empty, "have full_at below empty_at.")
    return np.nan_to_num(full, nan=np.inf), np.nan_to_num(empty, nan=-np.inf)


def _outlets(vertices: pd.DataFrame, is_boundary: NDArray) -> dict[str, NDArray]:
    """The vertices with an emitter, a leak or a pressure-driven demand, and those laws, as fields of ``Devices``."""
    conductance = np.nan_to_num(column(vertices, "emitter_conductance"))
    exponent = np.nan_to_num(column(vertices, "emitter_exponent"), nan=_SQUARE_ROOT)
    elevation = np.nan_to_num(column(vertices, "emitter_at"))
    no_demand = column(vertices, "no_demand_at")
    full_demand = column(vertices, "full_demand_at")
    demand_exponent = np.nan_to_num(column(vertices, "demand_exponent"), nan=_SQUARE_ROOT)
    leak = np.nan_to_num(column(vertices, "leak_conductance"))
    expansion = np.nan_to_num(column(vertices, "leak_expansion"))

    sizes = np.stack([conductance, leak, expansion])
    is_pressure_driven = ~(np.isnan(no_demand) & np.isnan(full_demand))
    is_outlet = (sizes > 0).any(0) | is_pressure_driven
    is_not_positive = (sizes < 0).any(0) | (exponent <= 0) | (demand_exponent <= 0)
    is_unordered = is_pressure_driven & ~(no_demand < full_demand)
    _refuse(vertices, is_not_positive, "have an outlet law that is not positive.")
    _refuse(vertices, is_unordered, "need a no_demand_at below their full_demand_at.")
    _refuse(vertices, is_boundary & is_outlet, "are on the boundary, and so can have no outlet law.")

    chosen = np.flatnonzero(is_outlet)
    is_one_way = tables.flag_column(vertices, "emitter_one_way")
    emitters = np.stack([conductance, exponent, elevation, is_one_way, leak, expansion])
    demands = np.stack([no_demand, full_demand, demand_exponent])
    return {"outlets": chosen, "emitters": emitters[:, chosen], "demands": demands[:, chosen]}


def _refuse(table: pd.DataFrame, bad: NDArray, cause: str) -> None:
    """Raise an error that names the ``bad`` edges or vertices, if there are any."""
    if bad.any():
        what = "Edges" if "edge" in table else "Vertices"
        raise InputError(f"{what} {listing(table.index[bad])} {cause}")
