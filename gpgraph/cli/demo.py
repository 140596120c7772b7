"""``gpgraph demo``."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpgraph import plots
from gpgraph.analysis.prediction.results import Prediction
from gpgraph.datasets import Dataset, lattice
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.models.design import place_sensors
from gpgraph.models.fitting import fit
from gpgraph.plots.curves import draw_band
from gpgraph.plots.saving import check_picture_path, save
from gpgraph.plots.style import DATA_COLOUR
from gpgraph.utils.metrics import Z95, coverage, relative_error

_TRAIN = slice(0, 10)
_TEST = slice(10, 30)
_GAUGES = ["v5", "v6", "v9", "v10"]
_NOISE = 0.01
_NEXT = 3


def run(output: Path, seed: int) -> None:
    check_picture_path(output)
    data = lattice(4, law="saturating", snapshots=_TEST.stop, seed=seed)
    graph = data.graph
    meters = data.boundary_edges
    new = data.conditions(_TEST)
    print(f"{len(graph.edges)} edges, each with an unknown law that saturates. No guess is given.")
    print(f"{len(meters)} meters and {len(_GAUGES)} gauges read {_TRAIN.stop} snapshots, with {_NOISE:.0%} noise.")
    model = fit(data.observe(_TRAIN, vertices=_GAUGES, noise=_NOISE))
    result = model.predict(new)
    chosen = place_sensors(model, data.conditions(_TRAIN), _NEXT)
    added = {kind: list(chosen.name[chosen.kind == kind]) for kind in ("flux", "potential")}
    more = data.observe(_TRAIN, edges=meters + added["flux"], vertices=_GAUGES + added["potential"], noise=_NOISE)
    better = fit(more).predict(new)

    print(f"\nUnder {len(new)} new boundary conditions:")
    print(f"{'':20}{'error':>8}{'inside the 95% band':>22}{f'error with {_NEXT} more sensors':>28}")
    fluxes = data.fluxes.iloc[_TEST]
    errors = {}
    for name, table, truth in (
        ("metered fluxes", "fluxes", fluxes[meters]),
        ("hidden fluxes", "fluxes", fluxes.drop(columns=meters)),
        ("hidden potentials", "potentials", data.potentials.iloc[_TEST][graph.inner].drop(columns=_GAUGES)),
    ):
        errors[name] = now, then = [relative_error(getattr(each, table), truth) for each in (result, better)]
        inside = coverage(getattr(result, table), getattr(result, f"{table}_std"), truth)
        print(f"{name:20}{now:8.1%}{inside:22.0%}{then:28.1%}")

    figure = Figure(figsize=(14, 4.1), layout="constrained")
    given, law, parity, plan = figure.subplots(1, 4, width_ratios=[6, 5, 5, 6])
    plots.network(graph, sensors=model.sensors, ax=given)
    given.set_title(f"In: a graph, {len(model.sensors)} sensors\nand {_TRAIN.stop} noisy snapshots")
    _law(law, given, model, data)
    now, then = errors["hidden fluxes"]
    _beside_the_truth(parity, result, fluxes.drop(columns=meters))
    parity.set_title(f"Out: every flux, in new conditions\n({now:.1%} off where there is no meter)")
    chosen.attrs["installed"] = []
    plots.sensors(graph, chosen, ax=plan)
    plan.set_title(f"Where to measure next\n(from {now:.1%} off to {then:.1%})")
    save(figure, output)
    print(f"\nWrote {output}")


def _law(ax: Axes, on_map: Axes, model: ConservedGraphGP, data: Dataset) -> None:
    """That of the edge between two gauges which has the largest drops."""
    edges, vertices = data.graph.to_tables()
    spans = np.abs(data.potentials.to_numpy() @ data.graph.incidence.T).max(0)
    place = int(np.argmax(spans * (edges.source.isin(_GAUGES) & edges.target.isin(_GAUGES))))
    name = edges.edge[place]
    drops = np.linspace(-2.5, 2.5, 81) * spans[place]
    law = model.edge_law(name, drops, level=None)
    draw_band(ax, drops, law.flux, law.flux - Z95 * law.flux_std, law.flux + Z95 * law.flux_std, "learned")
    ax.plot(drops, data.physics.flux(drops[:, None])[:, place], "k--", linewidth=1, label="truth")
    edge = model.edge(name)
    ax.plot(edge.train_inputs[0][:, 0], edge.train_targets, ".", color=DATA_COLOUR, label="inferred in training")
    ax.locator_params(nbins=5)
    ax.set(xlabel="drop in potential", ylabel="flux", title=f"Out: every edge's law\n(here {name}, which has no meter)")
    ax.legend(frameon=False, fontsize="small")
    ends = vertices.set_index("vertex").loc[[edges.source[place], edges.target[place]]]
    on_map.plot(ends.x, ends.y, color="k", linewidth=3)
    on_map.annotate(name, (ends.x.mean(), ends.y.mean()), (5, 5), textcoords="offset points")


def _beside_the_truth(ax: Axes, result: Prediction, truth: pd.DataFrame) -> None:
    tables = {"measured": truth, "predicted": result.fluxes[truth.columns], "std": result.fluxes_std[truth.columns]}
    plots.parity(pd.DataFrame({name: table.to_numpy().ravel() for name, table in tables.items()}), ax=ax)
    ax.set(xlabel="true flux", ylabel="predicted flux, with its 95% band")
