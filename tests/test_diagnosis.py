import numpy as np
import pandas as pd
import pytest
from helpers import graph_of

import gpgraph
from gpgraph import DataWarning, Snapshots
from gpgraph.metrics import relative_error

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
