"""An arterial tree whose junction data do not conserve flux: maps of the flux, and of the error over its bound."""

import numpy as np
from matplotlib.figure import Figure

from gpgraph import plots
from gpgraph.datasets import arterial_tree
from gpgraph.experiments.common import METHODS, Outcome, fit_by
from gpgraph.utils.metrics import relative_error


def run(epochs: int) -> Outcome:
    data = arterial_tree(junction_error=0.3)
    graph = data.graph
    frames = len(data.fluxes)
    train = (np.arange(10) + 0.5) * frames // 10
    train = train.astype(int)
    peak = data.fluxes.e0.idxmax()
    truth = data.fluxes.drop(index=train)
    figure = Figure(figsize=(17, 7), layout="constrained")
    measures = {}
    for method, axes in zip(METHODS, figure.subplots(2, 3), strict=True):
        if method == "recovery":  # as in the paper: laws of both end pressures, and frames as separate snapshots
            result = fit_by(method, data.observe(train), epochs, edge_input="potentials").predict(data.conditions())
        else:
            result = fit_by(method, data.observe_in_time(train), epochs).predict(data.observe_in_time([]))
        ratio = ((result.fluxes - truth) ** 2).mean() / result.mse_bound().loc[truth.index].mean()
        measures[method] = {
            "relative error, boundary edges": relative_error(result.fluxes, truth[data.boundary_edges]),
            "share of edges with MSE within its bound": (ratio <= 1).mean(),
            "share converged": result.converged.mean(),
        }
        limits = (0, data.fluxes.loc[peak].max())
        plots.network(graph, edges=result.fluxes.loc[peak], limits=limits, label="mL/s", ax=axes[0])
        plots.network(graph, edges=data.fluxes.loc[peak], limits=limits, label="mL/s", ax=axes[1])
        plots.network(graph, edges=np.log10(ratio), scale="centred", label="log10(MSE / bound)", ax=axes[2])
        for ax, title in zip(
            axes, (f"{method}: peak flux", "true peak flux", f"{method}: error over bound"), strict=True
        ):
            ax.set_title(title)
    return measures, figure
