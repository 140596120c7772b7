"""Sensor placement beside PySensors, Chama and random sets: python benchmarks/placement.py [refit] [leaks].

The peers come with ``pip install ".[peers]"``. PySensors gets simulations of the true network. Chama gets the
leaks' signatures from the fitted model, and once more from the true network; of three thresholds its best counts.
"""

import sys
import warnings
from functools import partial
from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd

import gpgraph
from gpgraph.datasets import lattice
from gpgraph.utils.metrics import rms

SEEDS, COUNT, NOISE, RANDOM_SETS = range(8), 6, 0.01, 7


def refit():
    """The relative error of all fluxes and inner potentials in new conditions, after six more sensors and a refit."""
    from pysensors import SSPOR
    from pysensors.basis import SVD

    rows = {}
    for seed in SEEDS:
        data, rng = lattice(5, law="turbulent", snapshots=40, seed=seed), np.random.default_rng(seed)
        sites = [("potential", name) for name in data.graph.inner]
        sites += [("flux", name) for name in data.graph.edges if name not in data.boundary_edges]
        heads = data.potentials.sub(data.potentials.mean(axis=1), axis=0)

        def fitted(added, data=data, seed=seed):
            edges, vertices = ([name for kind, name in added if kind == wanted] for wanted in ("flux", "potential"))
            seen = data.observe(slice(10), edges=data.boundary_edges + edges, vertices=vertices, noise=NOISE, seed=seed)
            return gpgraph.fit(seen, progress=False)

        def error(added, data=data, heads=heads, fitted=fitted):
            found = fitted(added).predict_means(data.conditions(slice(10, None)))
            of_heads = rms((found.potentials - data.potentials[10:])[data.graph.inner]) / rms(heads)
            return rms([of_heads, rms(found.fluxes - data.fluxes[10:]) / rms(data.fluxes)])

        chosen = gpgraph.place_sensors(fitted([]), data.conditions(slice(10)), COUNT)
        states = np.column_stack(
            [x[name] / rms(x) for kind, name in sites for x in [data.fluxes if kind == "flux" else heads]]
        )
        peer = SSPOR(SVD(COUNT, random_state=0), n_sensors=COUNT).fit(states, quiet=True, seed=0).selected_sensors
        others = [error([sites[at] for at in rng.choice(len(sites), COUNT, False)]) for _ in range(RANDOM_SETS)]
        rows[seed] = {"before": error([]), "gpgraph": (own := error(chosen.sites.sum()))}
        rows[seed] |= {"PySensors": error([sites[at] for at in peer]), "random": np.median(others)}
        rows[seed]["promise over real"] = chosen.uncertainty.iloc[-1] / own
    return _with_means(pd.DataFrame(rows).T)


def leaks():
    """The mean distance, in edges, from a leak to the vertex whose signature is likeliest, with six gauges."""
    rows = {}
    for seed in SEEDS:
        data, rng = lattice(6, terminals=2, law="turbulent", snapshots=1, seed=seed), np.random.default_rng(seed)
        graph, physics, count = data.graph, data.physics, len(data.graph.inner)
        level = pd.DataFrame(1.0, range(6), graph.boundary)
        demands = pd.DataFrame(-rng.uniform(0.5, 1.5, (6, count)) / count, columns=graph.inner)
        heads, fluxes = physics.solve(level, demands * rng.normal(1, 0.1, demands.shape))
        noise = NOISE * rms(heads - 1) / 5
        first = heads[[graph.inner[0], graph.inner[-1]]]
        read = level.join(first + rng.normal(0, noise, first.shape))
        model = gpgraph.fit(
            gpgraph.Snapshots(graph, read, fluxes[data.boundary_edges], sources=demands), progress=False
        )
        signatures, usual = _signatures(physics.solve, level, demands, rng)
        apart = pd.DataFrame(dict(nx.shortest_path_length(nx.Graph(graph.to_networkx())))).loc[graph.inner, graph.inner]

        def distance(gauges, signatures=signatures, usual=usual, noise=noise, apart=apart, first=first):
            """A leak is read in six rows, each with its own errors of demand and of reading."""
            gauges, rng = [*first, *gauges], np.random.default_rng(0)
            covariance = (np.cov(usual[gauges].T) + noise**2 * np.eye(len(gauges))) / 6
            white = np.linalg.solve(np.linalg.cholesky(covariance), signatures[gauges].T).T
            seen = white + rng.standard_normal((50, *white.shape))
            suspects = np.square(seen[:, :, None] - white).sum(-1).argmin(-1)
            return apart.to_numpy()[np.arange(len(white)), suspects].mean()

        offers = [gpgraph.Sensor([("potential", name)], noise=noise) for name in graph.inner[1:-1]]
        installed = [gpgraph.Sensor([("potential", name)], noise=noise) for name in first]
        options = {"candidates": offers, "installed": installed, "criterion": "leaks"}
        chosen = gpgraph.place_sensors(model, model.snapshots, COUNT, **options)
        rows[seed] = {
            "gpgraph": distance(chosen.name),
            **{
                name: min(distance(_chama(known[graph.inner[1:-1]], times * noise)) for times in (1, 3, 10))
                for name, known in (
                    ("Chama", _signatures(partial(_heads, model), level, demands, rng)[0]),
                    ("Chama, told the truth", signatures),
                )
            },
            "random": np.median([distance(rng.choice(graph.inner[1:-1], COUNT, False)) for _ in range(40)]),
        }
    return _with_means(pd.DataFrame(rows).T)


def _heads(model, boundary, sources):
    return model.predict_means(gpgraph.Snapshots(model.graph, boundary, sources=sources))


def _signatures(solve, level, demands, rng):
    """What a leak of 5% of the flow at each vertex does to the heads, and heads under demands that are 10% off."""
    usual, count = demands.mean().to_numpy(), demands.shape[1]
    sources = np.vstack([usual, usual - 0.05 * np.eye(count), usual * rng.normal(1, 0.1, (300, count))])
    boundary = pd.DataFrame(1.0, range(len(sources)), level.columns)
    heads = solve(boundary, pd.DataFrame(sources, columns=demands.columns))[0]
    return heads[1 : 1 + count] - heads.iloc[0], heads[1 + count :]


def _chama(signatures, least):
    """Its coverage formulation on pairs of leaks: a gauge covers a pair whose signatures differ there by the least."""
    from chama.optimize import CoverageFormulation

    pairs = np.array(list(combinations(range(len(signatures)), 2)))
    covers = {
        name: np.flatnonzero(np.abs(np.diff(x.to_numpy()[pairs]))[:, 0] > least).tolist()
        for name, x in signatures.items()
    }
    table = pd.DataFrame({"Sensor": list(covers), "Coverage": list(covers.values())})
    return CoverageFormulation().solve(table, sensor_budget=COUNT, mip_solver_name="highs")["Sensors"]


def _with_means(table):
    return pd.concat([table, np.exp(np.log(table).mean()).to_frame("geometric mean").T])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for benchmark in (refit, leaks):
        if benchmark.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(benchmark.__doc__, benchmark().round(3).to_string(), sep="\n", end="\n\n", flush=True)
