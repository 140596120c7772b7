"""Reading a graph and its snapshots from a folder of tables."""

import json
import warnings
from collections.abc import Collection, Hashable
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from gpgraph.base.errors import DataWarning, InputError, listing
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.known_devices import VERTEX_NUMBERS
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.io import cells, sheets
from gpgraph.io.epanet import complete, from_epanet
from gpgraph.io.named_units import Table, in_common_units, suffice, unknown_unit
from gpgraph.io.readings import (
    COVARIATE,
    KIND_WORDS,
    NOISE_TABLES,
    TIME_WORDS,
    YES_NO,
    kind_and_unit,
    read_long,
    read_wide,
)
from gpgraph.io.sheets import Sheet
from gpgraph.io.units import HEAD_TABLES, UNITS, converted

TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_GRAPH_COLUMNS = {"edges": ["edge", "source", "target"], "vertices": ["vertex", "boundary"]}
_NUMERIC = ("conductance", "x", "y")
_LAWS = ("conductance_std", "exponent", "lift", "minor_loss", "setting_std", "normal_speed")
_FLAGS = ("boundary", "active", "closed", "one_way")


def read_folder(
    path: str | PathLike,
    graph: FlowGraph | str | PathLike | None = None,
    *,
    encoding: str | None = None,
    dayfirst: bool | None = None,
    units: str = "file",
) -> Snapshots:
    """Read snapshots, and their graph, from the tables that ``docs/files.md`` describes.

    Args:
        path: A folder, a workbook with a sheet for each table, or one file of readings.
        graph: The network, or an EPANET file. By default, the folder's own.
        encoding: That of text files without a byte-order mark. By default it is detected.
        dayfirst: Whether 01/02/2026 is in February. Needed only if the dates do not show it.
        units: On an EPANET network, those of the readings: ``"file"``, as EPANET shows them, or ``"si"``, as WNTR does.
            The snapshots' graph has its laws in the same units, and a table that names its own unit is converted.
    """
    source = _Source(Path(path), encoding)
    if graph is None:
        graph = source.epanet_file() or _read_graph(source)
    if not isinstance(graph, FlowGraph):
        graph = from_epanet(graph)
    graph = converted(graph, units)
    found: dict[str, pd.DataFrame] = {}
    for kind, table in in_common_units(_read_tables(source, graph, dayfirst), graph, units):
        if kind in found and len(both := table.columns.intersection(found[kind].columns)):
            raise InputError(f"{path}: the {kind} of {listing(both)} are given in two tables.")
        found[kind] = _joined(path, [found[kind], table]) if kind in found else table
    if not found:
        raise InputError(f"{path} has no table of potentials or of readings.")
    index = _joined(path, [table.iloc[:, :0] for table in found.values()]).index
    _warn_of_absent_rows(path, found, index, graph)
    found = {kind: table.reindex(index) for kind, table in found.items()}
    times = _read_times(source, index, dayfirst)
    try:
        found = complete(graph, found, index, units)
        covariates = {
            name.removeprefix(COVARIATE): found.pop(name) for name in list(found) if name.startswith(COVARIATE)
        }
        if "closed" in found and found["closed"].isna().any(axis=None):
            row, edge = found["closed"].isna().stack().idxmax()
            raise InputError(f"Whether {edge!r} is closed is not given for {listing([row])}.")
        return Snapshots(graph, **found, covariates=covariates, times=times, period=source.period())
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def table_name(stem: str) -> str:
    return (
        COVARIATE + stem.strip()[len(COVARIATE) :]
        if stem.lower().startswith(COVARIATE)
        else sheets.plain(stem).replace(" ", "_")
    )


class _Source:
    """The tables of a folder or workbook, by name."""

    def __init__(self, path: Path, encoding: str | None):
        if not path.exists():
            raise InputError(f"There is no file or folder {path}.")
        self.path, self.encoding = path, encoding
        self.lone_name = ""  # that of a single file which may hold one table or a long list of readings
        self.files = sorted(file for file in path.iterdir() if file.name[0] not in ".~") if path.is_dir() else [path]
        self._tables: dict[str, tuple[str, Path | pd.DataFrame]] = {}
        for file in self.files:
            if file.suffix.lower() == ".xlsx":
                grids = sheets.worksheets(file)
                for title, grid in grids.items():
                    self._add(
                        file.stem if len(grids) == 1 else title, f"{file}, sheet {title!r}", grid, len(grids) == 1
                    )
            elif file.suffix.lower() in TEXT_SUFFIXES or file is path:
                self._add(file.stem, str(file), file, True)
            elif file.suffix.lower() in (".xls", ".ods"):
                raise InputError(f"{file} cannot be read. Save it as xlsx or CSV.")
        self.names = list(self._tables)

    def sheet(self, name: str, vocabulary: Collection[str]) -> Sheet:
        if name not in self._tables:
            raise InputError(f"{self.path} has no table {name!r}, such as {name}.csv, and no EPANET file.")
        origin, content = self._tables[name]
        if isinstance(content, Path):
            return sheets.read_text(content, vocabulary, self.encoding)
        return sheets.from_grid(origin, content, vocabulary)

    def origin(self, name: str) -> str:
        return self._tables[name][0]

    def epanet_file(self) -> Path | None:
        found = [file for file in self.files if file.suffix.lower() == ".inp"]
        if "edges" not in self._tables and len(found) > 1:
            raise InputError(
                f"{self.path} has several EPANET files: {listing(file.name for file in found)}. Name one as the graph."
            )
        return found[0] if found and "edges" not in self._tables else None

    def period(self) -> float | None:
        for file in self.files:
            if file.name.lower() == "case.json":
                try:
                    return json.loads(sheets.decode(file, (), self.encoding)).get("period")
                except (json.JSONDecodeError, AttributeError) as error:
                    raise InputError(f"{file} must hold a JSON object: {error}") from error
        return None

    def _add(self, stem: str, origin: str, content: Path | pd.DataFrame, is_alone: bool) -> None:
        name = table_name(stem)
        name = KIND_WORDS.get(name, name)
        if is_alone and not self.path.is_dir() and name not in KIND_WORDS.values():
            self.lone_name, name = name, "readings"
        if name in self._tables:
            raise InputError(f"{self._tables[name][0]} and {origin} are both the table {name!r}. Remove one.")
        self._tables[name] = origin, content


def _read_tables(source: _Source, graph: FlowGraph, dayfirst: bool | None) -> list[Table]:
    vocabulary = [*map(str, graph.vertices), *map(str, graph.edges), *TIME_WORDS]
    tables: list[Table] = []
    suffixed: dict[str, tuple[str, str]] = {}

    def wide(name: str, kind: str, unit: str) -> Table:
        return Table(source.origin(name), kind, unit, read_wide(source.sheet(name, vocabulary), kind, graph, dayfirst))

    def warn(name: str, cause: str) -> None:
        warnings.warn(f"{source.origin(name)} {cause}.", DataWarning, stacklevel=4)

    for name in source.names:
        if name == "readings":
            sheet = source.sheet(name, [*vocabulary, "name", "value", "kind"])
            kind, unit = kind_and_unit(source.lone_name) or ("", "")
            if unit and not (sheet.column("name") and sheet.column("value")):
                if unit not in UNITS[kind]:
                    raise InputError(f"{sheet.origin}: {unknown_unit(kind, unit)}. Rename the file.")
                return [wide(name, kind, unit)]
            if unit in UNITS.get(kind, ()):
                warn(name, f"is in long form, so the unit in its name is not used. Write kinds like '{kind} ({unit})'")
            tables += [Table(sheet.origin, *key, values) for key, values in read_long(sheet, graph, dayfirst).items()]
        elif name in (*KIND_WORDS.values(), *NOISE_TABLES) or name.startswith(COVARIATE):
            tables.append(wide(name, name, ""))
        elif parts := kind_and_unit(name):
            suffixed[name] = parts
    plain_kinds, are_spare = {table.kind for table in tables}, suffice(tables, graph)
    for name, (kind, unit) in suffixed.items():
        if unit not in UNITS[kind]:
            if kind not in plain_kinds:  # beside flows.csv, flows_old.csv is no misspelling
                warn(name, f"is ignored: {unknown_unit(kind, unit)}")
        elif are_spare:
            warn(name, "is ignored, as the tables without a unit in their name suffice. Name the unit of all or none")
        else:
            tables.append(wide(name, kind, unit))
    return tables


def _read_graph(source: _Source) -> FlowGraph:
    parts: dict[str, pd.DataFrame] = {}
    names: list[str] = []
    for table, required in reversed(_GRAPH_COLUMNS.items()):
        sheet = source.sheet(table, [*required, *(name for name in names if not name.isascii())])
        renamed = {sheet.required(column): column for column in required}
        numeric = (*_NUMERIC, *_LAWS) if table == "edges" else (*_NUMERIC, *VERTEX_NUMBERS)
        optional = (*numeric, *_FLAGS, "kind", "regulates")
        renamed |= {found: column for column in optional if (found := sheet.column(sheets.plain(column)))}
        columns: dict[Hashable, pd.Series] = {}
        for header, text in sheet.cells.items():
            column = renamed.get(header, header)
            if column in _FLAGS:
                columns[column] = cells.flags(sheet, header, YES_NO) > 0
            elif column in required:
                _check_names(sheet, header, is_key=column == required[0], known=names if table == "edges" else [])
                columns[column] = text
            else:
                columns[column] = (
                    text if column in ("kind", "regulates") else _attribute(sheet, header, column in numeric)
                )
        parts[table], names = pd.DataFrame(columns).reset_index(drop=True), list(columns[required[0]])
    try:
        return FlowGraph.from_tables(**parts)
    except InputError as error:
        raise InputError(f"{source.path}: {error}") from error


def _check_names(sheet: Sheet, header: str, is_key: bool, known: list[str]) -> None:
    text = sheet.cells[header]
    problems = {
        "is empty": text == "",
        "is repeated" if is_key else "is not in the table of vertices": text.duplicated()
        if is_key
        else ~text.isin(known),
    }
    for cause, bad in problems.items():
        if bad.any():
            raise sheet.error(bad.idxmax(), f"{text[bad.idxmax()]!r} under {header!r} {cause}.")


def _attribute(sheet: Sheet, header: str, must_be_numeric: bool) -> pd.Series:
    if not must_be_numeric and sheet.cells[header].str.match(r"0\d").any():
        return sheet.cells[header]
    try:
        return cells.numbers(sheet, [header])[header]
    except InputError:
        if must_be_numeric:
            raise
        return sheet.cells[header]


def _read_times(source: _Source, index: pd.Index, dayfirst: bool | None) -> pd.Series | None:
    if "times" not in source.names:
        return None
    sheet = source.sheet("times", TIME_WORDS)
    rows, values = (
        cells.labels(sheet, sheet.required(*names), dayfirst) for names in (["snapshot"], ["time", "seconds"])
    )
    if rows.has_duplicates:
        raise sheet.error(sheet.cells.index[rows.duplicated()][0], "this snapshot has a time already.")
    return pd.Series(values, rows).reindex(index)


def _warn_of_absent_rows(
    path: str | PathLike, found: dict[str, pd.DataFrame], index: pd.Index, graph: FlowGraph
) -> None:
    """An empty cell is a gap in the log, but a whole row that conditions lack is as likely a label that differs."""
    for kind, table in found.items():
        on_boundary = kind in HEAD_TABLES and not set(table).isdisjoint(graph.boundary)
        if (on_boundary or kind in ("sources", "demands")) and len(absent := index[~index.isin(table.index)]):
            message = (
                f"{path}: the {kind} have no rows {listing(absent)}, which other tables have, and are inferred there."
            )
            warnings.warn(message, DataWarning, stacklevel=3)


def _joined(path: str | PathLike, tables: list[pd.DataFrame]) -> pd.DataFrame:
    sorts = {"numbers" if table.index.dtype.kind in "if" else str(table.index.dtype) for table in tables}
    if len(sorts) > 1:
        raise InputError(
            f"{path}: the tables label their rows differently: {listing(table.index[0] for table in tables)}."
        )
    joined = pd.concat(tables, axis=1, sort=False)
    return joined.rename_axis(tables[0].index.name).astype(np.float64)
