"""Timestamps as loggers write them. A year has few dates and few times of day, so each is parsed once."""

import re
import unicodedata

import numpy as np
import pandas as pd

from gpgraph.io.logs.dates import DateReader, Refusal
from gpgraph.io.logs.zones import is_zone

_TIME = re.compile(r"((?<!\d)\d{1,2}:\d\d(?::\d\d(?:[.,:]\d+)?)?(?: ?[AaPp]\.? ?[Mm]\.?)?)")
_HALVES = dict.fromkeys(["上午", "午前", "오전"], "AM") | dict.fromkeys(["下午", "午後", "오후"], "PM")
# Other ways to write the time of day, in the order in which they are undone.
_SPELLINGS = {
    r"(\d\d?)[h時时시] ?(\d\d?)[m分분]? ?(?:(\d\d?)[s秒초])?$": lambda m: f"{m[1]}:{m[2]:0>2}:{m[3] or 0:0>2}",
    r"(?:^|(?<=\d[ T])|(?<=[.,] )|(?<=klo ))(\d\d?)\.(\d\d)(?:\.(\d\d))?$": lambda m: f"{m[1]}:{m[2]}:{m[3] or '00'}",
    rf"({'|'.join(_HALVES)}) ?(\d\d?:[\d:]+)": lambda m: f" {m[2]} {_HALVES[m[1]]}",
    r"(?<= )(\d\d?) ?([AaPp][Mm])$": lambda m: f"{m[1]}:00 {m[2]}",
    r" (?:klo|at|um|à) | Uhr$": " ",
}


def parsed(texts: np.ndarray, dates: DateReader, refuse: Refusal) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """The times on the clock, and the zone that each names, if any."""
    if _is_plain(texts[0]) and len(set(map(len, texts))) == 1:
        stamps = pd.to_datetime(texts, format="ISO8601", errors="coerce")
        if stamps.tz is None and not stamps.hasnans:
            return stamps.as_unit("us"), np.full(len(texts), "", dtype=object)
    if any(respelled(text) != text for text in texts[:: len(texts) // 30 + 1]):
        texts = np.array(list(map(respelled, texts)), object)
    before, clock, after = _split(texts)
    ends, tails = pd.factorize(after)
    tails = np.array([tail.strip(" ()[]") if is_zone(tail.strip(" ()[]")) else tail.strip() for tail in tails], object)
    is_zoned = np.array(list(map(is_zone, tails)))
    rest = np.where(is_zoned, "", " " + tails)  # the date may follow the time
    days, typed = pd.factorize(before + rest[ends])
    moments, times = pd.factorize(clock)

    def of_date(place: int, cause: str) -> Exception:
        return refuse(int((days == place).argmax()), cause)

    midnights = dates.read([re.sub(r"(?<=\d)T$", "", date.strip(" ,_:-")) for date in typed], len(times) > 1, of_date)
    seconds = np.array(list(map(seconds_of, times)))[moments]
    if np.isnan(seconds).any():
        raise refuse(int(np.isnan(seconds).argmax()), "has no such time of day.")
    stamps = midnights[days] + np.round(seconds * 1e6).astype("timedelta64[us]")
    return stamps.as_unit("us"), np.where(is_zoned, tails, "")[ends]


def respelled(text: str) -> str:
    """With its time of day as ``h:mm``, and perhaps seconds and AM or PM."""
    text = unicodedata.normalize("NFKC", text)
    for pattern, spelling in _SPELLINGS.items():
        text = re.sub(pattern, spelling, text)  # type: ignore[call-overload]
    return text


def is_time_of_day(text: str) -> bool:
    return bool(_TIME.fullmatch(respelled(text).strip()))


def lacks_time_of_day(text: str) -> bool:
    found = _TIME.search(respelled(text))
    return not seconds_of(found[0]) if found else not re.search(r"T\d{4}", text)


def without_time_of_day(text: str) -> str:
    return _TIME.sub("", respelled(text)).rstrip(" T")


def _split(texts: np.ndarray) -> np.ndarray:
    """What comes before the time of day, that time, and what follows. Mostly it is at one place in all."""
    first = _TIME.search(texts[0])
    if first and len(set(map(len, texts))) == 1:
        cuts = slice(first.start()), slice(*first.span()), slice(first.end(), None)
        parts = np.array([[text[cut] for text in texts] for cut in cuts], dtype=object)
        if all(map(_TIME.fullmatch, set(parts[1]))) and not any(part[-1:].isdigit() for part in set(parts[0])):
            return parts
    return np.array([(*_TIME.split(text, 1), "", "")[:3] for text in texts], dtype=object).T


def _is_plain(text: str) -> bool:
    return bool(re.fullmatch(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?", text))


def seconds_of(time: str) -> float:
    """Since midnight; 24:00 is the end of the day."""
    half = re.search("[ap]", time.lower())
    time = re.sub(r"(:\d\d:\d\d)[,:]", r"\1.", time)
    hours, minutes, seconds = map(float, [*re.findall(r"\d+(?:\.\d+)?", time), 0, 0, 0][:3])
    total = 3600 * (hours % 12 + 12 * (half[0] == "p") if half else hours) + 60 * minutes + seconds
    return total if minutes < 60 and seconds < 61 and total <= 86400 else np.nan
