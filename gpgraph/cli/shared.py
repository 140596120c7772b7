"""What the commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

import pandas as pd
from matplotlib.figure import Figure

from gpgraph.data.graph import FlowGraph
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.units import converted
from gpgraph.exceptions import InputError
from gpgraph.io.epanet.day import typical_day
from gpgraph.io.folder import read_folder
from gpgraph.io.vessels.svzerod import read_svzerod
from gpgraph.io.writing import check_table_path, write_table
from gpgraph.models.conserved_graph_gp import ConservedGraphGP, load
from gpgraph.models.fitting import fit
from gpgraph.plots.saving import check_picture_path, save


def read_for_model(data: Path, graph: FlowGraph, units: str | None, **reading: Any) -> Snapshots:
    """New snapshots on a model's graph, in the units that it was fitted in."""
    own = "file" if converted(graph, "file") is graph else "si"
    if units and converted(graph, units) is not graph:
        raise InputError(
            f"The model was fitted with --units {own}. Give the readings in those units, or name each table's own, "
            "as in heads_m.csv, and leave --units out."
        )
    return read_folder(data, graph, units=units or own, **reading)


def is_network(path: Path) -> bool:
    """Whether a command was given a network's own file in place of a fitted model. Those are archives by any name."""
    return path.suffix.lower() in (".inp", ".json", ".vtp") and not is_zipfile(path)


def read_for_network(network: Path, data: Path | None, units: str | None, **reading: Any) -> Snapshots:
    """By default, the file's own conditions."""
    if data is not None:
        return read_folder(data, network, units=units or "file", **reading)
    if network.suffix.lower() == ".vtp":
        raise InputError(f"{network} holds no conditions, so name a folder of them.")
    if network.suffix.lower() == ".json":
        return read_svzerod(network, encoding=reading["encoding"])
    return typical_day(network, units or "file", reading["encoding"])


def model_and_start(
    model: Path, data: Path | None, from_last: bool, **reading: Any
) -> tuple[ConservedGraphGP, Snapshots | None]:
    """A fitted model, or that of an EPANET file before any reading; and the readings that a run starts from."""
    fitted = fit(read_for_network(model, None, **reading).without_readings()) if is_network(model) else load(model)
    if data is not None:
        return fitted, read_for_model(data, fitted.graph, **reading)
    if from_last and (is_network(model) or fitted.snapshots is None):
        raise InputError(f"{model} holds no readings to start from. Name some with --start.")
    return fitted, fitted.snapshots if from_last else None


def check_outputs(output: Path | None, plot: Path | None) -> None:
    if output:
        check_table_path(output)
    if plot:
        check_picture_path(plot)


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(6 * count, 5.5), layout="constrained")
    return figure, figure.subplots(1, count)


def deliver(
    table: pd.DataFrame, output: Path | None, plot: Path | None = None, draw: Callable[[], Figure] | None = None
) -> None:
    """Write the table and the picture, where they were asked for."""
    if plot and draw:
        save(draw(), plot)
    if output:
        write_table(table, output)
    for path in filter(None, (output, plot)):
        print(f"Wrote {path}")
