"""Simulators' files of numbers in columns."""

from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gpgraph.exceptions import InputError
from gpgraph.io.room import check_room_to_read
from gpgraph.io.text.decoding import read_text

Lines = list[tuple[int, str]]
_TO_BLANKS = str.maketrans(',;"\x1a', "    ")


def lines_of(path: Path, encoding: str | None) -> Lines:
    """The number and the text of each line that is neither empty nor a comment, with blanks between its fields."""
    check_room_to_read(path, "rows")
    lines = enumerate(map(str.strip, read_text(path, encoding).translate(_TO_BLANKS).splitlines()), 1)
    return [(number, line) for number, line in lines if line and not line.startswith("#")]


def numbers(path: Path, lines: Lines, width: int, is_ragged: bool = False) -> np.ndarray:
    """The first ``width`` fields of each line."""
    if not lines:
        raise InputError(f"{path} has no rows.")
    table = np.empty((len(lines), width))
    for row, (number, line) in zip(table, lines, strict=True):
        fields = line.split()
        if len(fields) < width or (len(fields) > width and not is_ragged):
            raise InputError(f"{path}, line {number}: it has {len(fields)} fields, not {width}.")
        strays = [field for field in fields[:width] if not is_number(field)]
        if strays:
            raise InputError(f"{path}, line {number}: {strays[0]!r} is not a finite number.")
        row[:] = list(map(float, fields[:width]))
    return table


def require(path: Path, lines: Lines, holds: ArrayLike, otherwise: str) -> None:
    if not np.all(holds):
        raise InputError(f"{path}, line {lines[int(np.argmin(holds))][0]}: {otherwise}.")


def is_number(field: str) -> bool:
    """One so small that a product of a few is still finite."""
    try:
        return abs(float(field)) < 1e60
    except ValueError:
        return False
