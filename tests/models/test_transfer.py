"""``model.on(graph)``: what a fit has learned, on another network or on an edited one."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import error_of, graph_of, pipe_grid, share_inside

import gpgraph
from gpgraph import FlowGraph, InputError, Snapshots
from gpgraph.datasets.physics import Physics
from gpgraph.steady.posterior import carrying

FIRST, SECOND, THIRD = pipe_grid(0), pipe_grid(1, side=6, prefix="b"), pipe_grid(2, side=5, prefix="c")


@pytest.fixture(scope="module")
def model():
    return gpgraph.fit(FIRST.train())


def judged(model, grid):
    result = model.predict(grid.test())
    return error_of(result.fluxes, grid.true_fluxes), share_inside(result.fluxes, result.fluxes_std, grid.true_fluxes)


def test_unread_networks_are_predicted_from_their_columns_and_the_bands_hold(model):
    others = [pipe_grid(seed, side=6, prefix="b") for seed in range(1, 7)]
    errors, inside = np.transpose([judged(model.on(grid.graph()), grid) for grid in others])
    blind = gpgraph.fit(FIRST.train(), terms=[])
    assert errors.mean() < 0.4 * np.mean([judged(blind.on(grid.graph()), grid)[0] for grid in others])
    assert 0.88 < inside.mean() < 0.995


@pytest.mark.parametrize("is_joint", [True, False])
def test_on_its_own_graph_it_predicts_as_before(model, is_joint, monkeypatch):
    monkeypatch.setattr(carrying, "_MOST_JOINT", 1000 * is_joint)
    before, after = (each.predict(FIRST.test()) for each in (model, model.on(model.graph)))
    assert ((after.fluxes - before.fluxes).abs() / before.fluxes_std).median(axis=None) < 0.1
    assert 0.9 < (after.fluxes_std / before.fluxes_std).median(axis=None) < (1.15 if is_joint else 2.0)


def test_an_edited_network_keeps_what_was_learned_of_its_edges(model):
    is_kept = FIRST.edges.edge != "e20"
    bypass = FIRST.edges[:1].assign(edge="bypass", source="v8", target="v16", diameter=200.0)
    graph = FlowGraph.from_tables(pd.concat([FIRST.edges[is_kept], bypass]), FIRST.vertices)
    conductance = np.exp(np.r_[FIRST.log_conductance[is_kept], FIRST.of_material[bypass.material.item()]])
    new = FIRST.test(graph)
    true = Physics(graph, conductance, "turbulent").solve(new.potentials)[1]
    result = model.on(graph).predict(new)
    assert error_of(result.fluxes, true) < 1.5 * judged(model, FIRST)[0]
    assert share_inside(result.fluxes, result.fluxes_std, true) > 0.85


def test_it_places_sensors_is_saved_fitted_further_and_carried_on(model, tmp_path):
    carried = model.on(SECOND.graph())
    assert carried.sensors == [] and carried.terms == model.terms
    assert len(gpgraph.place_sensors(carried, SECOND.test(), 2)) == 2
    assert carried.sample(SECOND.test(), 4).converged.all()

    few = SECOND.train()[:2]
    further = carried.update(few)
    assert len(further.snapshots) == 2
    assert judged(further, SECOND)[0] < min(judged(each, SECOND)[0] for each in (carried, gpgraph.fit(few)))
    assert judged(further.update(SECOND.train()), SECOND)[0] < judged(further, SECOND)[0]
    assert judged(further.on(THIRD.graph()), THIRD)[0] < 1.2 * judged(model.on(THIRD.graph()), THIRD)[0]

    for each in (carried, further):
        each.save(tmp_path / "model.gpgraph")
        for twin in (gpgraph.load(tmp_path / "model.gpgraph"), pickle.loads(pickle.dumps(each))):
            assert judged(twin, SECOND) == pytest.approx(judged(each, SECOND))


def test_one_pipes_posterior_is_the_closed_form_and_a_new_kind_has_its_prior():
    graph = graph_of("a-b", "ab", exponent=1.0, conductance=1.0, conductance_std=0.3, kind="pipe")
    drop = {"a": [1.0, 1.0], "b": [0.0, 0.0]}
    model = gpgraph.fit(Snapshots(graph, drop, {"e0": [1.1, 1.1]}, fluxes_std=0.1, potentials_std=0.0))
    laws = {"exponent": 1.0, "conductance": [1.0, 5.0], "conductance_std": 0.3, "kind": ["pipe", "valve"]}
    twice = graph_of("a-b a-b", "ab", **laws)
    before, after = model.predict(Snapshots(graph, drop)), model.on(twice).predict(Snapshots(twice, drop))
    assert after.fluxes.e0[0] == pytest.approx(before.fluxes.e0[0], rel=1e-3)
    assert after.fluxes_std.e0[0] == pytest.approx(0.1 / 2**0.5, rel=0.15)
    assert (after.fluxes.e1[0], after.fluxes_std.e1[0]) == pytest.approx((5.0, 1.5), rel=0.12)


def test_what_cannot_be_carried_is_refused():
    data = gpgraph.datasets.lattice(2)
    with pytest.raises(InputError, match="cannot carry a model with edge_input"):
        gpgraph.fit(data.observe(slice(5)), edge_input="potentials").on(data.graph)
