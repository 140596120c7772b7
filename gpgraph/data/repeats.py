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
    find_pairs = _pairs_by_values if is_numbered else _pairs_by_labels
    old, new = find_pairs(both, len(first))

    for read in READ_TABLES.values():
        for name in (read, f"{read}_std"):
            table = getattr(both, name)
            values = table.to_numpy(copy=True)
            values[old] = np.where(np.isnan(values[old]), values[new], values[old])
            setattr(both, name, pd.DataFrame(values, both.index, table.columns))
    return both[np.setdiff1d(np.arange(len(both)), new)] if len(new) else both


def _pairs_by_labels(both: Snapshots, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows among the first ``count``, and the later rows that repeat them, in logs whose rows have times or names.

    A repeat has the same label, and readings that agree. If the two share no reading, their conditions must agree.
    """
    labels, _ = pd.factorize(both.index.to_flat_index())
    old, new = _pairs(labels, count)
    conditions, readings = _values(both)

    is_shared = np.isfinite(readings[old]) & np.isfinite(readings[new])
    readings_agree = ((readings[old] == readings[new]) | ~is_shared).all(1)
    conditions_agree = np.isclose(conditions[old], conditions[new], rtol=0, atol=0, equal_nan=True).all(1)
    is_same = readings_agree & (is_shared.any(1) | conditions_agree)
    return old[is_same], new[is_same]


def _pairs_by_values(both: Snapshots, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows among the first ``count``, and the later rows that repeat them, in logs whose rows are only numbered.

    A row's number says nothing, so a repeat has the same conditions, and the same values at the sensors of both logs.
    """
    conditions, readings = _values(both)
    is_read = np.isfinite(readings)
    is_common = is_read[:count].any(0) & is_read[count:].any(0)
    if is_common.any():
        readings = readings[:, is_common]
    compared = np.hstack([conditions, readings]) + 0.0  # -0 becomes 0
    keys = pd.util.hash_pandas_object(pd.DataFrame(compared), index=False).to_numpy()

    distinct = np.flatnonzero(~pd.Series(keys[:count]).duplicated().to_numpy())
    places = pd.Index(keys[distinct]).get_indexer(keys[count:])
    is_repeat = places >= 0
    return distinct[places[is_repeat]], count + np.flatnonzero(is_repeat)


def _pairs(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of one of the first ``count`` rows and a later row with the same key."""
    rows = pd.DataFrame({"key": keys, "row": np.arange(len(keys))})
    pairs = rows[:count].merge(rows[count:], on="key")
    return pairs["row_x"].to_numpy(), pairs["row_y"].to_numpy()


def _values(snapshots: Snapshots) -> tuple[np.ndarray, np.ndarray]:
    """All that is imposed, and all that is read, each with a row for each snapshot and rounded for comparison."""
    is_imposed = snapshots.potentials.columns.isin(name_index(snapshots.graph.boundary))
    potentials = snapshots.potentials.to_numpy()[:, is_imposed]
    others = [snapshots.sources, snapshots.closed, snapshots.speeds, snapshots.settings, *snapshots.covariates.values()]
    conditions = np.hstack([potentials, *(table.to_numpy(float) for table in others)])
    _, readings, _ = arrays.readings(snapshots)
    return conditions.astype(_DIGITS), readings.astype(_DIGITS)
