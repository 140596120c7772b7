"""A fracture network from a map of its traces."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from gpgraph.data.arguments import check_positive
from gpgraph.data.graph import FlowGraph
from gpgraph.exceptions import InputError, listing
from gpgraph.io.fractures import geojson, porepy
from gpgraph.io.fractures.faces import LEFT_TO_RIGHT, check_faces, driven
from gpgraph.io.fractures.junctions import ROUNDING, check_crossings, pieces_of
from gpgraph.io.fractures.outline import FACES, Rim, cut_off, default_box
from gpgraph.io.fractures.projection import Plane, named_crs, plane_for, reprojected, unstated_crs
from gpgraph.io.fractures.trace_map import FURTHEST, TraceMap
from gpgraph.io.room import check_room_to_read
from gpgraph.io.text.locking import one_at_a_time
from gpgraph.io.text.notices import notice

_SNAP = 3e-5  # of the domain's diagonal: a millimetre on an outcrop of 30 m
Domain = Sequence[float] | str | PathLike


@one_at_a_time
def from_traces(
    path: str | PathLike,
    *,
    faces: Sequence[str] = LEFT_TO_RIGHT,
    domain: Domain | None = None,
    snap: float | None = None,
    crs: str | int | None = None,
    encoding: str | None = None,
) -> FlowGraph:
    """A trace map's graph: a vertex where traces meet or reach the outline, and an edge for each piece between.

    An edge's guess is the cube of its trace's ``aperture``, if the file has any, over its length. What can carry no
    flux is dropped, with a warning that says how much. A map in degrees is projected to metres.

    Args:
        path: GeoJSON lines, or PorePy's table of segments or polylines.
        faces: Those to drive, of ``left, right, bottom`` and ``top``. A point of the outline's outer edge belongs to
            the nearest side of its bounding box, and the vertices' column ``face`` says which.
        domain: ``(x_min, y_min, x_max, y_max)`` in the file's coordinates, or a GeoJSON file of the outline. Traces are
            cut off at it. By default it is ``NAME_area.geojson`` beside ``NAME_traces.geojson``, or the file's own
            domain, or else the traces' bounding box.
        snap: An end within this distance of a trace or of the outline meets it; in metres for a map in degrees. By
            default 3e-5 of the diagonal.
        crs: The coordinate reference system, such as ``"EPSG:4326"``, or ``"local"`` for plain lengths. By default it
            is as the file states it, or as its coordinates show.
        encoding: That of the files, if it is neither Unicode nor Western European.
    """
    check_faces(faces, FACES)
    if snap is not None:
        check_positive(snap, "snap")
    path = Path(path)
    check_room_to_read(path, "traces")
    reader = geojson if _is_geojson(path) else porepy
    traces = reader.read_traces(path, encoding)
    plane, outline = _plane_and_outline(path, traces, domain, crs, encoding)
    lines = plane.of(traces.lines)

    bounds = shapely.total_bounds(lines if outline is None else outline)
    snap = _snap(path, snap, bounds)
    try:
        check_crossings(lines, bounds, snap)
        if outline is None:
            outline = shapely.box(*default_box(path, lines, faces, snap))
        parts, trace = cut_off(lines, outline, ROUNDING * snap)
        if not len(parts):
            spans = [shapely.total_bounds(each).tolist() for each in (lines, outline)]
            raise InputError(f"No trace lies inside the domain. Their bounds are {spans[0]}, and its {spans[1]}.")
        rim = Rim(outline, faces, snap)
        pieces, places = pieces_of(parts, rim, plane, snap)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error

    edges = _edges(path, pieces, traces.table, trace[pieces.line])
    vertices = plane.table(places).assign(face=rim.faces(places)).rename_axis("vertex").reset_index()
    return driven(path, edges, vertices, faces, " Try other faces, a smaller domain or a larger snap.")


def _is_geojson(path: Path) -> bool:
    return path.suffix.lower() in geojson.SUFFIXES


def _plane_and_outline(
    path: Path, traces: TraceMap, domain: Domain | None, crs: str | int | None, encoding: str | None
) -> tuple[Plane, shapely.Geometry | None]:
    """The plane that the traces are measured in, and their outline in it."""
    if domain is None:
        domain = _area_beside(path)
    outline = traces.outline
    outline_crs = None
    if isinstance(domain, str | PathLike):
        check_room_to_read(Path(domain), "points")
        outline, outline_crs = geojson.read_outline(Path(domain), encoding)
    # An outline that lies where the traces do shares their system, whichever file states it.
    is_with_traces = outline is not None and shapely.intersects(shapely.envelope(traces.lines), outline).any()

    points = shapely.get_coordinates(traces.lines)
    if crs is not None:
        system = named_crs(crs)
    else:
        stated = traces.crs or (outline_crs if is_with_traces else None)
        system = stated or unstated_crs(path, points, _is_geojson(path))
    plane = plane_for(path, system, points)

    if isinstance(domain, str | PathLike):
        if system and not is_with_traces:
            outline_crs = outline_crs or unstated_crs(Path(domain), shapely.get_coordinates(outline), True)
        if system and outline_crs and (crs is None or not is_with_traces):
            outline = reprojected(Path(domain), outline, outline_crs, system)
    elif domain is not None:
        return plane, _box(path, domain, plane)
    return plane, None if outline is None else shapely.make_valid(plane.of(outline))


def _snap(path: Path, given: float | None, bounds: np.ndarray) -> float:
    diagonal = float(np.hypot(*(bounds[2:] - bounds[:2])))
    if given is not None and given > diagonal / 2:
        raise InputError(f"snap is {given:g}, but the map of {path} is only {diagonal:.3g} across.")
    # Far from the origin the coordinates themselves are coarse.
    finest = 10 * np.spacing(abs(bounds).max()) / ROUNDING
    return max(_SNAP * diagonal if given is None else given, finest)


def _area_beside(path: Path) -> Path | None:
    """fractopo's way to name a target area."""
    if not path.stem.endswith("_traces"):
        return None
    areas = (path.with_name(path.stem.removesuffix("_traces") + "_area" + suffix) for suffix in geojson.SUFFIXES)
    return next(filter(Path.is_file, areas), None)


def _box(path: Path, domain: Sequence[float], plane: Plane) -> shapely.Geometry:
    wrong = InputError(f"The domain of {path} must be (x_min, y_min, x_max, y_max) of an area, not {domain!r}.")
    try:
        bounds = np.array(domain, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise wrong from None
    if bounds.shape != (4,) or not (abs(bounds) < FURTHEST).all():
        raise wrong
    lowest, highest = plane.points_of(bounds.reshape(2, 2))
    if not (lowest < highest).all():
        raise wrong
    return shapely.box(*lowest, *highest)


def _edges(path: Path, pieces: pd.DataFrame, traces: pd.DataFrame, trace: np.ndarray) -> pd.DataFrame:
    """``trace`` is each piece's row of ``traces``. Where traces overlap, the widest stands for them."""
    aperture = pd.Series(_apertures(path, traces)[trace])
    edges = pieces[["source", "target", "length"]].join(traces.iloc[trace].reset_index(drop=True))
    edges["conductance"] = aperture**3 / edges.length
    is_shared = pieces.course.duplicated(keep=False)
    if is_shared.any():
        notice(f"{path}: traces {listing(edges.trace[is_shared].unique())} overlap. What they share counts once.")
        edges = edges.loc[aperture.groupby(pieces.course).idxmax().sort_values()]
    return edges.rename_axis("edge").reset_index()


def _apertures(path: Path, traces: pd.DataFrame) -> np.ndarray:
    if "aperture" not in traces or traces.aperture.isna().all():
        return np.ones(len(traces))
    is_absent = traces.aperture.isna()
    if is_absent.any():
        notice(f"{path}: traces {listing(traces.trace[is_absent])} have no aperture, so their guess takes the median.")
    return traces.aperture.fillna(traces.aperture.median()).to_numpy()
