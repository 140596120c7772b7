"""A graph from its tables of edges and vertices."""

import pandas as pd

from gpgraph.data.graph import FlowGraph
from gpgraph.data.graph_units import UNIT_COLUMNS
from gpgraph.data.known_devices import EDGE_NUMBERS, VERTEX_NUMBERS
from gpgraph.data.known_laws import STORAGE_COLUMNS
from gpgraph.exceptions import InputError
from gpgraph.io.logs.source import Source
from gpgraph.io.text import cells
from gpgraph.io.text.grid import plain
from gpgraph.io.text.sheets import Hints, Sheet

_NAMES = {"vertices": ["vertex", "boundary"], "edges": ["edge", "source", "target"]}
_LAWS = ("conductance", "conductance_std", "exponent", "lift", "minor_loss", "laminar_flux", "relative_roughness")
_NUMERIC = {
    "vertices": ("x", "y", "z", "elevation", *VERTEX_NUMBERS, *STORAGE_COLUMNS),
    "edges": (*_LAWS, "potential_exponent", *EDGE_NUMBERS, *STORAGE_COLUMNS),
}
_WORDED = ("kind", "regulates", "loss_curve", "waveform", "pressure_unit", *UNIT_COLUMNS.values())
_FLAGS = ("boundary", "active", "closed", "one_way", "fully_open", "emitter_one_way")


def read_graph(source: Source) -> FlowGraph:
    vertices = _table(source, "vertices", [])
    edges = _table(source, "edges", list(vertices.vertex))
    try:
        return FlowGraph.from_tables(edges, vertices)
    except InputError as error:
        raise InputError(f"{source.path}: {error}") from error


def _table(source: Source, name: str, vertices: list[str]) -> pd.DataFrame:
    """Known columns are found in any case and spelling. The others are kept as they are."""
    required = _NAMES[name]
    numeric = _NUMERIC[name]
    sheet = source.sheet(name, Hints(required))
    sheet.name_unused(list(sheet.cells))
    meant = {sheet.required(column): column for column in required}
    meant |= {found: column for column in (*numeric, *_FLAGS, *_WORDED) if (found := sheet.column(plain(column)))}
    headers = [header for header in meant if meant[header] in numeric]
    numbers = pd.DataFrame(cells.number_columns(sheet, headers), sheet.cells.index, headers)
    columns = {}
    for header in sheet.cells:
        column = meant.get(header, header)
        text = sheet.cells[header]
        if column in _FLAGS:
            columns[column] = pd.Series(cells.flags(sheet, header, cells.YES_NO) > 0, text.index)
        elif column in required:
            _check_names(sheet, header, is_key=column == required[0], known=vertices)
            columns[column] = text
        elif column in numeric:
            columns[column] = numbers[header]
        elif column == "regulates":
            columns[column] = text.str.lower()
        else:
            columns[column] = text if column in _WORDED else _attribute(sheet, header)
    return pd.DataFrame(columns).reset_index(drop=True)


def _check_names(sheet: Sheet, header: str, is_key: bool, known: list[str]) -> None:
    text = sheet.cells[header]
    problems = {"is empty": text == ""}
    if is_key:
        problems["is repeated"] = text.duplicated()
    else:
        problems["is not in the table of vertices"] = ~text.isin(known)
    for cause, bad in problems.items():
        if bad.any():
            raise sheet.error(bad.idxmax(), f"{text[bad.idxmax()]!r} under {header!r} {cause}.")


def _attribute(sheet: Sheet, header: str) -> pd.Series:
    """Numbers, unless any is none, or is a code such as 007."""
    if sheet.cells[header].str.match(r"0\d").any():
        return sheet.cells[header]
    try:
        return cells.numbers(sheet, header)
    except InputError:
        return sheet.cells[header]
