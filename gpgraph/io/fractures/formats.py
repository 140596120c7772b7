"""Which of the readers a path is for."""

from collections.abc import Callable
from pathlib import Path

from gpgraph.inputs.graph import FlowGraph
from gpgraph.io.fractures.columns import read_json
from gpgraph.io.fractures.dfnworks import INTERSECTIONS, from_dfnworks
from gpgraph.io.fractures.statoil import from_statoil
from gpgraph.io.fractures.traces import from_traces


def fracture_reader(path: Path) -> Callable[..., FlowGraph] | None:
    suffix = path.suffix.lower()
    if path.name == INTERSECTIONS or (path / INTERSECTIONS).is_file() or (path / "dfnGen_output").is_dir():
        return from_dfnworks
    if path.is_dir() or path.name.endswith(("_link1.dat", "_link2.dat", "_node1.dat", "_node2.dat")):
        return from_statoil
    if suffix == ".json" and path.is_file():
        found = read_json(path)
        return from_dfnworks if "nodes" in found else from_traces if "features" in found else None
    return from_traces if suffix in (".geojson", ".csv") else None
