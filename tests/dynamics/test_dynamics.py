"""Time series."""

import numpy as np
import pandas as pd
import pytest
from helpers import graph_of, imbalance
from scipy.integrate import solve_ivp

import gpgraph
from gpgraph import Snapshots
from gpgraph.utils.metrics import coverage, relative_error

BEAT = gpgraph.datasets.arterial_tree(2, outlets=3, frames=80)
READ = list(range(3, 80, 8))


@pytest.fixture(scope="module")
def model():
    return gpgraph.fit(BEAT.observe_in_time(READ))


def test_inertia_is_chosen_and_carries_over_to_a_faster_beat(model):
    assert model.terms == ("inertia", "features")  # the vessels' areas and lengths
    for data, limit in ((BEAT, 1e-3), (gpgraph.datasets.arterial_tree(2, outlets=3, frames=61, period=0.6), 0.01)):
        result = model.predict(data.observe_in_time([]))
        assert relative_error(result.fluxes, data.fluxes) < limit
        assert coverage(result.potentials, result.potentials_std + 1e-9, data.potentials) > 0.9
        assert imbalance(data.graph, result.fluxes) < 1e-12


def one_vessel(times, first_flux):
    """R = 2 and L = 3, integrated by SciPy."""

    def drop(t):
        return np.sin(t) + 0.5 * np.cos(2.3 * t) + 0.1 * t

    flux = solve_ivp(
        lambda t, f: (drop(t) - 2 * f) / 3, times[[0, -1]], [first_flux], t_eval=times, rtol=1e-10, atol=1e-12
    ).y[0]
    return pd.DataFrame({"a": drop(times), "b": 0.0}), pd.DataFrame({"e0": flux})


def test_an_uneven_stretch_without_a_period_and_a_new_start():
    graph = graph_of("a-b", "ab")
    times = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.2, 90))
    heads, flux = one_vessel(times, 0.8)
    model = gpgraph.fit(Snapshots(graph, heads, flux[::9].reindex(flux.index), times=times), terms=["inertia"])
    assert relative_error(model.predict(Snapshots(graph, heads, times=times)[40:70]).fluxes, flux[40:70]) < 2e-3
    edge = model.diagnose().edges.iloc[0]
    assert (1 / edge.conductance, edge.inertia) == pytest.approx((2, 3), rel=0.01)

    heads, flux = one_vessel(times + 20, -0.5)
    blind = model.predict(Snapshots(graph, heads, times=times + 20))
    assert coverage(blind.fluxes, blind.fluxes_std, flux) > 0.9
    told = model.predict(Snapshots(graph, heads, flux[:1].reindex(flux.index), times=times + 20))
    assert relative_error(told.fluxes, flux) < 0.01 < relative_error(blind.fluxes, flux)


def test_the_context_takes_what_inertia_leaves_over():
    graph, times = graph_of("a-m m-b", "ab"), np.arange(60) / 60
    angle = 2 * np.pi * times
    heads = pd.DataFrame({"a": 90 + 10 * np.sin(angle) + np.cos(angle), "b": 90 + 10 * np.sin(angle)})
    flux = pd.DataFrame({"e0": np.sin(angle - 0.3) + 0.4 * np.exp(np.sin(angle + 1)) * np.cos(2 * angle)})
    train = Snapshots(graph, heads, flux[::4].reindex(flux.index), times=times, period=1.0)
    chosen, plain = gpgraph.fit(train), gpgraph.fit(train, terms=["inertia"], screen=False)
    errors = [relative_error(fit.predict(train.without_readings()).fluxes, flux) for fit in (chosen, plain)]
    assert "context" in chosen.terms
    assert errors[0] < min(0.02, errors[1] / 5)


def test_data_that_do_not_balance_give_a_balanced_prediction_with_bands_to_match():
    fluxes = BEAT.fluxes.assign(e0=BEAT.fluxes.e0 + 0.3 * BEAT.potentials.v0.diff().fillna(0))
    read = fluxes[BEAT.boundary_edges].iloc[READ].reindex(fluxes.index)
    train = Snapshots(BEAT.graph, BEAT.conditions().potentials, read, times=BEAT.times, period=BEAT.period)
    result = gpgraph.fit(train, terms=["inertia"], screen=False).predict(train.without_readings())
    assert imbalance(BEAT.graph, result.fluxes) < 1e-12
    assert coverage(result.fluxes, result.fluxes_std, fluxes) > 0.9


def test_steady_data_with_timestamps_stay_steady(grid):
    train = grid.observe(slice(8))
    stamps = pd.date_range("2026-01-01", periods=8, freq="h")
    timed = Snapshots(grid.graph, train.potentials, train.fluxes, times=stamps)
    assert timed.times[1] == 3600
    assert gpgraph.fit(timed).terms == ()


def test_what_a_time_series_cannot_do_is_said(model):
    with pytest.raises(gpgraph.InputError, match="need times"):
        model.predict(BEAT.conditions())
    conditions, X = BEAT.observe_in_time([]), model.train_X
    for name, call in {
        "update": lambda: model.update(conditions),
        "edge": lambda: model.edge("e0"),
        "jacobian": lambda: model.jacobian(X),
        "curl_free": lambda: model.predict(conditions, curl_free=True),
        "condition_on_observations": lambda: model.condition_on_observations(X, X),
        "Diagnosing new snapshots": lambda: model.diagnose(conditions),
        "choose_conditions": lambda: gpgraph.choose_conditions(model, conditions),
        "Placing sensors to locate leaks": lambda: gpgraph.place_sensors(model, conditions, 1, criterion="leaks"),
    }.items():
        with pytest.raises(gpgraph.InputError, match=f"^{name} needs steady laws.*'inertia'"):
            call()
    regulated = graph_of("a-m m-b", "ab", regulates=["target", None], setting=[1.0, None])
    heads = pd.DataFrame({"a": [2.0, 3, 4, 3], "b": 0.0})
    train = Snapshots(regulated, heads, {"e1": heads.a}, times=np.arange(4))
    for options in ({"terms": ["storage"]}, {"terms": ["inertia"]}, {"method": "recovery"}):
        with pytest.raises(gpgraph.InputError, match=r"do not allow for regulators|cannot regulate the edges 'e0'"):
            gpgraph.fit(train, **options)
    with pytest.raises(gpgraph.InputError, match="period must be longer"):
        Snapshots(BEAT.graph, BEAT.conditions().potentials, times=BEAT.times, period=0.5)
    with pytest.raises(gpgraph.InputError, match="repeated in rows 0, 1"):
        Snapshots(BEAT.graph, BEAT.conditions([0, 1]).potentials, times=[2, 2])


@pytest.mark.filterwarnings("ignore::gpgraph.ConvergenceWarning")
def test_a_beat_without_its_times_gives_a_warning_and_no_crash():
    beat = gpgraph.datasets.arterial_tree(4, frames=100)
    with pytest.warns(gpgraph.DataWarning):
        model = gpgraph.fit(beat.observe(range(0, 100, 10)), max_rounds=3)
    assert np.isfinite(model.predict(beat.conditions()).fluxes_std.to_numpy()).all()


@pytest.mark.parametrize(("law", "noise"), [("linear", 0.0), ("linear", 0.02), ("stiffening", 0.0)])
def test_steady_laws_under_a_smooth_beat_stay_steady(law, noise):
    data, times = gpgraph.datasets.lattice(3, law=law, snapshots=3), np.arange(24) / 24
    first, second, third = data.potentials[data.graph.boundary].to_numpy()
    heads = first + np.outer(np.sin(2 * np.pi * times), second) + np.outer(np.cos(4 * np.pi * times), third)
    seen = gpgraph.datasets.Dataset.solved(data.physics, heads).observe(noise=noise)
    train = Snapshots(data.graph, seen.potentials, seen.fluxes, times=times, period=1.0)
    assert not {"inertia", "storage", "context"} & set(gpgraph.fit(train.without_readings(slice(0, None, 2))).terms)


def test_an_absolute_guess_fixes_what_the_gauges_cannot():
    """Two edges in series, of which only the sum is seen. The first is known, and so the second follows."""
    graph = graph_of("a-m m-b", "ab", conductance=[4e-3, np.nan], conductance_std=[0.01, np.nan])
    heads = pd.DataFrame({"a": 300 + 100 * np.sin(2 * np.pi * np.arange(16) / 16), "b": 0.0})
    fluxes = {"e0": np.fft.irfft(np.fft.rfft(heads.a) / (250 + 1000 + 2j * np.pi * np.arange(9) * 80))}
    model = gpgraph.fit(Snapshots(graph, heads, fluxes, times=np.arange(16) / 16, period=1.0), terms=["inertia"])
    np.testing.assert_allclose(model.diagnose().edges.conductance, [4e-3, 1e-3], rtol=0.02)
