"""How often the bands hold the truth, on small looped networks whose laws are drawn from the model's prior.

python benchmarks/calibration.py [networks] [first seed]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import root
from scipy.stats import ks_2samp, norm, truncnorm

import gpgraph
from gpgraph.analysis.prediction.draws import band

LEVELS = (0.5, 0.8, 0.95)
TRAIN, TEST = 6, 4


class Network:
    """Four to seven inner vertices on a tree, two or three further edges that close loops, and three terminals.

    The conductances and their spread follow the model's priors. So do the exponent, the size of the residual and the
    noise, within what is usual: 0.45 to 1.1, at most 10%, and 0.03% to 3%.
    """

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        inner = int(rng.integers(4, 8))
        links = [(int(rng.integers(vertex)), vertex) for vertex in range(1, inner)]
        others = [(a, b) for b in range(inner) for a in range(b) if (a, b) not in links]
        links += [others[place] for place in rng.choice(len(others), rng.integers(2, 4), replace=False)]
        ends = np.bincount(np.ravel(links)) + rng.random(inner)
        links += [(inner + place, int(vertex)) for place, vertex in enumerate(ends.argsort()[:3])]
        edges = pd.DataFrame(links, columns=["source", "target"]).rename_axis("edge").reset_index()
        vertices = pd.DataFrame({"vertex": range(inner + 3), "boundary": np.arange(inner + 3) >= inner})
        self.graph = gpgraph.FlowGraph.from_tables(edges, vertices)
        self.incidence, self.inner = self.graph.incidence.toarray(), inner

        self.conductance = np.exp(rng.gamma(3.0, 1 / 2.2) * rng.standard_normal(len(links)))
        self.exponent = self._log_normal(1.0, 0.4, 0.45, 1.1)
        self.noise = self._log_normal(1e-7**0.5, 3.0, 3e-4, 0.03)
        self.boundary = rng.random((TRAIN + TEST, 3))
        self.waves, self.typical = np.zeros((3, len(links), 1)), 1.0
        drops = self.solve(self.boundary[:TRAIN]) @ self.incidence.T
        self.typical = np.sqrt((drops**2).mean(0)) + 1e-9
        # Random Fourier features of the RBF kernel.
        size, shape = self._log_normal(0.03, 3.0, 1e-7, 0.1), (len(links), 50)
        frequencies = rng.standard_normal(shape) / self._log_normal(1.3, 0.3, 0.6, 20)
        self.waves = size * rng.standard_normal(shape) * (2 / 50) ** 0.5, frequencies, rng.uniform(0, 7, shape)

    def problem(self):
        """Training snapshots, test conditions and the truth there. The terminals are metered, and one vertex gauged."""
        graph, rng, potentials = self.graph, self.rng, pd.DataFrame(self.solve(self.boundary))
        fluxes = pd.DataFrame(self.law(potentials.to_numpy() @ self.incidence.T))
        gauge, metered, imposed = int(rng.integers(self.inner)), fluxes[graph.edges[-3:]], potentials[graph.boundary]

        def read(values, signal):
            signal = signal[:TRAIN].to_numpy()
            return values[:TRAIN] + self.noise * np.sqrt((signal**2).mean(0)) * rng.standard_normal(signal.shape)

        heads = imposed[:TRAIN].join(read(potentials[gauge], potentials[gauge] - imposed.mean(axis=1)))
        train = gpgraph.Snapshots(graph, potentials=heads, fluxes=read(metered, metered))
        return train, gpgraph.Snapshots(graph, potentials=imposed[TRAIN:]), potentials[TRAIN:], fluxes[TRAIN:]

    def law(self, drops):
        amplitude, frequency, phase = self.waves
        place = np.log((drops / self.typical) ** 2 + 0.02**2)[..., None] / 2
        residual = (amplitude * np.cos(frequency * place + phase)).sum(-1)
        return self.conductance * drops * (drops**2 + 1e-10) ** ((self.exponent - 1) / 2) * np.exp(residual)

    def solve(self, boundary):
        inside, outside = np.hsplit(self.incidence, [self.inner])
        found = []
        for imposed in boundary @ outside.T:
            potentials, secants = np.zeros(self.inner), self.conductance
            for _ in range(60):
                potentials = -np.linalg.solve(inside.T * secants @ inside, inside.T @ (secants * imposed))
                drops = inside @ potentials + imposed + 1e-14
                secants = np.abs(self.law(drops) / drops).clip(1e-3 * self.conductance, 1e6 * self.conductance)
            found.append(root(lambda u, x=imposed: inside.T @ self.law(inside @ u + x), potentials, tol=1e-13).x)
        return np.hstack([found, boundary])

    def _log_normal(self, median, log_std, least, most):
        low, high = np.log([least / median, most / median]) / log_std
        return median * np.exp(log_std * truncnorm.rvs(low, high, random_state=self.rng))


def trial(seed, draws=100):
    """The share of each kind of hidden value inside each band."""
    train, test, potentials, fluxes = (network := Network(seed)).problem()
    model = gpgraph.fit(train, progress=False)
    graph, result = model.graph, model.predict(test)
    drops = np.array([-0.1, 0.03, 0.3])
    laws = network.law(drops[:, None] * np.ones(len(graph.edges)))
    vertices, rows = [vertex for vertex in graph.inner if vertex not in train.potentials], []
    law = pd.concat(model.edge_law(edge, drops, level=None).assign(true=laws[:, edge]) for edge in graph.edges)
    drawn = model.sample(test, draws)
    drawn_laws = np.hstack([drawn.edge_law(edge, drops) for edge in graph.edges])
    for level in LEVELS:
        (low, high), z = result.interval(level, draws=draws), norm.ppf((1 + level) / 2)
        for kind, true, columns in (("fluxes", fluxes, graph.edges[:-3]), ("potentials", potentials, vertices)):
            mean, std = getattr(result, kind), getattr(result, f"{kind}_std")
            inside = (getattr(low, kind) - 1e-12 <= true) & (true <= getattr(high, kind) + 1e-12)
            shares = (x[columns].mean(axis=None) for x in (inside, (mean - true).abs() <= z * std + 1e-12))
            rows.append((kind, level, *shares))
        low, high = band(drawn_laws, level, 0)
        shares = law.true.between(low, high), (law.flux - law.true).abs() <= z * law.flux_std
        rows.append(("laws", level, *(share.mean() for share in shares)))
    return pd.DataFrame(rows, columns=["hidden", "level", "draws", "linearised"]).assign(seed=seed)


def against_mcmc(draws=1000, chains=400, steps=10_000):
    """The Kolmogorov-Smirnov distance between the draws and a long random-walk Metropolis run, on a Wheatstone bridge.

    The laws are linear, and two of five edges are metered with a stated noise. The chains share no code with the model.
    """
    edges = pd.DataFrame({"edge": range(5), "source": list("iiaba"), "target": list("aboob"), "exponent": 1.0})
    graph = gpgraph.FlowGraph.from_tables(edges, pd.DataFrame({"vertex": list("abio"), "boundary": [0, 0, 1, 1]}))
    rng, incidence, noise = np.random.default_rng(0), graph.incidence.toarray(), 0.03

    def state(conductance):
        """The potentials of a and b and the five fluxes, for a unit drop."""
        weighted = incidence[:, :2].T * conductance[..., None, :]
        inner = -np.linalg.solve(weighted @ incidence[:, :2], weighted @ incidence[:, 2:3])[..., 0]
        return np.concatenate([inner, conductance * (inner @ incidence[:, :2].T + incidence[:, 2])], -1)

    drops = np.array([[1.0], [-0.6], [0.3], [1.5]])
    read = drops * state(np.array([2.0, 0.5, 0.4, 1.5, 1.0]))[2:4] + noise * rng.standard_normal((4, 2))
    heads = pd.DataFrame({"i": drops[:, 0], "o": 0.0})
    train = gpgraph.Snapshots(graph, potentials=heads, fluxes=pd.DataFrame(read), fluxes_std=noise, potentials_std=0.0)
    drawn = gpgraph.fit(train).sample(gpgraph.Snapshots(graph, potentials=heads[:1]), draws)

    def log_density(x):
        """Of five log conductances and the log of their spread, with the flat common level integrated out."""
        own, spread = x[:, :5] - x[:, :5].mean(1, keepdims=True), np.exp(x[:, 5])
        misfit = (drops * state(np.exp(x[:, :5]))[:, None, 2:4] - read) / noise
        return (3 - 4) * x[:, 5] - 2.2 * spread - ((own**2).sum(1) / spread**2 + (misfit**2).sum((1, 2))) / 2

    x = np.tile(np.log([2.0, 0.5, 0.4, 1.5, 1.0, 1.0]), (chains, 1))
    density, kept = log_density(x), []
    for step in range(steps):
        # Differences of other chains follow the curved valley; a common factor, chosen to keep a reading, crosses it.
        trial = x + (x[rng.permutation(chains)] - x[rng.permutation(chains)]) * 10 ** rng.uniform(-2, -0.3, (chains, 1))
        trial += 0.01 * rng.standard_normal(x.shape)
        trial[:, :5] += np.log(state(np.exp(x[:, :5]))[:, 2:3] / state(np.exp(trial[:, :5]))[:, 2:3]) * (step % 2)
        new = log_density(trial)
        moves = np.log(rng.random(chains)) < new - density
        x[moves], density[moves] = trial[moves], new[moves]
        if step >= steps // 2 and step % 100 == 0:
            kept.append(state(np.exp(x[:, :5])))
    exact, found = np.concatenate(kept), np.hstack([drawn.potentials[["a", "b"]], drawn.fluxes])
    rows = [(ks_2samp(a, b).statistic, a.std() / b.std()) for a, b in zip(found.T, exact.T, strict=True)]
    return pd.DataFrame(rows, ["a", "b", *(f"edge {edge}" for edge in range(5))], ["distance", "ratio of deviations"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count, first = (int(sys.argv[place]) if len(sys.argv) > place else usual for place, usual in ((1, 200), (2, 0)))
    table = pd.concat(trial(seed) for seed in range(first, first + count))
    print(table.groupby(["hidden", "level"])[["draws", "linearised"]].agg(["mean", "sem"]).round(3))
    print(against_mcmc().round(3))
