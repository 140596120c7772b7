"""From a sample's vertices, some of which lie on its faces, to the graph that carries flow between those."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph
from gpgraph.data.pruning import pruned
from gpgraph.exceptions import InputError, listing
from gpgraph.io.proximity import clusters

LEFT_TO_RIGHT = ("left", "right")


def check_faces(faces: Sequence[str], known: Collection[str]) -> None:
    is_list = pd.api.types.is_list_like(faces) and all(isinstance(face, str) for face in faces)
    if not is_list or len(set(faces)) < 2 or not set(faces) <= set(known):
        raise InputError(f"faces must list at least two of {listing(known)}, not {faces!r}.")


def driven(
    path: Path, edges: pd.DataFrame, vertices: pd.DataFrame, faces: Sequence[str], advice: str = ""
) -> FlowGraph:
    """The boundary is the vertices whose ``face`` is among ``faces``."""
    vertices = vertices.assign(boundary=vertices.face.isin(faces))
    names = pd.Index(vertices.vertex)
    ends = np.array([names.get_indexer(edges.source), names.get_indexer(edges.target)])
    cluster = clusters(ends, len(names))

    reached = vertices.assign(cluster=cluster)[vertices.boundary].drop_duplicates(["cluster", "face"])
    joined = set(reached.face[reached.cluster.duplicated(keep=False)])
    idle = [face for face in faces if face not in joined]
    if idle:
        raise InputError(
            f"{path} carries no flow through {listing(idle)}: no cluster joins that to another of the driven faces."
            f"{_largest_extent(vertices, cluster) if len(edges) else ''}{advice}"
        )
    try:
        return FlowGraph(*pruned(edges, vertices, None, dead_ends=True))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _largest_extent(vertices: pd.DataFrame, cluster: np.ndarray) -> str:
    largest = vertices[cluster == np.bincount(cluster).argmax()]
    spans = [f"{axis} {largest[axis].min():.9g} to {largest[axis].max():.9g}" for axis in "xyz" if axis in largest]
    return f" The largest cluster spans {', '.join(spans)}." if spans else ""
