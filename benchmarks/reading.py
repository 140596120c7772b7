"""A year of five-minute readings, beside pandas.read_csv on the same file: python benchmarks/reading.py

The times are the processor's. To compare two versions, run this file with each on PYTHONPATH.
"""

import re
import tempfile
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import wntr

import gpgraph

TIMES = pd.date_range("2026-01-01", periods=365 * 288, freq="5min", name="time")
EUROPEAN = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}


def logged(path, gauges, meters):
    """EPANET's own day, in ft, psi and gpm, repeated with noise."""
    network = wntr.network.WaterNetworkModel(str(path))
    network.options.time.duration, network.options.time.report_timestep = 86400 - 300, 300
    run = wntr.sim.EpanetSimulator(network).run_sim(str(path.with_name("run")))
    parts = {
        "level": run.node["pressure"][network.tank_name_list] / 0.3048,
        "pressure": run.node["pressure"][network.junction_name_list[-gauges:]] / 0.70325,
        "flow": run.link["flowrate"][network.pipe_name_list[:meters]] * 15850.3,
    }
    day = pd.concat([part.add_prefix(f"{kind} ") for kind, part in parts.items()], axis=1)
    noise = np.random.default_rng(0).normal(1, 0.002, (len(TIMES), day.shape[1]))
    return pd.DataFrame(np.tile(day, (365, 1)) * noise, TIMES, day.columns).round(2)


def cases(folder):
    """For each, a graph, its log, and how that is saved."""
    paths = {name: folder / f"{name}.inp" for name in ("Net1", "Net3", "uncontrolled")}
    for name in ("Net1", "Net3"):
        paths[name].write_text(Path(wntr.library.model_library.get_filepath(name)).read_text())
    paths["uncontrolled"].write_text(re.sub(r"(?m)^ *LINK .*", "", paths["Net1"].read_text()))
    net1, net3, uncontrolled = map(gpgraph.from_epanet, paths.values())
    wide = logged(paths["Net1"], 9, 10)
    few = wide.iloc[:, ::4]
    long = few.stack().rename_axis(["time", "sensor"]).rename("value").reset_index()
    long[["kind", "name"]] = long.pop("sensor").str.split(expand=True)
    lattice = gpgraph.datasets.lattice(3).observe()
    plain = pd.concat([lattice.potentials, lattice.fluxes], axis=1)
    noise = np.random.default_rng(1).normal(0, 0.1, (len(TIMES), plain.shape[1]))
    return {
        "no EPANET file": (lattice.graph, pd.DataFrame(plain.mean().to_numpy() + noise, TIMES, plain.columns), {}),
        "Net1 without controls": (uncontrolled, wide, {}),
        "Net1, 20 sensors": (net1, wide, {}),
        "Net1, 5 sensors": (net1, few, {}),
        "Net1, with gaps": (net1, wide.mask(np.random.default_rng(2).random(wide.shape) < 0.02), {}),
        "Net1, European": (net1, wide, EUROPEAN),
        "Net1, long, 5 sensors": (net1, long.set_index("time"), {}),
        "Net3, 20 sensors": (net3, logged(paths["Net3"], 12, 5), {}),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, (graph, table, options) in cases(Path(folder)).items():
            table.round(3).to_csv(path := Path(folder) / "log.csv", **options)
            readers = partial(gpgraph.read_folder, path, graph), partial(pd.read_csv, path, **options)
            rows[name] = [min(timeit.repeat(reader, timer=time.process_time, number=1, repeat=3)) for reader in readers]
    table = pd.DataFrame(rows, ["gpgraph, s", "read_csv, s"]).T
    print(table.assign(ratio=table.iloc[:, 0] / table.iloc[:, 1]).to_string(float_format="{:.3g}".format))
