"""A pore network in the Statoil format."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from gpgraph.base.errors import InputError, listing
from gpgraph.inputs.graph import FlowGraph
from gpgraph.io.fractures.columns import lines_of, numbers, require
from gpgraph.io.fractures.faces import LEFT_TO_RIGHT, check_faces, driven

THROATS = "_link1.dat"
_RESERVOIRS = {-1: "left", 0: "right"}
_OTHER_FACES = {"front": (1, 0), "back": (1, 1), "bottom": (2, 0), "top": (2, 1)}  # the axis, and which end of it


def from_statoil(path: str | PathLike, *, faces: Sequence[str] = LEFT_TO_RIGHT) -> FlowGraph:
    """A pore network's graph, with its pores and throats numbered as in the files.

    A throat's guess is that of creeping flow along its whole length, for its radius and shape factor. What can carry no
    flux is dropped, with a warning that says how much.

    Args:
        path: The folder that holds ``NAME_node1.dat`` and ``NAME_link1.dat``, one of those files, or their ``NAME``.
        faces: Those to drive. ``left`` and ``right`` are the reservoirs, pores -1 and 0. On ``front`` and ``back``
            (in y), and ``bottom`` and ``top`` (in z), each pore within half a median throat of it is on the boundary.
    """
    check_faces(faces, [*_RESERVOIRS.values(), *_OTHER_FACES])
    link_file = _throat_file(Path(path))
    node_file = link_file.with_name(link_file.name.removesuffix(THROATS) + "_node1.dat")
    (_, *size), pores, _ = _counted(node_file, 4, 4, is_ragged=True)
    _, throats, lines = _counted(link_file, 1, 6)
    ends, (radius, shape, length) = throats[:, 1:3], throats[:, 3:].T
    require(link_file, lines, np.isin(ends, range(-1, len(pores) + 1)).all(1), f"{node_file.name} has no such pore")
    require(link_file, lines, (throats[:, 3:] > 0).all(1), "its radius, shape factor and length must be positive")

    # Valvatne and Blunt (2004): k A^2 G for a triangle, a square and a circle, whose area A is r^2 / 4G.
    factor = np.select([shape <= np.sqrt(3) / 36, shape < 0.07], [0.6, 0.5623], 0.5)
    edges = pd.DataFrame(throats[:, :3].astype(int), columns=["edge", "source", "target"])
    edges = edges.assign(radius=radius, length=length, conductance=factor * radius**4 / (16 * shape * length))
    points = np.vstack([np.multiply([[0, 0.5, 0.5], [1, 0.5, 0.5]], size), pores[:, 1:]])
    vertices = pd.DataFrame(points, columns=["x", "y", "z"])
    vertices.insert(0, "vertex", np.arange(-1, len(pores) + 1))
    vertices["face"] = vertices.vertex.map(_RESERVOIRS)
    for face in (face for face in faces if face in _OTHER_FACES):
        axis, end = _OTHER_FACES[face]
        is_near = np.abs(points[:, axis] - end * size[axis]) <= np.median(length) / 2
        vertices.loc[is_near & (vertices.vertex > 0), "face"] = face
    shut = [pore for pore, face in _RESERVOIRS.items() if face not in faces]
    return driven(link_file, edges[~np.isin(ends, shut).any(1)], vertices[~vertices.vertex.isin(shut)], faces)


def _throat_file(path: Path) -> Path:
    if not path.is_dir():
        return path.with_name((path.name.rpartition("_")[0] if path.suffix == ".dat" else path.name) + THROATS)
    if len(found := sorted(path.glob(f"*{THROATS}"))) != 1:
        raise InputError(f"{path} must hold one file *{THROATS}, not [{listing(each.name for each in found)}].")
    return found[0]


def _counted(path: Path, heading: int, width: int, is_ragged: bool = False) -> tuple[np.ndarray, np.ndarray, list]:
    """The first line, which starts with the number of rows; those rows; and their lines."""
    lines = lines_of(path)
    first, rows = numbers(path, lines[:1], heading)[0], numbers(path, lines := lines[1:], width, is_ragged)
    if len(rows) != first[0]:
        raise InputError(f"{path} has {len(rows)} rows, but its first line says {first[0]:g}.")
    require(path, lines, rows[:, 0] == np.arange(1, len(rows) + 1), "the rows are not numbered in order from 1")
    return first, rows, lines
