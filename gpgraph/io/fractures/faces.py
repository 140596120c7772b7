"""From a sample's vertices, some of which lie on its faces, to the graph that carries flow between those."""

from collections.abc import Collection, Sequence
from pathlib import Path

import networkx as nx
import pandas as pd

from gpgraph.base.errors import InputError, listing
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.pruning import pruned

LEFT_TO_RIGHT = ("left", "right")


def check_faces(faces: Sequence[str], known: Collection[str]) -> None:
    if isinstance(faces, str) or len(set(faces)) < 2 or not set(faces) <= set(known):
        raise InputError(f"faces must list at least two of {listing(known)}, not {faces!r}.")


def driven(
    path: Path, edges: pd.DataFrame, vertices: pd.DataFrame, faces: Sequence[str], advice: str = ""
) -> FlowGraph:
    """The boundary is the vertices whose ``face`` is among ``faces``."""
    vertices = vertices.assign(boundary=vertices.face.isin(faces))
    face_of = dict(zip(vertices.vertex[vertices.boundary], vertices.face[vertices.boundary], strict=True))
    clusters = list(nx.connected_components(nx.Graph(zip(edges.source, edges.target, strict=True))))
    reached = [{face_of[vertex] for vertex in cluster if vertex in face_of} for cluster in clusters]
    if idle := [face for face in faces if not any(face in each and len(each) > 1 for each in reached)]:
        largest = vertices[vertices.vertex.isin(max(clusters, key=len, default=()))]
        spans = [f"{axis} {largest[axis].min():.9g} to {largest[axis].max():.9g}" for axis in "xyz" if axis in largest]
        extent = f" The largest cluster spans {', '.join(spans)}." if spans and clusters else ""
        raise InputError(
            f"{path} carries no flow through {listing(idle)}: no cluster joins that to another of the driven faces."
            f"{extent}{advice}"
        )
    try:
        return FlowGraph(*pruned(edges, vertices, None, dead_ends=True))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
