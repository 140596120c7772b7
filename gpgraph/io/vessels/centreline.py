"""A vessel tree's centreline in VTK's ``.vtp``, as VMTK and SimVascular write it."""

from __future__ import annotations

import warnings
from itertools import pairwise
from os import PathLike
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import scipy

from gpgraph.base.errors import DataWarning, InputError, listing
from gpgraph.inputs.arguments import check_positive
from gpgraph.inputs.graph import FlowGraph

_AREAS, _RADII = ("centerlinesectionarea", "area"), ("maximuminscribedsphereradius", "radius")
_SAME_POINT, _SAME_VESSEL = 1e-6, 0.25  # of the tree's size, and of the radius


def from_centreline(
    path: str | PathLike,
    *,
    radius: str | None = None,
    inlet: int | None = None,
    max_length: float | None = None,
    drain_potential: float | None = None,
) -> FlowGraph:
    """A graph with an edge for each vessel between two branchings, and guesses from its shape. Needs the extra ``vtk``.

    A vertex is named after its point, as ``v17``, and the column ``role`` tells the inlet and the outlets. Edges point
    away from the inlet. ``x, y`` are the view from which the tree is widest.

    Args:
        path: A ``.vtp`` file of lines.
        radius: The point array of radii. By default, VMTK's or SimVascular's array of areas or radii.
        inlet: The number of the point where flow enters; by default, the widest end.
        max_length: Longer vessels are cut into edges of about equal length.
        drain_potential: If given, the outlets drain to it and the inlet takes a source. Else all ends are the boundary.
    """
    if max_length is not None:
        check_positive(max_length, "max_length")
    points, lines, arrays = _read(path := Path(path))
    try:
        area = _areas(arrays, radius, np.unique(np.concatenate(lines)), len(points))
        if area is None:
            warnings.warn(
                f"{path} has no array of radii or areas, so the guesses go by length alone.", DataWarning, stacklevel=2
            )
        tree = _joined(points, lines, np.zeros(len(points)) if area is None else np.sqrt(area / np.pi))
        return _graph(tree, points, np.ones(len(points)) if area is None else area, inlet, max_length, drain_potential)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _read(path: Path) -> tuple[np.ndarray, list[np.ndarray], dict[str, np.ndarray]]:
    try:
        from vtkmodules.util.numpy_support import vtk_to_numpy
        from vtkmodules.vtkCommonCore import vtkCommand
        from vtkmodules.vtkIOXML import vtkXMLPolyDataReader
    except ImportError as error:
        raise ImportError('Reading a centreline needs VTK: pip install "gpgraph-torch[vtk]".') from error
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    reader, faults = vtkXMLPolyDataReader(), []
    reader.AddObserver(vtkCommand.ErrorEvent, lambda *_: faults.append(True))
    reader.SetFileName(str(path))
    was_loud = reader.GetGlobalWarningDisplay()
    reader.GlobalWarningDisplayOff()  # VTK prints its errors, and does not raise them
    try:
        is_read = reader.CanReadFile(str(path)) and reader.GetExecutive().Update()
    finally:
        reader.SetGlobalWarningDisplay(was_loud)
    if faults or not is_read or not (data := reader.GetOutput()).GetNumberOfPoints():
        raise InputError(f"{path} is not VTK PolyData in XML, or is empty or damaged.")
    if not data.GetNumberOfLines():
        what = (
            "a surface. Extract its centreline first, as with VMTK"
            if data.GetNumberOfPolys()
            else "points without lines"
        )
        raise InputError(f"{path} is not a network: it holds {what}.")
    points, cells, of_points = (
        vtk_to_numpy(data.GetPoints().GetData()).astype(float),
        data.GetLines(),
        data.GetPointData(),
    )
    members, offsets = (
        vtk_to_numpy(each).astype(int) for each in (cells.GetConnectivityArray(), cells.GetOffsetsArray())
    )
    if (strays := members[(members < 0) | (members >= len(points))]).size:
        raise InputError(f"{path}: its lines name the points {listing(strays)}, which it does not have.")
    if (bad := members[~np.isfinite(points[members]).all(1)]).size:
        raise InputError(f"{path}: the points {listing(np.unique(bad))} have no finite position.")
    if not (lines := [line for line in np.split(members, offsets[1:-1]) if len(line) > 1]):
        raise InputError(f"{path} is not a network: none of its lines has two points.")
    found = (of_points.GetArray(place) for place in range(of_points.GetNumberOfArrays()))
    arrays = {each.GetName(): vtk_to_numpy(each).astype(float) for each in found if each is not None and each.GetName()}
    return points, lines, {name: values for name, values in arrays.items() if values.shape == (len(points),)}


def _areas(arrays: dict[str, np.ndarray], radius: str | None, used: np.ndarray, count: int) -> np.ndarray | None:
    if radius is not None and radius not in arrays:
        raise InputError(f"It has no point array {radius!r}; it has {listing(arrays) or 'none'}.")
    spelled = {name.lower(): name for name in arrays}
    names = [radius] if radius is not None else [spelled[name] for name in (*_AREAS, *_RADII) if name in spelled]
    if not names:
        return None
    area = np.full(count, np.nan)
    for name in names:  # where a section could not be cut, the inscribed sphere stands in
        values = np.where((arrays[name] > 0) & np.isfinite(arrays[name]), arrays[name], np.nan)
        area = np.where(
            np.isnan(area), values if radius is None and name.lower() in _AREAS else np.pi * values**2, area
        )
    if (bad := used[np.isnan(area[used])]).size:
        raise InputError(f"{listing(names)} must be positive, and is not at the points {listing(bad)}.")
    return area


def _joined(points: np.ndarray, lines: list[np.ndarray], radii: np.ndarray) -> nx.Graph:
    """Points that coincide are one. VMTK draws each line from the inlet, so those share their first part."""
    used = np.unique(np.concatenate(lines))
    near = _SAME_POINT * np.linalg.norm(np.ptp(points[used], axis=0))
    same = np.arange(len(points))
    for group in nx.connected_components(nx.Graph(list(scipy.spatial.KDTree(points[used]).query_pairs(near)))):
        same[used[list(group)]] = used[min(group)]

    # VMTK's branch extractor cuts each line into pieces, which follow one another in the file.
    cuts = [place for place, (before, after) in enumerate(pairwise(lines), 1) if same[before[-1]] != same[after[0]]]
    lines = [np.concatenate(lines[first:last]) for first, last in pairwise([0, *cuts, len(lines)])]

    def shares_root(line: np.ndarray, end: int) -> bool:
        return bool(
            len(line) > 2 and np.linalg.norm(points[line[end]] - points[lines[0][end]]) <= radii[line[end]] + near
        )

    if sum(shares_root(line, -1) for line in lines) > sum(shares_root(line, 0) for line in lines):
        lines = [line[::-1] for line in lines]
    tree, is_from_root = nx.Graph(), len(lines) > 1 and all(shares_root(line, 0) for line in lines)
    for line in (same[line] for line in lines):
        if is_from_root and len(known := np.array(tree)):
            distance, nearest = scipy.spatial.KDTree(points[known]).query(points[line])
            is_shared = (
                distance <= _SAME_VESSEL * radii[line] + near + _spacing(points[known], tree, known)[nearest] / 2
            )
            last = len(line) - 1 if is_shared.all() else max(int(is_shared.argmin()) - 1, 0)
            line = np.r_[known[nearest[last]], line[last + 1 :]]
        tree.add_edges_from((int(first), int(second)) for first, second in pairwise(line) if first != second)
    return tree


def _spacing(places: np.ndarray, tree: nx.Graph, known: np.ndarray) -> np.ndarray:
    """How far each known point is from its furthest neighbour."""
    where = dict(zip(known.tolist(), places, strict=True))
    return np.array([max(np.linalg.norm(where[point] - where[other]) for other in tree[point]) for point in where])


def _graph(
    tree: nx.Graph, points: np.ndarray, area: np.ndarray, inlet: int | None, longest: float | None, drain: float | None
) -> FlowGraph:
    if not (ends := sorted(point for point, degree in tree.degree if degree == 1)):
        raise InputError("It is not a network of vessels: its lines have no ends.")
    if inlet is not None and inlet not in ends:
        raise InputError(f"inlet must be one of the end points {listing(ends)}, not {inlet!r}.")
    inlet = max(ends, key=lambda point: area[point]) if inlet is None else inlet
    if apart := sorted(set(tree) - nx.node_connected_component(tree, inlet)):
        raise InputError(f"The points {listing(apart)} are not joined to the inlet, point {inlet}.")
    edges, left = list[dict](), tree.copy()
    for start in (point for point in nx.bfs_tree(tree, inlet) if tree.degree[point] != 2):
        while left.degree[start]:
            chain = [start]
            while len(chain) == 1 or tree.degree[chain[-1]] == 2:
                chain.append(next(iter(left[chain[-1]])))
                left.remove_edge(*chain[-2:])
            edges += [
                {"edge": f"e{len(edges) + count}"} | edge
                for count, edge in enumerate(_vessels(chain, points, area, longest))
            ]
    kept = list(dict.fromkeys(edge[end] for edge in edges for end in ("source", "target")))
    centred = points[list(tree)] - (centre := points[list(tree)].mean(0))
    view = (points[kept] - centre) @ np.linalg.eigh(centred.T @ centred).eigenvectors[:, :0:-1]
    role = np.where(np.equal(kept, inlet), "inlet", np.where(np.isin(kept, ends), "outlet", "inner"))
    vertices = pd.DataFrame({"vertex": [f"v{point}" for point in kept], "role": role, "x": view[:, 0], "y": view[:, 1]})
    vertices["boundary"] = (role != "inner") & (drain is None)
    if drain is not None:
        vertices["drain_potential"] = [drain if each == "outlet" else np.nan for each in role]
    table = pd.DataFrame(edges)
    return FlowGraph.from_tables(
        table.assign(**{end: "v" + table[end].astype(str) for end in ("source", "target")}), vertices
    )


def _vessels(chain: list[int], points: np.ndarray, area: np.ndarray, longest: float | None) -> list[dict]:
    """Poiseuille's resistance, the blood's inertia and the volume, each summed along the vessel."""
    steps, sections = (
        np.linalg.norm(np.diff(points[chain], axis=0), axis=1),
        np.sqrt(area[chain[:-1]] * area[chain[1:]]),
    )
    count = max(int(min(np.ceil(steps.sum() / (longest or np.inf)), len(steps))), 1 + (chain[0] == chain[-1]))
    piece = ((np.cumsum(steps) - steps / 2) * count / steps.sum()).astype(int)
    return [
        {"source": chain[own[0]], "target": chain[own[-1] + 1], "kind": "vessel", "length": steps[own].sum()}
        | {"area": steps[own] @ sections[own] / steps[own].sum(), "conductance": 1 / (steps[own] @ sections[own] ** -2)}
        | {"inertia": steps[own] @ (1 / sections[own]), "capacity": steps[own] @ sections[own]}
        for own in (np.flatnonzero(piece == each) for each in np.unique(piece))
    ]
