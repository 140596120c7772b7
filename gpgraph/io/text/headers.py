"""Which of a file's first rows is the header, and what parts its columns."""

import itertools
import re
from collections.abc import Mapping
from typing import NamedTuple

from gpgraph.io.text.grid import plain

CLOCK = r"(?<![-+\d])\d\d?:\d\d"
DATE = (
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}|\d[- /]?[A-Za-z]{3,9}\.?[- ,/]*\d|[A-Za-z]{3,9}\.? \d\d?,? .*\d{4}|\d{8}[T ]\d"
    r"|^(?:[^\W\d]+\.?,? )?\d\d?\.?(?:[- ][^\W\d_]{2,}\.?){1,3}[- ]\d\d|\d{4}[年년] ?\d|\d{4}-W\d\d-\d"
)
_STAMP = re.compile(f"{CLOCK}|{DATE}")
_ROWS_OF_A_HEADER = 6
_FIRST_COLUMNS = 5
Rows = list[list[str]]


class Header(NamedTuple):
    """``row`` counts from 0. If the table ``is_headless``, that is its first row of values."""

    row: int
    delimiter: str
    is_headless: bool = False


def is_stamp(text: str) -> bool:
    return bool(_STAMP.search(text))


def find_header(splits: Mapping[str, Rows], words: set[str], is_log: bool) -> Header:
    """``splits`` has the first rows under each delimiter, and ``words`` the plain names that a header may hold."""
    options = [found for delimiter, rows in splits.items() for found in _above_times(rows, delimiter, words) if is_log]
    if options and (best := max(options, key=lambda option: option[0]))[0][:2] > (False, 1):
        return best[1]
    pairs = [(row, each) for row in range(min(map(len, splits.values()))) for each in splits if any(splits[each][row])]
    by_names = max(pairs, key=lambda at: _familiarity(splits[at[1]][at[0]], words), default=(0, next(iter(splits))))
    if options and not _familiarity(splits[by_names[1]][by_names[0]], words)[0]:
        return best[1]
    return Header(*by_names)


def _above_times(rows: Rows, delimiter: str, words: set[str]) -> list[tuple[tuple, Header]]:
    """The rows just above each run of rows with a time, scored. A run may have none, or times as its header."""
    filled = [row for row, cells in enumerate(rows) if any(cells)]
    found = []
    before = list[int]()
    for has_times, group in itertools.groupby(filled, lambda row: any(map(is_stamp, rows[row][:_FIRST_COLUMNS]))):
        run = list(group)
        if has_times and (width := _width(rows[run[len(run) // 2]])) > 1:
            first, after = (sum(map(is_stamp, rows[row])) for row in (run[0], min(run[0] + 1, len(rows) - 1)))
            if first > max(2, width / 2, after):
                found.append(((True, width, len(run), 0), Header(run[0], delimiter)))
            for row in before[-_ROWS_OF_A_HEADER:] if len(run) > 1 else before[-1:]:
                is_wide = _width(rows[row]) >= width and not any(re.fullmatch(r"-?\d+[.,]\d+", x) for x in rows[row])
                found.append(((is_wide, _known(rows[row], words), len(run), row), Header(row, delimiter)))
            if run[0] == filled[0] and len(run) > 1 and not re.search(r"[;\t|]", "".join(rows[run[0]])):
                found.append(((len(run) > len(filled) / 2, 0, len(run), 0), Header(run[0], delimiter, True)))
        before = [] if has_times else run
    return found


def _width(cells: list[str]) -> int:
    return max((place + 1 for place, cell in enumerate(cells) if cell), default=0)


def _known(cells: list[str], words: set[str]) -> int:
    typed = set(map(plain, cells))
    return sum(cell in words or not words.isdisjoint(re.split(r"[\s(\[./:]+", cell)[:2]) for cell in typed)


def _familiarity(cells: list[str], words: set[str]) -> tuple[bool, bool, int]:
    """Headers are the first row with two known names, else the widest with one; ``max`` keeps the first of equals."""
    typed = [plain(cell.strip("'")) for cell in cells]
    known = sum(cell in words for cell in typed)
    near = _known(typed, words)
    has_numbers = any(
        re.fullmatch(r"\d+\.\d+|\d+:\d\d.*|\d{4} \d\d \d\d.*", cell) for cell in typed if cell not in words
    )
    is_header = known > 1 or (near > 1 and not has_numbers)
    return (
        is_header,
        is_header or ((known > 0 or (near > 0 and not has_numbers)) and len(cells) > 1),
        0 if is_header or has_numbers or not near else sum(map(bool, typed)),
    )
