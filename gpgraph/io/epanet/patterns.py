"""The values of a network's patterns at given times."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.exceptions import InputError

DAY = 86400
HOW_TO_TIME = (
    "Label the rows by timestamps, by h:mm since the start, or by numbers under the header 'hours' or 'seconds'"
)


def scheduled(known: dict[str, Any], wanted: dict[str, list], index: pd.Index) -> pd.DataFrame:
    """The file's values, in SI units, at each row's time."""
    periods = np.zeros(len(index))
    if any(pattern for parts in wanted.values() for _, pattern in parts):
        seconds = elapsed(index, known)
        if seconds is None:
            raise InputError(f"The EPANET file's patterns need each row's time. {HOW_TO_TIME}; or give every demand.")
        periods = (seconds + known["start"]) / known["step"]
    steps = np.floor(periods).astype(int)

    @functools.cache
    def factors(pattern: str | None) -> np.ndarray:
        values = known["patterns"].get(pattern) or [1.0]
        now = np.take(values, steps % len(values))
        if pattern in known.get("unwrapped", ()):
            return now * ((steps >= 0) & (steps < len(values)))
        if known.get("interpolates"):
            return now + (np.take(values, (steps + 1) % len(values)) - now) * (periods - steps)
        return now

    columns = {vertex: sum(base * factors(pattern) for base, pattern in parts) for vertex, parts in wanted.items()}
    return pd.DataFrame(columns, index, dtype=float)


def elapsed(index: pd.Index, known: dict[str, Any]) -> np.ndarray | None:
    """Each row's seconds since the start of the file's run, or None if the labels are no times."""
    if isinstance(index, pd.DatetimeIndex):
        return (index - run_start(known, index)).total_seconds().to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds().to_numpy()
    if index.name in ("hours", "seconds") and index.dtype.kind in "if":
        return (index.to_numpy() * (3600.0 if index.name == "hours" else 1.0)).round(6)
    return None


def run_start(known: dict[str, Any], local: pd.DatetimeIndex) -> pd.Timestamp:
    """The origin; without one, the file's clock time on or before the first row."""
    clock = pd.Timedelta(seconds=known.get("clock", 0.0))
    return pd.Timestamp(known["origin"]) if "origin" in known else (local.min() - clock).normalize() + clock


def is_daily(known: dict[str, Any], pattern: str) -> bool:
    values = known["patterns"].get(pattern) or [1.0]
    step = known["step"]
    if pattern in known.get("unwrapped", ()):
        return False
    return len(set(values)) == 1 or (DAY % step == 0 and np.array_equal(values, np.roll(values, int(DAY // step))))
