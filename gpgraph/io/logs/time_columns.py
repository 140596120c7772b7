"""Which columns of a table say when each row was read, by their headers and by what they hold."""

import re

from gpgraph.exceptions import listing
from gpgraph.io.logs import stamps, zones
from gpgraph.io.text.grid import plain
from gpgraph.io.text.headers import DATE
from gpgraph.io.text.sheets import Sheet

_STAMP_WORDS = ("time", "timestamp", "time stamp", "datetime", "date time", "date/time", "date & time", "date and time")
_LOCAL_WORDS = ("local time", "time local", "sample time", "reading time", "date")
_OTHER_WORDS = ("elapsed", "elapsed time", "epoch", "unix time", "unixtime", "ts", "zeit", "zeitstempel", "uhrzeit")
TIME_WORDS = ("snapshot", *_STAMP_WORDS, *_LOCAL_WORDS, *_OTHER_WORDS, "hours", "seconds", "minutes")
_ELAPSED = {"hours": "h hr hrs hour hours", "seconds": "s sec secs seconds", "minutes": "min mins minutes"}
_ELAPSED |= {"milliseconds": "ms msec milliseconds", "days": "d day days"}
# By the name of an index of numbers. Minutes are turned into seconds.
ELAPSED_UNITS = {"milliseconds": "ms", "seconds": "s", "hours": "h", "days": "d"}
_PARTS = {
    "year": "year yyyy yr jahr année año",
    "month": "month mm mo mon monat mois mes",
    "day": "day dd dy tag jour día",
    "hour": "hour hh hr stunde heure hora",
    "minute": "minute min mi mn",
    "second": "second sec ss",
}


def is_time_header(text: str) -> bool:
    return bool(header_word(text)[0])


def header_word(text: str) -> tuple[str, str]:
    """The time word of a header such as ``Time (UTC)`` or ``time [h]``, and its zone."""
    if plain(text) in TIME_WORDS:
        return plain(text), ""
    parts = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]|(.+?),?[ _]?((?:UTC|GMT)[-+:\d]*|utc|local|[hs]|ms|min)", text)
    if parts:
        word = plain(parts[1] or parts[3])
        note = (parts[2] or parts[4]).strip()
        is_flow = "/" in note and word not in TIME_WORDS  # as in "P1 (m3/h)"
        zone = note if not is_flow and zones.is_zone(note) else ""
        if word in TIME_WORDS and (parts[1] or len(note) > 1 or text[-2] in " _"):
            return next((name for name, units in _ELAPSED.items() if note.lower() in units.split()), word), zone
        return "", zone
    return "", ""


def label_columns(sheet: Sheet) -> list[str]:
    """The one that labels the rows, or a date's and a time's, or those from the year on; or none."""
    named = {name: word for name in sheet.cells if (word := header_word(sheet.typed(name))[0])}
    dated = dated_columns(sheet)
    if "snapshot" not in named.values():
        parts = date_parts(sheet)
        if len(parts) > 2:
            return parts + _clocks(sheet, parts)[: len(parts) == 3]
        # Of a local and a universal time, patterns need the local one.
        date = min(dated, key=lambda name: (name not in named, bool(header_word(sheet.typed(name))[1])), default=None)
        if date and all(map(stamps.lacks_time_of_day, sheet.cells.sample(date))) and (clocks := _clocks(sheet, dated)):
            return [date, clocks[0]]
        if date and (date in named or not named):
            return [date]
    if len(named) > 1:
        raise sheet.error(sheet.header_row, f"the columns {listing(named)} mean the same. Keep one.")
    return list(named) or [name for name in sheet.cells if _mostly(sheet, name, r"^\d+:\d\d")][:1]


def dated_columns(sheet: Sheet) -> list[str]:
    return [name for name in sheet.cells if _mostly(sheet, name, DATE)]


def date_parts(sheet: Sheet) -> list[str]:
    """The columns of the year, the month and so on, as far as they go."""
    by_word = {plain(name): name for name in sheet.cells}
    found = []
    for words in _PARTS.values():
        name = next((by_word[word] for word in words.split() if word in by_word), None)
        if name is None or not _mostly(sheet, name, r"^\d{1,4}$"):
            break
        found.append(name)
    return found


def _clocks(sheet: Sheet, others: list[str]) -> list[str]:
    """Those that may hold the time of day, the likeliest first."""
    found = {}
    for name in (name for name in sheet.cells if name not in others):
        is_named = (
            header_word(sheet.typed(name))[0] in ("time", "zeit", "uhrzeit") or plain(name) in _PARTS["hour"].split()
        )
        if is_named or _mostly(sheet, name, r"^\D{0,3}\d\d?:\d\d"):
            found[name] = not is_named
    return sorted(found, key=found.__getitem__)


def _mostly(sheet: Sheet, name: str, pattern: str) -> bool:
    texts = sheet.cells.sample(name, 9)
    return 2 * sum(bool(re.search(pattern, text)) for text in texts) > len(texts)
