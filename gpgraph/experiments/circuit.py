"""Three resistors in series: the law with its bound, and how tight the bound is."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpgraph.datasets import series_circuit
from gpgraph.experiments.common import LINE, METHODS, Outcome, draw_bound, kept_epoch, recovered, straight_line
from gpgraph.models.fitting import fit
from gpgraph.utils.metrics import relative_error

_TRAIN = slice(10)
_TEST = slice(10, None)


def run(epochs: int, seed: int = 0) -> Outcome:
    data = series_circuit(snapshots=510, seed=seed)
    train = data.observe(_TRAIN)
    test = data.conditions(_TEST)
    truth = data.fluxes.iloc[_TEST]
    drop = data.potentials.v0 - data.potentials.v3
    figure = Figure(figsize=(11, 8), layout="constrained")
    columns = dict(zip(METHODS, figure.subplots(2, 2).T, strict=True))

    measures = {}
    for method, model in (recovered(train, epochs) | {"laplace": fit(train)}).items():
        result = model.predict(test)
        ratio = np.log2((result.fluxes.e0 - truth.e0).abs().clip(lower=1e-300) / result.error_bound().e0)
        measures[method] = kept_epoch(model) | {
            "relative error": relative_error(result.fluxes, truth),
            "share over the bound": (ratio > 0).mean(),
            "median log2(error / bound)": ratio.median(),
            "share converged": result.converged.mean(),
        }
        if method in columns:
            law, histogram = columns[method]
            draw_bound(law, data, result, "e0", drop, _TRAIN)
            law.set_title(method)
            _draw_ratios(histogram, ratio)

    line = straight_line(train, test)
    measures[LINE] = {"relative error": relative_error(line, truth[line.columns])}
    return measures, figure


def _draw_ratios(ax: Axes, ratio: pd.Series) -> None:
    bins = np.arange(np.floor(ratio.quantile(0.01)), max(ratio.max(), 0) + 1, 0.5).tolist()
    for count in (500, 100, 20):
        ax.hist(ratio[:count], bins, label=f"{count} test points")
    ax.axvline(0, color="k", linewidth=1)
    ax.set(xlabel="log2(error / bound)", ylabel="test points")
    ax.legend(frameon=False, fontsize="small")
