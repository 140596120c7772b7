"""Which of a source's tables to read, and as what. One that is skipped and may hold readings is named."""

import re
import warnings
from dataclasses import replace

import pandas as pd

from gpgraph.base.errors import DataWarning, InputError, listing
from gpgraph.inputs.graph import layout_of
from gpgraph.inputs.units import UNITS
from gpgraph.io.epanet.schedule import run_start
from gpgraph.io.logs import solver_output
from gpgraph.io.logs.layout import Layout, TableLayout
from gpgraph.io.logs.named_units import Table, suffice, unknown_unit
from gpgraph.io.logs.naming import KIND_WORDS, kind_and_unit
from gpgraph.io.logs.readings import Reader, TableReader
from gpgraph.io.logs.shapes import LONG_WORDS
from gpgraph.io.logs.source import OTHER_TABLES, Source, is_table_name
from gpgraph.io.logs.time_columns import TIME_WORDS
from gpgraph.io.text.grid import plain
from gpgraph.io.text.sheets import Hints


def read_tables(source: Source, reader: Reader, given: Layout, taken: Layout) -> list[Table]:
    """Plain names first, then those with a unit, then any log, until there are readings and the whole boundary.

    The ``given`` layout overrules that, and ``taken`` receives how each table was read.
    """
    graph, names = reader.graph, [name for name in source.names if name not in OTHER_TABLES]
    chooser = _Chooser(source, reader, _matched(source, names, given), taken)
    taken.tables |= {source.title(name): TableLayout(is_used=False) for name in names}
    names = [name for name in names if chooser.given[name].is_used is not False]
    solved = [name for name in names if not source.is_calibration(name) and chooser.is_from_solver(name)]
    names = [name for name in names if name not in solved]
    plainly_named = [name for name in names if is_table_name(name)]
    unnamed = [name for name in names if name == source.origin(name)]
    tables = [table for name in plainly_named for table in chooser.plain(name)]
    tables += [table for name in solved for table in chooser.from_solver(name)]
    kinds, are_spare = {table.kind for table in tables}, suffice(tables, graph)
    for name in names:
        if name not in plainly_named + unnamed:
            tables += chooser.with_unit(name, kinds, are_spare)
    are_spare, is_alone = suffice(tables, graph), not tables
    for name in sorted(unnamed, key=source.is_calibration):
        if source.is_calibration(name):
            tables += chooser.calibration(name, tables)
        elif chooser.given[name].is_used or chooser.may_hold_readings(name):
            tables += chooser.unnamed(name, are_spare)
        elif is_alone and source.log_headers(name, chooser.words):
            tables += chooser.if_readable(name)
    if not tables and chooser.refusals:
        raise chooser.refusals[0]
    for refusal in chooser.refusals:
        warnings.warn(f"A table is not used: {refusal}", DataWarning, stacklevel=4)
    source.warn_of_unreadable()
    return tables


def _matched(source: Source, names: list[str], given: Layout) -> dict[str, TableLayout]:
    """A layout of one table serves any one file, such as the next month's."""
    if len(names) == len(given.tables) == 1:
        return dict(zip(names, given.tables.values(), strict=True))
    titles = set(map(source.title, names))
    if idle := [title for title, table in given.tables.items() if title not in titles and table.is_used is not False]:
        message = f"{source.path} has no tables {listing(idle)}, so the layout's entries for them are not used."
        warnings.warn(message, DataWarning, stacklevel=5)
    return {name: given.tables.get(source.title(name), TableLayout()) for name in names}


class _Chooser:
    def __init__(self, source: Source, reader: Reader, given: dict[str, TableLayout], taken: Layout):
        self.source, self.reader, self.given, self.taken, graph = source, reader, given, taken, reader.graph
        self.words = [*map(str, graph.vertices), *map(str, graph.edges), *reader.names.tags, *TIME_WORDS, *LONG_WORDS]
        self.refusals: list[InputError] = []

    def plain(self, name: str) -> list[Table]:
        if name != "readings":
            return self.read(name, name, is_strict=True)
        kind, unit = kind_and_unit(lone := self.source.lone_name) or ("", "")
        return self.read(name, kind or (_kind_in(lone) if self.source.is_calibration(name) else ""), unit)

    def is_from_solver(self, name: str) -> bool:
        is_water = bool(layout_of(self.reader.graph).epanet)
        return not is_water and solver_output.is_solver_output(self.source.log_headers(name, self.words))

    def from_solver(self, name: str) -> list[Table]:
        self.taken.tables[self.source.title(name)].is_used = True
        return solver_output.solver_tables(self.source.sheet(name, Hints(solver_output.WORDS)), self.reader.graph)

    def with_unit(self, name: str, kinds: set[str], are_spare: bool) -> list[Table]:
        (kind, unit), is_wanted = kind_and_unit(name) or ("", ""), self.given[name].is_used
        if unit not in UNITS[kind]:
            if is_wanted or (self.reader.names.within(self.source.stem(name)) and not are_spare):
                return self.read(name, kind)
            if kind not in kinds or self.may_hold_readings(name):
                self.warn(name, f"is ignored: {unknown_unit(kind, unit)}. To have it read, name it {kind!r}")
        elif are_spare and not is_wanted:
            self.warn(
                name, "is ignored, as the tables without a unit in their name suffice. Name the unit of all or none"
            )
        else:
            return self.read(name, kind, unit, is_strict=True)
        return []

    def unnamed(self, name: str, are_spare: bool) -> list[Table]:
        if are_spare and not self.given[name].is_used:
            self.warn(name, "may hold readings, and is ignored. To have it read, name it by their kind, or 'readings'")
            return []
        return self.read(name, _kind_in(self.source.stem(name)))

    def if_readable(self, name: str) -> list[Table]:
        """For a log that names no site at a glance, such as the weather's."""
        try:
            return self.unnamed(name, False)
        except InputError as error:
            if any((table := self.taken.tables[self.source.title(name)]).sensors.values()):
                raise
            table.is_used = False
            self.refusals.append(error)
            return []

    def calibration(self, name: str, others: list[Table]) -> list[Table]:
        """Its times count from the start of the run, so they take on the form of the other tables'."""
        kind = _kind_in(self.source.stem(name))
        if not kind or kind in {table.kind for table in others}:
            self.warn(name, "is ignored. A calibration file must be named by a kind that no other table has")
            return []
        (table, *_) = tables = self.read(name, kind, is_strict=True)
        like = (others[0] if others else table).values.index
        if isinstance(like, pd.DatetimeIndex):
            local = self.reader.clock.local(like)
            start = run_start(layout_of(self.reader.graph).epanet, local)
            self.warn(name, f"has times since the start of the run, which is taken to be {start}")
            since = (like[0] + (start - local[0]) + table.values.index).as_unit(like.unit)
        elif like.name in ("hours", "seconds"):
            since = table.values.index.total_seconds() / (3600 if like.name == "hours" else 1)
        else:
            since = table.values.index
        return [replace(table, values=table.values.set_axis(since.rename(like.name))) for table in tables]

    def read(self, name: str, kind: str, unit: str = "", is_strict: bool = False) -> list[Table]:
        given, source = self.given[name], self.source
        sheet = source.sheet(name, Hints(self.words, True, given.header_row, given.delimiter))
        taken = self.taken.tables[source.title(name)]
        return TableReader(self.reader, given, taken, source.stem(name), kind, unit, is_strict).read(sheet)

    def may_hold_readings(self, name: str) -> bool:
        headers, names = self.source.log_headers(name, self.words), self.reader.names
        is_long = any(plain(header).startswith(("value", "reading")) for header in headers)
        sites = (names.get(word) for header in headers for word in {header, *re.split(r"[-_.: ]", header)})
        return is_long or any(sites) or bool(headers and names.within(self.source.stem(name)))

    def warn(self, name: str, cause: str) -> None:
        warnings.warn(f"{self.source.origin(name)} {cause}.", DataWarning, stacklevel=5)


def _kind_in(title: str) -> str:
    """The one kind that a title such as ``Net3 pressures`` names, if any."""
    kinds = {KIND_WORDS[word] for word in re.split(r"[\W_\d]+", title.lower()) if word in KIND_WORDS}
    return kinds.pop() if len(kinds) == 1 else ""
