"""Telling a note from a table, at a glance."""

import itertools
import re
from collections.abc import Iterable

from gpgraph.data.statuses import STATUS_WORDS
from gpgraph.io.text.headers import is_stamp
from gpgraph.io.text.sheets import DELIMITERS, SPACES, split

_MOST_LINES = 200
_LONGEST_VALUE = 40


def is_prose(lines: Iterable[str]) -> bool:
    """Whether no line of values comes below one with as many cells, under any delimiter."""
    filled = list(itertools.islice(filter(str.strip, lines), _MOST_LINES))
    for mark in (*DELIMITERS, SPACES):
        rows = [line.split() if mark == SPACES else split(line, mark) for line in filled]
        for above, cells in itertools.pairwise(rows):
            if len(above) == len(cells) > 1 and _are_values(cells, are_words=mark == SPACES):
                return False
    return True


def looks_like_a_log(lines: Iterable[str]) -> bool:
    """Whether most lines have a date or a time, and stand in columns."""
    filled = list(itertools.islice(filter(str.strip, lines), _MOST_LINES))
    return 2 * sum(map(is_stamp, filled)) > len(filled) and not is_prose(filled)


def _are_values(cells: list[str], are_words: bool) -> bool:
    """A long table has a time and a value among any number of texts. Among words, two numbers say little."""
    filled = [cell for cell in cells if cell]
    count = sum(map(_is_value, filled))
    return count >= (3 if are_words else 2) or 2 * count >= max(len(filled), 1)


def _is_value(cell: str) -> bool:
    is_number = re.fullmatch(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?(?: ?\S{1,6})?", cell)
    is_time = len(cell) < _LONGEST_VALUE and is_stamp(cell)
    return bool(is_number or is_time) or cell.lower() in STATUS_WORDS
