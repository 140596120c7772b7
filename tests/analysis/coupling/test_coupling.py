"""Coupled parts, and fitting in parallel."""

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from distributed import Client
from helpers import graph_of

import gpgraph
from gpgraph.datasets import Dataset
from gpgraph.utils.metrics import coverage, relative_error

WHOLE = gpgraph.datasets.lattice(2, 4, law="turbulent", snapshots=6)
EDGES, VERTICES = WHOLE.graph.to_tables()
SIDES = np.where(EDGES.source.map(VERTICES.set_index("vertex").x) < 1.5, "west", "east").tolist()
PARTS = WHOLE.split(dict(zip(EDGES.edge, SIDES, strict=True)))
IMPOSED = WHOLE.conditions().potentials
SOLVERS = {name: gpgraph.Solver(part.inflows, part.graph.boundary) for name, part in PARTS.items()}
TRAIN = {
    name: Dataset.solved(part, np.random.default_rng(0).random((10, len(part.graph.boundary)))).observe(noise=0.01)
    for name, part in PARTS.items()
}


@pytest.fixture(scope="module")
def models():
    return gpgraph.fit_many(TRAIN)


def test_true_solvers_give_the_whole_networks_solution():
    result = gpgraph.couple(SOLVERS, IMPOSED)
    assert result.converged.all()
    np.testing.assert_allclose(result.potentials, WHOLE.potentials[result.potentials.columns], atol=1e-8)
    np.testing.assert_allclose(result.inflows[WHOLE.graph.boundary], WHOLE.inflows, atol=1e-7)


@pytest.mark.parametrize("with_solver", [False, True])
def test_fitted_parts_match_the_whole_and_balance(models, with_solver):
    result = gpgraph.couple(models | ({"east": SOLVERS["east"]} if with_solver else {}), IMPOSED)
    assert relative_error(result.inflows, WHOLE.inflows) < 0.01
    assert coverage(result.inflows, result.inflows_std, WHOLE.inflows) > 0.8
    assert result.inflows.drop(columns=IMPOSED.columns).abs().max(axis=None) < 1e-12
    west = result.parts["west"]
    assert relative_error(west.fluxes, WHOLE.fluxes[west.fluxes.columns]) < 0.1
    outer = [vertex for vertex in IMPOSED if vertex in west.inflows]
    np.testing.assert_allclose(west.inflows_std[outer], result.inflows_std[outer], rtol=1e-4)


def test_uncertainty_matches_sampling_the_parts_errors(models):
    result, rng = gpgraph.couple(models, IMPOSED[:1]), np.random.default_rng(0)
    local = {}
    for name, model in models.items():
        at = torch.tensor(result.potentials[model.graph.boundary].to_numpy())
        posterior = model.posterior(at)
        local[name] = (
            at[0].numpy(),
            posterior.mean[0].numpy(),
            model.jacobian(at)[0].numpy(),
            posterior.distribution.covariance_matrix,
        )

    def perturbed(name):
        at, mean, jacobian, covariance = local[name]
        drawn = rng.multivariate_normal(mean, covariance.numpy())
        return gpgraph.Solver(lambda u: drawn + jacobian @ (u - at), models[name].graph.boundary)

    draws = [gpgraph.couple({name: perturbed(name) for name in models}, IMPOSED[:1]) for _ in range(300)]
    for table in ("potentials", "inflows"):
        spread = pd.concat([getattr(draw, table) for draw in draws]).std()
        np.testing.assert_allclose(spread, getattr(result, table + "_std").iloc[0], rtol=0.15, atol=1e-8)


def test_a_source_on_the_interface():
    def resistor(u):
        return (u[0] - u[1]) * np.array([1, -1])

    parts = {1: gpgraph.Solver(resistor, ["a", "m"]), 2: gpgraph.Solver(resistor, ["m", "b"])}
    result = gpgraph.couple(parts, {"a": [4.0], "b": [0.0]}, {"m": [2.0]})
    assert result.potentials.m[0] == pytest.approx(3)
    assert result.inflows.iloc[0].to_dict() == pytest.approx({"a": 1, "m": 2, "b": -3})


def test_bad_couplings_are_refused():
    with pytest.raises(gpgraph.InputError, match="'v8' are missing"):
        gpgraph.couple(SOLVERS, IMPOSED.drop(columns="v8"))
    with pytest.raises(gpgraph.InputError, match="solver of part 'east'"):
        gpgraph.couple(SOLVERS | {"east": gpgraph.Solver(lambda u: u * np.nan, PARTS["east"].graph.boundary)}, IMPOSED)
    island = gpgraph.Solver(np.negative, ["p", "q"])
    with pytest.raises(gpgraph.InputError, match="Parts 1, 2 have no path"):
        gpgraph.couple(SOLVERS | {1: island, 2: island}, IMPOSED)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_dask_cluster_gives_the_same_models(models):
    with (
        Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client,
        joblib.parallel_config(backend="dask", n_jobs=2),
    ):
        remote = gpgraph.fit_many(TRAIN)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    np.testing.assert_allclose(
        gpgraph.couple(remote, IMPOSED).inflows, gpgraph.couple(models, IMPOSED).inflows, atol=1e-7
    )


def test_errors_and_warnings_name_the_part():
    with pytest.raises(gpgraph.InputError, match="Part 'bare': There are no readings"):
        gpgraph.fit_many({"bare": WHOLE.conditions()})
    with pytest.warns(gpgraph.ConvergenceWarning, match="Part 'west'"):
        gpgraph.fit_many({"west": TRAIN["west"]}, max_rounds=1)


@pytest.mark.filterwarnings("ignore::gpgraph.DataWarning")
def test_cross_validation_does_not_see_the_held_out_reading():
    graph, drop = graph_of("a-b", "ab"), np.arange(1.0, 7)
    flux = 2 * drop + np.array([0, 0, 0.3, 0, 0, 0])
    table = gpgraph.cross_validate(gpgraph.Snapshots(graph, {"a": drop, "b": 0 * drop}, {"e0": flux}), folds=3)
    assert sorted(table.snapshot) == list(range(6))
    assert table.set_index("snapshot").predicted[2] == pytest.approx(6, abs=1e-3)
