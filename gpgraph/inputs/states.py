"""Known states of edges that change between snapshots: closed, a speed, or any covariate."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from gpgraph.errors import InputError, listing
from gpgraph.inputs import tables

if TYPE_CHECKING:
    from gpgraph.inputs.snapshots import Snapshots


def stack(snapshots: Snapshots, trained: Mapping[str, pd.DataFrame]) -> np.ndarray:
    """``n x E x (1 + k)`` speeds and the ``trained`` covariates, or ``n x 0 x 1`` if all edges are open."""
    for name in {*trained, *snapshots.covariates}:
        given, wanted = (set(getattr(source.get(name), "columns", ())) for source in (snapshots.covariates, trained))
        if given != wanted:
            raise InputError(
                f"The covariate {name!r} must have the edges of training; these differ: {listing(given ^ wanted)}."
            )
    graph = snapshots.graph
    # A speed says that an edge which is normally closed is running.
    normally_closed = graph._closed.copy()
    normally_closed[graph._edge_positions(snapshots.speeds.columns, "speeds")] = False
    speeds = _spread(snapshots, snapshots.speeds, "speeds", 1.0) * (
        1 - _spread(snapshots, snapshots.closed, "closed", normally_closed)
    )
    if not trained and (speeds == 1).all() and not graph._closed.any():
        return np.zeros((len(snapshots), 0, 1))
    covariates = [_spread(snapshots, snapshots.covariates[name], f"The covariate {name!r}", np.nan) for name in trained]
    return np.stack([speeds, *covariates], -1)


def check(snapshots: Snapshots) -> None:
    if (negative := snapshots.speeds.to_numpy() < 0).any():
        raise InputError(f"speeds is negative in {tables.cells(snapshots.speeds, negative)}.")
    graph, is_open = snapshots.graph, stack(snapshots, snapshots.covariates)[..., 0] > 0
    sources = snapshots._imposed()[:, len(graph.boundary) :]
    for row in np.flatnonzero(~is_open.all(axis=1)) if sources.size else ():
        incidence = graph.incidence[np.flatnonzero(is_open[row])]
        _, part = connected_components(incidence.T @ incidence, directed=False)
        if (starved := ~np.isin(part[graph._inner], part[graph._boundary]) & (np.nan_to_num(sources[row]) != 0)).any():
            raise InputError(
                f"In row {listing([snapshots.index[row]])}, closed edges cut the vertices "
                f"{listing(tables.name_index(graph.inner)[starved])} off from the boundary, yet they have sources."
            )


def _spread(snapshots: Snapshots, table: pd.DataFrame, what: str, fill: float | np.ndarray) -> np.ndarray:
    if (gaps := np.isnan(table.to_numpy())).any():
        raise InputError(f"{what} is empty in {tables.cells(table, gaps)}. A state must be known in every row.")
    values = np.full((len(table), len(snapshots.graph.edges)), fill, dtype=float)
    values[:, snapshots.graph._edge_positions(table.columns, what)] = table.to_numpy()
    return values
