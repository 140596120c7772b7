"""Which of a source's tables to read, and as what. One that is skipped and may hold readings is named."""

import re
import warnings
from dataclasses import replace

import pandas as pd

from gpgraph.base.errors import DataWarning, InputError
from gpgraph.inputs.graph import layout_of
from gpgraph.io.epanet.schedule import run_start
from gpgraph.io.logs.labels import TIME_WORDS
from gpgraph.io.logs.named_units import Table, suffice, unknown_unit
from gpgraph.io.logs.naming import KIND_WORDS, kind_and_unit
from gpgraph.io.logs.readings import LONG_WORDS, Reader, value_column
from gpgraph.io.logs.source import OTHER_TABLES, Source, is_table_name
from gpgraph.io.text.sheets import plain
from gpgraph.io.units import UNITS


def read_tables(source: Source, reader: Reader) -> list[Table]:
    """Plain names first, then those with a unit, then any log, until there are readings and the whole boundary."""
    graph, chooser = reader.graph, _Chooser(source, reader)
    names = [name for name in source.names if name not in OTHER_TABLES]
    plainly_named = [name for name in names if is_table_name(name)]
    unnamed = [name for name in names if name == source.origin(name)]
    tables = [table for name in plainly_named for table in chooser.plain(name)]
    kinds, are_spare = {table.kind for table in tables}, suffice(tables, graph)
    for name in names:
        if name not in plainly_named + unnamed:
            tables += chooser.with_unit(name, kinds, are_spare)
    are_spare, is_alone = suffice(tables, graph), not tables
    for name in sorted(unnamed, key=source.is_calibration):
        if source.is_calibration(name):
            tables += chooser.calibration(name, tables)
        elif chooser.may_hold_readings(name) or (is_alone and source.log_headers(name, chooser.words)):
            tables += chooser.unnamed(name, are_spare)
    source.warn_of_unreadable()
    return tables


class _Chooser:
    def __init__(self, source: Source, reader: Reader):
        self.source, self.reader, graph = source, reader, reader.graph
        self.words = [*map(str, graph.vertices), *map(str, graph.edges), *reader.names.tags, *TIME_WORDS, *LONG_WORDS]

    def plain(self, name: str) -> list[Table]:
        sheet, reader = self.source.sheet(name, self.words), self.reader
        is_long = value_column(sheet) is not None and reader.names.get(str(value_column(sheet))) is None
        if name != "readings":
            return reader.long(sheet, name) if is_long else reader.wide(sheet, name)
        kind, unit = kind_and_unit(self.source.lone_name) or ("", "")
        if value_column(sheet):
            if unit in UNITS.get(kind, ()):
                self.warn(
                    name, f"is in long form, so the unit in its name is not used. Write kinds like '{kind} ({unit})'"
                )
            return reader.long(sheet, _kind_in(self.source.lone_name) if self.source.is_calibration(name) else "")
        if unit and unit not in UNITS[kind]:
            raise InputError(f"{sheet.origin}: {unknown_unit(kind, unit)}. Rename the file.")
        return reader.wide(sheet, kind, unit if unit in UNITS.get(kind, ()) else "")

    def with_unit(self, name: str, kinds: set[str], are_spare: bool) -> list[Table]:
        kind, unit = kind_and_unit(name) or ("", "")
        if unit not in UNITS[kind]:
            if kind not in kinds or self.may_hold_readings(name):
                self.warn(name, f"is ignored: {unknown_unit(kind, unit)}. To have it read, name it {kind!r}")
        elif are_spare:
            self.warn(
                name, "is ignored, as the tables without a unit in their name suffice. Name the unit of all or none"
            )
        else:
            return self.reader.wide(self.source.sheet(name, self.words), kind, unit)
        return []

    def unnamed(self, name: str, are_spare: bool) -> list[Table]:
        if are_spare:
            self.warn(name, "may hold readings, and is ignored. To have it read, name it by their kind, or 'readings'")
            return []
        sheet = self.source.sheet(name, self.words)
        kind = _kind_in(name.rpartition("sheet ")[2] if sheet.delimiter is None else self.source.stem(name))
        return self.reader.long(sheet, kind) if value_column(sheet) else self.reader.wide(sheet, kind)

    def calibration(self, name: str, others: list[Table]) -> list[Table]:
        """Its times count from the start of the run, so they take on the form of the other tables'."""
        kind = _kind_in(self.source.stem(name))
        if not kind or kind in {table.kind for table in others}:
            self.warn(name, "is ignored. A calibration file must be named by a kind that no other table has")
            return []
        (table,) = self.reader.long(self.source.sheet(name, self.words), kind)
        since, like = table.values.index, others[0].values.index if others else table.values.index
        if isinstance(like, pd.DatetimeIndex):
            local = self.reader.clock.local(like)
            start = run_start(layout_of(self.reader.graph).epanet, local)
            self.warn(name, f"has times since the start of the run, which is taken to be {start}")
            since = (like[0] + (start - local[0]) + since).as_unit(like.unit)
        elif like.name in ("hours", "seconds"):
            since = since.total_seconds() / (3600 if like.name == "hours" else 1)
        return [replace(table, values=table.values.set_axis(since.rename(like.name)))]

    def may_hold_readings(self, name: str) -> bool:
        headers = self.source.log_headers(name, self.words)
        is_long = any(plain(header).startswith(("value", "reading")) for header in headers)
        sites = (self.reader.names.get(word) for header in headers for word in {header, *re.split(r"[-_.: ]", header)})
        return is_long or any(sites)

    def warn(self, name: str, cause: str) -> None:
        warnings.warn(f"{self.source.origin(name)} {cause}.", DataWarning, stacklevel=5)


def _kind_in(title: str) -> str:
    """The one kind that a title such as ``Net3 pressures`` names, if any."""
    kinds = {KIND_WORDS[word] for word in re.split(r"[\W_\d]+", title.lower()) if word in KIND_WORDS}
    return kinds.pop() if len(kinds) == 1 else ""
