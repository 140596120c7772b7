import gzip
import json
import pickle
import subprocess
import sys
import zipfile
from contextlib import nullcontext
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels, means, priors

import gpgraph
from gpgraph import InputError, Snapshots
from gpgraph.storage import names

DATA = Path(__file__).parents[1] / "data"
CIRCUIT = gpgraph.datasets.series_circuit(snapshots=8)


def assert_same(model, path, snapshots):
    model.save(path)
    loaded = gpgraph.load(path)
    pd.testing.assert_frame_equal(loaded.predict(snapshots).to_table(), model.predict(snapshots).to_table(), rtol=1e-9)
    assert (loaded.report, loaded.terms, loaded.sensors) == (model.report, model.terms, model.sensors)
    return loaded


def test_a_new_process_gives_the_same_means_and_bands(grid, grid_model, tmp_path):
    grid_model.save(tmp_path / "model")
    code = "import gpgraph; m = gpgraph.load('model'); r = m.predict(m.snapshots.without_readings())"
    code += "; r.to_table().to_pickle('out')"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    pd.testing.assert_frame_equal(
        pd.read_pickle(tmp_path / "out"), grid_model.predict(grid.conditions(slice(8))).to_table(), rtol=1e-6
    )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "recovery", "epochs": 5, "patience": None, "edge_nuggets": True},
        {"terms": ["rectifying"], "edge_input": "potentials"},
        {
            "covar_module": kernels.MaternKernel(1.5, lengthscale_prior=priors.LogNormalPrior(0, 1))
            + kernels.LinearKernel(),
            "mean_module": means.ConstantMean(),
        },
    ],
)
def test_methods_and_stock_modules(options, tmp_path):
    assert_same(gpgraph.fit(CIRCUIT.observe(noise=0.01), **options), tmp_path / "model", CIRCUIT.conditions())


def test_a_time_series(tmp_path):
    beat = gpgraph.datasets.arterial_tree(2, outlets=2, frames=30)
    model = gpgraph.fit(beat.observe_in_time(range(0, 30, 3), noise=0.01), terms=["inertia", "context"])
    assert_same(model, tmp_path / "model", beat.observe_in_time([]))


def test_odd_names_timestamps_states_and_added_rows(tmp_path):
    graph = gpgraph.FlowGraph.from_networkx(nx.MultiGraph([((0, 1), 7), ((0, 1), 7), (7, "7")]), boundary=["7", (0, 1)])
    index = pd.date_range("2026-01-01", periods=4, freq="h", name="time")
    heads = pd.DataFrame({"7": [1.0, 2, 3, 4], (0, 1): 0.0}, index)
    shut = pd.DataFrame([[0], [1], [0], [0]], index, pd.Index([graph.edges[0]], tupleize_cols=False))
    train = Snapshots(graph, heads, inflows=pd.DataFrame({"7": [2 / 3, 1, 2, 8 / 3]}, index), closed=shut)
    model = gpgraph.fit(train)
    loaded = assert_same(model, tmp_path / "model", train.without_readings())
    assert (loaded.graph.edges, loaded.graph.boundary) == (graph.edges, ["7", (0, 1)])
    assert loaded.snapshots.index.equals(index)
    more = model.condition_on_observations(torch.tensor([[6.0, 0.0]]), torch.tensor([[4.0, -4.0]]))
    assert len(assert_same(more, tmp_path / "model", train.without_readings()).train_targets) == 5


@pytest.mark.parametrize("name", ["laplace", "recovery", "series"])
def test_files_of_format_1_still_open(name):
    model = gpgraph.load(DATA / f"format-1-{name}.gpgraph")
    result = model.predict(model.snapshots.without_readings())
    mean, std = json.loads((DATA / "format-1.json").read_text())[name]
    np.testing.assert_allclose(result.fluxes.iloc[1], mean, rtol=1e-5)
    np.testing.assert_allclose(result.fluxes_std.iloc[1], std, rtol=1e-3)


def test_a_stretch_of_format_1_predicts_as_it_did(tmp_path):
    """It has kicks and a context. Its columns "capacity" of -1 and "drain_potential" were then the user's own."""
    gpgraph.load(DATA / "format-1-stretch.gpgraph").save(tmp_path / "again")
    seen = (model := gpgraph.load(tmp_path / "again")).snapshots
    runs = {
        "trained": seen.without_readings(),
        "new": Snapshots(model.graph, seen.potentials * 1.1, times=seen.times * 0.8),
    }
    for name, expected in json.loads((DATA / "format-1-stretch.json").read_text()).items():
        with pytest.warns(gpgraph.DataWarning, match="Fit it again") if name == "new" else nullcontext():
            result = model.predict(runs[name])
        np.testing.assert_allclose([result.fluxes.iloc[1], result.fluxes_std.iloc[1]], expected, rtol=1e-6)


def test_a_pickle_of_the_published_method_still_opens():
    model = unpickled("format-1-recovery")
    mean = json.loads((DATA / "format-1.json").read_text())["recovery"][0]
    np.testing.assert_allclose(model.predict(model.snapshots.without_readings()).fluxes.iloc[1], mean, rtol=1e-5)


def test_a_pickled_edge_and_a_pickled_prediction_still_work():
    edge, result = unpickled("format-1-results")
    model = gpgraph.load(DATA / "format-1-sources.gpgraph")
    drops = torch.tensor([1.0, 3.0], dtype=torch.float64)
    np.testing.assert_allclose(edge(drops).mean.detach(), model.edge_law("q", drops).flux, rtol=1e-6)
    pd.testing.assert_frame_equal(result.to_table(), model.predict(model.snapshots[1]).to_table(), rtol=1e-4)
    assert "fluxes_std" in repr(result)


def test_a_pickled_edge_and_prediction_of_format_3_keep_their_added_residual():
    edge, result, _ = unpickled("format-3-result")
    model = gpgraph.load(DATA / "format-3-shape.gpgraph")
    drops = torch.tensor([-0.2, 0.3], dtype=torch.float64)
    np.testing.assert_allclose(edge(drops).mean.detach(), model.edge_law("e1", drops, level=None).flux, rtol=1e-6)
    # As 15c9184 gives them. A few draws would not do, since each one's place in a valley depends on the optimiser.
    released = [0.61, 1.77, 1.76, 0.6, 0.58, 0.53, 0.74, 0.57]
    above = (result.interval(0.8, draws=400).high.fluxes - result.fluxes) / result.fluxes_std
    np.testing.assert_allclose(above.iloc[0], released, rtol=0, atol=0.2)


def test_the_saved_names_stay_when_a_buffer_moves(tmp_path, monkeypatch):
    """The file is written by a model whose band factor lives on its edges, and read by one as it is now."""
    model = gpgraph.load(DATA / "format-2-sources.gpgraph")
    model.save(original := tmp_path / "original")
    state = {key.replace("inference.band_factor", "edges.widening"): value for key, value in model.state_dict().items()}
    monkeypatch.setattr(model, "state_dict", lambda: state)
    monkeypatch.setitem(names._NAMES, "edges.widening", "search/band_factor")
    model.save(tmp_path / "model")
    with zipfile.ZipFile(original) as before, zipfile.ZipFile(tmp_path / "model") as after:
        assert set(before.namelist()) == set(after.namelist())
    assert gpgraph.load(tmp_path / "model").inference.band_factor == model.inference.band_factor > 1


def unpickled(name):
    return pickle.loads(gzip.decompress((DATA / f"{name}.pickle.gz").read_bytes()))


def through_its_state_dict(name):
    with zipfile.ZipFile(DATA / f"{name}.gpgraph") as archive:
        entries = [entry for entry in archive.namelist() if entry.startswith("state/")]
        state = {each[len("state/") : -len(".npy")]: torch.tensor(np.load(archive.open(each))) for each in entries}
    model = gpgraph.ConservedGraphGP.from_snapshots(gpgraph.load(DATA / f"{name}.gpgraph").snapshots)
    model.load_state_dict(state)
    return model


@pytest.mark.parametrize("name", ["format-1-sources", "format-2-sources", "format-3-shape", "format-3-covariate"])
@pytest.mark.parametrize(
    "opened", [lambda name: gpgraph.load(DATA / f"{name}.gpgraph"), unpickled, through_its_state_dict]
)
def test_older_files_pickles_and_states_predict_as_they_did(name, opened, tmp_path):
    """The format 1 graph has a column "exponent" of 7, which was then the user's own and must not become a law."""
    opened(name).save(tmp_path / "again")
    for model in (opened(name), gpgraph.load(tmp_path / "again")):
        live, ahead = (model.predict(rows) for rows in (model.snapshots[1], model.snapshots[1].without_readings()))
        posterior = model.posterior(model.train_X[1:2])
        found = {
            "live": (live.fluxes, live.fluxes_std),
            "ahead": (ahead.fluxes, ahead.fluxes_std),
            "posterior": (posterior.mean, posterior.variance.sqrt()),
        }
        for kind, (mean, std) in json.loads((DATA / f"{name}.json").read_text()).items():
            np.testing.assert_allclose(np.ravel(found[kind][0]), mean, rtol=1e-6)
            np.testing.assert_allclose(np.ravel(found[kind][1]), std, rtol=1e-4)


def test_truncated_foreign_newer_and_pickled_files_are_refused(tmp_path):
    original, path = DATA / "format-1-laplace.gpgraph", tmp_path / "model"

    def rewritten(changes):
        with zipfile.ZipFile(original) as source, zipfile.ZipFile(path, "w") as target:
            for name in source.namelist():
                target.writestr(name, changes.get(name) or source.read(name))

    np.save(tmp_path / "objects.npy", np.array([{}], dtype=object), allow_pickle=True)
    for spoil, message in (
        (lambda: path.write_bytes(original.read_bytes()[:-200]), "cut short"),
        (lambda: torch.save({"a": 1}, path), "something else"),
        (lambda: rewritten({"gpgraph.json": '{"format": 99}'}), "format 99.*Upgrade"),
        (lambda: rewritten({"state/train_X.npy": (tmp_path / "objects.npy").read_bytes()}), "allow_pickle"),
    ):
        spoil()
        with pytest.raises(InputError, match=message):
            gpgraph.load(path)


def test_a_users_own_kernel_is_refused_and_the_old_file_kept(tmp_path):
    class Mine(kernels.RBFKernel):
        pass

    (tmp_path / "model").write_text("old")
    with pytest.raises(InputError, match="Mine is not a stock"):
        gpgraph.ConservedGraphGP.from_snapshots(CIRCUIT.observe(), covar_module=Mine()).save(tmp_path / "model")
    assert (tmp_path / "model").read_text() == "old"
