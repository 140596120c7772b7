"""A vessel tree's centreline in VTK's ``.vtp``, as VMTK and SimVascular write it."""

import re
from collections.abc import Iterator
from numbers import Integral, Real
from os import PathLike
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

from gpgraph.data.arguments import check_positive
from gpgraph.data.graph import FlowGraph
from gpgraph.exceptions import InputError, listing
from gpgraph.io.text.locking import one_at_a_time
from gpgraph.io.text.notices import notice
from gpgraph.io.vessels.joining import Joined, joined
from gpgraph.io.vessels.polydata import PolyData, read_polydata

_AREAS = ("centerlinesectionarea", "area")
_RADII = ("maximuminscribedsphereradius", "radius")
_LIKE_A_RADIUS = "radi(us|i)|diam"


@one_at_a_time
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
        max_length: Longer vessels are cut, at their points, into edges of about equal length.
        drain_potential: If given, the outlets drain to it and the inlet takes a source. Else all ends are the boundary.
    """
    if max_length is not None:
        check_positive(max_length, "max_length")
    if drain_potential is not None and not (isinstance(drain_potential, Real) and np.isfinite(float(drain_potential))):
        raise InputError(f"drain_potential must be a number, not {drain_potential!r}.")
    path = Path(path)
    data = read_polydata(path, (*_AREAS, *_RADII) if radius is None else [str(radius).lower()])
    try:
        area = _areas(data, radius)
        network = joined(data.points, data.lines, None if area is None else np.sqrt(area / np.pi))
        tree = nx.Graph((first, second) for first, second in network.steps.tolist() if first != second)
        if area is None:
            if inlet is None and network.root is None and drain_potential is not None:
                raise InputError(f"It has no radii to tell the inlet by. Give inlet, one of {listing(_ends(tree))}.")
            notice(f"{path} has no array of radii or areas, so the guesses go by length alone.")
            area = np.ones(len(data.points))
        inlet = _inlet(tree, network, area, inlet)
        edges = _vessels(list(_chains(tree, inlet)), data.points, area, max_length)
        vertices = _vertices(tree, edges, data.points, inlet, drain_potential)
        ends = {end: "v" + edges[end].astype(str) for end in ("source", "target")}
        return FlowGraph.from_tables(edges.assign(**ends), vertices)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _areas(data: PolyData, radius: str | None) -> np.ndarray | None:
    """At each point, or None if the file has nothing of the kind."""
    spelled = {name.lower(): name for name in data.arrays}
    if radius is None:
        names = [spelled[name] for name in (*_AREAS, *_RADII) if name in spelled]
    else:
        names = [radius] if str(radius) in data.arrays else list(spelled.values())
    cell_advice = "An array of the cells must be converted first, as by ParaView's Cell Data to Point Data."
    if radius is not None and not names:
        raise InputError(f"It has no point array {radius!r}; it has {listing(data.others) or 'none'}. {cell_advice}")
    if not names:
        likely = [name for name in data.others if re.search(_LIKE_A_RADIUS, name, re.IGNORECASE)]
        if likely:
            raise InputError(f"{listing(likely)} may hold its radii. Name their point array as radius. {cell_advice}")
        return None

    area = np.full(len(data.points), np.nan)
    for name in names:  # where a section could not be cut, the inscribed sphere stands in
        values = np.where((data.arrays[name] > 1e-30) & (data.arrays[name] < 1e30), data.arrays[name], np.nan)
        is_area = radius is None and name.lower() in _AREAS
        area = np.where(np.isnan(area), values if is_area else np.pi * values**2, area)
    used = np.unique(np.concatenate(data.lines))
    bad = used[np.isnan(area[used])]
    if bad.size:
        raise InputError(f"{listing(names)} must be positive, and is not at the points {listing(bad)}.")
    return area


def _ends(tree: nx.Graph) -> list[int]:
    return sorted(point for point, degree in tree.degree if degree == 1)


def _inlet(tree: nx.Graph, network: Joined, area: np.ndarray, given: int | None) -> int:
    ends = _ends(tree)
    if not ends:
        raise InputError("It is not a network of vessels: its lines have no ends.")
    if given is None:
        inlet = max(ends, key=lambda point: (area[point], point == network.root))
    elif isinstance(given, Integral) and 0 <= given < len(area) and network.same[int(given)] in ends:
        inlet = int(network.same[int(given)])
    else:
        raise InputError(f"inlet must be one of the end points {listing(ends)}, not {given!r}.")
    apart = sorted(set(tree) - nx.node_connected_component(tree, inlet))
    if apart:
        raise InputError(f"The points {listing(apart)} are not joined to the inlet, point {inlet}.")
    return inlet


def _chains(tree: nx.Graph, inlet: int) -> Iterator[list[int]]:
    """The points of each vessel, outwards from the inlet."""
    arrivals = set()
    for start in [inlet, *(point for _, point in nx.bfs_edges(tree, inlet) if len(tree[point]) != 2)]:
        for neighbour in tree[start]:
            if (start, neighbour) in arrivals:
                continue
            chain = [start, neighbour]
            while len(tree[chain[-1]]) == 2:
                chain.append(next(point for point in tree[chain[-1]] if point != chain[-2]))
            arrivals.add((chain[-1], chain[-2]))
            yield chain


def _vessels(chains: list[list[int]], points: np.ndarray, area: np.ndarray, longest: float | None) -> pd.DataFrame:
    """Poiseuille's resistance, the blood's inertia and the volume, each summed along a vessel or a piece of it."""
    source = np.concatenate([chain[:-1] for chain in chains])
    target = np.concatenate([chain[1:] for chain in chains])
    length = np.linalg.norm(points[target] - points[source], axis=1)
    section = np.sqrt(area[source] * area[target])

    step_counts = np.array([len(chain) - 1 for chain in chains])
    vessel = np.repeat(np.arange(len(chains)), step_counts)
    whole = np.bincount(vessel, length)
    middle = pd.Series(length).groupby(vessel).cumsum().to_numpy() - length / 2
    # A loop is cut in two, since an edge needs two ends.
    fewest = [2 if chain[0] == chain[-1] else 1 for chain in chains]
    piece_counts = np.maximum(np.minimum(np.ceil(whole / (longest or np.inf)), step_counts), fewest)
    piece = (middle * piece_counts[vessel] / whole[vessel]).astype(int)
    first = np.flatnonzero(np.r_[True, (np.diff(vessel) != 0) | (np.diff(piece) != 0)])

    def summed(power: int) -> np.ndarray:
        return np.add.reduceat(length * section**power, first)

    edges = pd.DataFrame({"edge": [f"e{number}" for number in range(len(first))]})
    edges = edges.assign(source=source[first], target=target[np.r_[first[1:], len(target)] - 1], kind="vessel")
    edges = edges.assign(length=summed(0), area=summed(1) / summed(0))
    return edges.assign(conductance=1 / summed(-2), inertia=summed(-1), capacity=summed(1))


def _vertices(tree: nx.Graph, edges: pd.DataFrame, points: np.ndarray, inlet: int, drain: float | None) -> pd.DataFrame:
    kept = pd.unique(edges[["source", "target"]].to_numpy().ravel())
    centre = points[list(tree)].mean(0)
    centred = points[list(tree)] - centre
    widest_axes = np.linalg.eigh(centred.T @ centred).eigenvectors[:, :0:-1]
    x, y = ((points[kept] - centre) @ widest_axes).T

    role = np.where(kept == inlet, "inlet", np.where(np.isin(kept, _ends(tree)), "outlet", "inner"))
    vertices = pd.DataFrame({"vertex": [f"v{point}" for point in kept], "role": role, "x": x, "y": y})
    vertices["boundary"] = (role != "inner") & (drain is None)
    if drain is not None:
        vertices["drain_potential"] = np.where(role == "outlet", drain, np.nan)
    return vertices
