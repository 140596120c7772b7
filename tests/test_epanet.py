"""EPANET files, checked against EPANET's own solver."""

import warnings

import numpy as np
import pandas as pd
import pytest
import wntr

import gpgraph
from gpgraph.metrics import relative_error, rms

path_of = wntr.library.model_library.get_filepath


def simulate(network, folder, hours):
    network.options.time.duration = hours * 3600
    return wntr.sim.EpanetSimulator(network).run_sim(file_prefix=str(folder / "run"))


@pytest.mark.parametrize(("name", "sizes"), [("Net1", (11, 13, 2)), ("Net2", (36, 40, 1)), ("Net3", (97, 119, 5))])
def test_shipped_networks_load(name, sizes):
    graph = gpgraph.from_epanet(path_of(name))
    assert (len(graph.vertices), len(graph.edges), len(graph.boundary)) == sizes


def test_what_cannot_be_represented_is_named():
    with pytest.warns(gpgraph.DataWarning, match="constant power.*Pump-1"):
        assert len(gpgraph.from_epanet(path_of("ky4")).edges) == 1158
    network = wntr.network.WaterNetworkModel(path_of("Net1"))
    network.add_valve("reducer", "22", "32", valve_type="PRV")
    with pytest.warns(gpgraph.DataWarning, match="regulate.*'reducer'"):
        gpgraph.from_epanet(network)


@pytest.mark.parametrize(
    ("formula", "roughness", "exponent"), [("H-W", 100, 0.54), ("C-M", 0.012, 0.5), ("D-W", 1e-3, 0.5)]
)
def test_guesses_are_in_proportion_to_epanets_conductances(tmp_path, formula, roughness, exponent):
    network = wntr.network.WaterNetworkModel(path_of("Net1"))
    with warnings.catch_warnings(action="ignore"):
        network.options.hydraulic.headloss = formula
    for count, (_, pipe) in enumerate(network.pipes()):
        pipe.roughness = roughness * (1 + 0.05 * count)
    results, edges = simulate(network, tmp_path, 0), gpgraph.from_epanet(network).to_tables()[0].query("kind == 'pipe'")
    heads = results.node["head"].iloc[0]
    drop = np.abs(heads[edges.source].to_numpy() - heads[edges.target].to_numpy())
    ratio = (results.link["flowrate"].iloc[0][edges.edge].abs().to_numpy() / drop**exponent / edges.conductance)[
        drop > 0.1
    ]
    # The Darcy-Weisbach friction factor depends on the flow, which a guess cannot know.
    assert ratio.max() / ratio.min() < (1.1 if formula == "D-W" else 1.01)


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
    with pytest.warns(gpgraph.DataWarning, match="Controls switch the links '9'"):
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
