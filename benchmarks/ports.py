"""Subdomains that are known only at their ports, beside linear least squares: python benchmarks/ports.py

Each is learned from 20 snapshots. The error is that of the inflows in 20 others.
"""

import warnings

import numpy as np
import pandas as pd

import gpgraph
from gpgraph.utils.metrics import coverage, relative_error

# The law, the lattice's side, the ports, the noise and the seed.
CASES = [
    ("turbulent", 20, 6, 0.0, 0),
    ("turbulent", 20, 6, 0.01, 0),
    ("turbulent", 20, 12, 0.0, 0),
    ("turbulent", 25, 50, 0.0, 0),
    ("saturating", 20, 6, 0.0, 0),
    ("rectifying", 12, 6, 0.0, 0),
    ("rectifying", 12, 8, 0.0, 7),
]


def trial(law, side, ports, noise, seed):
    data = gpgraph.datasets.lattice(side, law=law, terminals=ports // 2, snapshots=60, seed=seed)
    potentials, true = data.conditions().potentials, data.inflows
    read = true[:20] + noise * true.std().to_numpy() * np.random.default_rng(0).standard_normal((20, ports))
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", UserWarning)
        model = gpgraph.fit_ports(potentials[:20], read, progress=False)
    result = model.predict(gpgraph.Snapshots(model.graph, potentials[-20:]))
    centred = potentials.sub(potentials.mean(axis=1), axis=0).to_numpy()
    linear = pd.DataFrame(centred @ np.linalg.lstsq(centred[:20], read, rcond=1e-10)[0], true.index, true.columns)
    return {
        "edges": len(data.graph.edges),
        "error": relative_error(result.inflows, true[-20:]),
        "coverage": coverage(result.inflows, result.inflows_std, true[-20:]),
        "linear": relative_error(linear, true[-20:]),
        "warned": any(issubclass(each.category, UserWarning) for each in heard),
    }


if __name__ == "__main__":
    print(pd.DataFrame([trial(*case) for case in CASES], CASES).to_string(float_format="{:.3g}".format))
