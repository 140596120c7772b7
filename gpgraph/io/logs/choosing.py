"""Which of a source's tables to read, and as what. One with a sensor that no other has is read, or refused."""

import calendar
import contextlib
import copy
import re
from dataclasses import replace

import pandas as pd

from gpgraph.data.graph import layout_of
from gpgraph.exceptions import InputError, listing
from gpgraph.io.epanet.patterns import run_start
from gpgraph.io.logs import overlap, solver_output
from gpgraph.io.logs.layout import FileLayout, TableLayout
from gpgraph.io.logs.named_units import Table, unknown_unit
from gpgraph.io.logs.naming import KIND_WORDS, described, kind_and_unit
from gpgraph.io.logs.readings import Reader, TableReader
from gpgraph.io.logs.shapes import LONG_WORDS
from gpgraph.io.logs.source import OTHER_TABLES, Source, is_table_name
from gpgraph.io.logs.time_columns import TIME_WORDS
from gpgraph.io.logs.titles import units_in_name
from gpgraph.io.text.grid import plain
from gpgraph.io.text.notices import notice, quietly
from gpgraph.io.text.sheets import Hints

_TO_SKIP = "To go on without it, move it away, or give it used = false in a layout (gpgraph check)"
_TO_READ = "To have it read, name it by its kind and unit, such as 'flows_lps', or 'readings'"
_COMPUTED = r"(?i)(?<![a-z])(?:predict|forecast|simulat|model|nominal|true|truth|expect|result|calibrated|fitted)"
_NO_UNITS = (
    *("meters", "gauges", "loggers", "sensors", "log", "logs", "data", "export", "all", "copy"),
    *(month.lower() for month in (*calendar.month_name, *calendar.month_abbr)),
)


def read_tables(source: Source, reader: Reader, given: FileLayout, taken: FileLayout) -> list[Table]:
    """Plain names first, then those that add a unit or a date, then any other log.

    The ``given`` layout overrules that, and ``taken`` receives how each table was read.
    """
    names = [name for name in source.names if name not in OTHER_TABLES]
    chooser = _Chooser(source, reader, _matched(source, names, given), taken)
    taken.tables |= {source.title(name): TableLayout(is_used=chooser.given[name].is_used) for name in names}
    taken.tables |= {title: given.tables.get(title, TableLayout()) for title in source.unreadable}
    for title, cause in source.unreadable.items():
        if taken.tables[title].is_used is not False:
            raise InputError(f"{cause} It may hold readings. {_TO_SKIP}.")
    for origin in source.notes:
        notice(f"{origin} holds no table, and is not used.")
    names = [name for name in names if chooser.given[name].is_used is not False]
    solved = [name for name in names if chooser.is_from_solver(name)]
    plainly_named = [name for name in names if is_table_name(name) and name not in solved]
    clearly_named = [name for name in names if name not in plainly_named + solved and chooser.is_clearly_named(name)]
    others = [name for name in names if name not in plainly_named + solved + clearly_named]

    plain_tables = [table for name in plainly_named for table in chooser.plain(name)]
    plain_tables += [table for name in solved for table in chooser.from_solver(name)]
    tables = plain_tables + [table for name in clearly_named for table in chooser.unless_a_copy(name, plain_tables)]
    are_spare = overlap.suffice(tables, reader.graph)
    is_alone = not tables
    for name in sorted(others, key=source.is_calibration):
        tables += chooser.other(name, tables, are_spare, is_alone)
    for table in taken.tables.values():  # only now, so that a layout of a failed reading shuts none out
        table.is_used = bool(table.is_used)
    if not tables and chooser.refusals:
        raise chooser.refusals[0]
    for refusal in chooser.refusals:
        notice(f"A table is not used: {refusal}")
    return tables


def _matched(source: Source, names: list[str], given: FileLayout) -> dict[str, TableLayout]:
    """A layout of one table serves any one file, such as the next month's."""
    if len(names) == len(given.tables) == 1 and not given.tables.keys() & source.unreadable.keys():
        return dict(zip(names, given.tables.values(), strict=True))
    titles = set(map(source.title, names))
    idle = [title for title, table in given.tables.items() if title not in titles and table.is_used is not False]
    if idle:
        notice(f"{source.path} has no tables {listing(idle)}, so the layout's entries for them are not used.")
    return {name: given.tables.get(source.title(name), TableLayout()) for name in names}


class _Chooser:
    def __init__(self, source: Source, reader: Reader, given: dict[str, TableLayout], taken: FileLayout):
        self.source = source
        self.reader = reader
        self.given = given
        self.taken = taken
        graph = reader.graph
        self.words = [*map(str, graph.vertices), *map(str, graph.edges), *reader.names.tags, *TIME_WORDS, *LONG_WORDS]
        self.refusals: list[InputError] = []

    def plain(self, name: str) -> list[Table]:
        if name != "readings":
            return self.read(name, name, is_strict=True)
        stem = self.source.stem(name)
        kind, rest = kind_and_unit(stem) or (_kind_in(stem), "")
        is_loose = not self.source.is_calibration(name) and (bool(rest) or not kind_and_unit(stem))
        if is_loose and not rest and not units_in_name(stem, self.reader.names):
            kind = ""  # a lone file's name may say anything
        return self._with_known_unit(name, self.read(name, kind, is_loose=is_loose))

    def is_from_solver(self, name: str) -> bool:
        if layout_of(self.reader.graph).epanet or self.source.is_calibration(name):
            return False
        headers = self.source.log_headers(name, self.words)
        return solver_output.is_solver_output(headers) and not all(map(self.reader.names.get, headers))

    def from_solver(self, name: str) -> list[Table]:
        self.taken.tables[self.source.title(name)].is_used = True
        return solver_output.solver_tables(self.source.sheet(name, Hints(solver_output.WORDS)), self.reader.graph)

    def is_clearly_named(self, name: str) -> bool:
        """Whether its name is a kind, and then a known unit or nothing that could be one."""
        is_computed = re.search(_COMPUTED, self.source.stem(name))
        return name != self.source.origin(name) and not (is_computed or self._unknown_unit(name))

    def unless_a_copy(self, name: str, plain_tables: list[Table]) -> list[Table]:
        has_unit = bool(units_in_name(self.source.stem(name), self.reader.names))
        found = self.read(name, self._kind(name), is_strict=has_unit)
        if not self.given[name].is_used and found and overlap.are_covered(found, plain_tables):
            return self._ignored(name, "the tables that are named by their kind alone have all its readings")
        return found

    def other(self, name: str, tables: list[Table], are_spare: bool, is_alone: bool) -> list[Table]:
        """For a table whose name does not settle what it is."""
        is_suffixed = name != self.source.origin(name)
        if self.source.is_calibration(name):
            return self._calibration(name, tables)
        if self.given[name].is_used:
            return self.read(name, self._kind(name))
        is_only_of_kind = bool(self._kind(name)) and overlap.quantity_of(self._kind(name)) not in {
            overlap.quantity_of(table.kind) for table in tables
        }
        if self._may_hold_readings(name) or (is_only_of_kind and self.source.log_headers(name, self.words)):
            if (are_spare or is_suffixed) and re.search(_COMPUTED, self.source.stem(name)):
                return self._ignored(name, f"its name says that it was not measured. {_TO_READ}")
            if (are_spare or is_suffixed) and not is_only_of_kind:
                return self._if_it_adds_sensors(name, tables)
            return self._with_known_unit(name, self.read(name, self._kind(name)))
        cause = self.source.why_unreadable(name)
        if cause:
            raise InputError(f"{cause} It may hold readings. {_TO_SKIP}.")
        if is_suffixed and is_only_of_kind:
            return self._if_it_adds_sensors(name, tables)
        return self._if_readable(name) if is_alone and self.source.log_headers(name, self.words) else []

    def read(self, name: str, kind: str, is_strict: bool = False, is_loose: bool = False) -> list[Table]:
        taken = self.taken.tables[self.source.title(name)]
        reader = TableReader(self.reader, self.given[name], taken, self.source.stem(name), kind, is_strict, is_loose)
        return reader.read(self.source.sheet(name, self._hints(name)))

    def _hints(self, name: str) -> Hints:
        return Hints(self.words, True, self.given[name].header_row, self.given[name].delimiter)

    def _if_it_adds_sensors(self, name: str, tables: list[Table]) -> list[Table]:
        """Beside tables that suffice, one is as likely a copy, a later day or a model's output as further meters."""
        kind = self._kind(name)
        taken = TableLayout()
        found = list[Table]()
        apart = replace(self.reader, clock=copy.deepcopy(self.reader.clock))
        trial = TableReader(apart, self.given[name], taken, self.source.stem(name), kind)
        with quietly(), contextlib.suppress(InputError):  # an error comes again below, if the table is needed
            found = trial.read(self.source.sheet(name, self._hints(name)))
        sensors = {(overlap.quantity_of(each.kind), each.name) for each in taken.sensors.values() if each}
        if not sensors:
            return self._ignored(name, f"none of its columns is known. {_TO_READ}")
        if sensors <= overlap.sensors_of(tables) or overlap.contradict(found, tables):
            return self._ignored(name, f"other tables have its sensors. {_TO_READ}")
        new = listing(sorted({str(site) for _, site in sensors - overlap.sensors_of(tables)}))
        is_of_other_times = bool(found and sensors & overlap.sensors_of(tables)) and not overlap.meet(found, tables)
        if trial.has_guessed_kinds or is_of_other_times:
            doubt = "does not say what they are" if trial.has_guessed_kinds else "is of other times"
            cause = f"has values for {new}, which no other table has, and {doubt}"
            raise InputError(f"{self.source.origin(name)} {cause}. {_TO_READ}. {_TO_SKIP}.")
        return self._with_known_unit(name, self.read(name, kind))

    def _if_readable(self, name: str) -> list[Table]:
        """For a log that names no site at a glance, such as the weather's."""
        try:
            return self.read(name, self._kind(name))
        except InputError as error:
            table = self.taken.tables[self.source.title(name)]
            if any(table.sensors.values()):
                raise
            table.is_used = False
            self.refusals.append(error)
            return []

    def _calibration(self, name: str, others: list[Table]) -> list[Table]:
        """Its times count from the start of the run, so they take on the form of the other tables'."""
        kind = self._kind(name)
        if not kind and not self.given[name].is_used:
            if not layout_of(self.reader.graph).epanet:
                return self._ignored(name, "a calibration file must be named by its kind")
            cause = "is a calibration file, whose name must say its kind, as 'pressures.dat' does"
            raise InputError(f"{self.source.origin(name)} {cause}. {_TO_SKIP}.")
        tables = self.read(name, kind, is_strict=True)
        if not others or not tables:
            return tables
        like = others[0].values.index
        if isinstance(like, pd.DatetimeIndex):
            local = self.reader.clock.local(like)
            start = run_start(layout_of(self.reader.graph).epanet, local)
            notice(f"{self.source.origin(name)} has times since the start of the run, which is taken to be {start}.")
        for place, table in enumerate(tables):
            since = table.values.index
            if isinstance(like, pd.DatetimeIndex):
                since = (like[0] + (start - local[0]) + since).as_unit(like.unit)
            elif like.name in ("hours", "seconds"):
                since = since.total_seconds() / (3600 if like.name == "hours" else 1)
            tables[place] = replace(table, values=table.values.set_axis(since.rename(like.name)))
        if overlap.are_covered(tables, others):
            return self._ignored(name, "other tables have all its readings")
        return tables

    def _may_hold_readings(self, name: str) -> bool:
        headers = self.source.log_headers(name, self.words)
        names = self.reader.names
        is_long = any(plain(header).startswith(("value", "reading")) for header in headers)
        sites = (names.get(word) for header in headers for word in {header, *re.split(r"[-_.: ]", header)})
        return is_long or any(sites) or bool(headers and names.within(self.source.stem(name)))

    def _kind(self, name: str) -> str:
        stem = self.source.stem(name)
        return (kind_and_unit(stem) or (_kind_in(stem),))[0]

    def _unknown_unit(self, name: str) -> str:
        """What follows the kind in its name, if that could be a unit and is no known one."""
        stem = self.source.stem(name)
        names = self.reader.names
        kind, rest = kind_and_unit(stem) or ("", "")
        if not rest or kind in units_in_name(stem, names) or names.within(stem):
            return ""
        words = re.findall(r"[^\W\d_]+", stem.lower())[1:]
        is_plain = all(word in _NO_UNITS or described(word) == ("", "") for word in words)
        return "" if is_plain else rest

    def _with_known_unit(self, name: str, found: list[Table]) -> list[Table]:
        kind = self._kind(name)
        unit = self._unknown_unit(name)
        if unit and not self.given[name].sensors and any(table.kind == kind and not table.unit for table in found):
            advice = f"Name it {kind!r}, with a known unit after that if need be"
            raise InputError(f"{self.source.origin(name)}: {unknown_unit(kind, unit)}. {advice}. {_TO_SKIP}.")
        return found

    def _ignored(self, name: str, cause: str) -> list[Table]:
        self.taken.tables[self.source.title(name)] = TableLayout(is_used=False)
        notice(f"{self.source.origin(name)} is ignored, as {cause}.")
        return []


def _kind_in(title: str) -> str:
    """The one kind that a title such as ``Net3 pressures`` names, if any."""
    kinds = {KIND_WORDS[word] for word in re.split(r"[\W_\d]+", title.lower()) if word in KIND_WORDS}
    return kinds.pop() if len(kinds) == 1 else ""
