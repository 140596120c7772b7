"""What one start finds, and the bands that it gives."""

import numpy as np
import pandas as pd
import pytest
from helpers import error_of, graph_of, rough_log, share_inside

import gpgraph
from gpgraph import Snapshots, datasets
from gpgraph.steady.training import restarts
from gpgraph.steady.training.hyperparameters import SteadyHyperparameters

BENDS = {"e0": lambda x: x, "e1": lambda x: np.tanh(2 * x) + 0.1 * x, "e2": lambda x: x + 2 * x**3}


def three_bends(rows, seed):
    """Three metered edges side by side, whose laws share no shape."""
    drops = np.random.default_rng(seed).uniform(-1, 1, rows)
    fluxes = pd.DataFrame({edge: law(drops) for edge, law in BENDS.items()})
    return Snapshots(graph_of("a-b a-b a-b", "ab"), {"a": drops, "b": 0 * drops}, fluxes)


def test_edges_that_bend_in_different_ways_are_learned_by_their_own_gps():
    train, test = three_bends(14, 0), three_bends(30, 1)
    model = gpgraph.fit(train, terms=[])
    result = model.predict(test.without_readings())
    assert error_of(result.fluxes, test.fluxes) < 0.01
    assert share_inside(result.fluxes, result.fluxes_std, test.fluxes) > 0.9
    logs = np.log(train.potentials.a.abs()), np.log(train.fluxes.abs())
    for edge in ("e1", "e2"):  # no power comes close
        line = np.polyval(np.polyfit(logs[0], logs[1][edge], 1), logs[0])
        assert error_of(np.exp(line), train.fluxes[edge].abs()) > 0.05


def test_a_law_keeps_its_sign_far_outside_the_data():
    model = gpgraph.fit(three_bends(14, 0), terms=[])
    drops = np.array([-1e3, -30, -1e-5, 1e-5, 30, 1e3])
    for edge in BENDS:
        assert (np.sign(model.edge_law(edge, drops, level=None).flux) == np.sign(drops)).all()


@pytest.mark.parametrize(("law", "terms"), [("linear", ()), ("turbulent", ()), ("saturating", ("shape",))])
def test_one_start_is_enough_and_idle_terms_leave(monkeypatch, law, terms):
    monkeypatch.setattr(restarts, "copy_of", lambda _: pytest.fail("A second start was made."))
    model = gpgraph.fit(datasets.lattice(3, law=law).observe(slice(10), noise=0.003))
    assert model.terms == terms
    assert model.report.converged
    assert model.report.rounds < 30
    assert model.inference.band_factor == 1


def test_uncertain_prior_scales_widen_the_bands_at_most_twice_and_leave_the_means(monkeypatch):
    data = datasets.lattice(2, law="turbulent")
    train, test = data.observe(slice(4), noise=0.02), data.conditions(slice(10, None))
    widened = gpgraph.fit(train).predict(test)
    monkeypatch.setattr(SteadyHyperparameters, "widen", lambda *_: None)
    plain = gpgraph.fit(train).predict(test)
    ratio = widened.fluxes_std / plain.fluxes_std
    assert 1.03 < ratio.median(axis=None) <= ratio.max(axis=None) < 2
    assert ((widened.fluxes - plain.fluxes).abs() < 0.02 * plain.fluxes_std).all(axis=None)


def test_with_rough_sources_the_fluxes_round_a_loop_are_covered_over_many_networks():
    """In one network the error of a loop is a single draw, which all its rows share."""
    shares = []
    for seed in range(12):
        log = rough_log(rows=40, datum=0.004, seed=seed)
        result = gpgraph.fit(log.held[:20]).predict(log.held[20:].without_readings())
        shares.append(share_inside(result.fluxes, result.fluxes_std, log.fluxes[20:]))
    assert np.mean(shares) > 0.85


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
def test_where_the_edges_take_the_blame_a_flux_that_the_sources_fix_has_a_band():
    graph, rng = graph_of("r-a a-b b-c", "r", exponent=0.5), np.random.default_rng(0)
    sources = pd.DataFrame(-rng.uniform(0.5, 1.5, (30, 3)), columns=list("abc"))
    fluxes = -sources.to_numpy()[:, ::-1].cumsum(1)[:, ::-1]
    drops = (fluxes * rng.lognormal(0, [0.3, 0.0, 0.3], (30, 3))) ** 2
    heads = pd.DataFrame(50 - drops.cumsum(1), columns=list("abc")).assign(r=50.0)
    model = gpgraph.fit(Snapshots(graph, heads, sources=sources), screen=False)
    result = model.predict(model.snapshots.without_readings())
    assert (result.fluxes_std > 0.005 * result.fluxes.abs()).all(axis=None)


def test_a_power_of_an_opening_carries_beyond_the_openings_that_were_seen():
    def valve(openings, seed):
        rng = np.random.default_rng(seed)
        drops = rng.uniform(1, 3, len(openings))
        flux = 2 * openings**1.7 * drops**0.5 * rng.normal(1, 0.01, len(openings))
        tables = {"a": drops, "b": 0 * drops}, {"e0": flux}
        return Snapshots(graph_of("a-b", "ab"), *tables, covariates={"opening": {"e0": openings}})

    model, test = gpgraph.fit(valve(np.linspace(0.2, 0.5, 30), 0)), valve(np.linspace(0.7, 1, 10), 1)
    result = model.predict(test.without_readings())
    assert error_of(result.fluxes, test.fluxes) < 0.1
    assert share_inside(result.fluxes, result.fluxes_std, test.fluxes) == 1


def test_a_tank_that_reads_full_while_its_meter_runs_is_no_fault():
    """Its level is a hair above the mark in some rows, in which it still fills."""
    edges, vertices = graph_of("r-a a-t", "rt").to_tables()
    graph = gpgraph.FlowGraph.from_tables(
        edges, vertices.assign(full_at=[np.nan, np.nan, 2.0], empty_at=[np.nan, np.nan, 0])
    )
    rng = np.random.default_rng(0)
    heads = pd.DataFrame({"r": rng.uniform(3, 5, 12), "t": np.r_[rng.uniform(1, 2, 9), [2.001] * 3]})
    flux = 0.7 * (heads.r - heads.t)
    model = gpgraph.fit(Snapshots(graph, heads, {"e1": flux}))
    assert not model.diagnose().alarms
    result = model.predict(model.snapshots.without_readings())
    np.testing.assert_allclose(result.fluxes.e1[:9], flux[:9], rtol=1e-3)
    assert result.fluxes_std.e1[:9].max() < 1e-3  # those rows are not put down to noise
    assert (result.modes.e1[9:] == "shut").all()
