"""How loggers mark a bad reading: by a word, a flag beside it, or an impossible number."""

import re

import numpy as np
import pandas as pd

from gpgraph.base.errors import listing
from gpgraph.io.text.sheets import Sheet

FAILURE = (
    r"#[\w/]+[!?]?|[?*#x-]{2,}|\?|n\.a\.?|n/?d|null|"
    r"[a-z/ _-]*(?:bad|err|fail|fault|invalid|missing|no ?data|no ?value|no ?signal|time ?out|off ?line|unknown"
    r"|uncertain|questionable|suspect|stale|overflow|range|shutdown|scan off|pt created|not connect|disconnect"
    r"|unavailable)[a-z/ _-]*"
)
FLAG_HEADER = r"(?:(.+?)[\s_.:/-]+)?(?:data )?(?:quality|qual|flag|qc|valid|validity)(?: code| flag)?"
_GOOD = r"|good.*|ok|g|valid|normal|true|yes|raw|verified|approved"
_BAD = rf"{FAILURE}|b|false|no"
_OPC_GOOD = range(192, 256)
_SENTINELS = (
    99,
    999,
    999.9,
    999.25,
    999.99,
    9999,
    9999.9,
    9999.99,
    99999,
    999999,
    32767,
    32768,
    65535,
    2**31,
    2**31 - 1,
)
_HUGE, _APART = 1e29, 10.0


def flagged(sheet: Sheet, column: str) -> np.ndarray:
    """The rows that a column of quality flags calls bad. Of codes without a meaning, the commonest is good."""
    counts = sheet.cells[column].value_counts()
    good = [
        flag
        for flag in counts.index
        if re.fullmatch(_GOOD, flag, re.I) or (flag.isdecimal() and int(flag) in _OPC_GOOD)
    ]
    if not any(good):
        good += [flag for flag in counts.index if flag and not re.fullmatch(_BAD, flag, re.I)][: counts.index[0] != ""]
    if len(bad := counts.drop(good)):
        sheet.notice(f"{bad.sum()} rows are flagged {listing(bad.index)} under {column!r}, and their readings are gaps")
    return sheet.cells[column].isin(bad.index).to_numpy()


def sentinels(values: np.ndarray) -> np.ndarray:
    """Where one sensor has a number like -9999 that is far from all its others."""
    sizes = np.abs(values)
    if not (sizes >= _SENTINELS[0]).any():
        return np.zeros(len(values), dtype=bool)
    is_odd = (pd.Index(sizes).isin(_SENTINELS) & (values != 99)) | (sizes > _HUGE)
    others = values[~is_odd & ~np.isnan(values)]
    if len(others) < 3:
        return (is_odd & (values < -999.5)) | (sizes > _HUGE)
    margin = max(_APART * np.ptp(others), np.abs(others).max())
    return is_odd & ((values < others.min() - margin) | (values > others.max() + margin))
