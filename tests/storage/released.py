"""What a user may have stored with a release. Run this file with a released commit on the path to write its archive:

    git worktree add ../release <commit>
    PYTHONPATH=../release:tests/storage python -c "import released; released.write(<format>)"

It uses only names that every release has. Each case's data come from a closed form, and not from the package.
"""

import json
import pickle
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from gpytorch import kernels, means, priors

import gpgraph

DATA = Path(__file__).parents[1] / "data"
WATER = """
[JUNCTIONS]
A 0 0
B 5 4
C 3 6
D 0 1
[RESERVOIRS]
R 60
S 20
[PIPES]
P1 R A 800 200 100
P2 B C 500 150 110 2
P3 C S 900 100 90
P4 A D 400 100 100
P5 D C 600 80 100
[VALVES]
V A B 200 PRV 30 0
[OPTIONS]
UNITS LPS
[END]
"""


class Wavy(kernels.RBFKernel):
    """A kernel of the user's own."""

    def forward(self, x1, x2, **options):
        return super().forward(x1.tanh(), x2.tanh(), **options)


def tee(**columns):
    edges = {"edge": ["a", "b", "c"], "source": ["in", "tee", "tee"], "target": ["tee", "left", "right"]}
    vertices = {"vertex": ["in", "tee", "left", "right"], "boundary": [True, False, True, True]}
    return gpgraph.FlowGraph.from_tables(pd.DataFrame(edges | columns), pd.DataFrame(vertices))


def steady(seed, has_extras=True):
    """Linear edges, with a demand and a valve whose opening is a covariate."""
    rng = np.random.default_rng(seed)
    ends = pd.DataFrame(rng.uniform([8, 0, 0], [12, 3, 3], (8, 3)), columns=["in", "left", "right"])
    opening = rng.uniform(0.3, 1, 8) if has_extras else np.ones(8)
    demand = rng.uniform(1, 2, 8) * has_extras
    conductances = np.c_[np.full(8, 2.0), opening**2, np.full(8, 0.5)]
    middle = ((conductances * ends).sum(axis=1) - demand) / conductances.sum(1)
    fluxes = conductances * (ends.to_numpy() - middle.to_numpy()[:, None]) * [1, -1, -1]
    meters = pd.DataFrame(fluxes[:, :2] * rng.normal(1, 0.01, (8, 2)), columns=["a", "b"])
    extras = {"sources": pd.DataFrame({"tee": -demand}), "covariates": {"opening": pd.DataFrame({"b": opening})}}
    return gpgraph.Snapshots(tee(), ends.assign(tee=middle), meters, **(extras if has_extras else {}))


def in_time(seed, period=None, **columns):
    """Edges with inertia under two harmonics. Without a period, the frames are an uneven part of the cycle."""
    rng = np.random.default_rng(seed)
    times = np.arange(24) / 24 if period else np.linspace(0, 0.8, 24) + seed % 2 * rng.uniform(0, 0.01, 24)
    rates = 2j * np.pi * np.arange(3)
    drive = np.array([10, 3, 1j]) * rng.uniform(0.8, 1.2, 3)
    admittances = 1 / (np.array([[0.5], [1.0], [2.0]]) + np.array([[0.1], [0.05], [0.3]]) * rates)
    middle = admittances[0] * drive / admittances.sum(0)
    spectra = np.stack([drive, middle, admittances[0] * (drive - middle), admittances[1] * middle], 1)
    inlet, gauge, first, second = (np.exp(np.outer(times, rates)) @ spectra).real.T
    potentials = pd.DataFrame({"in": inlet, "left": 0.0, "right": 0.0, "tee": gauge * rng.normal(1, 0.005, 24)})
    meters = pd.DataFrame({"a": first, "b": second}) * rng.normal(1, 0.01, (24, 2))
    return gpgraph.Snapshots(tee(**columns), potentials, meters, times=times, period=period)


def water(seed):
    """A reducing valve holds B at 35 m. The readings are near what the file gives."""
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "water.inp")).write_text(WATER)
        graph = gpgraph.from_epanet(path)
    heads = pd.DataFrame({"R": rng.uniform(58, 62, 6), "S": rng.uniform(19, 21, 6), "C": rng.normal(34.5, 0.05, 6)})
    demands = pd.DataFrame(rng.normal([-4, -6, -1], 0.1, (6, 3)), columns=["B", "C", "D"])
    return gpgraph.Snapshots(graph, heads, pd.DataFrame({"P1": rng.normal(17.5, 0.2, 6)}), sources=demands)


def stock_modules():
    kernel = kernels.MaternKernel(1.5, lengthscale_prior=priors.LogNormalPrior(0, 1))
    return {"covar_module": kernel, "mean_module": means.ConstantMean()}


KNOWN = {"conductance": [2, 1, 0.5], "conductance_std": 0.3, "exponent": 1.0, "minor_loss": [0.01, 0, 0]}
# For each: its snapshots for a seed, the constructor's options, the training's, and the first format that had it.
CASES = {
    "steady": (steady, dict, {}, 1),
    "water": (water, dict, {}, 2),
    "cycle": (lambda seed: in_time(seed, 1.0), dict, {"terms": ["inertia"]}, 1),
    "stretch": (in_time, dict, {"terms": ["inertia"]}, 1),
    "context": (in_time, dict, {"terms": ["inertia", "context"]}, 1),
    "storing": (lambda seed: in_time(seed, **KNOWN), dict, {"terms": ["inertia", "storage"]}, 3),
    "paper": (lambda seed: steady(seed, False), lambda: {"method": "recovery"}, {"epochs": 30}, 1),
    "stock-kernel": (steady, stock_modules, {}, 1),
    "own-kernel": (lambda seed: steady(seed, False), lambda: {"covar_module": Wavy()}, {}, 1),
}


def forms(case, version):
    """A file holds no code, and before format 3 a time series could not be pickled."""
    _, _, trained, since = CASES[case]
    possible = {"file": case != "own-kernel", "state": True, "pickle": version >= 3 or "terms" not in trained}
    return [form for form, is_possible in possible.items() if is_possible and since <= version]


def answers(model, snapshots_for):
    """Means and standard deviations: of the training rows, of new conditions, and of those with their readings."""
    asked = {"trained": snapshots_for(0).without_readings(), "ahead": snapshots_for(1).without_readings()}
    found = {}
    for name, snapshots in (asked | {"live": snapshots_for(1)}).items():
        table = model.predict(snapshots).to_table()
        found[name] = [table["mean"].tolist(), table["std"].tolist()]
    if "inertia" in model.terms:  # the first releases had no posterior in time
        return found
    posterior = model.posterior(model.train_X)
    return found | {"posterior": [part.flatten().tolist() for part in (posterior.mean, posterior.variance.sqrt())]}


def results(model, version):
    """What else a user may keep of a steady model."""
    new = steady(1)
    kept = {
        "graph": new.graph,
        "snapshots": new,
        "prediction": model.predict(new),
        "means": model.predict_means(new),
        "diagnosis": model.diagnose(),
        "report": model.report,
        "edge": model.edge("a"),
        "objective": gpgraph.ConservedMarginalLogLikelihood(model.likelihood, model),
        "dataset": gpgraph.datasets.series_circuit(snapshots=3),
    }
    if version >= 2:
        kept |= {"draws": model.sample(new, 4), "interval": kept["prediction"].interval(0.5, draws=4)}
    if version >= 3:
        kept["series-prediction"] = gpgraph.fit(in_time(0, 1.0), terms=["inertia"]).predict(in_time(1, 1.0))
    if version >= 4:
        kept["surrogate"] = gpgraph.fit(steady(0, False)).surrogate()
    return kept


def write(version):
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as name:
        folder, expected = Path(name), {}
        for case, (snapshots_for, built, trained, _) in CASES.items():
            if not forms(case, version):
                continue
            model = gpgraph.fit(snapshots_for(0), **built(), **trained)
            expected[case] = answers(model, snapshots_for)
            torch.save(model.state_dict(), folder / f"{case}.pt")
            if "pickle" in forms(case, version):
                (folder / f"{case}.pickle").write_bytes(pickle.dumps(model))
            if "file" in forms(case, version):
                model.save(folder / f"{case}.gpgraph")
            if case == "steady":
                for kind, result in results(model, version).items():
                    (folder / f"its-{kind}.pickle").write_bytes(pickle.dumps(result))
        (folder / "expected.json").write_text(json.dumps(expected))
        with tarfile.open(DATA / f"format-{version}.tar.xz", "w:xz") as archive:
            for path in sorted(folder.iterdir()):
                archive.add(path, path.name, filter=lambda entry: entry.replace(uname="", gname="", deep=False))
