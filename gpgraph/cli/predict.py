"""``gpgraph predict``."""

from pathlib import Path
from typing import Any

import pandas as pd

from gpgraph import plots
from gpgraph.cli.shared import check_outputs, deliver, read_for_model
from gpgraph.front.model import load
from gpgraph.io.words import Words


def run(
    model: Path, data: Path, output: Path, plot: Path | None, sources: bool, modes: Path | None, **reading: Any
) -> None:
    check_outputs(output, plot)
    check_outputs(modes, None)
    fitted = load(model)
    result = fitted.predict(read_for_model(data, fitted.graph, **reading))

    words = Words.of(fitted.graph)

    def draw(axes: Any) -> None:
        graph, values, kind = fitted.graph, result.potentials.mean(), "pressure" if words.is_water else "potential"
        if words.is_water:
            values = pd.Series(words.pressures(values.to_numpy(), values.index), values.index).dropna()
        plots.network(graph, vertices=values, label=words.label(kind, "mean"), ax=axes[0])
        plots.network(
            graph, edges=result.fluxes.abs().mean(), scale="log", label=words.label("flux", "mean absolute"), ax=axes[1]
        )
        label = words.label("flux", "mean standard deviation of")
        plots.network(
            graph, edges=result.fluxes_std.mean(), scale="log", label=label, sensors=fitted.sensors, ax=axes[2]
        )

    print(f"Predicted {len(result.converged)} snapshots; {result.outside_range.sum()} lie outside the training range.")
    deliver(words.annotated(result.to_table(sources=sources, storage="storage" in fitted.terms)), output, plot, draw, 3)
    deliver(
        result.modes.rename_axis("snapshot").melt(var_name="name", value_name="mode", ignore_index=False).reset_index(),
        modes,
        None,
        draw,
        0,
    )
