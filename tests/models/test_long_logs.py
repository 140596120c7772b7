"""Logs that are fitted by groups of rows, and rows that are added later."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import graph_of, rough_log

import gpgraph
from gpgraph import Snapshots
from gpgraph.data import arrays
from gpgraph.data.snapshots import joined
from gpgraph.steady.cost import Size
from gpgraph.steady.posterior.averages import autocorrelation_time


@pytest.fixture
def few_groups(monkeypatch):
    """As many as a small network gets, but from fewer rows on."""
    monkeypatch.setattr(Size, "affordable_snapshots", 96)


def autoregressive(rng, shape, correlation):
    values = rng.standard_normal(shape)
    for row in range(1, len(values)):
        values[row] = correlation * values[row - 1] + (1 - correlation**2) ** 0.5 * values[row]
    return values


def resistor_log(correlation, seed, rows=1600):
    """A resistor of conductance 2, whose meter's errors of 0.05 persist so from row to row."""
    rng = np.random.default_rng(seed)
    heads = pd.DataFrame({"a": rng.uniform(0.8, 1.2, rows), "b": 0.0})
    read = pd.DataFrame({"e0": 2 * heads.a + 0.05 * autoregressive(rng, rows, correlation)})
    return Snapshots(graph_of("a-b", "ab", exponent=1.0), heads, read, potentials_std=0.0, fluxes_std=0.05)


def at_unit_drop(model):
    edge = model.diagnose().edges.iloc[0]
    return SimpleNamespace(flux=edge.conductance, flux_std=(edge.high - edge.low) / 3.92)


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_persistence_is_that_of_an_autoregression(correlation):
    misfit = torch.tensor(autoregressive(np.random.default_rng(0), (20_000, 2), correlation))
    assert autocorrelation_time(misfit) == pytest.approx((1 + correlation) / (1 - correlation), rel=0.25)


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_all_rows_count_but_errors_that_persist_count_less(few_groups, correlation):
    log = resistor_log(correlation, 0)
    model = gpgraph.fit(log, terms=[])
    law, drops = at_unit_drop(model), log.potentials.a
    expected_std = 0.05 * ((1 + correlation) / (1 - correlation) / len(log)) ** 0.5
    assert model.inference.data.given.X.shape[0] <= 96
    assert law.flux == pytest.approx(drops @ log.fluxes.e0 / (drops @ drops), abs=expected_std)
    assert 0.7 < law.flux_std / expected_std < 3


def test_a_long_log_with_gaps_beats_its_first_rows_and_is_saved_whole(few_groups, tmp_path):
    log = rough_log(420, seed=2)
    meters = log.tables["fluxes"].mask(np.random.default_rng(0).random((420, 2)) < 0.1)
    held = Snapshots(log.graph, **log.tables | {"fluxes": meters})
    short, long, rows = gpgraph.fit(held[:12]), gpgraph.fit(held[:400]), held[400:].without_readings()
    results = [model.predict(rows) for model in (short, long)]
    errors = [(result.fluxes - log.fluxes[400:]).mean().abs().mean() for result in results]
    assert errors[1] < errors[0]
    assert ((results[1].fluxes - log.fluxes[400:]).abs() < 2 * results[1].fluxes_std).mean(axis=None) > 0.85
    assert long.diagnose().alarms == []
    long.save(tmp_path / "model")
    opened = gpgraph.load(tmp_path / "model")
    assert len(opened.snapshots) == 400
    pd.testing.assert_frame_equal(opened.predict(rows).fluxes_std, results[1].fluxes_std)


@pytest.mark.parametrize("first", [8, 400])
def test_rows_that_are_folded_in_count_as_if_fitted(few_groups, first):
    log = resistor_log(0.0, 1)
    before = gpgraph.fit(log[:first], terms=[])
    law, drops = at_unit_drop(after := before.update(log[first:])), log.potentials.a
    assert law.flux == pytest.approx(drops @ log.fluxes.e0 / (drops @ drops), abs=0.05 / 40)
    assert abs(law.flux - 2) < 2 * law.flux_std < 2 * at_unit_drop(before).flux_std
    assert (len(before.snapshots), len(after.snapshots)) == (first, 1600)


def test_an_update_may_bring_a_new_sensor(grid, grid_model):
    new = grid.observe(slice(8, 12), vertices=["v4"])
    updated, rows = grid_model.update(new), grid.conditions(slice(12, None))
    errors = [(each.predict(rows).potentials - grid.potentials[12:]).v4.abs().max() for each in (grid_model, updated)]
    assert ("potential", "v4") in updated.sensors
    assert errors[1] < errors[0] / 5


def test_an_update_needs_named_rows(grid, grid_model):
    bare = gpgraph.ConservedGraphGP(grid.graph, grid_model.train_X, grid_model.train_Y, sensors=grid_model.sensors)
    with pytest.raises(gpgraph.InputError, match="condition_on_observations"):
        bare.update(grid.observe(slice(8, 10)))


def test_joined_rows_keep_what_an_absent_column_meant():
    graph = graph_of("r-a a-t a-t", "rt", closed=[False, False, True], active=[True, False, False])
    heads = pd.DataFrame({"r": [2.0], "t": 1.0})
    first = Snapshots(graph, heads, sources=pd.DataFrame({"a": [-1.0]}), speeds=pd.DataFrame({"e0": [0.5]}))
    second = Snapshots(graph, heads.assign(a=1.5), closed=pd.DataFrame({"e2": [False]}))
    both = joined(first, second)
    np.testing.assert_array_equal(arrays.imposed(both), [[2, 1, -1], [2, 1, 0]])
    np.testing.assert_array_equal(arrays.edge_states(both, {})[..., 0], [[0.5, 1, 0], [1, 1, 1]])
