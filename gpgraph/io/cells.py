"""Numbers, times and yes-or-no words, as people type them."""

import re
import warnings

import numpy as np
import pandas as pd

from gpgraph.io.sheets import Sheet, plain

_NOT_MEASURED = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "\u2013", "\u2014"}
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+(?:[{1}]\d*)?"
_NUMBER = r"[+-]?(?:\d+[{0}]?\d*|[{0}]\d+)(?:[eE][+-]?\d+)?"
_SPACES = " \u00a0\u202f'\u2019"
_CLOCK = r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
_DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d[- ]?[A-Za-z]{3,9}\.?[- ,]*\d|[A-Za-z]{3,9}\.? \d{1,2},? \d{4}|\d{8}T\d"


def numbers(sheet: Sheet, columns: list[str], rows: pd.Index | None = None) -> pd.DataFrame:
    """The cells as floats, NaN where nothing was measured. They share one decimal mark, which they must make plain."""
    cells = sheet.cells[columns] if rows is None else sheet.cells.loc[rows, columns]
    text = pd.Series(cells.to_numpy().ravel(), dtype=object).str.replace("\u2212", "-")
    text = text[~text.str.lower().isin(_NOT_MEASURED)]

    def fail(position: int, cause: str) -> Exception:
        row, column = divmod(position, len(columns))
        return sheet.error(cells.index[row], f"{cells.iat[row, column]!r} under {columns[column]!r} {cause}")

    fits = {mark: text.str.fullmatch(_NUMBER.format(mark)) for mark in ".,"}
    for mark, other in (".,", ",."):
        fits[mark] |= (
            text[~fits[mark]]
            .str.fullmatch(_GROUPED.format(other + _SPACES, mark))
            .reindex(text.index, fill_value=False)
        )
    if (bad := ~(fits["."] | fits[","])).any():
        raise fail(bad.idxmax(), "is not a number. Leave the cell empty if nothing was measured.")
    mark = "." if fits["."].all() else ","
    if not fits[mark].all():
        raise fail(
            (~fits[min(fits, key=lambda mark: -fits[mark].sum())]).idxmax(), "has another decimal mark than the rest."
        )
    if mark == "." and fits[","].all() and (comma := text.str.contains(",")).any():
        if sheet.delimiter != ";":
            raise fail(
                comma.idxmax(), "could have a decimal comma or a mark of thousands. Write it with a decimal point."
            )
        mark = ","
    cleaned = text.str.replace(f"[{_SPACES}{',' if mark == '.' else '.'}]", "", regex=True).str.replace(",", ".")
    values = np.full(cells.size, np.nan)
    values[text.index] = cleaned.to_numpy().astype(float)
    if np.isinf(values).any():
        raise fail(int(np.isinf(values).argmax()), "is too large.")
    return pd.DataFrame(values.reshape(cells.shape), cells.index, cells.columns)


def flags(sheet: Sheet, column: str, words: dict[str, float], rows: pd.Index | None = None) -> pd.Series:
    """The column through a dictionary of lower-case words."""
    cells = sheet.cells[column] if rows is None else sheet.cells.loc[rows, column]
    values = cells.str.lower().str.replace(r"^([01])[.,]0*$", r"\1", regex=True).map(words)
    if values.isna().any():
        row = values.isna().idxmax()
        raise sheet.error(row, f"{cells[row]!r} under {column!r} is none of {', '.join(filter(None, words))}.")
    return values.astype(float)


def labels(sheet: Sheet, column: str, dayfirst: bool | None) -> pd.Index:
    """Row labels: numbers, durations or timestamps if all are such, and otherwise the text as typed."""
    text = sheet.cells[column]
    if (empty := text == "").any():
        raise sheet.error(empty.idxmax(), f"there is nothing under {column!r}.")
    is_only_label = sheet.column("snapshot") is None
    if (
        is_only_label
        and plain(column).startswith(("time", "date"))
        and text.str.fullmatch(r"[345]\d{4}(?:[.,]\d+)?").all()
    ):
        raise sheet.error(
            text.index[0],
            f"{text.iloc[0]!r} could be a spreadsheet's day number. Format the column as dates, or head it 'seconds'.",
        )
    if text.str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
        return pd.Index(text.astype("int64"))
    if text.str.fullmatch(_NUMBER.format(".,")).all() and not text.str.match(r"0\d").any():
        return pd.Index(numbers(sheet, [column])[column])
    if text.str.fullmatch(_CLOCK).all():
        parts = text.str.extract(_CLOCK).fillna("0").astype(float)
        return pd.Index(pd.to_timedelta(parts @ np.array([3600, 60, 1]), unit="s"))
    if text.str.fullmatch(r"\d+ days? \d+:\d\d:[\d.]+").all():
        return pd.Index(pd.to_timedelta(text))
    if text.str.contains(_DATE).any():
        return _timestamps(sheet, text, dayfirst)
    return pd.Index(text, dtype=object)


def _timestamps(sheet: Sheet, text: pd.Series, dayfirst: bool | None) -> pd.Index:
    leading = text.str.extract(r"^(\d{1,2})([-/.])(\d{1,2})[-/.]\d").dropna()
    if dayfirst is None and len(leading):
        first, second = leading[0].astype(int), leading[2].astype(int)
        if (first > 12).any() or (second > 12).any() or (leading[1] == ".").all():
            dayfirst = not (second > 12).any()
        elif (first != second).any():
            row = (first != second).idxmax()
            raise sheet.error(
                row, f"{text[row]!r} could be day first or month first. Say which (dayfirst), or write 2026-01-31."
            )
    if len(leading) and (bad := leading[2 if dayfirst else 0].astype(int) > 12).any():
        raise sheet.error(bad.idxmax(), f"{text[bad.idxmax()]!r} has day and month in another order than the rest.")
    zoned = text.str.contains(r"\d:\d\d(?::[\d.]+)?\s*(?:Z|UTC|GMT|[+-]\d\d:?\d{0,2})$")
    if zoned.any() and not zoned.all():
        raise sheet.error((~zoned).idxmax(), f"{text[(~zoned).idxmax()]!r} has no time zone, and other rows have.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # pandas would apply dayfirst to 2026-01-02 as well.
        parsed = {
            value: pd.to_datetime(
                value, dayfirst=bool(dayfirst) and not re.match(r"\d{4}", value), errors="coerce", utc=zoned.any()
            )
            for value in text.unique()
        }
    stamps = pd.DatetimeIndex([parsed[value] for value in text]).as_unit("us")
    if stamps.hasnans:
        row = text.index[stamps.isna()][0]
        raise sheet.error(row, f"{text[row]!r} is not a date, and other rows are.")
    return stamps
