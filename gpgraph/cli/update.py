"""``gpgraph update``."""

from pathlib import Path
from typing import Any

from gpgraph.cli.shared import read_for_model
from gpgraph.front.model import load
from gpgraph.storage.atomic import check_writable


def run(model: Path, data: Path, output: Path, quiet: bool, **reading: Any) -> None:
    check_writable(output)
    fitted = load(model)
    new = read_for_model(data, fitted.graph, **reading)
    fitted.update(new, progress=not quiet).save(output)
    print(f"Added {len(new)} snapshots to {len(fitted.train_X)}.")
    print(f"Wrote {output}")
