"""Time, peak memory and error against size, beside the peers: python benchmarks/scaling.py [JOB ...]

The jobs are "lattice-N" (about N edges), "sensors" and "net3". Each runs in a process of its own, for its peak memory.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
import timeit
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from peers import single_task_gp
from scipy.sparse.linalg import splu

import gpgraph
from gpgraph.metrics import relative_error

TRAIN, TEST = slice(10), slice(10, None)


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def lattice(edges):
    data = gpgraph.datasets.lattice(round((edges / 2) ** 0.5), terminals=10)
    model, fit = timed(lambda: gpgraph.fit(data.observe(TRAIN), progress=False))
    result, predict = timed(lambda: model.predict(data.conditions(TEST)))
    inner = data.graph.incidence[:, : len(data.graph.inner)]
    laplacian = (inner.T @ inner).tocsc()
    superlu = min(timeit.repeat(lambda: splu(laplacian).solve(np.ones(laplacian.shape[0])), number=1, repeat=3))
    error = relative_error(result.fluxes, data.fluxes[TEST][data.boundary_edges])
    return {"fit, s": fit, "predict, s": predict, "error": error, "fit / SuperLU": fit / superlu}


def sensors():
    data = gpgraph.datasets.lattice(22, terminals=10)
    train = data.observe(TRAIN, vertices=data.graph.inner[::3][:150])
    _, fit = timed(lambda: gpgraph.fit(train, progress=False))
    X, Y = data.conditions(TRAIN).potentials.to_numpy(), train.fluxes.join(train.potentials.iloc[:, 20:])
    return {"fit, s": fit, "fit / SingleTaskGP": fit / timed(lambda: single_task_gp(data.graph, X, Y, X))[1]}


def net3():
    import wntr

    network = wntr.network.WaterNetworkModel(wntr.library.model_library.get_filepath("Net3"))
    graph = gpgraph.from_epanet(network)
    with tempfile.TemporaryDirectory() as folder:

        def simulate():
            return wntr.sim.EpanetSimulator(network).run_sim(file_prefix=f"{folder}/run")

        week = gpgraph.from_wntr_results(
            graph, simulate(), gauges=graph.inner[2::6], meters=["10", "335", "20", "40", "50"]
        )
        network.options.time.duration = 0
        epanet = 10 * timeit.timeit(simulate, number=100)
    model, conditions = gpgraph.fit(week[:24], progress=False), week.without_readings()[np.arange(1000) % len(week)]
    _, predict = timed(lambda: model.predict_means(conditions))
    return {"predict, s": predict, "EPANET / predict": epanet / predict}


def run(job):
    figures = (
        lattice(int(job.split("-")[1])) if job.startswith("lattice") else {"sensors": sensors, "net3": net3}[job]()
    )
    return figures | {"peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}


if __name__ == "__main__":
    for job in sys.argv[1:] or ["lattice-1000", "lattice-10000", "lattice-100000", "sensors", "net3"]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(job, pd.Series(pool.submit(run, job).result()).map("{:.3g}".format).to_dict(), flush=True)
