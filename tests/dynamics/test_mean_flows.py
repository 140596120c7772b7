"""Flows that are logged as means over the last step, against the closed form of a leaking tank."""

import numpy as np
import pandas as pd
import pytest
from helpers import error_of, imbalance_with_storage

import gpgraph
from gpgraph import DataWarning, InputError, Snapshots

TANK = gpgraph.FlowGraph.from_tables(
    {"edge": ["leak"], "source": ["tank"], "target": ["out"], "exponent": [1.0], "inertia": [0.0], "capacity": [0.0]},
    {"vertex": ["tank", "out"], "boundary": [False, True], "capacity": [1.0, None]},
)
CAPACITY, CONDUCTANCE = 3.0, 2.0


def log(seed, count=40):
    """Steps about as long as the tank's time constant, each with another supply. It starts empty."""
    rng = np.random.default_rng(seed)
    steps, supply = rng.uniform(0.7, 1.5, count), np.r_[0, rng.uniform(0, 4, count - 1)]
    level = np.zeros(count)
    for k in range(1, count):
        full = supply[k] / CONDUCTANCE
        level[k] = full + (level[k - 1] - full) * np.exp(-steps[k] * CONDUCTANCE / CAPACITY)
    leak = supply - CAPACITY * np.diff(level, prepend=0) / steps
    return pd.DataFrame({"time": steps.cumsum(), "supply": supply, "tank": level, "leak": leak, "out": 0.0})


def snapshots(table):
    tables = table[["out", "tank"]], table[["leak"]]
    return Snapshots(TANK, *tables, sources={"tank": table.supply}, times=table.time, start="rest", mean_flows=True)


@pytest.fixture(scope="module")
def model():
    return gpgraph.fit(snapshots(log(0)))


def test_another_run_is_predicted_with_its_mean_flows(model):
    true = log(1)
    result = model.predict(snapshots(true).without_readings())
    assert error_of(result.potentials.tank, true.tank) < 3e-3
    assert error_of(result.fluxes.leak, true.leak) < 3e-3
    assert imbalance_with_storage(TANK, result) < 1e-10


def test_the_order_of_the_rows_does_not_matter_and_nothing_looks_ahead(model):
    rows = snapshots(log(1)).without_readings()
    whole = model.predict(rows).fluxes
    for part in (rows[::-1], rows[:15]):
        pd.testing.assert_frame_equal(model.predict(part).fluxes, whole.loc[part.index], rtol=1e-8)


def test_it_is_kept_in_a_model_file_and_in_a_folder(model, tmp_path):
    model.save(tmp_path / "model.gpgraph")
    loaded = gpgraph.load(tmp_path / "model.gpgraph")
    pd.testing.assert_frame_equal(loaded.predict(loaded.snapshots).fluxes, model.predict(model.snapshots).fluxes)
    gpgraph.write_folder(model.snapshots, tmp_path / "folder")
    assert loaded.snapshots.mean_flows and gpgraph.read_folder(tmp_path / "folder").mean_flows


def test_where_it_cannot_take_effect_that_is_said():
    rows = snapshots(log(0))
    with pytest.raises(InputError, match="successive rows"):
        rows[::2]
    with pytest.raises(InputError, match="do not repeat"):
        Snapshots(TANK, rows.potentials, times=rows.times, period=100.0, mean_flows=True)
    with pytest.warns(DataWarning) as warned:
        gpgraph.fit(rows[1:], terms=[])
    assert any("mean_flows is not used" in str(each.message) for each in warned)
