"""From a centreline's lines, which may touch or overlap, to one network of steps between its points."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gpgraph.exceptions import InputError
from gpgraph.io.proximity import first_within

MAX_OVERLAPPING = 2_000  # lines
_SAME_POINT = 1e-6  # of the tree's size
_SAME_VESSEL = 0.25  # of the radius
_SAME_WAY = 0.8  # the cosine between two steps
_THICKEST = 0.01  # of the tree's size: the radius that is assumed where the file has none


class Joined(NamedTuple):
    """A network of points.

    Attributes:
        steps: ``n x 2`` neighbours.
        same: For each point, the one that stands for it.
        root: Where all lines start, if they do.
    """

    steps: np.ndarray
    same: np.ndarray
    root: int | None


def joined(points: np.ndarray, lines: list[np.ndarray], radii: np.ndarray | None) -> Joined:
    """Points that coincide are one. VMTK draws each line from the inlet, so those share their first part."""
    used = np.unique(np.concatenate(lines))
    size = np.linalg.norm(np.ptp(points[used], axis=0))
    if not size:
        raise InputError("It is not a network of vessels: all its points are in one place.")
    near = _SAME_POINT * size
    same = np.arange(len(points))
    same[used] = used[first_within(points[used], near)]
    steps = np.concatenate([np.c_[line[:-1], line[1:]] for line in lines])
    if radii is None:
        spacing = np.median(_lengths(points, steps))
        radii = np.full(len(points), min(spacing, _THICKEST * size))

    paths = _from_one_root(points, _whole(lines, same), radii, near)
    if paths is None:
        return Joined(same[steps], same, None)
    root = int(same[paths[0][0]])
    if _share_numbers(paths):
        return Joined(same[steps], same, root)
    if len(paths) > MAX_OVERLAPPING:
        raise InputError(f"It has {len(paths):,} lines that overlap from the inlet; the limit is {MAX_OVERLAPPING:,}.")

    tree = _Tree(points, radii, near, _without_repeats(same[paths[0]]))
    for path in paths[1:]:
        tree.graft(_without_repeats(same[path]))
    return Joined(tree.steps, same, root)


def _whole(lines: list[np.ndarray], same: np.ndarray) -> list[np.ndarray]:
    """VMTK's branch extractor cuts each line into pieces, which follow one another in the file."""
    cuts = [place for place, (before, after) in enumerate(pairwise(lines), 1) if same[before[-1]] != same[after[0]]]
    return [np.concatenate(lines[first:last]) for first, last in pairwise([0, *cuts, len(lines)])]


def _from_one_root(
    points: np.ndarray, lines: list[np.ndarray], radii: np.ndarray, near: float
) -> list[np.ndarray] | None:
    """The lines from their common end, if there are several and they all have one."""
    is_drawn = np.array([len(line) > 2 for line in lines])  # a single step can be shorter than the radius
    for end, direction in ((0, 1), (-1, -1)):
        ends = np.array([line[end] for line in lines])
        distances = np.linalg.norm(points[ends] - points[ends[0]], axis=1)
        if len(lines) > 1 and (distances <= np.where(is_drawn, radii[ends], 0) + near).all():
            return [line[::direction] for line in lines]
    return None


def _share_numbers(paths: list[np.ndarray]) -> bool:
    """Whether the file itself says where the lines part: each has a point of another, and not just the root."""
    uses = np.bincount(np.concatenate([np.unique(path) for path in paths]))
    is_shared = uses > 1
    return all(is_shared[path].any() for path in paths) and is_shared.sum() > is_shared[paths[0][0]]


def _without_repeats(path: np.ndarray) -> np.ndarray:
    return path[np.r_[True, path[1:] != path[:-1]]]


def _lengths(points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[steps[:, 1]] - points[steps[:, 0]], axis=1)


def _sags(points: np.ndarray, path: np.ndarray) -> np.ndarray:
    """How far the curve may be from each step. A chord of an arc sags by its length times the turn over 8."""
    moves = np.diff(points[path], axis=0)
    lengths = np.linalg.norm(moves, axis=1)
    turns = np.linalg.norm(np.diff(moves / lengths[:, None], axis=0), axis=1)
    return lengths * np.maximum(np.r_[0, turns], np.r_[turns, 0])[: len(lengths)] / 6


class _Tree:
    """The lines so far, with what they share only once."""

    def __init__(self, points: np.ndarray, radii: np.ndarray, near: float, path: np.ndarray):
        self.points = points
        self.radii = radii
        self.near = near
        self.steps = np.empty((0, 2), int)
        self.sags = np.empty(0)
        self.spacing = np.zeros(len(points))  # from each point to its furthest neighbour
        self.is_known = np.zeros(len(points), bool)
        self._add(path)

    def graft(self, path: np.ndarray) -> None:
        """Add the part of a line that follows its last point on the tree."""
        known = np.flatnonzero(self.is_known)
        distance, nearest = KDTree(self.points[known], balanced_tree=False).query(self.points[path])
        nearest = known[nearest]
        radii = self.radii[path]
        is_by_point = distance <= self._tolerance(path) + np.minimum(self.spacing[nearest], radii) / 2
        doubtful = np.flatnonzero(~is_by_point).tolist()
        leaving = next((place for place in doubtful if not self._is_on_step(path, place)), None)
        if leaving is None:  # it ends inside the tree
            return

        last = max(leaving - 1, 0)
        if is_by_point[last] or leaving == 0:
            fork = nearest[last]
        else:
            fork = path[last]
            self._insert(fork)
        self._add(_without_repeats(np.r_[fork, path[last + 1 :]]))

    def _tolerance(self, points: np.ndarray) -> np.ndarray:
        return _SAME_VESSEL * self.radii[points] + self.near

    def _is_on_step(self, path: np.ndarray, place: int) -> bool:
        """A coarse line's points may lie between those of the tree, and off its chords where it bends."""
        # A line's tip is an outlet, and a line with the tree's own points so far has not been sampled anew.
        is_exact = place == len(path) - 1 or (place > 1 and self.is_known[path[:place]].all())
        allowed = self._tolerance(path[place])
        if place and not is_exact:
            heading = self.points[path[place]] - self.points[path[place - 1]]
            moves = self.points[self.steps[:, 1]] - self.points[self.steps[:, 0]]
            cosines = moves @ heading / (np.linalg.norm(moves, axis=1) * np.linalg.norm(heading))
            allowed = allowed + np.where(cosines > _SAME_WAY, self.sags, 0)
        return bool((self._distances(path[place]) <= allowed).any())

    def _distances(self, point: int) -> np.ndarray:
        """To each step."""
        starts = self.points[self.steps[:, 0]]
        moves = self.points[self.steps[:, 1]] - starts
        offsets = self.points[point] - starts
        share = np.clip((offsets * moves).sum(1) / (moves**2).sum(1), 0, 1)
        return np.linalg.norm(offsets - share[:, None] * moves, axis=1)

    def _insert(self, point: int) -> None:
        """Into the nearest step."""
        step = self._distances(point).argmin()
        self.steps = np.insert(self.steps, step + 1, [point, self.steps[step, 1]], axis=0)
        self.steps[step, 1] = point
        self.sags = np.insert(self.sags, step, self.sags[step])

    def _add(self, path: np.ndarray) -> None:
        steps = np.c_[path[:-1], path[1:]]
        self.steps = np.r_[self.steps, steps]
        self.sags = np.r_[self.sags, _sags(self.points, path)]
        np.maximum.at(self.spacing, steps, _lengths(self.points, steps)[:, None])
        self.is_known[path] = True
