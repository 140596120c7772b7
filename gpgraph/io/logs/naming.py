"""What a header, a tag or a table's name means: which site, which kind of reading, and in which unit."""

import functools
import itertools
import re
from collections.abc import Hashable
from typing import NamedTuple

import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.tables import name_index
from gpgraph.data.units import SIZES, UNITS, unit_word
from gpgraph.exceptions import listing
from gpgraph.io.text.grid import composed, plain
from gpgraph.io.text.sheets import Sheet

COVARIATE = "covariate-"
NAMING_ADVICE = "Say what it is in a table 'tags' (--tags), or in the layout that gpgraph check writes (--layout)"
KIND_WORDS = {
    word: table
    for table, words in {
        "potentials": "potential head heads",
        "fluxes": "flux flow flows flowrate",
        "inflows": "inflow",
        "sources": "source",
        "demands": "demand",
        "hydrant_flows": "hydrant_flow",
        "pressures": "pressure",
        "levels": "level",
        "differences": "difference",
        "factors": "",
        "closed": "",
        "status": "",
        "speeds": "speed",
        "settings": "setting",
    }.items()
    for word in (table, *words.split())
}
NOISE_TABLES = ("potentials_std", "fluxes_std", "inflows_std", "sources_std", "demands_std", "differences_std")
STEPWISE = ("closed", "status", "speeds", "settings")
# These name a kind within a table only. As a table's name they are too likely to be something else.
_SYNONYMS = KIND_WORDS | {
    word: table
    for table, words in {
        "potentials": "totalhead hydraulichead hgl",
        "fluxes": "discharge q durchfluss débit debit caudal portata vazão debiet flöde virtaama przepływ расход 流量",
        "pressures": "press pres druck pression presión presion pressione pressão druk tryck paine давление 压力 圧力",
        "levels": "lvl depth füllstand pegel niveau nivel livello nível nivå уровень 液位 水位",
        # A bare "hydrant" is as likely to be where a pressure logger sits.
        "hydrant_flows": "hydrantflow hydrantflows fireflow fireflows",
        "status": "state zustand état estado",
        "speeds": "drehzahl vitesse frequency freq frequenz",
    }.items()
    for word in words.split()
}
STATISTIC = "statistic"  # the kind of what is no reading of one moment
_STATISTICS = "min minimum max maximum std stdev stddev sd sum total tot count cumulative volume m3 gal gallons"
_FILLERS = (
    "value values val reading readings avg average mean smp inst instantaneous actual measured pv water rate at of in "
    "tank pump valve pipe link node junction sensor logger gauge meter wert mittelwert valeur valor"
)
_MOST_WORDS = 16
_ON_EDGES = ("fluxes", "factors", *STEPWISE, COVARIATE)
_NO_UNITS = ("", "none", "na", "bool", "boolean", "onoff", "01", "10", "rel")
TAG_HEADERS = ("tag", "tagname", "tag name", "tag id")
SITE_HEADERS = ("name", "site", "location", "asset", "id")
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


@functools.lru_cache(4096)
def described(text: str) -> tuple[str, str] | None:
    """The kind and the unit, if the text says nothing but those, in either order."""
    words = [unit_word(word) for word in re.split(r"[\s_.:,;()\[\]|-]+", text)]
    telling = [word for word in words if word not in _FILLERS.split()]
    for typed in (words, telling):
        joined = re.sub("^(?:tank|water|pump|valve)|value|reading", "", "".join(typed))
        if joined in (*_NO_UNITS, *SIZES):
            return "", joined if joined in SIZES else ""
        for word, kind in _SYNONYMS.items():
            if word in joined and (unit := joined.removeprefix(word).removesuffix(word)) in (*_NO_UNITS, *SIZES):
                return kind, unit if unit in SIZES else ""
    rest = [word for word in telling if word not in _STATISTICS.split()]
    return (STATISTIC, "") if len(rest) < len(telling) and described(" ".join(rest)) else None


class Names:
    """The graph's own names for typed ones. Case is ignored where that leaves no doubt."""

    def __init__(self, graph: FlowGraph):
        self._vertices = _spellings(graph.vertices)
        self._edges = _spellings(graph.edges)
        self._inner = set(graph.inner)
        self._has_hydrants = bool(layout_of(graph).epanet)
        self.tags: dict[str, Meaning] = {}

    def read_tags(self, sheet: Sheet) -> None:
        """From a table of ``tag``, ``name``, and perhaps ``kind`` and ``unit``."""
        tag, name = (sheet.first(*each) or sheet.required(*each) for each in (TAG_HEADERS, SITE_HEADERS))
        notes = [column for column in (sheet.first("kind", "type"), sheet.first("unit", "units")) if column]
        sheet.name_unused([tag, name, *notes])
        for position, row in enumerate(sheet.cells.index):
            cells = sheet.cells.row(position)
            said = kind_of(sheet, row, " ".join(cells[column] for column in notes))
            if cells[tag].casefold() in self.tags:
                raise sheet.error(row, f"the tag {cells[tag]!r} is in an earlier row too.")
            if cells[name]:
                self.tags[cells[tag].casefold()] = self.find(sheet, row, cells[name], *said)

    def get(self, typed: str, kind: str = "", unit: str = "") -> Meaning | None:
        """What is typed may add a kind or a unit to the name, as in ``J2 pressure (m)``, which overrule these."""
        tagged = self.tags.get(typed.casefold())
        if tagged:
            return Meaning(tagged.name, tagged.kind or kind, tagged.unit or unit)
        pair = self._pair(typed, kind, unit)
        if pair:
            return pair
        words = list(re.finditer(r"[^\s_.:/|()\[\],-]+", typed))[:_MOST_WORDS]
        spans = [(0, len(typed)), *((a.start(), b.end()) for a, b in itertools.combinations_with_replacement(words, 2))]
        for start, end in sorted(spans, key=lambda span: span[0] - span[1]):
            rest = f"{typed[:start]} {typed[end:]}"
            inner = typed[start:end]
            if self._name(inner, "") is None and inner.casefold() not in self.tags:
                continue
            before = described(typed[:start])
            if before and before[1] and not before[0]:
                continue  # FT-10 is a flow transmitter's tag, and not vertex 10 in feet
            said = described(rest)
            if said is not None and (any(said) or not re.search(r"\d", rest)):
                own = said[0] or kind
                tagged = self.tags.get(inner.casefold())
                name = tagged.name if tagged else self._name(inner, own)
                if name is None and own == "fluxes" and self._has_hydrants and self._name(inner, "") in self._inner:
                    name, own = self._name(inner, ""), "hydrant_flows"
                if name is not None:
                    return Meaning(name, (tagged and tagged.kind) or own, said[1] or (tagged and tagged.unit) or unit)
        return None

    def at_end_of_path(self, typed: str, kind: str, unit: str) -> Meaning | None:
        """What a historian's ``Plant/Zone/J2.Pressure`` means without its folders, if it says its kind."""
        tails = (self.get(typed[mark.end() :], "", unit) for mark in re.finditer(r"[./\\:|]", typed))
        return next((found for found in tails if found and found.kind and kind in ("", found.kind)), None)

    def within(self, text: str) -> Meaning | None:
        """The one site that a file's name or a title row speaks of. A bare number must be all that it says."""
        found = self.get(text)
        if found is not None:
            return found
        words = [word for word in re.split(r"[\s_.,:;=()\[\]]+", text) if not word.isdecimal()]
        sites = {self.get(part) for word in words for part in {word, *word.split("-")} if not part.isdecimal()} - {None}
        return sites.pop() if len(sites) == 1 else None

    def find(self, sheet: Sheet, row: int, typed: str, kind: str = "", unit: str = "") -> Meaning:
        found = self.get(typed, kind, unit)
        if found is None:
            raise self.refusal(sheet, row, typed, kind)
        return found

    def refusal(self, sheet: Sheet, row: int, typed: str, kind: str) -> Exception:
        what = "a vertex or an edge" if not kind else "an edge" if kind.startswith(_ON_EDGES) else "a vertex"
        what = "a pair such as 'A - B' of vertices" if kind.startswith("differences") else what
        cause = f"is not {what} of the graph"
        site = self.within(typed)
        if site and str(site.name) != typed:
            cause = f"names {site.name!r}, but the rest of it is no kind or unit that this can have"
        elif described(typed) is not None:
            cause = "names no site, and nor does the file's name"
        return sheet.error(row, f"{typed!r} {cause}. {NAMING_ADVICE}.")

    def before_unknown_unit(self, typed: str) -> Meaning | None:
        """The site and kind of such as ``J2 pressure (psia)``."""
        found = self.get(re.sub(r"\s*[(\[].*[)\]]$|[\s_]+[^\s_]+$", "", typed, count=1))
        return found if found and found.kind not in ("", STATISTIC) else None

    def is_inner(self, name: Hashable) -> bool:
        return name in self._inner

    def is_vertex(self, name: Hashable) -> bool:
        return str(name) in self._vertices[0]

    def is_edge(self, name: Hashable) -> bool:
        return str(name) in self._edges[0]

    def _pair(self, typed: str, kind: str, unit: str) -> Meaning | None:
        """Two vertices with a minus between them, as ``J1 - J2 difference (m)``."""
        if not (kind.startswith("differences") or "difference" in typed.lower()):
            return None
        for end in (len(typed), *(mark.start() for mark in re.finditer(r"[\s(\[_]", typed))):
            said = described(typed[end:])
            if said is None or not (said[0] or kind).startswith("differences"):
                continue
            for minus in re.finditer(r"\s*[-\u2212]\s*", typed[:end]):
                ends = [
                    self._name(part, "potentials")
                    for part in (typed[: minus.start()], typed[minus.end() : end].strip())
                ]
                if None not in ends:
                    return Meaning(tuple(ends), said[0] or kind, said[1] or unit)
        return None

    def _name(self, typed: str, kind: str) -> Hashable | None:
        among = (
            [self._vertices, self._edges]
            if kind in ("", STATISTIC)
            else [self._edges if kind.startswith(_ON_EDGES) else self._vertices]
        )
        found = [*(exact.get(typed) for exact, _ in among), *(folded.get(typed.casefold()) for _, folded in among)]
        return next((name for name in found if name is not None), None)


def kind_of(sheet: Sheet, row: int, text: str) -> tuple[str, str]:
    """What a cell says that must be a kind, a unit or both."""
    found = described(text) or kind_and_unit(text)
    if found is None:
        raise sheet.error(row, f"{text!r} is no known unit, and none of the kinds {listing(KIND_WORDS, 40)}.")
    return found


def as_written(name: Hashable) -> str:
    """A site's name as it is typed."""
    return " - ".join(map(str, name)) if isinstance(name, tuple) and len(name) == 2 else str(name)


def _spellings(names: list) -> tuple[dict[str, Hashable], dict[str, Hashable]]:
    folded = pd.Series(name_index(names), [str(name).casefold() for name in names])
    exact = {composed(str(name).strip()): name for name in names} | {str(name): name for name in names}
    return exact, folded[~folded.index.duplicated(keep=False)].to_dict()
