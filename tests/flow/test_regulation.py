"""Edges that regulate, on graphs without a file. tests/io/test_epanet_devices.py sets each mode beside EPANET."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import graph_of, imbalance

import gpgraph
from gpgraph import Snapshots

UPPER = np.array([70.0, 80, 65, 90, 75, 60, 85, 55])
DEMAND = np.array([1.0, 2.0, 1.5, 0.5, 2.5, 1.2, 0.8, 1.8])


def chain(regulates, setting, **columns):
    return graph_of("r-a a-b b-c", "r", regulates=[None, regulates, None], setting=[None, setting, None], **columns)


def reduced(held=40.0, guess=40.0, offset=0.0, unit=1.0, **columns):
    """r - a, a reducing valve, b - c, with square-root laws. 'c' has the demand and a gauge, and 'a' a gauge."""
    graph = chain("target", (guess + offset) * unit, exponent=0.5, **columns)
    heads = pd.DataFrame({"r": UPPER, "a": UPPER - DEMAND**2 / 2, "c": held - DEMAND**2 * 1.5})
    return Snapshots(graph, potentials=(heads + offset) * unit, sources=pd.DataFrame({"c": -DEMAND}), sources_std=0.0)


def asked(graph, upper, demand, **more):
    return Snapshots(graph, potentials=pd.DataFrame({"r": upper}), sources=-pd.DataFrame({"c": demand}), **more)


@pytest.fixture(scope="module")
def valve_model():
    return gpgraph.fit(reduced())


def test_a_reducing_valve_holds_its_target_whatever_the_supply(valve_model):
    result = valve_model.predict(asked(valve_model.graph, [58.0, 120.0], [1.0, 2.2]))
    np.testing.assert_allclose(result.potentials.b, 40, atol=0.02)
    np.testing.assert_allclose(result.potentials.c, 40 - 1.5 * np.array([1.0, 2.2]) ** 2, atol=0.02)
    assert result.modes.e1.tolist() == ["active", "active"]
    assert imbalance(valve_model.graph, result.fluxes, result.sources) < 1e-10


@pytest.mark.parametrize("in_torch", [False, True])
def test_it_opens_when_the_supply_falls_and_follows_a_new_setting(valve_model, in_torch):
    settings = pd.DataFrame({"e1": [np.nan, 33.0]})
    with gpgraph.settings.torch_only(in_torch):
        result = valve_model.predict(asked(valve_model.graph, [30.0, 70.0], [1.0, 1.0], settings=settings))
    assert result.modes.e1.tolist() == ["open", "active"]
    assert result.potentials.b[0] < 29.5
    assert result.potentials.c[1] == pytest.approx(31.5, abs=0.02)


def test_a_setting_that_is_off_is_learned():
    model = gpgraph.fit(reduced(held=41.0, setting_std=[None, 2.0, None]))
    result = model.predict(asked(model.graph, [70.0], [1.0]))
    assert result.potentials.b[0] == pytest.approx(41, abs=min(0.3, 3 * result.potentials_std.b[0] + 0.01))


def test_units_and_offsets_do_not_matter(valve_model):
    moved = gpgraph.fit(reduced(offset=500.0, unit=1e3))
    result = moved.predict(asked(moved.graph, [570e3], [1.7])).potentials / 1e3 - 500
    expected = valve_model.predict(asked(valve_model.graph, [70.0], [1.7])).potentials
    np.testing.assert_allclose(result, expected, atol=5e-3)


def test_slopes_draws_and_a_saved_file_know_the_valve(valve_model, tmp_path):
    model = valve_model.with_outputs([("potential", "c")])
    slopes = model.jacobian(torch.tensor([[70.0, 0, 0, -1.5]], dtype=torch.float64))[0, 0]
    np.testing.assert_allclose(slopes, [0, 0, 0, 2 * 1.5 * 1.5], atol=0.03)
    rows = asked(model.graph, [70.0], [1.5], sources_std=0.0)
    np.testing.assert_allclose(model.sample(rows, 8).potentials.c, 40 - 1.5**3, atol=0.2)
    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(
        gpgraph.load(tmp_path / "model").predict(rows).potentials, model.predict(rows).potentials
    )


def test_a_compressor_holds_its_ratio():
    graph = chain("ratio", 1.5, exponent=1.0)
    inlet = UPPER - DEMAND / 2
    heads = pd.DataFrame({"r": UPPER, "a": inlet, "c": 1.5 * inlet - 3 * DEMAND})
    model = gpgraph.fit(Snapshots(graph, potentials=heads, sources=pd.DataFrame({"c": -DEMAND}), sources_std=0.0))
    result = model.predict(asked(graph, [100.0], [2.0]))
    np.testing.assert_allclose(result.potentials.loc[0, ["a", "b", "c"]], [99, 148.5, 142.5], atol=0.05)


def test_a_regulator_that_cannot_be_met_is_named():
    rows = reduced()
    graph = chain("flux", 1.0, exponent=0.5)
    model = gpgraph.ConservedGraphGP.from_snapshots(Snapshots(graph, rows.potentials[:1], sources=rows.sources[:1] / 2))
    with pytest.warns(gpgraph.DataWarning, match="'e1'"):
        result = model.predict(asked(graph, [70.0], [2.0]))
    assert result.fluxes.e1[0] == pytest.approx(2.0)


def test_of_two_valves_that_hold_one_vertex_the_higher_wins():
    graph = graph_of("r-a a-b a-b b-c", "r", regulates=[None, "target", "target", None], setting=[None, 40, 45, None])
    rows = asked(graph, UPPER, DEMAND)
    heads = rows.potentials.assign(a=UPPER - DEMAND / 2, c=45 - DEMAND)
    result = gpgraph.fit(Snapshots(graph, heads, sources=rows.sources)).predict(rows)
    np.testing.assert_allclose(result.potentials.b, 45, atol=0.05)
    assert (result.modes == ["shut", "active"]).all(axis=None)


def test_two_regulators_that_fight_are_named():
    graph = graph_of("r-a a-b b-a b-c", "r", regulates=[None, "ratio", "ratio", None], setting=[None, 1.2, 1.2, None])
    rows = asked(graph, UPPER, DEMAND)
    model = gpgraph.ConservedGraphGP.from_snapshots(
        Snapshots(graph, rows.potentials.assign(c=UPPER), sources=rows.sources)
    )
    with pytest.warns(gpgraph.DataWarning, match="'e1', 'e2' cannot be met"):
        assert not model.predict(rows).converged.any()


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"regulates": [None, "speed"], "setting": [None, 1]}, "'e1' regulate none of"),
        ({"regulates": ["target", None]}, "'e0' regulate, but have no setting"),
        ({"regulates": [None, "target"], "setting": [None, 1]}, "'e1' would hold a potential that the boundary"),
        ({"regulates": ["flux", None], "setting": [-1, None]}, "'e0' have a negative setting"),
    ],
)
def test_bad_regulators_are_refused_by_name(columns, message):
    with pytest.raises(gpgraph.InputError, match=message):
        graph_of("r-a a-t", "rt", **columns)
