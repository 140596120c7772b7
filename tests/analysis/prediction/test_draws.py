"""Whole networks drawn from the posterior, and their bands."""

import copy
import pickle

import calibration
import numpy as np
import pandas as pd
import pytest
import torch
import wntr
from gpytorch.kernels import MaternKernel
from gpytorch.means import LinearMean
from helpers import graph_of, imbalance, rough_log

import gpgraph
from gpgraph import Snapshots
from gpgraph.datasets.physics import Physics
from gpgraph.steady.sampling import sampler
from gpgraph.steady.sampling.jacobian import Jacobian

DATA = gpgraph.datasets.lattice(2, 3, law="turbulent", snapshots=12, seed=3)
TRAIN, TEST = DATA.observe(slice(8), noise=0.01), DATA.conditions(slice(8, None))


@pytest.fixture(scope="module")
def model():
    return gpgraph.fit(TRAIN, restarts=0)


def assert_whole(draws, graph, sources=0.0):
    assert draws.converged.all()
    assert imbalance(graph, draws.fluxes, sources) < 1e-12


def test_a_draw_conserves_flux_and_obeys_its_own_laws(model):
    draws, edges = model.sample(TEST), DATA.graph.to_tables()[0]
    assert len(draws) == 100 and draws.fluxes.loc[7].index.equals(TEST.index)
    assert_whole(draws, DATA.graph)
    np.testing.assert_allclose(draws.potentials.loc[7][DATA.graph.boundary], TEST.potentials, atol=1e-14)
    for edge in edges.itertuples():
        drops = (draws.potentials[edge.source] - draws.potentials[edge.target]).loc[7]
        by_law = draws.edge_law(edge.edge, drops).loc[7].to_numpy()
        np.testing.assert_allclose(by_law + draws.strays[edge.edge].loc[7], draws.fluxes[edge.edge].loc[7], atol=1e-9)
    assert draws.strays.std().max() < 0.02 * draws.fluxes.std().max()
    assert (draws.fluxes.groupby("snapshot").std() > 0).all(axis=None)


def test_draws_agree_with_the_training_readings_and_count_them_once(model):
    without, given = model.sample(TRAIN.without_readings()), model.sample(TRAIN)
    misfit = (without.fluxes[DATA.boundary_edges] - TRAIN.fluxes) / (TRAIN.fluxes**2).mean() ** 0.5
    assert (misfit**2).groupby("draw").mean().mean(axis=1).max() ** 0.5 < 0.02
    assert not without.misfit.any()
    pd.testing.assert_frame_equal(given.edge_law("e1", [0.1]), without.edge_law("e1", [0.1]))


def test_draws_agree_with_new_readings_at_new_sensors(model):
    gauges = DATA.graph.inner
    read = Snapshots(DATA.graph, potentials=DATA.potentials[8:], potentials_std=pd.Series(1e-3, gauges))
    before, after = model.sample(TEST), model.sample(read, 40)
    assert_whole(after, DATA.graph)
    errors = [(draws.potentials[gauges] - DATA.potentials[8:][gauges]).std().max() for draws in (before, after)]
    assert errors[1] < 2e-3 < errors[0] / 3
    assert after.strays.std().max() < 0.02 * after.fluxes.std().max()  # the laws have moved, and not the strays


def test_draws_come_from_both_of_two_mirrored_modes():
    """Two branches with the same demand, metered together: the readings cannot tell which is which."""
    graph, rng = graph_of("r-a a-t r-b b-t", "rt", exponent=0.5, conductance=[1.1, 1, 1, 1.1]), np.random.default_rng(0)
    level, demand = pd.DataFrame({"r": rng.uniform(0, 2, 16), "t": 0.0}), -rng.uniform(0, 3, (16, 1)) * [1, 1]
    _, fluxes = Physics(graph, np.array([2.0, 0.6, 0.7, 1.6]), "turbulent").solve(level, demand)
    given = {"potentials": level, "sources": pd.DataFrame(demand, columns=["a", "b"]), "sources_std": 0.0}
    inflow = pd.DataFrame({"r": fluxes.e0 + fluxes.e2 + rng.normal(0, 0.005, 16)})
    model = gpgraph.fit(Snapshots(graph, inflows=inflow, inflows_std=0.005, potentials_std=0.0, **given))
    first = model.sample(Snapshots(graph, **given)[:1]).edge_law("e0", [1.0]).iloc[:, 0]
    as_true, mirrored = first.between(1.7, 2.3).mean(), first.between(0.5, 0.9).mean()
    assert 0.1 < mirrored < as_true  # the guesses favour the true one
    assert as_true + mirrored > 0.9


def test_draws_agree_with_markov_chains():
    table = calibration.against_mcmc(draws=400, chains=200, steps=3000)
    assert table.distance.max() < 0.12
    assert table["ratio of deviations"].between(0.8, 1.25).all()


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning", "ignore::gpgraph.ConvergenceWarning")
def test_bands_hold_their_level_on_networks_from_the_prior():
    """Twenty-four networks tell a share to about 0.04. The benchmark takes 200."""
    table = pd.concat(calibration.trial(seed, draws=40) for seed in range(100, 124)).groupby("level").draws.mean()
    np.testing.assert_allclose(table, table.index, atol=0.14)


def test_a_passive_edges_band_keeps_its_sign_and_need_not_be_symmetric():
    circuit = gpgraph.datasets.series_circuit()
    model, drops = gpgraph.fit(circuit.observe(slice(6), noise=0.02)), np.array([-30.0, -1, -1e-3, 0, 1e-3, 1, 30])
    law = model.edge_law("e1", drops)
    assert (np.sign(law.low.round(12)) == np.sign(drops)).all() and (
        np.sign(law.high.round(12)) == np.sign(drops)
    ).all()
    unit, true = law.iloc[5], circuit.physics.conductance[1]
    assert unit.flux - 1.96 * unit.flux_std < 0 < unit.low < true < unit.high
    assert unit.high - unit.flux > 2 * (unit.flux - unit.low)
    assert list(model.edge_law("e1", drops, level=None)) == ["drop", "flux", "flux_std"]


def test_intervals_are_the_quantiles_of_the_draws(model):
    result, draws = model.predict(TEST), model.sample(TEST)
    low, high = result.interval(0.8)
    inside = draws.fluxes.ge(low.fluxes, level=1) & draws.fluxes.le(high.fluxes, level=1)
    assert (inside.groupby("snapshot").sum() == 80).all(axis=None)
    ratio = (high.fluxes - low.fluxes)[DATA.boundary_edges] / (2 * 1.28 * result.fluxes_std[DATA.boundary_edges])
    assert 0.8 < ratio.median(axis=None) < 1.4
    table = result.to_table(level=0.8).query("kind == 'flux'")
    np.testing.assert_array_equal(table.low, low.fluxes.to_numpy().ravel())


def test_a_result_keeps_the_model_that_made_it(model):
    changed = copy.deepcopy(model)
    result, expected = changed.predict(TEST), model.predict(TEST).interval(0.5, draws=8)
    changed.set_train_data(targets=2 * changed.train_Y)
    for twin in (result, pickle.loads(pickle.dumps(result))):
        pd.testing.assert_frame_equal(twin.interval(0.5, draws=8).low.fluxes, expected.low.fluxes)


def test_seeds(model):
    first, again, other = (model.sample(TEST, 3, seed=seed).fluxes for seed in (1, 1, 2))
    assert first.equals(again) and not np.allclose(first, other)
    torch.manual_seed(0)
    assert not np.allclose(*(model.sample(TEST, 3, seed=None).fluxes for _ in range(2)))


def test_draws_do_not_depend_on_units_or_offsets(model):
    moved = Snapshots(DATA.graph, potentials=1e3 * TRAIN.potentials + 1e5, fluxes=1e-6 * TRAIN.fluxes)
    draws = gpgraph.fit(moved, restarts=0).sample(moved.without_readings(), 10)
    expected = model.sample(TRAIN.without_readings(), 10)
    np.testing.assert_allclose(1e6 * draws.fluxes, expected.fluxes, atol=2e-3)


@pytest.fixture(scope="module")
def rough_bands():
    """Of potentials, fluxes and sources, in a forecast and in a nowcast; and by how much the latter is narrower."""
    log = rough_log(rows=40, datum=0.004)
    model = gpgraph.fit(log.held[:20])
    tables = {name: table[20:].copy() for name, table in log.tables.items()}
    tables["sources"].iloc[0, 0] = np.nan
    widths, shares = [], []
    for rows in (Snapshots(log.graph, **tables).without_readings(), Snapshots(log.graph, **tables)):
        draws = model.sample(rows, 40)
        assert_whole(draws, log.graph, draws.sources)
        low, high = model.predict(rows).interval(0.9, draws=40)
        for name, true in (
            ("potentials", log.heads[log.graph.inner]),
            ("fluxes", log.fluxes),
            ("sources", log.sources),
        ):
            inside = (getattr(low, name)[true.columns] <= true[20:]) & (true[20:] <= getattr(high, name)[true.columns])
            shares.append(inside.mean(axis=None))
        widths.append((high.fluxes - low.fluxes).median(axis=None))
    return shares, widths[1] / widths[0]


def test_uncertain_sources_gaps_and_datums_are_drawn_too(rough_bands):
    potentials, _, sources = np.reshape(rough_bands[0], (2, 3)).T
    assert min(*potentials, *sources) > 0.72


@pytest.mark.xfail(strict=True, reason="A known limit: with rough sources, the fluxes round a loop are undercovered.")
def test_with_uncertain_sources_the_fluxes_bands_hold_and_a_nowcast_narrows_them(rough_bands):
    shares, narrowing = rough_bands
    assert min(shares) > 0.72
    assert narrowing < 0.7


@pytest.mark.parametrize(
    "options",
    [
        {"edge_input": "potentials"},
        {"covar_module": MaternKernel(1.5, batch_shape=torch.Size([11]))},
        {"mean_module": LinearMean(1)},
        {"edge_nuggets": True},
        {"terms": ["shape", "rectifying"]},
    ],
    ids=lambda options: next(iter(options)),
)
def test_any_steady_model_draws_about_its_linearised_posterior(options):
    model = gpgraph.fit(TRAIN, **{"restarts": 0, "terms": []} | options)
    draws, result, metered = model.sample(TEST, 30), model.predict(TEST), DATA.boundary_edges
    assert_whole(draws, DATA.graph)
    scores = (draws.fluxes - result.fluxes)[metered] / result.fluxes_std[metered]
    assert 0.2 < scores.abs().median(axis=None) < 1.4


def test_pumps_speeds_and_closed_edges_are_drawn():
    graph = graph_of("s-a a-t a-u", "stu", active=[True, False, False])
    rng = np.random.default_rng(0)
    heads = pd.DataFrame({"s": 0.0, "t": rng.uniform(1, 2, 12), "u": rng.uniform(1, 2, 12)})
    speed, is_open = rng.uniform(0.9, 1.1, 12), np.arange(12) % 3 > 0
    at_a = (2 / speed * 4 * speed**2 + heads.t + 0.5 * is_open * heads.u) / (2 / speed + 1 + 0.5 * is_open)
    fluxes = pd.DataFrame({"e1": at_a - heads.t, "e2": 0.5 * is_open * (at_a - heads.u)})
    states = {"speeds": pd.DataFrame({"e0": speed}), "closed": pd.DataFrame({"e2": ~is_open})}
    rows = Snapshots(graph, potentials=heads, fluxes=fluxes + rng.normal(0, 0.003, (12, 2)), **states)
    draws = gpgraph.fit(rows[:9]).sample(rows[9:].without_readings(), 20)
    assert_whole(draws, graph)
    assert draws.fluxes[["e1", "e2"]].sub(fluxes[9:], level=1).abs().max(axis=None) < 0.05
    assert draws.fluxes.e2.xs(9, level=1).abs().max() < 1e-6


def test_both_forms_of_the_algebra_give_the_same_draws(model, monkeypatch):
    found, gappy = [], DATA.observe([8, 9], edges=["e0"], noise=0.01)
    for weight_space in (False, True):
        monkeypatch.setattr(Jacobian, "_suits_weight_space", lambda _, choice=weight_space: choice)
        found.append(copy.deepcopy(model).sample(gappy, 4).fluxes)
    np.testing.assert_allclose(*found, atol=1e-6)


def test_refits_that_share_one_jacobian_give_the_draws_of_full_refits(monkeypatch):
    day = gpgraph.datasets.water_log(wntr.library.model_library.get_filepath("Net1"), snapshots=14, gauges=3).snapshots
    fitted, new = gpgraph.fit(day[:12]), day[12:].without_readings()
    with monkeypatch.context() as patch:
        patch.setattr("gpgraph.steady.sampling.sampler.refit", None)  # none is needed
        by_chords = copy.deepcopy(fitted).sample(new, 30)
    monkeypatch.setattr(sampler, "_fit_all", lambda *given: (given[1], sampler._fit_until_enough(*given)))
    in_full = fitted.sample(new, 30)
    for name in ("potentials", "fluxes"):
        found, expected = getattr(by_chords, name), getattr(in_full, name)
        spread = expected.groupby(level=1).std().mean()
        assert 0 < ((found - expected).std() / spread[spread > 1e-9]).max() < 0.3


def test_a_result_without_draws_gives_normal_bands(model):
    result = model.predict(TEST, curl_free=True)
    np.testing.assert_allclose(result.interval().high.fluxes, result.fluxes + 1.959963984540 * result.fluxes_std)


def test_draws_that_stop_short_say_so(model, monkeypatch):
    monkeypatch.setattr("gpgraph.steady.sampling.sampler._HOT_STEPS", 1)
    monkeypatch.setattr("gpgraph.steady.sampling.sampler._COLD_STEPS", 1)
    with pytest.warns(gpgraph.ConvergenceWarning, match="of 10 draws stopped"):
        copy.deepcopy(model).sample(TEST, 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.sample(TEST, 0), "count must be a whole number"),
        (lambda model: model.sample(TEST, 2, seed=-1), "seed must be"),
        (lambda model: model.sample(TEST, 10**12), "fewer draws or snapshots"),
        (lambda model: model.predict(TEST).interval(95), "such as 0.95, not 95"),
        (lambda model: model.predict(TEST).interval(0.99, draws=50), "at least 199"),
        (lambda model: model.sample(TEST, 2).edge_law("pipe", [1]), "'pipe'"),
        (lambda _: gpgraph.ConservedGraphGP.from_snapshots(TRAIN, method="recovery").sample(TEST), "method='laplace'"),
    ],
)
def test_bad_requests_are_refused(model, call, message):
    with pytest.raises(gpgraph.InputError, match=message):
        call(model)
