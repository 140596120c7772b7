"""``gpgraph diagnose``."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gpgraph import plots
from gpgraph.analysis.diagnosis.report import suspects_table
from gpgraph.analysis.diagnosis.scores import in_words
from gpgraph.cli.shared import check_outputs, deliver, panels, read_for_model
from gpgraph.data.words import Words
from gpgraph.models.conserved_graph_gp import load

_PRINTED = 10


def run(model: Path, data: Path | None, output: Path | None, plot: Path | None, **reading: Any) -> None:
    check_outputs(output, plot)
    fitted = load(model)
    diagnosis = fitted.diagnose(None if data is None else read_for_model(data, fitted.graph, **reading))
    print(diagnosis)
    words = Words.of(fitted.graph)
    kinds = words.as_read(diagnosis.left_out, ["measured", "predicted"], ["std"]).groupby("kind", sort=False)
    table = diagnosis.edges.rename_axis("edge").reset_index() if data is None else suspects_table(diagnosis)
    if data is not None and len(table):
        print(table.head(_PRINTED).to_string(index=False, float_format="{:.3g}".format))

    def draw() -> Figure:
        figure, axes = panels(1 + kinds.ngroups)
        errors = in_words(diagnosis.errors)
        for ax, (kind, readings) in zip(axes[:-1], kinds, strict=True):
            own = errors.loc[words.word(kind)]
            before = f"\nuncalibrated: {own.uncalibrated}" if "uncalibrated" in own else ""
            plots.parity(readings, label=words.label(kind), ax=ax).set_title(f"RMS error: {own.forecast}{before}")
        if data is None:
            plots.coverage(diagnosis.left_out, ax=axes[-1])
        else:
            plots.suspects(fitted.graph, diagnosis, ax=axes[-1])
        return figure

    deliver(table, output, plot, draw)
