"""``gpgraph update``."""

from pathlib import Path
from typing import Any

from gpgraph.cli.shared import read_for_model
from gpgraph.models.conserved_graph_gp import load
from gpgraph.utils.files import locked


def run(model: Path, data: Path, output: Path, quiet: bool, **reading: Any) -> None:
    with locked(output):  # another update of this file waits, and then starts from this one's rows
        fitted = load(model)
        new = read_for_model(data, fitted.graph, **reading)
        updated = fitted.update(new, progress=not quiet)
        updated.save(output)
    added = len(updated.train_X) - len(fitted.train_X)
    known = f" It had the other {len(new) - added} already." if added < len(new) else ""
    print(f"Added {added} snapshots to {len(fitted.train_X)}.{known}")
    print(f"Wrote {output}")
