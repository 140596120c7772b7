"""What the tangent misses: of the laws along the posterior's valley, and of the sources' random errors."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import graph_of

import gpgraph
from gpgraph import Snapshots
from gpgraph.datasets.physics import Physics
from gpgraph.steady.posterior import valley

DATA = gpgraph.datasets.lattice(3, law="turbulent", snapshots=14, seed=3)
NEW = DATA.conditions(slice(10, None))


@pytest.fixture(scope="module")
def model():
    return gpgraph.fit(DATA.observe(slice(10), noise=0.01))


def without_curvature(model, snapshots, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(valley, "_LARGE", 0)
        return copy.deepcopy(model).predict(snapshots)


def test_the_refits_move_far_and_still_give_the_readings(model):
    inference = model.inference
    pairs = valley.pairs_along_valley(inference.linearise(), inference.noise().detach(), model.graph.edges)
    assert pairs.std() > 0.2
    train = DATA.conditions(slice(10))
    fitted = model.predict_means(train).fluxes[DATA.boundary_edges]
    for log_factors in pairs.flatten(0, 1)[::3]:
        factors = pd.DataFrame([log_factors.exp().tolist()] * 10, train.index, model.graph.edges)
        what_if = Snapshots(model.graph, train.potentials, factors=factors)
        member = inference.member()
        state, _ = member.means(member.problem.rows_of(what_if))
        found = pd.DataFrame(state[member.problem.sites.span["flux"]].mT, train.index, model.graph.edges)
        assert (found[fitted.columns] - fitted).std().max() < 0.02 * fitted.std().max()


def test_it_widens_hidden_bands_alone_and_moves_no_mean(model, monkeypatch):
    curved, straight = model.predict(NEW), without_curvature(model, NEW, monkeypatch)
    pd.testing.assert_frame_equal(curved.fluxes, straight.fluxes)
    np.testing.assert_allclose(curved.inflows_std, straight.inflows_std, rtol=1e-6)
    ratio = (curved.fluxes_std / straight.fluxes_std).to_numpy()
    assert ratio.min() > 1 - 1e-9 and ratio.max() > 1.1


def test_the_posterior_has_the_same_bands_and_their_gradient(model):
    hidden = [("potential", vertex) for vertex in model.graph.inner[:3]]
    other = model.with_outputs(hidden)
    X = torch.tensor(NEW.potentials[model.graph.boundary].to_numpy(), requires_grad=True)
    std = other.posterior(X).variance.sqrt()
    np.testing.assert_allclose(std.detach(), model.predict(NEW).potentials_std[model.graph.inner[:3]], rtol=1e-5)

    (gradient,) = torch.autograd.grad(std.sum(), X)
    step = torch.zeros_like(X)
    step[0, 1] = 1e-5
    above, below = (other.posterior(X.detach() + move).variance.sqrt().sum() for move in (step, -step))
    assert gradient[0, 1].item() == pytest.approx(float(above - below) / 2e-5, rel=1e-3)


def test_bands_hold_on_a_lattice_with_many_inner_meters():
    inside = []
    for seed in (1, 2):
        data = gpgraph.datasets.lattice(7, terminals=4, snapshots=15, law="turbulent", seed=seed)
        result = gpgraph.fit(data.observe(slice(10), edges=data.graph.edges[::4], noise=0.01)).predict(
            data.conditions(slice(10, None))
        )
        inside.append(((result.fluxes - data.fluxes[10:]).abs() <= 1.96 * result.fluxes_std).mean(axis=None))
    assert 0.9 < np.mean(inside) < 0.995


def test_good_guesses_and_sites_that_are_read_need_no_refit(model, monkeypatch):
    monkeypatch.setattr(valley, "_Problem", None)
    fresh = copy.deepcopy(model).with_outputs(model.sensors)
    assert fresh.posterior(fresh.train_X).variance.isfinite().all()

    graph = graph_of("r-a a-t", "rt", conductance=1.0, conductance_std=0.1, exponent=1.0)
    train = Snapshots(graph, {"r": [1.0, 2.0, 3.0], "t": [0.0] * 3}, {"e0": [0.5, 1.01, 1.5]})
    assert gpgraph.fit(train).predict(train.without_readings()).potentials_std.a.gt(0).all()


def test_the_remainder_is_the_mean_square_of_what_the_tangent_misses():
    """One pipe with the drop q^2: a change d of its demand leaves the drop d^2, which is worth the flux d^2 / 2q."""
    graph = graph_of("r-a", "r", conductance=1.0, conductance_std=0.1, exponent=0.5)
    demand = np.array([0.5, 1.0, 2.0])
    sources = pd.DataFrame({"a": -demand})
    train = Snapshots(graph, {"r": [9.0] * 3, "a": 9 - demand**2}, sources=sources, sources_std=0.1)
    inference = gpgraph.ConservedGraphGP.from_snapshots(train).inference
    found = inference.linearise().remainder[0] * inference.data.units.flux**2
    np.testing.assert_allclose(found, 3 * 0.1**4 / (2 * demand) ** 2, rtol=1e-4)


@pytest.mark.parametrize("seed", range(1, 4))
def test_without_a_meter_a_rough_demand_has_a_band(seed):
    graph = graph_of("r-a", "r")
    rng = np.random.default_rng(seed)
    believed = pd.DataFrame({"a": -rng.uniform(0.5, 1.5, 30)})
    level = pd.DataFrame({"r": rng.uniform(49, 51, 30)})
    heads, fluxes = Physics(graph, np.ones(1), "turbulent").solve(level, believed * rng.normal(1, 0.05, (30, 1)))
    model = gpgraph.fit(Snapshots(graph, heads[:10], sources=believed[:10]))
    result = model.predict(Snapshots(graph, level[10:], sources=believed[10:]))
    z_scores = (result.fluxes - fluxes[10:]) / result.fluxes_std
    assert 0.4 < np.sqrt((z_scores**2).mean(axis=None)) < 3
