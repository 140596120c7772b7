"""Where to draw the vertices."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.layout import Layout

_OBLIQUE = (0.25, 0.4)
_PIVOTS = 50
_RELAXATIONS = 200
_POSITIONS: WeakKeyDictionary[Layout, np.ndarray] = WeakKeyDictionary()  # a picture asks for them several times


def positions(graph: FlowGraph) -> np.ndarray:
    """``V x 2`` coordinates: the graph's own if it has them all, else a layout with its components side by side.

    With its own, the vertices of drains have NaN, and are not drawn. A ``z`` shifts them up and to the right.
    """
    layout = layout_of(graph)
    if layout not in _POSITIONS:
        _POSITIONS[layout] = _laid_out(graph)
    return _POSITIONS[layout]


def _laid_out(graph: FlowGraph) -> np.ndarray:
    coordinates = layout_of(graph).coordinates
    is_lumped = layout_of(graph).lumped[0]
    if np.isfinite(coordinates[~is_lumped]).all():
        height = pd.to_numeric(layout_of(graph).vertex_table.reindex(columns=["z"]).z, errors="coerce")
        return coordinates + np.outer((height - height.min()).fillna(0.0), _OBLIQUE)
    adjacency = abs(graph.incidence.T @ graph.incidence).sign()
    points = np.zeros((len(graph.vertices), 2))
    left = 0.0
    for component in np.unique(layout_of(graph).component):
        members = np.flatnonzero(layout_of(graph).component == component)
        part = _stress_layout(adjacency[members][:, members])
        points[members] = part - part.min(axis=0) + [left, 0]
        left = points[members, 0].max() + 2
    return points


def _stress_layout(adjacency: csr_array) -> np.ndarray:
    """Match distances to hop counts, to neighbours and to a few far-flung pivots.

    networkx's spring layout tangles long pipe runs, and its Kamada-Kawai layout needs all pairs.
    """
    size = adjacency.shape[0]
    adjacency = csr_array(adjacency)
    adjacency.indices, adjacency.indptr = (
        part.astype(np.int32) for part in (adjacency.indices, adjacency.indptr)
    )  # for SciPy 1.13
    pivots = [0]
    hops = [dijkstra(adjacency, indices=0)]
    while len(pivots) < min(size, _PIVOTS):
        pivots.append(int(np.min(hops, axis=0).argmax()))
        hops.append(dijkstra(adjacency, indices=pivots[-1]))
    distance = np.array(hops).T
    centred = distance**2 - (distance**2).mean(axis=0)
    directions, strengths, _ = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), full_matrices=False)
    points = np.random.default_rng(0).normal(0, 0.05, (size, 2))
    start = directions[:, :2] * np.sqrt(strengths[:2])
    points[:, : start.shape[1]] += start * distance.max() / max(np.ptp(start), 1e-9)

    near = adjacency.nonzero()
    moved = np.r_[near[0], np.repeat(np.arange(size), len(pivots))]
    anchor = np.r_[near[1], np.tile(pivots, size)]
    wanted = np.r_[np.ones(len(near[0])), distance.ravel()]
    weight = np.r_[np.ones(len(near[0])), size / len(pivots) / 2 / np.maximum(distance.ravel(), 2) ** 2]
    weight[moved == anchor] = 1e-9
    for _ in range(_RELAXATIONS):
        apart = points[moved] - points[anchor]
        aim = points[anchor] + apart * (wanted / np.maximum(np.hypot(*apart.T), 1e-9))[:, None]
        aims = np.column_stack([np.bincount(moved, weight * axis, size) for axis in aim.T])
        points = (points + aims / np.maximum(np.bincount(moved, weight, size), 1e-300)[:, None]) / 2
    return points
