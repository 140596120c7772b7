"""``gpgraph predict``."""

from pathlib import Path
from typing import Any

from gpgraph import plots
from gpgraph.cli.shared import check_outputs, deliver, read_for_model
from gpgraph.front.model import load


def run(
    model: Path, data: Path, output: Path, plot: Path | None, sources: bool, modes: Path | None, **reading: Any
) -> None:
    check_outputs(output, plot)
    check_outputs(modes, None)
    fitted = load(model)
    result = fitted.predict(read_for_model(data, fitted.graph, **reading))

    def draw(axes: Any) -> None:
        graph, sensors = fitted.graph, fitted.sensors
        plots.network(graph, vertices=result.potentials.mean(), label="mean potential", ax=axes[0])
        plots.network(graph, edges=result.fluxes.abs().mean(), scale="log", label="mean absolute flux", ax=axes[1])
        label = "mean standard deviation of flux"
        plots.network(graph, edges=result.fluxes_std.mean(), scale="log", label=label, sensors=sensors, ax=axes[2])

    print(f"Predicted {len(result.converged)} snapshots; {result.outside_range.sum()} lie outside the training range.")
    deliver(result.to_table(sources=sources), output, plot, draw, 3)
    deliver(result.modes.rename_axis("snapshot").reset_index(), modes, None, draw, 0)
