"""Checks on users' tables, made once where the data enter.

Throughout, ``what`` names the table or column for error messages.
"""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.exceptions import InputError, listing

_FLAG_WORDS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False, "": False}


def name_index(names: Iterable[Hashable]) -> pd.Index:
    """An index that keeps each name as it is: tuples stay tuples, and integers never become floats."""
    return pd.Index(list(names), dtype=object, tupleize_cols=False)


def as_table(table: Any, what: str) -> pd.DataFrame:
    """``table`` as a DataFrame; a mapping of columns is accepted too."""
    if isinstance(table, pd.DataFrame):
        return table
    if not isinstance(table, Mapping):
        raise InputError(f"{what} must be a DataFrame with named columns, not {type(table).__name__}.")
    try:
        # The names are set afterwards, so that pandas does not reinterpret them.
        numbered = pd.DataFrame(dict(enumerate(table.values())))
        return numbered.set_axis(name_index(table), axis=1)
    except ValueError as error:
        raise InputError(f"{what} must hold columns of equal length: {error}.") from error


def aligned(table: pd.DataFrame, index: pd.Index, what: str) -> pd.DataFrame:
    """The table with its rows in the order of the potentials' ``index``, whose labels it must have."""
    if table.index.equals(index):
        return table

    lacking = index[~index.isin(table.index)]
    extra = table.index[~table.index.isin(index)]
    problems = []
    if len(lacking):
        problems.append(f"only potentials has {listing(lacking)}")
    if len(extra):
        problems.append(f"only {what} has {listing(extra)}")
    if not problems:
        repeated = table.index[table.index.duplicated()].append(index[index.duplicated()]).unique()
        if len(repeated):
            problems.append(f"the repeated labels {listing(repeated)} cannot be paired")

    if problems:
        raise InputError(
            f"The rows of {what} do not match those of potentials: {'; '.join(problems)}. "
            "Give every table the same index, with NaN for what was not measured."
        )
    return table.reindex(index)


def optional_column(table: pd.DataFrame, name: str) -> pd.Series:
    """A column of the table, which is all NaN if the table lacks it."""
    return table.reindex(columns=[name])[name]


def require_columns(table: pd.DataFrame, columns: Iterable[str], what: str) -> None:
    """Refuse a table that lacks any of these columns, or that repeats a column's name."""
    require_unique(table.columns, f"The columns of {what}")
    missing = [column for column in columns if column not in table.columns]
    if missing:
        raise InputError(f"{what} lacks the columns {listing(missing)}; it has {listing(table.columns)}.")


def require_unique(names: Iterable[Hashable], what: str) -> None:
    """Refuse names that repeat."""
    index = name_index(names)
    if index.has_duplicates:
        raise InputError(f"{what} repeat the names {listing(index[index.duplicated()].unique())}.")


def positions(names: Iterable[Hashable], known: Mapping[Hashable, int], what: str, kind: str) -> np.ndarray:
    """The position of each name in ``known``. ``what`` and ``kind`` word the error for those not in it."""
    names = list(names)
    unknown = list(dict.fromkeys(name for name in names if name not in known))
    if unknown:
        spelled = {str(name).strip(): name for name in known}
        alike = [spelled[str(name).strip()] for name in unknown if str(name).strip() in spelled]
        hint = f" The graph has {listing(alike)}: names must agree in type and spacing too." if alike else ""
        raise InputError(f"{what} names {listing(unknown)}, which the graph does not have as {kind}.{hint}")
    return np.array([known[name] for name in names], dtype=np.int64)


def cells(table: pd.DataFrame, mask: np.ndarray, limit: int = 4) -> str:
    """The rows and columns at which ``mask`` holds, for a message."""
    rows, columns = np.nonzero(mask)
    places = [
        f"row {listing([table.index[row]])} of {listing([table.columns[column]])}"
        for row, column in zip(rows[:limit], columns[:limit], strict=True)
    ]
    more = f" and {len(rows) - limit} more" if len(rows) > limit else ""
    return ", ".join(places) + more


def numbers(table: pd.DataFrame, what: str) -> np.ndarray:
    """A float64 copy of the table, NaN where it is empty. Text and infinities are refused."""
    if all(dtype.kind in "fiu" for dtype in set(table.dtypes)):
        values = table.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    else:
        raw = table.to_numpy(dtype=object)
        values = np.vectorize(_number, otypes=[np.float64])(raw)
        bad = np.isnan(values) & ~pd.isna(raw)
        if bad.any():
            raise InputError(f"{what} holds {listing(raw[bad], 4)}, not a number, in {cells(table, bad)}.")
    infinite = np.isinf(values)
    if infinite.any():
        raise InputError(f"{what} holds an infinite value in {cells(table, infinite)}.")
    return values


def flags(column: pd.Series, what: str) -> np.ndarray:
    """A yes-or-no column as booleans; an empty cell means no."""
    if column.dtype.kind in "bfiu" and (column.isin([0, 1]) | column.isna()).all():
        return column.eq(1).to_numpy(dtype=bool, na_value=False, copy=True)
    read = [_flag(value) for value in column]
    bad = [name for name, value in zip(column.index, read, strict=True) if value is None]
    if bad:
        raise InputError(f"{what} must be true or false (or 1 or 0), and is neither for {listing(bad)}.")
    return np.array(read, dtype=bool)


def flag_column(table: pd.DataFrame, name: str) -> np.ndarray:
    """A table's yes-or-no column as booleans; an absent column means no."""
    return flags(optional_column(table, name), f"The column {name!r}")


def _number(value: Any) -> float:
    """A cell as a real number, or NaN if it is none."""
    if isinstance(value, bool | np.bool_ | complex):
        return np.nan
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan


def _flag(value: Any) -> bool | None:
    """A cell as a boolean, or None if it is neither yes nor no."""
    if isinstance(value, str):
        return _FLAG_WORDS.get(value.strip().lower())
    if not pd.api.types.is_scalar(value):
        return None
    if pd.isna(value):
        return False
    return bool(value) if value in (0, 1) else None
