"""What a header, a tag or a table's name means: which site, which kind of reading, and in which unit."""

import itertools
import re
from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd

from gpgraph.base.errors import listing
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.tables import name_index
from gpgraph.io.text.sheets import Sheet, composed, plain
from gpgraph.io.units import SIZES, UNITS, unit_word

COVARIATE = "covariate-"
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
STEPWISE = ("closed", "status", "speeds", "settings")
# These name a kind within a table only. As a table's name they are too likely to be something else.
_SYNONYMS = KIND_WORDS | {
    word: table
    for table, words in {
        "potentials": "totalhead hydraulichead hgl",
        "fluxes": "discharge",
        "pressures": "press pres",
        "levels": "tanklevel waterlevel lvl depth",
        "status": "state pumpstatus valvestatus",
        "speeds": "pumpspeed",
    }.items()
    for word in words.split()
}
_ON_EDGES = ("fluxes", *STEPWISE, COVARIATE)
_NO_UNITS = ("", "none", "na", "bool", "boolean", "onoff", "01", "10")
TAG_HEADERS, SITE_HEADERS = ("tag", "tagname", "tag name", "tag id"), ("name", "site", "location", "asset", "id")
NAME_WORDS = ("name", *TAG_HEADERS, "sensor", "sensor id", "point", "signal", *SITE_HEADERS[1:])


class Meaning(NamedTuple):
    """What a series of readings is. A kind or a unit that is not said is empty, and a name None."""

    name: Hashable
    kind: str = ""
    unit: str = ""


def kind_and_unit(name: str) -> tuple[str, str] | None:
    """``("fluxes", "m3h")`` for ``Flows (m3/h)``: the table that a name begins with, and what follows it."""
    name = plain(name).replace(" ", "_")
    for word, kind in ({noise: noise for noise in NOISE_TABLES} | KIND_WORDS).items():
        if name == word:
            return kind, ""
        if kind in UNITS and re.match(rf"{word}[_(\[]", name) and (unit := unit_word(name[len(word) :])):
            return kind, unit
    return None


def described(text: str) -> tuple[str, str] | None:
    """The kind and the unit, if the text says nothing but those."""
    if (words := re.sub("value|reading", "", unit_word(text))) in (*_NO_UNITS, *SIZES):
        return "", words if words in SIZES else ""
    for word, kind in _SYNONYMS.items():
        if words.startswith(word) and (unit := words[len(word) :]) in ("", *SIZES):
            return kind, unit
    return None


class Names:
    """The graph's own names for typed ones. Case is ignored where that leaves no doubt."""

    def __init__(self, graph: FlowGraph):
        self._vertices, self._edges = _spellings(graph.vertices), _spellings(graph.edges)
        self.tags: dict[str, Meaning] = {}

    def read_tags(self, sheet: Sheet) -> None:
        """From a table of ``tag``, ``name``, and perhaps ``kind`` and ``unit``."""
        tag, name = (sheet.first(*each) or sheet.required(*each) for each in (TAG_HEADERS, SITE_HEADERS))
        notes = [column for column in (sheet.first("kind", "type"), sheet.first("unit", "units")) if column]
        for row, cells in sheet.cells.iterrows():
            said = kind_of(sheet, row, " ".join(cells[notes]))
            if cells[tag].casefold() in self.tags:
                raise sheet.error(row, f"the tag {cells[tag]!r} is in an earlier row too.")
            if cells[name]:
                self.tags[cells[tag].casefold()] = self.find(sheet, row, cells[name], *said)

    def get(self, typed: str, kind: str = "", unit: str = "") -> Meaning | None:
        """What is typed may add a kind or a unit to the name, as in ``J2 pressure (m)``, which overrule these."""
        if tagged := self.tags.get(typed.casefold()):
            return Meaning(tagged.name, tagged.kind or kind, tagged.unit or unit)
        words = list(re.finditer(r"[^\s_.:/|()\[\],-]+", typed))
        spans = [(0, len(typed)), *((a.start(), b.end()) for a, b in itertools.combinations_with_replacement(words, 2))]
        for start, end in sorted(spans, key=lambda span: span[0] - span[1]):
            rest = f"{typed[:start]} {typed[end:]}"
            if (before := described(typed[:start])) and before[1] and not before[0]:
                continue  # FT-10 is a flow transmitter's tag, and not vertex 10 in feet
            if (said := described(rest)) is not None and (any(said) or not re.search(r"\d", rest)):
                own = said[0] or kind
                tagged = self.tags.get(typed[start:end].casefold())
                if (name := tagged.name if tagged else self._name(typed[start:end], own)) is not None:
                    return Meaning(name, (tagged and tagged.kind) or own, said[1] or (tagged and tagged.unit) or unit)
        return None

    def find(self, sheet: Sheet, row: int, typed: str, kind: str = "", unit: str = "") -> Meaning:
        if (found := self.get(typed, kind, unit)) is None:
            what = "a vertex or an edge" if not kind else "an edge" if kind.startswith(_ON_EDGES) else "a vertex"
            advice = "If it is a logger's tag, give a table 'tags' (--tags) with the columns tag, name and kind."
            raise sheet.error(row, f"{typed!r} is not {what} of the graph. {advice}")
        return found

    def is_vertex(self, name: Hashable) -> bool:
        return composed(str(name)) in self._vertices[0]

    def is_edge(self, name: Hashable) -> bool:
        return composed(str(name)) in self._edges[0]

    def _name(self, typed: str, kind: str) -> Hashable | None:
        among = (
            [self._vertices, self._edges]
            if not kind
            else [self._edges if kind.startswith(_ON_EDGES) else self._vertices]
        )
        found = [*(exact.get(typed) for exact, _ in among), *(folded.get(typed.casefold()) for _, folded in among)]
        return next((name for name in found if name is not None), None)


def kind_of(sheet: Sheet, row: int, text: str) -> tuple[str, str]:
    """What a cell says that must be a kind, a unit or both."""
    if (found := described(text) or kind_and_unit(text)) is None:
        raise sheet.error(row, f"{text!r} is no known unit, and none of the kinds {listing(KIND_WORDS, 40)}.")
    return found


def _spellings(names: list) -> tuple[dict[str, Hashable], dict[str, Hashable]]:
    folded = pd.Series(name_index(names), [str(name).casefold() for name in names])
    return {composed(str(name)): name for name in names}, folded[~folded.index.duplicated(keep=False)].to_dict()
