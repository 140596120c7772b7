"""A water network as it is operated, beside EPANET: python benchmarks/water.py [JOB ...] [--network FILE.inp]

The logs are those of datasets.water_log. Errors are RMS, in metres, of the next day's heads at all junctions.
"""

import argparse
import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas as pd
import tasks
import wntr
from measure import apart, timed
from toolkit import Toolkit

import gpgraph

DAY, WEEK = 24, 7 * 288


def day(network, gauges):
    """A day's fit beside SciPy's calibration, and a row's nowcast with all bands beside one steady solve."""
    log = gpgraph.datasets.water_log(network, gauges=gauges)
    table = pd.DataFrame([apart(_ours, log), apart(_theirs, network, log)], ["gpgraph", "SciPy and EPANET"])
    return table.assign(**{f"gpgraph / this, {x}": table[x]["gpgraph"] / table[x] for x in ("fit, s", "a row, ms")})


def logs(network, gauges, weeks=(1, 4)):
    """Five-minute rows."""
    log = gpgraph.datasets.water_log(network, gauges=gauges, snapshots=max(weeks) * WEEK, step=300).snapshots
    table = pd.DataFrame([apart(_fit, log[: count * WEEK]) for count in weeks], pd.Index(weeks, name="weeks"))
    return table.assign(**{f"{x} / first": table[x] / table[x].iloc[0] for x in ("fit, s", "GB")})


def week(network, gauges):
    return logs(network, gauges, [1])


def _fit(train):
    return {"fit, s": timed(gpgraph.fit, train, progress=False)[1]}


def _ours(log):
    model, fit = timed(gpgraph.fit, log.snapshots[:DAY], progress=False)
    forecast = model.predict(log.snapshots[DAY:].without_readings())
    nowcast, seconds = timed(model.predict, log.snapshots[DAY:])
    errors = {"forecast": _error(forecast.potentials, log), "nowcast": _error(nowcast.potentials, log)}
    return {"fit, s": fit, "a row, ms": 1e3 * seconds / DAY} | errors


def _theirs(network, log):
    with tempfile.TemporaryDirectory() as folder:
        toolkit, test = Toolkit(network, folder), log.snapshots[DAY:]
        before = _error(toolkit.heads(test, log.graph.inner), log)
        _, fit = timed(toolkit.calibrate, log.snapshots[:DAY])
        solve = np.median(timeit.repeat(toolkit.solve, number=20, repeat=5)) / 20
        after = _error(toolkit.heads(test, log.graph.inner), log)
    return {"fit, s": fit, "a row, ms": 1e3 * solve, "forecast": after, "the file's forecast": before}


def _error(heads, log):
    return np.sqrt(((heads - log.potentials[DAY:])[log.graph.inner].to_numpy() ** 2).mean())


JOBS = {job.__name__: job for job in (day, week, logs)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; by default day and logs")
    parser.add_argument("--network", type=Path, help="with Hazen-Williams pipes; by default Net3")
    parser.add_argument("--gauges", type=int, default=16, help="default: %(default)s")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"there is no job {', '.join(sorted(unknown))}")
    network = wntr.network.WaterNetworkModel(str(options.network)) if options.network else tasks.water_network("Net3")
    for name in options.jobs or ["day", "logs"]:
        table = JOBS[name](network, options.gauges)
        print(f"\n{name}\n{table.to_string(float_format='{:.3g}'.format, na_rep='')}", flush=True)
