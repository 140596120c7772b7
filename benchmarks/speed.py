"""Time, peak memory and error of gpgraph and its peers, side by side: python benchmarks/speed.py [JOB ...]

Errors are those of the sensed fluxes in 20 snapshots that were not trained on.
"""

import argparse
import sys
import tempfile
import timeit
from pathlib import Path

import gpu
import numpy as np
import pandas as pd
import peers
import tasks
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.models import SingleTaskGP
from measure import apart, timed
from scaling_plot import draw
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import gpgraph
from gpgraph import datasets
from gpgraph.experiments import fractures
from gpgraph.experiments.timing import epoch_seconds
from gpgraph.utils.metrics import relative_error

DRAWS, RUNS = 5, 1000


def ours(task):
    model, fit = timed(gpgraph.fit, task.train, progress=False)
    result, predict = timed(model.predict, task.test)
    return {"fit, s": fit, "predict, s": predict, "error": relative_error(result.fluxes, task.truth)}


def single_task_gp(task):
    readings, seconds = timed(peers.single_task_gp, *task.arrays)
    return {"fit, s": seconds, "error": task.error(readings)}


def scipy_calibration(task, exact_jacobian, error):
    with threadpool_limits(1):  # more threads make it several times slower
        readings, seconds = peers.linear_law(*task.arrays, exact_jacobian, lambda guess: task.error(guess) <= error)
    return {"fit, s": seconds, "error": task.error(readings)}


def small(options):
    """Medians over draws of the snapshots. SciPy stops when it has reached gpgraph's error."""
    data = gpgraph.read_folder(options.folder) if options.folder else datasets.fracture_network(36)
    rows = []
    for seed in range(DRAWS):
        task = tasks.drawn(data, seed)
        rows.append({"who": "gpgraph"} | (own := apart(ours, task)))
        rows.append({"who": "SingleTaskGP"} | apart(single_task_gp, task))
        for name, exact in (("SciPy", False), ("SciPy, exact Jacobian", True)):
            rows.append({"who": name} | apart(scipy_calibration, task, exact, own["error"]))
    return _with_ratio(pd.DataFrame(rows).groupby("who", sort=False).median())


def edges(options):
    rows = []
    for shape in ((23, 22), (71, 71), (224, 224)):
        task = tasks.lattice(*shape, law=options.law)
        graph, own, peer = task.graph, apart(ours, task), apart(single_task_gp, task)
        own["fit / SuperLU"] = own["fit, s"] / _superlu_seconds(graph)
        rows.append({"edges": len(graph.edges)} | own | {f"SingleTaskGP {name}": peer[name] for name in peer})
    return _with_growth(pd.DataFrame(rows).set_index("edges"))


def snapshots(options):
    counts = pd.Index([100, 300, 1000], name="snapshots")
    return _with_growth(
        pd.DataFrame([apart(ours, tasks.lattice(11, 7, count, law=options.law)) for count in counts], counts)
    )


def sensors(options):
    return _beside_single_task_gp(tasks.lattice(23, 22, gauges=150))


def ky4(options):
    return _beside_single_task_gp(tasks.ky4())


def rough(options):
    """ky4 with no more than a rough guess of each pipe's conductance."""
    return pd.DataFrame([apart(ours, tasks.roughly_known(tasks.ky4()))])


def net3(options):
    """A week's hourly conditions in turn, from a model of its first day, beside as many solves of EPANET's toolkit."""
    import wntr
    from toolkit import Toolkit

    network = tasks.water_network("Net3")
    graph, meters = gpgraph.from_epanet(network), ["10", "335", "20", "40", "50"]
    with tempfile.TemporaryDirectory() as folder:
        run = wntr.sim.EpanetSimulator(network).run_sim(file_prefix=f"{folder}/run")
        week = gpgraph.from_wntr_results(graph, run, gauges=graph.inner[2::6], meters=meters)
        rows = {"EPANET": {"predict, s": min(timeit.repeat(Toolkit(network, folder).solve, number=RUNS, repeat=3))}}
    for method in ("predict_means", "predict"):
        rows[method] = apart(_predict_week, week, method)
    table = pd.DataFrame(rows).T
    return table.assign(**{"this / EPANET": table["predict, s"] / table["predict, s"]["EPANET"]})


def choices(options):
    """What choosing terms and restarts costs on a day of field-like data."""
    day = (
        gpgraph.read_folder(options.district)
        if options.district
        else datasets.water_log(tasks.water_network("Net3")).snapshots
    )
    plain = apart(_fit_seconds, day[:24], {"terms": [], "restarts": 0})
    return _with_ratio(pd.DataFrame([apart(_fit_seconds, day[:24], {}), plain], ["gpgraph", "terms=[], restarts=0"]))


def columns(options):
    """10,000 edges with and without their coordinates and ten columns, of which three act on the conductances."""
    data, rng = datasets.lattice(71, terminals=4, law="turbulent"), np.random.default_rng(0)
    edges, vertices = data.graph.to_tables()
    numbers = pd.DataFrame(rng.normal(size=(len(edges), 8))).add_prefix("number ")
    words = pd.DataFrame(rng.choice(list("abcde"), (len(edges), 2))).add_prefix("word ")
    effect = 0.4 * numbers["number 0"] + 0.3 * np.tanh(numbers["number 1"]) + 0.5 * (words["word 0"] == "a")
    physics = datasets.Physics(data.graph, np.exp(effect.to_numpy() + rng.normal(0, 0.15, len(edges))), "turbulent")
    heads, fluxes = physics.solve(data.potentials[data.graph.boundary][:10])
    meters = [*data.boundary_edges, *rng.choice(data.graph.edges[:-8], 12, replace=False)]
    read = heads[data.graph.boundary], fluxes[meters] * rng.normal(1, 0.01, (10, len(meters)))
    tables = {
        "gpgraph": (edges.join([numbers, words]), vertices),
        "without": (edges, vertices.drop(columns=["x", "y"])),
    }
    logs = {name: gpgraph.Snapshots(gpgraph.FlowGraph.from_tables(*each), *read) for name, each in tables.items()}
    rows = {name: apart(_fit_seconds, log, {}) for name, log in logs.items()}
    rows["both terms insisted on"] = apart(_fit_seconds, logs["gpgraph"], {"terms": ["features", "space"]})
    return _with_ratio(pd.DataFrame(rows).T)


def placement(options):
    return pd.DataFrame([apart(_place_ten, tasks.lattice(26, 26))])


def draws(options):
    """A hundred, in 20 snapshots."""
    fractures, grid = datasets.fracture_network(36), datasets.lattice(4, law="turbulent")
    day = datasets.water_log(tasks.water_network("Net3")).snapshots
    networks = {
        "fractures": tasks.Task(fractures.observe()),
        "fractures, 1% noise": tasks.Task(fractures.observe(noise=0.01)),
        "square-root lattice, 1% noise": tasks.Task(grid.observe(noise=0.01)),
        "Net3, a day": tasks.Task(day[:44]),
    }
    return pd.DataFrame([apart(_draw_hundred, task) for task in networks.values()], list(networks))


def readings(options):
    """The fit, and 20 predictions with bands, where the readings are many."""
    sizes = {"rows": (8, 300, 0, False), "small-metered": (11, 10, 0, True)}
    sizes |= {name: gpu.NETWORKS[name] for name in ("gauges", "day")}
    return pd.DataFrame([apart(_fit_and_predict, size) for size in sizes.values()], list(sizes))


def news(options):
    """``diagnose`` on 24 new rows with 20 sensors."""
    return pd.DataFrame([apart(_diagnose_new, side) for side in (16, 50)])


def acquisition(options):
    """One value of qLogEI with its gradient at ten points, and 512 values without, for six outputs of 18 edges."""
    data = datasets.lattice(3, law="turbulent", snapshots=12)
    model = gpgraph.fit(data.observe(noise=0.01))
    peer = SingleTaskGP(model.train_X, model.train_Y)
    objective = GenericMCObjective(lambda samples, X: samples.sum(-1))

    def milliseconds(of, points):
        value = qLogExpectedImprovement(of, 0.0, objective=objective)
        call = (lambda: value(points).sum().backward()) if points.requires_grad else lambda: value(points)
        with torch.set_grad_enabled(points.requires_grad):
            return 1e3 * min(timeit.repeat(call, number=1, repeat=20))

    rows = {}
    for count, has_gradient in ((10, True), (512, False)):
        points = torch.rand(count, 1, 6, dtype=torch.float64, requires_grad=has_gradient)
        rows[count] = {"gpgraph, ms": milliseconds(model, points), "SingleTaskGP, ms": milliseconds(peer, points)}
    table = pd.DataFrame(rows).T
    return table.assign(ratio=table.iloc[:, 0] / table.iloc[:, 1])


def epoch(options):
    """The recovery method, beside the dense transcription of the paper that the tests use."""
    sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
    import transcription

    counts, data = pd.Index([10, 20, 40], name="snapshots"), fractures.network()
    models = [gpgraph.ConservedGraphGP.from_snapshots(data.observe(slice(n)), method="recovery") for n in counts]
    table = pd.DataFrame({"epoch, ms": [1e3 * epoch_seconds(model, 25) for model in models]}, counts)
    dense = timeit.repeat(lambda: transcription.for_model(models[0])[0].backward(), number=1, repeat=5)
    table.loc[10, "transcription / this"] = 1e3 * np.median(dense) / table["epoch, ms"][10]
    return table.assign(growth=table["epoch, ms"] / table["epoch, ms"][10], quadratic=(counts / 10) ** 2)


def _beside_single_task_gp(task):
    return _with_ratio(pd.DataFrame([apart(ours, task), apart(single_task_gp, task)], ["gpgraph", "SingleTaskGP"]))


def _with_ratio(table):
    return table.assign(**{"gpgraph / this": table["fit, s"]["gpgraph"] / table["fit, s"]})


def _with_growth(table):
    seconds = table["fit, s"] + table["predict, s"]
    return table.assign(**{"time / previous": seconds / seconds.shift(), "GB / previous": table.GB / table.GB.shift()})


def _superlu_seconds(graph):
    """One factorisation and solve, with the options that suit a Laplacian."""
    boundary = set(graph.boundary)
    inner = graph.incidence[:, [place for place, name in enumerate(graph.vertices) if name not in boundary]]
    laplacian, load = (inner.T @ inner).tocsc(), np.ones(inner.shape[1])
    best = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return np.median(timeit.repeat(lambda: splu(laplacian, **best).solve(load), number=1, repeat=5))


def _predict_week(week, method):
    model, rows = gpgraph.fit(week[:24], progress=False), np.arange(RUNS) % len(week)
    asked = week.without_readings()[rows]
    result, seconds = min((timed(getattr(model, method), asked) for _ in range(3)), key=lambda run: run[1])
    error = relative_error(result.fluxes.reset_index(drop=True), week.fluxes.iloc[rows].reset_index(drop=True))
    return {"predict, s": seconds, "error": error}


def _fit_seconds(train, options):
    return {"fit, s": timed(gpgraph.fit, train, progress=False, **options)[1]}


def _draw_hundred(task):
    model, fit = timed(gpgraph.fit, task.train, progress=False)
    _, seconds = timed(model.sample, task.test)
    return {"fit, s": fit, "draws, s": seconds, "draws / fit": seconds / fit}


def _fit_and_predict(size):
    train, test = gpu.problem(*size)
    model, fit = timed(gpgraph.fit, train, progress=False)
    count = int(model.train_Y.isfinite().sum())
    return {
        "edges": len(train.graph.edges),
        "readings": count,
        "fit, s": fit,
        "predict, s": timed(model.predict, test)[1],
    }


def _diagnose_new(side):
    data = datasets.lattice(side, terminals=4, law="turbulent", snapshots=34)
    gauges = data.graph.inner[:: len(data.graph.inner) // 12][:12]
    train, new = (data.observe(rows, vertices=gauges, noise=0.01) for rows in (slice(10), slice(10, None)))
    model = gpgraph.fit(train, progress=False)
    return {"edges": len(data.graph.edges), "diagnose, s": timed(model.diagnose, new)[1]}


def _place_ten(task):
    model, fit = timed(gpgraph.fit, task.train, progress=False)
    _, seconds = timed(gpgraph.place_sensors, model, task.test[:10], 10)
    candidates = len(task.graph.edges) + len(task.graph.inner) - len(model.sensors)
    return {"candidates": candidates, "fit, s": fit, "place ten, s": seconds, "place / fit": seconds / fit}


FITS = small, edges, snapshots, sensors, readings, ky4, rough, choices, columns
JOBS = {job.__name__: job for job in (*FITS, net3, placement, draws, news, acquisition, epoch)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; by default all")
    parser.add_argument("--folder", type=Path, help="for small: a linear network with all its fluxes, not fractures")
    parser.add_argument("--district", type=Path, help="for choices: a folder with an EPANET file and its log")
    parser.add_argument("--law", default="linear", help="for edges and snapshots: any law of datasets.lattice")
    parser.add_argument("--plot", type=Path, help="where to draw the jobs edges and snapshots")
    options = parser.parse_args()
    names = options.jobs or list(JOBS)
    if unknown := set(names) - set(JOBS):
        parser.error(f"there is no job {', '.join(sorted(unknown))}")
    if options.plot and not {"edges", "snapshots"} <= set(names):
        parser.error("--plot needs the jobs edges and snapshots")
    tables = {}
    for name in names:
        tables[name] = JOBS[name](options)
        print(f"\n{name}\n{tables[name].to_string(float_format='{:.3g}'.format, na_rep='')}", flush=True)
    if options.plot:
        draw(tables["edges"], tables["snapshots"]).savefig(options.plot, dpi=110)
