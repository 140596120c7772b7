"""``gpgraph simulate``."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gpgraph.cli.shared import check_outputs, deliver, model_and_start
from gpgraph.data.words import Words
from gpgraph.planning.results import least_pressure
from gpgraph.planning.simulation import simulate
from gpgraph.plots.planning import sheet


def run(
    model: Path,
    network: Path | None,
    data: Path | None,
    from_last: bool,
    hours: int,
    pressure: float | None,
    count: int,
    seed: int,
    jobs: int | None,
    output: Path | None,
    risks: Path | None,
    plot: Path | None,
    **reading: Any,
) -> None:
    check_outputs(output, plot)
    check_outputs(risks, None)
    fitted, start = model_and_start(model, data, from_last, **reading)
    limit = f"{least_pressure(fitted.graph, pressure):.3g} {Words.of(fitted.graph).unit('pressure')}"
    options: dict[str, Any] = {"hours": hours, "count": count, "start": start, "seed": seed, "n_jobs": jobs}
    result = simulate(fitted, network, **options)
    print("\n".join(result.sentences(pressure)))

    def draw() -> Figure:
        return sheet(result, None if network is None else simulate(fitted, **options), pressure, limit)

    deliver(result.to_table(), output, plot, draw)
    deliver(result.risks(pressure), risks)
