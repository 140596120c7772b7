"""Snapshots' tables as arrays in the graph's order.

Shapes count ``n`` snapshots, ``V`` vertices of which ``b`` are on the boundary, ``E`` edges, ``S`` regulators, ``m``
sensors and ``k`` covariates.
"""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from gpgraph.data import tables
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.known_devices import CAN_OPEN, HELD
from gpgraph.data.layout import Layout
from gpgraph.data.sites import READ_TABLES, Sites
from gpgraph.exceptions import InputError, listing


class Tabled(Protocol):
    """What is needed here of :class:`Snapshots`, which checks itself through these functions."""

    graph: FlowGraph
    covariates: dict[str, pd.DataFrame]


def tables_of(snapshots: Tabled) -> dict[str, pd.DataFrame]:
    """Every table but the covariates, by its keyword in :class:`Snapshots`."""
    return {name: table for name, table in vars(snapshots).items() if isinstance(table, pd.DataFrame)}


def imposed(snapshots: Tabled) -> np.ndarray:
    """``n x V`` boundary potentials, then inner sources; ``n x b`` if no source was given."""
    graph = snapshots.graph
    given = tables_of(snapshots)
    sources = None if given["sources"].empty else _by_vertex(graph, given["sources"], "sources", 0.0)
    return _side_by_side(graph, given["potentials"], sources)


def imposed_std(snapshots: Tabled) -> np.ndarray:
    """The stated standard deviations of :func:`imposed`, or NaN.

    In a row that states those of all its sources, the sources that have no column are exactly 0.
    """
    graph = snapshots.graph
    given = tables_of(snapshots)
    absent = np.where(given["sources_std"].notna().all(axis=1), 0.0, np.nan)[:, None]
    sources = None if given["sources_std"].empty else _by_vertex(graph, given["sources_std"], "sources", absent)
    return _side_by_side(graph, given["potentials_std"], sources)


def readings(snapshots: Tabled) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ``m`` sites that were read, in ascending order, their ``n x m`` values and their known noise."""
    sites = _sites(snapshots)
    given = tables_of(snapshots)
    values = np.hstack([given[name].to_numpy() for name in READ_TABLES.values()])
    stds = np.hstack([given[f"{name}_std"].to_numpy() for name in READ_TABLES.values()])

    is_imposed = np.isin(sites, layout_of(snapshots.graph).boundary)
    is_empty = np.isnan(values).all(axis=0)
    keep = np.flatnonzero(~is_imposed & ~is_empty)
    keep = keep[np.argsort(sites[keep])]
    return sites[keep], values[:, keep], stds[:, keep]


def edge_states(snapshots: Tabled, trained: Mapping[str, pd.DataFrame]) -> np.ndarray:
    """``n x E x (1 + k)`` speeds and the ``trained`` covariates, or ``n x 0 x 1`` if all edges are open."""
    _check_covariates(snapshots.covariates, trained)
    graph = snapshots.graph
    layout = layout_of(graph)
    given = tables_of(snapshots)

    # A speed says that an edge which is normally closed is running.
    normally_closed = layout.closed.copy()
    normally_closed[layout.edge_positions(given["speeds"].columns, "speeds")] = False
    is_normal = not trained and not layout.closed.any() and np.all(layout.speeds == 1)
    if is_normal and given["closed"].empty and given["speeds"].empty:  # spares tables as large as all readings
        return np.zeros((len(given["speeds"]), 0, 1))

    is_open = _by_edge(graph, given["closed"], "closed", normally_closed) == 0
    speeds = _by_edge(graph, given["speeds"], "speeds", layout.speeds)
    speeds *= is_open
    if is_normal and (speeds == 1).all():
        return np.zeros((len(speeds), 0, 1))

    covariates = [_by_edge(graph, snapshots.covariates[name], f"The covariate {name!r}", np.nan) for name in trained]
    return np.stack([speeds, *covariates], -1) if covariates else speeds[..., None]


def factors(snapshots: Tabled) -> np.ndarray | None:
    """The ``n x E`` what-if factors on the edges' laws, or None if none is given."""
    table = tables_of(snapshots)["factors"]
    if table.empty:
        return None
    bad = table.to_numpy() <= 0
    if bad.any():
        raise InputError(f"factors is not positive in {tables.cells(table, bad)}. To shut an edge, use closed.")
    return _by_edge(snapshots.graph, table, "factors", 1.0)


def settings(snapshots: Tabled) -> np.ndarray | None:
    """The regulators' ``n x S`` settings, NaN where one is as usual; or None if none is given."""
    layout = layout_of(snapshots.graph)
    is_throttle = np.isfinite(_usual_coefficients(snapshots))
    table = tables_of(snapshots)["settings"].loc[:, ~is_throttle]
    if table.empty:
        return None

    edges = layout.edge_positions(table.columns, "settings")
    places = pd.Index(layout.setting_edges).get_indexer(edges)
    if layout.devices is None or (places < 0).any():
        raise InputError(f"settings names the edges {listing(table.columns[places < 0])}, which regulate nothing.")

    given = table.to_numpy()
    held = layout.devices["held"][places]
    negative = (given < 0) & (held > HELD.index("source"))  # only a held potential may be negative
    if negative.any():
        raise InputError(f"settings is negative in {tables.cells(table, negative)}.")
    opened = np.isinf(given) & ~np.isin(held, CAN_OPEN)
    if opened.any():
        raise InputError(f"settings is infinite in {tables.cells(table, opened)}. Only a valve can be fully open.")

    values = np.full((len(table), len(layout.setting_edges)), np.nan)
    values[:, places] = given
    return values


def throttling(snapshots: Tabled) -> np.ndarray | None:
    """The ``n x E`` factors that the throttles' settings put on their laws, or None if none is given."""
    usual = _usual_coefficients(snapshots)
    is_throttle = np.isfinite(usual)
    table = tables_of(snapshots)["settings"].loc[:, is_throttle]
    if table.empty:
        return None

    bad = (table.to_numpy() <= 0) | np.isinf(table.to_numpy())
    if bad.any():
        raise InputError(f"A loss coefficient must be positive and finite, and is not in {tables.cells(table, bad)}.")

    # The drop goes with coefficient * flux^2.
    flux_factors = np.sqrt(usual[is_throttle] / table).fillna(1.0)
    return _by_edge(snapshots.graph, flux_factors, "settings", 1.0)


def check(snapshots: Tabled) -> None:
    """Refuse tables that do not suit the graph.

    It builds no table of all edges or vertices in all rows, which would take longer than reading a long log.
    """
    layout = layout_of(snapshots.graph)
    given = tables_of(snapshots)
    negative = given["speeds"].to_numpy() < 0
    if negative.any():
        raise InputError(f"speeds is negative in {tables.cells(given['speeds'], negative)}.")

    states = {"closed": given["closed"], "speeds": given["speeds"]}
    states |= {f"The covariate {name!r}": table for name, table in snapshots.covariates.items()}
    for what, table in states.items():
        _require_states(table, what)
        layout.edge_positions(table.columns, what)

    _check_imposed(snapshots)

    # These are called only for the errors that they raise.
    _sites(snapshots)
    settings(snapshots)
    throttling(snapshots)
    factors(snapshots)


def _check_covariates(given: Mapping[str, pd.DataFrame], trained: Mapping[str, pd.DataFrame]) -> None:
    """Refuse covariates that are not given for the same edges as in training."""
    for name in {*trained, *given}:
        given_edges = set(given[name].columns) if name in given else set()
        trained_edges = set(trained[name].columns) if name in trained else set()
        differing = given_edges ^ trained_edges
        if differing:
            raise InputError(
                f"The covariate {name!r} must have the edges of training; these differ: {listing(differing)}."
            )


def _check_imposed(snapshots: Tabled) -> None:
    """Refuse a boundary vertex that has no column of potentials, or that has a source."""
    layout = layout_of(snapshots.graph)
    given = tables_of(snapshots)
    absent = ~np.isin(layout.boundary, layout.vertex_positions(given["potentials"].columns, "potentials"))
    if absent.any():
        raise InputError(
            f"A boundary potential is missing for {listing(tables.name_index(snapshots.graph.boundary)[absent])}. "
            "Give each a column, with NaN where unknown."
        )

    is_boundary = np.isin(layout.vertex_positions(given["sources"], "sources"), layout.boundary)
    on_boundary = given["sources"].loc[:, is_boundary]
    misplaced = np.nan_to_num(on_boundary.to_numpy()).any(axis=0)
    if misplaced.any():
        raise InputError(
            f"sources names the boundary vertices {listing(on_boundary.columns[misplaced])}. "
            "What enters there follows from the potentials; pass it as inflows if it was measured."
        )


def cut_off(snapshots: Tabled) -> np.ndarray | None:
    """``n x V``: the vertices of the parts that have sources, and that closed edges cut off; None if there are none."""
    layout = layout_of(snapshots.graph)
    given = tables_of(snapshots)
    sources = given["sources"]
    if sources.empty:
        return None

    with_closed = layout.edge_positions(given["closed"], "closed")
    with_speeds = layout.edge_positions(given["speeds"], "speeds")
    switched = np.r_[with_closed, with_speeds]
    is_shut = np.c_[given["closed"].to_numpy() != 0, given["speeds"].to_numpy() == 0]  # n x switched

    # A column of the snapshots overrides what the graph says of its edge.
    usually_open = ~layout.closed
    usually_open[switched] = True
    usually_open &= (layout.speeds > 0) | np.isin(np.arange(len(usually_open)), with_speeds)

    first_rows, pattern_of_row = _distinct_rows(is_shut)
    places = layout.vertex_positions(sources, "sources")
    found = None
    for pattern, row in enumerate(first_rows):
        is_open = usually_open.copy()
        is_open[switched[is_shut[row]]] = False
        if is_open.all():
            continue
        part = isolated_parts(layout, is_open)
        for number in np.setdiff1d(part[places], [-1]):
            has_source = np.nan_to_num(sources.to_numpy()[:, part[places] == number]).any(1)
            rows = has_source & (pattern_of_row == pattern)
            if rows.any():
                found = np.zeros((len(sources), len(part)), bool) if found is None else found
                found[np.ix_(rows, part == number)] = True
    return found


def _distinct_rows(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row with each distinct pattern of flags, and the number of each row's pattern.

    For speed on a long log, only the rows that differ from the one before are sorted, with their flags packed as bits.
    """
    differs = (flags[1:] != flags[:-1]).any(1)
    changes = np.flatnonzero(np.r_[True, differs])
    padded = np.c_[flags[changes], np.ones(len(changes), bool)]  # the flags may have no column
    _, first, pattern_of_change = np.unique(np.packbits(padded, 1), axis=0, return_index=True, return_inverse=True)
    durations = np.diff(np.r_[changes, len(flags)])
    return changes[first], np.repeat(pattern_of_change.ravel(), durations)


def isolated_parts(layout: Layout, is_open: np.ndarray) -> np.ndarray:
    """For each vertex, the number of its part if no open edges join that to the boundary; else -1."""
    incidence = layout.incidence[np.flatnonzero(is_open)]
    _, component = connected_components(incidence.T @ incidence, directed=False)
    return np.where(np.isin(component, component[layout.boundary]), -1, component)


def _usual_coefficients(snapshots: Tabled) -> np.ndarray:
    """For each column of the settings, its throttle's usual loss coefficient; NaN if it is no throttle."""
    layout = layout_of(snapshots.graph)
    names = tables_of(snapshots)["settings"].columns
    return layout.loss_coefficients[layout.edge_positions(names, "settings")] if len(names) else np.zeros(0)


def _sites(snapshots: Tabled) -> np.ndarray:
    """The site of each column of the tables of readings, with those tables side by side."""
    sites = Sites(snapshots.graph)
    given = tables_of(snapshots)
    return np.concatenate([sites.of_kind(kind, given[name].columns, name) for kind, name in READ_TABLES.items()])


def _side_by_side(graph: FlowGraph, potentials: pd.DataFrame, sources: np.ndarray | None) -> np.ndarray:
    """The boundary's potentials, followed by the inner columns of any ``n x V`` sources."""
    layout = layout_of(graph)
    boundary = _by_vertex(graph, potentials, "potentials", np.nan)[:, layout.boundary]
    return boundary if sources is None else np.hstack([boundary, sources[:, layout.inner]])


def _by_vertex(graph: FlowGraph, table: pd.DataFrame, what: str, fill: float | np.ndarray) -> np.ndarray:
    """The table as an ``n x V`` array, with ``fill`` for the vertices that it lacks."""
    values = np.full((len(table), len(graph.vertices)), fill)
    values[:, layout_of(graph).vertex_positions(table.columns, what)] = table.to_numpy()
    return values


def _require_states(table: pd.DataFrame, what: str) -> None:
    """Refuse empty cells in a table of edge states."""
    gaps = np.isnan(table.to_numpy())
    if gaps.any():
        raise InputError(f"{what} is empty in {tables.cells(table, gaps)}. A state must be known in every row.")


def _by_edge(graph: FlowGraph, table: pd.DataFrame, what: str, fill: float | np.ndarray) -> np.ndarray:
    """A table of edge states as an ``n x E`` array, with ``fill`` for the edges that it lacks."""
    _require_states(table, what)
    values = np.full((len(table), len(graph.edges)), fill, dtype=float)
    values[:, layout_of(graph).edge_positions(table.columns, what)] = table.to_numpy()
    return values
