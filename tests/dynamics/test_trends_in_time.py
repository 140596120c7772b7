"""Columns and places in a time series, against a network of resistors and stores that is solved by its harmonics."""

import numpy as np
import pandas as pd
import pytest
from helpers import error_of, pipe_grid, share_inside

import gpgraph
from gpgraph import FlowGraph, InputError, Snapshots

FRAMES = 24
TIMES = np.arange(FRAMES) / FRAMES
STORE = 0.05


def cycle(grid, seed):
    """The graph, and the potentials and fluxes under two harmonics on its boundary."""
    graph = FlowGraph.from_tables(grid.edges, grid.vertices.assign(capacity=STORE * ~grid.vertices.boundary))
    is_inner = ~grid.vertices.boundary.to_numpy()
    incidence = graph.incidence.toarray()
    conductance = np.exp(grid.log_conductance)
    laplacian = incidence.T * conductance @ incidence
    rng = np.random.default_rng(seed)
    potentials = np.zeros((FRAMES, len(is_inner)))
    for rate in 2j * np.pi * np.arange(3):
        wave = np.zeros(len(is_inner), complex)
        wave[~is_inner] = rng.normal(size=(5, 2)) @ [1, 1j]
        system = laplacian[is_inner][:, is_inner] + rate * STORE * np.eye(is_inner.sum())
        wave[is_inner] = np.linalg.solve(system, -laplacian[is_inner] @ wave)
        potentials += np.outer(np.exp(rate * TIMES), wave).real
    fluxes = pd.DataFrame(potentials @ incidence.T * conductance, columns=graph.edges)
    return graph, pd.DataFrame(potentials, columns=graph.vertices), fluxes


def fit(grid, **options):
    graph, potentials, fluxes = cycle(grid, 0)
    rng = np.random.default_rng(1)
    read = potentials[graph.inner[::6]], fluxes[grid.train().fluxes.columns]
    gauges, meters = (table + rng.normal(0, 0.005, table.shape) for table in read)
    rows = Snapshots(graph, potentials[graph.boundary].join(gauges), meters, times=TIMES, period=1.0)
    return gpgraph.fit(rows, **options)


def judged(model, grid):
    _, potentials, fluxes = cycle(grid, 2)
    result = model.predict(Snapshots(model.graph, potentials[model.graph.boundary], times=TIMES, period=1.0))
    return error_of(result.fluxes, fluxes), share_inside(result.fluxes, result.fluxes_std, fluxes)


def test_columns_are_taken_up_reported_and_saved(tmp_path):
    grid = pipe_grid(0)
    model = fit(grid)
    assert {"storage", "features"} <= set(model.terms) and "space" not in model.terms
    error, inside = judged(model, grid)
    assert error < 0.6 * judged(fit(grid, terms=["storage"]), grid)[0]
    assert 0.85 < inside < 1

    rows = model.diagnose().features.query("column == 'diameter'")
    true = (rows.value.astype(float) / np.exp(np.log(grid.edges.diameter).mean())) ** 2
    assert ((rows.low < true) & (true < rows.high)).mean() > 0.75
    assert (rows.high / rows.low).max() < 2
    model.save(tmp_path / "model.gpgraph")
    assert judged(gpgraph.load(tmp_path / "model.gpgraph"), grid)[0] == pytest.approx(error)


def test_a_field_is_taken_up():
    grid = pipe_grid(1, by_columns=0.0, by_place=1.0)
    model = fit(grid)
    assert "space" in model.terms and "features" not in model.terms
    assert np.corrcoef(np.log(model.diagnose().edges.by_place), grid.log_conductance)[0, 1] > 0.9


def test_the_level_is_refused_by_name():
    with pytest.raises(InputError, match="'level' needs steady laws"):
        fit(pipe_grid(0), terms=["storage", "level"])
