"""EPANET files, checked against EPANET's own solver."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
import wntr

import gpgraph
from gpgraph.data.graph import layout_of
from gpgraph.utils.metrics import relative_error, rms

path_of = wntr.library.model_library.get_filepath


def simulate(network, folder, hours):
    network.options.time.duration = hours * 3600
    return wntr.sim.EpanetSimulator(network).run_sim(file_prefix=str(folder / "run"))


@pytest.mark.parametrize(("name", "sizes"), [("Net1", (11, 13, 2)), ("Net2", (36, 40, 1)), ("Net3", (97, 119, 5))])
def test_shipped_networks_load(name, sizes):
    graph = gpgraph.from_epanet(path_of(name))
    assert (len(graph.vertices), len(graph.edges), len(graph.boundary)) == sizes


@pytest.mark.parametrize("name", ["ky4", "ky10", "Net6"])
def test_ordinary_files_load_without_a_warning(name):
    edges = gpgraph.from_epanet(path_of(name)).to_tables()[0]
    assert edges.one_way.notna().sum() >= edges.active.sum() > 0 and "power" in set(edges.regulates)


def losses(network, folder):
    """Each link's ``h + lift`` by EPANET, and by the graph's law at EPANET's flow, with the columns."""
    network.options.hydraulic.accuracy = 1e-6
    results = simulate(network, folder, 0)
    wntr.network.write_inpfile(network, str(folder / "net.inp"))
    with warnings.catch_warnings(action="ignore"):
        edges = (graph := gpgraph.from_epanet(folder / "net.inp")).to_tables()[0].set_index("edge")
    heads, flow = results.node["head"].iloc[0].astype(float), results.link["flowrate"].iloc[0].astype(float)
    drop = (edges.source.map(heads) - edges.target.map(heads)) * np.sign(flow)
    mean = gpgraph.PowerLawMean(graph)
    mean.take_absolute_guesses(1.0, 1.0)
    drops, flows = torch.full((len(edges), 2, 1), 1e-9).double(), torch.tensor(flow[edges.index].abs().to_numpy())
    drops[:, 1] = 1e3
    for _ in range(70):  # bisection of the law that the model starts from
        middle = drops.mean(1, keepdim=True)
        is_short = mean(middle - mean.offset[:, None, None]) < flows[:, None]
        drops = torch.cat([middle, drops[:, 1:]], 1).where(is_short[..., None], torch.cat([drops[:, :1], middle], 1))
    return edges.assign(epanet=drop + edges.lift.fillna(0), ours=drops[:, 0, 0].numpy())


def main_with_a_gap():
    """A reservoir, a gap from 'a' to 'b' for the link under test, and a demand of 0.05 m^3/s."""
    network = wntr.network.WaterNetworkModel()
    network.add_reservoir("r", 0.0)
    network.add_junction("a", elevation=-100)
    network.add_junction("b", base_demand=0.05, elevation=-100)
    network.add_pipe("main", "r", "a", length=10, diameter=0.5)
    return network


@pytest.mark.parametrize("minor_loss", [0, 40])
@pytest.mark.parametrize(
    ("formula", "roughness", "viscosity"),
    [
        ("H-W", 100, 1),
        ("C-M", 0.012, 1),
        *(("D-W", *each) for each in product([1e-6, 1e-3], [0.3, 1, 30, 90, 130, 900])),
    ],
)
def test_pipes_lose_what_epanets_do(tmp_path, formula, roughness, viscosity, minor_loss):
    """The Reynolds numbers run from a million through the transition down to 350."""
    network = main_with_a_gap()
    with warnings.catch_warnings(action="ignore"):
        network.options.hydraulic.headloss = formula
    network.get_link("main").roughness, network.options.hydraulic.viscosity = roughness, viscosity
    network.add_pipe("x", "a", "b", length=700, diameter=0.2, roughness=roughness, minor_loss=minor_loss)
    pipe = losses(network, tmp_path).loc["x"]
    assert pipe.ours == pytest.approx(pipe.epanet, rel=5e-4)
    assert pipe.conductance_std == 0.2 and np.isnan(pipe.lift)


@pytest.mark.parametrize(
    ("kind", "status"), [("TCV", "ACTIVE"), ("TCV", "OPEN"), ("PRV", "OPEN"), ("FCV", "OPEN"), ("GPV", "ACTIVE")]
)
def test_valves_lose_what_epanets_do(tmp_path, kind, status):
    network = main_with_a_gap()
    network.add_curve("loss", "HEADLOSS", [(flow, 900 * flow**1.7) for flow in (0, 0.02, 0.05, 0.1)])
    network.add_valve("x", "a", "b", 0.15, kind, 3.0, "loss" if kind == "GPV" else 20.0, status)
    valve = losses(network, tmp_path).loc["x"]
    assert valve.ours == pytest.approx(valve.epanet, rel=1e-3)
    assert valve.conductance_std == 1


@pytest.mark.parametrize(
    "points", [[(0, 0), (0.02, 6), (0.1, 6)], [(0.03, 4), (0.07, 5)], [(0.1, 9)], [(0, 0), (0.01, 1), (0.02, 5)]]
)
def test_a_valves_curve_is_followed_as_by_epanet(tmp_path, points):
    network = main_with_a_gap()
    network.add_curve("loss", "HEADLOSS", points if len(points) > 1 else [(0, 0), *points])
    network.add_valve("x", "a", "b", 0.15, "GPV", 0.0, "loss")
    valve = losses(network, tmp_path).loc["x"]
    assert valve.ours == pytest.approx(valve.epanet, rel=2e-4)


def test_a_runs_leaks_and_a_junctions_own_pressures_are_taken_from_wntr():
    network = wntr.network.WaterNetworkModel()
    network.add_reservoir("r", 30.0)
    for name, before in zip("abc", "rab", strict=True):
        network.add_junction(name, base_demand=0.01)
        network.add_pipe(before + name, before, name, length=400, diameter=0.15)
    hydraulic, network.get_node("c").required_pressure = network.options.hydraulic, 60.0
    hydraulic.demand_model, hydraulic.required_pressure, network.options.time.duration = "PDD", 5.0, 7200
    network.get_node("b").add_leak(network, area=4e-4, start_time=3600)
    graph = gpgraph.from_epanet(network)
    run = wntr.sim.WNTRSimulator(network).run_sim()
    result = gpgraph.fit(rows := gpgraph.from_wntr_results(graph, run, gauges=["a"]), terms=[]).predict(rows)
    assert run.node["leak_demand"].b.max() > 0.003 and run.node["demand"].c.max() < 0.007
    np.testing.assert_allclose(result.fluxes, run.link["flowrate"][graph.edges].astype(float), rtol=0.01)


def test_a_valve_without_loss_has_a_finite_conductance(tmp_path):
    network = main_with_a_gap()
    network.add_valve("x", "a", "b", 0.15, "TCV", 0.0, 0.0)
    assert 0 < losses(network, tmp_path).ours["x"] < 0.01


@pytest.mark.parametrize(
    "points",
    [
        [(0.04, 30)],
        [(0, 50), (0.03, 45), (0.08, 20)],
        [(0.01, 50), (0.09, 20)],
        [(0.01, 50), (0.04, 44), (0.08, 25)],
        [(0, 52), (0.02, 50), (0.04, 45), (0.06, 36), (0.08, 23)],
        [(0, 52), (0.01, 50), (0.02, 45), (0.03, 44)],
    ],
)
def test_pumps_lift_what_epanets_do(tmp_path, points):
    network = main_with_a_gap()
    network.add_curve("curve", "HEAD", points)
    network.add_pump("x", "a", "b", "HEAD", "curve")
    pump = losses(network, tmp_path).loc["x"]
    assert pump.ours == pytest.approx(pump.epanet, abs=1e-3)
    assert pump.conductance_std == 0.1


def test_the_typical_head_is_that_of_reservoirs_and_half_full_tanks():
    assert layout_of(gpgraph.from_epanet(path_of("Net1"))).epanet["head"] == pytest.approx((800 + 975) / 2 * 0.3048)


def test_net3_predicts_the_next_day_with_its_pumps_and_bypass_switching(tmp_path):
    graph, results = (
        gpgraph.from_epanet(path_of("Net3")),
        simulate(wntr.network.WaterNetworkModel(path_of("Net3")), tmp_path, 47),
    )
    gauges = graph.inner[2::6]
    run = gpgraph.from_wntr_results(graph, results, gauges=gauges, meters=["10", "335", "20", "40", "50"])
    assert run[:24].closed[["10", "335", "330"]].nunique().tolist() == [2, 2, 2]
    result, heads = gpgraph.fit(run[:24]).predict(run[24:].without_readings()), run[24:].potentials[gauges]
    assert relative_error(result.fluxes, run[24:].fluxes) < 0.02
    assert rms(result.potentials[gauges] - heads) < 0.02 * rms(heads.sub(heads.mean(axis=1), axis=0))
    np.testing.assert_allclose(
        gpgraph.heads_from_pressures(graph, results.node["pressure"][gauges])[24:], heads, atol=1e-3
    )


@pytest.mark.parametrize(
    ("units", "length", "flow", "pressure"), [("GPM", 0.3048, 6.30902e-5, 0.3048 / 0.4333), ("CMH", 1, 1 / 3600, 1)]
)
def test_readings_in_the_files_units_with_demands_from_its_patterns(tmp_path, units, length, flow, pressure):
    network = wntr.network.WaterNetworkModel(path_of("Net1"))
    network.options.hydraulic.demand_multiplier = 1.3
    results = simulate(network, tmp_path, 5)
    wntr.network.write_inpfile(network, str(tmp_path / "net.inp"), units=units)
    (data := tmp_path / "data").mkdir()
    for name, table in (
        ("levels", results.node["pressure"][["2"]] / length),
        ("pressures", results.node["pressure"][["22"]] / pressure),
    ):
        table.rename_axis("Seconds").to_csv(data / f"{name}.csv")
    read = gpgraph.read_folder(data, tmp_path / "net.inp")
    np.testing.assert_allclose(read.potentials * length, results.node["head"][read.potentials.columns], rtol=1e-5)
    np.testing.assert_allclose(-read.sources * flow, results.node["demand"][read.sources.columns], rtol=1e-4)

    pd.DataFrame({"hours": [0], "2": [3000.0]}).to_csv(data / "levels.csv", index=False)
    (data / "pressures.csv").unlink()
    with pytest.raises(gpgraph.InputError, match=r"tank '2'.*units"):
        gpgraph.read_folder(data, tmp_path / "net.inp")


def test_a_broken_file_is_refused(tmp_path):
    (tmp_path / "bad.inp").write_text("[PIPES]\n1 a b 100 12 100\n")
    with pytest.raises(gpgraph.InputError, match=r"bad.inp"):
        gpgraph.from_epanet(tmp_path / "bad.inp")


FOOT, GPM = 0.3048, 6.30902e-5
LAWS = ["conductance", "exponent", "lift", "minor_loss"]
LEVELS = "hours,2\n0,120\n1,125\n"


@pytest.fixture
def net1():
    network = wntr.network.WaterNetworkModel(path_of("Net1"))
    network.get_link("10").minor_loss = 5.0
    for name in network.control_name_list:
        network.remove_control(name)
    return gpgraph.from_epanet(network)


def tables(folder, **texts):
    for name, text in texts.items():
        (folder / f"{name}.csv").write_text(text)
    return folder


def loss(graph, flow):
    edges = graph.to_tables()[0].fillna({"lift": 0, "minor_loss": 0})
    return (flow / edges.conductance) ** (1 / edges.exponent) + edges.minor_loss * flow**2 - edges.lift


def test_laws_follow_the_readings_units_once(tmp_path, net1):
    in_feet = gpgraph.read_folder(tables(tmp_path, levels=LEVELS), net1).graph
    np.testing.assert_allclose(loss(in_feet, 900) * FOOT, loss(net1, 900 * GPM), rtol=1e-5)
    assert layout_of(in_feet).epanet["head"] == pytest.approx(887.5)
    assert in_feet.to_tables()[0].length.equals(net1.to_tables()[0].length)
    assert gpgraph.read_folder(tmp_path, in_feet).graph is in_feet

    tables(tmp_path, levels="hours,2\n0,36\n")
    assert gpgraph.read_folder(tmp_path, net1, units="si").graph is net1
    back = gpgraph.read_folder(tmp_path, in_feet, units="si").graph
    pd.testing.assert_frame_equal(back.to_tables()[0][LAWS], net1.to_tables()[0][LAWS])
    results = simulate(wntr.network.WaterNetworkModel(path_of("Net1")), tmp_path, 0)
    np.testing.assert_allclose(loss(gpgraph.from_wntr_results(in_feet, results).graph, 0.05), loss(net1, 0.05))


def test_a_graph_with_relative_guesses_is_not_converted(tmp_path, net1):
    for key in ("law_units", "head", "specific_gravity"):
        del layout_of(net1).epanet[key]
    read = gpgraph.read_folder(tables(tmp_path, levels_ft=LEVELS, pressures_psi="hours,22\n0,43.33\n1,0\n"), net1)
    assert read.graph is net1
    np.testing.assert_allclose(read.potentials[["2", "22"]], [[970, 795], [975, 695]])


def test_a_tank_without_a_column_is_refused(tmp_path, net1):
    with pytest.raises(gpgraph.InputError, match=r"missing for '2'. Give each tank's level"):
        gpgraph.read_folder(tables(tmp_path, pressures="hours,22\n0,100\n"), net1)


@pytest.mark.parametrize(("units", "length", "flow"), [("file", FOOT, GPM), ("si", 1, 1)])
@pytest.mark.parametrize("flows", ["flows_m3h", "Flow (m³ per h)", "fluxes[CMH]"])
def test_a_unit_in_a_tables_name_is_converted(tmp_path, net1, flows, units, length, flow):
    values = {"levels_m": "2\n0,36", "pressures_bar": "22\n0,8", "demands_lps": "11\n0,9", flows: "10\n0,360"}
    tables(tmp_path, **{name: f"hours,{text}\n" for name, text in values.items()})
    read = gpgraph.read_folder(tmp_path, net1, units=units)
    np.testing.assert_allclose(read.potentials[["2", "22"]] * length, [[850 * FOOT + 36, 695 * FOOT + 81.6]], atol=0.03)
    np.testing.assert_allclose(read.sources[["11", "12"]] * flow, [[-0.009, -150 * GPM]], rtol=1e-5)
    np.testing.assert_allclose(read.fluxes["10"] * flow, 0.1, rtol=1e-5)


def test_a_unit_may_follow_a_kind_or_a_single_files_name(tmp_path, net1):
    long = "hours,kind,name,value\n0,level,2,120\n0,flow (m3/h),10,360\n0,flow,11,50\n"
    tables(tmp_path, pressure_log=long, levels_m="hours,2\n0,30.48\n", levels_yd=LEVELS, flows_lps=long)
    np.testing.assert_allclose(gpgraph.read_folder(tmp_path / "pressure_log.csv", net1).fluxes, [[0.1 / GPM, 50]], 1e-5)
    np.testing.assert_allclose(gpgraph.read_folder(tmp_path / "levels_m.csv", net1).potentials["2"], 950)
    np.testing.assert_allclose(gpgraph.read_folder(tmp_path / "flows_lps.csv", net1).fluxes * GPM, [[0.1, 0.05]], 1e-5)
    with pytest.raises(gpgraph.InputError, match=r"levels_yd.csv: 'yd' is not a unit of levels"):
        gpgraph.read_folder(tmp_path / "levels_yd.csv", net1)
    with pytest.raises(gpgraph.InputError, match=r"flows_buckets.csv: 'buckets' is not a unit"):
        gpgraph.read_folder(tables(tmp_path, flows_buckets="hours,10\n0,3\n") / "flows_buckets.csv", net1)
    with pytest.raises(gpgraph.InputError, match="row 3: 'm' is not a unit of fluxes"):
        gpgraph.read_folder(tables(tmp_path, log=long.replace("m3/h", "m")) / "log.csv", net1)


def test_gaps_in_levels_and_demands_stay_unknown_and_stated_errors_are_read(tmp_path, net1):
    texts = {"levels_ft": "hours,2\n0,120\n1,\n", "demands_gpm": "hours,11\n0,\n1,140\n"}
    read = gpgraph.read_folder(tables(tmp_path, **texts, demands_std_lps="hours,11\n0,1\n1,2\n"), net1)
    np.testing.assert_allclose(read.potentials["2"], [970, np.nan])
    np.testing.assert_allclose(read.sources[["11", "12"]], [[np.nan, -150], [-140, -150]])
    np.testing.assert_allclose(read.sources_std["11"] * GPM, [1e-3, 2e-3], rtol=1e-5)
