"""Runs that do not repeat: their starts, their switches, their latent forces, and several at once."""

import numpy as np
import pandas as pd
import pytest
import torch
from circuits import Circuit
from helpers import error_of, graph_of, imbalance_with_storage, share_inside

import gpgraph
from gpgraph import DataWarning, InputError, Snapshots
from gpgraph.datasets import compliant_tree
from gpgraph.linalg.evidence import DenseFactor
from gpgraph.linalg.low_rank import LowRankPrior

STARTS = (None, "rest", "steady")
CIRCUIT = Circuit(3)
LOG = CIRCUIT.run(np.arange(200.0))


@pytest.fixture(scope="module")
def model():
    return gpgraph.fit(CIRCUIT.snapshots(LOG[:160], start="rest"))


def test_forecasts_of_random_circuits_are_causal_and_their_bands_hold():
    inside = []
    for seed in range(12):
        circuit, start = Circuit(seed), STARTS[seed % 3]
        times = np.cumsum(circuit.rng.uniform(0.5, 1.5, 900)) if seed % 2 else np.arange(900.0)
        log = circuit.run(times, start)
        model = gpgraph.fit(circuit.snapshots(log[:300], start=start))
        near, far = (model.predict(circuit.snapshots(log[:count], 300, start=start)) for count in (320, 900))
        for name in ("potentials", "potentials_std", "fluxes"):
            np.testing.assert_allclose(getattr(near, name), getattr(far, name)[:320], rtol=1e-6, atol=1e-7)
        scores = (far.potentials - log)[circuit.gauges] / far.potentials_std[circuit.gauges]
        inside.append((scores[300:].abs() < 1.645).mean(axis=None))
    assert 0.85 < np.mean(inside) < 0.95


@pytest.mark.parametrize("start", ["rest", "steady"])
def test_exact_runs_have_no_latent_forces_and_carry_over_to_other_switches(start):
    circuit = Circuit(1, gain=0.0, noise=0.0)
    first, second = (circuit.run(times, start) for times in (np.arange(80.0), np.r_[0, np.geomspace(0.3, 60, 39)]))
    model = gpgraph.fit(circuit.snapshots(first, start=start))
    result = model.predict(circuit.snapshots(second, 0, start=start))
    assert model.terms == ("storage",)
    assert error_of(result.potentials[circuit.gauges], second[circuit.gauges]) < 0.01
    assert result.sources_std.s0.max() < 0.01
    assert imbalance_with_storage(circuit.graph, result) < 1e-10


def test_the_unlogged_gain_is_inferred_and_fades_in_a_forecast(model):
    result = model.predict(CIRCUIT.snapshots(LOG, 160, start="rest"))
    gain, std = result.sources.s0 - LOG.heat, result.sources_std.s0
    assert error_of(gain[:160], LOG.gain[:160]) < 0.7
    assert share_inside(gain, std, LOG.gain) > 0.85
    assert std[:160].mean() < 0.7 * std.iloc[-1]
    assert imbalance_with_storage(CIRCUIT.graph, result) < 1e-10


def test_later_rows_go_on_from_training_however_much_of_it_is_given(model):
    whole = model.predict(CIRCUIT.snapshots(LOG, 160, start="rest"))
    for rows in (CIRCUIT.snapshots(LOG[160:], 0), CIRCUIT.snapshots(LOG[140:], 20), CIRCUIT.snapshots(LOG[::-1], 0)):
        result = model.predict(rows)
        pd.testing.assert_frame_equal(result.potentials, whole.potentials.loc[rows.index], rtol=1e-6)
        pd.testing.assert_frame_equal(result.potentials_std, whole.potentials_std.loc[rows.index], rtol=1e-5)
    apart = model.predict(CIRCUIT.snapshots(LOG[160:].assign(time=LOG.time + 500), 0))
    assert apart.potentials_std.s0.iloc[0] > 10 * whole.potentials_std.s0[160]


def test_timestamps_say_where_later_rows_stand():
    dated = LOG.assign(time=pd.Timestamp("2026-01-05") + pd.to_timedelta(LOG.time, "h"))
    model = gpgraph.fit(CIRCUIT.snapshots(dated[:160]))
    whole, later = (model.predict(CIRCUIT.snapshots(rows, 0)).potentials for rows in (dated, dated[160:]))
    pd.testing.assert_frame_equal(later, whole[160:], rtol=1e-6)


def test_fresh_readings_act_as_conditioning_the_joint_forecast_on_them(model):
    member = model.inference.member()
    rows = model.inference.problem.rows_of
    blind, site = rows(CIRCUIT.snapshots(LOG[160:180], 0)), model.inference.data.sensors[:1]
    mean, covariance = member.joint(blind, site, read=True)
    covariance = covariance[0, :, 0] * member.data.units.potential**2
    heads = pd.DataFrame({"out": LOG.out, "s0": LOG.s0[160:170]})[160:180]
    told = Snapshots(
        CIRCUIT.graph, heads, sources={"s0": LOG.heat[160:180]}, times=LOG.time[160:180], potentials_std={"s0": 0.05}
    )
    gain = covariance[:, :10] @ torch.linalg.inv(covariance[:10, :10] + 0.05**2 * torch.eye(10))
    result = model.predict(told)
    expected = mean[0] + gain @ (torch.tensor(LOG.s0[160:170].to_numpy()) - mean[0, :10])
    np.testing.assert_allclose(result.potentials.s0, expected, atol=4e-3)
    np.testing.assert_allclose(result.potentials_std.s0, (covariance - gain @ covariance[:10]).diag().sqrt(), rtol=0.03)


def test_draws_and_botorch_agree_with_the_bands(model):
    rows = CIRCUIT.snapshots(LOG[160:], 0)
    result, draws = model.predict(rows), model.sample(rows, 60)
    assert imbalance_with_storage(CIRCUIT.graph, draws) < 1e-10
    assert 0.8 < np.median(draws.potentials.s0.groupby("snapshot").std() / result.potentials_std.s0) < 1.25
    new = CIRCUIT.snapshots(LOG[:12].assign(heat=1.0), 0)
    posterior = model.with_outputs([("potential", "s0")]).posterior(torch.tensor(gpgraph.data.arrays.imposed(new)))
    result = model.predict(new)
    np.testing.assert_allclose(posterior.mean[:, 0], result.potentials.s0, rtol=1e-6)
    np.testing.assert_allclose(posterior.variance[:, 0].sqrt(), result.potentials_std.s0, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::gpgraph.ConvergenceWarning", "ignore::gpgraph.DataWarning")
def test_the_filter_agrees_with_the_dense_kernel(monkeypatch):
    logs = pd.concat([LOG[:40], CIRCUIT.run(np.geomspace(1, 90, 30), "steady")], ignore_index=True)
    logs.loc[::3, "read s0"] = np.nan
    train = CIRCUIT.snapshots(logs, runs=[0] * 40 + [1] * 30, start={0: "rest", 1: "steady"})
    model = gpgraph.fit(train[np.random.default_rng(0).permutation(70)], max_rounds=1, terms=["storage"], screen=False)
    inference, parameters, found = model.inference, [each for each in model.parameters() if each.requires_grad], []
    for most in (1000, 0):
        monkeypatch.setattr("gpgraph.dynamics.covariance._MOST_FRAMES_AT_ONCE", most)
        prior = inference()
        factor, residual = prior.factor(inference.noise()), inference.data.readings - prior.mean
        assert isinstance(factor, DenseFactor) if most else isinstance(prior, LowRankPrior)
        gradient = torch.autograd.grad(value := factor.log_density(residual), parameters, materialize_grads=True)
        found.append((value, gradient, factor.leave_snapshots_out(residual), prior.lazy_covariance_matrix @ residual))
    torch.testing.assert_close(*found, rtol=1e-5, atol=1e-7)


def test_runs_share_their_laws_and_survive_saving_and_a_folder(tmp_path):
    circuit = Circuit(4, gain=0.0)
    logs = pd.concat([circuit.run(np.arange(30.0), start) for start in STARTS], ignore_index=True)
    timing = {"runs": np.repeat(["a", "b", "c"], 30), "start": {"b": "rest", "c": "steady"}}
    model, new = gpgraph.fit(train := circuit.snapshots(logs, **timing)), circuit.run(np.arange(50.0))
    result = model.predict(asked := circuit.snapshots(new, 0, start="rest"))
    assert error_of(result.potentials[circuit.gauges], new[circuit.gauges]) < 0.02
    assert error_of(model.predict(train[:30].without_readings()).potentials.s0, logs.s0[:30]) < 0.02
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(gpgraph.load(tmp_path / "model").predict(asked).to_table(), result.to_table())
    gpgraph.write_folder(train, tmp_path / "runs")
    again = gpgraph.read_folder(tmp_path / "runs")
    assert (list(again.runs), again.start, list(again.times)) == (list(train.runs), train.start, list(train.times))


def test_beats_of_two_periods_are_fitted_together():
    beats = [compliant_tree(2, frames=24, period=period) for period in (0.9, 0.5, 0.7)]
    seen = [beat.observe_in_time(range(0, 24, 2), edges=["e1"], vertices=["v0"], noise=0.005) for beat in beats[:2]]
    tables = {
        name: pd.concat([getattr(x, name) for x in seen], ignore_index=True)
        for name in ("potentials", "fluxes", "sources")
    }
    timing = {"times": np.r_[seen[0].times, seen[1].times], "runs": [0] * 24 + [1] * 24, "period": {0: 0.9, 1: 0.5}}
    model = gpgraph.fit(Snapshots(beats[0].graph, **tables, **timing))
    result = model.predict(beats[2].observe_in_time([]))
    assert error_of(result.fluxes.e1, beats[2].fluxes.e1) < 0.02


def test_a_source_where_training_had_none_is_unsure_unless_it_is_stated_exact(model):
    def predicted(**more):
        sources = {CIRCUIT.stores[-1]: np.ones(20)}
        return model.predict(
            Snapshots(CIRCUIT.graph, {"out": np.zeros(20)}, sources=sources, times=range(20), start="rest", **more)
        )

    unsure, exact = predicted(), predicted(sources_std=0.0)
    pd.testing.assert_frame_equal(unsure.potentials, exact.potentials)
    assert unsure.sources_std.iloc[0, -1] > 0.05 > exact.sources_std.iloc[0, -1]


def test_what_is_wrong_with_runs_is_named():
    for more, message in (
        ({"start": "cold"}, "start must be 'rest', 'steady' or None"),
        ({"start": "rest", "period": 500.0}, "A run that repeats has no start"),
        ({"runs": [0] * 200, "start": {1: "rest"}}, "start names the runs 1"),
        ({"runs": [None] + [0] * 199}, "runs is empty in rows 0"),
    ):
        with pytest.raises(InputError, match=message):
            CIRCUIT.snapshots(LOG, **more)
    with pytest.raises(InputError, match="at least 4 frames in each run"):
        gpgraph.fit(CIRCUIT.snapshots(LOG, runs=[0] * 198 + [1] * 2, start="rest"))


def test_a_network_that_is_not_fitted_says_so():
    """The readings are those of waves that three stores cannot make."""
    times = np.arange(48) / 48
    heads = pd.DataFrame(
        {"a": 2 + np.sin(2 * np.pi * times), "b": 0.0, "m": 1 + np.sign(np.sin(10 * np.pi * times + 1))}
    )
    with pytest.warns(DataWarning, match="has not been fitted"):
        train = Snapshots(graph_of("a-m m-b", "ab"), heads, {"e0": heads.a}, times=times, period=1.0)
        gpgraph.fit(train, terms=["storage"])


def test_absolute_guesses_predict_before_any_reading():
    """One store of 3 behind a conductance of 2, filled from rest: its derivatives in both are known."""
    edges = pd.DataFrame({"edge": ["e"], "source": "m", "target": "b", "conductance": 2.0, "conductance_std": 0.2})
    vertices = pd.DataFrame({"vertex": ["m", "b"], "boundary": [False, True], "capacity": [3.0, None]})
    graph, times = gpgraph.FlowGraph.from_tables(edges.assign(exponent=1.0), vertices), np.linspace(0, 8, 17)
    rows = Snapshots(graph, {"b": 0 * times}, sources={"m": 4 + 0 * times}, times=times, start="rest", sources_std=0.0)
    with pytest.warns(DataWarning, match="nothing was learned"):
        result = gpgraph.fit(rows).predict(rows)
    rise, by_capacity = 2 * (1 - np.exp(-times / 1.5)), 2 * times / 1.5 * np.exp(-times / 1.5)
    np.testing.assert_allclose(result.potentials.m, rise, atol=3e-3)
    np.testing.assert_allclose(
        result.potentials_std.m[1:], 0.2 * np.hypot(rise - by_capacity, by_capacity)[1:], rtol=0.03
    )
    with pytest.raises(InputError, match="There are no readings"):
        gpgraph.fit(Snapshots(graph_of("m-b", "b"), {"b": 0 * times}, sources={"m": times}))
