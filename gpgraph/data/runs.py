"""Which run each row is a frame of, when it was, and how that run starts or repeats."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gpgraph.data import tables
from gpgraph.exceptions import InputError, listing

LEAST_FRAMES = 4  # of a time series
STARTS = (None, "rest", "steady")
UNKNOWN, REST, STEADY = range(3)
Start: TypeAlias = str | Mapping[Hashable, str | None] | None
Period: TypeAlias = float | Mapping[Hashable, float | None] | None


def checked_runs(runs: Any, index: pd.Index) -> np.ndarray | None:
    if runs is None:
        return None
    labels = _by_row(runs, index, "runs").iloc[:, 0]
    if labels.isna().any():
        raise InputError(f"runs is empty in rows {listing(index[labels.isna()])}.")
    return labels.to_numpy(object)


def checked_times(
    times: Any, period: Period, index: pd.Index, runs: np.ndarray | None = None, start: Start = None
) -> np.ndarray | None:
    """Timestamps become seconds since the first."""
    if times is None:
        given = [name for name, x in (("period", period), ("runs", runs), ("start", start)) if x is not None]
        if given:
            raise InputError(f"{given[0]} needs times.")
        return None
    table = _by_row(times, index, "times")
    if table.dtypes.iloc[0].kind in "Mm":
        table = (table.times - table.times.min()).dt.total_seconds().to_frame()
    values = tables.numbers(table, "times")[:, 0]
    places, labels = _numbered(runs, len(index))
    bad = np.isnan(values) | pd.MultiIndex.from_arrays([places, values]).duplicated(keep=False)
    if bad.any():
        advice = " If these are several runs, label them in runs." * (runs is None and not np.isnan(values).any())
        raise InputError(f"times is empty or repeated in rows {listing(index[bad])}.{advice}")
    each = zip(labels, _by_run(period, labels, "period"), _by_run(start, labels, "start"), strict=True)
    for place, (label, cycle, how) in enumerate(each):
        span = np.ptp(values[places == place])
        of_run = f" of run {label!r}" * (runs is not None)
        if cycle is not None and not (isinstance(cycle, Real) and span < cycle < np.inf):
            raise InputError(
                f"period{of_run} must be longer than the span of times, {span:g}, and is {cycle!r}. "
                "Give one cycle without its closing frame, or leave period out."
            )
        if not isinstance(how, str | None) or how not in STARTS:
            raise InputError(f"start{of_run} must be 'rest', 'steady' or None, not {how!r}.")
        if cycle is not None and how is not None:
            raise InputError(f"A run that repeats has no start. Leave out the period or the start{of_run}.")
    return values


def epoch_of(times: Any) -> float | None:
    """The first of some timestamps, in seconds since 1970; None for numbers."""
    return None if times is None or (series := pd.Series(times)).dtype.kind != "M" else series.min().timestamp()


def run_table(count: int, runs: np.ndarray | None, start: Start, period: Period) -> np.ndarray:
    """``count x 3``: the number of each row's run, its place in :data:`STARTS`, and its period or NaN."""
    places, labels = _numbered(runs, count)
    starts = _by_run(start, labels, "start")
    periods = _by_run(period, labels, "period")
    return np.c_[range(len(labels)), list(map(STARTS.index, starts)), np.array(periods, dtype=float)][places]


def selected(times: np.ndarray, runs: np.ndarray | None, start: Start, period: Period, rows: np.ndarray) -> dict:
    """The keywords for some of the rows. How a run starts is unknown once its first frame is gone."""
    places, labels = _numbered(runs, len(times))
    firsts = pd.Series(times).groupby(places).idxmin()
    kept = {labels[place]: firsts[place] in rows for place in np.unique(places[rows])}
    starts = {label: how for label, how in zip(labels, _by_run(start, labels, "start"), strict=True) if kept.get(label)}
    if isinstance(start, Mapping) or not all(kept.values()):
        start = starts if any(starts.values()) else None
    if isinstance(period, Mapping):
        period = {label: cycle for label, cycle in period.items() if label in kept}
    return {"times": times[rows], "runs": None if runs is None else runs[rows], "start": start, "period": period}


def _numbered(runs: np.ndarray | None, count: int) -> tuple[np.ndarray, list[Hashable]]:
    if runs is None:
        return np.zeros(count, int), [None]
    places, labels = pd.factorize(runs)
    return places, list(labels)


def _by_run(given: Any, labels: list[Hashable], what: str) -> list:
    if not isinstance(given, Mapping):
        return [given] * len(labels)
    unknown = [label for label in given if label not in labels]
    if unknown:
        raise InputError(f"{what} names the runs {listing(unknown)}, which runs does not have.")
    return [given.get(label) for label in labels]


def _by_row(values: Any, index: pd.Index, what: str) -> pd.DataFrame:
    if not isinstance(values, pd.Series):
        shape = (len(values),) if what == "runs" and isinstance(values, list) else np.shape(values)
        if shape != (len(index),):
            raise InputError(f"{what} must have one value for each of the {len(index)} rows, not {shape}.")
        values = pd.Series(values, index)
    return tables.aligned(values.to_frame(what), index, what)
