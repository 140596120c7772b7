"""PorePy's tables of fractures in two dimensions: segments or polylines, perhaps below a row that is the domain."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from gpgraph.exceptions import InputError, listing
from gpgraph.io.fractures.columns import is_number
from gpgraph.io.fractures.trace_map import FURTHEST, TraceMap, is_aperture, trace_map
from gpgraph.io.text import cells
from gpgraph.io.text.grid import plain
from gpgraph.io.text.number_tables import read_number_table
from gpgraph.io.text.sheets import Sheet

_NAMES = ("fid", "id")
_COORDINATES = (
    ("start x", "start y", "end x", "end y"),
    ("x0", "y0", "x1", "y1"),
    ("x1", "y1", "x2", "y2"),
    ("pt x", "pt y"),
    ("x", "y"),
)
_WORDS = [*_NAMES, *(name for names in _COORDINATES for name in names if len(name) > 1)]
_FORMS = "START_X, START_Y, END_X and END_Y for segments, or FID, PT_X and PT_Y for polylines"


def read_traces(path: Path, encoding: str | None) -> TraceMap:
    sheet = read_number_table(path, _WORDS, encoding)
    domain = _domain_in_titles(sheet)
    if sheet.header_row:
        sheet = _under_own_names(sheet)
        name, coordinates = _named_columns(sheet)
    else:
        sheet, domain = _without_domain_row(sheet)
        name, coordinates = _unnamed_columns(sheet)

    others = [header for header in sheet.cells if sheet.header_row and header not in (name, *coordinates)]
    apertures = list(filter(is_aperture, others))
    values = cells.number_columns(sheet, coordinates + apertures)
    points = values[:, : len(coordinates)]
    _check_places(sheet, points)
    properties = pd.DataFrame({header: sheet.cells[header] for header in others}, sheet.cells.index)
    properties[apertures] = values[:, len(coordinates) :]
    properties.index = pd.RangeIndex(len(points)) if name is None else _trace_names(sheet, name)

    if len(coordinates) == 4:
        lines = shapely.linestrings(points.reshape(-1, 2, 2))
    else:
        lines, properties = _polylines(sheet, points, properties)
    return trace_map(path, lines, properties, None if domain is None else shapely.box(*domain))


def _named_columns(sheet: Sheet) -> tuple[str | None, list[str]]:
    """The column of the traces' names, if there is one, and those of the coordinates."""
    headers = set(map(plain, sheet.cells))
    name = sheet.first(*_NAMES)
    spelling = next((each for each in _COORDINATES if headers.issuperset(each)), None)
    if spelling is None or (len(spelling) == 2 and name is None):
        raise sheet.error(sheet.header_row, f"it needs the columns {_FORMS}, but has {listing(sheet.cells)}.")
    return name, [sheet.required(each) for each in spelling]


def _unnamed_columns(sheet: Sheet) -> tuple[str | None, list[str]]:
    """Likewise without a header: four columns are a segment, and three or five begin with the trace's number."""
    headers = [header for header in sheet.cells if sheet.cells.is_filled(header).any()]
    if len(headers) == 4:
        return None, headers
    first_row = sheet.cells.index[0]
    if len(headers) not in (3, 5):
        raise sheet.error(
            first_row,
            f"its {len(headers)} columns have no header. Name them {_FORMS}. PorePy's fractures in three dimensions "
            "are not read.",
        )
    first = pd.Series(cells.number_columns(sheet, headers)[:, 0])
    if (first % 1 != 0).any() or (len(headers) == 5 and first.duplicated().any()):
        raise sheet.error(first_row, f"the first column does not number the traces. Name the columns {_FORMS}.")
    return headers[0], headers[1:]


def _without_domain_row(sheet: Sheet) -> tuple[Sheet, np.ndarray | None]:
    """Nothing but its place and its values tells the domain from a segment, unless a comment does."""
    rows = cells.number_columns(sheet, list(sheet.cells))
    box = rows[0, :4]
    if len(rows) < 2 or np.isfinite(rows[0, 4:]).any() or not _is_box(box):
        return sheet, None
    below = sheet.where(slice(1, None))
    if _names_domain(sheet) or np.isfinite(rows[1]).sum() != 4:
        return below, box

    _check_places(below, rows[1:, :4])
    segments = shapely.linestrings(rows[1:, :4].reshape(-1, 2, 2))
    inside = shapely.intersection(segments, shapely.box(*box))
    header = "the header START_X,START_Y,END_X,END_Y"
    if shapely.length(inside).sum() > shapely.length(segments).sum() / 2:
        sheet.notice(f"the first row is the domain, as PorePy reads it. If it is a trace, put {header} above it")
        return below, box
    if not shapely.is_empty(inside).any():
        cause = f"this could be the domain or a trace. Put {header} below it if it is the domain, and else above it."
        raise sheet.error(sheet.cells.index[0], cause)
    return sheet, None


def _domain_in_titles(sheet: Sheet) -> np.ndarray | None:
    """A row of numbers above the header. Other titles are named, unless they are comments."""
    domain = None
    unused = []
    for row, title in sheet.titles.items():
        if title.startswith("#"):
            continue
        words = (title if "." in title or sheet.delimiter == "," else title.replace(",", ".")).split()
        if sum(bool(re.fullmatch(r"[-+\d.,eE]+", word)) for word in words) <= max(len(words) / 2, 1):
            unused.append(title)
            continue
        domain = np.array([float(word) if is_number(word) else np.nan for word in words])
        if not _is_box(domain):
            raise sheet.error(row, f"{title!r} is above the traces, but is not a domain x_min, y_min, x_max, y_max.")
    if unused:
        sheet.notice(f"the title rows {listing(unused)} are not used")
    return domain


def _under_own_names(sheet: Sheet) -> Sheet:
    """PorePy's header begins with a title, so each name stands one column too far right."""
    title, *names = sheet.cells
    if plain(title) != "fracture coordinates" or sheet.cells.is_filled(*names[-1:]).any():
        return sheet
    return replace(sheet, cells=sheet.cells.headed(dict(zip(names, sheet.cells.places.values(), strict=False))))


def _names_domain(sheet: Sheet) -> bool:
    return any(re.search(r"x_?min", title, re.IGNORECASE) for title in sheet.titles.values())


def _is_box(bounds: np.ndarray) -> bool:
    return bool(len(bounds) == 4 and (abs(bounds) < FURTHEST).all() and (bounds[:2] < bounds[2:]).all())


def _check_places(sheet: Sheet, points: np.ndarray) -> None:
    is_placed = (abs(points) < FURTHEST).all(1)
    if not is_placed.all():
        raise sheet.error(sheet.cells.index[is_placed.argmin()], "a coordinate is missing, or is no place on a map.")


def _trace_names(sheet: Sheet, header: str) -> pd.Index:
    """Whole numbers if they all are, however they are written, and otherwise the text."""
    typed = sheet.cells[header]
    if (typed == "").any():
        raise sheet.error((typed == "").idxmax(), f"there is nothing under {header!r}.")
    numbers = pd.to_numeric(typed.str.replace(",", "."), errors="coerce").to_numpy(float)
    is_whole = (abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
    return pd.Index(numbers.astype(int) if is_whole else typed.to_numpy())


def _polylines(sheet: Sheet, points: np.ndarray, properties: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
    """The rows of one name are a trace's points, in their order. Any of them may give its properties."""
    trace, names = pd.factorize(properties.index)
    is_alone = np.bincount(trace)[trace] == 1
    if is_alone.any():
        row = sheet.cells.index[is_alone.argmax()]
        raise sheet.error(row, f"the trace {listing(names[trace[is_alone]][:1])} has only this point.")
    by_trace = properties.where(properties != "").groupby(level=0, sort=False)
    for header in filter(is_aperture, properties):
        varies = by_trace[header].nunique() > 1
        if varies.any():
            raise InputError(
                f"{sheet.origin}: the aperture changes along the traces {listing(varies.index[varies])}. "
                "Give each stretch its own FID."
            )
    order = np.argsort(trace, kind="stable")
    return shapely.linestrings(points[order], indices=trace[order]), by_trace.first().reindex(names)
