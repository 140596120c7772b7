"""``gpgraph diagnose``."""

from pathlib import Path
from typing import Any

import pandas as pd

from gpgraph import plots
from gpgraph.cli.shared import check_outputs, deliver, read_for_model
from gpgraph.diagnosis.report import Diagnosis
from gpgraph.front.model import load

_PRINTED = 10


def run(model: Path, data: Path | None, output: Path | None, plot: Path | None, **reading: Any) -> None:
    check_outputs(output, plot)
    fitted = load(model)
    diagnosis = fitted.diagnose(None if data is None else read_for_model(data, fitted.graph, **reading))
    print(diagnosis)
    kinds = diagnosis.left_out.groupby("kind")
    table = diagnosis.edges.rename_axis("edge").reset_index() if data is None else _events(diagnosis)
    if data is not None and len(table):
        print(table.head(_PRINTED).to_string(index=False, float_format="{:.3g}".format))

    def draw(axes: Any) -> None:
        if data is None:
            plots.coverage(diagnosis.left_out, ax=axes[0])
        else:
            plots.suspects(fitted.graph, diagnosis, ax=axes[0])
        for ax, (kind, readings) in zip(axes[1:], kinds, strict=True):
            plots.parity(readings, label=kind, ax=ax)

    deliver(table, output, plot, draw, 1 + kinds.ngroups)


def _events(diagnosis: Diagnosis) -> pd.DataFrame:
    numbers = ["probability", "size", "low", "high", "since"]
    places = {
        "leak": (diagnosis.leaks, [("vertex", name) for name in diagnosis.leaks.index]),
        "closure": (diagnosis.closures, [("edge", name) for name in diagnosis.closures.index]),
        "failure": (diagnosis.failures, diagnosis.failures.index),
    }
    rows = [
        (event, *place, *values)
        for event, (table, named) in places.items()
        for place, values in zip(named, table[numbers].itertuples(index=False), strict=True)
    ]
    table = pd.DataFrame(rows, columns=["event", "kind", "name", *numbers])
    return table.sort_values("probability", ascending=False, kind="stable")
