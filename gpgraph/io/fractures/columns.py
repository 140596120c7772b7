"""Simulators' files of numbers in columns, and JSON."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpgraph.base.errors import InputError
from gpgraph.io.text.decoding import read_text


def lines_of(path: Path) -> list[tuple[int, list[str]]]:
    """The number and the fields of each line that is neither empty nor a comment."""
    lines = enumerate((line.replace('"', "").strip().rstrip(",; ") for line in _text(path).splitlines()), 1)
    return [(number, re.split(r"\s*[,;]\s*|\s+", line)) for number, line in lines if line and line[0] != "#"]


def numbers(path: Path, lines: list[tuple[int, list[str]]], width: int, is_ragged: bool = False) -> np.ndarray:
    """The first ``width`` fields of each line."""
    table = np.empty((len(lines), width))
    for row, (number, fields) in zip(table, lines, strict=True):
        if len(fields) < width or (len(fields) > width and not is_ragged):
            raise InputError(f"{path}, line {number}: it has {len(fields)} fields, not {width}.")
        if strays := [field for field in fields[:width] if not is_number(field)]:
            raise InputError(f"{path}, line {number}: {strays[0]!r} is not a finite number.")
        row[:] = list(map(float, fields[:width]))
    if not lines:
        raise InputError(f"{path} has no rows.")
    return table


def require(path: Path, lines: list[tuple[int, list[str]]], holds: ArrayLike, otherwise: str) -> None:
    if not np.all(holds):
        raise InputError(f"{path}, line {lines[int(np.argmin(holds))][0]}: {otherwise}.")


def is_number(field: Any) -> bool:
    try:
        return math.isfinite(float(field))
    except (TypeError, ValueError):
        return False


def read_json(path: Path) -> dict[str, Any]:
    try:
        found = json.loads(_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: it is not JSON ({error.msg}).") from error
    if not isinstance(found, dict):
        raise InputError(f"{path} holds no JSON object.")
    return found


def _text(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    return read_text(path)
