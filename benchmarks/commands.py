"""Whole commands beside those of an earlier commit: python benchmarks/commands.py COMMIT

The two take turns, each with a model that it has fitted itself. The first run of each fills the caches, and is dropped.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import wntr

ROOT = Path(__file__).resolve().parent.parent
FILES, RUNS = ROOT / "tutorials", 7
NET3 = wntr.library.model_library.get_filepath("Net3")
FIT = ["fit", FILES / "net3-readings.csv", "--graph", NET3, "-o", "model"]
COMMANDS = {
    "demo": ["demo"],
    "predict": ["predict", "model", FILES / "net3-tomorrow.csv", "-o", "out.xlsx", "--plot", "out.png"],
}


def seconds(arguments, code, folder):
    start, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(code)}
    subprocess.run(
        [sys.executable, "-m", "gpgraph", *arguments], cwd=folder, env=environment, capture_output=True, check=True
    )
    return time.perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as now, tempfile.TemporaryDirectory() as then:
        archive = subprocess.run(["git", "archive", sys.argv[1], "gpgraph"], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x"], cwd=then, input=archive.stdout, check=True)
        sides = {"now, s": (ROOT, now), f"{sys.argv[1]}, s": (then, then)}
        for side in sides.values():
            seconds(FIT, *side)
        rows = {}
        for name, arguments in COMMANDS.items():
            runs = [{label: seconds(arguments, *side) for label, side in sides.items()} for _ in range(1 + RUNS)]
            rows[name] = pd.DataFrame(runs[1:]).median()
    table = pd.DataFrame(rows).T
    print(table.assign(ratio=table.iloc[:, 0] / table.iloc[:, 1]).round(2))
