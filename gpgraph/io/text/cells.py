"""Numbers and yes-or-no words, as people type them."""

import contextlib
import re

import numpy as np
import pandas as pd

from gpgraph.base.errors import listing
from gpgraph.io.text.quality import FAILURE
from gpgraph.io.text.sheets import Sheet
from gpgraph.io.units import SIZES, unit_word

YES_NO = {"": 0.0} | dict.fromkeys(("1", "true", "yes", "y"), 1.0) | dict.fromkeys(("0", "false", "no", "n"), 0.0)
_NOT_MEASURED = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "\u2013", "\u2014"}
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+(?:[{1}]\d*)?"
NUMBER = r"[+-]?(?:\d+[{0}]?\d*|[{0}]\d+)(?:[eE][+-]?\d+)?"
_SPACES = " \u00a0\u202f'\u2019"


def numbers(sheet: Sheet, columns: list[str]) -> pd.DataFrame:
    """The cells as floats, NaN where there is none. They share one decimal mark, which they must make plain."""
    return pd.DataFrame(_parsed(sheet, sheet.cells[columns], False)[0], sheet.cells.index, columns)


def measured(sheet: Sheet, cells: pd.DataFrame) -> tuple[np.ndarray, np.ndarray | None]:
    """As :func:`numbers`, but a cell may report a failure or name its unit. The units come too, if any does."""
    return _parsed(sheet, cells, True)


def _parsed(sheet: Sheet, cells: pd.DataFrame, are_readings: bool) -> tuple[np.ndarray, np.ndarray | None]:
    codes, texts = _distinct(cells)
    with contextlib.suppress(ValueError):
        if not np.isinf(plain := np.where(texts == "", "nan", texts).astype(float)).any():
            return plain[codes], None
    text = pd.Series(texts, dtype=object).str.replace("\u2212", "-")
    text, units = text[~text.str.lower().isin(_NOT_MEASURED)], np.full(len(texts), "", dtype=object)
    if are_readings and len(worded := text[text.str.contains(r"[^-+\d.,eE]")]):
        failed = worded[worded.str.fullmatch(FAILURE, case=False)]
        if len(failed):
            sheet.notice(f"{np.isin(codes, failed.index).sum()} cells say {listing(failed)}, and are gaps")
        parts = worded.drop(failed.index).str.extract(r"^(.*?\d)\s*([A-Za-z%].*)$").dropna()
        named = parts[1].map({unit: unit_word(unit) for unit in set(parts[1])})
        named = named[named.isin(list(SIZES))]
        text[named.index], units[named.index] = parts[0][named.index], named
        text = text.drop(failed.index)

    def fail(position: int, cause: str) -> Exception:
        row, column = divmod(int((codes == position).argmax()), cells.shape[1])
        return sheet.error(cells.index[row], f"{cells.iat[row, column]!r} under {cells.columns[column]!r} {cause}")

    fits = {mark: text.str.fullmatch(NUMBER.format(mark)) for mark in ".,"}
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
    values = np.full(len(texts), np.nan)
    values[text.index] = cleaned.to_numpy().astype(float)
    if np.isinf(values).any():
        raise fail(int(np.isinf(values).argmax()), "is too large.")
    return values[codes], units[codes] if any(units) else None


def _distinct(cells: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's place among the distinct texts. A logger has few, so each is parsed once."""
    codes, parts = np.empty(cells.shape, dtype=np.intp, order="F"), [np.empty(0, dtype=object)]
    for place, (_, column) in enumerate(cells.items()):
        own, texts = pd.factorize(column.to_numpy())
        codes[:, place] = own + sum(map(len, parts))
        parts.append(texts)
    merged, texts = pd.factorize(np.concatenate(parts))
    return merged[codes], texts


def flags(sheet: Sheet, cells: pd.Series, words: dict[str, float]) -> np.ndarray:
    """The cells through a dictionary of lower-case words. Where a blank is a gap, so is a reported failure."""
    codes, texts = pd.factorize(cells.to_numpy())
    values = []
    for place, text in enumerate(texts):
        word = re.sub(r"^([012])[.,]0*$", r"\1", text.lower())
        if word not in words and np.isnan(words[""]) and (word in _NOT_MEASURED or re.fullmatch(FAILURE, word)):
            word = ""
        if word not in words:
            row = cells.index[(codes == place).argmax()]
            raise sheet.error(row, f"{text!r} under {cells.name!r} is none of {', '.join(filter(None, words))}.")
        values.append(words[word])
    return np.array(values, dtype=float)[codes]
