"""A fracture network under 256 head drops: maps of the prediction, the truth and the error, and one boundary law."""

import numpy as np
from matplotlib.figure import Figure

from gpgraph import plots
from gpgraph.datasets import Dataset, fracture_network
from gpgraph.experiments.common import METHODS, Outcome, draw_bound, fit_by, spanning
from gpgraph.utils.metrics import relative_error


def network() -> Dataset:
    """The draw nearest the paper's size: 91 vertices, 134 edges, 17 on the boundary."""
    return fracture_network(32, heads="drop", snapshots=256, seed=44)


def run(epochs: int) -> Outcome:
    data = network()
    graph = data.graph
    metered = data.boundary_edges
    drop = data.potentials.max(axis=1)
    train = spanning(drop)
    test = np.setdiff1d(np.arange(len(drop)), train)[:20]
    heads = data.potentials.iloc[test]
    fluxes = data.fluxes.iloc[test]
    shown = fluxes[metered].abs().mean().idxmax()
    row = drop.iloc[test].idxmax()
    figure = Figure(figsize=(19, 12), layout="constrained")
    measures = {}
    *rows, true_row = figure.subplots(3, 5)
    largest = fluxes.loc[row].abs().max()
    flux_style: dict = {"scale": "log", "limits": (largest / 300, largest), "label": "m²/s"}
    for method, axes in zip(METHODS, rows, strict=True):
        result = fit_by(method, data.observe(train), epochs).predict(data.conditions(test))
        inside = (result.fluxes - fluxes).abs() <= result.error_bound()
        measures[method] = {
            "relative error, boundary edges": relative_error(result.fluxes, fluxes[metered]),
            "relative error, hidden edges": relative_error(result.fluxes, fluxes.drop(columns=metered)),
            "share within the bound, largest boundary edge": inside[shown].mean(),
            "share within the bound, all boundary edges": inside[metered].mean(axis=None),
            "share within the bound, hidden edges": inside.drop(columns=metered).mean(axis=None),
        }
        plots.network(graph, vertices=result.potentials.loc[row], label="m", ax=axes[0])
        plots.network(graph, edges=result.fluxes.loc[row], **flux_style, ax=axes[1])
        plots.network(graph, vertices=(heads - result.potentials).loc[row], scale="centred", label="m", ax=axes[2])
        plots.network(graph, edges=(fluxes - result.fluxes).loc[row], scale="centred", label="m²/s", ax=axes[3])
        draw_bound(axes[4], data, result, shown, drop, train)
        for ax, title in zip(axes, ("head", "flux", "error of head", "error of flux", "boundary law"), strict=True):
            ax.set_title(f"{method}: {title}")
    plots.network(graph, vertices=heads.loc[row], label="m", ax=true_row[0]).set_title("true head")
    plots.network(graph, edges=fluxes.loc[row], **flux_style, ax=true_row[1]).set_title("true flux")
    for ax in true_row[2:]:
        ax.remove()
    return measures, figure
