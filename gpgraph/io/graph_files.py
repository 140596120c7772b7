"""A graph from the file of any program that gpgraph reads."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from gpgraph.data.graph import FlowGraph
from gpgraph.io.epanet.graph import from_epanet
from gpgraph.io.fractures.formats import fracture_reader
from gpgraph.io.logs.naming import kind_and_unit
from gpgraph.io.logs.source import Source
from gpgraph.io.text.notices import notice
from gpgraph.io.vessels.centreline import from_centreline
from gpgraph.io.vessels.svzerod import read_svzerod
from gpgraph.models.objectives import keywords


def read_graph_file(path: Path, source: Source) -> FlowGraph:
    """The ``source`` of the readings gives the encoding, and in its ``case.json`` the reader's arguments."""
    reader = fracture_reader(path, source.encoding)
    if reader:
        return reader(path, **{"encoding": source.encoding} | _arguments(reader, source))
    if path.suffix.lower() == ".json":
        return read_svzerod(path, encoding=source.encoding).graph
    if path.suffix.lower() != ".vtp":
        return from_epanet(path, encoding=source.encoding)
    options = _arguments(from_centreline, source)
    has_sources = any((kind_and_unit(name) or [""])[0] == "sources" for name in source.names)
    if has_sources and "drain_potential" not in options:  # a tree that is driven by a source has outlets that drain
        notice(f"{path}: the outlets are taken to drain to 0. To change that, give drain_potential in case.json.")
        options["drain_potential"] = 0.0
    return from_centreline(path, **options)


def _arguments(reader: Callable[..., FlowGraph], source: Source) -> dict[str, Any]:
    return {name: value for name, value in source.case().items() if name in keywords(reader)}
