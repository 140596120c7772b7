"""Random two-dimensional fracture networks."""

from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph
from gpgraph.datasets.dataset import Dataset
from gpgraph.datasets.physics import Physics
from gpgraph.exceptions import InputError

_SIDE = 10.0  # m
_CUBIC_LAW = 1000 * 9.81 / (12 * 1e-3)  # density * gravity / (12 * viscosity) of water, in 1 / (m s)
_ATTEMPTS = 100


def fracture_network(fractures: int = 32, *, heads: str = "free", snapshots: int = 30, seed: int = 0) -> Dataset:
    """Two sets of straight fractures in a 10 m square of rock, with water flowing by the cubic law.

    Vertices are where fractures cross each other or, on the boundary, the square's left and right sides. Only the
    largest cluster that joins the two sides is kept, without its dead ends. Heads are in m and fluxes in m^2/s.

    Args:
        fractures: How many to draw. The default gives 70 to 200 edges.
        heads: ``"free"``: each boundary head is uniform on [0, 1]. ``"drop"``: the right side is at 0 and the left
            at a head that is uniform on [1, 256].
        snapshots: How many states to solve.
        seed: Seeds the network and the heads.
    """
    if heads not in ("free", "drop"):
        raise InputError(f"heads must be 'free' or 'drop', not {heads!r}.")
    rng = np.random.default_rng(seed)
    for _ in range(_ATTEMPTS):
        backbone = _backbone(_draw(fractures, rng))
        if backbone is not None:
            break
    else:
        raise InputError(f"{fractures} fractures did not join the two sides in {_ATTEMPTS} draws. Ask for more.")
    names = {node: f"v{i}" for i, node in enumerate(backbone)}
    vertices = pd.DataFrame([{"vertex": names[node], **data} for node, data in backbone.nodes(data=True)])
    edges = pd.DataFrame(
        {"edge": f"e{i}", "source": names[u], "target": names[v], **data}
        for i, (u, v, data) in enumerate(backbone.edges(data=True))
    )
    physics = Physics(
        FlowGraph.from_tables(edges, vertices), (_CUBIC_LAW * edges.aperture**3 / edges.length).to_numpy()
    )
    on_left = (vertices.x[vertices.boundary] < _SIDE / 2).to_numpy()
    if heads == "free":
        return Dataset.solved(physics, rng.random((snapshots, len(on_left))))
    return Dataset.solved(physics, rng.uniform(1, 256, (snapshots, 1)) * on_left)


def _draw(count: int, rng: np.random.Generator) -> nx.Graph:
    angle = np.where(np.arange(count) % 2, 0.9, -0.3) + rng.normal(0, 0.25, count)
    span = rng.uniform(0.4, 1.1, (count, 1)) * _SIDE * np.c_[np.cos(angle), np.sin(angle)]
    start = rng.uniform([-0.1 * _SIDE, 0], [1.1 * _SIDE, _SIDE], (count, 2)) - span / 2
    aperture = rng.lognormal(np.log(2e-4), 0.3, count)
    # The two sides are traces as well, which carry no flow.
    start = np.r_[start, [[0, 0], [_SIDE, 0]]]
    span = np.r_[span, [[0, _SIDE]] * 2]

    def cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]

    with np.errstate(divide="ignore", invalid="ignore"):  # a trace is parallel to itself
        along = cross(start[None] - start[:, None], span[None]) / cross(span[:, None], span[None])
        points = start[:, None] + along[..., None] * span[:, None]
    meets = (np.abs(along - 0.5) <= 0.5) & (np.abs(points - _SIDE / 2) <= _SIDE / 2 + 1e-9).all(-1)
    meets &= meets.T
    G = nx.Graph()
    for i in range(count):
        others = sorted(np.flatnonzero(meets[i]), key=along[i].__getitem__)
        for j in others:
            G.add_node((min(i, j), max(i, j)), boundary=bool(j >= count), x=points[i, j, 0], y=points[i, j, 1])
        for j, k in pairwise(others):
            length = float(np.linalg.norm(points[i, j] - points[i, k]))
            G.add_edge((min(i, j), max(i, j)), (min(i, k), max(i, k)), length=length, aperture=aperture[i])
    return G


def _backbone(G: nx.Graph) -> nx.Graph | None:
    while dead := [node for node, degree in G.degree if degree < 2 - G.nodes[node]["boundary"]]:
        G.remove_nodes_from(dead)
    G.remove_nodes_from(set(G) - max(nx.connected_components(G), key=len, default=set()))
    sides = {data["x"] > _SIDE / 2 for _, data in G.nodes(data=True) if data["boundary"]}
    return G if len(sides) == 2 else None
