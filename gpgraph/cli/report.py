"""``gpgraph report``."""

from pathlib import Path
from typing import Any

from gpgraph.cli.shared import read_for_model
from gpgraph.models.conserved_graph_gp import load
from gpgraph.reports.report import check_report_path, write_report


def run(model: Path, data: Path | None, output: Path, scenario: Path | None, **reading: Any) -> None:
    check_report_path(output)
    fitted = load(model)
    snapshots = None if data is None else read_for_model(data, fitted.graph, **reading)
    write_report(fitted, output, snapshots, scenario=scenario)
    print(f"Wrote {output}")
