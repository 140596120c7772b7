"""Differential gauges, what gauges will show, factors on edges, and what a fantasy reads."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement, qNegIntegratedPosteriorVariance
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.sampling import ListSampler, SobolQMCNormalSampler
from circuits import Circuit
from helpers import error_of, graph_of, rough_log, share_inside

import gpgraph
from gpgraph import DataWarning, InputError, Sensor, Snapshots

PAIRS = [("v1", "v4"), ("v5", "v4"), ("v7", "v3"), ("v8", "v2")]
SAMPLER = SobolQMCNormalSampler(torch.Size([2]), seed=0)


def across(potentials, pairs=PAIRS):
    return pd.DataFrame({(a, b): potentials[a] - potentials[b] for a, b in pairs})


@pytest.fixture(scope="module")
def wired(grid):
    seen = grid.observe(slice(10), noise=0.002)
    return Snapshots(
        grid.graph, seen.potentials, seen.fluxes, differences=across(grid.potentials[:10]), differences_std=1e-3
    )


@pytest.fixture(scope="module")
def model(wired):
    return gpgraph.fit(wired)


def test_differences_are_fitted_and_predicted(grid, model, noisy_model, wired):
    new, true = grid.conditions(slice(10, 20)), across(grid.potentials[10:20])
    result, blind = model.predict(new), noisy_model.predict(new)
    assert ("difference", PAIRS[0]) in model.sensors
    for pair in PAIRS:
        found = result.difference(*pair)
        np.testing.assert_allclose(found.difference, result.potentials[pair[0]] - result.potentials[pair[1]], atol=1e-9)
        assert error_of(found.difference, true[pair]) < min(
            0.02, error_of(blind.difference(*pair).difference, true[pair]) / 3
        )
    joint = model.with_outputs([("potential", "v1"), ("potential", "v4")]).posterior(
        torch.tensor(new.potentials.to_numpy())[:, None]
    )
    variance = (
        joint.distribution.covariance_matrix @ torch.tensor([1.0, -1.0]).double() @ torch.tensor([1.0, -1.0]).double()
    )
    np.testing.assert_allclose(result.difference("v1", "v4").difference_std, variance.sqrt(), rtol=1e-3)
    compared = model.predict(wired.without_readings()).compare(wired).query("kind == 'difference'")
    assert error_of(compared.predicted, compared.measured) < 0.02
    assert model.diagnose().alarms == []


def test_a_difference_from_the_boundary_informs_a_snapshot_as_its_gauge_does(grid, noisy_model):
    rows, held = grid.conditions(slice(10, 13)).potentials, grid.graph.boundary[0]
    true = grid.potentials[10:13]
    by_gauge = Snapshots(grid.graph, rows.assign(v4=true.v4), potentials_std={"v4": 0.01})
    by_wire = Snapshots(grid.graph, rows, differences=across(true, [(held, "v4")]), differences_std=0.01)
    first, second = (noisy_model.predict(each) for each in (by_gauge, by_wire))
    pd.testing.assert_frame_equal(first.to_table(), second.to_table(), rtol=1e-3, atol=1e-4)


def test_differences_survive_files_draws_and_updates(grid, model, wired, tmp_path):
    gpgraph.write_folder(wired, tmp_path / "data")
    again = gpgraph.read_folder(tmp_path / "data")
    assert list(again.differences.columns) == PAIRS
    np.testing.assert_allclose(
        np.c_[again.differences, again.differences_std], np.c_[wired.differences, wired.differences_std]
    )
    model.save(tmp_path / "model")
    result = pickle.loads(pickle.dumps(gpgraph.load(tmp_path / "model").predict(rows := grid.conditions([11]))))
    pd.testing.assert_frame_equal(result.difference("v1", "v4"), model.predict(rows).difference("v1", "v4"))
    drawn = across(model.sample(wired[:2], 8).potentials)
    assert np.abs(drawn - wired.differences[:2].reindex(drawn.index, level="snapshot")).max(axis=None) < 0.01
    more = Snapshots(grid.graph, rows.potentials, differences=across(grid.potentials[11:12], [("v0", "v6")]))
    assert ("difference", ("v0", "v6")) in model.update(more).sensors
    gpgraph.write_report(model, tmp_path / "report.html")
    with pytest.raises(InputError, match="recovery method cannot read differences"):
        gpgraph.fit(wired, method="recovery")


def test_a_run_is_fitted_through_a_difference():
    circuit = Circuit(1, noise=0.0)
    log, pair = circuit.run(np.arange(120.0)), ("s0", circuit.stores[-1])
    read = across(log, [pair, ("out", "s0")])[:100] + 0.02 * circuit.rng.standard_normal((100, 2))
    rows = Snapshots(
        circuit.graph,
        log[["out"]],
        sources={"s0": log.heat},
        differences=read.reindex(log.index),
        times=log.time,
        start="rest",
    )
    found, true = gpgraph.fit(rows[:100]).predict(rows).difference(*pair), log[pair[0]] - log[pair[1]]
    assert np.abs(found.difference - true)[:100].max() < 0.06
    assert share_inside(found.difference, found.difference_std, true) > 0.85


def test_gauges_show_their_datums_and_a_far_one_raises_an_alarm():
    graph, rng = (
        graph_of("a-m m-b", "ab", conductance=1.0, conductance_std=0.01, exponent=1.0),
        np.random.default_rng(0),
    )
    heads = pd.DataFrame({"a": rng.uniform(5, 15, 60), "b": 0.0})
    heads["m"] = heads.a / 2 + 2 + 0.02 * rng.standard_normal(60)
    with pytest.warns(DataWarning, match=r"gauges at 'm' read off the network by a constant, the first by \+2"):
        model = gpgraph.fit(Snapshots(graph, heads[:12], {"e0": heads.a[:12] / 2}, potentials_std={"a": 0, "b": 0}))
    result = model.predict(Snapshots(graph, heads[12:][["a", "b"]], potentials_std=0.0))
    assert error_of(result.potentials.m, heads.a[12:] / 2) < 0.01
    assert share_inside(result.gauges.m, result.gauges_std.m, heads.m[12:]) > 0.85
    assert 0.01 < result.gauges_std.m.mean() < 0.04


def test_factors_scale_the_laws_and_botorch_chooses_them():
    graph, heads = graph_of("a-m m-b", "ab"), pd.DataFrame({"a": [1.0, 2, 3, 4], "b": 0.0})
    model = gpgraph.fit(Snapshots(graph, heads.assign(m=heads.a / 4), {"e0": 0.75 * heads.a}), outputs=[("flux", "e0")])
    result = model.predict(Snapshots(graph, heads, factors={"e0": [1.0, 3.0, 0.5, 1.0]}))
    np.testing.assert_allclose(result.fluxes.e0, heads.a * [0.75, 1.5, 3 / 7, 0.75], rtol=2e-3)
    X = torch.tensor([[2.0, 0.0]], dtype=torch.float64)
    posterior = model.posterior(
        X, factors={"e0": (factor := torch.tensor(3.0, dtype=torch.float64, requires_grad=True))}
    )
    assert float(torch.autograd.grad(posterior.mean.sum(), factor)[0]) == pytest.approx(2 * 9 / 36, rel=5e-3)
    bounds = torch.tensor([[2.0, 0, 0.5, 0.5], [2.0, 0, 2, 2]], dtype=torch.float64)
    spent = [(torch.tensor([2, 3]), -torch.ones(2, dtype=torch.float64), -3.0)]
    improvement = qLogExpectedImprovement(model.with_factors(["e0", "e1"]), best_f=1.5)
    best, _ = optimize_acqf(
        improvement,
        bounds,
        1,
        1,
        batch_initial_conditions=bounds.mean(0).view(1, 1, 4),
        inequality_constraints=spent,
        fixed_features={0: 2.0, 1: 0.0},
    )
    assert float(best[0, 2]) == pytest.approx(3 * 3**0.5 / (1 + 3**0.5), rel=0.02)
    for call in (
        lambda: gpgraph.fit(Snapshots(graph, heads, {"e0": heads.a}, factors={"e0": heads.a})),
        lambda: model.posterior(X, factors={"e0": 0.0}),
    ):
        with pytest.raises(InputError, match="factors"):
            call()


def test_the_bands_are_differentiable_in_the_factors():
    train = rough_log(6).held
    model = gpgraph.fit(train).with_outputs([("flux", train.graph.edges[3])])

    def spread(factors):
        return model.posterior(model.train_X[:2], factors=factors).variance.sum()

    factors = torch.linspace(0.7, 1.4, len(train.graph.edges), dtype=torch.float64, requires_grad=True)
    step = 1e-5 * factors.detach().flip(0)
    found = torch.autograd.grad(spread(factors), factors)[0] @ step
    assert float(found) == pytest.approx(
        float(spread(factors.detach() + step) - spread(factors.detach() - step)) / 2, rel=1e-3
    )


def test_a_fantasy_and_placement_agree_about_a_new_gauge(grid, noisy_model):
    rows, gauge, target = grid.conditions(slice(10, 13)), ("potential", "v4"), ("flux", "e7")
    X, hidden = torch.tensor(rows.potentials.to_numpy()), noisy_model.with_outputs([target], read=[gauge])
    fantasy = hidden.fantasize(X, SAMPLER, torch.tensor([[1e-4]], dtype=torch.float64))
    left = fantasy.posterior(X).variance[0].sum() / hidden.posterior(X).variance.sum()
    chosen = gpgraph.place_sensors(
        noisy_model, rows, 1, candidates=[Sensor([gauge], noise=0.01)], targets=[target], installed=[]
    )
    assert chosen.gain[0] == pytest.approx(1 - float(left), rel=0.02)
    both, mask = noisy_model.with_outputs([gauge, target]), torch.tensor([[True, False]] * 3)
    masked = both.fantasize(X, ListSampler(SAMPLER, SAMPLER), torch.full((1, 2), 1e-4, dtype=torch.float64), mask)
    torch.testing.assert_close(masked.posterior(X).variance[..., 1:], fantasy.posterior(X).variance)
    plain, honest = (
        qNegIntegratedPosteriorVariance(x, X)(X[:1, None]) for x in (noisy_model.with_outputs([target]), hidden)
    )
    assert honest < 1.5 * plain < 0


def test_a_list_of_models_leaves_a_masked_output_unread(grid, noisy_model):
    X = torch.tensor(grid.conditions(slice(10, 12)).potentials.to_numpy())
    models = ModelListGP(*(noisy_model.with_outputs([("flux", name)]) for name in ("e3", "e7")))
    fantasy = models.fantasize(X, ListSampler(SAMPLER, SAMPLER), evaluation_mask=torch.tensor([[True, False]] * 2))
    before, after = models.posterior(X).variance, fantasy.posterior(X).variance
    assert (after[..., 0] < before[:, 0] / 2).all()
    torch.testing.assert_close(after[0, :, 1], before[:, 1])
