"""Which run each row is a frame of, when it was, and how that run starts or repeats."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gpgraph.data import tables
from gpgraph.exceptions import InputError, listing

LEAST_FRAMES = 4  # of a time series
STARTS = (None, "rest", "steady")  # how a run may start
UNKNOWN, REST, STEADY = range(3)  # their places in STARTS
NUMBER_COLUMN, START_COLUMN, PERIOD_COLUMN, MEAN_FLOWS_COLUMN = range(4)  # of :func:`run_table`

# One value for all runs, or one for each by its label.
Start: TypeAlias = str | Mapping[Hashable, str | None] | None
Period: TypeAlias = float | Mapping[Hashable, float | None] | None


def checked_runs(runs: Any, index: pd.Index) -> np.ndarray | None:
    """Each row's run label, in the order of ``index``; None if the user gave none."""
    if runs is None:
        return None
    labels = _by_row(runs, index, "runs").iloc[:, 0]
    if labels.isna().any():
        raise InputError(f"runs is empty in rows {listing(index[labels.isna()])}.")
    return labels.to_numpy(object)


def checked_times(
    times: Any, period: Period, index: pd.Index, runs: np.ndarray | None = None, start: Start = None
) -> np.ndarray | None:
    """Each row's time, checked along with each run's period and start. Timestamps become seconds since the first."""
    if times is None:
        for name, value in {"period": period, "runs": runs, "start": start}.items():
            if value is not None:
                raise InputError(f"{name} needs times.")
        return None

    table = _by_row(times, index, "times")
    if table.dtypes.iloc[0].kind in "Mm":
        table = (table.times - table.times.min()).dt.total_seconds().to_frame()
    values = tables.numbers(table, "times")[:, 0]

    numbers, labels = _numbered(runs, len(index))
    is_empty = np.isnan(values)
    bad = is_empty | pd.MultiIndex.from_arrays([numbers, values]).duplicated(keep=False)
    if bad.any():
        advice = " If these are several runs, label them in runs." if runs is None and not is_empty.any() else ""
        raise InputError(f"times is empty or repeated in rows {listing(index[bad])}.{advice}")

    periods = _by_run(period, labels, "period")
    starts = _by_run(start, labels, "start")
    for number, label in enumerate(labels):
        of_run = "" if runs is None else f" of run {label!r}"
        _check_run(values[numbers == number], periods[number], starts[number], of_run)
    return values


def _check_run(times: np.ndarray, period: Any, start: Any, of_run: str) -> None:
    """Refuse one run's period or start. ``of_run`` names that run in the messages."""
    span = np.ptp(times)
    if period is not None and not (isinstance(period, Real) and span < period < np.inf):
        raise InputError(
            f"period{of_run} must be longer than the span of times, {span:g}, and is {period!r}. "
            "Give one cycle without its closing frame, or leave period out."
        )
    if not isinstance(start, str | None) or start not in STARTS:
        raise InputError(f"start{of_run} must be 'rest', 'steady' or None, not {start!r}.")
    if period is not None and start is not None:
        raise InputError(f"A run that repeats has no start. Leave out the period or the start{of_run}.")


def epoch_of(times: Any) -> float | None:
    """The first of some timestamps, in seconds since 1970; None for numbers."""
    if times is None:
        return None
    series = pd.Series(times)
    return series.min().timestamp() if series.dtype.kind == "M" else None


def checked_mean_flows(mean_flows: Any, times: np.ndarray | None, period: Period) -> bool:
    if not isinstance(mean_flows, bool | np.bool_):
        raise InputError(f"mean_flows must be True or False, not {mean_flows!r}.")
    if mean_flows and (times is None or period is not None):
        raise InputError("mean_flows needs times, and runs that do not repeat.")
    return bool(mean_flows)


def check_no_step_is_skipped(times: np.ndarray, runs: np.ndarray | None, rows: np.ndarray) -> None:
    """A flow that is a mean over one step would pass for that over the rows left out before it too."""
    numbers, _ = _numbered(runs, len(times))
    ranks = pd.Series(times).groupby(numbers).rank().iloc[np.unique(rows)]
    by_run = ranks.groupby(numbers[ranks.index])
    if (by_run.max() - by_run.min() >= by_run.size()).any():
        raise InputError("With mean_flows, take successive rows of a run, or hide some with without_readings.")


def run_table(count: int, runs: np.ndarray | None, start: Start, period: Period, mean_flows: bool) -> np.ndarray:
    """``count x 4``: each row's run, its start's place in :data:`STARTS`, its period or NaN, and ``mean_flows``."""
    numbers, labels = _numbered(runs, count)
    starts = [STARTS.index(how) for how in _by_run(start, labels, "start")]
    periods = np.array(_by_run(period, labels, "period"), dtype=float)
    by_run = np.c_[range(len(labels)), starts, periods, [mean_flows] * len(labels)]
    return by_run[numbers]


def selected(times: np.ndarray, runs: np.ndarray | None, start: Start, period: Period, rows: np.ndarray) -> dict:
    """The keywords ``times, runs, start, period`` of :class:`Snapshots` for some of the rows.

    How a run starts is unknown once its first frame is gone.
    """
    numbers, labels = _numbered(runs, len(times))
    first_frames = pd.Series(times).groupby(numbers).idxmin()
    # By label, for the runs that keep any row.
    keeps_first = {labels[number]: first_frames[number] in rows for number in np.unique(numbers[rows])}

    starts = zip(labels, _by_run(start, labels, "start"), strict=True)
    kept_starts = {label: how for label, how in starts if keeps_first.get(label)}
    if isinstance(start, Mapping) or not all(keeps_first.values()):
        start = kept_starts if any(kept_starts.values()) else None
    if isinstance(period, Mapping):
        period = {label: cycle for label, cycle in period.items() if label in keeps_first}
    return {"times": times[rows], "runs": None if runs is None else runs[rows], "start": start, "period": period}


def _numbered(runs: np.ndarray | None, count: int) -> tuple[np.ndarray, list[Hashable]]:
    """The number of each row's run, and the runs' labels. Without ``runs`` there is one, whose label is None."""
    if runs is None:
        return np.zeros(count, int), [None]
    numbers, labels = pd.factorize(runs)
    return numbers, list(labels)


def _by_run(given: Any, labels: list[Hashable], what: str) -> list:
    """A value for each run, from one for all or from a mapping by label."""
    if not isinstance(given, Mapping):
        return [given] * len(labels)
    unknown = [label for label in given if label not in labels]
    if unknown:
        raise InputError(f"{what} names the runs {listing(unknown)}, which runs does not have.")
    return [given.get(label) for label in labels]


def _by_row(values: Any, index: pd.Index, what: str) -> pd.DataFrame:
    """A value for each row, as a table in the order of ``index`` whose one column is named ``what``."""
    if not isinstance(values, pd.Series):
        is_label_list = what == "runs" and isinstance(values, list)  # a label may be a tuple
        shape = (len(values),) if is_label_list else np.shape(values)
        if shape != (len(index),):
            raise InputError(f"{what} must have one value for each of the {len(index)} rows, not {shape}.")
        values = pd.Series(values, index)
    return tables.aligned(values.to_frame(what), index, what)
