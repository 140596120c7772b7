import numpy as np
import pandas as pd
import pytest
from helpers import graph_of, rough_log

import gpgraph
from gpgraph import DataWarning, Snapshots
from gpgraph.utils.metrics import relative_error

DATA = gpgraph.datasets.lattice(4, seed=3)
TRAIN, METER = DATA.observe(slice(10), noise=0.01), DATA.boundary_edges[2]


def error(model):
    return relative_error(model.predict(DATA.conditions(slice(10, None))).fluxes, DATA.fluxes[10:][DATA.boundary_edges])


@pytest.fixture(scope="module")
def clean():
    return gpgraph.fit(TRAIN)


def test_clean_data_raise_no_alarm_and_the_intervals_hold(clean):
    diagnosis = clean.diagnose()
    assert diagnosis.alarms == []
    assert "No alarms" in str(diagnosis)
    assert diagnosis.exponents.low.item() < 1 < diagnosis.exponents.high.item()
    true_noise = 0.01 * np.sqrt((TRAIN.fluxes[diagnosis.noise.name] ** 2).mean()).to_numpy()
    assert ((diagnosis.noise.low < true_noise) & (true_noise < diagnosis.noise.high)).all()


def test_conductance_intervals_hold_over_several_networks():
    inside = []
    for seed in range(4):
        data = gpgraph.datasets.lattice(4, seed=seed)
        edges = gpgraph.fit(data.observe(slice(10), noise=0.01)).diagnose().edges
        inside.append((edges.low < data.physics.conductance) & (data.physics.conductance < edges.high))
    assert np.mean(inside) > 0.9


def test_left_out_errors_agree_with_refitting(clean):
    diagnosis = clean.diagnose()
    both = gpgraph.cross_validate(TRAIN, restarts=0, terms=[]).merge(
        diagnosis.left_out, on=["snapshot", "kind", "name"], suffixes=("_refit", "")
    )
    assert len(both) == TRAIN.fluxes.size
    assert ((both.predicted - both.predicted_refit) / both["std"]).abs().median() < 0.15
    assert diagnosis.left_out_coverage > 0.85


def test_edges_in_series_are_not_identified_until_a_gauge_parts_them():
    graph, drop = graph_of("a-m m-n n-b", "ab"), np.arange(1.0, 7)
    model = gpgraph.fit(Snapshots(graph, {"a": drop, "m": drop / 2, "b": 0 * drop}, {"e0": 3 * drop}))
    edges = model.diagnose().edges
    assert edges.identified.tolist() == [True, False, False]
    assert edges.conductance.e0 == pytest.approx(6, rel=1e-3)


def test_a_reversed_meter_is_named(clean):
    with pytest.warns(DataWarning, match=METER):
        model = gpgraph.fit(
            Snapshots(DATA.graph, TRAIN.potentials, TRAIN.fluxes.assign(**{METER: -TRAIN.fluxes[METER]}))
        )
    assert model.diagnose().suspect_sensors == [("flux", METER)]
    assert error(model) < 3 * error(clean)


def test_a_huge_reading_is_named_and_does_no_harm(clean):
    fluxes = TRAIN.fluxes.copy()
    fluxes.loc[3, METER] *= 100
    with pytest.warns(DataWarning, match=f"{METER}.* in snapshot 3"):
        model = gpgraph.fit(Snapshots(DATA.graph, TRAIN.potentials, fluxes))
    assert model.diagnose().suspect_readings == [(3, "flux", METER)]
    assert error(model) < 1.5 * error(clean)
    assert model.train_targets.abs().max() == fluxes.abs().max(axis=None)


def test_a_leak_is_placed():
    sources = pd.DataFrame(0.0, range(10), DATA.graph.inner).assign(
        v6=-0.1 * DATA.inflows[:10].clip(lower=0).sum(axis=1)
    )
    fluxes = DATA.physics.solve(TRAIN.potentials, sources)[1][DATA.boundary_edges]
    with pytest.warns(DataWarning):
        leaks = gpgraph.fit(Snapshots(DATA.graph, TRAIN.potentials, fluxes)).diagnose().leaks
    assert leaks.share["v6"] == pytest.approx(0.1, abs=0.03)
    assert len(leaks) <= 5


@pytest.mark.filterwarnings("ignore::gpgraph.ConvergenceWarning")
def test_a_snapshot_from_another_state_is_named():
    fluxes = TRAIN.fluxes.copy()
    fluxes.loc[6] *= 1.3
    with pytest.warns(DataWarning):
        assert gpgraph.fit(Snapshots(DATA.graph, TRAIN.potentials, fluxes)).diagnose().suspect_snapshots == [6]


@pytest.mark.parametrize("guess", [np.nan, 1.0])
def test_parallel_edges_that_no_sensor_parts_are_not_identified(guess):
    graph, drop = graph_of("a-m a-m m-b", "ab", conductance=guess), np.arange(1.0, 9)
    model = gpgraph.fit(Snapshots(graph, {"a": drop, "m": 2 * drop / 3, "b": 0 * drop}, {"e2": 2 * drop / 3}))
    result = model.predict(Snapshots(graph, {"a": [1.5], "b": [0.0]}))
    assert abs(result.fluxes.e0.item() - 0.9) < 1.96 * result.fluxes_std.e0.item()
    assert model.diagnose().edges.identified.tolist() == [False, False, True]


def test_right_guesses_identify_no_edge_that_the_readings_do_not_see():
    (edges, vertices), meters = DATA.graph.to_tables(), DATA.boundary_edges[:2]
    graph = gpgraph.FlowGraph.from_tables(edges.assign(conductance=DATA.physics.conductance), vertices)
    found = gpgraph.fit(Snapshots(graph, TRAIN.potentials, DATA.fluxes[:10][meters])).diagnose().edges
    assert found.identified.sum() < len(found) / 4


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
@pytest.mark.parametrize("valves", [2, 4])
def test_a_meter_that_no_other_can_contradict_is_kept(valves):
    rng, pairs = np.random.default_rng(0), ["ab", "cd", "ef", "gh"][:valves]
    graph = graph_of(" ".join("-".join(pair) for pair in pairs), "".join(pairs))
    heads = pd.DataFrame({high: rng.uniform(1, 4, 30) for high, _ in pairs}).assign(**{low: 0.0 for _, low in pairs})
    true = pd.DataFrame(heads.iloc[:, :valves].to_numpy() ** 0.5 * [0.125, 1, 1, 1][:valves], columns=graph.edges)
    read = true * rng.normal(1, [0.25, 0.005, 0.005, 0.005][:valves], true.shape)
    model = gpgraph.fit(Snapshots(graph, heads, read))
    assert model.diagnose().suspect_sensors == []
    result = model.predict(Snapshots(graph, heads))
    assert relative_error(result.fluxes, true[["e0"]]) < 0.12
    assert relative_error(result.fluxes, true[["e1"]]) < 0.01


def test_learned_noise_may_pass_a_tenth():
    train = DATA.observe(slice(20), noise=0.25)
    diagnosis = gpgraph.fit(train).diagnose()
    shares = diagnosis.noise.noise / np.sqrt((DATA.fluxes[:20][diagnosis.noise.name] ** 2).mean()).to_numpy()
    assert shares.median() == pytest.approx(0.25, rel=0.15)
    assert diagnosis.alarms == []


def with_gauge(change):
    log = rough_log(24, passing=0.02, noise=0.005)
    heads = log.tables["potentials"].assign(e=change(log.tables["potentials"].e))
    return log, Snapshots(log.graph, **log.tables | {"potentials": heads})


def test_a_drifting_gauge_is_named():
    with pytest.warns(DataWarning, match=r"'e'\) seems to drift, by \+0.[234]"):
        model = gpgraph.fit(with_gauge(lambda heads: heads + np.linspace(0, 0.3, 24))[1])
    assert model.diagnose().suspect_sensors == [("potential", "e")]


@pytest.mark.parametrize("first", [0, 14])
def test_a_stuck_gauge_is_named_and_does_no_harm(first):
    log, train = with_gauge(lambda heads: heads.where(heads.index < first, heads[first]))
    with pytest.warns(DataWarning, match=rf"'e'\) seems stuck from snapshot {first} to 23"):
        model = gpgraph.fit(train)
    diagnosis = model.diagnose()
    assert (diagnosis.suspect_sensors, diagnosis.suspect_readings) == ([("potential", "e")], [])
    assert relative_error(model.predict(train.without_readings()).fluxes, log.fluxes[["e0", "e9"]]) < 0.03


def test_a_logger_that_rounds_is_not_stuck():
    assert gpgraph.fit(with_gauge(lambda heads: (heads / 0.02).round() * 0.02)[1]).diagnose().suspect_sensors == []


@pytest.mark.filterwarnings("ignore::gpgraph.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["capillary", "valve"])
def test_a_warning_gives_causes_that_suit_the_network(kind):
    edges, vertices = DATA.graph.to_tables()
    fluxes = TRAIN.fluxes.mul(np.where(np.arange(10) == 6, 1.3, 1), axis=0)
    with pytest.warns(DataWarning) as caught:
        gpgraph.fit(
            Snapshots(gpgraph.FlowGraph.from_tables(edges.assign(kind=kind), vertices), TRAIN.potentials, fluxes)
        )
    assert any("valve or pump" in str(warning.message) for warning in caught) == (kind == "valve")
