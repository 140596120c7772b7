"""Telling a note from a table, at a glance."""

import itertools
import re
from collections.abc import Iterable

from gpgraph.inputs.statuses import STATUS_WORDS
from gpgraph.io.text.headers import is_stamp
from gpgraph.io.text.sheets import DELIMITERS, split

_MOST_LINES, _LONGEST_VALUE = 200, 40


def is_prose(lines: Iterable[str]) -> bool:
    """Whether no line of values comes below one with as many cells, under any delimiter."""
    filled = list(itertools.islice(filter(str.strip, lines), _MOST_LINES))
    splits = [[split(line, mark) for line in filled] for mark in DELIMITERS] + [[line.split() for line in filled]]
    return not any(
        len(above) == len(cells) and _are_values(cells) for rows in splits for above, cells in itertools.pairwise(rows)
    )


def looks_like_a_log(lines: Iterable[str]) -> bool:
    """Whether most lines have a date or a time, and stand in columns."""
    filled = list(itertools.islice(filter(str.strip, lines), _MOST_LINES))
    return 2 * sum(map(is_stamp, filled)) > len(filled) and not is_prose(filled)


def _are_values(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(cells) > 1 and 2 * sum(map(_is_value, filled)) >= max(len(filled), 1)


def _is_value(cell: str) -> bool:
    is_number = re.fullmatch(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?(?: ?\S{1,6})?", cell)
    is_time = len(cell) < _LONGEST_VALUE and cell[0].isdigit() and is_stamp(cell)
    return bool(is_number or is_time) or cell.lower() in STATUS_WORDS
