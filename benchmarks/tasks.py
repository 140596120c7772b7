"""The data of the speed benchmark. Fluxes are sensed at the boundary, and 20 snapshots are kept for testing."""

import tempfile
from types import SimpleNamespace

import numpy as np
import pandas as pd

import gpgraph
from gpgraph import datasets

TESTS = 20


class Task:
    """Snapshots as gpgraph takes them, and as arrays for the peers. The last of them are the tests."""

    def __init__(self, seen):
        self.graph, self.train, self.test = seen.graph, seen[:-TESTS], seen[-TESTS:].without_readings()
        self.seen, self.truth, boundary = seen, seen[-TESTS:].fluxes, seen.graph.boundary
        sources = seen.sources.loc[:, seen.sources.any()]
        X = np.hstack([seen.potentials[boundary], sources])
        Y = self.train.fluxes.join(self.train.potentials.drop(columns=boundary), rsuffix=" potential")
        self.arrays = self.graph, X[:-TESTS], Y, X[-TESTS:]

    def error(self, readings):
        truth = self.truth.to_numpy()
        return np.linalg.norm(readings[:, : truth.shape[1]] - truth) / np.linalg.norm(truth)


def drawn(data, seed):
    """From tables that hold every value."""
    rows, graph = np.random.default_rng(seed).permutation(len(data.fluxes))[: 10 + TESTS], data.graph
    return Task(gpgraph.Snapshots(graph, data.potentials[graph.boundary], data.fluxes[_meters(graph)])[rows])


def lattice(rows, columns, snapshots=10, gauges=0, law="linear"):
    data = datasets.lattice(rows, columns, terminals=10, law=law, snapshots=snapshots + TESTS)
    return Task(data.observe(vertices=data.graph.inner[::3][:gauges]))


def ky4():
    """Steady EPANET runs with random demands and tank levels. Every sixth junction has a gauge."""
    import wntr

    network, rng, runs = water_network("ky4"), np.random.default_rng(0), []
    graph = gpgraph.from_epanet(network)
    network.options.time.duration, network.options.hydraulic.accuracy = 0, 1e-6
    demands = [junction.demand_timeseries_list[0] for _, junction in network.junctions()]
    usual = np.array([demand.base_value for demand in demands])
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(10 + TESTS):
            values = usual * rng.uniform(0.5, 3) * rng.lognormal(0, 0.3, len(usual))
            for demand, value in zip(demands, values, strict=True):
                demand.base_value = value
            for _, tank in network.tanks():
                tank.init_level = tank.min_level + rng.uniform(0.2, 0.8) * (tank.max_level - tank.min_level)
            runs.append(wntr.sim.EpanetSimulator(network).run_sim(file_prefix=f"{folder}/run"))
    results = SimpleNamespace(node=_stacked([run.node for run in runs]), link=_stacked([run.link for run in runs]))
    return Task(gpgraph.from_wntr_results(graph, results, gauges=graph.inner[2::6], meters=_meters(graph)))


def roughly_known(task):
    """Without the exponents, the pumps' curves and the units that the file gave."""
    data, (edges, vertices) = task.seen, task.graph.to_tables()
    guess = (edges.diameter**2.63 / edges.length**0.54).where(edges.kind == "pipe")
    edges = edges[["edge", "source", "target"]].assign(active=edges.kind == "pump", conductance=guess)[~edges.closed]
    graph = gpgraph.FlowGraph.from_tables(edges, vertices[["vertex", "boundary"]])
    fluxes = data.fluxes.loc[:, data.fluxes.columns.isin(edges.edge)]
    return Task(gpgraph.Snapshots(graph, data.potentials, fluxes, sources=data.sources))


def water_network(name):
    import wntr

    return wntr.network.WaterNetworkModel(wntr.library.model_library.get_filepath(name))


def _meters(graph):
    edges, _ = graph.to_tables()
    return list(edges.edge[edges.source.isin(graph.boundary) | edges.target.isin(graph.boundary)])


def _stacked(runs):
    return {name: pd.concat([run[name] for run in runs], ignore_index=True) for name in runs[0]}
