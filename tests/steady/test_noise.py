"""The form of the sensors' noise."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import graph_of
from scipy.signal import lfilter

import gpgraph
from gpgraph import Snapshots
from gpgraph.datasets.physics import Physics
from gpgraph.inference import persistent_errors

PIPE = graph_of("r-t", "rt", exponent=1.0)


def one_meter(drop, logged):
    return gpgraph.fit(Snapshots(PIPE, {"r": drop, "t": 0 * drop}, {"e0": logged}))


@pytest.mark.parametrize("goes_with_reading", [False, True])
def test_the_evidence_tells_an_error_of_the_reading_from_one_of_the_range(goes_with_reading):
    rng = np.random.default_rng(0)
    drop = rng.permutation(np.geomspace(0.05, 5, 40))
    model = one_meter(drop, 2 * drop + 0.02 * rng.standard_normal(40) * (2 * drop if goes_with_reading else 3))
    assert bool(model.inference.of_reading) == goes_with_reading


def test_a_stopped_pumps_zeros_do_not_lower_its_meters_noise():
    rng = np.random.default_rng(0)
    drop = rng.uniform(1, 2, 60)
    is_closed = np.arange(60) % 3 > 0
    logged = (2 * drop + 0.05 * rng.standard_normal(60)) * ~is_closed
    model = gpgraph.fit(Snapshots(PIPE, {"r": drop, "t": 0 * drop}, {"e0": logged}, closed={"e0": is_closed}))
    diagnosis = model.diagnose()
    np.testing.assert_allclose(diagnosis.left_out["std"][~is_closed].mean(), 0.05, rtol=0.35)
    assert diagnosis.alarms == []


TEE = graph_of("r-j j-a j-b", "rab", exponent=1.0)
STEPS = np.arange(120)
HEADS = pd.DataFrame({"r": 10 + np.sin(STEPS / 20), "a": 2 + np.cos(STEPS / 31), "b": 3 + np.sin(STEPS / 13)})
TRUE = Physics(TEE, np.array([2, 1, 1.5])).solve(HEADS[TEE.boundary])[1]


def tee(seed, correlation, added=0.0):
    """All three edges metered, with errors of 0.1 that are an autoregression."""
    shocks = np.random.default_rng(seed).standard_normal((len(STEPS), 3))
    shocks[1:] *= (1 - correlation**2) ** 0.5
    return Snapshots(TEE, HEADS, TRUE + 0.1 * lfilter([1], [1, -correlation], shocks, axis=0) + added)


@pytest.fixture(scope="module")
def persisting():
    return [gpgraph.fit(tee(seed, 0.93)) for seed in range(4)]


def test_errors_that_persist_make_up_no_leak_and_the_bands_hold(persisting):
    z_scores = []
    for model in persisting:
        diagnosis = model.diagnose()
        assert diagnosis.alarms == []
        assert diagnosis.persistence > 0.8 and "errors persist" in str(diagnosis)
        assert 0.05 < diagnosis.noise.noise.median() < 0.2
        result = model.predict(Snapshots(TEE, HEADS[::15]))
        z_scores.append((result.fluxes - TRUE[::15]) / result.fluxes_std)
    assert 0.4 < np.sqrt(np.mean(np.square(z_scores))) < 1.5


def test_draws_allow_for_them_as_the_bands_do(persisting):
    new = Snapshots(TEE, HEADS[::40])
    drawn = persisting[0].sample(new, 40)
    ratio = drawn.fluxes.groupby(level=1).std() / persisting[0].predict(new).fluxes_std
    assert 0.6 < ratio.mean(axis=None) < 1.5
    assert (drawn.misfit < 0.01).all()


def test_they_are_saved_and_outlast_more_rows(persisting, tmp_path):
    model, new = persisting[0], Snapshots(TEE, HEADS[:2])
    model.save(tmp_path / "model.gpgraph")
    np.testing.assert_allclose(
        gpgraph.load(tmp_path / "model.gpgraph").predict(new).fluxes_std, model.predict(new).fluxes_std
    )
    X = model.train_X[:2]
    more = model.condition_on_observations(X, model.posterior(X).mean)
    assert more.diagnose().persistence == model.diagnose().persistence


def test_the_basis_has_the_covariance_of_an_autoregression(persisting):
    data = persisting[0].inference.data
    root = persistent_errors.influences("persistent_meters", data, torch.tensor(0.9).double())[..., 0]
    middle = (root.mT @ root)[60] / data.sensor_scale[0] ** 2
    np.testing.assert_allclose(middle, 0.9 ** np.abs(STEPS - 60), atol=0.05)


@pytest.mark.parametrize("fault", ["none", "leak", "drift"])
def test_white_noise_stays_white_and_a_fault_stays_a_fault(fault):
    on_first = {"none": 0 * STEPS, "leak": 0.8 + 0 * STEPS, "drift": 1.5 * STEPS / 120}[fault]
    with warnings.catch_warnings(action="ignore", category=gpgraph.DataWarning):
        diagnosis = gpgraph.fit(tee(0, 0.0, np.outer(on_first, [1, 0, 0]))).diagnose()
    assert diagnosis.persistence == 0
    assert bool(diagnosis.alarms) == (fault != "none")


def test_a_meter_that_lags_is_not_taken_for_noisy_unless_it_is_said_to_be():
    drops = np.random.default_rng(0).uniform(-1, 1, 15)
    heads, lagging = {"r": drops, "t": 0 * drops}, {"e0": 0.7 * drops + 0.3 * np.roll(drops, 1)}
    with pytest.warns(gpgraph.DataWarning, match="has not explained the readings"):
        gpgraph.fit(Snapshots(PIPE, heads, lagging))
    assert gpgraph.fit(Snapshots(PIPE, heads, lagging, fluxes_std=0.2)).diagnose().alarms == []
