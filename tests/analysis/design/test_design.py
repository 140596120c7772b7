"""Choosing sensors and conditions."""

import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf_discrete
from helpers import graph_of

import gpgraph
from gpgraph import Sensor, SensorValue, place_sensors
from gpgraph.utils.metrics import rms


@pytest.fixture(scope="module")
def scenarios(grid):
    return grid.conditions(slice(10, 13))


def test_values_match_dense_conditioning_of_the_joint_posterior(grid, noisy_model, scenarios):
    sites = [("potential", "v1"), ("flux", "e3"), ("flux", "e7"), ("potential", "v8")]
    X = torch.tensor(scenarios.potentials.to_numpy())
    covariance = noisy_model.with_outputs(sites).posterior(X).distribution.covariance_matrix
    read, target = [0, 1, 4, 5, 8, 9], [2, 6, 10]
    is_gauge = torch.tensor([1.0, 0.0] * 3)
    noise = 1e-4 * (torch.eye(6) + 2**2 * is_gauge.outer(is_gauge))  # a new gauge's datum is two deviations off
    gram, cross = covariance[read][:, read] + noise, covariance[read][:, target]
    removed = (cross * torch.linalg.solve(gram, cross)).sum() / covariance[target, target].sum()
    separate, device = [Sensor([site], noise=0.01) for site in sites[:2]], [Sensor(sites[:2], noise=0.01), sites[3]]
    own = covariance[target][:, target]
    unrelated = gram - cross @ torch.linalg.solve(own + 1e-6 * own.diag().diag(), cross.mT)
    for criterion, targets, expected in (
        ("variance", [sites[2]], removed),
        ("information", None, (gram.logdet() - noise.logdet()) / 2),
        ("information", [sites[2]], (gram.logdet() - unrelated.logdet()) / 2),
    ):
        options = {"criterion": criterion, "targets": targets, "installed": []}
        pair = SensorValue(noisy_model, scenarios, separate, **options)(torch.tensor([[[0.0], [1.0]]]))
        together = SensorValue(noisy_model, scenarios, device, **options)(torch.tensor([[[0.0]]]))
        assert [pair.item(), together.item()] == pytest.approx([expected.item()] * 2, rel=0.01)


def test_the_acquisition_function_alone_picks_the_same_sensors(noisy_model, scenarios):
    table, value = place_sensors(noisy_model, scenarios, count=3), SensorValue(noisy_model, scenarios)
    picks, totals = optimize_acqf_discrete(value, q=3, choices=value.choices)
    assert [value.candidates[int(pick)].sites for pick in picks] == table.sites.tolist()
    np.testing.assert_allclose(totals, table.gain.cumsum())
    np.testing.assert_allclose((table.uncertainty / table.attrs["before"]["uncertainty"]) ** 2, 1 - totals, rtol=0.05)


def test_chosen_sensors_cut_the_error_as_promised():
    data = gpgraph.datasets.lattice(4, terminals=2, snapshots=10)
    model = gpgraph.fit(data.observe())
    table = place_sensors(model, data.conditions(), count=3)
    edges, vertices = (table.name[table.kind == kind].tolist() for kind in ("flux", "potential"))
    refitted = gpgraph.fit(data.observe(edges=data.boundary_edges + edges, vertices=vertices))
    before, after = (rms(fit.predict(data.conditions()).fluxes - data.fluxes) for fit in (model, refitted))
    assert after < 0.6 * before
    assert 0.33 < table.flux_std.iloc[-1] / after < 3


def test_costs_budget_and_barred_sites(noisy_model, scenarios):
    best = place_sensors(noisy_model, scenarios, count=1).sites[0][0]
    assert best not in noisy_model.sensors
    assert place_sensors(noisy_model, scenarios, count=1, barred=[best]).sites[0] != [best]
    assert place_sensors(noisy_model, scenarios, count=1, installed=[*noisy_model.sensors, best]).sites[0] != [best]
    candidates = [Sensor([best], cost=50), *(Sensor([("flux", f"e{i}")], cost=2) for i in range(6))]
    assert place_sensors(noisy_model, scenarios, budget=5, candidates=candidates).cost.tolist() == [2, 2]
    deaf = [Sensor([best], noise=1e3), ("flux", "e0")]
    assert place_sensors(noisy_model, scenarios, count=1, candidates=deaf).name[0] == "e0"


def test_before_any_data_a_chain_needs_one_meter_and_gauges():
    graph = graph_of("a-m m-n n-b", "ab")
    table = place_sensors(graph, gpgraph.Snapshots(graph, {"a": [1.0, 2.0, 4.0], "b": [0.0] * 3}), count=3)
    assert table.kind.tolist() == ["flux", "potential", "potential"]
    assert table.uncertainty.iloc[-1] < 0.02 * table.attrs["before"]["uncertainty"]


def test_a_random_subspace_gives_nearly_the_exact_values(monkeypatch):
    data = gpgraph.datasets.lattice(8, terminals=2, snapshots=4)
    exact = place_sensors(data.graph, data.conditions(), count=1)
    monkeypatch.setattr("gpgraph.steady.posterior.root._WORK", 1)
    assert place_sensors(data.graph, data.conditions(), count=1).uncertainty[0] == pytest.approx(
        exact.uncertainty[0], rel=0.1
    )


def test_many_installed_sensors_do_not_use_up_the_subspace(monkeypatch):
    data = gpgraph.datasets.lattice(12, terminals=2, snapshots=6)
    options = {"count": 1, "installed": [("potential", name) for name in data.graph.inner[::2]]}
    exact = place_sensors(data.graph, data.conditions(), **options).uncertainty[0]
    monkeypatch.setattr("gpgraph.steady.posterior.root._WORK", 1)
    approximate = place_sensors(data.graph, data.conditions(), **options).uncertainty[0]
    assert approximate != exact
    assert approximate == pytest.approx(exact, rel=0.1)


def test_the_next_condition_is_one_that_teaches(grid):
    model, seen = gpgraph.fit(grid.observe([0])), grid.conditions([0]).potentials
    offered = np.r_[seen, np.full(seen.shape, 0.3), grid.conditions([5]).potentials]
    candidates = gpgraph.Snapshots(grid.graph, dict(zip(grid.graph.boundary, offered.T, strict=True)))
    table = gpgraph.choose_conditions(model, candidates, 2, scenarios=grid.conditions())
    assert table.index[0] == 2
    assert table.gain.iloc[1] < 0.05 * table.gain.iloc[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "count of sensors, a budget"),
        ({"count": 999}, "only 20 candidates"),
        ({"count": 1, "candidates": [("flux", "x")]}, "'x'"),
        ({"count": 1, "candidates": [Sensor([("flux", "e0")], cost=0)]}, "cost of the sensor at .*e0"),
        ({"count": 1, "criterion": "best"}, "criterion"),
    ],
)
def test_bad_requests_are_refused(noisy_model, scenarios, options, message):
    with pytest.raises(gpgraph.InputError, match=message):
        place_sensors(noisy_model, scenarios, **options)


def test_the_promise_is_near_the_real_error_on_noisy_lattices():
    promised, real = [], []
    for seed in range(8):
        data = gpgraph.datasets.lattice(4, snapshots=10, seed=seed)
        table = place_sensors(gpgraph.fit(data.observe(noise=0.01, seed=seed), terms=[]), data.conditions(), count=4)
        edges, vertices = (table.name[table.kind == kind].tolist() for kind in ("flux", "potential"))
        more = data.observe(edges=data.boundary_edges + edges, vertices=vertices, noise=0.01, seed=seed)
        result, heads = gpgraph.fit(more, terms=[]).predict_means(data.conditions()), data.potentials
        of_heads = rms((result.potentials - heads)[data.graph.inner]) / rms(heads.sub(heads.mean(axis=1), axis=0))
        real.append(rms([of_heads, rms(result.fluxes - data.fluxes) / rms(data.fluxes)]))
        promised.append(table.uncertainty.iloc[-1])
    assert 1 / 1.5 < rms(promised) / rms(real) < 1.5


def test_a_scenario_that_was_trained_on_counts_its_readings_once(noisy_model):
    trained = noisy_model.snapshots.without_readings()
    once, unread = (place_sensors(noisy_model, trained, 1, installed=given).attrs["before"] for given in (None, []))
    assert once == pytest.approx(unread)


def test_a_first_gauge_is_planned_to_be_as_noisy_as_the_meters(grid):
    model, gauge = gpgraph.fit(grid.observe(slice(5), noise=0.02)), ("potential", "v4")
    signal = rms(grid.potentials.v4[:5] - grid.potentials[grid.graph.boundary][:5].mean(axis=1))
    gains = [
        place_sensors(model, grid.conditions(slice(5)), 1, candidates=[Sensor([gauge], noise=noise)]).gain[0]
        for noise in (0.04 * signal, None, 0.01 * signal)
    ]
    assert gains == sorted(gains)
