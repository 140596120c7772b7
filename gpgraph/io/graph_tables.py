"""A graph from its tables of edges and vertices."""

from collections.abc import Hashable

import pandas as pd

from gpgraph.base.errors import InputError
from gpgraph.inputs.drains import DRAIN_COLUMNS
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.known_devices import VERTEX_NUMBERS
from gpgraph.io.logs.source import Source
from gpgraph.io.text import cells
from gpgraph.io.text.grid import plain
from gpgraph.io.text.sheets import Hints, Sheet

_GRAPH_COLUMNS = {"edges": ["edge", "source", "target"], "vertices": ["vertex", "boundary"]}
_NUMERIC = ("conductance", "x", "y")
_LAWS = ("conductance_std", "exponent", "lift", "minor_loss", "setting_std", "normal_speed", "laminar_flux")
_WORDED = ("kind", "regulates", "loss_curve")
_FLAGS = ("boundary", "active", "closed", "one_way")


def read_graph(source: Source) -> FlowGraph:
    parts: dict[str, pd.DataFrame] = {}
    names: list[str] = []
    for table, required in reversed(_GRAPH_COLUMNS.items()):
        sheet = source.sheet(table, Hints([*required, *(name for name in names if not name.isascii())]))
        sheet.name_unused(list(sheet.cells))
        renamed = {sheet.required(column): column for column in required}
        numeric = (*_NUMERIC, *_LAWS) if table == "edges" else (*_NUMERIC, *VERTEX_NUMBERS, *DRAIN_COLUMNS)
        optional = (*numeric, *_FLAGS, *_WORDED)
        renamed |= {found: column for column in optional if (found := sheet.column(plain(column)))}
        columns: dict[Hashable, pd.Series] = {}
        for header in sheet.cells:
            column, text = renamed.get(header, header), sheet.cells[header]
            if column in _FLAGS:
                columns[column] = pd.Series(cells.flags(sheet, header, cells.YES_NO) > 0, text.index)
            elif column in required:
                _check_names(sheet, header, is_key=column == required[0], known=names if table == "edges" else [])
                columns[column] = text
            else:
                columns[column] = text if column in _WORDED else _attribute(sheet, header, column in numeric)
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
        return cells.numbers(sheet, header)
    except InputError:
        if must_be_numeric:
            raise
        return sheet.cells[header]
