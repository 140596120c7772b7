"""A pulsatile arterial tree."""

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.datasets.dataset import Dataset
from gpgraph.datasets.physics import Physics
from gpgraph.exceptions import InputError

# g/cm^3, poise, dyn/cm^2
DENSITY = 1.06
VISCOSITY = 0.04
MMHG = 1333.2
BASE_FLOW = 25.0
_HARMONICS = 12


def arterial_tree(
    segments: int = 30,
    *,
    outlets: int = 5,
    frames: int = 424,
    period: float = 0.9,
    junction_error: float = 0.0,
    seed: int = 0,
) -> Dataset:
    """One heartbeat in a trunk with side branches, where ``drop = R flux + L dflux/dt`` on every edge.

    The inflow is a pulse, and each outlet drains through a Windkessel. Pressures are in mmHg, fluxes in mL/s and times
    in s. The defaults give 271 vertices, 6 of them on the boundary. Each edge has a ``length`` and an ``area``.

    Args:
        segments: Edges in each of the ``2 outlets - 1`` vessels.
        outlets: The number of outlets.
        frames: Evenly spaced frames in the beat.
        period: Its duration.
        junction_error: If not 0, the reported flux of each inner edge at a junction is too large by about this share,
            as when one cutting plane meets two vessels. Those data do not conserve flux.
        seed: Seeds the geometry and the outlets.
    """
    if segments < 2 or outlets < 2 or frames <= 2 * _HARMONICS:
        raise InputError(f"An arterial tree needs at least 2 segments, 2 outlets and {2 * _HARMONICS + 1} frames.")
    rng = np.random.default_rng(seed)
    edges, vertices = _geometry(segments, outlets, rng)
    graph = FlowGraph.from_tables(edges, vertices)
    resistance = (8 * np.pi * VISCOSITY * edges.length / edges.area**2).to_numpy() / MMHG
    inertance = (DENSITY * edges.length / edges.area).to_numpy() / MMHG

    inflow = np.fft.rfft(pulse(np.arange(1024) / 1024), norm="forward")[: _HARMONICS + 1]
    drain = 1.3 * outlets * rng.lognormal(0, 0.25, outlets)
    relaxation = rng.uniform(0.8, 1.6, outlets)
    times = np.arange(frames) * period / frames
    B = graph.incidence
    inlet, *ends = layout_of(graph).boundary
    potentials = np.zeros((frames, B.shape[1]))
    fluxes = np.zeros((frames, B.shape[0]))
    for harmonic, amplitude in enumerate(inflow):
        s = 2j * np.pi * harmonic / period
        admittance, to_ground, load = 1 / (resistance + s * inertance), *np.zeros((2, B.shape[1]), dtype=complex)
        to_ground[ends] = 1 / (0.07 * drain + 0.93 * drain / (1 + s * relaxation))
        load[inlet] = amplitude
        pressure = spsolve((B.T @ sp.diags_array(admittance) @ B + sp.diags_array(to_ground)).tocsc(), load)
        wave = (2 if harmonic else 1) * np.exp(s * times)[:, None]
        potentials += (wave * pressure).real
        fluxes += (wave * admittance * (B @ pressure)).real

    at_junction = abs(B) @ (abs(B).sum(axis=0) > 2) > 0
    fluxes[:, at_junction] *= 1 + junction_error * rng.uniform(0.5, 1.5, at_junction.sum())
    index = pd.RangeIndex(frames, name="snapshot")
    tables = pd.DataFrame(potentials, index, graph.vertices), pd.DataFrame(fluxes, index, graph.edges)
    return Dataset(graph, *tables, Physics(graph, 1 / resistance), times, period)


def pulse(phase: np.ndarray) -> np.ndarray:
    """The heart's outflow, at shares of its beat."""
    return 320 * np.exp(-(((phase - 0.2) / 0.09) ** 2)) - 40 * np.exp(-(((phase - 0.42) / 0.05) ** 2)) + BASE_FLOW


def _geometry(segments: int, outlets: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    vertices = [{"vertex": "v0", "boundary": True, "x": 0.0, "y": 0.0}]
    edges: list[dict] = []

    def grow(start: dict, angle: float, length: float, area: float, is_outlet: bool) -> dict:
        step = length / segments
        turn = rng.normal(0, 0.3) / segments
        for count in range(1, segments + 1):
            x = start["x"] + step * np.cos(angle + turn * count)
            y = start["y"] + step * np.sin(angle + turn * count)
            end = {"vertex": f"v{len(vertices)}", "boundary": is_outlet and count == segments, "x": x, "y": y}
            link = {"edge": f"e{len(edges)}", "source": start["vertex"], "target": end["vertex"]}
            edges.append(link | {"length": step, "area": area * rng.lognormal(0, 0.05)})
            start = end
            vertices.append(start)
        return start

    tip = vertices[0]
    for branch in range(outlets):
        tip = grow(tip, 0.0, rng.uniform(4, 7), 4.0 * 0.75**branch, branch == outlets - 1)
        if branch < outlets - 1:
            grow(tip, (-1) ** branch * rng.uniform(0.7, 1.1), rng.uniform(5, 9), rng.uniform(0.4, 0.9), True)
    return pd.DataFrame(edges), pd.DataFrame(vertices)
