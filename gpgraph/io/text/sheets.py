"""Text files and workbooks as tables of strings, however they were saved."""

import io
import re
import unicodedata
import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from gpgraph.base.errors import DataWarning, InputError, listing
from gpgraph.io.text.decoding import decode

MAX_CELLS = 50_000_000
_DELIMITERS = ",;\t|"
_TITLE_ROWS = 30
FORMULA_START = r"[=+\-@]"


@dataclass(frozen=True)
class Sheet:
    """A table as typed.

    Attributes:
        origin: The file, and the worksheet if there are several.
        cells: Trimmed strings under the header's names, indexed by their row number in the file.
        header_row: The header's row number.
        delimiter: None for a worksheet.
    """

    origin: str
    cells: pd.DataFrame
    header_row: int
    delimiter: str | None

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.origin}, row {row}: {cause}")

    def notice(self, what: str) -> None:
        warnings.warn(f"{self.origin}: {what}.", DataWarning, stacklevel=2)

    def without(self, rows: Collection[int]) -> "Sheet":
        return replace(self, cells=self.cells.drop(index=list(rows))) if len(rows) else self

    def first(self, *spellings: str) -> str | None:
        """The column of the first of the spellings that has one."""
        return next(filter(None, map(self.column, spellings)), None)

    def column(self, *spellings: str) -> str | None:
        """The column whose header is one of the spellings, in any case."""
        found = [name for name in self.cells if plain(name) in spellings]
        if len(found) > 1:
            raise self.error(self.header_row, f"the columns {listing(found)} mean the same. Keep one.")
        return found[0] if found else None

    def required(self, *spellings: str) -> str:
        if (name := self.column(*spellings)) is None:
            raise self.error(self.header_row, f"there is no column {spellings[0]!r}, only {listing(self.cells)}.")
        return name


def plain(header: str) -> str:
    return re.sub(r"[\s_-]+", " ", composed(header).casefold()).strip()


def composed(text: str) -> str:
    """macOS stores an accent apart from its letter; both forms are one name."""
    return text if text.isascii() else unicodedata.normalize("NFC", text)


def read_text(path: Path, vocabulary: Collection[str], encoding: str | None) -> Sheet:
    return from_text(path, decode(path, vocabulary, encoding), vocabulary)


def from_text(path: Path, text: str, vocabulary: Collection[str]) -> Sheet:
    """The delimiter and the header are those that give the most names in ``vocabulary``."""
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    words, lines = {plain(word) for word in vocabulary}, text.split("\n")
    if "\0" in text:
        raise InputError(
            f"{path}, row {text[: text.index(chr(0))].count(chr(10)) + 1}: there is a NUL byte; is this text?"
        )
    if not text or text.isspace():
        raise InputError(f"{path} is empty.")
    filled = [row for row, line in enumerate(lines[:10_000]) if line.strip(_DELIMITERS + " ")][:_TITLE_ROWS] or [0]
    options = [(row, delimiter) for row in filled for delimiter in _DELIMITERS]
    start, delimiter = max(options, key=lambda at: _familiarity(lines[at[0]].split(at[1]), words))
    width = max(line.count(delimiter) for line in lines[start:]) + 1
    if width * len(lines) > MAX_CELLS:
        raise InputError(f"{path} has {len(lines)} rows of up to {width} columns; the limit is {MAX_CELLS} cells.")
    try:
        grid = pd.read_csv(
            io.BytesIO((body := text[sum(len(line) + 1 for line in lines[:start]) :]).encode()),
            sep=delimiter,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise InputError(f"{path} cannot be read below row {start + 1}; look for an unclosed quote. {error}") from error
    padded = (f" {delimiter}", " \n", "'", '"', *({"\t"} - {delimiter}))
    is_trim = body.isascii() and not body.endswith(" ") and not any(mark in body for mark in padded)
    return _under_header(str(path), grid.set_axis(grid.index + start), delimiter, is_trim)


def from_grid(origin: str, grid: pd.DataFrame, vocabulary: Collection[str]) -> Sheet:
    words = {plain(word) for word in vocabulary}
    start = max(range(min(len(grid), _TITLE_ROWS)), key=lambda row: _familiarity(list(grid.iloc[row]), words))
    return _under_header(origin, grid.iloc[start:], None)


def _familiarity(cells: list[str], words: set[str]) -> tuple[bool, bool, int]:
    """Headers are the first row with two known names, else the widest with one; ``max`` keeps the first of equals."""
    typed = [plain(cell.strip(" \"'")) for cell in cells]
    known = sum(cell in words for cell in typed)
    near = sum(cell in words or not words.isdisjoint(re.split(r"[\s(\[./:]+", cell)[:2]) for cell in typed)
    has_numbers = any(
        re.fullmatch(r"\d+\.\d+|\d+:\d\d.*|\d{4} \d\d \d\d.*", cell) for cell in typed if cell not in words
    )
    is_header = known > 1 or (near > 1 and not has_numbers)
    return (
        is_header,
        is_header or ((known > 0 or (near > 0 and not has_numbers)) and len(cells) > 1),
        0 if is_header or has_numbers or not near else sum(map(bool, typed)),
    )


def _trimmed(column: np.ndarray) -> np.ndarray:
    """An apostrophe before a formula's first character is how a spreadsheet, and our writer, keep a name as text."""
    codes, texts = pd.factorize(column)
    trimmed = (composed(text.strip()) for text in texts)
    kept = [text[1:] if text[:1] == "'" and re.match(FORMULA_START, text[1:]) else text for text in trimmed]
    return np.array(kept, dtype=object)[codes]


def _under_header(origin: str, grid: pd.DataFrame, delimiter: str | None, is_trim: bool = False) -> Sheet:
    columns = [column.to_numpy(dtype=object) for _, column in grid.items()]
    columns = columns if is_trim else list(map(_trimmed, columns))
    columns = [column for column in columns if any(column)]
    is_blank = np.ones(len(grid), dtype=bool)
    for column in columns:
        is_blank[is_blank] = column[is_blank] == ""
    is_blank[0] = True
    rows = grid.index[~is_blank] + 1
    cells = pd.DataFrame(dict(enumerate(column[~is_blank] for column in columns)), rows, dtype=object, copy=False)
    cells.columns = names = pd.Index([column[0] for column in columns], dtype=object)
    sheet = Sheet(origin, cells, int(grid.index[0]) + 1, delimiter)
    if "" in names[1:]:
        stray = sheet.cells.iloc[:, 1 + list(names[1:]).index("")]
        row = stray.index[stray != ""][0]
        raise sheet.error(
            row, f"{stray[row]!r} is under no header. If commas are decimal marks, part the columns by semicolons."
        )
    if names.has_duplicates:
        raise sheet.error(sheet.header_row, f"the header repeats {listing(names[names.duplicated()])}.")
    if sheet.cells.empty:
        raise sheet.error(sheet.header_row, "there is nothing below the header.")
    return sheet
