import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from jupyter_client import AsyncKernelManager
from matplotlib.image import imread
from nbclient import NotebookClient

ROOT = Path(__file__).parent.parent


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


@pytest.mark.parametrize("notebook", sorted((ROOT / "tutorials").glob("*.ipynb")), ids=lambda path: path.stem)
def test_each_tutorial_runs_and_draws(notebook, monkeypatch):
    monkeypatch.setenv("SMOKE_TEST", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    # A kernel on sockets in files, so that the test opens no port.
    manager = AsyncKernelManager(transport="ipc", ip=str(Path(tempfile.mkdtemp()) / "kernel"))
    book = nbformat.read(notebook, as_version=4)
    NotebookClient(book, km=manager, timeout=300, resources={"metadata": {"path": notebook.parent}}).execute(
        cleanup_kc=True
    )
    assert any("image/png" in output.get("data", {}) for cell in book.cells for output in cell.get("outputs", []))
