"""How loggers mark a bad reading: by a word, a flag beside it, or an impossible number."""

import re

import numpy as np
import pandas as pd

from gpgraph.exceptions import listing
from gpgraph.io.text.sheets import Sheet

FAILURE = (
    r"#[\w/]+[!?]?|[?*#x-]{2,}|\?|n\.a\.?|n/?d|null|"
    r"[a-z/ _-]*(?:bad|err|fail|fault|invalid|missing|no ?data|no ?value|no ?signal|time ?out|off ?line|unknown"
    r"|uncertain|questionable|suspect|stale|overflow|range|shutdown|scan off|pt created|not connect|disconnect"
    r"|unavailable)[a-z/ _-]*"
)
_VOUCHING = "quality|qual|valid|validity|good|ok|qualität|qualité|calidad"
_DOUBTING = "questionable|bad|suspect|invalid|error|fault|substituted|estimated|stale"
FLAG_HEADER = rf"(?:(.+?)[\s_.:/-]+)??(?:data |is[ _]?)?({_VOUCHING}|{_DOUBTING}|flags?|qc)(?:[ _]?(?:code|flag))?"
_GOOD = r"|good.*|ok|g|valid|normal|raw|verified|approved|gut|bon"
_BAD = rf"{FAILURE}|b"
_YES = r"true|yes|y|wahr|vrai"
_NO = r"false|no|n|falsch|faux"
_OPC_GOOD = range(192, 256)
_USUAL_SHARE = 0.75  # of the rows, for a code without a meaning to be the good one
# As their digits, wherever the decimal point is: nines, a logger's own, and the ends of integers' ranges.
_SENTINEL = re.compile(r"[1-9]?9{3,}[0-8]?|99925|([78])\1{3,}|3276[78]|6553[45]|214748364[78]|4294967295")
_HUGE = 1e29
_APART = 10.0
_MOST_KINDS = 5


def good_flags(sheet: Sheet, column: str) -> list[str]:
    """Those in a column of quality flags that call a reading good. Of codes without a meaning, the usual one."""
    counts = sheet.cells[column].value_counts()
    found = re.fullmatch(FLAG_HEADER, sheet.typed(column), re.I)
    word = found[2].lower() if found else ""
    is_binary = all(re.fullmatch(rf"[01]?|{_YES}|{_NO}", x, re.I) for x in counts.index)
    if is_binary and re.fullmatch(_DOUBTING, word):
        return [flag for flag in counts.index if re.fullmatch(rf"0?|{_NO}", flag, re.I)]
    vouches = bool(re.fullmatch(_VOUCHING, word))
    wanted = f"{_GOOD}|{_YES}{'|1' * (is_binary and not word.startswith('qual'))}" if vouches else _GOOD
    good = [x for x in counts.index if re.fullmatch(wanted, x, re.I) or (x.isdecimal() and int(x) in _OPC_GOOD)]
    if not any(good) and counts.index[0]:
        unwanted = f"{_BAD}|{_NO}" if vouches else _BAD
        codes = counts[[bool(flag) and not re.fullmatch(unwanted, flag, re.I) for flag in counts.index]]
        if len(codes) and codes.iloc[0] < _USUAL_SHARE * codes.sum():
            cause = f"nothing shows which of the flags {listing(codes.index)} under {column!r} call a reading good"
            raise sheet.error(sheet.header_row, f"{cause}. List those under 'good' in a layout (gpgraph check).")
        good += list(codes.index[:1])
    return good


def flagged(sheet: Sheet, column: str, good: list[str]) -> np.ndarray:
    """The rows that have any other flag."""
    codes, texts = sheet.cells.distinct(column)
    is_bad = ~pd.Index(texts).isin(good)
    rows = is_bad[codes]
    if rows.any():
        sheet.notice(
            f"{rows.sum()} rows are flagged {listing(texts[is_bad])} under {column!r}, and their readings are gaps"
        )
    return rows


def sentinels(values: np.ndarray, is_pressure: bool) -> np.ndarray:
    """Where one sensor has a number like -9999, or a gauge exactly 0, that is far from all its others."""
    sizes = np.abs(values)
    known = np.unique(values[~np.isnan(values)])
    ends = {*known[:_MOST_KINDS], *known[-_MOST_KINDS:]}
    marks = [x for x in ends if x == -99 or (abs(x) > 99 and _SENTINEL.fullmatch(f"{abs(x):.10g}".replace(".", "")))]
    is_odd = np.isin(values, marks) | (sizes > _HUGE)
    is_zero = (values == 0) & is_pressure
    if not (is_odd | is_zero).any():
        return is_odd
    others = values[~is_odd & ~is_zero & ~np.isnan(values)]
    if len(others) < 3:
        return (is_odd & (values < -999.5)) | (sizes > _HUGE)
    margin = max(_APART * np.ptp(others), np.abs(others).max())
    is_far = (values < others.min() - margin) | (values > others.max() + margin)
    return (is_odd & is_far) | (is_zero & (others.min() > np.ptp(others)) & (is_zero.sum() < len(others)))
