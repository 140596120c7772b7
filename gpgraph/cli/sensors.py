"""``gpgraph sensors``."""

from pathlib import Path
from typing import Any

from gpgraph import plots
from gpgraph.base.errors import InputError
from gpgraph.cli.shared import check_outputs, deliver, read_for_model
from gpgraph.front.design import place_sensors
from gpgraph.front.model import load


def run(
    model: Path, data: Path | None, count: int, kind: str | None, output: Path | None, plot: Path | None, **reading: Any
) -> None:
    check_outputs(output, plot)
    fitted = load(model)
    graph = fitted.graph
    scenarios = fitted.snapshots if data is None else read_for_model(data, graph, **reading)
    if scenarios is None:
        raise InputError(f"{model} was not fitted to named snapshots, so name a folder of scenarios.")
    candidates = None if kind is None else [(kind, name) for name in (graph.edges if kind == "flux" else graph.inner)]
    chosen = place_sensors(fitted, scenarios, count, candidates=candidates)
    table = chosen.drop(columns=["sites", "cost"])
    table.insert(0, "rank", range(1, len(table) + 1))
    print(f"Relative uncertainty now: {chosen.attrs['before']['uncertainty']:.3g}. After each further sensor:")
    print(table.to_string(index=False, float_format="{:.3g}".format))

    def draw(ax: Any) -> None:
        plots.sensors(graph, chosen, ax=ax)

    deliver(table, output, plot, draw, 1)
