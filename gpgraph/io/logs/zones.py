"""Time zones: by name, by offset, or by the abbreviations of the time zone database."""

import datetime
import functools
import re
import zoneinfo
from collections import Counter, defaultdict

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])([01]?\d):?([0-5]\d)?(?: ?[(\[]?[A-Za-z][\w/ ]*[)\]]?)?", re.IGNORECASE)
_NAME = r"[A-Z]{1,4}T|MSK|[A-Z]\w+/[\w/+-]+"
_UNIVERSAL = ("Z", "UTC", "GMT")
_GERMAN = {"MEZ": "CET", "MESZ": "CEST"}
_WINTER_AND_SUMMER = datetime.datetime(2025, 1, 15), datetime.datetime(2025, 7, 15)
_MAJORITY = 2 / 3  # of the zones with one abbreviation: CST is then America's, and IST is nobody's


def is_zone(text: str) -> bool:
    """Whether it has the form of one. In lower case it must be known too."""
    if _OFFSET.fullmatch(text) or text.upper() in (*_UNIVERSAL, *_GERMAN) or re.fullmatch(_NAME, text):
        return True
    return bool(re.fullmatch(_NAME, text.upper())) and zone_named(text) is not None


def zone_named(text: str, own: datetime.tzinfo | None = None) -> datetime.tzinfo | None:
    """None if it is unknown. An abbreviation has one offset all year, which is that of the ``own`` zone if it fits."""
    name = _GERMAN.get(text.upper(), text.upper())
    if name in _UNIVERSAL:
        return datetime.UTC
    parts = _OFFSET.fullmatch(text)
    if parts:
        return datetime.datetime.strptime(f"{parts[1]}{parts[2]:0>2}{parts[3] or '00'}", "%z").tzinfo
    if name.isalpha():
        offset = _abbreviations(own).get(name, _usual_offsets().get(name))
        if offset is not None:
            return datetime.timezone(offset)
    key = _keys().get(name)
    return None if key is None else zoneinfo.ZoneInfo(key)


def _abbreviations(zone: datetime.tzinfo | None) -> dict[str | None, datetime.timedelta | None]:
    return {} if zone is None else {zone.tzname(day): zone.utcoffset(day) for day in _WINTER_AND_SUMMER}


@functools.cache
def _keys() -> dict[str, str]:
    return {key.upper(): key for key in zoneinfo.available_timezones()}


@functools.cache
def _usual_offsets() -> dict[str | None, datetime.timedelta | None]:
    counts: dict[str | None, Counter] = defaultdict(Counter)
    for key in _keys().values():
        for name, offset in _abbreviations(zoneinfo.ZoneInfo(key)).items():
            counts[name][offset] += 1
    return {
        name: offset
        for name, offsets in counts.items()
        for offset, count in offsets.items()
        if count > _MAJORITY * offsets.total()
    }
