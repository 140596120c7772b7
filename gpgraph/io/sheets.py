"""Text files and workbooks as tables of strings, however they were saved."""

import codecs
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import charset_normalizer
import pandas as pd

from gpgraph.base.errors import DataWarning, InputError, listing

MAX_BYTES, MAX_CELLS = 500 * 2**20, 50_000_000
_DELIMITERS = ",;\t|"
_TITLE_ROWS = 30
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949", "cp950"]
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


def worksheets(path: Path) -> dict[str, pd.DataFrame]:
    """Every worksheet that holds anything, as strings."""
    _check_size(path, path.stat().st_size)
    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(path, sum(entry.file_size for entry in archive.infolist()))
        sheets = pd.read_excel(
            path, sheet_name=None, header=None, dtype=object, keep_default_na=False, engine="openpyxl"
        )
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error class of its own
        raise InputError(f"{path} is not a readable xlsx workbook: {error}") from error
    return {name: grid.fillna("").map(_typed) for name, grid in sheets.items() if not grid.empty}


def read_text(path: Path, vocabulary: Collection[str], encoding: str | None) -> Sheet:
    """Read a delimited file. The delimiter and the header are those that give the most names in ``vocabulary``."""
    text = decode(path, vocabulary, encoding).replace("\r\n", "\n").replace("\r", "\n")
    words, lines = {plain(word) for word in vocabulary}, text.split("\n")
    if "\0" in text:
        raise InputError(
            f"{path}, row {text[: text.index(chr(0))].count(chr(10)) + 1}: there is a NUL byte; is this text?"
        )
    if not text.strip():
        raise InputError(f"{path} is empty.")
    filled = [row for row, line in enumerate(lines[:10_000]) if line.strip(_DELIMITERS + " ")][:_TITLE_ROWS] or [0]
    options = [(row, delimiter) for row in filled for delimiter in _DELIMITERS]
    start, delimiter = max(options, key=lambda at: _familiarity(lines[at[0]].split(at[1]), words))
    width = max(line.count(delimiter) for line in lines[start:]) + 1
    if width * len(lines) > MAX_CELLS:
        raise InputError(f"{path} has {len(lines)} rows of up to {width} columns; the limit is {MAX_CELLS} cells.")
    try:
        grid = pd.read_csv(
            io.StringIO("\n".join(lines[start:])),
            sep=delimiter,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise InputError(f"{path} cannot be read below row {start + 1}; look for an unclosed quote. {error}") from error
    return _under_header(str(path), grid.set_axis(grid.index + start), delimiter)


def from_grid(origin: str, grid: pd.DataFrame, vocabulary: Collection[str]) -> Sheet:
    words = {plain(word) for word in vocabulary}
    start = max(range(min(len(grid), _TITLE_ROWS)), key=lambda row: _familiarity(list(grid.iloc[row]), words))
    return _under_header(origin, grid.iloc[start:], None)


def decode(path: Path, vocabulary: Collection[str], encoding: str | None) -> str:
    _check_size(path, path.stat().st_size)
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook, not text. Save it as CSV, or as xlsx under that ending.")
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not marked and raw[:200].count(0) > len(raw[:200]) / 8:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(marked or ("utf-8" if raw.startswith(codecs.BOM_UTF8) else encoding) or "utf-8").lstrip(
            "\ufeff"
        )
    except LookupError as error:
        raise InputError(f"There is no encoding {encoding!r}.") from error
    except UnicodeDecodeError as error:
        if marked or encoding:
            row = raw[: error.start].count(b"\n") + 1
            raise InputError(f"{path}, row {row}: this is not {marked or encoding} text.") from error
    return _decode_legacy(path, raw, vocabulary)


def _decode_legacy(path: Path, raw: bytes, vocabulary: Collection[str]) -> str:
    """The code page in which the graph's names appear; failing that the detector's, with a warning."""
    readings = {page: text for page in _CODE_PAGES if "\ufffd" not in (text := raw.decode(page, "replace"))}
    if not readings:
        raise InputError(f"{path} is in no known encoding. Save it as UTF-8, or name its encoding.")
    accented = [word for word in vocabulary if not word.isascii()][:200]
    matches = {page: sum(word in text for word in accented) for page, text in readings.items()}
    if max(matches.values()):
        return readings[max(matches, key=matches.__getitem__)]
    ranked = charset_normalizer.from_bytes(raw, cp_isolation=list(readings))
    best = ranked.best()
    # A few accents fit many code pages equally well, and the Western one is by far the commonest.
    tied = {
        page for match in ranked if best and match.chaos <= best.chaos + 0.1 for page in match.could_be_from_charset
    }
    page = (
        "cp1252"
        if "cp1252" in readings and ("cp1252" in tied or best is None)
        else best.encoding
        if best
        else next(iter(readings))
    )
    text = raw.decode(page, "replace")
    example = re.search(r"\w*[^\x00-\x7f]+\w*", text)
    message = f"{path} was read as {page}, giving {example and example[0]!r}. If that is wrong, name its encoding."
    warnings.warn(message, DataWarning, stacklevel=2)
    return text


def _familiarity(cells: list[str], words: set[str]) -> tuple[bool, bool]:
    """Headers are the first row with two known names; ``max`` keeps the first of equals."""
    known = sum(plain(cell.strip(" \"'")) in words for cell in cells)
    return known > 1, known > 0 and len(cells) > 1


def _under_header(origin: str, grid: pd.DataFrame, delimiter: str | None) -> Sheet:
    # An apostrophe before a formula's first character is how a spreadsheet, and our writer, keep a name as text.
    grid = (
        grid.fillna("")
        .astype(object)
        .map(lambda cell: composed(cell.strip()))
        .replace(f"^'(?={FORMULA_START})", "", regex=True)
    )
    grid = grid.set_axis(grid.index + 1)
    header, cells = grid.iloc[0], grid.iloc[1:]
    cells = cells[(cells != "").any(axis=1)]
    used = (header != "") | (cells != "").any()
    sheet = Sheet(origin, cells.loc[:, used].set_axis(list(header[used]), axis=1), int(grid.index[0]), delimiter)
    names = sheet.cells.columns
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


def _typed(value: object) -> str:
    """A worksheet's value as text. Fractions get an exponent, which cannot be mistaken for a mark of thousands."""
    if isinstance(value, float):
        return f"{value!r}e0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", repr(value)) else repr(value)
    return str(value)


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path} holds {size / 2**20:.0f} MB; the limit is {MAX_BYTES // 2**20} MB.")
