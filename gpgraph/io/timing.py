"""When a folder's rows were, which run they belong to, and the conditions that the graph has for those times."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.graph_units import size_ratio, units_of, with_units
from gpgraph.data.known_stores import known_stores
from gpgraph.exceptions import InputError, listing
from gpgraph.io.logs.labels import Clock
from gpgraph.io.logs.source import Source
from gpgraph.io.logs.time_columns import ELAPSED_UNITS, TIME_WORDS, header_word
from gpgraph.io.text.notices import notice
from gpgraph.io.text.sheets import Hints
from gpgraph.io.vessels.cycle import conditions_at, period_of, waveforms

# frames in a cycle; and a share of it
_RESOLVING = 40
_SAME_TIME = 1e-4
Tables = dict[str, pd.DataFrame]


def timing(source: Source, graph: FlowGraph, index: pd.Index, clock: Clock) -> dict[str, Any]:
    """The keywords of :class:`Snapshots`. On a graph that stores, rows that are labelled by their times have those."""
    case = source.case()
    layout = layout_of(graph)
    found: dict[str, Any] = {"times": None, "runs": None, "period": case.get("period"), "start": case.get("start")}
    found["mean_flows"] = case.get("mean_flows", False)
    if "times" in source.names:
        sheet = source.sheet("times", Hints([*TIME_WORDS, "run"]))
        timed = [name for name in sheet.cells if header_word(name)[0] not in ("", "snapshot")]
        columns = [sheet.required("snapshot"), timed[0] if len(timed) == 1 else sheet.required("time", "seconds")]
        run = sheet.column("run")
        sheet.name_unused([*columns, run])
        rows, values = (clock.labels(sheet, [column]) for column in columns)
        if rows.has_duplicates:
            raise sheet.error(sheet.cells.index[rows.duplicated()][0], "this snapshot has a time already.")
        found["times"] = pd.Series(values, rows, name=values.name).reindex(index)
        if run is not None:
            found["runs"] = pd.Series(sheet.cells[run].to_numpy(), rows).replace("", None).reindex(index)
    elif index.dtype.kind in "mM" or (index.dtype.kind in "fi" and index.name in (*TIME_WORDS[1:], *ELAPSED_UNITS)):
        is_stated = found["period"] or found["start"] or found["mean_flows"]
        is_wanted = is_stated or waveforms(graph) or known_stores(layout).expects_storage
        found["times"] = index.to_series() if is_wanted and not layout.epanet else None
    period = found["period"]
    for each in period.values() if isinstance(period, dict) and found["runs"] is not None else [period]:
        if each is not None and not (type(each) in (int, float) and 0 < each < sys.float_info.max):
            raise InputError(f"{source.path}: the period in case.json must be a positive number, not {each!r}.")
    return found


def in_unit_of_time(graph: FlowGraph, when: dict[str, Any]) -> tuple[FlowGraph, dict[str, Any]]:
    """With the times in the graph's unit. One that has none yet remembers theirs, if they name one."""
    times = when["times"]
    if times is None:
        return graph, when
    is_counted = times.dtype.kind in "fi"
    unit = "s" if times.dtype.kind in "mM" else ELAPSED_UNITS.get(times.name) if is_counted else None
    if not unit:
        return graph, when
    units = {"time": unit} | units_of(graph)
    ratio = size_ratio(unit, units["time"])
    if ratio == 1:
        return with_units(graph, units), when
    if ratio is None or not is_counted or when["period"] is not None:
        raise InputError(f"the times are in {unit}, and the graph's in {units['time']}. Give them, and any period, so.")
    return graph, when | {"times": times * ratio}


def with_cycle(path: object, graph: FlowGraph, tables: Tables, when: dict[str, Any]) -> tuple[Tables, dict[str, Any]]:
    """The graph's own conditions and period stand for those that the tables lack."""
    given = {
        name
        for kind in ("potentials", "sources")
        for name in tables.get(kind, ())
        if (name in graph.boundary) == (kind == "potentials")
    }
    lacking = [x for x in waveforms(graph) if x not in given]
    period = period_of(graph)
    index = next(iter(tables.values())).index
    if when["times"] is None and period:  # a fit says what is missing then
        return tables, when
    times = pd.Series(0.0, index) if when["times"] is None else _in_seconds(when["times"])
    if period and when["times"] is not None and when["runs"] is None and when["start"] is None and times.notna().all():
        times = _one_cycle(path, times, when["period"] or period, bool(lacking), when["period"] is not None)
        if np.ptp(times) < (cycle := when["period"] or period) and (
            lacking or np.ptp(times) + 1.5 * times.diff().max() > cycle
        ):
            when = when | {"period": cycle}
        if lacking and not given & set(waveforms(graph)) and when["period"]:
            times = _filled(times, when["period"])
        tables = {kind: table.reindex(times.index) for kind, table in tables.items()}
        when = when | {"times": times}
    if lacking and when["period"] and period and abs(when["period"] / period - 1) > _SAME_TIME:
        raise InputError(
            f"The period is {when['period']:g}, and the network's own {period:g}. Give {listing(lacking)} too."
        )
    for kind, table in conditions_at(graph, times).items() if lacking else ():
        tables = tables | {kind: pd.concat([tables.get(kind), table.loc[:, table.columns.isin(lacking)]], axis=1)}
    return tables, when


def _in_seconds(times: pd.Series) -> pd.Series:
    return (times - times.min()).dt.total_seconds() if times.dtype.kind in "mM" else pd.to_numeric(times, "coerce")


def _one_cycle(path: object, times: pd.Series, period: float, follows_graph: bool, is_stated: bool) -> pd.Series:
    """The solver writes a cycle with its closing frame, or all the cycles that led up to it."""
    times = times.sort_values()
    slack = _SAME_TIME * period
    cycles = np.ptp(times) / period
    is_whole = abs(cycles - round(cycles)) < _SAME_TIME * max(cycles, 1) and round(cycles) >= 1
    if is_stated or not is_whole or not (follows_graph or round(cycles) == 1):
        return times
    last = times[(times > times.max() - period - slack) & (times < times.max() - slack)]
    if last.empty:
        raise InputError(f"the times are further apart than the period, {period:g}. Are they in seconds?")
    if round(cycles) > 1:
        notice(f"{path}: of {round(cycles)} cycles under the same conditions, only the last is used.")
    return last


def _filled(times: pd.Series, period: float) -> pd.Series:
    """With further rows where the frames are too far apart to resolve the conditions."""
    gaps = np.diff(times, append=times.iloc[0] + period)
    more = list[float]()
    for time, gap in zip(times, gaps, strict=True):
        count = round(gap * _RESOLVING / period)
        more += [time + gap * step / count for step in range(1, count)]
    if not more:
        return times
    labels = more if np.array_equal(times.index, times) else [f"time {time:.6g}" for time in more]
    return pd.concat([times, pd.Series(more, pd.Index(labels, name=times.index.name))]).sort_values()
