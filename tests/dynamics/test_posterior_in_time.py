"""What is done with a fitted time series, on a compliant tree."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import error_of, graph_of, imbalance_with_storage, share_inside

import gpgraph
from gpgraph import Snapshots
from gpgraph.datasets import compliant_tree
from gpgraph.plots.layout import positions

BEAT, FASTER = compliant_tree(4, frames=40), compliant_tree(4, frames=36, period=0.65)
PROBES = {"edges": ["e1", "e6"], "vertices": ["v0", "v7"], "noise": 0.01}
NEW = FASTER.observe_in_time([])


@pytest.fixture(scope="module")
def model():
    return gpgraph.fit(BEAT.observe_in_time(range(0, 40, 2), **PROBES))


@pytest.fixture(scope="module")
def forecast(model):
    return model.predict(NEW)


def test_a_faster_beat_is_predicted_from_its_inflow_alone(model, forecast):
    assert model.terms == ("inertia", "storage")
    assert error_of(forecast.potentials, FASTER.potentials) < 0.04
    for name in ("fluxes", "fluxes_at_source", "fluxes_at_target"):
        found, true = getattr(forecast, name), getattr(FASTER, name)
        assert error_of(found, true) < 0.08
        assert share_inside(found, getattr(forecast, f"{name}_std") + 1e-6, true) > 0.9
    assert imbalance_with_storage(BEAT.graph, forecast) < 1e-12
    np.testing.assert_allclose(model.predict_means(NEW).fluxes, forecast.fluxes)


def test_new_readings_inform_the_whole_run_and_old_ones_count_once(model, forecast):
    told = model.predict(FASTER.observe_in_time(range(0, 36, 3), edges=["e2"], noise=0.01))
    assert error_of(told.fluxes.e2, FASTER.fluxes.e2) < 0.02
    assert told.fluxes_std.e2.mean() < forecast.fluxes_std.e2.mean() / 2
    assert imbalance_with_storage(BEAT.graph, told) < 1e-12
    again, plain = model.predict(model.snapshots), model.predict(model.snapshots.without_readings())
    np.testing.assert_allclose(again.fluxes_std[1::2], plain.fluxes_std[1::2], rtol=1e-6)


def test_the_botorch_posterior_is_the_prediction_and_is_differentiable(model, forecast):
    sites = model.with_outputs([("flux", "e2"), ("potential", "v3")])
    X = torch.tensor(gpgraph.data.arrays.imposed(NEW))
    posterior = sites.posterior(X, period=FASTER.period)
    np.testing.assert_allclose(posterior.mean, np.c_[forecast.fluxes.e2, forecast.potentials.v3], rtol=1e-8)
    expected = np.c_[forecast.fluxes_std.e2, forecast.potentials_std.v3]
    np.testing.assert_allclose(posterior.variance.sqrt(), expected, rtol=1e-5)
    assert sites.posterior(X[:6].view(3, 2, -1), observation_noise=True).rsample(torch.Size([5])).shape == (5, 3, 2, 2)

    def score(X):
        found = sites.posterior(X)
        return (found.mean.square() + 100 * found.variance).sum()

    X, change = X[::3].requires_grad_(), torch.zeros(12, X.shape[1], dtype=torch.float64)
    change[2, :2] = 1e-3
    gradient = torch.autograd.grad(score(X), X)[0]
    assert float((gradient * change).sum()) == pytest.approx(
        float(score(X.detach() + change) - score(X.detach() - change)) / 2, rel=1e-4
    )
    steady = model.posterior(X.detach()[:1]).mean  # one frame is a flow that does not change
    assert float(steady) == pytest.approx(-float(X.detach()[0, 1]), rel=0.02)


def test_impedances_and_capacities_hold_the_truth(model):
    inside = []
    for edge in BEAT.truth.index:
        table = model.edge_impedance(edge, [0, 1, 5])
        true = BEAT.truth.resistance[edge] + 2j * np.pi * table.frequency * BEAT.truth.inertia[edge]
        inside += [*table.low.lt(abs(true)) & table.high.gt(abs(true))]
        inside += [*table.phase_low.le(np.angle(true)) & table.phase_high.ge(np.angle(true))]
    assert np.mean(inside) > 0.9
    table = model.edge_impedance("e0", [3.0])
    assert table.high[0] < 2 * table.low[0]
    edges = model.diagnose().edges[:7]
    assert BEAT.truth.capacity[:7].between(edges.capacity_low, edges.capacity_high).mean() > 0.8
    assert np.log(edges.over_guess).mean() == pytest.approx(0, abs=1e-9)
    with pytest.raises(gpgraph.InputError, match="none below 0"):
        model.edge_impedance("e0", [-1])


def test_draws_balance_agree_with_the_readings_and_match_the_bands(model, forecast):
    draws = model.sample(NEW, 40)
    assert imbalance_with_storage(BEAT.graph, draws) < 1e-11
    assert draws.converged.all() and draws.misfit.max() < 0.01
    spread = draws.fluxes.groupby("snapshot").std()
    assert 0.7 < np.median(spread / forecast.fluxes_std) < 1.4
    low, high = forecast.interval(0.9, draws=40)
    assert ((low.fluxes < FASTER.fluxes) & (FASTER.fluxes < high.fluxes)).mean(axis=None) > 0.75
    laws = draws.edge_law("v7 distal", [0.0, 50.0])
    assert laws[0.0].eq(0).all() and laws[50.0].min() < 50 / BEAT.truth.resistance["v7 distal"] < laws[50.0].max()


def test_a_probe_gains_what_placement_promises(model):
    chosen = gpgraph.place_sensors(
        model, NEW, 1, installed=[], candidates=[gpgraph.Sensor([("flux", "e2")], noise=0.5)]
    )
    read = Snapshots(
        BEAT.graph, None, FASTER.fluxes[["e2"]], sources=NEW.sources, times=NEW.times, period=NEW.period, fluxes_std=0.5
    )
    before, after = (np.sqrt((model.predict(rows).fluxes_std ** 2).mean(axis=None)) for rows in (NEW, read))
    assert after < before
    assert 1 - chosen.flux_std[0] / chosen.attrs["before"]["flux_std"] == pytest.approx(1 - after / before, rel=0.25)


def test_drains_are_neither_chosen_nor_drawn(model):
    assert len(gpgraph.SensorValue(model, NEW).candidates) == 8 + 7 - 4
    drawn = np.isfinite(positions(BEAT.graph)).all(1)
    assert list(np.array(BEAT.graph.vertices)[drawn]) == [f"v{count}" for count in range(8)]


def test_a_saved_tree_predicts_the_same(model, forecast, tmp_path):
    model.save(tmp_path / "tree")
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(forecast)).stored, forecast.stored)
    fresh = gpgraph.ConservedGraphGP.from_snapshots(model.snapshots)
    fresh.load_state_dict(model.state_dict())
    for twin in (gpgraph.load(tmp_path / "tree"), fresh, pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(twin.predict(NEW).to_table(storage=True), forecast.to_table(storage=True))


def test_parts_in_time_couple_with_each_other_and_with_a_resistor():
    """An RL edge from a to i; a store between two resistors from i to j; and 3 ohms from j to b."""
    times, s = np.arange(16) / 16, 2j * np.pi * np.arange(9)

    def filtered(values, gain):
        return np.fft.irfft(np.fft.rfft(values) * gain)

    def fitted(graph, heads, fluxes, terms):
        return gpgraph.fit(Snapshots(graph, heads, fluxes, times=times, period=1.0), terms=terms)

    wave, other = 4 + np.sin(2 * np.pi * times) + np.cos(4 * np.pi * times), np.cos(2 * np.pi * times)
    coil = fitted(
        graph_of("a-i", "ai"), {"a": wave, "i": other}, {"e0": filtered(wave - other, 1 / (1 + 0.2 * s))}, ["inertia"]
    )
    middle = filtered(wave + other / 2, 1 / (1.5 + 0.1 * s))
    store = fitted(
        graph_of("i-m m-j", "ij", capacity=0.0),
        {"i": wave, "j": other},
        {"e0": wave - middle, "e1": (middle - other) / 2},
        ["storage"],
    )
    parts = {
        "coil": coil,
        "store": store,
        "load": gpgraph.Solver(lambda u: np.array([1, -1]) * (u[0] - u[1]) / 3, ["j", "b"]),
    }
    outer = pd.DataFrame({"a": 2 * wave, "b": 0.0})
    result = gpgraph.couple(parts, outer, times=times, period=1.0)
    beyond = 1 + 1 / (0.1 * s + 1 / 5)
    flux = filtered(2 * wave, 1 / (1 + 0.2 * s + beyond))
    assert result.converged.all()
    for found, true in ((result.inflows.a, flux), (result.potentials.i, filtered(flux, beyond))):
        assert error_of(found, true) < 2e-3
    assert share_inside(result.potentials.i, result.potentials_std.i, filtered(flux, beyond)) > 0.9
    assert np.abs(result.inflows[["i", "j"]]).max(axis=None) < 1e-9
    assert imbalance_with_storage(store.graph, result.parts["store"]) < 1e-8
    with pytest.raises(gpgraph.InputError, match="'coil' has terms in time, so couple needs times"):
        gpgraph.couple(parts, outer)
