"""Timing a contender in a process of its own, so that its peak memory is its own too."""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import gpgraph


def timed(work, *args, **kwargs):
    start = time.perf_counter()
    return work(*args, **kwargs), time.perf_counter() - start


def apart(contender, *args):
    """The figures that ``contender(*args)`` returns, and the process's peak memory, Python and torch included."""
    # A spawned process would start from its parent's peak.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_run, contender, *args).result()


def _run(contender, *args):
    _warm_up()
    figures, peak = contender(*args), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return figures | {"GB": peak / 2 ** (30 if sys.platform == "darwin" else 20)}


def _warm_up():
    """So that no contender pays for imports or for compiling."""
    warnings.simplefilter("ignore")
    data = gpgraph.datasets.lattice(22, terminals=2, snapshots=10)
    gpgraph.fit(data.observe(), max_rounds=1, progress=False).predict(data.conditions([0]))
