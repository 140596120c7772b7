from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wntr
from helpers import imbalance

import gpgraph
from gpgraph import datasets
from gpgraph.data.graph import layout_of
from gpgraph.datasets.water import write_net3_logs

TUTORIALS = Path(__file__).parents[2] / "tutorials"
NET1, NET3 = map(wntr.library.model_library.get_filepath, ("Net1", "Net3"))
MAKERS = [datasets.series_circuit, datasets.fracture_network, lambda **k: datasets.lattice(law="rectifying", **k)]


@pytest.mark.parametrize("make", MAKERS)
def test_generators_are_seeded_and_conserve_flux(make):
    first, again, other = (make(snapshots=3, seed=seed) for seed in (0, 0, 1))
    assert first.fluxes.equals(again.fluxes)
    assert not first.fluxes.equals(other.fluxes)
    assert imbalance(first.graph, first.fluxes) < 1e-9


def test_series_circuit_obeys_ohms_law():
    data = datasets.series_circuit(4)
    current = (data.potentials.v0 - data.potentials.v4) / (1 / data.physics.conductance).sum()
    np.testing.assert_allclose(data.fluxes.e2, current, rtol=1e-12)


def test_fractures_obey_the_cubic_law_over_their_drawn_length():
    data = datasets.fracture_network(snapshots=1, heads="drop")
    edges, vertices = data.graph.to_tables()
    xy, heads = vertices.set_index("vertex")[["x", "y"]], data.potentials.iloc[0]
    length = np.linalg.norm(xy.loc[edges.source].to_numpy() - xy.loc[edges.target].to_numpy(), axis=1)
    gradient = (heads[edges.source].to_numpy() - heads[edges.target].to_numpy()) / length
    np.testing.assert_allclose(data.fluxes.iloc[0], 9810 * edges.aperture**3 / 12e-3 * gradient, rtol=1e-6, atol=1e-15)


def test_the_arterial_tree_has_the_papers_size_and_obeys_its_law():
    data = datasets.arterial_tree()
    assert (len(data.graph.vertices), len(data.graph.boundary), len(data.fluxes)) == (271, 6, 424)
    assert imbalance(data.graph, data.fluxes) < 1e-9
    assert imbalance(data.graph, datasets.arterial_tree(junction_error=0.3).fluxes) > 0.05
    edge = data.graph.to_tables()[0].iloc[40]
    flux = data.fluxes[edge.edge].to_numpy()
    rate = (np.roll(flux, -1) - np.roll(flux, 1)) / (2 * data.times[1])
    drop = (8 * np.pi * 0.04 * flux / edge.area + 1.06 * rate) * edge.length / edge.area / 1333.2
    np.testing.assert_allclose(
        data.potentials[edge.source] - data.potentials[edge.target], drop, atol=2e-3 * drop.max()
    )


@pytest.mark.parametrize("step", [1800, 3 * 3600])
def test_a_water_log_without_errors_is_epanets_own_run(tmp_path, step):
    network = wntr.network.WaterNetworkModel(NET1)  # its patterns step every two hours
    network.add_pattern("tide", [1, 1.02, 0.99])
    network.add_pattern("drive", [1, 0.95, 1.05, 0.9, 1])
    network.get_node("9").head_pattern_name, network.get_link("9").speed_pattern_name = "tide", "drive"
    clock, network.options.hydraulic.demand_multiplier = network.options.time, 1.2
    clock.pattern_start, clock.duration, clock.report_timestep, clock.hydraulic_timestep = 7200, 5 * step, step, 1800
    sizes = "roughness_error demand_error demand_noise common_noise datum_error gauge_noise meter_noise"
    log = datasets.water_log(network, snapshots=6, step=step, **dict.fromkeys(sizes.split(), 0))
    run, held = wntr.sim.EpanetSimulator(network).run_sim(str(tmp_path / "run")), log.snapshots
    np.testing.assert_allclose(held.potentials, run.node["head"][held.potentials.columns], atol=2e-3)
    np.testing.assert_allclose(held.sources, -run.node["demand"][held.sources.columns], rtol=1e-5)
    np.testing.assert_allclose(held.speeds, run.link["setting"][["9"]])
    np.testing.assert_allclose(log.fluxes, run.link["flowrate"][log.graph.edges], atol=1e-5)


def test_a_water_log_has_errors_of_the_stated_sizes_and_a_truth_that_obeys_its_roughness():
    network = wntr.network.WaterNetworkModel(NET3)
    log = datasets.water_log(network, seed=1, gauges=60, units="file")
    held, pipes = log.snapshots, log.graph.to_tables()[0].set_index("edge").query("kind == 'pipe'")
    assert [pipe.roughness for _, pipe in network.pipes()] == pipes.roughness.tolist()
    factors = np.log((log.sources / held.sources).dropna(axis=1))
    lasting, common = factors.mean(), factors.mean(axis=1)
    gauge_errors = (held.potentials - log.potentials)[log.offsets.index] - log.offsets
    sizes = [
        np.log(log.roughness / pipes.roughness).std(),
        lasting.std(),
        (factors - lasting).sub(common, axis=0).stack().std(),
        common.std(),
        0.3048 * log.offsets.std(),
        0.3048 * gauge_errors.stack().std(),
        (held.fluxes / log.fluxes).stack().std(),
    ]
    np.testing.assert_allclose(sizes, [0.15, 0.15, 0.15, 0.1, 0.1, 0.05, 0.015], rtol=0.25)

    heads, flows = log.potentials.iloc[5], log.fluxes.iloc[5]
    drop = (pipes.source.map(heads) - pipes.target.map(heads)).abs()
    expected = (pipes.conductance * log.roughness / pipes.roughness * drop**pipes.exponent)[drop > 0.1]
    flowing = expected.index[held.closed.iloc[5][expected.index] == 0]
    np.testing.assert_allclose(flows[flowing].abs(), expected[flowing], rtol=2e-3)
    np.testing.assert_allclose(
        (log.graph.divergence @ flows.to_numpy())[layout_of(log.graph).inner], log.sources.iloc[5], atol=0.05
    )
    assert datasets.water_log(NET3, seed=1, gauges=3, units="file").potentials.equals(log.potentials)


def test_the_tutorials_files_are_the_generators(tmp_path):
    write_net3_logs(tmp_path)
    for name in ("net3-readings.csv", "net3-tomorrow.csv"):
        kept, made = (
            pd.read_csv(folder / name).replace({"open": "1", "closed": "0"}) for folder in (TUTORIALS, tmp_path)
        )
        assert kept.drop(columns="value").equals(made.drop(columns="value"))
        # Another build of EPANET may round a last digit the other way.
        last_digit = np.where(kept.kind == "flow", 1, 0.01)
        assert ((kept.value.astype(float) - made.value.astype(float)).abs() < 1.5 * last_digit).all()
    held = datasets.water_log(NET3, units="file").snapshots[:24]
    read = gpgraph.read_folder(TUTORIALS / "net3-readings.csv", NET3)
    np.testing.assert_allclose(read.potentials[held.potentials.columns], held.potentials, atol=0.015)
    np.testing.assert_allclose(read.sources[held.sources.columns], held.sources)
    assert not held.closed.drop(columns=read.closed.columns).any(axis=None)
