"""Tables of values by snapshot and name, in wide or long form."""

import re
from collections.abc import Hashable

import pandas as pd

from gpgraph.base.errors import listing
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.tables import name_index
from gpgraph.io import cells
from gpgraph.io.named_units import unknown_unit
from gpgraph.io.sheets import Sheet, composed, plain
from gpgraph.io.units import UNITS, unit_word

COVARIATE = "covariate-"
TIME_WORDS = ("snapshot", "time", "timestamp", "datetime", "date time", "date", "hours", "seconds")
KIND_WORDS = {
    word: table
    for table, words in {
        "potentials": "potential head heads",
        "fluxes": "flux flow flows flowrate",
        "inflows": "inflow",
        "sources": "source",
        "demands": "demand",
        "pressures": "pressure",
        "levels": "level",
        "closed": "",
        "status": "",
        "speeds": "speed",
        "settings": "setting",
    }.items()
    for word in (table, *words.split())
}
NOISE_TABLES = ("potentials_std", "fluxes_std", "inflows_std", "sources_std", "demands_std")
YES_NO = {"": 0.0} | dict.fromkeys(("1", "true", "yes", "y"), 1.0) | dict.fromkeys(("0", "false", "no", "n"), 0.0)
_WORDS = {
    "closed": YES_NO | {"closed": 1.0, "open": 0.0},
    "status": dict.fromkeys(("1", "open", "on", "active"), 1.0) | dict.fromkeys(("0", "closed", "off"), 0.0),
}
_ON_EDGES = ("fluxes", "closed", "status", "speeds", "settings", COVARIATE)


class _Names:
    """The graph's own names for typed ones. Case is ignored where that leaves no doubt."""

    def __init__(self, graph: FlowGraph, table: str):
        self.kind, names = ("an edge", graph.edges) if table.startswith(_ON_EDGES) else ("a vertex", graph.vertices)
        folded = pd.Series(name_index(names), [str(name).casefold() for name in names])
        self.exact = {composed(str(name)): name for name in names}
        self.folded = folded[~folded.index.duplicated(keep=False)].to_dict()

    def get(self, typed: str) -> Hashable | None:
        return self.exact.get(typed, self.folded.get(typed.casefold()))

    def find(self, sheet: Sheet, row: int, typed: str) -> Hashable:
        if (name := self.get(typed)) is None:
            raise sheet.error(row, f"{typed!r} is not {self.kind} of the graph.")
        return name


def kind_and_unit(name: str) -> tuple[str, str] | None:
    """``("fluxes", "m3h")`` for ``Flows (m3/h)``: the table that a name begins with, and what follows it."""
    name = plain(name).replace(" ", "_")
    for word, kind in ({noise: noise for noise in NOISE_TABLES} | KIND_WORDS).items():
        if name == word:
            return kind, ""
        if kind in UNITS and re.match(rf"{word}[_(\[]", name) and (unit := unit_word(name[len(word) :])):
            return kind, unit
    return None


def read_wide(sheet: Sheet, table: str, graph: FlowGraph, dayfirst: bool | None) -> pd.DataFrame:
    """A row per snapshot, with a column of labels and a column for each name."""
    names, first = _Names(graph, table), sheet.cells.columns[0]
    label = sheet.column(*TIME_WORDS) or first
    if plain(label) not in TIME_WORDS and names.get(label) is not None:
        raise sheet.error(sheet.header_row, "there is no column 'snapshot' or 'time' to label the rows.")
    headers = [
        header
        for header, text in sheet.cells.items()
        if header != label and (names.get(header) is not None or table in _WORDS or not _is_remark(text))
    ]
    columns = name_index(names.find(sheet, sheet.header_row, header) for header in headers)
    index = cells.labels(sheet, label, dayfirst).rename(plain(label) or "snapshot")
    if index.has_duplicates:
        row = sheet.cells.index[index.duplicated()][0]
        raise sheet.error(row, f"{sheet.cells[label][row]!r} labels an earlier row too.")
    if table in _WORDS:
        values = pd.DataFrame(
            {header: cells.flags(sheet, header, _WORDS[table]) for header in headers}, sheet.cells.index
        )
    else:
        values = cells.numbers(sheet, headers)
    return pd.DataFrame(values.to_numpy(dtype=float), index, columns)


def read_long(sheet: Sheet, graph: FlowGraph, dayfirst: bool | None) -> dict[tuple[str, str], pd.DataFrame]:
    """A row per value: ``time, name, value``, and ``kind`` unless each name is only a vertex or only an edge.

    The tables come by their kind and the unit that follows it, if any.
    """
    label, name, value = sheet.required(*TIME_WORDS[1:], TIME_WORDS[0]), sheet.required("name"), sheet.required("value")
    typed, index = sheet.cells[name], cells.labels(sheet, label, dayfirst).rename(plain(label))
    if (kind := sheet.column("kind")) is None:
        tables, units = _kinds_by_name(sheet, typed, graph), pd.Series("", typed.index)
    else:
        tables, units = _typed_kinds(sheet, sheet.cells[kind])
    is_number = ~tables.isin(list(_WORDS))
    values = cells.numbers(sheet, [value], tables.index[is_number])[value].reindex(tables.index)
    moment, moments = pd.factorize(index)
    found = {}
    for table, unit in dict.fromkeys(zip(tables, units, strict=True)):
        chosen, names = ((tables == table) & (units == unit)).to_numpy(), _Names(graph, table)
        rows = tables.index[chosen]
        if table in _WORDS:
            values[rows] = cells.flags(sheet, value, _WORDS[table], rows)
        own = {text: names.find(sheet, row, text) for row, text in typed[rows].drop_duplicates().items()}
        place, columns = pd.factorize(name_index(own[text] for text in typed[rows]))
        entries = pd.DataFrame({"moment": moment[chosen], "place": place, "value": values[rows]}).drop_duplicates()
        if (twice := entries.duplicated(["moment", "place"])).any():
            raise sheet.error(
                twice.idxmax(), f"{typed[twice.idxmax()]!r} has another value for this time in an earlier row."
            )
        wide = entries.pivot(index="moment", columns="place", values="value").reindex(range(len(moments)))
        found[table, unit] = pd.DataFrame(wide.to_numpy(), moments.rename(index.name), columns)
    return found


def _is_remark(text: pd.Series) -> bool:
    """Whether a column holds words and no numbers. One that holds numbers may be a misspelled sensor."""
    return bool((text != "").any() and not text.str.fullmatch(r"[\d.,eE+\- ]*\d").any())


def _typed_kinds(sheet: Sheet, typed: pd.Series) -> tuple[pd.Series, pd.Series]:
    kinds, units = {}, {}
    for row, text in typed.drop_duplicates().items():
        kind, unit = kind_and_unit(text) or ("", "")
        if kind not in KIND_WORDS:
            raise sheet.error(row, f"the kind {text!r} is none of {listing(KIND_WORDS, 40)}.")
        if unit and unit not in UNITS[kind]:
            raise sheet.error(row, f"{unknown_unit(kind, unit)}.")
        kinds[text], units[text] = kind, unit
    return typed.map(kinds), typed.map(units)


def _kinds_by_name(sheet: Sheet, typed: pd.Series, graph: FlowGraph) -> pd.Series:
    vertices, edges, kinds = _Names(graph, "potentials"), _Names(graph, "fluxes"), {}
    for row, text in typed.drop_duplicates().items():
        is_vertex, is_edge = vertices.get(text) is not None, edges.get(text) is not None
        if is_vertex == is_edge:
            cause = (
                "is both a vertex and an edge. Add a column 'kind'"
                if is_edge
                else "is not a vertex or an edge of the graph"
            )
            raise sheet.error(row, f"{text!r} {cause}.")
        kinds[text] = "fluxes" if is_edge else "potentials"
    return typed.map(kinds)
