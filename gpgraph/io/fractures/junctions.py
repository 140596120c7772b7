"""Where traces meet, and the pieces between."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from gpgraph.exceptions import InputError
from gpgraph.io.fractures.outline import Rim
from gpgraph.io.fractures.projection import Plane
from gpgraph.io.proximity import clusters, first_within
from gpgraph.io.room import check_room

MAX_CROSSINGS = 500_000
ROUNDING = 1e-3  # of the snap: what lies this near to a line is on it
_PAIRS_AT_ONCE = 2**23
_FEWER = "Give a smaller domain or snap, or leave out the shortest traces."


class _Segments:
    """The straight steps of some lines, in order. ``reached`` is how far all of them have come at each one's start."""

    def __init__(self, lines: np.ndarray):
        points, line = shapely.get_coordinates(lines, return_index=True)
        first = np.flatnonzero((line[1:] == line[:-1]) & (points[1:] != points[:-1]).any(1))
        self.line = line[first]
        self.starts = points[first]
        self.ends = points[first + 1]
        self.shapes = shapely.linestrings(np.stack([self.starts, self.ends], 1))
        self.tree = shapely.STRtree(self.shapes)
        self.reached = np.r_[0, np.cumsum(shapely.length(self.shapes))]
        self.line_starts = self.reached[np.searchsorted(self.line, np.arange(len(lines)))]

    def near(self, points: np.ndarray, distance: float) -> "_Marks":
        """A mark on each segment that comes within the distance of a point."""
        shapes = shapely.points(points)
        point, segment = self.tree.query(shapes, "dwithin", distance=distance)
        along = self.reached[segment] + shapely.line_locate_point(self.shapes[segment], shapes[point])
        return _Marks(self.line[segment], along, points[point])


class _Marks(NamedTuple):
    """Points on lines. ``along`` counts as ``reached`` does in the segments."""

    line: np.ndarray
    along: np.ndarray
    point: np.ndarray


def check_crossings(lines: np.ndarray, bounds: np.ndarray, snap: float) -> None:
    """Count the crossings and abutments within the bounds, a few traces at a time, before any is computed."""
    points = int(shapely.get_num_coordinates(lines).sum())
    check_room(f"A map of {points:,} points", 3 * points // 2, "points")
    parts = shapely.get_parts(lines)
    segments = _Segments(parts)
    window = bounds + snap * np.array([-1, -1, 1, 1])
    shapes = shapely.clip_by_rect(segments.shapes, *window)
    tree = shapely.STRtree(shapes)
    ends = shapely.clip_by_rect(np.r_[shapely.get_point(parts, 0), shapely.get_point(parts, -1)], *window)
    line_of_end = np.tile(np.arange(len(parts)), 2)

    def crossings(chosen: np.ndarray) -> float:
        place, other = tree.query(shapes[chosen], "intersects")
        own = chosen[place]
        is_apart = (segments.line[own] != segments.line[other]) | (abs(own - other) > 1)
        return is_apart.sum() / 2

    def abutments(chosen: np.ndarray) -> float:
        place, other = tree.query(ends[chosen], "dwithin", distance=snap)
        return (line_of_end[chosen[place]] != segments.line[other]).sum()

    at_once = max(_PAIRS_AT_ONCE // len(shapes), 8)
    count = _count(crossings, len(shapes), at_once, "crossings")
    count = max(count, _count(abutments, len(ends), at_once, f"ends within {snap:.3g} of another trace"))
    # A crossing makes two edges, and its shapes take as much again as three.
    check_room(f"A map of {len(parts):,} traces with {count:,} crossings", 5 * count, "traces")


def _count(count_of: Callable[[np.ndarray], float], total: int, at_once: int, what: str) -> int:
    """Each batch is an even sample, so the first few tell the size of what is past the limit."""
    batches = -(-total // min(at_once, max(total // 16, 1)))
    count = 0.0
    for done in range(batches):
        count += count_of(np.arange(done, total, batches))
        if count > MAX_CROSSINGS:
            estimate = round(count * batches / (done + 1), -3)
            raise InputError(f"Its traces have about {estimate:,.0f} {what}; the limit is {MAX_CROSSINGS:,}. {_FEWER}")
    return round(count)


def pieces_of(lines: np.ndarray, rim: Rim, plane: Plane, snap: float) -> tuple[pd.DataFrame, np.ndarray]:
    """The pieces between vertices, and the vertices' places.

    No line may cross itself. A piece has its ``line``, ``source``, ``target`` and ``length``, and a ``course`` that it
    shares with those that run along it.
    """
    segments = _Segments(lines)
    marks = _marks(lines, segments, rim, snap)
    firsts, vertex = np.unique(first_within(marks.point, snap), return_inverse=True)

    order = np.lexsort((marks.along, marks.line))
    line = marks.line[order]
    along = marks.along[order]
    vertex = vertex[order]
    start = np.flatnonzero((line[1:] == line[:-1]) & (vertex[1:] != vertex[:-1]))
    on_ground = np.interp(along, segments.reached, np.r_[0, np.cumsum(plane.lengths(segments.starts, segments.ends))])
    pieces = pd.DataFrame({"line": line[start], "source": vertex[start], "target": vertex[start + 1]})
    pieces["length"] = np.maximum(on_ground[start + 1] - on_ground[start], snap)

    halfway = (along[start] + along[start + 1]) / 2 - segments.line_starts[line[start]]
    pieces["course"] = _courses(pieces, lines, halfway, snap)
    return pieces, marks.point[firsts]


def _marks(lines: np.ndarray, segments: _Segments, rim: Rim, snap: float) -> _Marks:
    """Vertices are numbered in the order of these, and users' tables name them by those numbers."""
    rounding = ROUNDING * snap
    ends = shapely.get_coordinates(np.r_[shapely.get_point(lines, 0), shapely.get_point(lines, -1)])
    bends = segments.starts[1:][segments.line[1:] == segments.line[:-1]]
    # A bend meets what it touches besides its own two segments, though rounding may leave a gap.
    touched = segments.tree.query(shapely.points(bends), "dwithin", distance=rounding)[0]
    touching = bends[np.bincount(touched, minlength=len(bends)) > 2]
    turns = np.r_[bends, shapely.get_coordinates(rim.line)]
    found = [
        segments.near(_crossings(lines, rounding), 2 * rounding),
        segments.near(ends, snap),
        segments.near(touching, rounding),
        segments.near(turns[rim.is_driven(turns)], snap),
    ]
    return _Marks(*map(np.concatenate, zip(*found, strict=True)))


def _crossings(lines: np.ndarray, rounding: float) -> np.ndarray:
    """Each point once, however many lines pass through it."""
    first, second = shapely.STRtree(lines).query(lines, "intersects")
    is_once = first < second
    points = shapely.get_coordinates(shapely.intersection(lines[first[is_once]], lines[second[is_once]]))
    return points[np.sort(np.unique(np.floor(points / rounding), axis=0, return_index=True)[1])]


def _courses(pieces: pd.DataFrame, lines: np.ndarray, halfway: np.ndarray, snap: float) -> np.ndarray:
    """Pieces take the same course if they join the same vertices, and their middles meet."""
    ends = np.sort(pieces[["source", "target"]].to_numpy(), axis=1)
    parallel = np.flatnonzero(pd.DataFrame(ends).duplicated(keep=False))
    if not len(parallel):
        return np.arange(len(pieces))
    middles = shapely.line_interpolate_point(lines[pieces.line.to_numpy()[parallel]], halfway[parallel])
    # As further coordinates, the ends keep pieces between other vertices apart.
    same = first_within(np.c_[shapely.get_coordinates(middles), 4 * snap * ends[parallel]], 2 * snap)
    return clusters(np.stack([parallel, parallel[same]]), len(pieces))
