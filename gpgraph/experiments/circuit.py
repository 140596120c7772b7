"""Three resistors in series: the law with its bound, and how tight the bound is."""

import numpy as np
from matplotlib.figure import Figure

from gpgraph.datasets import series_circuit
from gpgraph.experiments.common import METHODS, Outcome, draw_bound, fit_by
from gpgraph.utils.metrics import relative_error

_TRAIN = slice(10)
_TEST = slice(10, None)


def run(epochs: int) -> Outcome:
    data = series_circuit(snapshots=510)
    truth = data.fluxes.iloc[_TEST]
    drop = data.potentials.v0 - data.potentials.v3
    figure = Figure(figsize=(11, 8), layout="constrained")
    measures = {}
    for method, (law, histogram) in zip(METHODS, figure.subplots(2, 2).T, strict=True):
        result = fit_by(method, data.observe(_TRAIN), epochs).predict(data.conditions(_TEST))
        ratio = np.log2((result.fluxes.e0 - truth.e0).abs().clip(lower=1e-300) / result.error_bound().e0)
        measures[method] = {
            "relative error": relative_error(result.fluxes, truth),
            "share over the bound": (ratio > 0).mean(),
            "median log2(error / bound)": ratio.median(),
            "share converged": result.converged.mean(),
        }
        draw_bound(law, data, result, "e0", drop, _TRAIN)
        law.set_title(method)
        bins = np.arange(np.floor(ratio.quantile(0.01)), max(ratio.max(), 0) + 1, 0.5).tolist()
        for count in (500, 100, 20):
            histogram.hist(ratio[:count], bins, label=f"{count} test points")
        histogram.axvline(0, color="k", linewidth=1)
        histogram.set(xlabel="log2(error / bound)", ylabel="test points")
        histogram.legend(frameon=False, fontsize="small")
    return measures, figure
