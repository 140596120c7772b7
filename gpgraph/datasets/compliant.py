"""A tree of arteries that swell with each beat, solved in time by a method that the model does not use."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from gpgraph.data.arguments import check_count, check_positive
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.datasets.arteries import BASE_FLOW, DENSITY, MMHG, VISCOSITY, pulse
from gpgraph.datasets.dataset import Dataset
from gpgraph.datasets.physics import Physics
from gpgraph.exceptions import InputError

_CELLS = 9
_LEAST_STEPS = 2000
# mmHg, and mmHg s/mL of all outlets together
_VENOUS = 5.0
_RESISTANCE = 1.2


@dataclass(frozen=True)
class Beat(Dataset):
    """One cycle of a network that stores. ``fluxes`` are at the edges' middles.

    Attributes:
        truth: Each edge's ``resistance``, ``inertia`` and ``capacity``, which the graph only guesses.
        fluxes_at_source: What enters each edge.
        fluxes_at_target: What leaves it.
    """

    truth: pd.DataFrame = field(kw_only=True)
    fluxes_at_source: pd.DataFrame = field(kw_only=True)
    fluxes_at_target: pd.DataFrame = field(kw_only=True)


def compliant_tree(
    outlets: int = 8, *, frames: int = 100, period: float = 0.9, error: float = 0.15, seed: int = 0
) -> Beat:
    """One heartbeat in a branching tree of elastic vessels, driven by its inflow. Each outlet is a Windkessel.

    Pressures are in mmHg, fluxes in mL/s and times in s. The vessels are ``e0, e1, ...``, each with the ``length`` and
    ``area`` that an image would give, and guesses from those. The inflow is the source at ``v0``.

    Args:
        outlets: How many; the tree has ``2 outlets - 1`` vessels.
        frames: Evenly spaced frames in the beat.
        period: Its duration.
        error: The standard deviation of the logarithm of each vessel's true area and stiffness about its guess. The
            outlets differ by twice that.
        seed: Seeds the tree, which is the same for any ``frames`` and ``period``.
    """
    check_count(outlets, "outlets")
    check_count(frames, "frames", least=4)
    check_positive(period, "period")
    if not 0 <= error < 1:
        raise InputError(f"error must be at least 0 and below 1, not {error!r}.")
    rng = np.random.default_rng(seed)
    edges, vertices = _geometry(outlets, rng)
    graph = FlowGraph.from_tables(edges, vertices)
    length = edges.length.to_numpy()
    area = edges.area.to_numpy() * rng.lognormal(0, error, len(edges))
    speed = 700 * area**-0.15 * rng.lognormal(0, error / 2, len(edges))  # cm/s; narrow arteries are stiffer
    drain, relaxation = (size * rng.lognormal(0, 2 * error, outlets) for size in (_RESISTANCE * outlets, 0.6))
    share = 0.1 * rng.lognormal(0, error, outlets)
    truth = pd.DataFrame(0.0, graph.edges, ["resistance", "inertia", "capacity"])
    truth["resistance"] = np.r_[
        8 * np.pi * VISCOSITY * length / area**2 / MMHG, (np.c_[share, 1 - share].T * drain).T.ravel()
    ]
    truth.iloc[: len(edges), 1:] = np.c_[DENSITY * length / area / MMHG, MMHG * area * length / (DENSITY * speed**2)]
    stores = np.r_[np.zeros(len(vertices) + 1), relaxation / drain]

    index = pd.RangeIndex(frames, name="snapshot")
    times = np.arange(frames) * period / frames
    potentials, *fluxes = _periodic_flow(graph, truth, stores, frames, period)
    middle, at_source, at_target = (pd.DataFrame(values, index, graph.edges) for values in fluxes)
    return Beat(
        graph,
        pd.DataFrame(potentials + _VENOUS, index, graph.vertices),
        middle,
        Physics(graph, 1 / truth.resistance.to_numpy()),
        times,
        period,
        pd.DataFrame({"v0": _inflow(times / period)}, index),
        truth=truth,
        fluxes_at_source=at_source,
        fluxes_at_target=at_target,
    )


def _inflow(phase: np.ndarray) -> np.ndarray:
    """With the tail that the next beat sends ahead, so that the cycle closes smoothly."""
    return pulse(phase) + pulse(phase - 1) - BASE_FLOW


def _periodic_flow(
    graph: FlowGraph, truth: pd.DataFrame, stores: np.ndarray, frames: int, period: float
) -> list[np.ndarray]:
    """Potentials, and fluxes at the middles, sources and targets, by finite volumes and the trapezoidal rule.

    The unknowns ``x`` are the nodes' pressures and the cells' fluxes, with ``mass * dx/dt = rates @ x + inflow``.
    """
    layout = layout_of(graph)
    nodes = len(stores)
    ends = list[tuple]()
    cells = np.where(truth.capacity > 0, _CELLS, 1)
    for edge, count in enumerate(cells):
        chain = np.r_[layout.source[edge], nodes + np.arange(count - 1), layout.target[edge]]
        nodes = nodes + count - 1
        ends += pairwise(chain)
    first, second = np.transpose(ends)
    parts = truth.div(cells, axis=0).iloc[np.repeat(np.arange(len(cells)), cells)]
    drops = np.eye(nodes)[first] - np.eye(nodes)[second]
    mass = np.r_[np.pad(stores, (0, nodes - len(stores))) + np.abs(drops).T @ parts.capacity / 2, parts.inertia]
    rates = np.block([[np.zeros((nodes, nodes)), -drops.T], [drops, -np.diag(parts.resistance)]])
    rates[layout.boundary] = -np.eye(len(rates))[layout.boundary]

    steps = frames * -(-_LEAST_STEPS // frames)
    earlier = np.where(mass > 0, 0.5, 0.0)[:, None]  # a row without a mass holds at the step's end
    ahead = np.linalg.inv(np.diag(mass * steps / period) - (1 - earlier) * rates)
    step = ahead @ (np.diag(mass * steps / period) + earlier * rates)
    inflow = _inflow(np.arange(steps + 1) / steps)

    def beat(state: np.ndarray) -> np.ndarray:
        states = [state]
        for mean in (inflow[:-1] + inflow[1:]) / 2:
            states.append(step @ states[-1] + ahead[:, 0] * mean)
        return np.array(states)

    start = np.linalg.solve(np.eye(len(step)) - np.linalg.matrix_power(step, steps), beat(0 * mass)[-1])
    states = beat(start)[: steps : steps // frames]
    rises = states @ rates[:nodes].T + np.outer(inflow[: steps : steps // frames], np.eye(nodes)[0])
    rises = rises / np.where(mass[:nodes] > 0, mass[:nodes], np.inf)
    lasts = np.cumsum(cells) - 1
    half = (truth.capacity / cells / 2).to_numpy()
    fluxes = states[:, nodes:]
    at_source = fluxes[:, lasts - cells + 1] + half * rises[:, layout.source]
    at_target = fluxes[:, lasts] - half * rises[:, layout.target]
    return [states[:, : len(stores)], fluxes[:, lasts - cells // 2], at_source, at_target]


def _geometry(outlets: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    vertices: list[dict] = [{"vertex": "v0", "x": 0.0, "y": 0.0}]
    edges: list[dict] = []

    def grow(start: dict, served: int, angle: float, fan: float) -> None:
        length = rng.uniform(8, 18)
        area = 4.5 * (served / outlets) ** 0.95 * rng.lognormal(0, 0.1)
        end = {
            "vertex": f"v{len(vertices)}",
            "x": start["x"] + length * np.cos(angle),
            "y": start["y"] + length * np.sin(angle),
        }
        vertices.append(end | {"drain_potential": _VENOUS if served == 1 else np.nan})
        guesses = {"conductance": area**2 / length, "inertia": length / area, "capacity": area * length}
        link = {"edge": f"e{len(edges)}", "source": start["vertex"], "target": end["vertex"], "kind": "vessel"}
        edges.append(link | {"length": length, "area": area} | guesses)
        if served > 1:
            left = int(np.clip(rng.binomial(served, 0.5), 1, served - 1))
            grow(end, left, angle + fan * (1 - left / served), fan * (left / served) ** 0.7)
            grow(end, served - left, angle - fan * left / served, fan * (1 - left / served) ** 0.7)

    grow(vertices[0], outlets, 0.0, 1.4)
    return pd.DataFrame(edges), pd.DataFrame(vertices)
