"""``gpgraph export``."""

from pathlib import Path

from gpgraph.io.epanet.export import write_calibrated
from gpgraph.models.conserved_graph_gp import load


def run(model: Path, output: Path, graph: Path | None) -> None:
    notes, checks = write_calibrated(load(model), output, graph)
    notes = [note for note in notes if note not in checks]
    print("\n".join([*checks, *(["Not expressed in the file:", *notes] if notes else []), f"Wrote {output}"]))
