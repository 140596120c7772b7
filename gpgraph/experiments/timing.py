"""The time of one epoch against the number of snapshots, on the fracture network."""

import time

import numpy as np
from matplotlib.figure import Figure

from gpgraph.experiments.common import METHODS, Outcome
from gpgraph.experiments.fractures import PAPER_SIZED, network
from gpgraph.inference.mll import ConservedMarginalLogLikelihood
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.recovery.mll import OptimalRecoveryMLL

_SNAPSHOTS = np.array([10, 15, 20, 30, 40])


def epoch_seconds(model: ConservedGraphGP, repeats: int = 7) -> float:
    """The median time for the objective and its gradient."""
    objective = OptimalRecoveryMLL if model.method == "recovery" else ConservedMarginalLogLikelihood
    mll = objective(model.likelihood, model)
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        mll(model(*model.train_inputs), model.train_targets).backward()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds[1:]))


def run(epochs: int, seed: int = PAPER_SIZED) -> Outcome:
    data = network(seed)
    figure = Figure(figsize=(6, 4.5), layout="constrained")
    measures = {}
    ax = figure.subplots()
    for method in METHODS:
        models = (ConservedGraphGP.from_snapshots(data.observe(slice(count)), method=method) for count in _SNAPSHOTS)
        seconds = np.array([epoch_seconds(model, min(epochs, 7)) for model in models])
        ax.loglog(_SNAPSHOTS, 1e3 * seconds, "o-", label=method)
        if method == "recovery":
            ax.loglog(_SNAPSHOTS, 1e3 * seconds[0] * (_SNAPSHOTS / _SNAPSHOTS[0]) ** 2, "k:", label="quadratic")
        measures[method] = {"exponent of growth": np.polyfit(np.log(_SNAPSHOTS), np.log(seconds), 1)[0]}
    ax.set(xlabel="snapshots", ylabel="ms for an epoch")
    ax.set_xticks(_SNAPSHOTS, map(str, _SNAPSHOTS))
    ax.set_xticks([], minor=True)
    ax.legend(frameon=False)
    return measures, figure
