"""A pore network in the Statoil format."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph
from gpgraph.exceptions import InputError, listing
from gpgraph.io.fractures.columns import Lines, lines_of, numbers, require
from gpgraph.io.fractures.faces import LEFT_TO_RIGHT, check_faces, driven
from gpgraph.io.room import check_room
from gpgraph.io.text.locking import one_at_a_time
from gpgraph.io.text.notices import notice

THROATS = "_link1.dat"
_RESERVOIRS = {-1: "left", 0: "right"}
_OTHER_FACES = {"front": (1, 0), "back": (1, 1), "bottom": (2, 0), "top": (2, 1)}  # the axis, and which end of it


@one_at_a_time
def from_statoil(
    path: str | PathLike, *, faces: Sequence[str] = LEFT_TO_RIGHT, encoding: str | None = None
) -> FlowGraph:
    """A pore network's graph, with its pores and throats numbered as in the files.

    A throat's guess is that of creeping flow along its whole length, for its radius and shape factor. What can carry no
    flux is dropped, with a warning that says how much.

    Args:
        path: The folder that holds ``NAME_node1.dat`` and ``NAME_link1.dat``, one of those files, or their ``NAME``.
        faces: Those to drive. ``left`` and ``right`` are the reservoirs, pores -1 and 0. On ``front`` and ``back``
            (in y), and ``bottom`` and ``top`` (in z), each pore within half a median throat of it is on the boundary.
        encoding: That of the files, if it is neither Unicode nor Western European.
    """
    check_faces(faces, [*_RESERVOIRS.values(), *_OTHER_FACES])
    link_file = _throat_file(Path(path))
    node_file = link_file.with_name(link_file.name.removesuffix(THROATS) + "_node1.dat")
    heading, pores, _ = _counted(node_file, encoding, heading=4, width=4, is_ragged=True)
    edges = _throats(link_file, encoding, node_file, len(pores))
    vertices = _pores(pores[:, 1:], heading[1:], faces, near=edges.length.median() / 2)
    shut = [pore for pore, face in _RESERVOIRS.items() if face not in faces]
    is_open = ~edges.source.isin(shut) & ~edges.target.isin(shut)
    return driven(link_file, edges[is_open], vertices[~vertices.vertex.isin(shut)], faces)


def _throat_file(path: Path) -> Path:
    if not path.is_dir():
        return path.with_name((path.name.rpartition("_")[0] if path.suffix == ".dat" else path.name) + THROATS)
    found = sorted(path.glob(f"*{THROATS}"))
    if len(found) != 1:
        raise InputError(f"{path} must hold one file *{THROATS}, not [{listing(each.name for each in found)}].")
    return found[0]


def _throats(path: Path, encoding: str | None, node_file: Path, pore_count: int) -> pd.DataFrame:
    _, rows, lines = _counted(path, encoding, heading=1, width=6)
    check_room(f"{path}: a graph of {len(rows):,} throats", len(rows), "throats")
    has_pores = np.isin(rows[:, 1:3], np.arange(-1, pore_count + 1)).all(1)
    require(path, lines, has_pores, f"{node_file.name} has no such pore")
    require(path, lines, (rows[:, 3:] > 1e-60).all(1), "its radius, shape factor and length must be positive")

    # Valvatne and Blunt (2004): k A^2 G for a triangle, a square and a circle, whose area A is r^2 / 4G.
    radius, shape, length = rows[:, 3:].T
    factor = np.select([shape <= np.sqrt(3) / 36, shape < 0.07], [0.6, 0.5623], 0.5)
    edges = pd.DataFrame(rows[:, :3].astype(int), columns=["edge", "source", "target"])
    edges = edges.assign(radius=radius, length=length, conductance=factor * radius**4 / (16 * shape * length))
    is_loop = edges.source == edges.target
    if is_loop.any():
        notice(f"{path}: throats {listing(edges.edge[is_loop])} join a pore to itself, and are dropped.")
    return edges[~is_loop]


def _pores(places: np.ndarray, size: np.ndarray, faces: Sequence[str], near: float) -> pd.DataFrame:
    """With the two reservoirs, each at the middle of its face."""
    points = np.vstack([np.multiply([[0, 0.5, 0.5], [1, 0.5, 0.5]], size), places])
    vertices = pd.DataFrame(points, columns=["x", "y", "z"])
    vertices.insert(0, "vertex", np.arange(-1, len(places) + 1))
    vertices["face"] = vertices.vertex.map(_RESERVOIRS)
    for face in (face for face in faces if face in _OTHER_FACES):
        axis, end = _OTHER_FACES[face]
        is_near = np.abs(points[:, axis] - end * size[axis]) <= near
        vertices.loc[is_near & (vertices.vertex > 0), "face"] = face
    return vertices


def _counted(
    path: Path, encoding: str | None, heading: int, width: int, is_ragged: bool = False
) -> tuple[np.ndarray, np.ndarray, Lines]:
    """The first line, which starts with the number of rows; those rows; and their lines."""
    lines = lines_of(path, encoding)
    first = numbers(path, lines[:1], heading)[0]
    rows = numbers(path, lines[1:], width, is_ragged)
    if len(rows) != first[0]:
        raise InputError(f"{path} has {len(rows)} rows, but its first line says {first[0]:g}.")
    require(path, lines[1:], rows[:, 0] == np.arange(1, len(rows) + 1), "the rows are not numbered in order from 1")
    return first, rows, lines[1:]
