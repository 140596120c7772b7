"""The paths that large problems take, checked on small ones."""

import numpy as np
import pytest
import torch

import gpgraph


def test_sampled_variances_are_within_a_tenth_of_the_exact_ones(monkeypatch):
    data = gpgraph.datasets.lattice(8, terminals=4, snapshots=12)
    model, test = gpgraph.fit(data.observe(slice(10))), data.conditions([10, 11])
    exact = model.predict(test).to_table()["std"]
    monkeypatch.setattr("gpgraph.uncertainty._MOST_EDGES_EXACTLY", 0)
    ratio = (model.predict(test).to_table()["std"] / exact)[exact > 0]
    assert 0 < np.sqrt(((ratio**2 - 1) ** 2).mean()) < 0.1
    assert (ratio - 1).abs().max() < 0.15


def test_threads_give_the_same_answer(grid, grid_model, monkeypatch):
    expected = grid_model.predict(grid.conditions()).to_table()
    monkeypatch.setattr("gpgraph.solvers.network._WORTH_A_THREAD", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    np.testing.assert_allclose(
        grid_model.predict(grid.conditions()).to_table()[["mean", "std"]], expected[["mean", "std"]], atol=1e-8
    )


def test_means_alone_equal_those_with_bands(grid, grid_model):
    for snapshots in (grid.conditions(), grid.observe(vertices=["v0"])):
        np.testing.assert_allclose(
            grid_model.predict_means(snapshots).fluxes, grid_model.predict(snapshots).fluxes, atol=1e-9
        )


def test_a_fit_too_large_for_memory_is_refused_at_once(grid):
    X = torch.zeros(200_000, len(grid.graph.boundary))
    with pytest.raises(gpgraph.InputError, match=r"200000 snapshots of 6 sensors needs about \d+ GB.*fewer snapshots"):
        gpgraph.ConservedGraphGP(grid.graph, X, X)
