"""Which of the readers a path is for."""

from collections.abc import Callable
from pathlib import Path

from gpgraph.data.graph import FlowGraph
from gpgraph.io.fractures.dfnworks import FRACTURES, INTERSECTIONS, from_dfnworks
from gpgraph.io.fractures.geojson import is_geojson
from gpgraph.io.fractures.statoil import from_statoil
from gpgraph.io.fractures.traces import from_traces
from gpgraph.io.room import check_room_to_read
from gpgraph.io.text.documents import read_json
from gpgraph.io.text.notices import quietly


def fracture_reader(path: Path, encoding: str | None = None) -> Callable[..., FlowGraph] | None:
    suffix = path.suffix.lower()
    is_output = (path / INTERSECTIONS).is_file() or (path / "dfnGen_output").is_dir()
    if is_output or path.name.endswith((INTERSECTIONS, FRACTURES)):
        return from_dfnworks
    if path.is_dir() or path.name.endswith(("_link1.dat", "_link2.dat", "_node1.dat", "_node2.dat")):
        return from_statoil
    if suffix == ".json" and path.is_file():
        check_room_to_read(path, "edges")
        with quietly():
            found = read_json(path, encoding)
        return from_dfnworks if "nodes" in found else from_traces if is_geojson(found) else None
    return from_traces if suffix in (".geojson", ".csv") else None
