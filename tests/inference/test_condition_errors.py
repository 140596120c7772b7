"""Sources, boundary potentials and gauges that are not exact."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import central_difference, graph_of, imbalance, rough_log

import gpgraph
from gpgraph import Snapshots
from gpgraph.linalg import variances
from gpgraph.utils.metrics import coverage, relative_error, rms

LOG, TRAIN, TEST = rough_log(60), slice(30), slice(30, None)
HIDDEN = list("acg")
EXACT = {"lasting": 0, "passing": 0, "common": 0, "datum": 0, "noise": 0}
SERIES, DROP = graph_of("a-m m-b", "ab"), np.arange(1.0, 7)


@pytest.fixture(scope="module")
def model():
    return gpgraph.fit(LOG.held[TRAIN])


@pytest.fixture(scope="module")
def series():
    return gpgraph.fit(Snapshots(SERIES, {"a": DROP, "b": 0 * DROP}, {"e0": DROP}))


def test_the_sizes_of_the_errors_are_learned_without_an_alarm(model):
    prior_scales = {name: value.item() for name, value in model.inference.errors.prior_scales().items()}
    assert prior_scales["random"] == pytest.approx(0.1, rel=0.35)
    assert prior_scales["systematic"] == pytest.approx(0.15, rel=0.5)
    assert prior_scales["common"] == pytest.approx(0.1, rel=0.35)
    assert model.diagnose().alarms == []


def test_systematic_corrections_and_datums_are_inside_their_intervals(model):
    diagnosis = model.diagnose()
    sources, offsets = diagnosis.sources, diagnosis.offsets
    true = LOG.held[TRAIN].sources.mean() * (LOG.factors - 1)
    assert ((sources.low < true) & (true < sources.high)).sum() >= 6
    assert rms(sources.correction - true) < 0.7 * rms(true)
    assert ((offsets.low < LOG.offsets) & (LOG.offsets < offsets.high)).sum() >= 3


def test_noisy_gauges_are_not_promised_an_exact_datum():
    """In this draw the datums look like conductances, and the evidence alone finds no use for them."""
    offsets = gpgraph.fit(rough_log(seed=2).held).diagnose().offsets
    assert (offsets.high - offsets.low > 0.004).all()


def test_a_nowcast_corrects_the_sources_and_balances_against_them(model):
    ahead, now = (model.predict(test) for test in (LOG.held[TEST].without_readings(), LOG.held[TEST]))
    for result in (ahead, now):
        assert result.converged.all()
        assert imbalance(LOG.graph, result.fluxes, result.sources) < 1e-12
        assert coverage(result.sources, result.sources_std, LOG.sources[TEST]) > 0.88
        assert coverage(result.potentials, result.potentials_std, LOG.heads[TEST][HIDDEN]) > 0.88
    assert relative_error(now.sources, LOG.sources[TEST]) < 0.7 * relative_error(ahead.sources, LOG.sources[TEST])
    assert rms(now.sources.sum(axis=1) - LOG.sources[TEST].sum(axis=1)) < 0.01


def test_a_nowcast_follows_the_laws_beyond_first_order():
    """One pipe loses the square of its demand, which turns out twice as large as given."""
    graph = graph_of("r-a", "r", exponent=0.5)
    fitted = gpgraph.fit(Snapshots(graph, {"r": 0 * DROP, "a": -(DROP**2)}, sources={"a": -DROP}))
    result = fitted.predict(Snapshots(graph, {"r": [0.0], "a": [-16.0]}, sources={"a": [-2.0]}, sources_std=2.0))
    assert result.sources.a.item() == pytest.approx(-4, rel=1e-4)  # one linear step would give -5


def test_on_exact_data_the_errors_vanish():
    log = rough_log(14, **EXACT)
    fitted = gpgraph.fit(log.held[:10])
    result = fitted.predict(log.held[10:])
    assert result.sources.equals(log.held[10:].sources.astype(float))
    assert not result.sources_std.any(axis=None)
    assert not result.potentials_std[["r", "t"]].any(axis=None)
    assert not fitted.diagnose().offsets.any(axis=None)


def test_a_network_without_sources_gains_none(grid, noisy_model):
    result = noisy_model.predict(grid.observe(slice(10, None), noise=0.02))
    assert not result.sources.any(axis=None)
    assert imbalance(grid.graph, result.fluxes) < 1e-12


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
def test_sources_that_are_declared_exact_stay_as_given(model):
    exact = Snapshots(LOG.graph, **LOG.tables, sources_std=0)
    for fitted, test in ((gpgraph.fit(exact[:10], terms=[]), LOG.held), (model, exact)):
        result = fitted.predict(test[40:44])
        assert imbalance(LOG.graph, result.fluxes, LOG.held[40:44].sources) < 1e-12
        assert not result.sources_std.any(axis=None)


def test_a_stated_error_of_the_boundary_is_carried_to_the_flux(series):
    result = series.predict(Snapshots(SERIES, {"a": [2.0], "b": [0.0]}, potentials_std={"a": 1.0}))
    assert result.fluxes_std.e0.item() == pytest.approx(1, rel=1e-3)
    assert result.potentials_std[["a", "b"]].iloc[0].tolist() == pytest.approx([1, 0])


def test_a_reading_narrows_a_noisy_boundary_as_two_normals_combine(series):
    noise = {"potentials_std": {"a": 0.3}, "fluxes_std": 0.4}
    result = series.predict(Snapshots(SERIES, {"a": [2.0], "b": [0.0]}, {"e0": [3.0]}, **noise))
    assert result.potentials.a.item() == pytest.approx(2.36, rel=1e-3)
    assert result.potentials_std.a.item() == pytest.approx(0.24, rel=1e-3)


def test_a_stated_error_of_a_source_adds_up_along_a_tree():
    graph = graph_of("r-a a-b", "r")
    fitted = gpgraph.fit(Snapshots(graph, {"r": 0 * DROP, "b": -2 * DROP}, sources={"b": -DROP}))
    test = Snapshots(graph, {"r": [0.0]}, sources={"a": [-1.0], "b": [-2.0]}, sources_std={"a": 0.3, "b": 0.4})
    np.testing.assert_allclose(fitted.predict(test).fluxes_std.iloc[0], [0.5, 0.4])


@pytest.mark.parametrize("stated", [0.4, None])
def test_noise_on_the_boundary_does_not_flatten_the_law(stated):
    """Regressing the flux on the noisy potential would give a slope of 0.86."""
    rng = np.random.default_rng(0)
    true = rng.normal(0, 1, 200)
    heads = pd.DataFrame({"a": true + rng.normal(0, 0.4, 200), "b": 0.0, "m": true / 2})
    noise = {"potentials_std": {"a": stated or np.nan, "b": 0, "m": 0}, "fluxes_std": 0}
    fitted = gpgraph.fit(Snapshots(graph_of("a-m m-b", "ab", exponent=1), heads, {"e0": true}, **noise), terms=[])
    result = fitted.predict(Snapshots(SERIES, {"a": [1.0], "b": [0.0]}, potentials_std=0))
    assert result.fluxes.e0.item() == pytest.approx(1, abs=0.06)


def test_the_loads_derivatives_match_finite_differences(model):
    """Of the whole nonlinear prediction, in a boundary potential and in a source."""
    sites = [("potential", "c"), ("flux", "e4"), ("inflow", "t"), ("potential", "r")]
    plain = LOG.held[[40]].without_readings()
    tables = {"potentials": plain.potentials[["r", "t"]], "sources": plain.sources}
    for table, name in (("potentials", "r"), ("sources", "e")):

        def predicted(shift=0.0, std=0.0, table=table, name=name):
            moved = tables | {table: tables[table].assign(**{name: tables[table][name] + shift})}
            stds = {
                f"{key}_std": dict.fromkeys(part, 0.0) | ({name: std} if key == table else {})
                for key, part in moved.items()
            }
            return (
                model.predict(Snapshots(LOG.graph, **moved, **stds)).to_table().set_index(["kind", "name"]).loc[sites]
            )

        slopes = (predicted(1e-4)["mean"] - predicted(-1e-4)["mean"]) / 2e-4
        np.testing.assert_allclose(
            predicted(std=1.0)["std"] ** 2 - predicted()["std"] ** 2, slopes**2, rtol=1e-4, atol=1e-9
        )


def test_the_evidence_has_the_gradient_of_its_value(model):
    fitted = copy.deepcopy(model)
    fitted.inference.errors.revive()
    fitted.inference.errors.correlation.fill_(0.9)
    linearisation, noise = fitted.inference.linearise(), fitted.inference.noise().detach()
    prior_scales = list(fitted.inference.errors.parameters())

    def evidence():
        return linearisation.under(linearisation.conditioned).prior().log_density(fitted.inference.data.readings, noise)

    for prior_scale, gradient in zip(prior_scales, torch.autograd.grad(evidence(), prior_scales), strict=True):
        assert gradient.item() == pytest.approx(central_difference(evidence, prior_scale, 1e-3), rel=1e-3, abs=1e-5)


def test_both_forms_and_both_ways_to_the_variances_agree(model, monkeypatch):
    test = Snapshots(LOG.graph, **LOG.tables, potentials_std={"r": 0.05})[40:43]
    expected = model.predict(test)
    monkeypatch.setattr(variances, "_MOST_EDGES_BY_SOLVES", 0)
    other = gpgraph.ConservedGraphGP.from_snapshots(LOG.held[TRAIN])
    other.load_state_dict(model.state_dict())
    other.inference.rank.fill_(0 if model.inference.is_low_rank else 12)
    found = other.predict(test)
    for name in ("potentials", "fluxes", "sources", "potentials_std", "fluxes_std", "sources_std"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=5e-3, atol=1e-5)


def test_the_botorch_posterior_has_the_bands_of_predict(model):
    test = LOG.held[40:43].without_readings()
    result, X = model.predict(test), torch.tensor(np.hstack([test.potentials[["r", "t"]], test.sources]))
    posterior = model.posterior(X)
    np.testing.assert_allclose(posterior.mean, result.inflows, rtol=1e-8)
    np.testing.assert_allclose(posterior.variance.sqrt(), result.inflows_std, rtol=1e-5)
    # Two rows with the same conditions share the systematic errors, and not the random ones.
    twice = model.posterior(X[[0, 0]]).distribution.covariance_matrix
    assert 0 < twice[0, 2] < 0.2 * twice[0, 0]
    assert torch.autograd.gradcheck(lambda x: model.posterior(x).mean, X[:1].requires_grad_(), eps=1e-5, atol=1e-4)


def test_coupling_one_part_has_the_bands_of_predict(model):
    test = LOG.held[40:43].without_readings()
    result = model.predict(test)
    part = gpgraph.couple({"all": model}, test.potentials[["r", "t"]], test.sources).parts["all"]
    for name in ("fluxes", "fluxes_std", "sources", "sources_std"):
        np.testing.assert_allclose(getattr(part, name), getattr(result, name), rtol=1e-6)


def test_placement_promises_what_a_nowcast_gives(model):
    scenario, target = LOG.held[[40]].without_readings(), [("flux", "e5")]
    options = {"targets": target, "installed": [], "candidates": [gpgraph.Sensor([("flux", "e6")], noise=0.001)]}
    chosen, ahead = gpgraph.place_sensors(model, scenario, 1, **options), model.predict(scenario)
    read = Snapshots(LOG.graph, scenario.potentials, ahead.fluxes[["e6"]], sources=scenario.sources, fluxes_std=0.001)
    left = (model.predict(read).fluxes_std.e5 / ahead.fluxes_std.e5).item() ** 2
    assert chosen.gain.item() == pytest.approx(1 - left, abs=0.03)
    assert chosen.attrs["before"]["flux_std"] == pytest.approx(rms(ahead.fluxes_std), rel=0.1)


def test_units_datum_direction_and_order_do_not_matter(model):
    edges, vertices = LOG.graph.to_tables()
    edges.loc[::2, ["source", "target"]] = edges.loc[::2, ["target", "source"]].to_numpy()
    graph = gpgraph.FlowGraph.from_tables(edges[::-1], vertices[::-1])
    heads, meters, sources = LOG.tables.values()
    held = Snapshots(graph, heads * 1e4 + 1e7, meters * [-1e-6, 1e-6], sources=sources * 1e-6)
    changed, plain = gpgraph.fit(held[TRAIN]).predict(held[40:44]), model.predict(LOG.held[40:44])
    assert relative_error(changed.sources * 1e6, plain.sources) < 1e-3
    assert relative_error(changed.potentials_std[HIDDEN] / 1e4, plain.potentials_std[HIDDEN]) < 1e-2


def test_a_saved_model_keeps_its_errors(model, tmp_path):
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(
        gpgraph.load(tmp_path / "model").predict(LOG.held[40:43]).sources, model.predict(LOG.held[40:43]).sources
    )


def test_resistors_driven_by_currents_stay_linear_under_a_noisy_reference():
    data = gpgraph.datasets.lattice(4, seed=2)
    (edges, vertices), (reference, *driven) = data.graph.to_tables(), data.graph.boundary
    graph = gpgraph.FlowGraph.from_tables(edges, vertices.assign(boundary=vertices.vertex == reference))
    volts, amps = data.potentials[data.graph.boundary], data.inflows[driven]
    noisy = volts + 0.01 * rms(volts - volts.mean(axis=None)) * np.random.default_rng(0).standard_normal(volts.shape)
    fitted = gpgraph.fit(Snapshots(graph, noisy, sources=amps)[:10])
    assert fitted.mean_module.exponent.item() == pytest.approx(1, abs=0.05)
    result = fitted.predict(Snapshots(graph, volts[[reference]], sources=amps)[10:])
    assert rms(result.potentials[driven] - volts[10:][driven]) < 0.06 * rms(volts.sub(volts[reference], axis=0))


@pytest.mark.filterwarnings("ignore:There are no readings")
def test_a_valve_that_no_gauge_sees_keeps_its_prior():
    """Four zones behind reducing valves. Three have a gauge, which finds its valve just as it is set."""
    zones = "abcd"
    valves = {"regulates": ["target", None] * 4, "setting": [30.0, None] * 4}
    links = " ".join(f"r-{zone} {zone}-{zone.upper()}" for zone in zones)
    graph = graph_of(links, "r", conductance=1.0, conductance_std=0.05, exponent=1.0, **valves)
    rng = np.random.default_rng(0)
    sources = pd.DataFrame(-rng.uniform(1, 3, (12, 4)), columns=list(zones.upper()))
    given = Snapshots(graph, {"r": np.full(12, 60.0)}, sources=sources, sources_std=0.0)
    gauges = pd.DataFrame(30 + rng.normal(0, 0.002, (12, 3)), columns=list("abc"))
    model = gpgraph.fit(Snapshots(graph, given.potentials.join(gauges), sources=sources, sources_std=0.0))
    std = model.predict(given).potentials_std.mean()
    assert std.d == pytest.approx(0.01 * model.inference.data.units.potential, rel=0.15)
    assert std.a < 0.2 * std.d
