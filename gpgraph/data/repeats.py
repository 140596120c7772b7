"""Joining two logs that may overlap, so that no reading counts twice."""

import numpy as np
import pandas as pd

from gpgraph.data import arrays
from gpgraph.data.sites import READ_TABLES
from gpgraph.data.snapshots import Snapshots, joined
from gpgraph.data.tables import name_index

_DIGITS = np.float32  # values that agree so far are the same, as a file need not keep them all


def merged(first: Snapshots, second: Snapshots) -> Snapshots:
    """The rows of ``first``, and then those of ``second`` that it lacks.

    A row that it has already adds only the readings that it did not have, such as those of a new logger.
    """
    both = joined(first, second)
    is_numbered = any(pd.api.types.is_integer_dtype(each.index) for each in (first, second))
    old, new = (_pairs_by_values if is_numbered else _pairs_by_labels)(both, len(first))
    for name in READ_TABLES.values():
        for table in (name, f"{name}_std"):
            values = getattr(both, table).to_numpy(copy=True)
            values[old] = np.where(np.isnan(values[old]), values[new], values[old])
            setattr(both, table, pd.DataFrame(values, both.index, getattr(both, table).columns))
    return both[np.setdiff1d(np.arange(len(both)), new)] if len(new) else both


def _pairs_by_labels(both: Snapshots, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows with one time or name, whose readings agree. If they share no reading, their conditions must agree."""
    old, new = _pairs(pd.factorize(both.index.to_flat_index())[0], count)
    conditions, readings = _values(both)
    is_shared = np.isfinite(readings[old]) & np.isfinite(readings[new])
    agree = ((readings[old] == readings[new]) | ~is_shared).all(1)
    is_same = agree & (is_shared.any(1) | np.isclose(conditions[old], conditions[new], 0, 0, equal_nan=True).all(1))
    return old[is_same], new[is_same]


def _pairs_by_values(both: Snapshots, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A row's number says nothing, so the conditions must be the same, and so must the sensors that both logs read."""
    conditions, readings = _values(both)
    is_read = np.isfinite(readings)
    is_common = is_read[:count].any(0) & is_read[count:].any(0)
    compared = np.hstack([conditions, readings[:, is_common] if is_common.any() else readings])
    keys = pd.util.hash_pandas_object(pd.DataFrame(compared + 0.0), index=False).to_numpy()  # -0 becomes 0
    firsts = ~pd.Series(keys[:count]).duplicated().to_numpy()
    places = pd.Index(keys[:count][firsts]).get_indexer(keys[count:])
    return np.flatnonzero(firsts)[places[places >= 0]], count + np.flatnonzero(places >= 0)


def _pairs(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """All pairs with one key, of one of the first ``count`` rows and a later one."""
    rows = pd.DataFrame({"key": keys, "row": np.arange(len(keys))})
    pairs = rows[:count].merge(rows[count:], on="key")
    return pairs["row_x"].to_numpy(), pairs["row_y"].to_numpy()


def _values(snapshots: Snapshots) -> tuple[np.ndarray, np.ndarray]:
    """All that is imposed, and all that is read."""
    is_imposed = snapshots.potentials.columns.isin(name_index(snapshots.graph.boundary))
    states = snapshots.sources, snapshots.closed, snapshots.speeds, snapshots.settings, *snapshots.covariates.values()
    conditions = np.hstack(
        [snapshots.potentials.to_numpy()[:, is_imposed], *(table.to_numpy(float) for table in states)]
    )
    return conditions.astype(_DIGITS), arrays.readings(snapshots)[1].astype(_DIGITS)
