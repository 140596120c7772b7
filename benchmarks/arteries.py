"""Time series on generated arteries: python benchmarks/arteries.py [accuracy] [frames] [probes] [draws]."""

import sys
import warnings

import numpy as np
import pandas as pd
from measure import timed
from scipy.signal import lfilter, lsim

import gpgraph
from gpgraph.datasets import arterial_tree, compliant_tree
from gpgraph.utils.metrics import coverage, relative_error

NOISE, SEEDS, RANDOM_SETS = 0.01, range(8), 20


def observed(beat, sites, seed, every=3):
    edges, vertices = ([name for kind, name in sites if kind == wanted] for wanted in ("flux", "potential"))
    return beat.observe_in_time(
        range(0, len(beat.times), every), edges=edges, vertices=vertices, noise=NOISE, seed=seed
    )


def pairs(beat, count, seed):
    """A gauge at the inlet, and both probes on some vessels."""
    vessels = beat.graph.to_tables()[0].query("kind == 'vessel'").sample(count, random_state=seed)
    return [
        ("potential", "v0"),
        *(("flux", name) for name in vessels.edge),
        *(("potential", v) for v in vessels.target),
    ]


def accuracy():
    """A beat of 0.6 s from one of 0.9 s, in 31 vessels with six pairs of probes."""
    rows = {}
    for seed in SEEDS:
        beat, faster = (compliant_tree(16, frames=90, period=period, seed=seed) for period in (0.9, 0.6))
        for terms in (None, ["inertia"]):
            model, seconds = timed(gpgraph.fit, observed(beat, pairs(beat, 6, seed), seed), terms=terms, progress=False)
            result = model.predict(faster.observe_in_time([]))
            rows["chosen" if terms is None else "rigid", seed] = {
                "flux": relative_error(result.fluxes, faster.fluxes),
                "pressure": relative_error(result.potentials, faster.potentials),
                "inside, flux": coverage(result.fluxes, result.fluxes_std, faster.fluxes),
                "inside, pressure": coverage(result.potentials, result.potentials_std + 1e-9, faster.potentials),
                "seconds": seconds,
            }
    return pd.DataFrame(rows).T.groupby(level=0).median()


def frames():
    """Every frame is read, and the second run has ten times as many."""

    def rigid(count):
        return arterial_tree(24, frames=count).observe_in_time(range(count), noise=NOISE)

    def compliant(count):
        return observed(beat := compliant_tree(16, frames=count), pairs(beat, 6, 0), 0, every=1)

    def stretch(count):
        seen = compliant(count)
        return gpgraph.Snapshots(seen.graph, seen.potentials, seen.fluxes, sources=seen.sources, times=seen.times)

    def building(count):
        """Two stores with an unlogged gain, and three times the frames."""
        rng, hours = np.random.default_rng(0), np.arange(3.0 * count)
        outside, heat = 5 + 3 * np.sin(hours * np.pi / 12), np.repeat(rng.uniform(0, 4, count), 8)[: len(hours)]
        gain = lfilter([0.1], [1, -0.95], rng.standard_normal(len(hours)))
        system = [[-0.5, 0.5], [0.04, -0.045]], np.diag([0.3, 0.005]), [1, 0], [0, 0]
        air = lsim(system, np.c_[heat + gain, outside], hours, [15, 14], interp=False)[1]
        edges = pd.DataFrame({"edge": ["in", "out"], "source": ["air", "wall"], "target": ["wall", "out"]})
        stores = pd.DataFrame({"vertex": ["air", "wall", "out"], "boundary": [0, 0, 1], "capacity": [1, 5, None]})
        graph = gpgraph.FlowGraph.from_tables(edges.assign(exponent=1.0, inertia=0.0, capacity=0.0), stores)
        read = {"out": outside, "air": air + 0.05 * rng.standard_normal(len(hours))}
        return gpgraph.Snapshots(graph, read, sources={"air": heat}, times=hours)

    gpgraph.fit(building(100), progress=False)
    gpgraph.fit(rigid(30), progress=False)
    table = pd.DataFrame(
        {
            count: {
                make.__name__: timed(gpgraph.fit, make(count), progress=False)[1]
                for make in (rigid, compliant, stretch, building)
            }
            for count in (100, 1000)
        }
    )
    return table.assign(ratio=table[1000] / table[100])


def probes():
    """Four more probes on 15 vessels with a gauge at the inlet and one meter. Each set is read, and fitted anew."""
    rows = {}
    for seed in SEEDS:
        beat, faster = (compliant_tree(8, frames=45, period=period, seed=seed) for period in (0.9, 0.6))
        installed, rng = [("potential", "v0"), ("flux", "e1")], np.random.default_rng(seed)
        vessels = beat.graph.to_tables()[0].query("kind == 'vessel'")
        sites = [("flux", name) for name in vessels.edge] + [("potential", name) for name in vessels.target]
        sites = [site for site in sites if site not in installed]

        def error(added, beat=beat, faster=faster, installed=installed, seed=seed, vessels=vessels):
            model = gpgraph.fit(observed(beat, installed + added, seed), terms=["inertia", "storage"], progress=False)
            found, heads = model.predict_means(faster.observe_in_time([])), faster.potentials[vessels.target]
            return np.hypot(
                relative_error(found.fluxes, faster.fluxes[vessels.edge]), relative_error(found.potentials, heads)
            )

        first = gpgraph.fit(observed(beat, installed, seed), progress=False)
        chosen = gpgraph.place_sensors(first, beat.observe_in_time([]), 4, candidates=sites, targets=sites)
        own = error([each[0] for each in chosen.sites])
        others = np.array([error([sites[at] for at in rng.choice(len(sites), 4, False)]) for _ in range(RANDOM_SETS)])
        rows[seed] = {"before": error([]), "chosen": own, "random": np.median(others), "beaten": np.mean(own < others)}
    return pd.DataFrame(rows).T


def draws():
    """How much of a faster beat the 90% bands of 100 draws hold, and what they cost beside the fit."""
    rows = {}
    for seed in SEEDS:
        beat, faster = (compliant_tree(8, frames=45, period=period, seed=seed) for period in (0.9, 0.6))
        model, fitting = timed(gpgraph.fit, observed(beat, pairs(beat, 3, seed), seed), progress=False)
        (low, high), drawing = timed(model.predict(faster.observe_in_time([])).interval, 0.9)
        rows[seed] = {
            name: ((getattr(low, name) <= (true := getattr(faster, name))) & (true <= getattr(high, name))).mean(
                axis=None
            )
            for name in ("fluxes", "potentials")
        } | {"fits": drawing / fitting}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for benchmark in (accuracy, frames, probes, draws):
        if benchmark.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(benchmark.__doc__, benchmark().round(3).to_string(), sep="\n", end="\n\n", flush=True)
