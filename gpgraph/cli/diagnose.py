"""``gpgraph diagnose``."""

from pathlib import Path
from typing import Any

from gpgraph import plots
from gpgraph.cli.shared import check_outputs, deliver
from gpgraph.front.model import load


def run(model: Path, output: Path | None, plot: Path | None) -> None:
    check_outputs(output, plot)
    diagnosis = load(model).diagnose()
    print(diagnosis)
    kinds = diagnosis.left_out.groupby("kind")

    def draw(axes: Any) -> None:
        plots.coverage(diagnosis.left_out, ax=axes[0])
        for ax, (kind, table) in zip(axes[1:], kinds, strict=True):
            plots.parity(table, label=kind, ax=ax)

    deliver(diagnosis.edges.rename_axis("edge").reset_index(), output, plot, draw, 1 + kinds.ngroups)
