"""A fracture network from a map of its traces."""

import warnings
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import scipy
import scipy.sparse as sp
import shapely
from scipy.sparse.csgraph import connected_components

from gpgraph.base.errors import DataWarning, InputError, listing
from gpgraph.inputs.arguments import check_positive
from gpgraph.inputs.graph import FlowGraph
from gpgraph.io.fractures.faces import LEFT_TO_RIGHT, check_faces, driven
from gpgraph.io.fractures.trace_files import read_outline, read_traces

_FACES = ("left", "bottom", "right", "top")  # in the order of a box's bounds
_NEARLY = 0.1  # of the width
_SNAP = 3e-5  # of the domain's diagonal: a millimetre on an outcrop of 30 m


def from_traces(
    path: str | PathLike,
    *,
    faces: Sequence[str] = LEFT_TO_RIGHT,
    domain: Sequence[float] | str | PathLike | None = None,
    snap: float | None = None,
) -> FlowGraph:
    """A trace map's graph: a vertex where traces meet or reach the outline, and an edge for each piece between.

    An edge's guess is the cube of its trace's ``aperture``, if the file has any, over its length. What can carry no
    flux is dropped, with a warning that says how much.

    Args:
        path: GeoJSON lines in projected coordinates, or PorePy's CSV of segments.
        faces: Those to drive, of ``left, right, bottom`` and ``top``. A point of the outline belongs to the nearest
            side of its bounding box, and the vertices' column ``face`` says which.
        domain: ``(x_min, y_min, x_max, y_max)``, or a GeoJSON file of the outline. Traces are cut off at it. By default
            it is ``NAME_area.geojson`` beside ``NAME_traces.geojson``, or else the traces' bounding box, with any side
            that the largest cluster misses by under a tenth of the width moved in to that cluster.
        snap: An end within this distance of a trace or of the outline meets it. By default 3e-5 of the diagonal.
    """
    check_faces(faces, _FACES)
    traces = read_traces(path := Path(path))
    outline = _outline(path, domain, traces.line.to_numpy())
    if snap is None:
        snap = _SNAP * float(np.hypot(*np.subtract(outline.bounds[2:], outline.bounds[:2])))
    check_positive(snap, "snap")
    inside = shapely.line_merge(shapely.intersection(traces.line.to_numpy(), outline))
    lines, owner = shapely.get_parts(inside, return_index=True)
    if not len(lines):
        raise InputError(f"No trace of {path} lies inside the domain, whose bounds are {outline.bounds}.")
    line, points = _junctions(lines, snap)
    vertex, places = _merged(shapely.get_coordinates(points), snap)
    along = shapely.line_locate_point(lines[line], points)
    order = np.lexsort((along, line))
    line, vertex, along = line[order], vertex[order], along[order]
    start = np.flatnonzero((line[1:] == line[:-1]) & (vertex[1:] != vertex[:-1]))
    length = np.maximum(along[start + 1] - along[start], snap)

    own = traces.drop(columns="line").iloc[owner[line[start]]].reset_index(drop=True)
    # The file's other properties are kept under names that state no law.
    own = own.rename(columns=lambda name: name if name in ("trace", "aperture") else f"trace_{name}")
    edges = pd.DataFrame({"edge": own.index, "source": vertex[start], "target": vertex[start + 1], "length": length})
    edges = edges.join(own).assign(conductance=_apertures(path, traces, own) ** 3 / length)
    is_shut = ~np.isin(_FACES, faces)  # a corner goes to its driven side
    side = (np.abs(np.tile(places, 2) - outline.bounds) + snap * is_shut).argmin(1)
    is_outer = shapely.distance(shapely.points(places), outline.boundary) <= snap
    vertices = pd.DataFrame({"vertex": np.arange(len(places)), "x": places[:, 0], "y": places[:, 1]})
    vertices["face"] = pd.Series(np.take(_FACES, side)).where(is_outer)
    return driven(path, edges, vertices, faces, " Try other faces, a smaller domain or a larger snap.")


def _outline(path: Path, domain: Sequence[float] | str | PathLike | None, lines: np.ndarray) -> shapely.Geometry:
    beside = path.with_name(path.name.replace("_traces.", "_area."))
    if domain is None and beside != path and beside.is_file():
        domain = beside
    if isinstance(domain, str | PathLike):
        return read_outline(Path(domain))
    box = np.asarray(_extent(path, lines) if domain is None else domain, dtype=float)
    if box.shape != (4,) or not (np.isfinite(box).all() and (box[:2] < box[2:]).all()):
        raise InputError(f"The domain of {path} must be (x_min, y_min, x_max, y_max) of an area, not {box.tolist()}.")
    return shapely.box(*box)


def _extent(path: Path, lines: np.ndarray) -> np.ndarray:
    """The traces' bounds, which only stray traces may reach. A side that their network nearly reaches is moved in."""
    cluster = _clusters(shapely.STRtree(lines).query(lines, "intersects"), len(lines))
    is_largest = cluster == np.bincount(cluster, shapely.length(lines)).argmax()
    whole, own = shapely.total_bounds(lines), shapely.total_bounds(lines[is_largest])
    box = np.where(np.abs(own - whole) < _NEARLY * np.tile(whole[2:] - whole[:2], 2), own, whole)
    if (box != whole).any():
        message = f"{path} gives no domain. It is taken as {box.tolist()}, so that the largest cluster reaches it."
        warnings.warn(message, DataWarning, stacklevel=4)
    return box


def _clusters(pairs: np.ndarray, count: int) -> np.ndarray:
    return connected_components(sp.coo_matrix((np.ones(pairs.shape[1]), pairs), (count, count)), directed=False)[1]


def _junctions(lines: np.ndarray, snap: float) -> tuple[np.ndarray, np.ndarray]:
    """Points on lines: their crossings, their ends, and the ends of others that lie near."""
    tree, everyone = shapely.STRtree(lines), np.arange(len(lines))
    first, second = tree.query(lines, "intersects")
    first, second = first[first < second], second[first < second]
    crossings, pair = shapely.get_coordinates(shapely.intersection(lines[first], lines[second]), return_index=True)
    ends = np.r_[shapely.get_point(lines, 0), shapely.get_point(lines, -1)]
    end, near = tree.query(ends, "dwithin", distance=snap)
    crossings = shapely.points(crossings.reshape(-1, 2))
    return np.r_[first[pair], second[pair], everyone, everyone, near], np.r_[crossings, crossings, ends, ends[end]]


def _merged(points: np.ndarray, snap: float) -> tuple[np.ndarray, np.ndarray]:
    """Each point's vertex, and the vertices' places."""
    vertex = _clusters(scipy.spatial.KDTree(points).query_pairs(snap, output_type="ndarray").T, len(points))
    return vertex, points[np.unique(vertex, return_index=True)[1]]


def _apertures(path: Path, traces: pd.DataFrame, edges: pd.DataFrame) -> pd.Series | float:
    if "aperture" not in traces or traces.aperture.isna().all():
        return 1.0
    if (absent := traces.aperture.isna()).any():
        message = f"{path}: traces {listing(traces.trace[absent])} have no aperture, and are given the median."
        warnings.warn(message, DataWarning, stacklevel=3)
    return edges.aperture.fillna(traces.aperture.median())
