"""What users do without gpgraph. Each maps boundary potentials ``X`` and readings ``Y`` to readings at ``new``."""

import time

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.optimize import least_squares


def linear(graph, X, Y, new):
    slopes = np.linalg.lstsq(X - X.mean(0), Y.values - Y.values.mean(0), rcond=1e-8)[0]
    return (new - X.mean(0)) @ slopes + Y.values.mean(0)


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


def linear_law(graph, X, Y, new, exact_jacobian, is_enough):
    """SciPy's calibration of the conductances, told that the law is linear. It stops once ``is_enough(prediction)``.

    Returns the prediction, and the seconds taken without those checks.
    """
    B = graph.incidence.toarray()
    A, imposed = (B[:, [graph.vertices.index(name) for name in names]] for names in (graph.inner, graph.boundary))
    read, unit = [graph.edges.index(name) for name in Y], np.sqrt((Y.values**2).mean())
    readings, size = Y.values / unit, np.sqrt((Y.values**2).mean(0)) / unit

    def fluxes(theta, boundary):
        k, x = np.exp(theta)[:, None], imposed @ boundary.T
        return (k * (x - A @ np.linalg.solve(A.T @ (k * A), A.T @ (k * x)))).T

    def jacobian(theta):
        k = np.exp(theta)[:, None]
        sensitivity = np.eye(len(B))[read] - k[read] * np.linalg.solve(A.T @ (k * A), A[read].T).T @ A.T
        return (sensitivity * fluxes(theta, X)[:, None] / size[:, None]).reshape(-1, len(B))

    def check(theta):
        nonlocal start
        paused = time.perf_counter()
        is_done = is_enough(fluxes(theta, new)[:, read] * unit)
        start += time.perf_counter() - paused
        if is_done:
            raise StopIteration

    start = time.perf_counter()
    found = least_squares(
        lambda theta: ((fluxes(theta, X)[:, read] - readings) / size).ravel(),
        np.zeros(len(B)),
        jacobian if exact_jacobian else "2-point",
        callback=check,
        max_nfev=1000,
        **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
    )
    return fluxes(found.x, new)[:, read] * unit, time.perf_counter() - start
