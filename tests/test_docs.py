import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from execute import executed
from matplotlib.image import imread

ROOT = Path(__file__).parent.parent
NOTEBOOKS = sorted((ROOT / "tutorials").glob("*.ipynb"))


def test_the_readmes_code_runs_and_is_right():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], names)
    # Its readings come from conductances 2, 1 and 1, which put the tee at 7.
    np.testing.assert_allclose(names["result"].fluxes.iloc[0], [8, 6, 2], rtol=1e-3)


def test_the_readmes_commands_take_net3_to_predictions_and_sensors(tmp_path):
    shutil.copytree(ROOT / "tutorials", tmp_path / "tutorials")
    commands = re.search(r"```bash\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    run = subprocess.run(
        ["bash", "-ec", commands], cwd=tmp_path, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert "No alarms" in run.stdout
    table = pd.read_excel(tmp_path / "net3-tomorrow.xlsx")
    river = table[(table.kind == "potential") & (table.name == "River")]
    assert river["mean"].tolist() == pytest.approx([220.0] * 24)
    assert (table.low <= table.high).all()
    assert all(imread(tmp_path / f"net3-{name}.png").std() > 0.02 for name in ("tomorrow", "sensors"))


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_each_tutorial_runs_and_draws(notebook, monkeypatch):
    monkeypatch.setenv("SMOKE_TEST", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    assert "image/png" in kinds_of_output(executed(notebook))


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda path: path.stem)
def test_each_tutorial_is_kept_with_its_outputs_and_is_in_the_manual(notebook):
    book = nbformat.read(notebook, as_version=4)
    counts = [cell.execution_count for cell in book.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)), "Run make tutorials."
    assert "image/png" in (kinds := kinds_of_output(book)) and "stderr" not in kinds
    assert f"tutorials/{notebook.name}" in (ROOT / "mkdocs.yml").read_text()


def kinds_of_output(book):
    outputs = [output for cell in book.cells for output in cell.get("outputs", [])]
    return {kind for output in outputs for kind in output.get("data", [output.get("name")])}
