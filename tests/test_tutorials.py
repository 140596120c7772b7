"""Each notebook is run as it stands, and then a cell of checks on what it has computed."""

from pathlib import Path

import nbformat
import pytest
from execute import executed

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))
CHECKS = {
    "artery": """
assert {"inertia", "storage"} <= set(model.terms)
assert flow_error(better) < flow_error(result) < 0.2
""",
    "botorch": """
assert history["ConservedGraphGP"][-1] < history["ConservedGraphGP"][5]
""",
    "building": """
assert (tomorrow - result.potentials.air).abs().max() < 1e-6
assert (miss.abs() < 3 * result.potentials_std.air[logged:]).all()
""",
    "circuit": """
assert error < 1e-4
assert np.allclose(resistance.sum(axis=1), true.sum(), rtol=0.01)
assert edges.identified.tolist() == [True, False, False]
""",
    "coupling": """
assert error < 0.02
assert after.inflows_std[basins.columns].mean(axis=None) < before.inflows_std[basins.columns].mean(axis=None)
""",
    "epanet": """
assert len(narrowed) >= 5 and errors["fitted"] < 0.8 * errors["file"] and covered > 0.85
assert offsets.true.between(offsets.low, offsets.high).mean() > 0.7
assert (scores.nowcast[:2] < 0.6 * scores.forecast[:2]).all() and scores.nowcast["inside the 95% band"] > 0.85
assert week.roughness.equals(truth.roughness) and inside > 0.85
pressure = diagnosis.errors.loc["pressure"]
assert 4.5 * pressure.nowcast < pressure.forecast < pressure.uncalibrated
assert risks.iloc[0].max() < 0.1 < 0.5 < risks.iloc[2].min() and risks.iloc[3].max() < 0.1
""",
    "fractures": """
assert inside[0.95] > 0.8
""",
    "gas": """
assert abs(exponents.exponent.iloc[0] - 0.5) < 0.03
assert ((low < true) & (true < high)).all()
assert chance.iloc[0] == 0 and chance.iloc[-1] > 0.9
""",
    "gpytorch": """
true = np.array([law(grid[0].numpy()) for law in laws.values()])
assert np.abs(mean.numpy() - true)[:, 30:71].max() < 0.03
assert abs(period - np.log(2)) < 0.02
assert errors["ripple"] < 0.2 * errors["RBF"] and own_losses[-1] < stock_losses[-1] - 1
""",
    "transfer": """
assert scores.error["deep kernel"] < scores.error["additive"] < 0.6 * scores.error["no features"]
assert scores["inside the 95% band"].between(0.85, 1).all()
assert after.error["carried, then read"] < min(after.error["read alone"], scores.error["deep kernel"])
""",
    "sensors": """
assert ours.error[18] < min(unsure.error[18], np.median([each.error[18] for each in chance]))
""",
}


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_each_tutorial_runs_draws_and_shows_what_it_says(notebook, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    assert "image/png" in kinds_of_output(executed(notebook, CHECKS[notebook.stem]))


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_each_tutorial_is_kept_with_its_outputs_and_is_in_the_manual(notebook):
    book = nbformat.read(notebook, as_version=4)
    cells = [cell for cell in book.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1)), "Run make tutorials."
    assert not any("assert " in cell.source or "environ" in cell.source for cell in cells)
    assert "image/png" in (kinds := kinds_of_output(book)) and "stderr" not in kinds
    assert f"tutorials/{notebook.name}" in (ROOT / "mkdocs.yml").read_text()


def kinds_of_output(book):
    outputs = [output for cell in book.cells for output in cell.get("outputs", [])]
    return {kind for output in outputs for kind in output.get("data", [output.get("name")])}
