"""``gpgraph report``."""

from pathlib import Path
from typing import Any

from gpgraph.cli.shared import read_for_model
from gpgraph.models.conserved_graph_gp import load
from gpgraph.reports.report import check_report_path, write_report


def run(model: Path, data: Path | None, output: Path, **reading: Any) -> None:
    check_report_path(output)
    fitted = load(model)
    write_report(fitted, output, None if data is None else read_for_model(data, fitted.graph, **reading))
    print(f"Wrote {output}")
