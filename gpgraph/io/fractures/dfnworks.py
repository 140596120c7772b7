"""A discrete fracture network from dfnWorks."""

from collections.abc import Sequence
from itertools import combinations
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.base.errors import InputError, listing
from gpgraph.inputs.graph import FlowGraph
from gpgraph.io.fractures.columns import is_number, lines_of, numbers, read_json, require
from gpgraph.io.fractures.faces import LEFT_TO_RIGHT, check_faces, driven

INTERSECTIONS = "intersection_list.dat"
_FACES = {-1: "top", -2: "bottom", -3: "left", -4: "front", -5: "right", -6: "back"}
_ENDS = ("s", "t")
_SHORTEST = 1e-6  # of the longest edge; two intersections can have the same centre


def from_dfnworks(folder: str | PathLike, *, faces: Sequence[str] = LEFT_TO_RIGHT) -> FlowGraph:
    """A fracture network's graph: a vertex for each intersection, and an edge between any two on one fracture.

    An edge's guess is permeability times aperture times the mean length of its intersections, over their distance.
    What can carry no flux is dropped, with a warning that says how much.

    Args:
        folder: dfnWorks' output, with ``intersection_list.dat`` and ``fracture_info.dat`` in it or in its
            ``dfnGen_output``. Or the file of ``dump_json_graph``, whose faces are ``s`` and ``t``.
        faces: Those to drive, of ``left, right, front, back, top`` and ``bottom``. Each intersection with one is a
            boundary vertex, and the vertices' column ``face`` says which.
    """
    check_faces(faces, _FACES.values())
    if (path := Path(folder)).suffix.lower() == ".json":
        if tuple(faces) != LEFT_TO_RIGHT:
            raise InputError(f"{path} has its own faces, 's' and 't'. To choose others, read dfnWorks' output folder.")
        return _from_node_link(path)
    if (path := path.parent if path.name == INTERSECTIONS else path).joinpath("dfnGen_output").is_dir():
        path /= "dfnGen_output"
    fractures = _table(path / "fracture_info.dat", ["num_connections", "perm", "aperture"])
    rows = _table(path / INTERSECTIONS, ["f1", "f2", "x", "y", "z", "length"], len(fractures))
    vertices = rows.assign(vertex=np.arange(len(rows)), face=rows.f2.map(_FACES))
    vertices = vertices[(vertices.f2 > 0) | vertices.face.isin(faces)].astype({"f1": int, "f2": int})
    on = pd.concat([vertices.f1, vertices.f2[vertices.f2 > 0]]).sort_index()
    pairs = [(*ends, fracture) for fracture, members in on.groupby(on) for ends in combinations(members.index, 2)]
    source, target, fracture = np.array(pairs, dtype=int).reshape(-1, 3).T
    points, widths = rows[["x", "y", "z"]].to_numpy(), rows.length.to_numpy()
    length = np.linalg.norm(points[source] - points[target], axis=1)
    aperture, permeability = (fractures[name].to_numpy()[fracture - 1] for name in ("aperture", "perm"))
    edges = pd.DataFrame({"edge": np.arange(len(pairs)), "source": source, "target": target, "fracture": fracture})
    guess = permeability * aperture * (widths[source] + widths[target]) / 2 / _not_zero(length)
    edges = edges.assign(length=length, aperture=aperture, conductance=guess)
    return driven(path, edges, vertices[["vertex", "x", "y", "z", "f1", "f2", "length", "face"]], faces)


def _table(path: Path, columns: list[str], fractures: int | None = None) -> pd.DataFrame:
    if (lines := lines_of(path)) and not is_number((header := lines[0][1])[0]):
        if len(header) != len(columns) or (set(header) == set(columns) and header != columns):
            raise InputError(f"{path} has the columns {listing(header)}, not {listing(columns)}.")
        lines = lines[1:]
    table = pd.DataFrame(numbers(path, lines, len(columns)), columns=columns)
    sizes = table.filter(["perm", "aperture", "length"])
    require(path, lines, (sizes > 0).all(axis=1).to_numpy(), f"{' and '.join(sizes)} must be positive")
    if fractures is not None:
        known = range(1, fractures + 1)
        is_known = table.f1.isin(known) & table.f2.isin([*known, *_FACES]) & (table.f1 != table.f2)
        require(path, lines, is_known.to_numpy(), f"it joins no two of the {fractures} fractures, nor one to a face")
    return table


def _not_zero(length: np.ndarray) -> np.ndarray:
    return np.maximum(length, _SHORTEST * length.max(initial=0))


def _from_node_link(path: Path) -> FlowGraph:
    found = read_json(path)
    try:
        form, nodes = found["graph"]["representation"], {node["id"]: node for node in found["nodes"]}
        links = found["links" if "links" in found else "edges"]
        pairs = [(link["source"], link["target"]) for link in links]
        if form not in ("intersection", "fracture"):
            raise InputError(f"{path} is a {form!r} graph. Dump the 'intersection' or the 'fracture' graph.")
        touching = [(a, b) for pair in pairs for a, b in (pair, pair[::-1]) if b in _ENDS]
        face = dict(touching)
        if both := [a for a, b in touching if face[a] != b]:
            raise InputError(f"{path}: {listing(both)} touch both 's' and 't', so they cannot be given one potential.")
        rows = [
            {"source": a, "target": b, **_sizes(form, link, nodes[a], nodes[b])}
            for (a, b), link in zip(pairs, links, strict=True)
            if a not in _ENDS and b not in _ENDS
        ]
        edges = pd.DataFrame(rows, columns=["source", "target", "length", "conductance"]).rename_axis("edge")
        edges["conductance"] /= _not_zero(edges.length.to_numpy(float))
    except (KeyError, TypeError, ZeroDivisionError) as error:
        raise InputError(f"{path} is not a graph from dfnWorks' dump_json_graph: {error!r}.") from error
    inner = [node | {"vertex": name, "face": face.get(name)} for name, node in nodes.items() if name not in _ENDS]
    vertices = pd.DataFrame(inner).filter(["vertex", "x", "y", "z", "length", "face"])
    return driven(path, edges.reset_index(), vertices, _ENDS)


def _sizes(form: str, link: dict[str, Any], first: dict[str, Any], second: dict[str, Any]) -> dict[str, float]:
    """An edge's length, and its conductance at unit length."""
    if form == "fracture":
        resistances = (1 / (node.get("perm", 1.0) * node.get("b", 1.0)) for node in (first, second))
        return {"length": 1.0, "conductance": 2 / sum(resistances)}
    area = link.get("area", link.get("b", 1.0) * (first["length"] + second["length"]) / 2)
    return {"length": link["length"], "conductance": link.get("perm", 1.0) * area}
