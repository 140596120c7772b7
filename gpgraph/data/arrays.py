"""Snapshots' tables as arrays in the graph's order."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from gpgraph.data import tables
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.known_devices import CAN_OPEN
from gpgraph.data.sites import READ_TABLES, Sites
from gpgraph.exceptions import InputError, listing


class Tabled(Protocol):
    """What is needed here of :class:`Snapshots`, which checks itself through these functions."""

    graph: FlowGraph
    covariates: dict[str, pd.DataFrame]


def tables_of(snapshots: Tabled) -> dict[str, pd.DataFrame]:
    """All but the covariates, by their keywords."""
    return {name: table for name, table in vars(snapshots).items() if isinstance(table, pd.DataFrame)}


def imposed(snapshots: Tabled) -> np.ndarray:
    """``n x (b + inner)`` boundary potentials, then sources; ``n x b`` if no source was given."""
    graph = snapshots.graph
    given = tables_of(snapshots)
    sources = None if given["sources"].empty else _by_vertex(graph, given["sources"], "sources", 0.0)
    return _side_by_side(graph, given["potentials"], sources)


def imposed_std(snapshots: Tabled) -> np.ndarray:
    """The stated errors of those, or NaN. In a row that states all its sources, the absent ones are exactly 0."""
    graph = snapshots.graph
    given = tables_of(snapshots)
    absent = np.where(given["sources_std"].notna().all(axis=1), 0.0, np.nan)[:, None]
    sources = None if given["sources_std"].empty else _by_vertex(graph, given["sources_std"], "sources", absent)
    return _side_by_side(graph, given["potentials_std"], sources)


def readings(snapshots: Tabled) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ``m`` sites that were read, in ascending order, their ``n x m`` values and their known noise."""
    read = _sites(snapshots)
    given = tables_of(snapshots)
    values, stds = (np.hstack([given[name + end].to_numpy() for name in READ_TABLES.values()]) for end in ("", "_std"))
    keep = np.flatnonzero(~np.isin(read, layout_of(snapshots.graph).boundary) & ~np.isnan(values).all(axis=0))
    keep = keep[np.argsort(read[keep])]
    return read[keep], values[:, keep], stds[:, keep]


def edge_states(snapshots: Tabled, trained: Mapping[str, pd.DataFrame]) -> np.ndarray:
    """``n x E x (1 + k)`` speeds and the ``trained`` covariates, or ``n x 0 x 1`` if all edges are open."""
    for name in {*trained, *snapshots.covariates}:
        given, wanted = (set(getattr(source.get(name), "columns", ())) for source in (snapshots.covariates, trained))
        if given != wanted:
            raise InputError(
                f"The covariate {name!r} must have the edges of training; these differ: {listing(given ^ wanted)}."
            )
    graph = snapshots.graph
    layout = layout_of(snapshots.graph)
    own = tables_of(snapshots)
    # A speed says that an edge which is normally closed is running.
    normally_closed = layout.closed.copy()
    normally_closed[layout.edge_positions(own["speeds"].columns, "speeds")] = False
    is_normal = not trained and not layout.closed.any() and np.all(layout.speeds == 1)
    if is_normal and own["closed"].empty and own["speeds"].empty:  # spares tables as large as all readings
        return np.zeros((len(own["speeds"]), 0, 1))
    is_open = _by_edge(graph, own["closed"], "closed", normally_closed) == 0
    speeds = _by_edge(graph, own["speeds"], "speeds", layout.speeds)
    speeds *= is_open
    if is_normal and (speeds == 1).all():
        return np.zeros((len(speeds), 0, 1))
    covariates = [_by_edge(graph, snapshots.covariates[name], f"The covariate {name!r}", np.nan) for name in trained]
    return np.stack([speeds, *covariates], -1) if covariates else speeds[..., None]


def factors(snapshots: Tabled) -> np.ndarray | None:
    """``n x E``, or None if none is given."""
    table = tables_of(snapshots)["factors"]
    if table.empty:
        return None
    bad = table.to_numpy() <= 0
    if bad.any():
        raise InputError(f"factors is not positive in {tables.cells(table, bad)}. To shut an edge, use closed.")
    return _by_edge(snapshots.graph, table, "factors", 1.0)


def settings(snapshots: Tabled) -> np.ndarray | None:
    """``n x S``, NaN where a regulator has its usual one; or None if none is given."""
    layout = layout_of(snapshots.graph)
    table = tables_of(snapshots)["settings"]
    table = table.loc[:, np.isnan(_usual_coefficients(snapshots))]
    if table.empty:
        return None
    places = pd.Index(layout.setting_edges).get_indexer(layout.edge_positions(table.columns, "settings"))
    if layout.devices is None or (places < 0).any():
        raise InputError(f"settings names the edges {listing(table.columns[places < 0])}, which regulate nothing.")
    held = layout.devices["held"][places]
    negative = (table.to_numpy() < 0) & (held > 1)
    if negative.any():
        raise InputError(f"settings is negative in {tables.cells(table, negative)}.")
    opened = np.isinf(table.to_numpy()) & ~np.isin(held, CAN_OPEN)
    if opened.any():
        raise InputError(f"settings is infinite in {tables.cells(table, opened)}. Only a valve can be fully open.")
    values = np.full((len(table), len(layout.setting_edges)), np.nan)
    values[:, places] = table.to_numpy()
    return values


def throttling(snapshots: Tabled) -> np.ndarray | None:
    """The ``n x E`` factors that the throttles' settings put on their laws, or None if none is given."""
    usual = _usual_coefficients(snapshots)
    table = tables_of(snapshots)["settings"].loc[:, np.isfinite(usual)]
    if table.empty:
        return None
    bad = (table.to_numpy() <= 0) | np.isinf(table.to_numpy())
    if bad.any():
        raise InputError(f"A loss coefficient must be positive and finite, and is not in {tables.cells(table, bad)}.")
    return _by_edge(snapshots.graph, np.sqrt(usual[np.isfinite(usual)] / table).fillna(1.0), "settings", 1.0)


def check(snapshots: Tabled) -> None:
    """It builds no table of all edges or vertices in all rows, which would take longer than reading a long log."""
    layout = layout_of(snapshots.graph)
    given = tables_of(snapshots)
    negative = given["speeds"].to_numpy() < 0
    if negative.any():
        raise InputError(f"speeds is negative in {tables.cells(given['speeds'], negative)}.")
    covariates = {f"The covariate {name!r}": table for name, table in snapshots.covariates.items()}
    for what, table in ({"closed": given["closed"], "speeds": given["speeds"]} | covariates).items():
        _require_states(table, what)
        layout.edge_positions(table.columns, what)
    _check_imposed(snapshots)
    _check_supplied(snapshots)
    _sites(snapshots)
    settings(snapshots)
    throttling(snapshots)
    factors(snapshots)


def _check_imposed(snapshots: Tabled) -> None:
    layout = layout_of(snapshots.graph)
    given = tables_of(snapshots)
    absent = ~np.isin(layout.boundary, layout.vertex_positions(given["potentials"].columns, "potentials"))
    if absent.any():
        raise InputError(
            f"A boundary potential is missing for {listing(tables.name_index(snapshots.graph.boundary)[absent])}. "
            "Give each a column, with NaN where unknown."
        )
    on_boundary = given["sources"].loc[
        :, np.isin(layout.vertex_positions(given["sources"], "sources"), layout.boundary)
    ]
    misplaced = np.nan_to_num(on_boundary.to_numpy()).any(axis=0)
    if misplaced.any():
        raise InputError(
            f"sources names the boundary vertices {listing(on_boundary.columns[misplaced])}. "
            "What enters there follows from the potentials; pass it as inflows if it was measured."
        )


def _check_supplied(snapshots: Tabled) -> None:
    """Refuse sources that closed edges cut off from the boundary."""
    layout = layout_of(snapshots.graph)
    given = tables_of(snapshots)
    closed = given["closed"]
    speeds = given["speeds"]
    sources = given["sources"]
    if sources.empty:
        return
    shut = np.c_[closed.to_numpy() != 0, speeds.to_numpy() == 0]
    switched = np.r_[layout.edge_positions(closed, "closed"), layout.edge_positions(speeds, "speeds")]
    usually_open = ~layout.closed
    usually_open[switched] = True
    usually_open &= (layout.speeds > 0) | np.isin(np.arange(len(usually_open)), switched[closed.shape[1] :])
    changes = np.flatnonzero(np.r_[True, (shut[1:] != shut[:-1]).any(1)])
    packed = np.packbits(np.c_[shut[changes], np.ones(len(changes), bool)], 1)
    _, first, of_change = np.unique(packed, axis=0, return_index=True, return_inverse=True)
    of_row = np.repeat(of_change.ravel(), np.diff(np.r_[changes, len(shut)]))
    places = layout.vertex_positions(sources, "sources")
    for state, row in enumerate(changes[first]):
        is_open = usually_open.copy()
        is_open[switched[shut[row]]] = False
        if is_open.all():
            continue
        incidence = layout.incidence[np.flatnonzero(is_open)]
        _, part = connected_components(incidence.T @ incidence, directed=False)
        is_cut = ~np.isin(part[places], part[layout.boundary])
        if not is_cut.any():
            continue
        cut = sources.loc[:, is_cut].loc[of_row == state]
        has_source = np.nan_to_num(cut.to_numpy()) != 0
        if has_source.any():
            at = has_source.any(1).argmax()
            raise InputError(
                f"In row {listing([cut.index[at]])}, closed edges cut the vertices "
                f"{listing(cut.columns[has_source[at]])} off from the boundary, yet they have sources."
            )


def _usual_coefficients(snapshots: Tabled) -> np.ndarray:
    """For each column of the settings, NaN unless it is a throttle's."""
    layout = layout_of(snapshots.graph)
    names = tables_of(snapshots)["settings"].columns
    return layout.loss_coefficients[layout.edge_positions(names, "settings")] if len(names) else np.zeros(0)


def _sites(snapshots: Tabled) -> np.ndarray:
    sites = Sites(snapshots.graph)
    given = tables_of(snapshots)
    return np.concatenate([sites.of_kind(kind, given[name].columns, name) for kind, name in READ_TABLES.items()])


def _side_by_side(graph: FlowGraph, potentials: pd.DataFrame, sources: np.ndarray | None) -> np.ndarray:
    boundary = _by_vertex(graph, potentials, "potentials", np.nan)[:, layout_of(graph).boundary]
    return boundary if sources is None else np.hstack([boundary, sources[:, layout_of(graph).inner]])


def _by_vertex(graph: FlowGraph, table: pd.DataFrame, what: str, fill: float | np.ndarray) -> np.ndarray:
    values = np.full((len(table), len(graph.vertices)), fill)
    values[:, layout_of(graph).vertex_positions(table.columns, what)] = table.to_numpy()
    return values


def _require_states(table: pd.DataFrame, what: str) -> None:
    gaps = np.isnan(table.to_numpy())
    if gaps.any():
        raise InputError(f"{what} is empty in {tables.cells(table, gaps)}. A state must be known in every row.")


def _by_edge(graph: FlowGraph, table: pd.DataFrame, what: str, fill: float | np.ndarray) -> np.ndarray:
    _require_states(table, what)
    values = np.full((len(table), len(graph.edges)), fill, dtype=float)
    values[:, layout_of(graph).edge_positions(table.columns, what)] = table.to_numpy()
    return values
