"""What a file says of its traces, whatever its format."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from gpgraph.exceptions import InputError, listing
from gpgraph.io.text.grid import plain
from gpgraph.io.text.notices import notice

FURTHEST = 1e15  # from the origin
_APERTURES = (1e-30, 1e30)  # whose cubes are still ordinary numbers
_APERTURE_HEADER = r"(hydraulic )?aperture ?([(\[]?([mcuµμn]?m|microns?)[)\]]?)?"


class TraceMap(NamedTuple):
    """The traces in the file's own coordinates.

    Attributes:
        lines: A geometry for each trace.
        table: A row for each: its name ``trace``, perhaps an ``aperture``, and its other properties as ``trace_NAME``.
        outline: The mapped area, if the file has one.
        crs: The coordinate reference system, if the file states one.
    """

    lines: np.ndarray
    table: pd.DataFrame
    outline: shapely.Geometry | None
    crs: CRS | None


def is_aperture(name: str) -> bool:
    """In any unit, since the guesses need only be right up to one factor."""
    return re.fullmatch(_APERTURE_HEADER, plain(name)) is not None


def trace_map(
    path: Path, lines: np.ndarray, properties: pd.DataFrame, outline: shapely.Geometry | None, crs: CRS | None = None
) -> TraceMap:
    """``properties`` has a row for each line, under the trace's name."""
    is_point = shapely.length(lines) == 0
    if is_point.all():
        raise InputError(f"{path}: none of its traces has a length.")
    if is_point.any():
        notice(f"{path}: traces {listing(properties.index[is_point])} have no length, and are not used.")
    properties = properties[~is_point]

    spellings = [name for name in properties if is_aperture(name)]
    spellings = [name for name in spellings if plain(name) == "aperture"] or spellings
    # The prefix keeps a property such as "kind" or "closed" from stating a law.
    table = properties.drop(columns=spellings).rename(columns=lambda name: f"trace_{name}")
    if spellings:
        table["aperture"] = _apertures(path, properties[spellings])
    return TraceMap(lines[~is_point], table.assign(trace=table.index).reset_index(drop=True), outline, crs)


def _apertures(path: Path, given: pd.DataFrame) -> np.ndarray:
    """Features that were merged from several layers may spell the name differently."""
    cells = given.to_numpy(object)
    is_given = pd.notna(cells) & (cells != "")
    if len(set(map(plain, given.columns))) > 1 or (is_given.sum(1) > 1).any():
        raise InputError(f"{path}: {listing(given.columns)} could each be the aperture. Name only one so.")
    chosen = cells[np.arange(len(cells)), is_given.argmax(1)]
    values = pd.to_numeric(pd.Series(list(map(str, chosen))), errors="coerce").to_numpy(float)
    is_bad = is_given.any(1) & ~((values > _APERTURES[0]) & (values < _APERTURES[1]))
    if is_bad.any():
        raise InputError(
            f"{path}: the apertures of traces {listing(given.index[is_bad])} are not positive numbers. "
            "Leave an unknown one empty, and remove a trace that is sealed."
        )
    return values
