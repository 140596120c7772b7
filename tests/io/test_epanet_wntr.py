"""What a WNTR model knows and its file loses, against WNTR's own simulators."""

import numpy as np
import pandas as pd
import pytest
import wntr
from town import crossing, epanets_run, unfitted
from wntr.network.controls import Control, ControlAction, Rule, SimTimeCondition, TimeOfDayCondition, ValueCondition

import gpgraph
from gpgraph import DataWarning, InputError
from gpgraph.io.epanet.day import typical_day

HOURS = pd.Index([0, 1, 2, 3, 5, 8, 26, 27], name="hours")


def model_of(folder, text, hours=27):
    (folder / "net.inp").write_text(text)
    model = wntr.network.WaterNetworkModel(str(folder / "net.inp"))
    model.options.time.duration = 3600 * hours
    return model


def rows_of(folder, model, log=None):
    (pd.DataFrame({"Lake head": 75}, HOURS) if log is None else log).to_csv(folder / "log.csv")
    return gpgraph.read_folder(folder / "log.csv", gpgraph.from_epanet(model), units="si")


def assert_flows(rows, run):
    true = run.link["flowrate"].loc[3600 * rows.index if rows.index.name == "hours" else rows.index]
    np.testing.assert_allclose(unfitted(rows).fluxes, true[rows.graph.edges].astype(float), atol=5e-5, rtol=1e-3)


@pytest.mark.parametrize(
    ("valve", "extra"),
    [
        ("PRV 280 1", "[CONTROLS]\nLINK x 330 AT TIME 2\nLINK x OPEN AT TIME 5"),
        ("PSV 700 1", "Specific Gravity 1.1"),
        ("PBV 90 1", "[EMITTERS]\neast 0.7\n[OPTIONS]\nEmitter Exponent 0.6"),
        ("TCV 40 1", "Demand Model PDA\nMinimum Pressure 100\nRequired Pressure 900"),
        ("TCV 40 1", "[CONTROLS]\nLINK x 300 IF NODE west BELOW 800\nLINK x 9 IF NODE west BELOW 100"),
    ],
)
def test_a_model_in_kpa_means_what_it_does_to_its_epanet(tmp_path, valve, extra):
    model = model_of(tmp_path, crossing(f"VALVES 150 {valve}", f"Pressure KPA\n{extra}"))
    run = wntr.sim.EpanetSimulator(model).run_sim(str(tmp_path / "run"))
    assert_flows(rows_of(tmp_path, model), run)
    assert_flows(gpgraph.from_wntr_results(gpgraph.from_epanet(model), run), run)


@pytest.mark.parametrize(("unit", "setting"), [("KPA", 280), ("BAR", 2.8), ("FEET", 90), ("PSI", 40)])
def test_a_file_that_only_wntr_reads_keeps_its_units_and_its_controls(tmp_path, unit, setting):
    extra = f"Pressure {unit}\n[EMITTERS]\neast 2\n[CONTROLS]\nLINK x {1.2 * setting} AT TIME 8"
    text = crossing(f"VALVES 150 PRV {setting} 1", extra)
    (tmp_path / "net.inp").write_text(
        text.replace("[END]", "[REACTIONS]\nOrder Bulk 1\n[TIMES]\nStatistic NONE\n[REPORT]\nNodes Gone\n[END]")
    )
    with pytest.warns(DataWarning, match="so WNTR read it"):
        rows = typical_day(tmp_path / "net.inp", "file")
    np.testing.assert_allclose(unfitted(rows).fluxes.x, epanets_run(text, 21)[1].x[::4], atol=0.05)


@pytest.mark.parametrize(("wraps", "interpolates"), [(False, False), (True, True), (False, True)])
def test_patterns_end_and_slope_as_in_wntr(tmp_path, wraps, interpolates):
    model = model_of(tmp_path, crossing("VALVES 150 TCV 40 1"))
    model.options.time.pattern_timestep, model.options.time.pattern_interpolation = 7200, interpolates
    model.options.time.pattern_start = 1800
    model.add_pattern("draw", wntr.network.Pattern("draw", [0.5, 3, 1], model.options.time, wrap=wraps))
    model.get_node("west").add_demand(0.01, "draw")
    true = [model.get_node("west").demand_timeseries_list.at(3600 * hour + 1800) for hour in HOURS]
    np.testing.assert_allclose(-rows_of(tmp_path, model).sources.west, true)


@pytest.mark.parametrize("kind", ["clock", "head", "rule"])
def test_a_models_controls_act_as_in_wntrs_own_simulator(tmp_path, kind):
    model = model_of(tmp_path, crossing("VALVES 150 TCV 40 1"))
    tighten = ControlAction(model.get_link("x"), "setting", 900.0)
    controls = {
        "clock": Control(TimeOfDayCondition(model, "=", 3600 * 2.5), tighten),
        "head": Control(ValueCondition(model.get_node("east"), "head", ">", 45), tighten),  # not so its pressure
        "rule": Rule(SimTimeCondition(model, ">=", 3600 * 2.5), [tighten], name="late"),
    }
    model.add_control(kind, controls[kind])
    rows = rows_of(tmp_path, model)
    assert rows.settings.x.max() == 900
    assert_flows(rows, wntr.sim.WNTRSimulator(model).run_sim())


def test_a_control_that_epanet_has_not_is_refused_unless_the_readings_replace_it(tmp_path):
    model = model_of(tmp_path, crossing("PIPES 50 200 110"))
    every_five_hours = SimTimeCondition(model, "=", 3600, repeat=5 * 3600)
    model.add_control("odd", Control(every_five_hours, ControlAction(model.get_link("x"), "status", 0)))
    with pytest.raises(InputError, match="controls on 'x' of a kind that EPANET has not"):
        rows_of(tmp_path, model)
    assert rows_of(tmp_path, model, pd.DataFrame({"Lake head": 75, "x status": "closed"}, HOURS)).closed.x.all()


def test_a_lasting_leak_is_an_outlet_and_a_passing_one_is_refused_while_it_runs(tmp_path):
    model = model_of(tmp_path, crossing("PIPES 50 200 110"))
    model.get_node("east").add_leak(model, area=6e-4, start_time=0)
    rows, graph = rows_of(tmp_path, model), gpgraph.from_epanet(model)
    run = wntr.sim.WNTRSimulator(model).run_sim()
    assert run.node["leak_demand"].east.min() > 0.01
    assert_flows(rows, run)
    assert_flows(gpgraph.from_wntr_results(graph, run), run)
    model.get_node("west").add_leak(model, area=6e-4, start_time=4 * 3600, end_time=6 * 3600)
    with pytest.raises(InputError, match="leak at 'west' during these rows"):
        rows_of(tmp_path, model)
    assert len(rows_of(tmp_path, model, pd.DataFrame({"Lake head": 75}, HOURS[:4]))) == 4


@pytest.mark.parametrize("simulator", ["EpanetSimulator", "WNTRSimulator"])
@pytest.mark.parametrize(("valve", "later"), [("TCV 40 1", 700), ("PRV 28 1", 33), ("FCV 20 1", 9)])
def test_a_runs_valves_come_with_its_results(tmp_path, simulator, valve, later):
    controls = f"[CONTROLS]\nLINK x {later} AT TIME 1\nLINK x CLOSED AT TIME 2\nLINK x OPEN AT TIME 3"
    model = model_of(tmp_path, crossing(f"VALVES 150 {valve}", controls), 3)
    graph, where = gpgraph.from_epanet(model), [str(tmp_path / "run")] * (simulator == "EpanetSimulator")
    run = getattr(wntr.sim, simulator)(model).run_sim(*where)
    assert_flows(gpgraph.from_wntr_results(graph, run), run)
