"""What each release stored still opens, and answers as it did. ``released.py`` wrote the archives."""

import copy
import json
import pickle
import tarfile
import warnings

import numpy as np
import pandas as pd
import pytest
import released
import torch

import gpgraph

FORMATS = (1, 2, 3, 4)
STORED = [
    (number, case, form) for number in FORMATS for case in released.CASES for form in released.forms(case, number)
]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    found = {number: tmp_path_factory.mktemp(f"format-{number}") for number in FORMATS}
    for number, folder in found.items():
        with tarfile.open(released.DATA / f"format-{number}.tar.xz") as archive:
            archive.extractall(folder, filter="data")
    return found


def opened(folder, case, form):
    if form == "file":
        return gpgraph.load(folder / f"{case}.gpgraph")
    if form == "pickle":
        return pickle.loads((folder / f"{case}.pickle").read_bytes())
    snapshots_for, options, *_ = released.CASES[case]
    model = gpgraph.ConservedGraphGP.from_snapshots(snapshots_for(0), **options())
    model.load_state_dict(torch.load(folder / f"{case}.pt"))
    return model


def assert_answers_as_it_did(model, folder, case):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "An earlier release fitted|The readings of snapshots")
        found = released.answers(model, released.CASES[case][0])
    for name, tables in json.loads((folder / "expected.json").read_text())[case].items():
        for ours, theirs in zip(found[name], tables, strict=True):
            # A nowcast iterates to a tolerance.
            np.testing.assert_allclose(ours, theirs, 0, (3e-5 if name == "live" else 1e-6) * np.abs(theirs).max())


@pytest.mark.parametrize(("number", "case", "form"), STORED)
def test_a_stored_model_predicts_as_it_did(folders, number, case, form):
    assert_answers_as_it_did(opened(folders[number], case, form), folders[number], case)


@pytest.mark.parametrize(("number", "case"), [(1, "steady"), (2, "stretch"), (3, "steady"), (3, "storing")])
def test_an_earlier_form_is_stored_again_as_it_is(folders, number, case, tmp_path):
    model = opened(folders[number], case, "file")
    model.save(tmp_path / f"{case}.gpgraph")
    (tmp_path / f"{case}.pickle").write_bytes(pickle.dumps(model))
    torch.save(model.state_dict(), tmp_path / f"{case}.pt")
    for again in (copy.deepcopy(model), *(opened(tmp_path, case, form) for form in ("file", "pickle", "state"))):
        assert_answers_as_it_did(again, folders[number], case)


@pytest.mark.parametrize(("number", "case"), [(1, "steady"), (2, "stretch")])
def test_a_present_state_replaces_an_earlier_form(folders, number, case):
    model = opened(folders[number], case, "file")
    model.load_state_dict(opened(folders[4], case, "file").state_dict())
    assert_answers_as_it_did(model, folders[4], case)


def test_an_earlier_form_takes_more_rows_in_the_present_form(folders):
    model, new = opened(folders[3], "steady", "file"), released.steady(1)
    updated = model.update(new)
    errors = [each.predict(new.without_readings()).fluxes[["a", "b"]] - new.fluxes for each in (model, updated)]
    assert np.linalg.norm(errors[1]) < np.linalg.norm(errors[0])
    assert (
        type(updated.inference)
        is type(gpgraph.ConservedGraphGP.from_snapshots(new).inference)
        is not type(model.inference)
    )


def test_an_earlier_time_series_is_refitted_in_the_present_form(folders):
    model = opened(folders[2], "stretch", "file")
    model.custom_fit(gpgraph.ConservedMarginalLogLikelihood(model.likelihood, model), {"terms": ["inertia"]})
    fresh, new = opened(folders[4], "stretch", "file"), released.in_time(1).without_readings()
    np.testing.assert_allclose(model.predict(new).fluxes, fresh.predict(new).fluxes, rtol=0.02)


def test_an_earlier_time_series_follows_a_stated_start(folders):
    """From a steady start under conditions that never change, the fluxes never change."""
    model = opened(folders[3], "stretch", "file")
    held = pd.DataFrame({"in": np.full(12, 10.0), "left": 0.0, "right": 0.0})
    run = gpgraph.Snapshots(model.graph, held, times=5 + np.arange(12) / 24, start="steady")
    np.testing.assert_allclose(model.predict(run).fluxes.a, 10 / (0.5 + 2 / 3), rtol=0.03)
    with pytest.raises(gpgraph.InputError, match="takes no start"):
        opened(folders[3], "context", "file").predict(run)


@pytest.mark.filterwarnings("ignore:The readings of snapshots")
@pytest.mark.parametrize("number", FORMATS)
def test_pickled_results_still_answer(folders, number):
    kept = {path.stem[4:]: pickle.loads(path.read_bytes()) for path in folders[number].glob("its-*.pickle")}
    model, new = opened(folders[number], "steady", "file"), released.steady(1)
    for results in (kept, pickle.loads(pickle.dumps(kept))):
        expected = model.predict(results["snapshots"])
        pd.testing.assert_frame_equal(results["prediction"].to_table(), expected.to_table(), rtol=1e-4)
        np.testing.assert_allclose(results["means"].fluxes, expected.fluxes, rtol=1e-4)
        np.testing.assert_allclose(results["prediction"].error_bound(), expected.error_bound(), rtol=0.02)
        low, high = results["prediction"].interval(0.5, draws=4)
        assert (low.fluxes < high.fluxes).all(axis=None) and (high.fluxes - low.fluxes < 0.5).all(axis=None)
        pd.testing.assert_frame_equal(results["graph"].to_tables()[0], new.graph.to_tables()[0])
        assert results["report"] == model.report
        assert "RMS error" in str(results["diagnosis"]) and len(results["dataset"].observe()) == 3
        drops = torch.tensor([3.0, 4.0], dtype=torch.float64)
        np.testing.assert_allclose(results["edge"](drops).mean.detach(), model.edge("a")(drops).mean.detach())
        mll = results["objective"].eval()
        assert mll.likelihood.raw_noise is mll.model.likelihood.raw_noise
        np.testing.assert_allclose(mll.model.predict(new).fluxes, expected.fluxes)
        if number >= 2:
            np.testing.assert_allclose(results["draws"].edge_law("a", [3.0]), 6.0, rtol=0.05)
        if number >= 3:
            low, high = results["series-prediction"].interval(0.5, draws=4)
            np.testing.assert_allclose(low.fluxes, results["series-prediction"].fluxes, atol=0.5)
        if number >= 4:
            np.testing.assert_allclose(results["prediction"].gauges, expected.gauges)
            np.testing.assert_allclose(results["surrogate"]([10.0, 1.0, 1.0])[0], 9 / (0.5 + 2 / 3), rtol=0.02)


def test_laws_that_fall_give_the_flow_that_they_gave():
    """Format 1's fit of the README's Net3 has two flows at 05:00 and at 06:00, over 300 gpm apart in this pipe."""
    model = gpgraph.load(released.DATA / "format-1-net3.gpgraph")
    found = model.predict_means(model.snapshots[4:8].without_readings()).fluxes["173"]
    np.testing.assert_allclose(found, [7430.67, 7041.1, 6966.8, 6776.65], atol=0.01)
