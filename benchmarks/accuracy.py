"""gpgraph beside three peers on generated networks: python benchmarks/accuracy.py

Each is trained on ten snapshots of the boundary's fluxes, and predicts them for twenty others.
"""

import time
import warnings

import numpy as np
import pandas as pd
from peers import linear, power_law, single_task_gp

import gpgraph
from gpgraph import datasets


def compare(data, noise=0.0):
    count = len(data.fluxes)
    train = np.arange(10) if data.times is None else np.arange(10) * count // 10
    test = np.setdiff1d(np.arange(count), train)
    seen, X = data.observe(train, noise=noise), data.conditions().potentials.to_numpy()

    def ours(*_):
        given = (
            (seen, data.conditions()) if data.times is None else (data.observe_in_time(train), data.observe_in_time([]))
        )
        return gpgraph.fit(given[0], progress=False).predict(given[1]).fluxes[seen.fluxes.columns].to_numpy()[test]

    row, truth = {}, data.fluxes[seen.fluxes.columns].to_numpy()[test]
    for name, peer in {
        "gpgraph": ours,
        "SingleTaskGP": single_task_gp,
        "linear": linear,
        "SciPy power law": power_law,
    }.items():
        start = time.perf_counter()
        error = np.linalg.norm(peer(data.graph, X[train], seen.fluxes, X[test]) - truth) / np.linalg.norm(truth)
        row[name] = f"{error:.1e} ({time.perf_counter() - start:.1f} s)"
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    compare(datasets.series_circuit())  # so that no row pays for the imports
    fractures = datasets.fracture_network(36)
    rows = {"fractures": compare(fractures), "fractures, 1% noise": compare(fractures, 0.01)}
    rows |= {
        f"lattice, {law}": compare(datasets.lattice(law=law))
        for law in ("turbulent", "saturating", "stiffening", "rectifying")
    }
    rows["lattice, linear, 2 terminals a side"] = compare(datasets.lattice(terminals=2))
    rows["artery"] = compare(datasets.arterial_tree(4, frames=100))
    print(pd.DataFrame(rows).T.to_string())
