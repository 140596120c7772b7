"""Tables of values by snapshot and name, in wide or long form."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gpgraph.base.errors import InputError, listing
from gpgraph.inputs.graph import FlowGraph, layout_of
from gpgraph.inputs.tables import name_index
from gpgraph.io.logs.data_rows import data_rows, merged
from gpgraph.io.logs.labels import Clock, is_time_header, label_columns
from gpgraph.io.logs.named_units import Table, unknown_unit
from gpgraph.io.logs.naming import KIND_WORDS, NAME_WORDS, STEPWISE, Meaning, Names, described, kind_of
from gpgraph.io.text import cells, quality
from gpgraph.io.text.sheets import MAX_CELLS, Sheet, plain
from gpgraph.io.units import ABOVE_DATUM, FLOW_TABLES, SIZES, UNITS, unit_word

_RUNNING = ("1", "2", "open", "opened", "on", "active", "running", "run", "started", "start", "true", "yes")
_STOPPED = ("0", "closed", "close", "shut", "off", "stopped", "stop", "idle", "inactive", "false", "no")
_WORDS = {
    "closed": cells.YES_NO | {"closed": 1.0, "open": 0.0},
    "status": {"": np.nan} | dict.fromkeys(_RUNNING, 1.0) | dict.fromkeys(_STOPPED, 0.0),
}
_KIND_HEADERS = ("kind", "type", "parameter", "quantity", "variable", "measurement")
_UNIT_HEADERS = ("unit", "units", "uom", "eng units", "engunits", "engineering units")
LONG_WORDS = (*NAME_WORDS, "value", *_KIND_HEADERS)
_MOST_SPEED, _MOST_PERCENT = 5.0, 150.0


def value_column(sheet: Sheet) -> str | None:
    """That of a table in long form."""
    found = (name for name in sheet.cells if re.fullmatch(r"(?:value|val|reading)(?: ?[(\[].*)?", plain(name)))
    return next(found, None) if sheet.first(*NAME_WORDS) else None


@dataclass(frozen=True)
class Reader:
    """``kind`` and ``unit`` are what a table's name says, and its own cells may overrule them."""

    graph: FlowGraph
    names: Names
    clock: Clock

    def wide(self, sheet: Sheet, kind: str = "", unit: str = "") -> list[Table]:
        """A row per snapshot, with a column of labels and a column for each name."""
        if not (labels := label_columns(sheet)) and self.names.get(sheet.cells.columns[0], kind) is not None:
            raise sheet.error(sheet.header_row, "there is no column 'snapshot' or 'time' to label the rows.")
        labels = labels or [sheet.cells.columns[0]]
        sheet, said = data_rows(sheet, labels[0])
        meanings, flags = self._columns(
            sheet, labels, {name: (own[0] or kind, own[1] or unit) for name, own in said.items()}, (kind, unit)
        )
        headers, index = list(meanings), self.clock.labels(sheet, labels)
        numeric = [header for header in headers if meanings[header].kind not in _WORDS]
        measured, units = cells.measured(sheet, sheet.cells[numeric])
        values = np.empty((len(index), len(headers)), order="F")
        for place, (header, meaning) in enumerate(meanings.items()):
            if meaning.kind in _WORDS:
                values[:, place] = cells.flags(sheet, sheet.cells[header], _WORDS[meaning.kind])
            else:
                values[:, place], own = (
                    measured[:, (at := numeric.index(header))],
                    None if units is None else units[:, at],
                )
                meanings[header] = self._tidied(sheet, meaning, values[:, place], own)
        for column, name in flags.items():
            marked = np.array([name is None or meaning.name == name for meaning in meanings.values()])
            values[np.ix_(quality.flagged(sheet, column), marked)] = np.nan
        keys = np.arange(len(index)) if index.is_unique else pd.factorize(index)[0]
        kept = merged(
            sheet, keys, values, index, lambda row: f"{sheet.cells[labels[-1]][row]!r} labels an earlier row too."
        )
        return _tables(sheet, list(meanings.values()), values if kept.all() else values[kept], index[kept], None)

    def long(self, sheet: Sheet, kind: str = "") -> list[Table]:
        """A row per value: ``time, name, value``, and perhaps its kind, its unit and its quality."""
        labels = label_columns(sheet) or [sheet.required("time")]
        value, name = value_column(sheet) or sheet.required("value"), sheet.first(*NAME_WORDS) or sheet.required("name")
        sheet = data_rows(sheet, labels[0])[0]
        kinds, unit_column = _kind_column(sheet), sheet.first(*_UNIT_HEADERS)
        series, meanings = self._series(sheet, name, kinds, value, kind)
        is_known, index = series >= 0, self.clock.labels(sheet, labels, series)
        is_number = is_known & np.array([each.kind not in _WORDS for each in meanings])[series]
        if unit_column and not layout_of(self.graph).epanet:
            _check_one_unit(
                sheet, unit_column, np.array([each.kind in FLOW_TABLES for each in meanings])[series], is_number
            )
            unit_column = None
        values, units = np.full(len(index), np.nan), np.full(len(index), "", dtype=object)
        measured, typed_units = cells.measured(sheet, sheet.cells.loc[is_number, [value]])
        values[is_number] = measured[:, 0]
        if unit_column:
            units[is_number] = _units(sheet, sheet.cells.loc[is_number, unit_column])
        if typed_units is not None:
            units[is_number] = np.where(typed_units[:, 0] == "", units[is_number], typed_units[:, 0])
        is_bad = np.zeros(len(index), dtype=bool)
        for column in sheet.cells:
            if re.fullmatch(quality.FLAG_HEADER, plain(column)) or plain(column) == "status":
                is_bad |= quality.flagged(sheet, column)
        values[is_bad] = np.nan
        for place, rows in pd.Series(series).groupby(series).indices.items():
            if place >= 0 and meanings[place].kind in _WORDS:
                rows = rows[~is_bad[rows]]
                values[rows] = cells.flags(sheet, sheet.cells[value].iloc[rows], _WORDS[meanings[place].kind])
            elif place >= 0:
                own = values[rows], units[rows] if unit_column or typed_units is not None else None
                meanings[place], values[rows] = self._tidied(sheet, meanings[place], *own), own[0]

        moment, moments = pd.factorize(index)
        if len(moments) * len(meanings) > 4 * MAX_CELLS:
            raise InputError(f"{sheet.origin} has {len(moments)} times and {len(meanings)} sensors, which is too many.")
        keys = np.where(is_known, moment * len(meanings) + series, -1 - np.arange(len(index)))
        other = "has another value for this time in an earlier row."
        kept = is_known & merged(sheet, keys, values[:, None], index, lambda row: f"{sheet.cells[name][row]!r} {other}")
        table = np.full((len(moments), len(meanings)), np.nan, order="F")
        logged = np.zeros_like(table, dtype=bool)
        table[moment[kept], series[kept]], logged[moment[kept], series[kept]] = values[kept], True
        return _tables(sheet, meanings, table, moments.rename(index.name), logged)

    def _columns(
        self, sheet: Sheet, labels: list[str], said: dict[str, tuple[str, str]], usual: tuple[str, str]
    ) -> tuple[dict[str, Meaning], dict[str, object]]:
        """What each column of readings is, and the site to which each column of flags belongs; None is all."""
        meanings, flags, skipped, guessed = {}, {}, [], []
        for header, text in sheet.cells.drop(columns=labels).items():
            found = self.names.get(header, *said.get(header, usual))
            flag = re.fullmatch(quality.FLAG_HEADER, header, re.IGNORECASE) if found is None else None
            owner = self.names.get(flag[1], usual[0]) if flag and flag[1] else None
            if flag and (owner or not flag[1]):
                flags[header] = owner.name if owner else None
                continue
            if found is None and (self.names.tags or is_time_header(header)):
                skipped.append(header)
            elif found is not None or usual[0] in _WORDS or not _is_remark(text):
                found = found or self.names.find(sheet, sheet.header_row, header, *usual)
                meanings[header] = self._with_kind(sheet, sheet.header_row, found, text, True)
                if meanings[header].kind == "status" != found.kind:
                    guessed.append(header)
        if skipped:
            sheet.notice(f"the columns {listing(skipped)} name no site and no tag, and are skipped")
        if guessed:
            sheet.notice(f"the columns {listing(guessed)} are taken as statuses")
        return meanings, flags

    def _series(
        self, sheet: Sheet, name: str, kinds: str | None, value: str, kind: str
    ) -> tuple[np.ndarray, list[Meaning]]:
        """The series of each row of a long table, or -1 if it is skipped, and what each series is."""
        pairs, texts = pd.factorize(sheet.cells[name].to_numpy())
        if kinds:
            pairs = pd.factorize(pairs + len(texts) * pd.factorize(sheet.cells[kinds].to_numpy())[0])[0]
        unit = kind_of(sheet, sheet.header_row, re.sub(r"^\w+", "", value))[1]
        places: dict[Meaning, int] = {}
        series, skipped = [], []
        for rows in pd.Series(pairs).groupby(pairs).indices.values():
            row = sheet.cells.index[rows[0]]
            typed, said = sheet.cells[name][row], sheet.cells[kinds][row] if kinds else ""
            is_foreign = kinds and plain(kinds) != "kind" and described(said) is None  # such as chlorine, or "float"
            own = ("", "") if is_foreign else kind_of(sheet, row, said)
            own = own[0] or kind, own[1] or unit
            is_tagged = typed.casefold() in self.names.tags
            if (is_foreign and not is_tagged) or (self.names.tags and self.names.get(typed, *own) is None):
                skipped.append(f"{typed} {said}".strip())
                series.append(-1)
                continue
            found = self._with_kind(
                sheet, row, self.names.find(sheet, row, typed, *own), sheet.cells[value].iloc[rows], False
            )
            series.append(places.setdefault(found, len(places)))
        if not places:
            raise InputError(f"{sheet.origin} has no reading of a known site and kind, only {listing(skipped)}.")
        if skipped:
            sheet.notice(f"the readings {listing(skipped)} are of no known site or kind, and are skipped")
        return np.array(series)[pairs], list(places)

    def _with_kind(self, sheet: Sheet, row: int, found: Meaning, text: pd.Series, may_be_binary: bool) -> Meaning:
        """That of a water network's node stays open until its unit or its size tells it."""
        if found.kind:
            if found.unit and found.unit not in (*UNITS.get(found.kind, SIZES), *ABOVE_DATUM):
                raise sheet.error(row, f"{unknown_unit(found.kind, found.unit)}.")
            return found
        is_vertex, is_edge = self.names.is_vertex(found.name), self.names.is_edge(found.name)
        if is_vertex and is_edge and not found.unit:
            advice = "Say its kind: in a column 'kind', in its header, or in a table 'tags'"
            raise sheet.error(row, f"{str(found.name)!r} is both a vertex and an edge. {advice}.")
        if not is_edge or (is_vertex and found.unit in UNITS["pressures"]):
            return found if layout_of(self.graph).epanet else found._replace(kind="potentials")
        typed = {each.lower() for each in pd.unique(text.to_numpy()[:10_000])} - {""}
        is_machine = layout_of(self.graph).edge_table.get("kind", {}).get(found.name) in ("pump", "valve")
        is_worded = not typed.isdisjoint(set(_WORDS["status"]) - {"0", "1", "2"})
        is_status = is_worded or (may_be_binary and is_machine and "1" in typed and typed <= {"0", "1"})
        return found._replace(kind="speeds" if found.unit == "percent" else "status" if is_status else "fluxes")

    def _tidied(self, sheet: Sheet, meaning: Meaning, values: np.ndarray, units: np.ndarray | None) -> Meaning:
        """Bring one series, in place, to one unit and blank its sentinels."""
        name, kind, unit = meaning
        if kind in (*KIND_WORDS, "") and (is_sentinel := quality.sentinels(values)).any():
            marks = listing(np.unique(values[is_sentinel]))
            sheet.notice(f"{is_sentinel.sum()} readings of {name!r} are {marks}, far from its others, and are gaps")
            values[is_sentinel] = np.nan
        named = [] if units is None else [each for each in pd.unique(units) if each]
        if not kind and (unit := unit or next(iter(named), "")):
            kind = "demands" if unit in UNITS["demands"] else "" if unit in UNITS["levels"] else "pressures"
        unit = unit or next(iter(named), "")
        if unit in ABOVE_DATUM and kind in ("pressures", "levels", "potentials"):
            kind, unit, named = "potentials", "m", [each for each in named if each not in ABOVE_DATUM]
        for each in filter(None, (unit, *named)):
            if each not in (["percent"] if kind == "speeds" else UNITS.get(kind or "levels", ())):
                raise InputError(f"{sheet.origin}, at {name!r}: {unknown_unit(kind or 'levels', each)}.")
            values[units == each] *= SIZES[each] / SIZES[unit]
        if kind == "speeds" and (unit or (layout_of(self.graph).epanet and (values > _MOST_SPEED).any())):
            if (values > _MOST_PERCENT).any():
                raise InputError(f"{sheet.origin}: the speed of {name!r} must be relative to its normal one, not rpm.")
            if not unit:
                sheet.notice(
                    f"the speed of {name!r} reaches {np.nanmax(values):g}, and is taken as a percentage, not Hz"
                )
            values /= 100
            unit = ""
        return Meaning(name, kind, unit)


def _tables(
    sheet: Sheet, meanings: list[Meaning], values: np.ndarray, index: pd.Index, logged: np.ndarray | None
) -> list[Table]:
    """One for each kind and unit. Of a long table, a stepwise one has only the rows in which it was logged."""
    found = []
    for key in dict.fromkeys(meaning[1:] for meaning in meanings):
        places = [place for place, meaning in enumerate(meanings) if meaning[1:] == key]
        own = values if len(places) == len(meanings) else values[:, places]
        table = pd.DataFrame(own, index, name_index(meanings[place].name for place in places), copy=False)
        if table.columns.has_duplicates:
            twice = listing(table.columns[table.columns.duplicated()])
            raise InputError(f"{sheet.origin}: the {key[0] or 'readings'} of {twice} are given twice.")
        if logged is not None:
            continuous = [place for place, meaning in enumerate(meanings) if meaning.kind not in STEPWISE]
            table = table[logged[:, places if key[0] in STEPWISE else continuous].any(1)]
        found.append(Table(sheet.origin, key[0], key[1], table, logged is not None))
    return found


def _kind_column(sheet: Sheet) -> str | None:
    """Any but ``kind`` itself must name one, since a ``type`` may as well be ``float``."""
    others = filter(None, map(sheet.column, _KIND_HEADERS))
    naming = (name for name in others if any((described(text) or ("",))[0] for text in sheet.cells[name].unique()))
    return sheet.column("kind") or next(naming, None)


def _check_one_unit(sheet: Sheet, column: str, is_flux: np.ndarray, is_number: np.ndarray) -> None:
    """Without an EPANET file any units will do, and none is converted."""
    for chosen in (is_flux & is_number, ~is_flux & is_number):
        typed = sheet.cells[column][chosen].drop_duplicates()
        if len({unit_word(text) for text in typed} - {""}) > 1:
            cause = "Units are converted only on an EPANET network."
            raise sheet.error(typed.index[-1], f"readings of one quantity are in {listing(typed)}. {cause}")


def _units(sheet: Sheet, typed: pd.Series) -> np.ndarray:
    return typed.map({text: kind_of(sheet, row, text)[1] for row, text in typed.drop_duplicates().items()}).to_numpy()


def _is_remark(text: pd.Series) -> bool:
    """Whether a column holds words and no numbers. One that holds numbers may be a misspelled sensor."""
    texts = pd.unique(text.to_numpy())
    return any(texts) and not any(re.fullmatch(r"[\d.,eE+\- ]*\d", each) for each in texts)
