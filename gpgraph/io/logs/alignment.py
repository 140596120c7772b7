"""Bringing the tables of loggers that do not tick together to one set of rows."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from gpgraph.exceptions import InputError, listing
from gpgraph.io.logs.named_units import Table
from gpgraph.io.logs.naming import STEPWISE
from gpgraph.io.logs.time_columns import ELAPSED_UNITS
from gpgraph.io.text.notices import notice
from gpgraph.io.text.sheets import MAX_CELLS

# in steps: a reading that counts as on a tick, and the longest span to interpolate over
_NEAR = 0.1
_BRIDGED = 1.5
_SECONDS = {"hours": 3600.0, "seconds": 1.0}
_EPOCH = pd.Timestamp(0)


def all_rows(tables: list[Table]) -> pd.Index:
    """In the order in which they first come, or in that of time if the tables' times differ."""
    sorts = {"numbers" if table.values.index.dtype.kind in "if" else str(table.values.index.dtype) for table in tables}
    if len(sorts) > 1 or len({table.values.index.name for table in tables} & ELAPSED_UNITS.keys()) > 1:
        first = "; ".join(
            dict.fromkeys(
                f"{each.origin} has {listing(each.values.index[:1])} under {each.values.index.name!r}"
                for each in tables
            )
        )
        advice = " If only some have a zone, give the timezone (--timezone)." * any("UTC" in each for each in sorts)
        raise InputError(f"The tables label their rows differently: {first}.{advice}")
    index = tables[0].values.index
    for other in (table.values.index for table in tables[1:]):
        index = index if other.equals(index) else index.append(other[~other.isin(index)]).rename(index.name)
    return index.sort_values() if index.dtype.kind in "mM" and len(index) > len(tables[0].values) else index


def aligned(tables: list[Table], tanks: Collection, every: pd.Timedelta | None) -> tuple[list[Table], pd.Index]:
    """The tables, which may still lack rows, and the rows. One warning says what was done."""
    index = all_rows(tables)
    if index.dtype.kind not in "mM" and not (index.name in _SECONDS and index.dtype.kind in "if"):
        if every is not None:
            raise InputError("Resampling needs times. Label the rows by timestamps, or under 'hours' or 'seconds'.")
        return tables, index
    hydrants = [table for table in tables if table.kind == "hydrant_flows"]
    if 0 < len(hydrants) < len(tables):
        others = [table for table in tables if table.kind != "hydrant_flows"]
        tested, read = (all_rows([_without_gaps(table) for table in some]) for some in (hydrants, others))
        alone = tested.difference(read)  # a hydrant's own times make no rows
        others = [replace(table, values=table.values.drop(alone, errors="ignore")) for table in others]
        tables, index = aligned(others, tanks, every)
        return [*tables, *(_during_tests(table, index) for table in hydrants)], index
    continuous = [table for table in tables if table.kind not in STEPWISE]
    done = []
    index = all_rows(continuous) if continuous else index
    series = (
        [_series(table, name) for table in continuous for name in table.values]
        if _may_be_apart(continuous, index, every)
        else []
    )
    ticks = _ticks([each for each in series if len(each[0])], index, every)
    if ticks is not None:
        step = float(np.median(np.diff(ticks))) if len(ticks) > 1 else np.inf
        index = _labels(ticks, index)
        tables = [table if table.kind in STEPWISE else _sampled(table, ticks, index, step) for table in tables]
        apart = pd.Timedelta(seconds=step) if len(ticks) > 1 else every
        done.append(
            f"the readings were brought to {len(ticks)} times, {apart} apart: each "
            "is one logged within a tenth of that, or is interpolated between two neighbours, or else is a gap"
        )
    filled = [_held(table, index) if table.kind in STEPWISE else _with_levels(table, index, tanks) for table in tables]
    done += dict.fromkeys(sentence for _, sentence in filled if sentence)
    if done:
        notice(f"The tables do not share their times, so {'; '.join(done)}.")
    return [table for table, _ in filled], index


def _without_gaps(table: Table) -> Table:
    return replace(table, values=table.values.dropna(how="all"))


def _seconds(index: pd.Index) -> np.ndarray:
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None) - _EPOCH
    return (
        index.total_seconds().to_numpy()
        if index.dtype.kind == "m"
        else index.to_numpy(float) * _SECONDS.get(index.name, 1.0)
    )


def _labels(seconds: np.ndarray, like: pd.Index) -> pd.Index:
    if like.dtype.kind not in "mM":
        return pd.Index(seconds / _SECONDS[like.name], name=like.name)
    since = pd.TimedeltaIndex(np.round(seconds * 1e6).astype("timedelta64[us]"), name=like.name)
    return (_EPOCH + since).as_unit("us").tz_localize(like.tz) if isinstance(like, pd.DatetimeIndex) else since


def _series(table: Table, name: object) -> tuple[np.ndarray, np.ndarray]:
    column = table.values[name].dropna().sort_index()
    return _seconds(column.index), column.to_numpy()


def _step(times: np.ndarray) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else 0.0


def _may_be_apart(tables: list[Table], index: pd.Index, every: pd.Timedelta | None) -> bool:
    """Not if one logger has all rows, or most of evenly spaced ones."""
    if every is not None or not tables:
        return every is not None
    share = max(table.values.count().max() for table in tables) / len(index)
    return share < 1 and not (share > 0.75 and np.ptp(np.diff(_seconds(index))) == 0)


def _ticks(
    series: list[tuple[np.ndarray, np.ndarray]], index: pd.Index, every: pd.Timedelta | None
) -> np.ndarray | None:
    """The times to bring the series to, or None if they tick together. The busiest logger sets the pace."""
    times = _seconds(index)
    pace = times
    step = 0.0
    phase = 0.0
    if every is not None:
        step = every.total_seconds()
    else:
        pace = max((own for own, _ in series), key=len, default=times[:0])
        if len(pace) < 2:
            return None
        during = [own[(own > pace[0]) & (own < pace[-1])] for own, _ in series]
        step = _step(pace)
        is_off = [2 * np.isin(own, pace).sum() < len(own) for own in during if len(own) > 1]
        if np.mean(np.abs(np.diff(pace) / step - 1) < _NEAR) < 0.5:
            return pace if any(is_off) else None
        step = _round(step)
        phase = np.angle(np.exp(2j * np.pi * pace / step).mean()) / (2 * np.pi) * step
        if np.abs((times - pace[0] + step / 2) % step - step / 2).max() < 1e-6 * step or not any(is_off):
            return None
        phase = 0.0 if abs(phase) < _NEAR * step else round(phase, 0 if step > 10 else 6)
    first = np.ceil((times.min() - phase) / step - _NEAR)
    last = np.floor((times.max() - phase) / step + _NEAR)
    if not 0 <= last - first < MAX_CELLS / max(len(series), 1):
        raise InputError(f"A step of {pd.Timedelta(seconds=step)} gives {last - first + 1:.0f} rows. Choose another.")
    ticks = phase + step * np.arange(first, last + 1)
    is_read = np.any([~np.isnan(_at(*own, ticks, step)) for own in series] or [ticks == ticks], 0)
    if not is_read.any():
        raise InputError(f"No reading is near a multiple of {pd.Timedelta(seconds=step)}. Choose another step.")
    return ticks[is_read]


def _round(step: float) -> float:
    """Jitter moves the median step off the logger's own."""
    return next(
        (near for unit in (3600, 300, 60, 1) if abs((near := unit * round(step / unit)) - step) < 0.02 * step), step
    )


def _at(times: np.ndarray, values: np.ndarray, ticks: np.ndarray, step: float) -> np.ndarray:
    """A logger that is slower than the ticks gives each reading to its nearest tick alone."""
    if not len(times):
        return np.full(len(ticks), np.nan)
    after = times.searchsorted(ticks).clip(max=len(times) - 1)
    before = (after - 1).clip(0)
    nearest = np.where(np.abs(times[before] - ticks) <= np.abs(times[after] - ticks), before, after)
    apart = times[nearest] - ticks
    is_between = (times[before] < ticks) & (ticks < times[after]) & (-step / 2 <= apart) & (apart < step / 2 + 1e-9)
    is_between &= times[after] - times[before] <= _BRIDGED * max(step, _step(times))
    found = np.where(is_between, np.interp(ticks, times, values), np.nan)
    return np.where(np.abs(apart) <= _NEAR * step, values[nearest], found)


def _sampled(table: Table, ticks: np.ndarray, index: pd.Index, step: float) -> Table:
    columns = [_at(*_series(table, name), ticks, step) for name in table.values]
    return replace(
        table, values=pd.DataFrame(np.transpose(columns).reshape(len(index), -1), index, table.values.columns)
    )


def _during_tests(table: Table, index: pd.Index) -> Table:
    """A hydrant runs for minutes, so its flow belongs only to a row at that time or between two close readings."""
    ticks = _seconds(index)
    step = _step(np.sort(ticks))
    values = pd.DataFrame(np.nan, index, table.values.columns)
    for name in table.values.dropna(axis=1, how="all"):
        times, flows = _series(table, name)
        after = times.searchsorted(ticks).clip(max=len(times) - 1)
        before = (after - 1).clip(0)
        nearest = np.where(ticks - times[before] <= times[after] - ticks, before, after)
        is_within = (times[before] < ticks) & (ticks < times[after]) & (times[after] - times[before] <= step)
        between = np.where(is_within, np.interp(ticks, times, flows), np.nan)
        values[name] = np.where(np.abs(times[nearest] - ticks) <= _NEAR * step, flows[nearest], between)
        running = ticks[values[name] > 0]
        lost = [time for time in times[flows > 0] if not (np.abs(running - time) <= step).any()]
        if lost:
            first = listing(_labels(np.array(lost[:1]), index))
            notice(f"{len(lost)} hydrant flows at {name!r}, from {first} on, fall between the rows and are not used.")
    return replace(table, values=values)


def _with_levels(table: Table, index: pd.Index, tanks: Collection) -> tuple[Table, str]:
    """A tank moves slowly, so one that is logged less often than the rest is interpolated."""
    values = table.values
    slow = []
    for tank in values.columns.intersection(list(tanks)) if table.kind in ("levels", "potentials") else ():
        if values[tank].count() == len(index) or values[tank].count() < 2:
            continue
        times, levels = _series(table, tank)
        ticks = _seconds(index)
        if _step(times) > _BRIDGED * _step(np.sort(ticks)):
            after = times.searchsorted(ticks).clip(1, len(times) - 1)
            is_bridged = (times[after] - times[after - 1] <= _BRIDGED * _step(times)) | np.isin(ticks, times)
            values = values.reindex(index)
            values[tank] = np.where(is_bridged, np.interp(ticks, times, levels, np.nan, np.nan), np.nan)
            slow.append(tank)
    return replace(table, values=values), f"the slowly logged tanks {listing(slow)} were interpolated" * bool(slow)


def _held(table: Table, index: pd.Index) -> tuple[Table, str]:
    """Each state holds until the next. One logged a moment after a tick belongs to that tick, as a reading does."""
    values = table.values.reindex(index)
    lacking = values.columns[values.isna().any()]
    if not len(lacking):
        return replace(table, values=values), ""
    ticks = _seconds(index)
    opposite: list = []
    for name in lacking:
        times, states = _series(table, name)
        if not len(times):
            values = values.drop(columns=name) if table.kind == "settings" else values
            continue
        is_polled = (states[1:] == states[:-1]).any()
        last = (
            times.searchsorted(
                ticks + _NEAR * _step(np.sort(ticks)) * np.where(is_polled, 1, ticks < times[0]), "right"
            )
            - 1
        )
        before = np.nan
        if table.kind in ("status", "closed") and not is_polled and len(times) > 1 and (last < 0).any():
            before = float(states[0] == 0)
            opposite = [*opposite, name]
        values[name] = values[name].where(values[name].notna(), np.where(last < 0, before, states[last]))
    start = f", and before their first change {listing(opposite)} were the other way" * bool(opposite)
    return replace(
        table, values=values
    ), f"the {table.kind} of {listing(lacking)} hold until they are next logged{start}"
