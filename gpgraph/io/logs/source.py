"""The tables of a folder, a workbook or one file, by name."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from gpgraph.exceptions import InputError, listing
from gpgraph.io.logs.calibration_file import calibration_sheet, is_calibration
from gpgraph.io.logs.naming import COVARIATE, KIND_WORDS, NOISE_TABLES, kind_and_unit
from gpgraph.io.logs.shapes import with_times_down
from gpgraph.io.logs.time_columns import TIME_WORDS, label_columns
from gpgraph.io.text import sheets
from gpgraph.io.text.decoding import as_utf8, read_text, readable
from gpgraph.io.text.documents import read_json
from gpgraph.io.text.grid import plain
from gpgraph.io.text.notices import quietly
from gpgraph.io.text.prose import is_prose, looks_like_a_log
from gpgraph.io.text.sheets import Hints, Sheet
from gpgraph.io.text.workbook import worksheets

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".prn")
CALIBRATION = ".dat"
OTHER_TABLES = ("edges", "vertices", "times", "tags")
_UNREADABLE = (".xls", ".ods", ".xlsb", ".numbers")
_OTHER_FORMATS = (".parquet", ".feather", ".gz", ".zip", ".h5", ".pkl", ".mat", ".npy", ".xml")
_BYTE_ORDER_MARKS = b"\xef\xbb\xbf\xff\xfe"
_OUR_RESULTS = ("mean", "mode")
# in bytes, and of a worksheet
_GLANCE = 2**18
_GLANCED_ROWS = 200


def table_name(stem: str) -> str:
    if stem.lower().startswith(COVARIATE):
        return COVARIATE + stem.strip()[len(COVARIATE) :]
    return plain(stem).replace(" ", "_")


def is_table_name(name: str) -> bool:
    return name in (*KIND_WORDS, *NOISE_TABLES, *OTHER_TABLES, "readings") or name.startswith(COVARIATE)


class _Entry(NamedTuple):
    origin: str
    file: Path
    grid: pd.DataFrame | None = None
    worksheet: str = ""
    names: tuple[str, ...] = ()


def is_note(file: Path) -> bool:
    """Whether it is a text such as ``SOURCE.txt``, which only happens to have a table's name."""
    return _is_note(_Entry(str(file), file))


def _is_note(entry: _Entry) -> bool:
    return (entry.file.suffix.lower() == ".txt" or bool(entry.worksheet)) and is_prose(_first_lines(entry))


def _is_calibration(entry: _Entry) -> bool:
    return entry.file.suffix.lower() in (CALIBRATION, ".txt") and is_calibration(_first_lines(entry))


def _has_vessels(path: Path) -> bool:
    with readable(path) as file:
        return b'"vessels"' in file.read().replace(b"\0", b"")  # in any encoding


def _first_lines(entry: _Entry) -> list[str]:
    """Only their ASCII characters are right, but so they are in any encoding."""
    if entry.grid is not None:
        return ["\t".join(row) for row in entry.grid[:_GLANCED_ROWS].to_numpy()]
    with readable(entry.file) as file:
        start = file.read(_GLANCE).replace(b"\0", b"").lstrip(_BYTE_ORDER_MARKS)
    return start.decode("ascii", "replace").splitlines()


class Source:
    """Calibration files, and tables whose names mean nothing, are kept under their origin as their name.

    Attributes:
        unreadable: By its name, why a file that may hold readings could not be opened.
        notes: The origins of texts that only have a table's name.
    """

    def __init__(self, path: Path, encoding: str | None):
        if not path.exists():
            raise InputError(f"There is no file or folder {path}.")
        self.path = path
        self.encoding = encoding
        self.unreadable: dict[str, str] = {}
        self.notes: list[str] = []
        self.files = [path]
        if path.is_dir():
            self.files = sorted(file for file in path.iterdir() if file.name[0] not in ".~" and not file.is_dir())
        self._tables: dict[str, _Entry] = {}
        self._glances: dict[str, list[str]] = {}
        self._failures: dict[str, str] = {}
        for file in self.files:
            try:
                entries = self._entries(file)
            except InputError as error:
                if file is path or table_name(file.stem) in OTHER_TABLES:
                    raise
                self.unreadable[file.name] = str(error)
                continue
            for stem, entry in entries.items():
                self._add(stem, entry, len(entries) == 1)
        self.names = list(self._tables)
        for file in (file for file in self.files if file.suffix.lower() in _OTHER_FORMATS):
            name = table_name(file.name.partition(".")[0])
            if kind_and_unit(name) and KIND_WORDS.get(name, name) not in self._tables:
                self.unreadable[file.name] = f"{file} cannot be read. Save it as xlsx or CSV."

    def sheet(self, name: str, hints: Hints) -> Sheet:
        if name not in self._tables:
            raise InputError(f"{self.path} has no table {name!r}, such as {name}.csv, and no EPANET file.")
        _, file, grid, *_ = self._tables[name]
        if grid is None and self.is_calibration(name):
            return calibration_sheet(file, read_text(file, self.encoding))
        return self._sheet(name, hints)

    def log_headers(self, name: str, vocabulary: Collection[str] = TIME_WORDS) -> list[str]:
        """At a glance: the headers beside a column of times, if the table has one and is not a result of ours."""
        if name not in self._glances:
            self._glances[name] = []
            try:
                with quietly():
                    sheet = with_times_down(self._sheet(name, Hints(vocabulary, True), is_glance=True))
                labels = label_columns(sheet)
                if labels and not (sheet.first(*_OUR_RESULTS) and sheet.first("snapshot")):
                    self._glances[name] = [header for header in sheet.cells if header not in labels]
            except InputError as error:
                self._failures[name] = str(error)
        return self._glances[name]

    def why_unreadable(self, name: str) -> str:
        """The error that a glance at it ended in, if it looks like a log all the same."""
        is_lost = name in self._failures and looks_like_a_log(_first_lines(self._tables[name]))
        return self._failures[name] if is_lost else ""

    def title(self, name: str) -> str:
        """How a layout calls it."""
        _, file, _, worksheet, _ = self._tables[name]
        return f"{file.name}/{worksheet}" if worksheet else file.name

    def _sheet(self, name: str, hints: Hints, is_glance: bool = False) -> Sheet:
        origin, file, grid, _, names = self._tables[name]
        if grid is not None:
            return replace(sheets.from_grid(origin, grid[:_GLANCED_ROWS] if is_glance else grid, hints), names=names)
        content = as_utf8(read_text(file, self.encoding))
        if is_glance and len(content) > _GLANCE:
            content = content[: content.rfind(b"\n", 0, _GLANCE) + 1]
        return sheets.from_text(file, content, hints)

    def is_calibration(self, name: str) -> bool:
        return _is_calibration(self._tables[name])

    def origin(self, name: str) -> str:
        return self._tables[name].origin

    def stem(self, name: str) -> str:
        """The name of its file, or of its worksheet if there are several."""
        return self._tables[name].worksheet or self._tables[name].file.stem

    def other_files(self) -> list[Path]:
        """Those that hold no table."""
        return [file for file in self.files if file not in {entry.file for entry in self._tables.values()}]

    def inputs(self) -> set[Path]:
        """The files that hold, or may hold, the user's data."""
        holding = (
            name for name in self.names if is_table_name(name) or self.is_calibration(name) or self.log_headers(name)
        )
        others = (file for file in self.files if file.suffix.lower() in (".inp", ".json", ".vtp") or file is self.path)
        return {*(self._tables[name].file for name in holding), *others}

    def epanet_file(self) -> Path | None:
        found = [file for file in self.files if file.suffix.lower() == ".inp"]
        if "edges" not in self._tables and len(found) > 1:
            raise InputError(
                f"{self.path} has several EPANET files: {listing(file.name for file in found)}. Name one as the graph."
            )
        return found[0] if found and "edges" not in self._tables else None

    def vessel_file(self) -> Path | None:
        """A centreline, or a JSON file with vessels, if there is no table of edges."""
        found = [
            file
            for file in self.files
            if file.suffix.lower() == ".vtp" or (file.suffix.lower() == ".json" and _has_vessels(file))
        ]
        if "edges" not in self._tables and len(found) > 1:
            raise InputError(
                f"{self.path} has the networks {listing(file.name for file in found)}. Name one as the graph."
            )
        return found[0] if found and "edges" not in self._tables else None

    def case(self) -> dict[str, Any]:
        """What ``case.json`` says."""
        for file in self.files:
            if file.name.lower() == "case.json":
                return read_json(file, self.encoding)
        return {}

    def _entries(self, file: Path) -> dict[str, _Entry]:
        if file.suffix.lower() in (".xlsx", ".xlsm"):
            grids = worksheets(file)
            titles = list(grids) if len(grids) > 1 else [file.stem] * len(grids)
            return {
                name: _Entry(f"{file}, sheet {title!r}", file, grid, title * (len(grids) > 1), (file.stem, title))
                for name, (title, grid) in zip(titles, grids.items(), strict=True)
            }
        if file.suffix.lower() in _UNREADABLE:
            raise InputError(f"{file} cannot be read. Save it as xlsx or CSV.")
        if file.suffix.lower() in (".json", ".vtp"):
            return {}
        is_text = file.suffix.lower() in (*TEXT_SUFFIXES, CALIBRATION) or file is self.path
        return {file.stem: _Entry(str(file), file)} if is_text else {}

    def _add(self, stem: str, entry: _Entry, is_alone: bool) -> None:
        name = table_name(stem)
        name = KIND_WORDS.get(name, name)
        if is_alone and not self.path.is_dir():
            if name not in KIND_WORDS.values():
                name = "readings"
        elif not (is_table_name(name) or kind_and_unit(name)) or entry.file.suffix.lower() == CALIBRATION:
            name = entry.origin
        elif name not in OTHER_TABLES:
            if _is_calibration(entry):
                name = entry.origin
            elif _is_note(entry):
                self.notes.append(entry.origin)
                return
        if name in self._tables:
            raise InputError(f"{self.origin(name)} and {entry.origin} are both the table {name!r}. Remove one.")
        self._tables[name] = entry
