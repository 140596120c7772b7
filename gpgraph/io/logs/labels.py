"""What labels a table's rows: numbers, durations, timestamps or text."""

import datetime
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gpgraph.exceptions import InputError
from gpgraph.io.logs import stamps, zones
from gpgraph.io.logs.dates import DateReader
from gpgraph.io.logs.time_columns import header_word
from gpgraph.io.text import cells
from gpgraph.io.text.grid import plain
from gpgraph.io.text.headers import DATE
from gpgraph.io.text.sheets import Sheet

_DURATION = r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
_DRIFT = pd.Timedelta("20ms")
_LEAST_SPAN = pd.Timedelta("1min")
_DAY = pd.Timedelta(days=1)
# databases mark a missing date by the year 1, 1753 or 9999
_FIRST_YEAR = 1850
_LAST_YEAR = 2100
_END_OF_DAY = "1 day, 0:00:00"  # as a worksheet gives 24:00
_DAY_NUMBER = r"[345]\d{4}(?:[.,]\d+)?"
_DAY_ZERO = "1899-12-30"


@dataclass
class Clock:
    """Reads labels, and remembers what the clock showed. Times that have a zone become UTC.

    Attributes:
        timezone: The network's, if it was given.
        needs_dates: Whether the rows are times on a network with patterns, so that large numbers can only be dates.
    """

    dayfirst: bool | None = None
    timezone: str | None = None
    needs_dates: bool = False
    _ahead: list[pd.Series] = field(default_factory=list)
    _zone: datetime.tzinfo | None = None

    def __post_init__(self) -> None:
        self.timezone = self.timezone and str(self.timezone)
        self._zone = zones.zone_named(self.timezone) if self.timezone else None
        if self.timezone and self._zone is None:
            raise InputError(f"There is no time zone {self.timezone!r}. Name one like 'Europe/London' or '+01:00'.")

    def local(self, index: pd.Index) -> pd.Index:
        """The times on the network's clock: in its zone if that was given, and otherwise as they were written."""
        if not isinstance(index, pd.DatetimeIndex) or index.tz is None:
            return index
        if self._zone is not None:
            return index.tz_convert(self._zone).tz_localize(None)
        index = index.tz_localize(None)
        ahead = pd.concat([each for each in self._ahead if each.ne(pd.Timedelta(0)).any()] or self._ahead).sort_index()
        return index + ahead.to_numpy()[(ahead.index.searchsorted(index, "right") - 1).clip(0)]

    def date_reader(self, order: str | None = None) -> DateReader:
        return DateReader(order or (None if self.dayfirst is None else "dmy" if self.dayfirst else "mdy"))

    def labels(
        self, sheet: Sheet, columns: list[str], series: np.ndarray | int = 0, dates: DateReader | None = None
    ) -> pd.Index:
        """One for each row. ``series`` numbers the sensors of a table in long form."""
        column = columns[-1]
        codes, texts = _joined(sheet, columns)
        dates = dates or self.date_reader()
        word, zone = header_word(sheet.typed(column))
        zone = zone or header_word(sheet.typed(columns[0]))[1]

        def refuse(place: int, cause: str) -> InputError:
            return sheet.error(sheet.cells.index[(codes == place).argmax()], f"{texts[place]!r} {cause}")

        if "" in texts:
            raise sheet.error(sheet.cells.index[(texts == "")[codes].argmax()], f"there is nothing under {column!r}.")
        name = "seconds" if word == "minutes" else word or plain(sheet.typed(column)) or "snapshot"
        name = "time" if len(columns) > 2 or not sheet.header_row else name
        if self.needs_dates and word != "snapshot" and (found := _numbered_dates(sheet, word, texts)) is not None:
            texts = found
            name = "time"
        elif (found := _counted(sheet, column, codes, texts, series)) is not None:
            return (found * 60 if word == "minutes" else found).rename(name)
        # Among snapshots' names, one such as "3 bar 20" is no reason to take all for dates.
        are_dates = all if word == "snapshot" and not self.needs_dates else any
        if not are_dates(map(re.compile(DATE).search, texts)):
            return pd.Index(texts[codes], dtype=object, name=name)
        local, written = stamps.parsed(texts, dates, refuse)
        is_odd = (local.year < _FIRST_YEAR) | (local.year > _LAST_YEAR)
        if is_odd.any():
            raise refuse(int(is_odd.argmax()), f"is not between the years {_FIRST_YEAR} and {_LAST_YEAR}.")
        if dates.doubt:
            sheet.notice(dates.doubt)
        if any(written) and not all(written):
            raise refuse(int((written == "").argmax()), "has no time zone, and other rows have.")
        local = _steadied(local)[codes].rename(name)
        if not (any(written) or zone or self.timezone):
            return local
        return self._placed(
            sheet, local, written[codes] if any(written) else np.full(len(local), zone or self.timezone), series
        )

    def _placed(self, sheet: Sheet, local: pd.Index, written: np.ndarray, series: np.ndarray | int) -> pd.Index:
        ahead = np.zeros(len(local), "timedelta64[us]")
        names = pd.unique(written)
        is_first = ~pd.DataFrame({"time": local, "series": series}).duplicated(keep=_earlier(local)).to_numpy()
        for zone in map(str, names):
            rows = written == zone
            found = zones.zone_named(zone, self._zone)
            if found is None:
                if len(names) > 1:
                    raise sheet.error(
                        sheet.cells.index[rows.argmax()], f"the zone {zone!r} is unknown. Write its offset."
                    )
                sheet.notice(f"the zone {zone!r} is unknown, so the times are taken as local ones")
                return (
                    self._placed(sheet, local, np.full(len(local), self.timezone), series) if self.timezone else local
                )
            placed = local[rows].tz_localize(found, ambiguous=is_first[rows], nonexistent=pd.Timedelta(hours=1))
            ahead[rows] = local[rows] - placed.tz_convert(None)
        self._ahead.append(pd.Series(ahead, local - ahead))
        return (local - ahead).tz_localize("UTC")


def _earlier(local: pd.Index) -> str:
    return "first" if local[0] <= local[-1] else "last"


def _joined(sheet: Sheet, columns: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's place among the distinct labels. A date that is left out is the one above."""
    if len(columns) == 1:
        return sheet.cells.distinct(columns[0])
    parts = [sheet.cells[name] for name in columns]
    days = [part.mask(part == "").ffill().fillna("") for part in parts[: 1 if len(parts) == 2 else 3]]
    if len(days) == 1:
        date = days[0].map({text: stamps.without_time_of_day(text) for text in days[0].unique()})
    else:
        date = days[0].where(days[0].str.len() > 2, "20" + days[0].str.zfill(2)) + "-" + days[1] + "-" + days[2]
    clock = parts[len(days) :]
    if not clock:
        return pd.factorize(date.to_numpy())
    time = _times_of_day(clock[0]) if len(clock) == 1 else clock[0].str.cat([x.str.zfill(2) for x in clock[1:]], ":")
    return pd.factorize((date + " " + time).where(time != "", "").to_numpy())


def _times_of_day(typed: pd.Series) -> pd.Series:
    """From bare hours, from ``hhmm``, or from a spreadsheet's shares of a day."""
    texts = pd.Series(typed.unique(), dtype=object)
    if texts.str.fullmatch(r"\d{1,4}").all():
        minutes = texts.astype(int) * (100 if texts.astype(int).max() <= 24 else 1)
        seconds = 3600 * (minutes // 100) + 60 * (minutes % 100)
    elif texts.str.fullmatch(r"[01]|0[.,]\d+(?:e0)?").all() and texts.str.len().max() > 4:
        seconds = (texts.str.replace(",", ".").astype(float) * 86400).round().astype(int)
    else:
        return typed.replace(_END_OF_DAY, "24:00")
    return typed.map(
        {text: f"{x // 3600}:{x // 60 % 60:02}:{x % 60:02}" for text, x in zip(texts, seconds, strict=True)}
    )


def _numbered_dates(sheet: Sheet, word: str, texts: np.ndarray) -> np.ndarray | None:
    """Timestamps for Unix times, for dates and times without marks, and for a spreadsheet's days with fractions."""

    def all_are(pattern: str) -> bool:
        return all(map(re.compile(pattern).fullmatch, texts))

    if all_are(r"(?:19|20)\d\d[01]\d[0-3]\d[0-2]\d(?:[0-5]\d){0,2}"):
        return np.array(
            ["{}{}-{}-{} {}:{}:{}".format(*re.findall("..", text.ljust(14, "0"))) for text in texts], object
        )
    if all_are(r"1\d{9}(?:\d{3}){0,3}(?:\.\d+)?"):
        seconds = np.array([float(text) / 10 ** (len(text.partition(".")[0]) - 10) for text in texts])
        return pd.to_datetime(np.round(seconds * 1e3), unit="ms").astype(str).to_numpy(object) + " UTC"
    if word not in ("hours", "seconds", "minutes") and all_are(_DAY_NUMBER) and not all_are(r"\d+"):
        days = np.array([float(text.replace(",", ".")) for text in texts])
        found = pd.to_datetime(np.round(days * 86400), unit="s", origin=_DAY_ZERO).astype(str).to_numpy(object)
        sheet.notice(f"{texts[0]} is taken as a spreadsheet's number for {found[0]}")
        return found
    return None


def _counted(
    sheet: Sheet, column: str, codes: np.ndarray, texts: np.ndarray, series: np.ndarray | int
) -> pd.Index | None:
    """The labels if all are numbers, durations or times of day."""

    def all_are(pattern: str) -> bool:
        return all(map(re.compile(pattern).fullmatch, texts))

    is_dated = "snapshot" not in map(plain, sheet.cells) and header_word(sheet.typed(column))[0].startswith(
        ("time", "date")
    )
    if is_dated and all_are(_DAY_NUMBER):
        cause = "could be a spreadsheet's day number. Format the column as dates, or head it 'seconds'."
        raise sheet.error(sheet.cells.index[0], f"{texts[0]!r} {cause}")
    if all_are(r"0|-?[1-9]\d{0,17}"):
        return pd.Index(texts.astype("int64")[codes])
    if all_are(rf"(?!0\d){cells.NUMBER.format('.,')}"):
        return pd.Index(cells.numbers(sheet, column).to_numpy())
    if all_are(_DURATION):
        parts = pd.Series(texts, dtype=object).str.extract(_DURATION).astype(float).fillna(0.0)
        seconds = parts.to_numpy() @ [86400, 3600, 60, 1]
    elif all(map(stamps.is_time_of_day, texts)):
        seconds = np.array([stamps.seconds_of(stamps.respelled(text)) for text in texts])
    else:
        return None
    return _past_midnight(_steadied(pd.to_timedelta(seconds, unit="s").as_unit("us"))[codes], series)


def _past_midnight(times: pd.Index, series: np.ndarray | int) -> pd.Index:
    """Times of day that come again, in rows that are in order, belong to the following days."""
    table = pd.DataFrame({"time": times, "series": series})
    steps = table.groupby("series").time.diff()
    is_in_order = not ((steps < pd.Timedelta(0)) & (steps > -_DAY / 2)).any()
    if times.max() >= _DAY or not (is_in_order and table.duplicated().any()):
        return times
    return times + (steps <= -_DAY / 2).groupby(table.series).cumsum().to_numpy() * _DAY.as_unit("us").asm8


def _steadied(times: pd.Index) -> pd.Index:
    """A spreadsheet holds times as fractions of a day, and so puts 01:00 at 00:59:59.997."""
    whole = times.round("s")
    return whole if abs(times - whole).max() < _DRIFT and times.max() - times.min() > _LEAST_SPAN else times
