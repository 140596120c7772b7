"""The paths that large networks take, checked on small ones."""

import networkx as nx
import numpy as np
import psutil
import pytest
import torch
from helpers import graph_of

import gpgraph
from gpgraph.flow.loads import Loads
from gpgraph.flow.tangent import Tangent
from gpgraph.inference.problem import network_of
from gpgraph.linalg import variances
from gpgraph.linalg.covariance import LawCovariance
from gpgraph.utils.metrics import relative_error


@pytest.fixture(scope="module")
def wide():
    data = gpgraph.datasets.lattice(8, terminals=4, snapshots=12)
    model, test = gpgraph.fit(data.observe(slice(10))), data.conditions([10, 11])
    return model, test, model.predict(test).to_table()["std"]


def test_sampled_variances_are_within_a_tenth_of_the_exact_ones(wide, monkeypatch):
    model, test, exact = wide
    monkeypatch.setattr(variances, "_MOST_EDGES_UNSAMPLED", 0)
    ratio = (model.predict(test).to_table()["std"] / exact)[exact > 0]
    assert 1e-3 < (ratio**2 - 1).abs().max() < 0.1


def test_selected_inversion_gives_the_variances_of_a_solve_for_each_edge(wide, monkeypatch):
    model, test, exact = wide
    monkeypatch.setattr(variances, "_MOST_EDGES_BY_SOLVES", 0)
    monkeypatch.setattr(variances, "_impulses", None)
    np.testing.assert_allclose(model.predict(test).to_table()["std"], exact, rtol=1e-2)


def test_selected_inversion_allows_for_parallel_edges_dead_ends_and_readings(monkeypatch):
    graph = graph_of("a-b b-a b-c c-b c-d b-e e-f a-d c-g g-d", "ad", conductance=[1, 2, 1, 3, 1, 1e3, 1e-3, 1, 2, 1])
    drop = np.array([1.0, -2, 3, 4])
    model = gpgraph.fit(gpgraph.Snapshots(graph, {"a": drop, "d": 0 * drop}, {"e0": drop / 3, "e7": drop}))
    test = gpgraph.Snapshots(graph, {"a": [1, 2], "d": [3, 0], "c": [2.1, None]})
    exact = model.predict(test).to_table()["std"]
    monkeypatch.setattr(variances, "_MOST_EDGES_BY_SOLVES", 0)
    np.testing.assert_allclose(model.predict(test).to_table()["std"], exact, rtol=1e-2, atol=1e-7)


@pytest.mark.parametrize("most_by_solves", [0, 400])
def test_a_dead_end_carries_its_source_s_error_also_if_that_is_a_common_one(monkeypatch, most_by_solves):
    monkeypatch.setattr(variances, "_MOST_EDGES_BY_SOLVES", most_by_solves)
    graph = graph_of("a-b b-c a-c b-d", "ac")
    network = network_of(graph)
    loads = Loads(torch.tensor([list(graph.vertices).index("d")]), network.vertex_count)
    local = torch.tensor([[0.1], [0.2], [0.3], [0.4], [0.0]], dtype=torch.float64)  # four laws, and the source
    shared = torch.tensor([0, 0, 0, 0, 3], dtype=torch.float64).view(5, 1, 1)
    covariance = LawCovariance(local, shared, shared[..., :0], loads)
    variance = variances.state_variance(Tangent(network, torch.ones(4, 1, 1, dtype=torch.float64)), covariance)
    assert variance[network.vertex_count + 3, 0] == pytest.approx(9)


@pytest.mark.parametrize("edge_input", ["drop", "potentials"])
def test_chunks_and_threads_give_the_same_fit(grid, monkeypatch, edge_input):
    def predicted():
        model = gpgraph.fit(grid.observe(slice(5), noise=0.02), edge_input=edge_input, terms=[])
        return model.predict(grid.conditions()).to_table()[["mean", "std"]]

    expected = predicted()
    monkeypatch.setattr("gpgraph.utils.compiling._WORTH_A_THREAD", 1)
    monkeypatch.setattr("gpgraph.utils.chunks._VALUES_PER_CHUNK", 100)
    monkeypatch.setattr("gpgraph.linalg.assembly._LEAST_EDGES", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    np.testing.assert_allclose(predicted(), expected, atol=1e-7)


def test_means_alone_equal_those_with_bands(grid, grid_model):
    for snapshots in (grid.conditions(), grid.observe(vertices=["v0"])):
        np.testing.assert_allclose(
            grid_model.predict_means(snapshots).fluxes, grid_model.predict(snapshots).fluxes, atol=1e-9
        )


def test_a_fit_too_large_for_memory_is_refused_at_once():
    graph = gpgraph.datasets.lattice(30, snapshots=1).graph
    X = torch.zeros(50_000, len(graph.boundary))
    with pytest.raises(gpgraph.InputError, match=r"50000 snapshots of 60 sensors needs about [\d.]+ GB.*Use fewer"):
        gpgraph.ConservedGraphGP(graph, X, X, method="recovery")  # the default one would group the rows


def test_bridges_are_the_edges_on_no_loop_through_the_boundary():
    G = nx.gnm_random_graph(60, 70, seed=1)
    G = G.subgraph(max(nx.connected_components(G), key=len)).copy()
    graph = gpgraph.FlowGraph.from_networkx(G, boundary=list(G)[:2])
    edges, _ = graph.to_tables()
    joined = nx.MultiGraph([*G.edges, tuple(graph.boundary)])
    found = {frozenset(edges.iloc[edge][["source", "target"]]) for edge in network_of(graph).bridges.tolist()}
    assert len(found) > 5
    assert found == set(map(frozenset, nx.bridges(joined)))


def test_memory_is_judged_for_the_method_in_use(monkeypatch):
    monkeypatch.setattr("gpgraph.utils.memory.memory_limit", lambda device: 2**28)
    data = gpgraph.datasets.lattice(2, snapshots=1000)
    train = gpgraph.Snapshots(data.graph, data.observe().potentials, data.observe().fluxes, times=np.arange(1000.0))
    with pytest.raises(gpgraph.InputError, match="fewer snapshots, or the default method"):
        gpgraph.fit(train, method="recovery")
    model = gpgraph.ConservedGraphGP.from_snapshots(train)
    monkeypatch.setattr("gpgraph.utils.memory.memory_limit", lambda device: 2**24)
    with pytest.raises(gpgraph.InputError, match=r"fewer snapshots or sensors, or terms=\[\]"):
        model.custom_fit(gpgraph.ConservedMarginalLogLikelihood(model.likelihood, model), {"terms": ["inertia"]})


def test_a_long_noisy_log_is_not_tried_as_a_time_series(monkeypatch):
    monkeypatch.setattr("gpgraph.dynamics.inference.DynamicInference.__init__", None)
    data = gpgraph.datasets.lattice(2, snapshots=600)
    seen = data.observe(noise=0.02)
    model = gpgraph.fit(gpgraph.Snapshots(data.graph, seen.potentials, seen.fluxes, times=np.arange(600.0)))
    assert relative_error(model.predict_means(data.conditions()).fluxes, data.fluxes[data.boundary_edges]) < 0.003


def test_a_fit_must_fit_into_what_is_left_under_a_cap(monkeypatch):
    """The process's libraries alone take more than the gigabyte that is left."""
    data = gpgraph.datasets.lattice(23, terminals=4, snapshots=10)
    train = data.observe(edges=data.graph.edges[:400])
    cap = psutil.Process().memory_info().vms + 2**30
    monkeypatch.setattr(psutil.Process, "rlimit", lambda self, resource: (cap, cap))
    with pytest.raises(gpgraph.InputError, match=r"needs about 1\.\d GB, and this machine has (1\.0|0\.9) GB left"):
        gpgraph.fit(train)
