"""A large network of square-root laws, cut into parts that are learned at their ports and coupled again.

python benchmarks/decomposition.py [side of each part's grid]
"""

import sys
import time
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import gpgraph

PARTS, PORTS, FIRST, FURTHER, TESTS = 4, 3, 20, 10, 30


class Newton:
    """Newton's method in the fluxes, as in EPANET, from the last solution and with one ordering for all solves."""

    def __init__(self, ends, conductance, boundary):
        _, places = np.unique(ends, return_inverse=True)
        names, count = np.unique(ends), len(conductance)
        entries = np.tile(np.arange(count), 2), places.ravel()
        incidence = sp.csc_array((np.repeat([1.0, -1.0], count), entries))
        outer = np.searchsorted(names, boundary)
        inner = incidence[:, np.setdiff1d(np.arange(len(names)), outer)]
        order = np.argsort(self.factor(inner.T @ inner, "MMD_AT_PLUS_A").perm_c)
        self.inner, self.outer = inner[:, order].tocsr(), incidence[:, outer].tocsr()
        self.boundary, self.resistance, self.fluxes = boundary, conductance**-2, 0.01 * conductance

    @staticmethod
    def factor(matrix, order):
        return splu(matrix.tocsc(), order, diag_pivot_thresh=0, options={"SymmetricMode": True})

    def inflows(self, potentials, tolerance):
        imposed = self.outer @ potentials
        while True:
            slopes = 0.5 / (self.resistance * np.maximum(np.abs(self.fluxes), 1e-9))
            rest, weighted = self.fluxes / 2 + slopes * imposed, sp.diags_array(slopes) @ self.inner
            fluxes = rest - weighted @ self.factor(self.inner.T @ weighted, "NATURAL").solve(self.inner.T @ rest)
            change, self.fluxes = self.outer.T @ (fluxes - self.fluxes), fluxes
            if np.linalg.norm(change) <= tolerance * np.linalg.norm(inflows := self.outer.T @ fluxes):
                return inflows

    def table(self, potentials, tolerance=1e-5):
        rows = [self.inflows(row, tolerance) for row in potentials[self.boundary].to_numpy()]
        return pd.DataFrame(rows, potentials.index, self.boundary)


def network(side, rng):
    """Grids in a row, with a few ports on each cut and at both ends."""
    cuts = np.arange((PARTS + 1) * PORTS).reshape(-1, PORTS)
    fed, parts = ((np.arange(PORTS) + 0.5) * side / PORTS).astype(int), []
    for number, (left, right) in enumerate(pairwise(cuts)):
        grid = cuts.size + number * side**2 + np.arange(side**2).reshape(side, side)
        source = np.r_[grid[:, :-1].ravel(), grid[:-1].ravel(), left, grid[fed, -1]]
        target = np.r_[grid[:, 1:].ravel(), grid[1:].ravel(), grid[fed, 0], right]
        parts.append((np.stack([source, target]), rng.lognormal(0, 0.5, len(source)), [*left, *right]))
    ends, conductances, _ = zip(*parts, strict=True)
    whole = Newton(np.hstack(ends), np.hstack(conductances), [*cuts[0], *cuts[-1]])
    return whole, {number: Newton(*part) for number, part in enumerate(parts)}


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def judge(label, models, new, true):
    result = gpgraph.couple(models, new)
    miss, std = (result.inflows[true.columns] - true).to_numpy(), result.inflows_std[true.columns].to_numpy()
    error, held = np.linalg.norm(miss) / np.linalg.norm(true), (np.abs(miss) <= 1.96 * std).mean()
    print(f"{label}: error {error:.2%}, inside the 95% band {held:.0%}")


def main(side):
    rng = np.random.default_rng(0)
    whole, parts = network(side, rng)
    print(f"{len(whole.fluxes)} edges in {PARTS} parts")

    def conditions(count, boundary):
        return pd.DataFrame(rng.random((count, len(boundary))), columns=boundary)

    def learn(heads):
        for name, table in heads.items():
            solved = table, parts[name].table(table)
            pairs = zip(data[name], solved, strict=True) if name in data else ([each] for each in solved)
            data[name] = tuple(pd.concat(pair, ignore_index=True) for pair in pairs)
        return gpgraph.fit_many(data)

    def least_sure(models):
        rims, heads = gpgraph.couple(models, conditions(100, whole.boundary)).potentials, {}
        for name, model in models.items():
            met = rims[model.graph.boundary]
            heads[name] = met.loc[gpgraph.choose_conditions(model, gpgraph.Snapshots(model.graph, met), FURTHER).index]
        return heads

    new, data = conditions(TESTS, whole.boundary), {}
    true = whole.table(new)
    models, first = timed(lambda: learn({name: conditions(FIRST, part.boundary) for name, part in parts.items()}))
    judge(f"{FIRST} random solves of each part", models, new, true)
    models, second = timed(lambda: learn(least_sure(models)))
    judge(f"and {FURTHER} where the coupled answer is least sure", models, new, true)

    joined = gpgraph.Surrogate.join([model.surrogate() for model in models.values()], whole.boundary)
    newton = timed(lambda: whole.table(new, tolerance=1e-2))[1] / TESTS  # no more exact than the surrogates
    alone = timed(lambda: [joined.evaluate(row) for row in new.to_numpy()])[1] / TESTS
    many = conditions(1000, whole.boundary)
    with_bands = timed(lambda: gpgraph.couple(models, many))[1] / len(many)
    print(f"Newton takes {1e3 * newton:.0f} ms. The joined surrogate is {newton / alone:.0f} times as quick for one")
    print(f"condition, and couple with its bands {newton / with_bands:.0f} times for each of {len(many)}.")
    print(f"The training has paid for itself after {(first + second) / (newton - alone):.0f} conditions.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gpgraph.DataWarning)
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 72)
