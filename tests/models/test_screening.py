"""Meters that lie, by spikes or by repeating one value, and those that are right to repeat it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import graph_of

import gpgraph
from gpgraph.datasets import Physics
from gpgraph.utils.metrics import coverage, relative_error

TEE = graph_of("in-t t-l t-r", ["in", "l", "r"], exponent=0.5)


def fitted(rows, **options):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        model = gpgraph.fit(rows, **options)
    return model, [str(each.message) for each in heard]


def lattice(seed):
    """Its data, its 12 noisy rows, and the name of its second largest meter."""
    data = gpgraph.datasets.lattice(3, law="turbulent", snapshots=24, seed=seed)
    rows = data.observe(slice(12), noise=0.01, seed=seed)
    return data, rows, rows.fluxes.std().nlargest(2).index[-1]


LIES = {
    "dead": lambda values: 0 * values,
    "dies": lambda values: values.where(values.index < 6, 0.0),
    "stuck": lambda values: values.where(values.index < 6, values[6]),
    "saturated": lambda values: values.clip(*values.abs().quantile(0.4) * np.array([-1, 1])),
}


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("lie", LIES)
def test_a_meter_that_repeats_itself_gives_the_fit_with_those_readings_left_blank(lie, seed):
    data, rows, meter = lattice(seed)
    logged = rows.fluxes.assign(**{meter: LIES[lie](rows.fluxes[meter])})
    is_repeat = logged.abs().apply(lambda column: column.duplicated(keep=False))
    model, said = fitted(gpgraph.Snapshots(data.graph, rows.potentials, logged))
    blank, _ = fitted(gpgraph.Snapshots(data.graph, rows.potentials, logged.mask(is_repeat)))

    asked = data.conditions(slice(12, None))
    assert relative_error(model.predict(asked).fluxes, blank.predict(asked).fluxes) < 0.01
    assert model.set_aside.sum() == is_repeat.sum(axis=None)
    assert len(said) == 1 and f"{meter!r}) seems stuck" in said[0]
    assert ("zeros" in said[0]) == (lie in ("dead", "dies"))
    assert model.diagnose().suspect_sensors == [("flux", meter)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("factor", [30.0, -5.0])
def test_more_spikes_than_fresh_starts_are_set_aside_and_no_good_reading_stays_so(factor, seed):
    data = gpgraph.datasets.lattice(3, law="turbulent", snapshots=30, seed=seed)
    rows = data.observe(noise=0.01, seed=seed)
    is_large = (rows.fluxes.abs() > 0.3 * rows.fluxes.std()).to_numpy()
    is_spike = np.zeros_like(is_large)
    is_spike.flat[np.random.default_rng(seed).choice(np.flatnonzero(is_large), 10, replace=False)] = True
    spiked = rows.fluxes.mask(is_spike, factor * rows.fluxes)
    model, _ = fitted(gpgraph.Snapshots(data.graph, rows.potentials, spiked))
    names = [name for _, name in model.sensors]
    expected = pd.DataFrame(is_spike, columns=rows.fluxes.columns)[names]
    np.testing.assert_array_equal(model.set_aside, expected)


@pytest.mark.parametrize("lie", ["spike", "full scale"])
def test_a_lone_meter_is_judged_in_rows_that_have_no_other_reading(lie):
    graph = graph_of("a-b", "ab")
    drop = np.linspace(1, 4, 30)
    flux = 2 * drop + 0.01 * np.random.default_rng(0).standard_normal(30)
    logged = np.where(np.arange(30) == 12, 3 * flux, flux) if lie == "spike" else flux.clip(max=6.6)
    model, _ = fitted(gpgraph.Snapshots(graph, {"a": drop, "b": 0 * drop}, {"e0": logged}))
    np.testing.assert_array_equal(model.set_aside[:, 0], logged != flux)
    assert model.edge_law("e0", [4.0]).flux.item() == pytest.approx(8, rel=0.01)


def test_without_screening_a_dead_meter_is_kept():
    data, rows, meter = lattice(0)
    model, _ = fitted(gpgraph.Snapshots(data.graph, rows.potentials, rows.fluxes.assign(**{meter: 0.0})), screen=False)
    assert not model.set_aside.any()


def tee(conductances, count=24):
    rng = np.random.default_rng(0)
    ends = pd.DataFrame({"in": 12 - 8 * np.cos(np.arange(count) * np.pi / 12), "l": rng.random(count), "r": 0.0})
    _, fluxes = Physics(TEE, np.array(conductances), "turbulent").solve(ends[TEE.boundary])
    return ends, fluxes, fluxes + 0.01 * rng.standard_normal(fluxes.shape)


def test_a_full_scale_is_not_learned_as_a_law_also_without_a_witness():
    ends, truth, read = tee([2, 1, 1.5])
    model, _ = fitted(gpgraph.Snapshots(TEE, ends, read[["e1", "e2"]].assign(e1=read.e1.clip(upper=2.6))))
    is_peak = read.e1 > 2.6
    result = model.predict(gpgraph.Snapshots(TEE, ends[is_peak]))
    assert coverage(result.fluxes, result.fluxes_std, truth[is_peak]) > 0.8
    assert result.fluxes_std.e1.max() < 0.03


@pytest.mark.parametrize("meters", [["e0", "e1", "e2"], ["e1", "e2"]], ids=["witnessed", "unwitnessed"])
@pytest.mark.parametrize("guess_std", [0.05, 0.3])
def test_the_zeros_of_a_shut_edge_are_believed_whatever_its_guess_says(meters, guess_std):
    ends, _, read = tee([2, 1e-9, 1.5])
    guesses = {"exponent": 0.5, "conductance": [2, 1, 1.5], "conductance_std": guess_std}
    rows = gpgraph.Snapshots(graph_of("in-t t-l t-r", ["in", "l", "r"], **guesses), ends, read.assign(e1=0.0)[meters])
    model, _ = fitted(rows)
    assert not model.set_aside.any()
    asked = rows.without_readings()
    pd.testing.assert_frame_equal(model.predict(asked).fluxes, fitted(rows, screen=False)[0].predict(asked).fluxes)


def test_zeros_that_only_a_guess_speaks_against_are_those_of_a_shut_edge():
    ends, _, read = tee([2, 1, 1.5])
    guesses = {"exponent": 0.5, "conductance": [2, 1, 1.5, 1], "conductance_std": 0.1}
    with_bypass = graph_of("in-t t-l t-r in-r", ["in", "l", "r"], **guesses)
    model, _ = fitted(gpgraph.Snapshots(with_bypass, ends, read.assign(e3=0.0)))
    assert not model.set_aside.any()


def test_meters_that_round_coarsely_are_not_stuck():
    ends, _, read = tee([2, 0.2, 1.5], count=72)
    model, said = fitted(gpgraph.Snapshots(TEE, ends, (2 * read).round() / 2))
    assert not model.set_aside.any() and not any("stuck" in text for text in said)


def test_a_flow_that_is_held_constant_may_be_logged_as_its_set_point():
    rng = np.random.default_rng(0)
    left = rng.uniform(0.5, 2.5, 12)
    fluxes = pd.DataFrame({"e0": 3.0, "e1": left, "e2": 3 - left})
    losses = (fluxes / [2, 1, 1.5]) ** 2
    ends = pd.DataFrame({"in": losses.e0, "l": -losses.e1, "r": -losses.e2})
    model, _ = fitted(gpgraph.Snapshots(TEE, ends, fluxes + [0, 0.01, 0.01] * rng.standard_normal((12, 3))))
    assert not model.set_aside.any()
