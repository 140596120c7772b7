"""Numbers and yes-or-no words, as people type them."""

import contextlib
import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpgraph.data.units import SIZES, unit_word
from gpgraph.exceptions import InputError, listing
from gpgraph.io.text.quality import FAILURE
from gpgraph.io.text.sheets import Sheet
from gpgraph.io.text.workbook import UNCOMPUTED

YES_NO = {"": 0.0} | dict.fromkeys(("1", "true", "yes", "y"), 1.0) | dict.fromkeys(("0", "false", "no", "n"), 0.0)
_NOT_MEASURED = {"", "na", "n/a", "#n/a", "nan", "null", "none", "\\n", "-", "--", "\u2013", "\u2014"}
_OPEN = ("open", "opened", "inf", "+inf")
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+(?:[{1}]\d*)?"
NUMBER = r"[+-]?(?:\d+[{0}]?\d*|[{0}]\d+)(?:[eE][+-]?\d+)?"
_SPACES = " \u00a0\u202f'\u2019"
_WITH_MARK = {
    mark: re.compile(f"{NUMBER.format(mark)}|{_GROUPED.format(other + _SPACES, mark)}") for mark, other in (".,", ",.")
}


class Measured(NamedTuple):
    """``rows x columns`` values, and for the columns in which any cell names a unit, each cell's."""

    values: np.ndarray
    units: dict[str, np.ndarray]


def numbers(sheet: Sheet, header: str) -> pd.Series:
    """A column as floats, NaN where there is none."""
    return pd.Series(number_columns(sheet, [header])[:, 0], sheet.cells.index, name=header)


def number_columns(sheet: Sheet, headers: list[str]) -> np.ndarray:
    """``rows x columns`` floats, NaN where there is none. The columns share one decimal mark."""
    values, units = _parsed(sheet, headers, False)
    for place, header in enumerate(headers):
        values[:, place] /= np.where(units.get(header, "") == "percent", 100, 1)
    return values


def measured(sheet: Sheet, headers: list[str], settings: Collection[str] = ()) -> Measured:
    """A cell may report a failure or name its unit. All share one decimal mark, which they must make plain.

    In the columns of ``settings`` a cell may say ``open``, which is infinite.
    """
    return _parsed(sheet, headers, True, settings)


class _Column:
    """One's distinct texts, as ``digits`` that are empty where there is no number."""

    def __init__(self, sheet: Sheet, header: str, is_reading: bool, may_be_open: bool):
        self.sheet = sheet
        self.header = header
        (self.codes, self.typed) = sheet.cells.distinct(header)
        self.digits = self.typed
        self.failures = dict[str, int]()
        self.units: np.ndarray | None = None
        self.is_open = np.zeros(len(self.typed), bool)
        if may_be_open:
            self.is_open[:] = [text.lower() in _OPEN for text in self.typed]
        joined = "\n".join(self.typed)
        if not re.fullmatch(r"[-\d.,\n]*", joined) or re.search("(?m)^-+$", joined):
            self._part_words(is_reading)
            joined = "\n".join(self.digits)
        self.has_marks = "," in joined or "." in joined
        self.known = {mark: self._plainly(joined, mark) for mark in ".,"}
        self.marks = [mark for mark in ".," if self.known[mark] is not None or self.misfit(mark) is None]
        if not self.marks:
            fits = np.array(
                [[bool(not text or form.fullmatch(text)) for text in self.digits] for form in _WITH_MARK.values()]
            )
            if not fits.any(0).all():
                raise self.error(fits.any(0).argmin(), "is not a number. Leave the cell empty if nothing was measured.")
            raise self.error(fits[fits.sum(1).argmax()].argmin(), "has another decimal mark than the rest.")

    def misfit(self, mark: str) -> int | None:
        """The first text that is no number with that decimal mark."""
        fits = _WITH_MARK[mark].fullmatch
        return next((place for place, text in enumerate(self.digits) if text and not fits(text)), None)

    def values(self, mark: str) -> np.ndarray:
        found = self.known[mark]
        if found is None:
            dropped = re.compile(f"[{_SPACES}{',' if mark == '.' else '.'}]")
            found = np.array([float(dropped.sub("", text).replace(",", ".") or "nan") for text in self.digits])
        if np.isinf(found).any():
            raise self.error(np.isinf(found).argmax(), "is too large.")
        return np.where(self.is_open, np.inf, found)[self.codes]

    def error(self, place: int | np.integer, cause: str) -> InputError:
        row = self.sheet.cells.index[(self.codes == place).argmax()]
        return self.sheet.error(row, f"{self.typed[place]!r} under {self.header!r} {cause}")

    def _plainly(self, joined: str, mark: str) -> np.ndarray | None:
        if re.search(r"[^-+\deE\n" + mark + "]", joined) is None:
            with contextlib.suppress(ValueError):
                return np.array([float(text or "nan") for text in joined.replace(",", ".").split("\n")])
        return None

    def _part_words(self, is_reading: bool) -> None:
        self.digits = self.typed.copy()
        units = np.full(len(self.typed), "", object)
        counts = np.bincount(self.codes)
        for place, text in enumerate(self.typed):
            if re.fullmatch(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?", text):
                continue
            self.digits[place] = text = (
                "" if text.lower() in _NOT_MEASURED or self.is_open[place] else text.replace("\u2212", "-")
            )
            if is_reading and re.fullmatch(rf"{FAILURE}|[+-]?inf(?:inity)?|[<>]=? ?[-\d.,]+", text, re.IGNORECASE):
                self.digits[place], self.failures[text] = "", int(counts[place])
            elif (parts := re.fullmatch(r"(.*?\d)\s*((?:[^\W\d]|%).*)", text)) and (unit := unit_word(parts[2])) in (
                SIZES if is_reading else ["percent"]
            ):
                self.digits[place] = parts[1]
                units[place] = unit
        self.units = units if any(units) else None


def _parsed(sheet: Sheet, headers: list[str], are_readings: bool, settings: Collection[str] = ()) -> Measured:
    """A column at a time, so that a large table's texts are never all there at once."""
    found = Measured(np.empty((len(sheet.cells), len(headers)), order="F"), {})
    if not len(sheet.cells):
        return found
    failures = Counter[str]()
    witnesses = dict[str, InputError]()
    undecided = dict[int, InputError | None]()
    for place, header in enumerate(headers):
        column = _Column(sheet, header, are_readings, header in settings)
        failures.update(column.failures)
        if column.units is not None:
            found.units[header] = column.units[column.codes]
        if len(column.marks) == 1 and column.marks[0] not in witnesses:
            witness = column.misfit("." if column.marks == [","] else ",") or 0
            witnesses[column.marks[0]] = column.error(witness, "has another decimal mark than the rest.")
        if len(witnesses) == 2:
            raise witnesses[column.marks[0]]
        if len(column.marks) == 2 and column.has_marks:
            cause = "could have a decimal comma or a mark of thousands. Write it with a decimal point."
            comma = next((at for at, text in enumerate(column.digits) if "," in text), None)
            undecided[place] = None if comma is None else column.error(comma, cause)
        found.values[:, place] = column.values(column.marks[0])
    doubt = next(filter(None, undecided.values()), None)
    if doubt and not witnesses and sheet.delimiter != ";":
        raise doubt
    for place in undecided if "," in witnesses or (doubt and not witnesses) else ():
        found.values[:, place] = _Column(sheet, headers[place], are_readings, headers[place] in settings).values(",")
    count = failures.pop(UNCOMPUTED, 0)
    if count:
        advice = "Open the workbook in a spreadsheet and save it again"
        sheet.notice(f"{count} cells hold a formula whose value was never saved, and are gaps. {advice}")
    if failures:
        sheet.notice(f"{failures.total()} cells say {listing(failures)}, and are gaps")
    return found


def flags(sheet: Sheet, header: str, words: dict[str, float]) -> np.ndarray:
    """A column through a dictionary of lower-case words. Where a blank is a gap, so is a reported failure."""
    codes, texts = sheet.cells.distinct(header)
    values = []
    failed = list[str]()
    for place, text in enumerate(texts):
        word = re.sub(r"^([012])[.,]0*$", r"\1", text.lower())
        if word not in words and np.isnan(words[""]) and (word in _NOT_MEASURED or re.fullmatch(FAILURE, word)):
            word, failed = "", failed + [text] * (word not in _NOT_MEASURED)
        if word not in words:
            row = sheet.cells.index[(codes == place).argmax()]
            raise sheet.error(row, f"{text!r} under {header!r} is none of {', '.join(filter(None, words))}.")
        values.append(words[word])
    if failed:
        sheet.notice(f"cells under {header!r} say {listing(failed)}, and are gaps")
    return np.array(values, dtype=float)[codes]
