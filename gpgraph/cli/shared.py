"""What the commands share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from gpgraph.io.writing import check_table_path, write_table
from gpgraph.plots.saving import check_picture_path, save


def check_outputs(output: Path | None, plot: Path | None) -> None:
    if output:
        check_table_path(output)
    if plot:
        check_picture_path(plot)


def deliver(
    table: pd.DataFrame, output: Path | None, plot: Path | None, draw: Callable[[Any], None], panels: int
) -> None:
    """Write the table and the picture, where they were asked for."""
    if plot:
        figure = Figure(figsize=(6 * panels, 5.5), layout="constrained")
        draw(figure.subplots(1, panels))
        save(figure, plot)
    if output:
        write_table(table, output)
    for path in filter(None, (output, plot)):
        print(f"Wrote {path}")
