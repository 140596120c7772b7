"""Circuits."""

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph
from gpgraph.datasets.dataset import Dataset
from gpgraph.datasets.physics import SHAPES, Physics
from gpgraph.exceptions import InputError, listing


def series_circuit(resistors: int = 3, *, snapshots: int = 30, seed: int = 0) -> Dataset:
    """Linear resistors in series, with standard normal voltages at the two ends."""
    rng = np.random.default_rng(seed)
    names = [f"v{i}" for i in range(resistors + 1)]
    edges = pd.DataFrame({"edge": [f"e{i}" for i in range(resistors)], "source": names[:-1], "target": names[1:]})
    x = np.arange(resistors + 1.0)
    vertices = pd.DataFrame({"vertex": names, "boundary": (x == 0) | (x == resistors), "x": x, "y": 0.0})
    physics = Physics(FlowGraph.from_tables(edges, vertices), rng.lognormal(0, 0.5, resistors))
    return Dataset.solved(physics, rng.standard_normal((snapshots, 2)))


def lattice(
    rows: int = 5,
    columns: int | None = None,
    *,
    law: str = "linear",
    terminals: int | None = None,
    snapshots: int = 30,
    seed: int = 0,
) -> Dataset:
    """A grid of resistors with lognormal conductances, fed through terminals on its left and right sides.

    Args:
        rows: Vertices in a column of the grid.
        columns: Vertices in a row; by default as many as ``rows``.
        law: ``"linear"``, ``"turbulent"`` (a square root), ``"saturating"``, ``"stiffening"`` or ``"rectifying"``.
            The last three bend differently on every edge.
        terminals: How many on each side, evenly spread; by default one for each row. Their voltages are uniform
            on [0, 1].
        snapshots: How many states to solve.
        seed: Seeds the network and the voltages.
    """
    columns = columns or rows
    terminals = terminals or rows
    if law not in SHAPES:
        raise InputError(f"law must be one of {listing(SHAPES)}, not {law!r}.")
    if not 1 <= terminals <= rows:
        raise InputError(f"terminals must lie between 1 and rows ({rows}), not {terminals}.")
    rng = np.random.default_rng(seed)
    grid = np.arange(rows * columns).reshape(rows, columns)
    fed = ((np.arange(terminals) + 0.5) * rows / terminals).astype(int)
    left, right = grid.size + np.arange(2 * terminals).reshape(2, terminals)
    source = np.r_[grid[:, :-1].ravel(), grid[:-1].ravel(), left, grid[fed, -1]]
    target = np.r_[grid[:, 1:].ravel(), grid[1:].ravel(), grid[fed, 0], right]
    names = np.array([f"v{i}" for i in range(grid.size + 2 * terminals)], dtype=object)
    edges = pd.DataFrame(
        {"edge": [f"e{i}" for i in range(len(source))], "source": names[source], "target": names[target]}
    )
    vertices = pd.DataFrame(
        {
            "vertex": names,
            "boundary": np.arange(len(names)) >= grid.size,
            "x": np.r_[grid.ravel() % columns, np.repeat([-1, columns], terminals)],
            "y": np.r_[grid.ravel() // columns, fed, fed],
        }
    )
    conductance = rng.lognormal(0, 0.5, len(edges))
    bend = rng.uniform(0.6, 1.6, len(edges))
    physics = Physics(FlowGraph.from_tables(edges, vertices), conductance, law, bend)
    return Dataset.solved(physics, rng.random((snapshots, 2 * terminals)))
