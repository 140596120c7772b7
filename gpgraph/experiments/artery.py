"""An arterial tree whose junction data do not conserve flux: maps of the flux, and of the error over its bound."""

import numpy as np
from matplotlib.figure import Figure

from gpgraph import plots
from gpgraph.datasets import arterial_tree
from gpgraph.experiments.common import LINE, METHODS, Outcome, kept_epoch, recovered, straight_line
from gpgraph.models.fitting import fit
from gpgraph.utils.metrics import relative_error


def run(epochs: int, seed: int = 0) -> Outcome:
    data = arterial_tree(junction_error=0.3, seed=seed)
    graph = data.graph
    frames = len(data.fluxes)
    train = (np.arange(10) + 0.5) * frames // 10
    train = train.astype(int)
    peak = data.fluxes.e0.idxmax()
    truth = data.fluxes.drop(index=train)
    figure = Figure(figsize=(17, 7), layout="constrained")
    rows_by_method = dict(zip(METHODS, figure.subplots(2, 3), strict=True))

    # As in the paper, recovery has laws of both end pressures, and takes the frames for separate snapshots.
    models = recovered(data.observe(train), epochs, edge_input="potentials")
    models["laplace"] = fit(data.observe_in_time(train))
    measures = {}
    for method, model in models.items():
        result = model.predict(data.observe_in_time([]) if method == "laplace" else data.conditions())
        ratio = ((result.fluxes - truth) ** 2).mean() / result.mse_bound().loc[truth.index].mean()
        measures[method] = kept_epoch(model) | {
            "relative error, boundary edges": relative_error(result.fluxes, truth[data.boundary_edges]),
            "share of edges with MSE within its bound": (ratio <= 1).mean(),
            "share converged": result.converged.mean(),
        }
        if method not in rows_by_method:
            continue
        axes = rows_by_method[method]
        limits = (0, data.fluxes.loc[peak].max())
        plots.network(graph, edges=result.fluxes.loc[peak], limits=limits, label="mL/s", ax=axes[0])
        plots.network(graph, edges=data.fluxes.loc[peak], limits=limits, label="mL/s", ax=axes[1])
        plots.network(graph, edges=np.log10(ratio), scale="centred", label="log10(MSE / bound)", ax=axes[2])
        for ax, title in zip(
            axes, (f"{method}: peak flux", "true peak flux", f"{method}: error over bound"), strict=True
        ):
            ax.set_title(title)

    line = straight_line(data.observe(train), data.conditions())
    measures[LINE] = {"relative error, boundary edges": relative_error(line, truth[data.boundary_edges])}
    return measures, figure
