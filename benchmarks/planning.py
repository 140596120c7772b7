"""Planning on a water network: python benchmarks/planning.py

speed   a hundred draws of a day, once the draws are made, beside one run of the file in EPANET's toolkit
fire    how often the 90% band of the available fire flow holds that of a simulated truth
"""

import argparse
import timeit
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import wntr

import gpgraph
from gpgraph.io.epanet.engine import opened

DAY = 24
TRUTHS = 10


def speed(path):
    model = gpgraph.fit(gpgraph.datasets.water_log(path, snapshots=DAY, gauges=16).snapshots, progress=False)
    text = Path(path).read_text()

    def solve(project):
        project.set_time(0, 3600 * DAY)
        project("openH")
        project("initH", 0)
        project.solve()
        while project.advance():
            project.solve()
        project("closeH")

    def open_and_solve():
        with opened(text) as project:
            solve(project)

    def simulate(n_jobs):
        return min(timeit.repeat(lambda: gpgraph.simulate(model, n_jobs=n_jobs, progress=False), number=1, repeat=2))

    whole = min(timeit.repeat(open_and_solve, number=1, repeat=5))
    with opened(text) as project:
        bare = min(timeit.repeat(lambda: solve(project), number=1, repeat=5))
    seconds = pd.Series({"one core": simulate(1), "default": simulate(None)})
    return pd.DataFrame({"s": seconds, "over a run of the file": seconds / whole, "over its solves": seconds / bare})


def true_network(path, log):
    """With the true roughness, and the true demands of the log's second day."""
    network = wntr.network.WaterNetworkModel(str(path))
    for name, roughness in log.roughness.items():
        network.get_link(name).roughness = roughness
    repeats = int(network.options.time.pattern_timestep // 3600)
    for _, pattern in network.patterns():
        pattern.multipliers = np.repeat(pattern.multipliers, repeats)
    network.options.time.pattern_timestep = 3600
    for name, junction in network.junctions():
        network.add_pattern(f"true-{name}", list(-1e3 * log.sources[name].to_numpy()[DAY:]))
        junction.demand_timeseries_list.clear()
        junction.demand_timeseries_list.append((1e-3, f"true-{name}"))
    return network


def fire(path):
    rows = []
    for seed in range(TRUTHS):
        log = gpgraph.datasets.water_log(path, seed=seed, snapshots=2 * DAY, gauges=8)
        found = gpgraph.fireflow(gpgraph.fit(log.snapshots[:DAY], progress=False), level=0.9, count=40, progress=False)
        day = log.snapshots[:DAY].without_readings()
        exact = true_network(path, log)
        conditions = gpgraph.Snapshots(gpgraph.from_epanet(exact), day.potentials, sources=day.sources)
        true = gpgraph.fireflow(gpgraph.fit(conditions), hour=found.attrs["hour"], errors=False).flow
        counts = found.high > 0
        inside = true.between(found.low, found.high)[counts].mean()
        rows.append({"inside": inside, "median error": (found.flow / true - 1)[counts].abs().median()})
    table = pd.DataFrame(rows)
    return table.agg(["mean", "min", "max"])


if __name__ == "__main__":
    jobs = {"speed": speed, "fire": fire}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", help="speed or fire; by default both")
    parser.add_argument("--network", type=Path, default=wntr.library.model_library.get_filepath("Net3"))
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(jobs):
        parser.error(f"there is no job {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")
    for job in options.jobs or jobs:
        print(f"\n{job}\n{jobs[job](options.network).to_string(float_format='{:.3g}'.format)}", flush=True)
