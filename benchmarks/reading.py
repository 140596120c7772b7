"""A year of five-minute readings, beside pandas.read_csv on the same file: python benchmarks/reading.py"""

import tempfile
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import wntr

import gpgraph


def exports(graph):
    """Net1's tank, pressures and flows, in the ways that logs are commonly saved."""
    rng, times = np.random.default_rng(0), pd.date_range("2026-01-01", periods=365 * 288, freq="5min", name="time")
    kinds = {"level": ["2"], "pressure": graph.inner, "flow": graph.edges[:10]}
    columns = [f"{kind} {name}" for kind, names in kinds.items() for name in names]
    wide = pd.DataFrame(rng.normal(125, 5, (len(times), len(columns))).round(2), times, columns)
    long = wide.iloc[:, ::4].stack().rename_axis(["time", "sensor"]).rename("value").reset_index()
    long[["kind", "name"]] = long.pop("sensor").str.split(expand=True)
    return {
        "wide, 20 sensors": (wide, {}),
        "wide, 5 sensors": (wide.iloc[:, ::4], {}),
        "wide, with gaps": (wide.mask(rng.random(wide.shape) < 0.02), {}),
        "wide, European": (wide, {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}),
        "long, 5 sensors": (long.set_index("time"), {}),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    graph, rows = gpgraph.from_epanet(wntr.library.model_library.get_filepath("Net1")), {}
    with tempfile.TemporaryDirectory() as folder:
        for name, (table, options) in exports(graph).items():
            table.to_csv(path := Path(folder) / "log.csv", **options)
            readers = partial(gpgraph.read_folder, path, graph), partial(pd.read_csv, path, **options)
            rows[name] = [min(timeit.repeat(reader, number=1, repeat=3)) for reader in readers]
    table = pd.DataFrame(rows, ["gpgraph, s", "read_csv, s"]).T
    print(table.assign(ratio=table.iloc[:, 0] / table.iloc[:, 1]).to_string(float_format="{:.3g}".format))
