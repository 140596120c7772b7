import itertools
from unittest.mock import Mock

import networkx as nx
import numpy as np
import pytest
import torch

import gpgraph
from gpgraph.flow.newton import solve_flow
from gpgraph.flow.tangent import Response, Tangent
from gpgraph.inference.problem import network_of


@pytest.fixture(params=["superlu", "compiled", "torch"])
def solver(request, monkeypatch):
    worth_compiling = 0 if request.param == "compiled" else np.inf
    monkeypatch.setattr("gpgraph.flow.pattern._WORTH_COMPILING_REAL", worth_compiling)
    monkeypatch.setattr("gpgraph.flow.pattern._WORTH_COMPILING_COMPLEX", worth_compiling)
    monkeypatch.setattr("gpgraph.flow.banded._LEAST_WIDTH", 3)
    with gpgraph.settings.torch_only(request.param == "torch"):
        yield


def true_law(data, network, extra=0.0):
    def law(potentials):
        flux = torch.tensor(data.physics.flux(network.drops(potentials).numpy().T + 1e-30j).T)
        slopes = flux.imag.unsqueeze(-1) * 1e30
        return Response(flux.real + extra, slopes, slopes)

    return law


def cold_start(data, network):
    start = torch.tensor(data.potentials.to_numpy().T)
    start[network.inner] = 0
    return start


@pytest.mark.parametrize("law", ["linear", "turbulent", "saturating", "stiffening", "rectifying"])
def test_newton_agrees_with_the_independent_solver(law):
    data = gpgraph.datasets.lattice(4, law=law, snapshots=4)
    network = network_of(data.graph)
    start = cold_start(data, network)
    flow = solve_flow(network, true_law(data, network), start, 0 * start)
    assert flow.converged.all()
    np.testing.assert_allclose(flow.potentials.T, data.potentials, atol=1e-8)
    assert network.outflow(flow.fluxes)[network.inner].abs().max() < 1e-14


def test_a_loose_tolerance_saves_steps_and_still_balances():
    data = gpgraph.datasets.lattice(4, law="saturating", snapshots=4)
    network = network_of(data.graph)
    counts = []
    start = cold_start(data, network)
    for tolerance in (1e-9, 1e-3):
        law = Mock(side_effect=true_law(data, network))
        flow = solve_flow(network, law, start, 0 * start, tolerance=tolerance)
        counts.append(law.call_count)
    assert counts[1] < counts[0]
    np.testing.assert_allclose(flow.potentials.T, data.potentials, atol=1e-3)
    assert network.outflow(flow.fluxes)[network.inner].abs().max() < 1e-14


def test_sensitivities_and_responses_match_finite_differences():
    data = gpgraph.datasets.lattice(3, law="saturating", snapshots=2)
    network = network_of(data.graph)
    start = cold_start(data, network)
    change = torch.randn(network.edge_count, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    up, down = (solve_flow(network, true_law(data, network, h * change), start, 0 * start) for h in (1e-6, -1e-6))
    expected = (network.state(up.potentials, up.fluxes) - network.state(down.potentials, down.fluxes)) / 2e-6
    tangent = Tangent(network, true_law(data, network)(torch.tensor(data.potentials.to_numpy().T)).slopes)
    torch.testing.assert_close(tangent.respond(change.unsqueeze(-1))[..., 0], expected, atol=1e-6, rtol=0)
    adjoint = torch.einsum("enm,en->mn", tangent.sensitivities(torch.arange(len(expected))), change)
    torch.testing.assert_close(adjoint, expected, atol=1e-6, rtol=0)


def test_slopes_are_floored_only_in_unstable_snapshots(solver):
    network = network_of(gpgraph.datasets.series_circuit(2).graph)
    slopes = torch.tensor([[1.0, 1.0], [-0.5, -2.0]], dtype=torch.float64).unsqueeze(-1)
    tangent = Tangent.of(network, Response(slopes[..., 0], slopes, torch.full_like(slopes, 0.05)))
    assert tangent.slopes[1, :, 0].tolist() == [-0.5, 0.05]


def test_a_singular_laplacian_is_reported_as_unconverged_and_still_balances(solver):
    network = network_of(gpgraph.datasets.series_circuit(3).graph)
    slopes = torch.tensor([1e-30, 1.0, 1e-30], dtype=torch.float64).view(3, 1, 1)
    start = torch.tensor([[1.0], [0.7], [0.2], [0.0]], dtype=torch.float64)
    flow = solve_flow(network, lambda u: Response(slopes[..., 0] * network.drops(u), slopes, slopes), start, 0 * start)
    assert not flow.converged.any()
    assert network.outflow(flow.fluxes)[network.inner].abs().max() < 1e-12


@pytest.mark.parametrize(("dtype", "ends"), [(torch.float64, 1), (torch.float64, 2), (torch.complex128, 1)])
def test_every_solver_matches_a_dense_one(solver, dtype, ends):
    G = nx.disjoint_union(nx.random_regular_graph(3, 40, seed=0), nx.grid_2d_graph(4, 9))
    graph = gpgraph.FlowGraph.from_networkx(G, boundary=[0, 7, 50])
    network = network_of(graph)
    generator = torch.Generator().manual_seed(0)
    slopes = torch.rand(network.edge_count, 3, ends, dtype=dtype, generator=generator) + 0.1
    loads = torch.rand(network.vertex_count, 3, 4, dtype=dtype, generator=generator)
    A = torch.tensor(graph.incidence.toarray())[:, network.inner]
    weighted = slopes[..., 0].mT[..., None] * (A > 0) - slopes[..., -1].mT[..., None] * (A < 0)
    dense = A.to(dtype).mT @ weighted
    tangent = Tangent(network, slopes)
    for transpose, columns in itertools.product([False, True], [1, 4]):
        solved = tangent.solve(loads[..., :columns], transpose)
        expected = torch.linalg.solve(
            dense.mT if transpose else dense, loads[network.inner, :, :columns].transpose(0, 1)
        )
        torch.testing.assert_close(solved[network.inner].transpose(0, 1), expected, rtol=1e-9, atol=1e-9)
        assert not solved[network.boundary].any()
