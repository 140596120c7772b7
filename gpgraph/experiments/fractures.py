"""A fracture network under 256 head drops: maps of the prediction, the truth and the error, and one boundary law."""

import numpy as np
from matplotlib.figure import Figure

from gpgraph import plots
from gpgraph.datasets import Dataset, fracture_network
from gpgraph.experiments.common import (
    LINE,
    METHODS,
    Outcome,
    draw_bound,
    kept_epoch,
    recovered,
    spanning,
    straight_line,
)
from gpgraph.models.fitting import fit
from gpgraph.utils.metrics import relative_error

PAPER_SIZED = 44  # the seed whose draw is nearest the paper's size: 91 vertices, 134 edges, 17 on the boundary


def network(seed: int = PAPER_SIZED) -> Dataset:
    return fracture_network(32, heads="drop", snapshots=256, seed=seed)


def run(epochs: int, seed: int = PAPER_SIZED) -> Outcome:
    data = network(seed)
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
    *rows, true_row = figure.subplots(3, 5)
    rows_by_method = dict(zip(METHODS, rows, strict=True))
    largest = fluxes.loc[row].abs().max()
    flux_style: dict = {"scale": "log", "limits": (largest / 300, largest), "label": "m²/s"}

    measures = {}
    observed = data.observe(train)
    for method, model in (recovered(observed, epochs) | {"laplace": fit(observed)}).items():
        result = model.predict(data.conditions(test))
        inside = (result.fluxes - fluxes).abs() <= result.error_bound()
        measures[method] = kept_epoch(model) | {
            "relative error, boundary edges": relative_error(result.fluxes, fluxes[metered]),
            "relative error, hidden edges": relative_error(result.fluxes, fluxes.drop(columns=metered)),
            "share within the bound, largest boundary edge": inside[shown].mean(),
            "share within the bound, all boundary edges": inside[metered].mean(axis=None),
            "share within the bound, hidden edges": inside.drop(columns=metered).mean(axis=None),
        }
        if method not in rows_by_method:
            continue
        axes = rows_by_method[method]
        plots.network(graph, vertices=result.potentials.loc[row], label="m", ax=axes[0])
        plots.network(graph, edges=result.fluxes.loc[row], **flux_style, ax=axes[1])
        plots.network(graph, vertices=(heads - result.potentials).loc[row], scale="centred", label="m", ax=axes[2])
        plots.network(graph, edges=(fluxes - result.fluxes).loc[row], scale="centred", label="m²/s", ax=axes[3])
        draw_bound(axes[4], data, result, shown, drop, train)
        for ax, title in zip(axes, ("head", "flux", "error of head", "error of flux", "boundary law"), strict=True):
            ax.set_title(f"{method}: {title}")

    line = straight_line(observed, data.conditions(test))
    measures[LINE] = {"relative error, boundary edges": relative_error(line, fluxes[metered])}
    plots.network(graph, vertices=heads.loc[row], label="m", ax=true_row[0]).set_title("true head")
    plots.network(graph, edges=fluxes.loc[row], **flux_style, ax=true_row[1]).set_title("true flux")
    for ax in true_row[2:]:
        ax.remove()
    return measures, figure
