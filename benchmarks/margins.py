"""Which factor on the quick standard deviations of ``predict`` holds the hidden values best.

It concerns fits that a plain power law does not explain. The score is the interval score of Gneiting and Raftery for
the 95% band, over that with no factor: lower is better.

python benchmarks/margins.py [networks from the prior]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from calibration import Network

import gpgraph
from gpgraph.inference.laplace.finish import MARGIN

_DRAWS = 24


def problems(count):
    """Training snapshots, test conditions, and the true potentials and fluxes there."""
    for seed in range(count):
        yield "prior", *Network(seed).problem()
    for seed in range(count // 20):
        for law in ("saturating", "stiffening", "rectifying"):
            data = gpgraph.datasets.lattice(4, law=law, seed=seed)
            test = slice(10, None)
            yield "lattices", data.observe(slice(10)), data.conditions(test), data.potentials[test], data.fluxes[test]


def judged(model, test, potentials, fluxes):
    result, used, graph = model.predict(test), float(model.inference.band_factor), model.graph
    hidden = {"potentials": [v for v in graph.inner if ("potential", v) not in model.sensors]}
    hidden["fluxes"] = [edge for edge in graph.edges if ("flux", edge) not in model.sensors]

    def stacked(tables, end=""):
        """The hidden values, each kind relative to the spread of its truth."""
        return np.hstack([getattr(tables, name + end)[hidden[name]] / scales[name] for name in hidden])

    scales = {"potentials": potentials.std(axis=1).mean(), "fluxes": (fluxes**2).mean(axis=None) ** 0.5}
    true = np.hstack(
        [table[hidden[name]] / scales[name] for name, table in zip(hidden, (potentials, fluxes), strict=True)]
    )
    mean, std = stacked(result), stacked(result, "_std") / used + 1e-9
    drawn = np.abs(stacked(model.sample(test, _DRAWS)).reshape(_DRAWS, *mean.shape) - mean) / std
    factors = {"none": 1.0} | {f"left-out error x {margin}": used / MARGIN * margin for margin in (1, 1.5, 2, 3)}
    factors[f"95% of {_DRAWS} draws"] = np.quantile(drawn, 0.95) / 1.96
    for name, factor in factors.items():
        beyond = (np.abs(true - mean) - 1.96 * factor * std).clip(0)
        yield name, (beyond == 0).mean(), (2 * 1.96 * factor * std + 40 * beyond).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for number, (family, train, *rest) in enumerate(problems(int(sys.argv[1]) if len(sys.argv) > 1 else 100)):
        if (model := gpgraph.fit(train, progress=False)).inference.band_factor >= MARGIN:
            rows += [(family, number, *row) for row in judged(model, *rest)]
    table = pd.DataFrame(rows, columns=["family", "network", "factor", "coverage", "score"])
    table["score"] /= table.groupby("network").score.transform("first")
    summary = {"network": "count", "coverage": "mean", "score": lambda scores: np.exp(np.log(scores).mean())}
    print(table.groupby(["family", "factor"], sort=False).agg(summary).round(2))
