"""Reading a graph and its snapshots from a folder of tables."""

import datetime
import re
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.units import converted, pressure_unit
from gpgraph.exceptions import InputError, listing
from gpgraph.io.epanet.graph import with_valves
from gpgraph.io.epanet.plausibility import doubts
from gpgraph.io.epanet.schedule import complete, with_facts, with_origin
from gpgraph.io.graph_files import read_graph_file
from gpgraph.io.graph_tables import read_graph
from gpgraph.io.logs.alignment import aligned
from gpgraph.io.logs.choosing import read_tables
from gpgraph.io.logs.labels import Clock
from gpgraph.io.logs.layout import FileLayout
from gpgraph.io.logs.layout_file import read_layout
from gpgraph.io.logs.merging import check_absent_rows, one_of_each_kind
from gpgraph.io.logs.named_units import in_common_units, stated_units
from gpgraph.io.logs.naming import COVARIATE, SITE_HEADERS, TAG_HEADERS, Names
from gpgraph.io.logs.node_readings import with_kinds
from gpgraph.io.logs.readings import Reader
from gpgraph.io.logs.source import Source
from gpgraph.io.text.locking import one_at_a_time
from gpgraph.io.text.notices import notice, quietly
from gpgraph.io.text.sheets import Hints
from gpgraph.io.timing import in_unit_of_time, timing, with_cycle
from gpgraph.io.vessels.svzerod import read_svzerod


def read_folder(
    path: str | PathLike,
    graph: FlowGraph | str | PathLike | None = None,
    *,
    encoding: str | None = None,
    dayfirst: bool | None = None,
    units: str = "file",
    tags: str | PathLike | None = None,
    timezone: str | None = None,
    origin: str | datetime.datetime | None = None,
    every: str | datetime.timedelta | None = None,
    layout: str | PathLike | None = None,
) -> Snapshots:
    """Read snapshots, and their graph, from the tables that ``docs/reference/files.md`` describes.

    Whatever is skipped, filled in or taken for something else is named in a :class:`DataWarning`.

    Args:
        path: A folder, a workbook with a sheet for each table, or one file of readings. Of svZeroDSolver's JSON
            file, its own conditions are read.
        graph: The network, or its file: EPANET's, svZeroDSolver's JSON, a ``.vtp`` centreline, or what
            :func:`from_dfnworks`, :func:`from_traces` or :func:`from_statoil` takes.
            By default, the folder's own.
        encoding: That of text files without a byte-order mark. By default, UTF-8 or Windows-1252.
        dayfirst: Whether 01/02/2026 is in February. Needed only if the dates do not show it.
        units: On an EPANET network, those of the readings: ``"file"``, as EPANET shows them, or ``"si"``, as WNTR does.
            The snapshots' graph has its laws in the same units, and a table that names its own unit is converted.
        tags: A table from the loggers' tags to sites. By default, the folder's own.
        timezone: The network's, such as ``"Europe/London"``. Times without a zone are in it, and patterns run on it.
        origin: The local time at which an EPANET file's patterns begin; it matters unless they repeat daily.
            The graph of an EPANET network, and so its model, remembers this and the timezone.
        every: Resample to this step, such as ``"1h"``.
        layout: A file that says how to read each table, as ``gpgraph check`` writes it. Other arguments overrule it.
    """
    options = {"encoding": encoding, "timezone": timezone, "origin": origin, "every": every}
    return read_with_layout(Path(path), graph, FileLayout(), layout, units, dayfirst, tags, **options)


@one_at_a_time
def read_with_layout(
    path: Path,
    graph: FlowGraph | str | PathLike | None,
    taken: FileLayout,
    layout: str | PathLike | None,
    units: str,
    dayfirst: bool | None,
    tags: str | PathLike | None,
    **options: Any,
) -> Snapshots:
    """As :func:`read_folder`. ``taken`` receives how the tables were read, even if that ends in an error."""
    given = FileLayout() if layout is None else read_layout(Path(layout))
    options = {name: given.options.get(name) if value is None else value for name, value in options.items()}
    taken.options |= {name: str(value) for name, value in options.items() if value is not None}
    source = Source(path, options["encoding"])
    timezone = options["timezone"]
    if graph is None:
        graph = source.epanet_file() or source.vessel_file() or read_graph(source)
    if path.suffix.lower() == ".json":
        return _beat(path, graph, options | {"dayfirst": dayfirst, "tags": tags})
    file = None if isinstance(graph, FlowGraph) else Path(graph)
    graph = converted(graph if isinstance(graph, FlowGraph) else read_graph_file(Path(graph), source), units)
    if layout_of(graph).epanet:
        graph = with_facts(with_valves(graph), timezone=timezone, origin=_origin(options["origin"]))
    known = layout_of(graph).epanet
    reader = Reader(graph, Names(graph), Clock(dayfirst, timezone or known.get("timezone"), bool(known)))
    _read_tags(source, tags, reader.names)
    tables = with_kinds(read_tables(source, reader, given, taken), graph, units, taken)
    if file and pressure_unit(graph) and "mmhg" in {table.unit for table in tables}:  # answer in the readings' unit
        with quietly():
            graph = read_svzerod(file, pressure="mmHg", encoding=source.encoding).graph
    tables, graph = in_common_units(tables, graph, units)
    if not tables:
        raise InputError(f"{path} has no table of potentials or of readings.")
    stated = stated_units(tables)
    try:
        tables, index = aligned(one_of_each_kind(tables), known.get("tanks", ()), _step(options["every"]))
        _warn_of_idle_options(path, options | {"units": None if units == "file" else units}, index, bool(known))
        check_absent_rows(path, tables, index, graph)
        found = {each.kind: each.values.reindex(index).set_axis(index) for each in tables}
        local = reader.clock.local(index)
        graph = with_origin(graph, found, local)
        # Beside a table of edges, as write_folder leaves them, settings are the graph's and not EPANET's.
        as_written = {"settings": found.pop("settings")} if "settings" in found and "edges" in source.names else {}
        found = complete(graph, found, local, units) | as_written
        covariates = {name: table for name, table in found.items() if name.startswith(COVARIATE)}
        if "closed" in found and found["closed"].isna().any(axis=None):
            row, edge = found["closed"].isna().stack().idxmax()
            raise InputError(f"Whether {edge!r} is closed is not given for {listing([row])}.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    when = timing(source, graph, index, reader.clock)
    try:
        graph, when = in_unit_of_time(graph, when)
        found, when = with_cycle(path, graph, found, when)
        covariates = {name.removeprefix(COVARIATE): found.pop(name) for name in covariates}
        snapshots = Snapshots(graph, **found, covariates=covariates, **when)
        doubted = doubts(snapshots, local, {each.kind: each.values.columns for each in tables}, stated)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    for doubt in doubted:
        notice(f"{path}: {doubt}")
    return snapshots


def _read_tags(source: Source, path: str | PathLike | None, names: Names) -> None:
    """From that path, or else from the source's own table, if it has one."""
    if path is None and "tags" not in source.names:
        return
    holder = source if path is None else Source(Path(path), source.encoding)
    hints = Hints([*TAG_HEADERS, *SITE_HEADERS, "kind", "unit"])
    sheet = holder.sheet("tags" if "tags" in holder.names else "readings", hints)
    if path is not None or (sheet.first(*TAG_HEADERS) and sheet.first(*SITE_HEADERS)):
        names.read_tags(sheet)
    else:
        sheet.notice("it has no columns 'tag' and 'name', and is not used")


def _warn_of_idle_options(path: Path, options: dict[str, Any], index: pd.Index, is_epanet: bool) -> None:
    is_dated = isinstance(index, pd.DatetimeIndex)
    needs = {
        "timezone": ("dates", is_dated),
        "origin": ("dates on an EPANET network", is_dated and is_epanet),
        "units": ("an EPANET network", is_epanet),
    }
    for name, (need, is_met) in needs.items():
        if options[name] is not None and not is_met:
            notice(f"{path}: {name}={options[name]!r} is not used, as it needs {need}.")


def _beat(path: Path, graph: FlowGraph | str | PathLike, options: dict[str, Any]) -> Snapshots:
    """An svZeroDSolver file's own conditions, in the unit of the graph that they are for."""
    is_converted = isinstance(graph, FlowGraph) and pressure_unit(graph) == "mmhg"
    idle = [name for name, value in options.items() if value is not None and name != "encoding"]
    if idle:
        notice(f"{path}: {listing(idle)} cannot be used, as it holds no table.")
    return read_svzerod(path, pressure="mmHg" if is_converted else "file", encoding=options["encoding"])


def _origin(origin: str | datetime.datetime | None) -> str | None:
    if origin is None:
        return None
    try:
        return str(datetime.datetime.fromisoformat(str(origin)).replace(tzinfo=None))
    except ValueError as error:
        raise InputError(f"origin must be a time such as '2026-06-01 00:00', not {origin!r}.") from error


def _step(every: str | datetime.timedelta | None) -> pd.Timedelta | None:
    if every is None:
        return None
    typed = every
    if isinstance(every, str) and not every.startswith("P"):  # pandas warns of the other case of each unit
        typed = re.sub(r"(?<=[\d ])[dw]\b", lambda unit: unit[0].upper(), every.lower())
    step = pd.to_timedelta(typed, errors="coerce")
    if not step >= pd.Timedelta("1ms"):  # a bare number would be nanoseconds
        raise InputError(f"every must be a duration such as '15min' or '1h', not {every!r}.")
    return step
