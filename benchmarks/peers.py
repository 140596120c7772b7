"""gpgraph beside three peers on generated networks: python benchmarks/peers.py

Each is trained on ten snapshots of the boundary's fluxes, and predicts them for twenty others.
"""

import time
import warnings

import numpy as np
import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.optimize import least_squares

import gpgraph
from gpgraph import datasets


def linear(graph, X, Y, new):
    return (new - X.mean(0)) @ np.linalg.lstsq(X - X.mean(0), Y.values - Y.values.mean(0), rcond=1e-8)[
        0
    ] + Y.values.mean(0)


def single_task_gp(graph, X, Y, new):
    unit = np.abs(Y.values).max(0)
    model = SingleTaskGP(torch.tensor(X), torch.tensor(Y.values / unit), input_transform=Normalize(X.shape[1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model.posterior(torch.tensor(new)).mean.detach().numpy() * unit


def power_law(graph, X, Y, new):
    """SciPy's calibration of a conductance for each edge and one exponent, with an exact Jacobian and a faint ridge."""
    B = graph.incidence.toarray()
    A, imposed = (B[:, [graph.vertices.index(name) for name in names]] for names in (graph.inner, graph.boundary))
    read, unit = [graph.edges.index(name) for name in Y], np.sqrt((Y.values**2).mean())
    size, spread = np.sqrt((Y.values**2).mean(0)) / unit, X.std(axis=1).mean()
    ridge = 1e-4 * np.eye(len(B) + 1)

    def solve(theta, boundary):
        def law(x):
            secant = np.exp(theta[:-1]) * (x**2 + 1e-8) ** ((np.exp(theta[-1]) - 1) / 2)
            return secant * x, secant * (1 + (np.exp(theta[-1]) - 1) * x**2 / (x**2 + 1e-8))

        x, slope = boundary @ imposed.T / spread, np.tile(np.exp(theta[:-1]), (len(boundary), 1))
        flux = slope * x
        for count in range(100):
            inverse = np.linalg.inv(A.T @ (slope[..., None] * A))
            step = -(inverse @ (flux @ A)[..., None])[..., 0] @ A.T
            x = x + step * (min(1, np.exp(theta[-1])) if count else 1)
            flux, slope = law(x)
            if np.abs(step).max() < 1e-10:
                break
        sensitivity = np.eye(len(B))[read] - slope[:, read, None] * (A[read] @ inverse @ A.T)
        by_exponent = sensitivity @ (flux * np.exp(theta[-1]) * np.log(x**2 + 1e-8) / 2)[..., None]
        return flux[:, read], np.concatenate([sensitivity * flux[:, None], by_exponent], -1)

    found = least_squares(
        lambda theta: np.r_[((solve(theta, X)[0] - Y.values / unit) / size).ravel(), ridge @ theta],
        np.zeros(len(ridge)),
        lambda theta: np.r_[(solve(theta, X)[1] / size[:, None]).reshape(-1, len(ridge)), ridge],
        bounds=([-12] * len(B) + [-1.5], [12] * len(B) + [1.5]),
        max_nfev=100,
    )
    return solve(found.x, new)[0] * unit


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
