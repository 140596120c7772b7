"""Timestamps as loggers write them. A year has few dates and few times of day, so each is parsed once."""

import re
import warnings
import zoneinfo
from collections.abc import Callable

import numpy as np
import pandas as pd

_TIME = re.compile(r"(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp]\.?[Mm]\.?)?)")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d\d?):?(\d\d)?(?: ?[(\[]?[A-Za-z][\w/ ]*[)\]]?)?")
# IST, and the Asian CST and BST, name several zones. A single zone's offset matters only beside another table's.
_HOURS = {
    name: hours
    for hours, names in {
        0: "Z UTC GMT WET",
        1: "BST CET WEST MEZ",
        2: "CEST EET MESZ SAST",
        3: "EEST MSK",
        8: "AWST SGT HKT",
        9: "JST KST",
        9.5: "ACST",
        10: "AEST",
        10.5: "ACDT",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
        -3: "ADT",
        -4: "EDT AST",
        -5: "EST CDT",
        -6: "CST MDT",
        -7: "MST PDT",
        -8: "PST AKDT",
        -9: "AKST",
        -10: "HST",
    }.items()
    for name in names.split()
}
Refusal = Callable[[int, str], Exception]  # of the text at a position, for a cause


def is_zone(text: str) -> bool:
    return is_fixed(text) or bool(re.fullmatch(r"[A-Z]{1,4}T|[A-Z]\w+/[\w/+-]+", text))


def offsets(local: pd.DatetimeIndex, zone: str, is_first: np.ndarray) -> np.ndarray | None:
    """By how much the zone is ahead of UTC at these times, or None if it is unknown.

    ``is_first`` tells the two passes through an hour that the clocks repeat.
    """
    if zone in _HOURS or (found := _OFFSET.fullmatch(zone)):
        hours = _HOURS[zone] if zone in _HOURS else float(f"{found[1]}1") * (int(found[2]) + int(found[3] or 0) / 60)  # type: ignore[index]
        return np.full(len(local), np.timedelta64(round(3600 * hours), "s"))
    try:
        placed = local.tz_localize(zoneinfo.ZoneInfo(zone), ambiguous=is_first, nonexistent=pd.Timedelta(hours=1))
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        return None
    return (local - placed.tz_convert(None)).to_numpy()


def parsed(texts: np.ndarray, dayfirst: bool | None, refuse: Refusal) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The times on the clock, and the zone that each names, if any."""
    if _is_plain(texts[0]) and len(set(map(len, texts))) == 1:
        stamps = pd.to_datetime(texts, format="ISO8601", errors="coerce")
        if stamps.tz is None and not stamps.hasnans:
            return stamps.as_unit("us"), np.full(len(texts), "", dtype=object)
    before, clock, after = _split(texts)
    ends, tails = pd.factorize(after)
    tails = np.array([tail.strip(" ()[]") if is_zone(tail.strip(" ()[]")) else tail.strip() for tail in tails], object)
    is_zoned = np.array(list(map(is_zone, tails)))
    rest = np.where(is_zoned, "", " " + tails)  # the date may follow the time
    days, dates = pd.factorize(before + rest[ends])
    moments, times = pd.factorize(clock)

    def of_date(place: int, cause: str) -> Exception:
        return refuse(int((days == place).argmax()), cause)

    midnights = _dates([re.sub(r"(?<=\d)T$", "", date.strip(" ,_-")) for date in dates], dayfirst, of_date)
    seconds = np.array(list(map(_seconds, times)))[moments]
    if np.isnan(seconds).any():
        raise refuse(int(np.isnan(seconds).argmax()), "has no such time of day.")
    stamps = midnights[days] + np.round(seconds * 1e6).astype("timedelta64[us]")
    return stamps.as_unit("us"), np.where(is_zoned, tails, "")[ends]


def _split(texts: np.ndarray) -> np.ndarray:
    """What comes before the time of day, that time, and what follows. Mostly it is at one place in all."""
    if (first := _TIME.search(texts[0])) and len(set(map(len, texts))) == 1:
        cuts = slice(first.start()), slice(*first.span()), slice(first.end(), None)
        parts = np.array([[text[cut] for text in texts] for cut in cuts], dtype=object)
        if all(map(_TIME.fullmatch, set(parts[1]))) and not any(part[-1:].isdigit() for part in set(parts[0])):
            return parts
    return np.array([(*_TIME.split(text, 1), "", "")[:3] for text in texts], dtype=object).T


def _is_plain(text: str) -> bool:
    return bool(re.fullmatch(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?", text))


def _dates(dates: list[str], dayfirst: bool | None, refuse: Refusal) -> pd.DatetimeIndex:
    leading = pd.Series(dates, dtype=object).str.extract(r"^(?:[A-Za-z]+,? )?(\d{1,2})([-/.])(\d{1,2})[-/.]\d").dropna()
    if dayfirst is None and len(leading):
        first, second = leading[0].astype(int), leading[2].astype(int)
        if (first > 12).any() or (second > 12).any() or (leading[1] == ".").all():
            dayfirst = not (second > 12).any()
        elif (first != second).any():
            cause = "could be day first or month first. Say which (dayfirst), or write 2026-01-31."
            raise refuse((first != second).idxmax(), cause)
    if len(leading) and (bad := leading[2 if dayfirst else 0].astype(int) > 12).any():
        raise refuse(bad.idxmax(), "has day and month in another order than the rest.")
    order = r"\3-\2-\1" if dayfirst else r"\3-\1-\2"
    dates = [re.sub(r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})$", order, date) for date in dates]
    if all(re.fullmatch(r"\d{4}-\d\d?-\d\d?", date) for date in dates):
        found = pd.to_datetime(dates, format="%Y-%m-%d", errors="coerce", utc=True)
    else:
        found = [_date(date, bool(dayfirst)) for date in dates]
    if (stamps := pd.DatetimeIndex(found, tz="UTC")).hasnans:
        raise refuse(int(stamps.isna().argmax()), "is not a date, and other rows are.")
    return stamps.tz_localize(None).as_unit("us")


def _date(date: str, dayfirst: bool) -> pd.Timestamp:
    if len(re.findall(r"\d", date)) < 3:  # pandas takes a bare "now" or "May" for a date
        return pd.NaT
    with warnings.catch_warnings(action="ignore"):  # and would apply dayfirst to 2026-01-02 as well
        return pd.to_datetime(date, dayfirst=dayfirst and not re.match(r"\d{4}", date), errors="coerce", utc=True)


def _seconds(time: str) -> float:
    """Since midnight; 24:00 is the end of the day."""
    half = re.search("[ap]", time.lower())
    hours, minutes, seconds = map(float, [*re.findall(r"[\d.]*\d", time.replace(",", ".")), 0, 0, 0][:3])
    total = 3600 * (hours % 12 + 12 * (half[0] == "p") if half else hours) + 60 * minutes + seconds
    return total if minutes < 60 and seconds < 61 and total <= 86400 else np.nan


def is_fixed(zone: str) -> bool:
    """Whether its offset is the same all year."""
    return zone in _HOURS or bool(_OFFSET.fullmatch(zone))
