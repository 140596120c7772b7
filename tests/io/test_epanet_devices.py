"""Each device in each of its modes, with the laws known, against EPANET's own solver."""

import copy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import wntr

import gpgraph
from gpgraph import Snapshots


def two_reservoirs(upper, lower, demand=0.02):
    """up - a, a gap for the device, b - c - down; 'b' has a demand."""
    network = wntr.network.WaterNetworkModel()
    network.add_reservoir("up", upper)
    network.add_reservoir("down", lower)
    for name, elevation in (("a", 5), ("b", 10), ("c", 0)):
        network.add_junction(name, base_demand=demand * (name == "b"), elevation=elevation)
    for name, ends in {"in": ("up", "a"), "on": ("b", "c"), "out": ("c", "down")}.items():
        network.add_pipe(name, *ends, length=800, diameter=0.2)
    return network


def compared(network, folder, units="LPS"):
    """EPANET's steady run beside that of a model which has learned nothing, and is told no link's status."""
    network.options.hydraulic.accuracy, network.options.hydraulic.inpfile_units = 1e-7, units
    network.options.hydraulic.trials, network.options.time.duration = 500, 0
    true = wntr.sim.EpanetSimulator(network).run_sim(file_prefix=str(folder / "run"))
    graph = gpgraph.from_epanet(folder / "run.inp")
    told = gpgraph.from_wntr_results(graph, true, meters=graph.edges)
    rows = Snapshots(graph, potentials=told.potentials, fluxes=told.fluxes, sources=told.sources)
    ours = gpgraph.ConservedGraphGP.from_snapshots(rows).predict(rows.without_readings())
    np.testing.assert_allclose(ours.potentials, true.node["head"][graph.vertices], atol=0.01)
    np.testing.assert_allclose(ours.fluxes, true.link["flowrate"][graph.edges], atol=3e-5)
    np.testing.assert_allclose(ours.sources, -true.node["demand"][graph.inner], atol=3e-5)
    return SimpleNamespace(modes=ours.modes.iloc[0] if ours.modes.size else None, ours=ours)


@pytest.mark.parametrize("units", ["LPS", "GPM"])
@pytest.mark.parametrize(
    ("kind", "setting", "upper", "lower", "mode"),
    [
        ("PRV", 30, 70, 35, "active"),
        ("PRV", 30, 42, 35, "open"),
        ("PRV", 30, 70, 55, "shut"),
        ("PRV", 30, 25, 35, "shut"),
        ("PSV", 60, 70, 35, "active"),
        ("PSV", 20, 70, 35, "open"),
        ("PSV", 70, 70, 35, "shut"),
        ("PSV", 20, 40, 60, "shut"),
        ("PBV", 12, 70, 35, "active"),
        ("PBV", 12, 35, 70, "active"),
        ("PBV", 0.2, 70, 35, "open"),
        ("FCV", 0.03, 70, 35, "active"),
        ("FCV", 0.3, 70, 35, "open"),
        ("FCV", 0.03, 35, 70, "open"),
    ],
)
def test_regulating_valves(tmp_path, units, kind, setting, upper, lower, mode):
    network = two_reservoirs(upper, lower)
    network.add_valve("x", "a", "b", 0.15, kind, 0.0 if (kind, upper) == ("PBV", 35) else 3.0, setting)
    assert compared(network, tmp_path, units).modes.x == mode


@pytest.mark.parametrize(("lower", "mode"), [(35, "open"), (90, "shut")])
def test_check_valves(tmp_path, lower, mode):
    network = two_reservoirs(70, lower)
    network.add_pipe("x", "a", "b", length=100, diameter=0.2, check_valve=True)
    assert compared(network, tmp_path).modes.x == mode


@pytest.mark.parametrize("ends", [("c", "tank"), ("tank", "c")])
@pytest.mark.parametrize(
    ("floor", "level", "mode"), [(20, 6, "shut"), (20, 3, "open"), (20, 1, "open"), (80, 1, "shut"), (80, 6, "open")]
)
def test_pipes_at_full_and_empty_tanks(tmp_path, ends, floor, level, mode):
    network = two_reservoirs(70, 35)
    network.add_pipe("x", "a", "b", length=100, diameter=0.2)
    network.add_tank("tank", floor, level, 1, 6, 10)
    network.add_pipe("feed", *ends, length=300, diameter=0.15)
    assert compared(network, tmp_path).modes.feed == mode


@pytest.mark.parametrize("units", ["LPS", "GPM"])
@pytest.mark.parametrize(
    ("kind", "value", "speed", "lower", "mode"),
    [
        ("POWER", 12e3, 1.0, 60, "active"),
        ("POWER", 12e3, 0.8, 60, "active"),
        ("HEAD", "curve", 0.9, 50, "open"),
        ("HEAD", "curve", 1.0, 120, "shut"),
    ],
)
def test_pumps(tmp_path, units, kind, value, speed, lower, mode):
    network = two_reservoirs(30, lower)
    network.add_curve("curve", "HEAD", [(0.04, 40)])
    network.add_pump("x", "a", "b", kind, value, speed)
    assert compared(network, tmp_path, units).modes.x == mode


@pytest.mark.parametrize("units", ["LPS", "GPM"])
@pytest.mark.parametrize("exponent", [0.5, 0.9])
def test_emitters(tmp_path, units, exponent):
    network = two_reservoirs(70, 35)
    network.add_valve("x", "a", "b", 0.15, "PRV", 3.0, 30)
    network.options.hydraulic.emitter_exponent, network.get_node("c").emitter_coefficient = exponent, 5e-4
    assert compared(network, tmp_path, units).ours.sources.c.iloc[0] < -2e-3


@pytest.mark.parametrize(("level", "least", "most"), [(70, 0.999, 1.001), (28, 0.3, 0.9), (12, -1e-3, 1e-3)])
def test_demands_that_follow_the_pressure(tmp_path, level, least, most):
    network = two_reservoirs(level, level - 2)
    network.add_pipe("x", "a", "b", length=100, diameter=0.2)
    options = network.options.hydraulic
    options.demand_model, options.minimum_pressure, options.required_pressure = "PDA", 5, 25
    assert least < -compared(network, tmp_path).ours.sources.b.iloc[0] / 0.02 < most


@pytest.mark.parametrize("seed", range(6))
def test_many_devices_in_one_looped_network(tmp_path, seed):
    rng, network = np.random.default_rng(seed), two_reservoirs(90, 30)
    network.add_pipe("x", "a", "b", length=3000, diameter=0.15)
    for place, kind in enumerate(rng.choice(["PRV", "PSV", "FCV", "PBV", "check"], 6)):
        first, second = f"s{place}", f"t{place}"
        for name in (first, second):
            network.add_junction(name, base_demand=0.002)
        near, far = rng.choice(["a", "b", "c", *(f"t{other}" for other in range(place))], 2, replace=False)
        network.add_pipe(f"to{place}", near, first, length=rng.uniform(200, 900), diameter=0.15)
        network.add_pipe(f"from{place}", second, far, length=rng.uniform(200, 900), diameter=0.15)
        if kind == "check":
            network.add_pipe(f"d{place}", first, second, length=50, diameter=0.15, check_valve=True)
        else:
            setting = {"FCV": 0.01, "PBV": 3.0}.get(kind, rng.uniform(35, 75))
            network.add_valve(f"d{place}", first, second, 0.15, kind, 1.0, setting)
    assert compared(network, tmp_path).modes.nunique() > 1


def test_speed_patterns_and_settings_that_change_come_through_a_folder(tmp_path):
    network = two_reservoirs(30, 20)
    network.add_curve("curve", "HEAD", [(0.04, 50)])
    network.add_pattern("speed", [1.0, 0.9, 1.1])
    network.add_junction("m")
    network.add_pump("pump", "a", "m", "HEAD", "curve", pattern="speed")
    network.add_valve("x", "m", "b", 0.15, "PRV", 3.0, 20)
    network.options.time.duration, network.options.hydraulic.inpfile_units = 2 * 3600, "GPM"
    wntr.network.write_inpfile(network, str(tmp_path / "net.inp"))
    changed, controls = copy.deepcopy(network), wntr.network.controls
    action = controls.ControlAction(changed.get_link("x"), "setting", 14.0)
    changed.add_control("later", controls.Control(controls.SimTimeCondition(changed, "=", 3600), action))
    (tmp_path / "run").mkdir()
    true = wntr.sim.EpanetSimulator(changed).run_sim(file_prefix=str(tmp_path / "run/run"))
    hours = pd.Index(range(3), name="hours")
    pd.DataFrame({"x": np.array([20, 14, 14]) / 0.3048 * 0.4333}, hours).to_csv(tmp_path / "settings.csv")
    (true.link["flowrate"][["in"]] / 6.30902e-5).set_axis(hours).to_csv(tmp_path / "flows.csv")
    rows = gpgraph.read_folder(tmp_path)
    heads = gpgraph.ConservedGraphGP.from_snapshots(rows).predict(rows.without_readings()).potentials
    np.testing.assert_allclose(heads * 0.3048, true.node["head"][heads.columns], atol=0.02)


def test_snapshots_in_other_units_than_the_settings_are_refused():
    network = two_reservoirs(70, 35)
    network.add_valve("x", "a", "b", 0.15, "PRV", 3.0, 30)
    held = gpgraph.datasets.water_log(network, snapshots=4, gauges=["c"]).snapshots
    with pytest.raises(gpgraph.InputError, match="other units than the graph, so the settings of 'x'"):
        gpgraph.fit(Snapshots(held.graph, held.potentials / 0.3048, held.fluxes, sources=held.sources), max_rounds=20)
