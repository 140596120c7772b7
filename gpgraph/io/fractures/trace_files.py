"""The traces and the outline in a map's files."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from shapely.geometry import shape

from gpgraph.base.errors import DataWarning, InputError, listing
from gpgraph.io.fractures.columns import is_number, lines_of, numbers, read_json, require

_ENDS = ["start_x", "start_y", "end_x", "end_y"]


def read_traces(path: Path) -> pd.DataFrame:
    """Columns ``trace``, ``line``, and whatever else the file says of each."""
    table = _from_geojson(path) if path.suffix.lower() in (".geojson", ".json") else _from_segments(path)
    table = table.rename(columns=lambda name: "aperture" if str(name).lower() == "aperture" else name)
    if "aperture" in table:
        is_bad = [not (pd.isna(value) or (is_number(value) and float(value) > 0)) for value in table.aperture]
        if any(is_bad):
            raise InputError(
                f"{path}: the apertures of traces {listing(table.trace[is_bad])} are not positive numbers."
            )
        table["aperture"] = table.aperture.astype(float)
    return table


def read_outline(path: Path) -> shapely.Geometry:
    areas = [found for found, _ in _features(path) if found.geom_type.endswith("Polygon")]
    if not areas:
        raise InputError(f"{path} holds no polygon.")
    return shapely.union_all(shapely.make_valid(areas))


def _features(path: Path) -> list[tuple[shapely.Geometry, dict[str, Any]]]:
    features, found = read_json(path).get("features"), []
    if not isinstance(features, list):
        raise InputError(f"{path} is not a GeoJSON FeatureCollection.")
    for number, feature in enumerate(features):
        try:
            geometry = shape(feature["geometry"]) if feature["geometry"] else shapely.Point()
            found.append((shapely.force_2d(geometry), dict(feature.get("properties") or {})))
        except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
            raise InputError(f"{path}: feature {number} has no valid geometry ({error}).") from error
    return found


def _from_geojson(path: Path) -> pd.DataFrame:
    features = _features(path)
    others = {number for number, (found, _) in enumerate(features) if not found.geom_type.endswith("LineString")}
    if len(others) == len(features):
        raise InputError(f"{path} holds no lines. If it is the mapped area's outline, give it as domain=.")
    if others:
        message = f"{path}: features {listing(sorted(others))} are not lines, and are not used."
        warnings.warn(message, DataWarning, stacklevel=4)
    rows = [{**known, "trace": number, "line": line} for number, (line, known) in enumerate(features)]
    return pd.DataFrame([row for row in rows if row["trace"] not in others])


def _from_segments(path: Path) -> pd.DataFrame:
    """PorePy's table. Without a header, four columns are the ends, and five begin with the trace's number."""
    lines = lines_of(path)
    first = [field.lower() for field in lines[0][1]] if lines else []
    if set(_ENDS) <= set(first) and len(set(first)) == len(first):
        columns, lines = first, lines[1:]
    elif len(first) in (4, 5) and all(map(is_number, first)):
        columns = ["fid", *_ENDS][-len(first) :]
    else:
        raise InputError(
            f"{path} needs the columns START_X, START_Y, END_X and END_Y, but begins with {listing(first)}."
        )
    if uneven := [number for number, fields in lines if len(fields) != len(columns)]:
        raise InputError(f"{path}, line {uneven[0]}: it has not {len(columns)} fields.")
    table = pd.DataFrame([fields for _, fields in lines], columns=columns)
    numeric = table.filter(["fid", "aperture", *_ENDS])
    rows = [(number, fields) for (number, _), fields in zip(lines, numeric.to_numpy().tolist(), strict=True)]
    table[numeric.columns] = numbers(path, rows, numeric.shape[1])
    segments = shapely.linestrings(table[_ENDS].to_numpy().reshape(-1, 2, 2))
    require(path, lines, shapely.length(segments) > 0, "its two ends are the same point")
    trace = pd.to_numeric(table.pop("fid"), downcast="integer") if "fid" in table else np.arange(len(table))
    return table.drop(columns=_ENDS).assign(trace=trace, line=segments)
