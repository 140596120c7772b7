"""The mapped area: where it cuts the traces off, and which face each point of its rim is on."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import shapely

from gpgraph.io.proximity import clusters
from gpgraph.io.text.notices import notice

FACES = ("left", "bottom", "right", "top")  # in the order of a box's bounds
_NEARLY = 0.1  # of the width, by which a cluster may miss a side


def default_box(path: Path, lines: np.ndarray, faces: Sequence[str], snap: float) -> np.ndarray:
    """The traces' bounds. A driven side that only stray traces reach is moved in, if the largest cluster is near."""
    cluster = clusters(shapely.STRtree(lines).query(lines, "dwithin", distance=snap), len(lines))
    whole = shapely.total_bounds(lines)
    widths = np.tile(whole[2:] - whole[:2], 2)
    is_driven = np.isin(FACES, faces)

    reaches = np.zeros((cluster.max() + 1, 4), bool)
    np.logical_or.at(reaches, cluster, (abs(shapely.bounds(lines) - whole) <= snap) & is_driven)
    is_idle = is_driven & ~reaches[reaches.sum(1) > 1].any(0)
    largest = shapely.total_bounds(lines[cluster == np.bincount(cluster, shapely.length(lines)).argmax()])
    box = np.where(is_idle & (abs(largest - whole) < _NEARLY * widths), largest, whole)
    if (box != whole).any():
        notice(f"{path} gives no domain. It is taken as {box.tolist()}, so that the largest cluster reaches it.")
    # Traces on one line still need an area.
    return box + np.where(widths > snap, 0, widths.max() / 2) * [-1, -1, 1, 1]


def cut_off(lines: np.ndarray, outline: shapely.Geometry, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """The parts of the lines inside the outline, and the line that each is of."""
    inside = shapely.intersection(lines, outline)
    # A trace that runs along the rim can lie just outside it by rounding.
    nearly_inside = shapely.intersection(lines, shapely.buffer(outline, rounding, join_style="mitre"))
    is_along_rim = shapely.length(nearly_inside) - shapely.length(inside) > 1000 * rounding
    return shapely.get_parts(shapely.line_merge(np.where(is_along_rim, nearly_inside, inside)), return_index=True)


class Rim:
    """An outline's outer edge. The edge of a hole is no part of it."""

    def __init__(self, outline: shapely.Geometry, faces: Sequence[str], snap: float):
        area = shapely.union_all(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(outline))))
        self.line = area.boundary
        self._area = area
        self._hull = area.convex_hull.boundary
        self._bays = shapely.get_parts(area.convex_hull - area)
        self._is_driven = np.isin(FACES, faces)
        self._snap = snap
        shapely.prepare([self.line, self._hull])

    def is_driven(self, points: np.ndarray) -> np.ndarray:
        return np.isin(self.faces(points), np.compress(self._is_driven, FACES))

    def faces(self, points: np.ndarray) -> np.ndarray:
        """For a point on the rim, the nearest side of the bounding box; for any other, None.

        A bay is on that face only if it opens to it, so the walls of a notch in the top are not the left face. Of
        several areas, only what is in plain view of that side is.
        """
        shapes = shapely.points(points)
        on_rim = np.flatnonzero(shapely.dwithin(self.line, shapes, self._snap))
        side = self._nearest_side(points[on_rim])
        is_open = shapely.dwithin(self._hull, shapes[on_rim], self._snap)
        place, bay = shapely.STRtree(self._bays).query(shapes[on_rim], "dwithin", distance=self._snap)
        is_open[place[self._openings()[bay, side[place]]]] = True
        if isinstance(self._area, shapely.MultiPolygon):
            is_open &= self._has_view(points[on_rim], side)

        found = np.full(len(points), None)
        found[on_rim[is_open]] = np.take(FACES, side[is_open])
        return found

    def _openings(self) -> np.ndarray:
        """``bays x 4``: whether each one's mouth is on each side."""
        corners, bay = shapely.get_coordinates(self._bays, return_index=True)
        is_mouth = shapely.dwithin(self._hull, shapely.points(corners), self._snap)
        opens = np.zeros((len(self._bays), len(FACES)), bool)
        opens[bay[is_mouth], self._nearest_side(corners[is_mouth])] = True
        return opens

    def _has_view(self, points: np.ndarray, side: np.ndarray) -> np.ndarray:
        """Whether no area lies between each point and that side."""
        opposite = np.where(np.eye(2, dtype=bool)[side % 2], np.take(self.line.bounds, side)[:, None], points)
        views = shapely.linestrings(np.stack([points, opposite], 1))
        return shapely.length(shapely.intersection(views, self._area)) <= 2 * self._snap

    def _nearest_side(self, points: np.ndarray) -> np.ndarray:
        """A corner goes to its driven side."""
        return (abs(np.tile(points, 2) - self.line.bounds) + self._snap * ~self._is_driven).argmin(1)
