"""Timing a contender in a process of its own, so that its peak memory is its own too."""

import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, wait

import psutil

import gpgraph


def timed(work, *args, **kwargs):
    start = time.perf_counter()
    return work(*args, **kwargs), time.perf_counter() - start


def apart(contender, *args):
    """The figures that ``contender(*args)`` returns, and the process's peak memory, Python and torch included."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        process, peak = psutil.Process(pool.submit(_warm_up).result()), 0
        running = pool.submit(contender, *args)
        while wait([running], timeout=0.02).not_done:
            peak = max(peak, process.memory_info().rss)
        return running.result() | {"GB": peak / 2**30}


def _warm_up():
    """So that no contender pays for imports or for compiling."""
    warnings.simplefilter("ignore")
    data = gpgraph.datasets.lattice(22, terminals=2, snapshots=10)
    gpgraph.fit(data.observe(), max_rounds=1, progress=False).predict(data.conditions([0]))
    return os.getpid()
