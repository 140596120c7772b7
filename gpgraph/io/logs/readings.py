"""Tables of values by snapshot and name, in wide or long form. Every column is used, or named as unused."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.graph_units import as_unit, units_of
from gpgraph.data.tables import name_index
from gpgraph.data.units import FLOW_TABLES, SIZES, UNITS, pressure_unit
from gpgraph.exceptions import InputError, listing
from gpgraph.io.logs import shapes
from gpgraph.io.logs.data_rows import data_rows, merged
from gpgraph.io.logs.labels import Clock
from gpgraph.io.logs.layout import LoggedSensor, TableLayout
from gpgraph.io.logs.named_units import Table
from gpgraph.io.logs.naming import STEPWISE, Meaning, Names, described, kind_of
from gpgraph.io.logs.series import WORDS, tidied, with_kind
from gpgraph.io.logs.sorting import Sorter
from gpgraph.io.logs.time_columns import is_time_header, label_columns
from gpgraph.io.logs.titles import read_titles
from gpgraph.io.text import cells, quality
from gpgraph.io.text.grid import plain
from gpgraph.io.text.sheets import MAX_CELLS, Sheet


@dataclass(frozen=True)
class Reader:
    graph: FlowGraph
    names: Names
    clock: Clock


@dataclass
class TableReader:
    """Reads one sheet as ``given`` says, and notes in ``taken`` how it was read, as far as it got.

    ``kind`` is what the table's ``title`` says, and its own cells may overrule it. In a table that ``is_strict``
    because its name is a kind, a column of numbers that names nothing is an error. A kind that ``is_loose`` does not
    hold for a table in long form, which mostly has several.

    Attributes:
        has_guessed_kinds: Whether any sensor's kind was said nowhere.
    """

    reader: Reader
    given: TableLayout
    taken: TableLayout
    title: str
    kind: str = ""
    is_strict: bool = False
    is_loose: bool = False
    has_guessed_kinds: bool = False
    _used: set[str | None] = field(default_factory=set)

    def read(self, sheet: Sheet) -> list[Table]:
        given = self.given
        taken = self.taken
        names = self.reader.names
        taken.is_used = True
        taken.header_row = sheet.header_row
        taken.delimiter = sheet.delimiter
        if self._is_as_written(sheet):
            given = self.given = replace(given, time=["snapshot"], name="")
        else:
            sheet = shapes.with_times_down(sheet)
        if self.is_strict and len(sheet.cells.places) == 1 and is_time_header(*sheet.cells):
            return []
        said = [*(given.time or ()), *(given.value or ()), *filter(None, [given.name, given.kind, given.unit])]
        lacking = [name for name in said if name not in sheet.cells.places]
        if lacking:
            raise sheet.error(
                sheet.header_row, f"the layout names {listing(lacking)}, not among {listing(sheet.cells)}."
            )
        parts = [sheet] if given.time else shapes.side_by_side(sheet)
        roles = shapes.long_roles(sheet, names, given) if len(parts) == 1 else None
        if self.is_loose and roles is not None:
            self.kind = ""
        needs_site = roles is None and not any(names.get(sheet.typed(name), self.kind) for name in sheet.cells)
        sheet, titles = read_titles(sheet, self.title, names, needs_site)
        is_water = bool(layout_of(self.reader.graph).epanet)
        has_units = is_water or bool(units_of(self.reader.graph))
        self.sorter = Sorter(names, given, taken, titles, self.is_strict, is_water, has_units)
        if roles is None:
            taken.name = ""
            tables = [table for part in parts for table in self._wide(part, len(parts) == 1)]
        else:
            taken.name = roles.name
            taken.value = roles.values
            taken.kind = roles.kind or ""
            taken.unit = roles.unit or ""
            self._used.update(roles.values)
            tables = self._long(*shapes.with_one_value(sheet, roles))
        self.sorter.give_notice(sheet)
        sheet.name_unused({*self._used, *self.sorter.keys} if roles is None else self._used)
        return tables

    def _is_as_written(self, sheet: Sheet) -> bool:
        """Whether it is ``snapshot`` and then sites, which may have any names: ``date``, ``value`` or ``12:00``."""
        first, *others = map(sheet.typed, sheet.cells)
        is_open = self.is_strict and self.given.time is None and self.given.name is None
        return is_open and first == "snapshot" and all(self.reader.names.get(name, self.kind) for name in others)

    def _wide(self, sheet: Sheet, is_whole: bool) -> list[Table]:
        """A row per snapshot, with a column of labels and a column for each name."""
        names = self.reader.names
        first = next(iter(sheet.cells))
        labels = self.given.time or label_columns(sheet)
        if not labels and names.get(first, self.kind) is not None:
            raise sheet.error(sheet.header_row, "there is no column 'snapshot' or 'time' to label the rows.")
        labels = labels or [first]
        self.taken.time = labels if is_whole else None
        sheet, said = data_rows(sheet, labels[-1])
        sensors, flags = self._columns(sheet, labels, said)
        self._used.update([*labels, *flags])
        if not sensors:
            return []
        index = self._labels(sheet, labels)
        numeric = [name for name in sensors if sensors[name].kind not in WORDS]
        values, units = cells.measured(sheet, numeric, [name for name in numeric if sensors[name].kind == "settings"])
        worded = [name for name in sensors if name not in numeric]
        meanings = [self._tidied(sheet, sensors[x], values[:, at], units.get(x)) for at, x in enumerate(numeric)]
        if worded:
            values = np.column_stack([values, *(cells.flags(sheet, x, WORDS[sensors[x].kind]) for x in worded)])
            meanings += [Meaning(*sensors[name][:2]) for name in worded]
        for column, owners in flags.items():
            marked = np.array([owners is None or name in owners for name in numeric + worded])
            values[np.ix_(self._flagged(sheet, column), marked)] = np.nan
        keys = np.arange(len(index)) if index.is_unique else pd.factorize(index)[0]
        kept = merged(
            sheet, keys, values, index, lambda at: f"{sheet.cells.row(at)[labels[-1]]!r} labels an earlier row too."
        )
        return _tables(sheet, meanings, values if kept.all() else values[kept], index[kept], None)

    def _columns(
        self, sheet: Sheet, labels: list[str], said: dict[int, dict[str, str]]
    ) -> tuple[dict[str, LoggedSensor], dict[str, list[str] | None]]:
        """What each column of readings is, and the columns for which each column of flags speaks; None is all."""
        names = self.reader.names
        sensors = dict[str, LoggedSensor]()
        sites = dict[str, Hashable | list[str] | None]()
        headers = [name for name in sheet.cells if name not in labels]
        for before, header in zip([None, *headers], headers, strict=False):
            typed = sheet.typed(header)
            notes = {row: cells[header] for row, cells in said.items() if header in cells}
            is_free = header not in self.given.sensors and names.get(typed, self.kind) is None
            flag = re.fullmatch(quality.FLAG_HEADER, typed, re.I) if is_free else None
            owner = names.get(flag[1]) if flag and flag[1] else None
            if owner or (flag and not flag[1]) or header in self.given.good:
                is_repeated = sum(sheet.typed(name) == typed for name in headers) > 1
                sites[header] = owner or ([str(before)] if is_repeated else None)
            elif found := self.sorter.of_column(sheet, header, notes, self.kind):
                sensors[header] = self.sorter.settled(
                    sheet, header, with_kind(sheet, header, found, self.reader.graph, names, True), found
                )
                self.has_guessed_kinds |= not (found.kind or sensors[header].unit)

        def owned(owner: Hashable | list[str] | None) -> list[str] | None:
            if not isinstance(owner, Meaning):
                return owner if isinstance(owner, list) else None
            return [key for key, each in sensors.items() if each.name == owner.name and owner.kind in ("", each.kind)]

        return sensors, {header: owned(owner) for header, owner in sites.items()}

    def _long(self, sheet: Sheet, roles: shapes.Roles) -> list[Table]:
        """A row per value: ``time, name, value``, and perhaps its kind, its unit and its quality."""
        graph = self.reader.graph
        (name, (value,), _, unit_column) = roles
        self.taken.time = labels = self.given.time or label_columns(sheet) or [sheet.required("time")]
        sheet, said = data_rows(sheet, labels[-1])
        series, sensors = self._series(sheet, roles, " ".join(row.get(value, "") for row in said.values()))
        if not sensors:
            return []
        sheet = sheet.where(series >= 0)
        series = series[series >= 0]
        index = self._labels(sheet, labels, series)
        is_number = np.array([x.kind not in WORDS for x in sensors])[series]
        values = np.full(len(index), np.nan)
        units = np.full(len(index), "", dtype=object)
        foreign = {}
        if unit_column:
            is_open = is_number & ~np.array([self.sorter.has_stated_unit(sensor) for sensor in sensors])[series]
            if not (layout_of(graph).epanet or pressure_unit(graph)):
                foreign = _foreign_units(sheet, unit_column, sensors, np.where(is_open, series, -1))
                is_open &= np.array([x.kind in (*UNITS, "speeds") for x in sensors])[series]
                is_open &= ~np.isin(series, list(foreign))
            units[is_open] = _units(sheet.where(is_open), unit_column)
        is_setting = np.array([x.kind == "settings" for x in sensors])[series]
        has_units = bool(unit_column)
        for rows, settings in ((is_number & ~is_setting, []), (is_setting, [value])):
            measured, typed_units = cells.measured(sheet.where(rows), [value], settings)
            values[rows] = measured[:, 0]
            if value in typed_units:
                units[rows] = np.where(typed_units[value] == "", units[rows], typed_units[value])
                has_units = True
        self._used.update([*labels, name, roles.kind, unit_column])
        is_bad = np.zeros(len(index), dtype=bool)
        for column in (column for column in sheet.cells if column not in self._used and column != value):
            if re.fullmatch(f"{quality.FLAG_HEADER}|status", column, re.I) or column in self.given.good:
                is_bad |= self._flagged(sheet, column)
                self._used.add(column)
        values[is_bad] = np.nan
        meanings = [Meaning(*sensor[:2]) for sensor in sensors]
        for place, rows in pd.Series(series).groupby(series).indices.items():
            if sensors[place].kind in WORDS:
                rows = rows[~is_bad[rows]]
                values[rows] = cells.flags(sheet.where(rows), value, WORDS[sensors[place].kind])
            else:
                own = values[rows], units[rows] if has_units else None
                meanings[place] = self._tidied(sheet, sensors[place], *own)
                values[rows] = own[0]

        for place, unit in foreign.items():
            meanings[place] = meanings[place]._replace(unit=unit)
        moment, moments = pd.factorize(index)
        if len(moments) * len(meanings) > 4 * MAX_CELLS:
            raise InputError(f"{sheet.origin} has {len(moments)} times and {len(meanings)} sensors, which is too many.")
        keys = moment * len(meanings) + series
        other = "has another value for this time in an earlier row."
        kept = merged(sheet, keys, values[:, None], index, lambda at: f"{sheet.cells.row(at)[name]!r} {other}")
        table = np.full((len(moments), len(meanings)), np.nan, order="F")
        logged = np.zeros_like(table, dtype=bool)
        table[moment[kept], series[kept]] = values[kept]
        logged[moment[kept], series[kept]] = True
        return _tables(sheet, meanings, table, moments.rename(index.name), logged)

    def _series(self, sheet: Sheet, roles: shapes.Roles, note: str) -> tuple[np.ndarray, list[LoggedSensor]]:
        """The series of each row of a long table, or -1 if it is skipped, and what each series is."""
        pairs, texts = sheet.cells.distinct(roles.name)
        value = roles.values[0]
        if roles.kind:
            pairs = pd.factorize(pairs + len(texts) * sheet.cells.distinct(roles.kind)[0])[0]
        usual = described(f"{value} {note}") or kind_of(sheet, sheet.header_row, re.sub(r"^[^(\[]*", "", value) + note)
        usual = usual[0] or self.kind, usual[1]
        places = dict[LoggedSensor, int]()
        series = []
        for rows in pd.Series(pairs).groupby(pairs).indices.values():
            own = sheet.where(rows)
            cells = sheet.cells.row(rows[0])
            typed = cells[roles.name]
            said = cells[roles.kind] if roles.kind else ""
            found = self.sorter.of_rows(own, typed, said, plain(roles.kind or "") == "kind", *usual)
            if found:
                # Its unit may tell its kind, but each row keeps its own.
                told = (described(cells[roles.unit]) or ("", ""))[1] if roles.unit else ""
                sensor = found._replace(unit=found.unit or told)
                self.has_guessed_kinds |= not (sensor.kind or sensor.unit)
                sensor = with_kind(own, value, sensor, self.reader.graph, self.reader.names, False)
                found = self.sorter.settled(own, f"{typed} {said}".strip(), sensor._replace(unit=found.unit), sensor)
            series.append(places.setdefault(found, len(places)) if found else -1)
        return np.array(series)[pairs], list(places)

    def _tidied(self, sheet: Sheet, sensor: LoggedSensor, values: np.ndarray, units: np.ndarray | None) -> Meaning:
        return self.sorter.tidied(sensor, tidied(sheet, sensor, values, units, self.reader.graph))

    def _labels(self, sheet: Sheet, columns: list[str], series: np.ndarray | int = 0) -> pd.Index:
        dates = self.reader.clock.date_reader(self.given.date_order)
        index = self.reader.clock.labels(sheet, columns, series, dates)
        self.taken.date_order = dates.order
        return index

    def _flagged(self, sheet: Sheet, column: str) -> np.ndarray:
        good = self.given.good[column] if column in self.given.good else quality.good_flags(sheet, column)
        self.taken.good[column] = good
        return quality.flagged(sheet, column, good)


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


def _foreign_units(sheet: Sheet, column: str, sensors: list[LoggedSensor], series: np.ndarray) -> dict[int, str]:
    """By series, the units that cannot be converted, such as V and mA. Any will do, but one for each quantity."""
    found: dict[int, str] = {}
    for kinds in (FLOW_TABLES, [kind for kind in UNITS if kind not in FLOW_TABLES]):
        places = [place for place, sensor in enumerate(sensors) if sensor.kind in kinds]
        typed = sheet.cells[column][np.isin(series, places)].drop_duplicates()
        units = {as_unit(text) for text in typed if described(text) != ("", "")}
        if units <= SIZES.keys():
            continue
        if len(units) > 1:
            cause = f"readings of one quantity are in {listing(typed)}, which cannot be converted to each other"
            raise sheet.error(typed.index[-1], f"{cause}. Give them in one unit.")
        found |= dict.fromkeys(places, units.pop())
    return found


def _units(sheet: Sheet, column: str) -> np.ndarray:
    codes, texts = sheet.cells.distinct(column)
    rows = sheet.cells.index[np.unique(codes, return_index=True)[1]]
    return np.array([kind_of(sheet, row, text)[1] for row, text in zip(rows, texts, strict=True)], object)[codes]
