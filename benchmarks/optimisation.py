"""Bayesian optimisation beside SingleTaskGP: python benchmarks/optimisation.py

Six terminals of a square-root lattice are set so that one outflow is 0.2 and the others are small, as in the tutorial.
"""

import warnings

import pandas as pd
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

import gpgraph

SEEDS, RANDOM, CHOSEN, NOISE = 6, 6, 5, 0.002


def cost(Y):
    return (Y[..., -1] + 0.2).abs() + 0.1 * Y[..., :-1].square().mean(-1).sqrt()


def lowest_cost(data, build, seed):
    def true_inflows(X):
        return torch.stack([torch.tensor(data.physics.inflows(x.numpy())) for x in X])

    torch.manual_seed(seed)
    X = torch.rand(RANDOM, len(data.graph.boundary), dtype=torch.float64)
    Y, bounds = true_inflows(X) + NOISE * torch.randn_like(X), torch.stack([0 * X[0], 0 * X[0] + 1])
    for _ in range(CHOSEN if build else 0):
        fit_gpytorch_mll(ExactMarginalLogLikelihood((model := build(data.graph, X, Y)).likelihood, model))
        objective = GenericMCObjective(lambda samples, X: -cost(samples))
        value = qLogExpectedImprovement(model, -cost(Y).min(), objective=objective)
        new, _ = optimize_acqf(value, bounds, q=1, num_restarts=4, raw_samples=128, options={"maxiter": 50})
        X, Y = torch.cat([X, new]), torch.cat([Y, true_inflows(new) + NOISE * torch.randn_like(new)])
    return float(cost(true_inflows(X)).min())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    models = {
        "random start": None,
        "gpgraph": gpgraph.ConservedGraphGP,
        "SingleTaskGP": lambda _, *XY: SingleTaskGP(*XY),
    }
    networks = [gpgraph.datasets.lattice(3, law="turbulent", seed=seed) for seed in range(SEEDS)]
    costs = {
        name: [lowest_cost(data, build, seed) for seed, data in enumerate(networks)] for name, build in models.items()
    }
    print(table := pd.DataFrame(costs).round(4), table.median().to_frame("median").T, sep="\n")
