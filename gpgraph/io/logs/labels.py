"""What labels a table's rows: numbers, durations, timestamps or text."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gpgraph.base.errors import InputError, listing
from gpgraph.io.logs import stamps
from gpgraph.io.text import cells
from gpgraph.io.text.sheets import Sheet, plain

_STAMP_WORDS = ("time", "timestamp", "time stamp", "datetime", "date time", "date/time", "date & time", "date and time")
_LOCAL_WORDS = ("local time", "time local", "sample time", "reading time", "date")
TIME_WORDS = ("snapshot", *_STAMP_WORDS, *_LOCAL_WORDS, "hours", "seconds", "minutes")
_ELAPSED = {"hours": "h hr hrs hour hours", "seconds": "s sec secs seconds", "minutes": "min mins minutes"}
_DURATION = r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
DATE = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d[- /]?[A-Za-z]{3,9}\.?[- ,/]*\d|[A-Za-z]{3,9}\.? \d{1,2},? .*\d{4}|\d{8}[T ]\d"
)
_DRIFT, _LEAST_SPAN = pd.Timedelta("20ms"), pd.Timedelta("1min")


def label_columns(sheet: Sheet) -> list[str]:
    """The one that labels the rows, or a date's and a time's; or none."""
    found = {name: word for name in sheet.cells if (word := _header(name)[0])}
    dates, others = ([name for name in found if (found[name] == "date") == wanted] for wanted in (True, False))
    if len(dates) == len(others) == 1 and found[others[0]] == "time":
        return dates + others
    if len(found) > 1:
        # Of a local and a universal time, patterns need the local one.
        local = [name for name in found if found[name] in (*_STAMP_WORDS, *_LOCAL_WORDS) and not _header(name)[1]]
        if len(local) != 1 or not all(_header(name)[1] for name in found if name not in local):
            raise sheet.error(sheet.header_row, f"the columns {listing(found)} mean the same. Keep one.")
        return local
    return list(found)


def is_time_header(text: str) -> bool:
    return bool(_header(text)[0])


def _header(text: str) -> tuple[str, str]:
    """The time word of a header such as ``Time (UTC)`` or ``time [h]``, and its zone."""
    if plain(text) in TIME_WORDS:
        return plain(text), ""
    if parts := re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]|(.+?)[ _]?(UTC|GMT|utc|local|[hs]|min)", text):
        word, note = plain(parts[1] or parts[3]), (parts[2] or parts[4]).strip()
        if word in TIME_WORDS and (parts[1] or len(note) > 1 or text[-2] in " _"):
            note = note.upper() if note.lower() in ("utc", "gmt") else note
            elapsed = [name for name, units in _ELAPSED.items() if note.lower() in units.split()]
            return (elapsed or [word])[0], note if stamps.is_zone(note) else ""
    return "", ""


@dataclass
class Clock:
    """Reads labels, and remembers what the clock showed. Times that have a zone become UTC.

    Attributes:
        timezone: The network's, if it was given.
    """

    dayfirst: bool | None = None
    timezone: str | None = None
    _ahead: list[pd.Series] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.timezone and stamps.offsets(pd.DatetimeIndex([]), self.timezone, np.zeros(0, bool)) is None:
            raise InputError(f"There is no time zone {self.timezone!r}. Name one like 'Europe/London' or '+01:00'.")

    def local(self, index: pd.Index) -> pd.Index:
        """The times on the network's clock: in its zone if that was given, and otherwise as they were written."""
        if not isinstance(index, pd.DatetimeIndex) or index.tz is None:
            return index
        if self.timezone and not stamps.is_fixed(self.timezone):
            return index.tz_convert(self.timezone).tz_localize(None)
        index = index.tz_localize(None)
        if self.timezone:
            return index + stamps.offsets(index, self.timezone, np.ones(len(index), bool))
        ahead = pd.concat([each for each in self._ahead if each.ne(pd.Timedelta(0)).any()] or self._ahead).sort_index()
        return index + ahead.to_numpy()[(ahead.index.searchsorted(index, "right") - 1).clip(0)]

    def labels(self, sheet: Sheet, columns: list[str], series: np.ndarray | int = 0) -> pd.Index:
        """One for each row. ``series`` numbers the sensors of a table in long form."""
        column, typed = columns[-1], sheet.cells[columns[-1]].to_numpy()
        word, zone = _header(column)
        if len(columns) == 2:
            codes, dates = pd.factorize(sheet.cells[columns[0]].to_numpy())
            typed = np.array([re.sub(r"[ T]00:00(:00)?$", "", date) + " " for date in dates], object)[codes] + typed
        codes, texts = pd.factorize(typed)

        def refuse(place: int, cause: str) -> InputError:
            return sheet.error(sheet.cells.index[(codes == place).argmax()], f"{texts[place]!r} {cause}")

        if "" in texts:
            raise sheet.error(sheet.cells.index[(typed == "").argmax()], f"there is nothing under {column!r}.")
        name = "seconds" if word == "minutes" else word or plain(column) or "snapshot"
        if (found := _counted(sheet, columns, codes, texts)) is not None:
            return (found * 60 if word == "minutes" else found).rename(name)
        if not any(map(re.compile(DATE).search, texts)):
            return pd.Index(typed, dtype=object, name=name)
        local, zones = stamps.parsed(texts, self.dayfirst, refuse)
        if any(zones) and not all(zones):
            raise refuse(int((zones == "").argmax()), "has no time zone, and other rows have.")
        local = _steadied(local)[codes].rename(name)
        if not (any(zones) or zone or self.timezone):
            return local
        return self._placed(
            sheet, local, zones[codes] if any(zones) else np.full(len(local), zone or self.timezone), series
        )

    def _placed(self, sheet: Sheet, local: pd.Index, zones: np.ndarray, series: np.ndarray | int) -> pd.Index:
        ahead, names = np.zeros(len(local), "timedelta64[us]"), pd.unique(zones)
        is_first = ~pd.DataFrame({"time": local, "series": series}).duplicated(keep=_earlier(local)).to_numpy()
        for zone in names:
            rows = zones == zone
            if (found := stamps.offsets(local[rows], zone, is_first[rows])) is None:
                if len(names) > 1:
                    raise sheet.error(
                        sheet.cells.index[rows.argmax()], f"the zone {zone!r} is unknown. Write its offset."
                    )
                sheet.notice(f"the zone {zone!r} is unknown, so the times are taken as local ones")
                return (
                    self._placed(sheet, local, np.full(len(local), self.timezone), series) if self.timezone else local
                )
            ahead[rows] = found
        self._ahead.append(pd.Series(ahead, local - ahead))
        return (local - ahead).tz_localize("UTC")


def _earlier(local: pd.Index) -> str:
    return "first" if local[0] <= local[-1] else "last"


def _counted(sheet: Sheet, columns: list[str], codes: np.ndarray, texts: np.ndarray) -> pd.Index | None:
    """The labels if all are numbers or durations."""

    def all_are(pattern: str) -> bool:
        return all(map(re.compile(pattern).fullmatch, texts))

    is_dated = sheet.column("snapshot") is None and _header(columns[-1])[0].startswith(("time", "date"))
    if is_dated and all_are(r"[345]\d{4}(?:[.,]\d+)?"):
        cause = "could be a spreadsheet's day number. Format the column as dates, or head it 'seconds'."
        raise sheet.error(sheet.cells.index[0], f"{texts[0]!r} {cause}")
    if all_are(r"0|-?[1-9]\d{0,17}"):
        return pd.Index(texts.astype("int64")[codes])
    if all_are(rf"(?!0\d){cells.NUMBER.format('.,')}"):
        return pd.Index(cells.numbers(replace(sheet, cells=sheet.cells[columns]), columns).iloc[:, 0].to_numpy())
    if all_are(_DURATION):
        parts = pd.Series(texts, dtype=object).str.extract(_DURATION).astype(float).fillna(0.0)
        return _steadied(pd.to_timedelta(parts.to_numpy() @ [86400, 3600, 60, 1], unit="s").as_unit("us"))[codes]
    return None


def _steadied(times: pd.Index) -> pd.Index:
    """A spreadsheet holds times as fractions of a day, and so puts 01:00 at 00:59:59.997."""
    whole = times.round("s")
    return whole if abs(times - whole).max() < _DRIFT and times.max() - times.min() > _LEAST_SPAN else times
