"""Telling a table's readings from the rows around and among them: units, summaries, and repeats."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from gpgraph.exceptions import listing
from gpgraph.io.logs.naming import described
from gpgraph.io.logs.time_columns import header_word
from gpgraph.io.text.grid import plain
from gpgraph.io.text.headers import is_stamp
from gpgraph.io.text.sheets import Sheet

_SUMMARY = re.compile(
    r"\b(average|avg|mean|median|min(imum)?|max(imum)?|sum|(sub)?totals?|count|std ?dev|summary|rows?|records?|"
    r"page|exported|generated|printed|created|report|end of|units?|description)\b",
    re.IGNORECASE,
)
_MOST_AROUND = 30
_CHANGING_MONTHS = (3, 4, 9, 10, 11)
_SUNDAY = 6
_LAST_HOUR = 3


def data_rows(sheet: Sheet, label: str) -> tuple[Sheet, dict[int, dict[str, str]]]:
    """The sheet without its other rows, and by their numbers, the rows below the header that give kinds or units."""
    codes, texts = sheet.cells.distinct(label)
    labels = pd.Series(texts[codes], sheet.cells.index, object)
    if not labels.index.is_unique:  # its times were across, or its kinds side by side
        found = labels.map({text: _is_time(text) for text in labels.unique()}).to_numpy()
        if found.any() and len(others := labels.index[~found].unique()):
            sheet.notice(f"the rows {listing(others)}, labelled {listing(labels[~found].unique())}, are no readings")
        return sheet.where(found | ~found.any()), {}
    headers = list(labels.index[labels.to_numpy() == sheet.typed(label)]) if label else []
    usual = next((text for text in labels.iloc[len(labels) // 2 :] if _is_time(text)), "")
    if not usual and not _is_time(usual := labels.iloc[0]):
        return sheet, {}
    if plain(label) == "snapshot" and 2 * sum(map(_is_time, sample := sheet.cells.sample(label))) < len(sample):
        return sheet, {}  # they have names, of which some happen to look like times

    def is_other(text: str) -> bool:
        return bool(_SUMMARY.search(text)) or (not _is_time(text) and (not text or not _is_number(usual)))

    above, below = (_run(part.iloc[:_MOST_AROUND], is_other) for part in (labels, labels.iloc[::-1]))
    if not above and len(labels) > 1 and _is_row_of_units(sheet.cells.row(0)):
        above = [labels.index[0]]
    if len(above) == len(labels):
        return sheet, {}
    worded = np.flatnonzero(~np.char.isdigit(texts.astype("U1")))
    among = np.isin(codes, [place for place in worded if _SUMMARY.search(texts[place])])
    said = {}
    skipped = [*headers, *below, *labels.index[among].difference(above)]
    for position, row in enumerate(above):
        cells = {column: text for column, text in sheet.cells.row(position).items() if text and column != label}
        if _tells_kinds_or_units(labels[row], list(cells.values())):
            said[row] = cells
            sheet = _with_note(sheet, label, labels[row])
        else:
            skipped.append(row)
    for row in (row for row in skipped if not labels[row] and _is_number(usual)):
        if any(map(_is_number, sheet.cells.row(labels.index.get_loc(row)).values())):
            raise sheet.error(row, f"there is nothing under {label!r}.")
    skipped = sorted(set(skipped))
    if skipped:
        sheet.notice(f"the rows {listing(skipped)}, labelled {listing(labels[skipped].unique())}, are no readings")
    return sheet.without({*skipped, *above}), said


def merged(
    sheet: Sheet, keys: np.ndarray, values: np.ndarray, times: pd.Index, cause: Callable[[int], str]
) -> np.ndarray:
    """Which rows to keep, one for each key. It takes on, in ``values``, what its repeats add.

    ``cause`` words the error for the position of a row whose values differ from an earlier one's.
    """
    index = pd.Index(keys)
    if index.is_unique:
        return np.ones(len(keys), dtype=bool)
    rows = np.flatnonzero(index.duplicated(keep=False))
    is_kept = ~index.duplicated()
    first = pd.DataFrame(values[rows]).groupby(keys[rows]).transform("first").to_numpy()
    differing = rows[((values[rows] != first) & ~np.isnan(values[rows])).any(1)]
    if len(differing) and not _clocks_went_back(times[differing]):
        raise sheet.error(sheet.cells.index[differing[0]], cause(differing[0]))
    if len(differing):
        sheet.notice(
            f"the hour of {times[differing[0]]} comes twice, as when the clocks go back, and its second pass is left "
            "out. To keep both, give the timezone (--timezone)"
        )
    same = np.setdiff1d(np.flatnonzero(~is_kept), differing)
    if len(same):
        sheet.notice(f"the rows {listing(sheet.cells.index[same])} repeat earlier times, and count once")
    values[rows] = first
    return is_kept


def _with_note(sheet: Sheet, label: str, note: str) -> Sheet:
    """A unit or a zone below the header of the times counts as part of it."""
    noted = f"{sheet.typed(label)} ({note.strip('()[]')})"
    if header_word(noted) in (header_word(sheet.typed(label)), ("", "")) or any(header_word(sheet.typed(label))[1:]):
        return sheet
    return replace(sheet, headers=sheet.headers | {label: noted})


def _is_row_of_units(cells: dict[str, str]) -> bool:
    """Such as ``s, kPa, L/s``."""
    return not any(map(_is_time, cells.values())) and any((described(text) or ("", ""))[1] for text in cells.values())


def _tells_kinds_or_units(label: str, texts: list[str]) -> bool:
    """One unit is enough, since the other columns may be temperatures and voltages."""
    meanings = [described(text) or ("", "") for text in texts]
    has_unit = any(unit for _, unit in meanings) or any(re.fullmatch(r"\[.+\]", text) for text in texts)
    return has_unit or label.lower().startswith("unit") or 2 * sum(map(any, meanings)) >= max(len(texts), 1)


def _clocks_went_back(times: pd.Index) -> bool:
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None:
        return False
    is_the_night = times.month.isin(_CHANGING_MONTHS) & (times.day_of_week == _SUNDAY) & (times.hour <= _LAST_HOUR)
    spans = times.to_series().groupby(times.year).agg(lambda own: own.max() - own.min())
    return bool(is_the_night.all() and (spans <= pd.Timedelta(hours=1)).all())


def _run(labels: pd.Series, belongs: Callable[[str], bool]) -> list[int]:
    return list(labels.index[: next((count for count, text in enumerate(labels) if not belongs(text)), len(labels))])


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[+-]?[\d.,]*\d(?:[eE][+-]?\d+)?", text)) and text.count(".") < 2


def _is_time(text: str) -> bool:
    return _is_number(text) or is_stamp(text)
