"""``gpgraph fireflow``."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gpgraph import plots
from gpgraph.cli.shared import check_outputs, deliver, model_and_start, panels
from gpgraph.data.words import Words
from gpgraph.planning.fire import fire_table
from gpgraph.planning.plan import Request, plan_of

_PRINTED = 10


def run(
    model: Path,
    network: Path | None,
    data: Path | None,
    from_last: bool,
    hour: int | None,
    junctions: list[str] | None,
    pressure: float | None,
    count: int,
    seed: int,
    jobs: int | None,
    output: Path | None,
    plot: Path | None,
    **reading: Any,
) -> None:
    check_outputs(output, plot)
    fitted, start = model_and_start(model, data, from_last, **reading)
    plan = plan_of(fitted, "fireflow", Request(network, 23 if hour is None else hour, count, start, True, seed))
    table = fire_table(plan, pressure, hour, junctions, 0.95, jobs, None)
    words = Words.of(fitted.graph)
    limit = f"{table.attrs['pressure']:.3g} {words.unit('pressure')}"
    print(f"Available {words.label('flux')} at {limit}, after {table.attrs['hour']} hours, with 95% bands.")
    has_flow = table.high > 0
    if has_flow.any():
        print(table[has_flow].nsmallest(_PRINTED, "flow").to_string(float_format="{:.5g}".format))
    if not has_flow.all():
        print(f"{(~has_flow).sum()} junctions give none, being below that pressure already or cut off.")
    print(*plan.notes, sep="\n", end="\n" * bool(plan.notes))

    def draw() -> Figure:
        figure, axes = panels(2)
        shown = table[has_flow] if has_flow.any() else table
        limits = (max(shown.low.min(), shown.flow.max() / 100), shown.flow.max()) if has_flow.any() else None
        for ax, column, title in zip(axes, ("flow", "low"), ("Median", "Low end of the 95% band"), strict=True):
            label = words.label("flux", "available")
            plots.network(plan.scenario.graph, vertices=shown[column], label=label, scale="log", limits=limits, ax=ax)
            ax.set_title(f"{title}, at {limit}")
        return figure

    deliver(table.assign(unit=table.attrs["unit"]).reset_index(), output, plot, draw)
