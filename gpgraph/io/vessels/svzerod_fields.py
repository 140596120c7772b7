"""The entries of an svZeroDSolver file, checked: its lists, numbers and waveforms."""

from collections.abc import Collection
from typing import Any

import numpy as np

from gpgraph.exceptions import InputError, listing

_KINDS = {int: "a whole number", str: "text", list: "a list", dict: "an object"}
_LARGEST = 1e100
_STEP = 1e-9  # of the period: the time that a jump takes
_APART = 0.05  # of a waveform's range


def entries(content: dict, key: str) -> list[dict]:
    found = content.get(key) or []
    if not isinstance(found, list) or not all(isinstance(each, dict) for each in found):
        raise InputError(f"Its {key!r} must be a list of objects.")
    return found


def whole(value: Any) -> Any:
    """As in the solver, 3.0 is the number 3."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def field(entry: dict, key: str, what: str, kind: type) -> Any:
    value = whole(entry.get(key)) if kind is int else entry.get(key)
    if key not in entry or not isinstance(value, kind):
        raise InputError(f"{key!r} of {what} is {'not ' + _KINDS[kind] if key in entry else 'missing'}.")
    return value


def parameters(entry: dict, key: str, what: str, known: Collection[str]) -> dict:
    """A block's values. As in the solver, a name with a leading underscore is a comment, and another is a mistake."""
    given = {name: value for name, value in field(entry, key, what, dict).items() if not name.startswith("_")}
    unknown = [name for name in given if name not in known]
    if unknown:
        raise InputError(f"The values {listing(unknown)} of {what} are none of {listing(known)}.")
    return given


def constant(values: dict, key: str, what: str) -> float:
    found = _numbers(values, key, what)
    if np.ptp(found):
        raise InputError(f"{key!r} of {what} changes with time, which is not read.")
    return float(found[0])


class Waveform:
    """One cycle of a condition, from time 0, as the solver looks it up.

    Attributes:
        times: From 0 to the period. A single value has the single time 0.
        values: At those times.
        doubt: What to tell the user if the solver's cycle is not the file's, repeated.
    """

    def __init__(self, given: dict, key: str, what: str):
        self.values: np.ndarray = _numbers(given, key, what)
        self.times = np.zeros(1)
        self.doubt: str | None = None
        if len(self.values) > 1:
            self._from_zero(_rising_times(given, key, what, len(self.values)), self.values, what)

    def _from_zero(self, times: np.ndarray, values: np.ndarray, what: str) -> None:
        start = float(times[0])
        period = float(np.ptp(times))
        if abs(start) < _STEP * period or not np.ptp(values):
            self.times = times - start
            return
        advice = f"Subtract {start:g} from its times, or list its cycle from time 0."
        if abs(start) > (1 - _STEP) * period:
            raise InputError(f"The solver looks {what} up from 0 to {period:g}, outside its own times. {advice}")

        within = times[(times > 0) & (times < period)]
        if start < 0:  # the solver reads past its table, so the cycle can only be repeated
            later = times[1:][times[1:] < 0] + period
            self.times = np.r_[0, within, later, period]
            self.values = np.interp((self.times - start) % period + start, times, values)
            return
        # Before its first time, the solver extends the first step backwards.
        self.times = np.r_[0, within, period]
        slope = (values[1] - values[0]) / (times[1] - start)
        self.values = np.where(
            self.times < start, values[0] + slope * (self.times - start), np.interp(self.times, times, values)
        )
        unused = np.r_[period, times[times > period]]
        apart = np.interp(unused - period, self.times, self.values) - np.interp(unused, times, values)
        if abs(apart).max() > _APART * np.ptp(values):
            self.doubt = (
                f"{what} starts at {start:g}. As in the solver, its first step is extended back to 0, and what follows "
                f"{period:g} is not used. {advice}"
            )

    def pairs(self, factor: float) -> tuple[tuple[float, float], ...]:
        return tuple(zip(self.times.tolist(), (factor * self.values).tolist(), strict=True))


def _rising_times(given: dict, key: str, what: str, count: int) -> np.ndarray:
    """A time that repeats is a jump."""
    times = _numbers(given, "t", what)
    if len(times) != count or (np.diff(times) < 0).any() or not np.ptp(times):
        raise InputError(f"'t' of {what} must rise, with one time for each value of {key!r}.")
    repeats = np.arange(count) - np.searchsorted(times, times)
    return times + repeats * _STEP * np.ptp(times)


def _numbers(values: dict, key: str, what: str) -> np.ndarray:
    given = field(values, key, what, object)
    found = given if isinstance(given, list) else [given]
    if not found or not all(type(value) in (int, float) and abs(value) < _LARGEST for value in found):
        raise InputError(f"{key!r} of {what} must be a number or a list of numbers, not {str(given)[:40]}.")
    return np.array([value if abs(value) > 1 / _LARGEST else 0 for value in found], dtype=float)
