"""Time zones, by name or by offset."""

import re
import zoneinfo

import numpy as np
import pandas as pd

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


def is_fixed(zone: str) -> bool:
    """Whether its offset is the same all year."""
    return zone in _HOURS or bool(_OFFSET.fullmatch(zone))
