"""A network with its true states, and what sensors would show of them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.datasets.physics import Physics


@dataclass(frozen=True)
class Dataset:
    """True states of a generated network.

    Attributes:
        graph: The network.
        potentials: The true potential of every vertex, a row per snapshot.
        fluxes: The true flux of every edge.
        physics: The true steady laws: ``physics.solve(boundary_potentials)`` gives other states.
        times: Each row's time, for a pulsatile flow.
        period: The duration of its cycle.
        sources: What is injected at inner vertices, if anything.
    """

    graph: FlowGraph
    potentials: pd.DataFrame
    fluxes: pd.DataFrame
    physics: Physics
    times: np.ndarray | None = None
    period: float | None = None
    sources: pd.DataFrame | None = None

    @classmethod
    def solved(cls, physics: Physics, boundary_potentials: np.ndarray) -> Dataset:
        return cls(physics.graph, *physics.solve(boundary_potentials), physics)

    @property
    def boundary_edges(self) -> list[Hashable]:
        """The edges that touch the boundary."""
        touches = abs(self.graph.incidence[:, layout_of(self.graph).boundary]).sum(axis=1) > 0
        return [edge for edge, chosen in zip(self.graph.edges, touches, strict=True) if chosen]

    @property
    def inflows(self) -> pd.DataFrame:
        """The true net flux that enters at every boundary vertex."""
        values = self.fluxes.to_numpy() @ self.graph.incidence[:, layout_of(self.graph).boundary]
        return pd.DataFrame(values, self.fluxes.index, self.graph.boundary)

    def conditions(self, rows: Any = slice(None)) -> Snapshots:
        """The boundary potentials of the rows at the given positions, without readings."""
        return self.observe(rows, edges=[])

    def observe(
        self,
        rows: Any = slice(None),
        *,
        edges: Iterable[Hashable] | None = None,
        vertices: Iterable[Hashable] = (),
        noise: float = 0.0,
        seed: int = 0,
    ) -> Snapshots:
        """The rows at the given positions, as sensors show them.

        Args:
            rows: A slice or a list of positions.
            edges: Where flux is metered; by default :attr:`boundary_edges`.
            vertices: The inner vertices whose potential is gauged.
            noise: Each sensor's noise, as a share of its RMS reading about the boundary's mean potential or zero flux.
            seed: Seeds the noise.
        """
        rng = np.random.default_rng(seed)

        def read(values: pd.DataFrame, signal: pd.DataFrame) -> pd.DataFrame:
            return values + noise * np.sqrt((signal**2).mean()).to_numpy() * rng.standard_normal(values.shape)

        potentials = self.potentials.iloc[rows]
        imposed = potentials[self.graph.boundary]
        gauged = potentials[list(vertices)]
        metered = self.fluxes.iloc[rows][self.boundary_edges if edges is None else list(edges)]
        gauged = read(gauged, gauged.sub(imposed.mean(axis=1), axis=0))
        sources = None if self.sources is None else self.sources.iloc[rows]
        return Snapshots(self.graph, pd.concat([imposed, gauged], axis=1), read(metered, metered), sources=sources)

    def observe_in_time(self, rows: Any = (), **sensors: Any) -> Snapshots:
        """Every frame's time and conditions, with the readings of :meth:`observe` in the given rows only."""
        read = (
            self.observe(rows, **sensors)
            if len(self.fluxes.iloc[rows if isinstance(rows, slice) else list(rows)])
            else self.conditions()
        )
        potentials = self.potentials[self.graph.boundary].join(read.potentials.drop(columns=self.graph.boundary))
        fluxes = read.fluxes.reindex(potentials.index)
        return Snapshots(self.graph, potentials, fluxes, sources=self.sources, times=self.times, period=self.period)

    def split(self, labels: Mapping[Hashable, Hashable]) -> dict[Hashable, Physics]:
        """Cut the network into parts, given each edge's part. Vertices that parts share join their boundaries."""
        edges, vertices = self.graph.to_tables()
        label = edges["edge"].map(labels)
        ends = pd.concat([pd.DataFrame({"vertex": edges[end], "part": label}) for end in ("source", "target")])
        vertices["boundary"] |= vertices["vertex"].map(ends.groupby("vertex")["part"].nunique()) > 1
        bend = np.broadcast_to(self.physics.bend, len(edges))
        parts = {}
        for name in label.unique():
            own = (label == name).to_numpy()
            graph = FlowGraph.from_tables(
                edges[own], vertices[vertices["vertex"].isin(ends["vertex"][ends["part"] == name])]
            )
            parts[name] = Physics(graph, self.physics.conductance[own], self.physics.shape, bend[own])
        return parts
