"""``gpgraph export``."""

from pathlib import Path

from gpgraph.front.model import load
from gpgraph.io.epanet.export import export_epanet


def run(model: Path, output: Path, graph: Path | None) -> None:
    notes = export_epanet(load(model), output, graph)
    print("\n".join(["Not expressed in the file:", *notes] if notes else ["EPANET's formulas express the whole fit."]))
    print(f"Wrote {output}")
