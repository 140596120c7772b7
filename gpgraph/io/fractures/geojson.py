"""The shapes in a GeoJSON file: traces, or the outline of the mapped area."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from pyproj.exceptions import CRSError
from shapely.geometry import shape

from gpgraph.exceptions import InputError, listing
from gpgraph.io.fractures.trace_map import FURTHEST, TraceMap, trace_map
from gpgraph.io.text.documents import read_json
from gpgraph.io.text.notices import notice

SUFFIXES = (".geojson", ".json")
_TYPES = "feature(collection)?|geometrycollection|(multi)?(linestring|polygon|point)"
_FLAT = 0.2  # a cloud's thickness over its width, below which it is a surface
_STEEPEST = 45  # degrees


class _Feature(NamedTuple):
    lines: list[shapely.Geometry]
    areas: list[shapely.Geometry]
    properties: dict[str, Any]


def is_geojson(document: dict[str, Any]) -> bool:
    return "features" in document or re.fullmatch(_TYPES, str(document.get("type")).lower()) is not None


def read_traces(path: Path, encoding: str | None) -> TraceMap:
    """Each feature with lines is a trace. Polygons that hold most of the traces are their outline."""
    document = read_json(path, encoding)
    features = _features(path, document)
    numbers = [number for number, feature in enumerate(features) if feature.lines]
    if not numbers:
        raise InputError(f"{path} holds no lines. If it is the mapped area's outline, give it as domain=.")
    lines = np.array([shapely.MultiLineString(features[number].lines) for number in numbers])
    _check_heights(path, lines)
    lines = shapely.force_2d(lines)

    outline = _union([area for feature in features for area in feature.areas])
    is_outline = _share_inside(lines, outline) > 0.5
    unused = [n for n, each in enumerate(features) if not (is_outline if each.areas else each.lines)]
    if unused:
        notice(f"{path}: features {listing(unused)} are not lines, and are not used.")
    properties = pd.DataFrame([features[number].properties for number in numbers], numbers)
    return trace_map(path, lines, properties, outline if is_outline else None, _stated_crs(document))


def read_outline(path: Path, encoding: str | None) -> tuple[shapely.Geometry, CRS | None]:
    """The area of the file's polygons or, if it has none, that which its lines enclose; and its stated CRS."""
    document = read_json(path, encoding)
    features = _features(path, document)
    areas = [area for feature in features for area in feature.areas]
    if not areas:
        rims = [line for feature in features for line in feature.lines]
        areas = [shapely.build_area(shapely.union_all(shapely.force_2d(rims)))] if rims else []
    outline = _union(areas)
    if outline.is_empty:
        raise InputError(f"{path} holds no polygon, and no line that closes.")
    return outline, _stated_crs(document)


def _features(path: Path, document: dict[str, Any]) -> list[_Feature]:
    """A file holds a collection of features, one feature, or a bare geometry."""
    if not is_geojson(document):
        raise InputError(f"{path} is not GeoJSON: it has neither features nor the type of a geometry.")
    if "features" in document:
        entries = document["features"]
    elif str(document["type"]).lower() == "geometrycollection":
        entries = document.get("geometries")
    else:
        entries = [document]
    if not isinstance(entries, list):
        raise InputError(f"{path} is not GeoJSON: its collection is not a list.")

    features = []
    for number, entry in enumerate(entries):
        try:
            features.append(_feature(entry))
        except (
            AttributeError,
            LookupError,
            TypeError,
            ValueError,
            OverflowError,
            shapely.errors.ShapelyError,
        ) as error:
            raise InputError(f"{path}: feature {number} has no valid geometry ({str(error).strip()}).") from error
    return features


def _feature(entry: dict[str, Any]) -> _Feature:
    parts = list(_parts(entry.get("geometry", entry)))
    properties = {
        name: json.dumps(value) if isinstance(value, dict | list) else value
        for name, value in dict(entry.get("properties") or {}).items()
    }
    lines = [part for part in parts if isinstance(part, shapely.LineString)]
    areas = [part for part in parts if isinstance(part, shapely.Polygon)]
    return _Feature(lines, areas, properties)


def _parts(geometry: dict[str, Any] | None) -> Iterator[shapely.Geometry]:
    if not geometry:
        return
    if geometry["type"].lower() == "geometrycollection":
        for member in geometry["geometries"]:
            yield from _parts(member)
    else:
        whole = shape({"type": geometry["type"], "coordinates": _positions(geometry["coordinates"])})
        yield from (part for part in getattr(whole, "geoms", [whole]) if not part.is_empty)


def _positions(nested: list) -> list:
    """Each position as x, y and a height. The height is optional, and a measure may follow it."""
    if not isinstance(nested, list):
        raise ValueError(f"{nested!r:.40} is not a list of coordinates")
    if not nested or isinstance(nested[0], list):
        return [_positions(each) for each in nested]
    x, y = map(float, nested[:2])
    if not (abs(x) < FURTHEST and abs(y) < FURTHEST):
        raise ValueError(f"{nested[:2]} is no place on a map")
    has_height = len(nested) > 2 and nested[2] is not None
    return [x, y, float(nested[2]) if has_height else np.nan]


def _union(areas: list[shapely.Geometry]) -> shapely.Geometry:
    """Mending a polygon that touches itself can leave lines, which a buffer of 0 drops."""
    return (
        shapely.union_all(shapely.buffer(shapely.make_valid(shapely.force_2d(areas)), 0))
        if areas
        else shapely.Polygon()
    )


def _share_inside(lines: np.ndarray, area: shapely.Geometry) -> float:
    """Of the lines' points."""
    shapely.prepare(area)
    return float(shapely.intersects_xy(area, shapely.get_coordinates(lines)).mean())


def _check_heights(path: Path, lines: np.ndarray) -> None:
    """A map is a view from above, in which the traces on a wall would be foreshortened."""
    points = shapely.get_coordinates(lines, include_z=True)
    heights = points[:, 2]
    if len(points) < 4 or not (abs(heights) < FURTHEST).all() or not np.ptp(heights):
        return
    variances, axes = np.linalg.eigh(np.cov(points.T))
    dip = np.degrees(np.arccos(min(abs(axes[2, 0]), 1)))
    is_in_degrees = np.ptp(points[:, :2], axis=0).max() < np.ptp(heights) / 1000
    if abs(variances[0]) < _FLAT**2 * variances[1] and dip > _STEEPEST and not is_in_degrees:
        raise InputError(
            f"{path}: the traces lie on a surface that dips by {dip:.0f} degrees, so a view from above would shorten "
            "them. Give their x and y within that surface, or drop the heights if the view from above is meant."
        )
    notice(f"{path}: the heights are not used. Traces meet and are measured as seen from above.")


def _stated_crs(document: dict[str, Any]) -> CRS | None:
    """The member that GeoJSON had before RFC 7946, and that GDAL still writes. One that PROJ lacks says nothing."""
    stated = document.get("crs")
    properties = stated.get("properties") if isinstance(stated, dict) else None
    name = properties.get("name", properties.get("code")) if isinstance(properties, dict) else stated
    try:
        return CRS(name) if isinstance(name, str | int) else None
    except CRSError:
        return None
