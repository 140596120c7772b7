"""The form of the sensors' noise."""

import numpy as np
import pytest
from helpers import graph_of

import gpgraph
from gpgraph import Snapshots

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
