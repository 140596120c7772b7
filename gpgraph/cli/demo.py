"""``gpgraph demo``."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gpgraph import datasets, plots
from gpgraph.base.metrics import coverage, relative_error
from gpgraph.front.fitting import fit
from gpgraph.plots.saving import check_picture_path, save

_TRAIN, _TEST = slice(0, 10), slice(10, 30)


def run(output: Path, seed: int) -> None:
    check_picture_path(output)
    data = datasets.fracture_network(36, snapshots=_TEST.stop, seed=seed)
    graph, metered = data.graph, data.boundary_edges
    print(f"A fracture network with {len(graph.edges)} edges, of which {len(metered)} are metered, with 1% noise.")
    model = fit(data.observe(_TRAIN, noise=0.01))
    result = model.predict(data.conditions(_TEST))

    print("Fitted to 10 snapshots. On 20 unseen sets of boundary heads:\n")
    print(f"{'':18}{'relative error':>16}{'inside the 95% band':>22}")
    fluxes = data.fluxes.iloc[_TEST]
    for name, mean, std, truth in (
        ("metered fluxes", result.fluxes, result.fluxes_std, fluxes[metered]),
        ("hidden fluxes", result.fluxes, result.fluxes_std, fluxes.drop(columns=metered)),
        ("hidden heads", result.potentials, result.potentials_std, data.potentials.iloc[_TEST][graph.inner]),
    ):
        print(f"{name:18}{relative_error(mean, truth):16.2%}{coverage(mean, std, truth):22.0%}")

    figure = Figure(figsize=(15, 4.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    for ax, table, title in (
        (left, result.fluxes, "predicted flux"),
        (middle, result.fluxes_std, "its standard deviation"),
    ):
        plots.network(graph, edges=table.iloc[0], scale="log", label="m²/s", sensors=model.sensors, ax=ax)
        ax.set_title(title)
    shown = fluxes.drop(columns=metered).abs().mean().idxmax()
    plots.edge_law(model, shown, ax=right)
    drops = np.array(right.get_xlim())
    right.plot(drops, data.physics.conductance[graph.edges.index(shown)] * drops, "k--", linewidth=1, label="true law")
    right.set(xlabel="head drop (m)", ylabel="flux (m²/s)")
    right.legend(frameon=False, fontsize="small")
    save(figure, output)
    print(f"\nWrote {output}")
