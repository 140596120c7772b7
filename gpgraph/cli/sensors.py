"""``gpgraph sensors``."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gpgraph import plots
from gpgraph.cli.shared import check_outputs, deliver, is_network, panels, read_for_model, read_for_network
from gpgraph.data.graph import FlowGraph
from gpgraph.data.sites import Sites
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.words import Words
from gpgraph.exceptions import InputError
from gpgraph.models.conserved_graph_gp import ConservedGraphGP, load
from gpgraph.models.design import place_sensors, usual_scenarios


def run(
    model: Path,
    data: Path | None,
    count: int,
    kind: str | None,
    criterion: str,
    spacing: float | None,
    output: Path | None,
    plot: Path | None,
    **reading: Any,
) -> None:
    check_outputs(output, plot)
    if is_network(model):
        known: ConservedGraphGP | FlowGraph = (scenarios := read_for_network(model, data, **reading)).graph
    else:
        known, scenarios = _fitted(model, data, **reading)
    graph = scenarios.graph
    candidates = None if kind is None else [site for site in Sites(graph).inside() if site[0] == kind]
    chosen = place_sensors(known, scenarios, count, candidates=candidates, criterion=criterion, spacing=spacing)
    table = chosen.drop(columns=["sites", "cost"])
    before = chosen.attrs["before"]
    table.insert(0, "rank", range(1, len(table) + 1))
    if "leak_distance" in before:
        print(f"Expected distance from a leak to its first suspect now: {before['leak_distance']:.3g}.")
    print(f"Relative uncertainty now: {before['uncertainty']:.3g}. After each further sensor:")
    words = Words.of(graph)
    labels = {f"{kind}_std": words.label(kind, "std of") for kind in ("potential", "flux") if words.is_water}
    print(
        table.assign(kind=table.kind.map(words.word))
        .rename(columns=labels)
        .to_string(index=False, float_format="{:.3g}".format)
    )

    def draw() -> Figure:
        figure, axes = panels(2)
        plots.sensors(graph, chosen, ax=axes[0])
        plots.spending(chosen, ax=axes[1])
        return figure

    deliver(table, output, plot, draw)


def _fitted(model: Path, data: Path | None, **reading: Any) -> tuple[ConservedGraphGP, Snapshots]:
    fitted = load(model)
    if data is not None:
        return fitted, read_for_model(data, fitted.graph, **reading)
    scenarios = usual_scenarios(fitted)
    if scenarios is None:
        raise InputError(f"{model} was not fitted to named snapshots, so name a folder of scenarios.")
    return fitted, scenarios
