"""A discrete fracture network from dfnWorks."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph
from gpgraph.exceptions import InputError, listing
from gpgraph.io.fractures.columns import Lines, is_number, lines_of, numbers, require
from gpgraph.io.fractures.faces import LEFT_TO_RIGHT, check_faces, driven
from gpgraph.io.room import check_room, check_room_to_read
from gpgraph.io.text.documents import read_json
from gpgraph.io.text.locking import one_at_a_time
from gpgraph.io.text.notices import notice

INTERSECTIONS = "intersection_list.dat"
FRACTURES = "fracture_info.dat"
MAX_INTERSECTIONS = 2_000  # on one fracture
MAX_EDGES = 5_000_000
_FACES = {-1: "top", -2: "bottom", -3: "left", -4: "front", -5: "right", -6: "back"}
_ENDS = ("s", "t")
_SHORTEST = 1e-6  # of the longest; two intersections can have the same centre, and one can be a point
_FILL_IN = "DFNGen writes 0 until they are filled in: call the DFN's dump_hydraulic_values() first."


@one_at_a_time
def from_dfnworks(
    folder: str | PathLike, *, faces: Sequence[str] = LEFT_TO_RIGHT, encoding: str | None = None
) -> FlowGraph:
    """A fracture network's graph: a vertex for each intersection, and an edge between any two on one fracture.

    An edge's guess is permeability times aperture times the mean length of its intersections, over their distance.
    What can carry no flux is dropped, with a warning that says how much.

    Args:
        folder: dfnWorks' output, with ``intersection_list.dat`` and ``fracture_info.dat`` in it or in its
            ``dfnGen_output``; or a ``PREFIX_fracture_info.dat`` there. Or the file of ``dump_json_graph``, whose faces
            are ``s`` and ``t``.
        faces: Those to drive, of ``left, right, front, back, top`` and ``bottom``. Each intersection with one is a
            boundary vertex, and the vertices' column ``face`` says which.
        encoding: That of the files, if it is neither Unicode nor Western European.
    """
    check_faces(faces, _FACES.values())
    path = Path(folder)
    if path.suffix.lower() == ".json":
        if set(faces) != set(LEFT_TO_RIGHT):
            raise InputError(f"{path} has its own faces, 's' and 't'. To choose others, read dfnWorks' output folder.")
        return _from_node_link(path, encoding)

    fracture_file = _fracture_file(path)
    fractures = _fractures(fracture_file, encoding)
    rows = _intersections(fracture_file.with_name(INTERSECTIONS), len(fractures), encoding)
    vertices = rows.assign(vertex=np.arange(len(rows)), face=rows.f2.map(_FACES))
    vertices = vertices[(vertices.f2 > 0) | vertices.face.isin(faces)]
    edges = _cliques(fracture_file.parent, vertices)

    points = rows[["x", "y", "z"]].to_numpy()
    widths = _not_zero(rows.length.to_numpy())
    edges["length"] = np.linalg.norm(points[edges.source] - points[edges.target], axis=1)
    if "aperture" in fractures:
        edges["aperture"] = fractures.aperture.to_numpy()[edges.fracture - 1]
    transmissivity = fractures.transmissivity.to_numpy()[edges.fracture - 1]
    mean_width = (widths[edges.source] + widths[edges.target]) / 2
    edges["conductance"] = transmissivity * mean_width / _not_zero(edges.length.to_numpy())
    columns = ["vertex", "x", "y", "z", "f1", "f2", "length", "face"]
    return driven(fracture_file.parent, edges, vertices[columns], faces)


def _fracture_file(path: Path) -> Path:
    if path.name.endswith(FRACTURES):
        return path
    if path.name == INTERSECTIONS:
        return path.with_name(FRACTURES)
    inner = path / "dfnGen_output"
    return (inner if (inner / INTERSECTIONS).is_file() else path) / FRACTURES


def _table(path: Path, columns: list[str], encoding: str | None) -> tuple[pd.DataFrame, Lines]:
    lines = lines_of(path, encoding)
    header = lines[0][1].lower().split() if lines else []
    if header and not any(map(is_number, header)):
        if len(header) != len(columns):
            raise InputError(f"{path} has the columns {listing(header)}, not {listing(columns)}.")
        lines = lines[1:]
    names = header if set(header) == set(columns) else columns
    return pd.DataFrame(numbers(path, lines, len(columns)), columns=names), lines


def _fractures(path: Path, encoding: str | None) -> pd.DataFrame:
    """Each one's ``transmissivity``, up to a common factor, and its ``aperture`` if that is known."""
    table, lines = _table(path, ["num_connections", "perm", "aperture"], encoding)
    if not table.perm.any() and not table.aperture.any():
        notice(f"{path} has no permeabilities or apertures, so the guesses go by the geometry alone. {_FILL_IN}")
        return pd.DataFrame({"transmissivity": np.ones(len(table))})
    given = table[[name for name in ("perm", "aperture") if table[name].any()]]
    require(path, lines, (given > 0).all(axis=1).to_numpy(), f"{' and '.join(given)} must be positive")

    # Between parallel plates, as in dfnWorks, each follows from the other.
    aperture = table.aperture if "aperture" in given else np.sqrt(12 * table.perm)
    permeability = table.perm if "perm" in given else aperture**2 / 12
    return pd.DataFrame({"aperture": aperture, "transmissivity": permeability * aperture})


def _intersections(path: Path, fractures: int, encoding: str | None) -> pd.DataFrame:
    table, lines = _table(path, ["f1", "f2", "x", "y", "z", "length"], encoding)
    require(path, lines, table.length.to_numpy() >= 0, "its length is negative")
    known = range(1, fractures + 1)
    is_known = table.f1.isin(known) & table.f2.isin([*known, *_FACES]) & (table.f1 != table.f2)
    require(path, lines, is_known.to_numpy(), f"it joins no two of the {fractures} fractures, nor one to a face")
    return table.astype({"f1": int, "f2": int})


def _cliques(path: Path, vertices: pd.DataFrame) -> pd.DataFrame:
    """An edge between any two intersections on one fracture."""
    fracture_of = pd.concat([vertices.f1, vertices.f2[vertices.f2 > 0]]).sort_index()
    counts = fracture_of.value_counts()
    total = int((counts * (counts - 1) // 2).sum())
    advice = "Generate a smaller domain, or leave out the smallest fractures."
    if counts.max() > MAX_INTERSECTIONS:
        raise InputError(
            f"{path}: fracture {counts.idxmax()} has {counts.max():,} intersections, and an edge joins any two of "
            f"them; the limit is {MAX_INTERSECTIONS:,} on a fracture. {advice}"
        )
    if total > MAX_EDGES:
        raise InputError(f"{path}: its intersections make {total:,} edges; the limit is {MAX_EDGES:,}. {advice}")
    check_room(f"{path}: a graph of {total:,} edges", total, "fractures")

    cliques = [np.empty((0, 3), int)]
    for fracture, members in fracture_of.groupby(fracture_of).groups.items():
        pairs = members.to_numpy()[np.column_stack(np.triu_indices(len(members), 1))]
        cliques.append(np.c_[pairs, np.full(len(pairs), fracture)])
    edges = pd.DataFrame(np.concatenate(cliques), columns=["source", "target", "fracture"])
    return edges.rename_axis("edge").reset_index()


def _not_zero(lengths: np.ndarray) -> np.ndarray:
    return np.maximum(lengths, _SHORTEST * lengths.max(initial=0) or 1.0)


def _from_node_link(path: Path, encoding: str | None) -> FlowGraph:
    check_room_to_read(path, "fractures")
    found = read_json(path, encoding)
    try:
        edges, vertices = _node_link_tables(found)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is not a graph from dfnWorks' dump_json_graph: {error!r}.") from error
    check_room(f"{path}: a graph of {len(edges):,} edges", len(edges), "fractures")
    return driven(path, edges, vertices, _ENDS)


def _node_link_tables(found: dict[str, Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    form = found["graph"]["representation"]
    if form not in ("intersection", "fracture"):
        raise InputError(f"It is a {form!r} graph. Dump the 'intersection' or the 'fracture' graph.")
    nodes = {node["id"]: node for node in found["nodes"]}
    rows = []
    face = dict[Any, str]()
    for link in found["links" if "links" in found else "edges"]:
        source = link["source"]
        target = link["target"]
        if source in _ENDS or target in _ENDS:
            vertex, end = (source, target) if target in _ENDS else (target, source)
            if face.setdefault(vertex, end) != end:
                raise InputError(
                    f"{listing([vertex])} touch both 's' and 't', so they cannot be given one potential. "
                    "Dump the 'intersection' graph, or read the output folder."
                )
        else:
            rows.append((source, target, *_sizes(form, link, nodes[source], nodes[target])))

    edges = pd.DataFrame(rows, columns=["source", "target", "length", "conductance"])
    edges["conductance"] /= _not_zero(edges.length.to_numpy(float))
    inner = [node | {"vertex": name, "face": face.get(name)} for name, node in nodes.items() if name not in _ENDS]
    vertices = pd.DataFrame(inner, columns=None if inner else ["vertex", "face"])
    vertices = vertices.filter(["vertex", "x", "y", "z", "length", "face"])
    vertices = vertices.astype(dict.fromkeys(vertices.columns.intersection(["x", "y", "z"]), float))
    return edges.rename_axis("edge").reset_index(), vertices


def _sizes(form: str, link: dict[str, Any], first: dict[str, Any], second: dict[str, Any]) -> tuple[float, float]:
    """An edge's length, and its conductance at unit length."""
    if form == "fracture":
        resistances = [1 / (_size(node, "perm") * _size(node, "b")) for node in (first, second)]
        return 1.0, 2 / sum(resistances)
    area = _size(link, "area") if "area" in link else _size(link, "b") * (first["length"] + second["length"]) / 2
    return float(link["length"]), _size(link, "perm") * area


def _size(entry: dict[str, Any], key: str) -> float:
    size = float(entry.get(key, 1.0))
    if not 1e-60 < size < 1e60:
        where = [entry[name] for name in ("id", "source", "target") if name in entry]
        raise InputError(f"{key!r} at {listing(where)} is {size:g}, and must be positive. {_FILL_IN}")
    return size
