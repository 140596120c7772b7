"""Fitting and predicting, end to end."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from helpers import graph_of, imbalance

import gpgraph
from gpgraph import Snapshots
from gpgraph.datasets.physics import Physics
from gpgraph.utils.metrics import coverage, relative_error

TEST = slice(10, None)


def sensed_error(model, data, rows=TEST):
    result = model.predict(data.conditions(rows))
    assert result.converged.all()
    assert imbalance(data.graph, result.fluxes) < 1e-12
    return relative_error(result.fluxes, data.fluxes.iloc[rows][data.boundary_edges])


def test_fracture_network_is_exact_at_the_sensors_and_covered_inside():
    data = gpgraph.datasets.fracture_network()
    model = gpgraph.fit(data.observe(slice(10)))
    assert sensed_error(model, data) < 1e-4
    result = model.predict(data.conditions(TEST))
    assert coverage(result.fluxes, result.fluxes_std, data.fluxes[TEST]) > 0.88
    assert coverage(result.potentials, result.potentials_std, data.potentials[TEST][data.graph.inner]) > 0.88


def test_same_data_give_the_same_result(grid, grid_model):
    first, second = (model.predict(grid.conditions()) for model in (grid_model, gpgraph.fit(grid.observe(slice(8)))))
    assert first.fluxes.equals(second.fluxes)
    assert first.potentials_std.equals(second.potentials_std)


@pytest.mark.parametrize(("law", "noise"), [("linear", 0.0), ("turbulent", 0.01)])
@pytest.mark.parametrize(("head_unit", "datum", "flux_unit"), [(1e3, 1e8, 1e-11), (1e-2, -40.0, 1e5)])
def test_units_datum_direction_and_order_do_not_matter(law, noise, head_unit, datum, flux_unit):
    data = gpgraph.datasets.lattice(3, law=law, snapshots=14)
    train, test = data.observe(slice(10), vertices=["v4"], noise=noise), data.conditions(TEST)
    plain = gpgraph.fit(train).predict(test)

    edges, vertices = data.graph.to_tables()
    flip = np.random.default_rng(0).random(len(edges)) < 0.5
    edges.loc[flip, ["source", "target"]] = edges.loc[flip, ["target", "source"]].to_numpy()
    factor = pd.Series(np.where(flip, -flux_unit, flux_unit), edges.edge)
    graph = gpgraph.FlowGraph.from_tables(edges.sample(frac=1, random_state=0), vertices.sample(frac=1, random_state=0))
    fluxes = (train.fluxes * factor[train.fluxes.columns]).iloc[:, ::-1]
    model = gpgraph.fit(Snapshots(graph, potentials=train.potentials.iloc[:, ::-1] * head_unit + datum, fluxes=fluxes))
    changed = model.predict(Snapshots(graph, potentials=test.potentials * head_unit + datum))
    assert relative_error(changed.fluxes / factor, plain.fluxes) < 1e-3
    assert relative_error((changed.potentials - datum) / head_unit, plain.potentials) < 1e-3
    assert relative_error(changed.fluxes_std / flux_unit, plain.fluxes_std) < 1e-3


def test_gaps_may_differ_between_snapshots():
    data = gpgraph.datasets.lattice(4, snapshots=20)
    full = data.observe(slice(10))
    fluxes = full.fluxes.mask(np.random.default_rng(0).random(full.fluxes.shape) < 1 / 3)
    fluxes.iloc[3] = np.nan
    assert sensed_error(gpgraph.fit(Snapshots(data.graph, potentials=full.potentials, fluxes=fluxes)), data) < 1e-3


def test_one_snapshot_is_enough_and_its_bands_hold(grid):
    result = gpgraph.fit(grid.observe([0])).predict(grid.conditions())
    assert relative_error(result.fluxes, grid.fluxes[:1][grid.boundary_edges]) < 1e-2
    assert coverage(result.fluxes, result.fluxes_std, grid.fluxes) > 0.85


def test_float32_and_repeated_snapshots(grid):
    train = grid.observe([0, 1, 2, 3, 4, 5, 5, 5, 0])
    single = Snapshots(grid.graph, potentials=train.potentials.astype("float32"), fluxes=train.fluxes.astype("float32"))
    assert sensed_error(gpgraph.fit(single), grid) < 1e-4


def test_a_constant_boundary_gives_no_flow(grid, grid_model):
    flat = pd.DataFrame(0.1, [99], grid.graph.boundary)
    result = grid_model.predict(Snapshots(grid.graph, potentials=flat))
    assert np.abs(result.fluxes.to_numpy()).max() < 1e-12
    train = grid.observe(slice(8))
    still = Snapshots(
        grid.graph, pd.concat([train.potentials, flat]), train.fluxes.reindex([*range(8), 99], fill_value=0)
    )
    assert sensed_error(gpgraph.fit(still), grid) < 1e-4


def test_awkward_topology():
    """Parallel edges, a dead end, an edge within the boundary, two components and a lone boundary vertex."""
    graph = graph_of("a-m a-m m-b m-z a-b c-n n-d", "abcdq")
    rng = np.random.default_rng(0)
    imposed = rng.random((14, 5)) + np.array([0, 0, 1e4, 1e4, 7])
    data = gpgraph.datasets.Dataset.solved(Physics(graph, rng.lognormal(size=7)), imposed)
    assert sensed_error(gpgraph.fit(data.observe(slice(10), edges=graph.edges)), data) < 1e-5


def test_no_inner_vertex_and_tuple_names():
    graph = gpgraph.FlowGraph.from_networkx(nx.Graph([((0, 0), (0, 1))]), boundary=[(0, 0), (0, 1)])
    train = Snapshots(graph, {(0, 0): [1.0, 2.0, 4.0], (0, 1): [0.0] * 3}, {graph.edges[0]: [3.0, 6.0, 12.0]})
    result = gpgraph.fit(train).predict(Snapshots(graph, {(0, 0): [0.0], (0, 1): [3.0]}))
    assert result.fluxes[graph.edges[0]].item() == pytest.approx(-9, rel=1e-3)


def test_demands_and_gauges_reveal_the_exponent():
    graph = graph_of("r-a a-b b-c a-d d-c c-e", "r")
    rng = np.random.default_rng(0)
    sources = pd.DataFrame(-rng.uniform(0.3, 1, (14, 5)), columns=graph.inner)
    heads, fluxes = Physics(graph, rng.lognormal(size=6), "turbulent").solve(np.full((14, 1), 100.0), sources)
    model = gpgraph.fit(Snapshots(graph, potentials=heads[:10][["r", "b", "d", "e"]], sources=sources[:10]))
    result = model.predict(Snapshots(graph, potentials=heads[TEST][["r"]], sources=sources[TEST]))
    assert model.mean_module.exponent.item() == pytest.approx(0.5, abs=1e-3)
    assert relative_error(result.fluxes, fluxes[TEST]) < 1e-3
    assert imbalance(graph, result.fluxes, sources[TEST]) < 1e-12


def test_a_pump_lifts_against_the_drop():
    graph = graph_of("low-m m-high", ["low", "high"], active=[True, False])
    lift = np.linspace(20, 30, 14)[np.random.default_rng(0).permutation(14)]
    heads = pd.DataFrame({"low": 0.0, "high": lift})
    flow = pd.DataFrame({"e1": np.sqrt((50 - lift) / (2 + 1))})  # the pump gives 50 - 2 q^2 and the pipe takes q^2
    model = gpgraph.fit(Snapshots(graph, potentials=heads[:10], fluxes=flow[:10]))
    assert relative_error(model.predict(Snapshots(graph, potentials=heads[TEST])).fluxes, flow[TEST]) < 1e-3


def test_inflows_serve_as_readings(grid):
    train = Snapshots(grid.graph, potentials=grid.conditions(slice(8)).potentials, inflows=grid.inflows[:8])
    assert relative_error(gpgraph.fit(train).predict(grid.conditions(TEST)).inflows, grid.inflows[TEST]) < 1e-4


def test_meters_that_do_not_quite_balance(grid):
    train = grid.observe(slice(10))
    biased = train.fluxes * np.linspace(0.98, 1.02, train.fluxes.shape[1])
    assert sensed_error(gpgraph.fit(Snapshots(grid.graph, potentials=train.potentials, fluxes=biased)), grid) < 0.02


def test_known_noise_discounts_a_poor_meter(grid):
    train = grid.observe(slice(10))
    fluxes, poor = train.fluxes.copy(), train.fluxes.columns[0]
    fluxes[poor] += np.random.default_rng(0).normal(0, 0.05, 10)
    noise = dict.fromkeys(fluxes, 1e-5) | {poor: 0.05}
    assert sensed_error(gpgraph.fit(Snapshots(grid.graph, train.potentials, fluxes, fluxes_std=noise)), grid) < 1e-3


def test_a_noisy_meter_on_a_still_pipe_does_not_spoil_the_others():
    graph = graph_of("a-m m-b m-z", "ab")
    rng = np.random.default_rng(0)
    data = gpgraph.datasets.Dataset.solved(Physics(graph, np.array([1.0, 2.0, 1.0])), rng.random((14, 2)))
    fluxes = data.fluxes[:10] + rng.normal(0, 1e-3, (10, 3))
    assert sensed_error(gpgraph.fit(Snapshots(graph, data.conditions(slice(10)).potentials, fluxes)), data) < 0.01


def test_an_unfinished_fit_warns_and_shows_progress(grid, capsys):
    with pytest.warns(gpgraph.ConvergenceWarning, match="after 2 rounds"):
        model = gpgraph.fit(grid.observe(slice(8)), max_rounds=2, progress=True)
    assert not model.report.converged
    assert "2 rounds" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::gpgraph.ConvergenceWarning")
def test_data_that_no_law_fits_give_a_warning_and_wide_bands():
    data = gpgraph.datasets.series_circuit(snapshots=20)
    current = np.random.default_rng(1).standard_normal(20)
    fluxes = pd.DataFrame({"e0": current, "e2": current})
    with pytest.warns(gpgraph.DataWarning, match="e0|irregular"):
        model = gpgraph.fit(Snapshots(data.graph, data.conditions(slice(10)).potentials, fluxes[:10]))
    result = model.predict(data.conditions(TEST))
    assert coverage(result.fluxes, result.fluxes_std, fluxes[TEST]) >= 0.8


def test_potentials_alone_cannot_fix_the_size_of_the_fluxes(grid):
    with pytest.warns(gpgraph.DataWarning, match="no flux other than 0"):
        model = gpgraph.fit(grid.observe(slice(10), edges=[], vertices=grid.graph.inner))
    assert relative_error(model.predict(grid.conditions(TEST)).potentials, grid.potentials[TEST]) < 1e-4


def test_readings_at_prediction_time_are_conditioned_on(grid, grid_model):
    before = grid_model.predict(grid.conditions(TEST))
    heads = grid.observe(TEST, vertices=["v0"]).potentials.copy()
    heads.loc[10, "v0"] = np.nan
    after = grid_model.predict(Snapshots(grid.graph, potentials=heads))
    np.testing.assert_allclose(after.potentials.v0[1:], grid.potentials.v0[11:], atol=2e-3)
    assert after.potentials_std.v0[1:].max() < 0.1 * before.potentials_std.v0[1:].mean()
    np.testing.assert_allclose(after.potentials_std.loc[10], before.potentials_std.loc[10], atol=1e-7)
    assert imbalance(grid.graph, after.fluxes) < 1e-12


def test_an_impossible_reading_at_prediction_time_is_named_and_does_little_harm(grid, grid_model):
    test = grid.observe(TEST)
    fluxes = test.fluxes.copy()
    fluxes.iloc[2, 0] *= 1.5
    with pytest.warns(gpgraph.DataWarning, match="snapshots 12 contradict"):
        result = grid_model.predict(Snapshots(grid.graph, test.potentials, fluxes))
    assert relative_error(result.fluxes, grid_model.predict(grid.conditions(TEST)).fluxes) < 0.01


def test_snapshots_of_another_graph_are_refused(grid_model):
    with pytest.raises(gpgraph.InputError, match="another graph"):
        grid_model.predict(gpgraph.datasets.series_circuit().conditions())
