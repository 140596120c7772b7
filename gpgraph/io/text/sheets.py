"""Text files and workbooks as tables of strings, however they were saved."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpgraph.exceptions import InputError, listing
from gpgraph.io.text.decoding import ENCODING_ADVICE
from gpgraph.io.text.grid import Grid, guarded, plain
from gpgraph.io.text.headers import Header, Rows, find_header
from gpgraph.io.text.notices import notice

MAX_CELLS = 50_000_000
DELIMITERS = ",;\t|"
SPACES = " "
_FIRST_ROWS = 150
_CELLS_AT_ONCE = 1_000_000


class Hints(NamedTuple):
    """What is known of a table before it is read.

    Attributes:
        vocabulary: Names that its header may hold.
        is_log: Whether it holds readings. Its headers may then repeat, or be absent.
        header_row: From 1, or 0 for none, if the user has said.
        delimiter: The one between its columns, if the user has said.
        first_row: Where a table without a header begins, from 1.
    """

    vocabulary: Collection[str]
    is_log: bool = False
    header_row: int | None = None
    delimiter: str | None = None
    first_row: int = 1


@dataclass(frozen=True)
class Sheet:
    """A table as typed.

    Attributes:
        origin: The file, and the worksheet if there are several.
        cells: Under the header's names, indexed by their row number in the file.
        header_row: The header's row number; 0 if it has none.
        delimiter: None for a worksheet.
        titles: The rows above the header, by their numbers.
        headers: Of the columns that go by another name, as a repeated header does by one with a count.
        names: Those of its workbook and its worksheet, if it is one.
    """

    origin: str
    cells: Grid
    header_row: int
    delimiter: str | None
    titles: dict[int, str] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)
    names: tuple[str, ...] = ()

    def typed(self, column: str) -> str:
        """Its header as it is in the file."""
        return self.headers.get(column, column)

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.origin}, row {row}: {cause}")

    def notice(self, what: str) -> None:
        notice(f"{self.origin}: {what}.")

    def where(self, rows: np.ndarray | slice) -> "Sheet":
        return replace(self, cells=self.cells.where(rows))

    def without(self, rows: Collection[int]) -> "Sheet":
        return self.where(~self.cells.index.isin(list(rows))) if len(rows) else self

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
        name = self.column(*spellings)
        if name is None:
            raise self.error(self.header_row, f"there is no column {spellings[0]!r}, only {listing(self.cells)}.")
        return name

    def name_unused(self, used: Collection[str | None]) -> None:
        """Give notice of the title rows, and of all columns but these."""
        for what, names in (
            ("title rows", self.titles.values()),
            ("columns", [x for x in self.cells if x not in used]),
        ):
            if names:
                self.notice(f"the {what} {listing(names, len(names))} are not used")


def from_text(path: Path, content: bytes, hints: Hints) -> Sheet:
    """From UTF-8 with plain line ends."""
    if b"\0" in content:
        row = content.count(b"\n", 0, content.index(b"\0")) + 1
        raise InputError(f"{path}, row {row}: there is a NUL byte. If this is text: {ENCODING_ADVICE}.")
    if not content or content.isspace():
        raise InputError(f"{path} is empty.")
    lines = [line.decode().rstrip("\n") for line in first_lines(content)]
    marked = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "))
    if marked:
        lines[0] = ""
        hints = hints._replace(delimiter=hints.delimiter or marked[1])
    if hints.header_row is None and not hints.delimiter and _begins_with_names(content, hints.vocabulary):
        hints = hints._replace(header_row=1, delimiter=",")
    is_spaced = not any(mark in line for line in lines[len(lines) // 2 :] for mark in DELIMITERS)
    if hints.delimiter == SPACES or (hints.is_log and is_spaced and not hints.delimiter):
        tabbed = _with_tabs(content, is_padded=hints.is_log and "  " in lines[len(lines) // 2].strip())
        return replace(from_text(path, tabbed, hints._replace(delimiter="\t")), delimiter=SPACES)
    splits = {mark: [split(line, mark) for line in lines] for mark in hints.delimiter or DELIMITERS}
    header = _header(str(path), splits, hints)
    file = io.BytesIO(content)
    mark = header.delimiter.encode()
    start = sum(map(len, itertools.islice(file, header.row)))
    counts = np.fromiter(map(bytes.count, file, itertools.repeat(mark)), np.int32)
    width = int(counts.max()) + 1
    if width * len(counts) > MAX_CELLS:
        raise InputError(f"{path} has {len(counts)} rows of up to {width} columns; the limit is {MAX_CELLS} cells.")
    padded = (b" " + mark, b" \n", b"'", b'"', *({b"\t"} - {mark}))
    is_trim = content.isascii() and not content.endswith(b" ") and all(content.find(x, start) < 0 for x in padded)
    file.seek(start)
    try:
        index = pd.RangeIndex(header.row + 1, header.row + 1 + len(counts))
        grid = Grid.of_blocks(_blocks(file, header.delimiter, width), index, width, is_trim)
    except pd.errors.ParserError as error:
        cause = f"cannot be read below row {header.row + 1}; look for an unclosed quote. {error}"
        raise InputError(f"{path} {cause}") from error
    sheet = _under_header(str(path), grid, header, splits[header.delimiter], hints.is_log)
    is_cut = not content.endswith(b"\n") and len(counts) > 3 and counts[-1] < counts[-4:-1].min()
    if hints.is_log and is_cut and (last := sheet.cells.index[-1]) == index[-1]:
        sheet.notice(f"the last row, {last}, is cut short, and is not used")
        return sheet.without([last])
    return sheet


def from_grid(origin: str, table: pd.DataFrame, hints: Hints) -> Sheet:
    """From a worksheet's filled rows, numbered from 0."""
    first = table.iloc[:_FIRST_ROWS]
    rows = first.reindex(range(first.index[-1] + 1), fill_value="").to_numpy().tolist()
    header = _header(origin, {"": rows}, hints)
    table = table.loc[header.row :]
    grid = Grid.of_blocks([table.to_numpy(object)], table.index + 1, table.shape[1])
    return replace(_under_header(origin, grid, header, rows, hints.is_log), delimiter=None)


def _begins_with_names(content: bytes, vocabulary: Collection[str]) -> bool:
    """Whether the first row is known names between commas, as we write it. Such names may look like anything."""
    try:
        first = next(csv.reader(line.decode() for line in io.BytesIO(content)), [])
    except csv.Error:
        return False
    known = set(map(guarded, vocabulary))
    return len(first) > 1 and known.issuperset(first)


def _with_tabs(content: bytes, is_padded: bool) -> bytes:
    """Tabs for the blanks between cells. In columns that are padded, one blank alone is part of its cell."""
    gap = rb" {2,}" if is_padded else rb" +"
    content = re.sub(rb"(?m)^ +", b"", content)
    if b'"' not in content:
        return re.sub(gap, b"\t", content)
    return re.sub(rb'("[^"\n]*")|' + gap, lambda found: found[1] or b"\t", content)


def first_lines(content: bytes) -> Iterator[bytes]:
    """Enough lines to find the header in."""
    filled = 0
    for line in itertools.islice(io.BytesIO(content), 100 * _FIRST_ROWS):
        yield line
        filled = filled + bool(line.strip(DELIMITERS.encode() + b" \n"))
        if filled == _FIRST_ROWS:
            return


def split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        cells = None
    return [cell.strip() for cell in cells or line.split(delimiter)]


def _header(origin: str, splits: dict[str, Rows], hints: Hints) -> Header:
    if hints.header_row is None:
        return find_header(splits, set(map(plain, hints.vocabulary)), hints.is_log)
    row = (hints.header_row or hints.first_row) - 1
    if row >= min(map(len, splits.values())):
        raise InputError(f"{origin}: the header cannot be as far down as row {hints.header_row}.")
    return Header(row, max(splits, key=lambda mark: len(splits[mark][row])), not hints.header_row)


def _blocks(file: io.BytesIO, delimiter: str, width: int) -> Iterator[np.ndarray]:
    options = {"dtype": object, "na_filter": False, "skip_blank_lines": False, "skipinitialspace": True}
    size = max(_CELLS_AT_ONCE // width, 100)
    with pd.read_csv(file, sep=delimiter, names=range(width), chunksize=size, low_memory=False, **options) as reader:
        yield from (block.to_numpy() for block in reader)


def _under_header(origin: str, grid: Grid, header: Header, rows: Rows, is_log: bool) -> Sheet:
    grid = grid.headed({name: place for name, place in grid.places.items() if grid.is_filled(name).any()})
    names = list(grid.row(0).values())
    body = grid.where(slice(int(not header.is_headless), None))
    body = body.where(body.is_filled(*body))
    titles = {row + 1: " ".join(filter(None, cells)) for row, cells in enumerate(rows[: header.row]) if any(cells)}
    sheet = Sheet(origin, body, 0 if header.is_headless else int(grid.index[0]), header.delimiter, titles)
    if not len(body):
        raise sheet.error(sheet.header_row, "there is nothing below the header.")
    if header.is_headless:
        names = [f"column {place + 1}" for place in grid.places.values()]
    names[0] = re.sub(r"^#+ *(?=\w)", "", names[0])  # as numpy.savetxt writes a header
    below = list(body.row(0).values())
    is_second_header = is_log and not any(re.fullmatch(r"[-+\d.,eE]*\d", text) for text in below)
    for place, column in enumerate(body):
        if place and not names[place]:  # a cell that is merged over several columns
            if not (is_second_header and below[place]):
                stray = body[column]
                row = stray.index[stray != ""][0]
                advice = "If commas are decimal marks, part the columns by semicolons"
                raise sheet.error(row, f"{stray[row]!r} is under no header. {advice}.")
            names[place] = names[place - 1]
    columns = _numbered(names)
    repeats = {column: name for column, name in zip(columns, names, strict=True) if column != name}
    if repeats and not is_log:
        raise sheet.error(sheet.header_row, f"the header repeats {listing(dict.fromkeys(repeats.values()))}.")
    return replace(sheet, cells=body.headed(dict(zip(columns, grid.places.values(), strict=True))), headers=repeats)


def _numbered(names: list[str]) -> list[str]:
    """The second ``Flag`` becomes ``Flag #2``, or has the next count that no other header has."""
    typed = set(names)
    counts = dict[str, Iterator[int]]()
    columns = []
    for name in names:
        if name in counts:
            columns.append(next(each for count in counts[name] if (each := f"{name} #{count}") not in typed))
        else:
            counts[name] = itertools.count(2)
            columns.append(name)
    return columns
