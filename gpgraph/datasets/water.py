"""EPANET's run of a water network that differs from its file, as a utility's does."""

import copy
import math
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.units import converted, in_force
from gpgraph.exceptions import InputError, listing
from gpgraph.io.epanet.file import read_saved
from gpgraph.io.epanet.graph import from_epanet, from_wntr_results
from gpgraph.io.epanet.patterns import scheduled
from gpgraph.io.epanet.schedule import with_facts
from gpgraph.io.epanet.settings import LinkFacts
from gpgraph.io.epanet.wntr_model import parsed
from gpgraph.io.text.locking import one_at_a_time


@dataclass(frozen=True)
class WaterLog:
    """What a utility holds, and the truth behind it. Rows are labelled by the seconds since the start.

    Attributes:
        graph: The network as its file has it.
        snapshots: The boundary's heads, the file's demands, the links' states, and the gauges' and meters' readings.
        potentials: The true head at every vertex.
        fluxes: The true flow in every link.
        sources: The true source at every junction; a demand is negative.
        roughness: Each pipe's true roughness, to set beside the graph's column of that name.
        offsets: What each gauge's datum adds to its readings.
    """

    graph: FlowGraph
    snapshots: Snapshots
    potentials: pd.DataFrame
    fluxes: pd.DataFrame
    sources: pd.DataFrame
    roughness: pd.Series
    offsets: pd.Series


@one_at_a_time
def water_log(
    network: str | PathLike | Any,
    *,
    seed: int = 0,
    snapshots: int = 48,
    step: int = 3600,
    gauges: int | Iterable[str] = 12,
    meters: Iterable[str] | None = None,
    units: str = "si",
    roughness_error: float = 0.15,
    demand_error: float = 0.15,
    demand_noise: float = 0.15,
    common_noise: float = 0.1,
    datum_error: float = 0.1,
    gauge_noise: float = 0.05,
    meter_noise: float = 0.015,
) -> WaterLog:
    """Simulate a network whose file is wrong in its roughness and demands, and read it with imperfect sensors.

    It needs the extra ``epanet``. Each error is given as a standard deviation. The true flow does not depend on which
    sensors read it.

    Args:
        network: An EPANET file, or a WNTR model, which is left unchanged.
        seed: Chooses every error.
        snapshots: The number of rows.
        step: The seconds between rows.
        gauges: The junctions whose head is read, or how many, taken evenly through the file's list.
        meters: The links whose flow is read. By default, the pumps and the links at tanks and reservoirs.
        units: Of heads and flows: ``"si"`` for m and m^3/s, or ``"file"`` for the file's own.
        roughness_error: Of the log of each pipe's roughness.
        demand_error: Of the log of each junction's demand, lasting through all rows.
        demand_noise: Relative, of each junction's demand in each row.
        common_noise: Relative, of all demands together in each row.
        datum_error: Of each gauge, lasting through all rows, in m.
        gauge_noise: Of each reading of a head, in m.
        meter_noise: Relative, of each reading of a flow.
    """
    if not all(isinstance(count, int | np.integer) and count > 0 for count in (snapshots, step)):
        raise InputError(f"snapshots and step must be whole numbers above 0, not {listing([snapshots, step])}.")
    text, encoding = read_saved(Path(network)) if isinstance(network, str | PathLike) else (None, None)
    model: Any = copy.deepcopy(network) if text is None else parsed(text, Path(network))
    graph = with_facts(from_epanet(model), text=text, encoding=encoding)
    rng = np.random.default_rng(seed)
    length, flow, _ = in_force(graph, units)
    gauges = _gauges(graph, gauges)
    meters = _main_links(graph) if meters is None else list(meters)
    known = layout_of(graph).epanet
    index = pd.Index(step * np.arange(snapshots), name="seconds")
    believed = scheduled(known, known["demands"], index)

    for _, pipe in model.pipes():
        pipe.roughness *= rng.lognormal(0, roughness_error)
    lasting = rng.lognormal(0, demand_error, believed.shape[1])
    own = rng.normal(1, demand_noise, believed.shape)
    common = rng.normal(1, common_noise, (snapshots, 1))
    factors = pd.DataFrame(lasting * own.clip(0) * common.clip(0), index, believed.columns)
    _reschedule(model, known, factors, step)
    results = _simulate(model, index, step)
    exact = from_wntr_results(graph, results, gauges=gauges, meters=meters)

    def true(table: pd.DataFrame, unit: float = 1.0) -> pd.DataFrame:
        return table.astype(float).set_axis(index).rename_axis(columns=None) / unit

    heads = true(results.node["head"][graph.vertices], length)
    flows = true(results.link["flowrate"][graph.edges], flow)
    offsets = pd.Series(rng.normal(0, datum_error, len(gauges)) / length, gauges)
    gauged = heads[gauges] + offsets + rng.normal(0, gauge_noise, (snapshots, len(gauges))) / length
    held = Snapshots(
        converted(graph, units),
        potentials=heads[graph.boundary].join(gauged),
        fluxes=flows[meters] * rng.normal(1, meter_noise, (snapshots, len(meters))),
        sources=-believed / flow,
        closed=true(exact.closed),
        speeds=true(exact.speeds),
        settings=true(exact.settings)
        / [LinkFacts(layout_of(graph), name).setting_size((length, flow, length)) for name in exact.settings],
    )
    roughness = pd.Series({name: pipe.roughness for name, pipe in model.pipes()})
    return WaterLog(held.graph, held, heads, flows, true(exact.sources, flow), roughness, offsets)


def _gauges(graph: FlowGraph, gauges: int | Iterable[str]) -> list:
    if isinstance(gauges, int | np.integer):
        count = min(int(gauges), len(graph.inner))
        return [graph.inner[(2 * place + 1) * len(graph.inner) // (2 * count)] for place in range(count)]
    gauges = list(gauges)
    layout_of(graph).vertex_positions(gauges, "gauges")
    fixed = [name for name in gauges if name in graph.boundary]
    if fixed:
        raise InputError(f"gauges names the tanks or reservoirs {listing(fixed)}, whose heads are always given.")
    return gauges


def _main_links(graph: FlowGraph) -> list:
    edges = graph.to_tables()[0]
    return list(edges.edge[edges.active | edges.source.isin(graph.boundary) | edges.target.isin(graph.boundary)])


def _reschedule(network: Any, known: dict[str, Any], factors: pd.DataFrame, step: int) -> None:
    """Multiply each junction's demand by its factor from one row to the next."""
    # EPANET has one step for all patterns, so those of reservoirs and pumps move to the finer one as well.
    clock = network.options.time
    old_step = int(known["step"])
    start = int(known["start"])
    fine = math.gcd(step, old_step, start)
    seconds = np.arange(0, factors.index[-1] + 1, fine)
    for _, pattern in network.patterns():
        if len(pattern.multipliers):
            pattern.multipliers = np.take(pattern.multipliers, (seconds + start) // old_step, mode="wrap")
    clock.pattern_timestep = fine
    clock.pattern_start = 0
    demands = scheduled(known, known["demands"], pd.Index(seconds, name="seconds"))
    demands *= factors.to_numpy()[seconds // step]
    network.options.hydraulic.demand_multiplier = 1.0
    for count, (junction, values) in enumerate(demands.items()):
        peak = values.abs().max() or 1.0  # patterns are written to six decimals, so they must be of order 1
        name = f"true-demand-{count}"
        network.add_pattern(name, list(values / peak))
        parts = network.get_node(junction).demand_timeseries_list
        parts.clear()
        parts.append((peak, name))


def _simulate(network: Any, index: pd.Index, step: int) -> Any:
    import wntr

    clock = network.options.time
    hydraulic = network.options.hydraulic
    clock.duration = int(index[-1])
    clock.report_timestep = step
    clock.report_start = 0
    clock.statistic = "NONE"
    clock.hydraulic_timestep = min(clock.hydraulic_timestep, clock.pattern_timestep)
    hydraulic.accuracy = min(hydraulic.accuracy, 1e-5)
    hydraulic.trials = max(hydraulic.trials, 200)
    network.options.quality.parameter = "NONE"
    with tempfile.TemporaryDirectory() as folder:
        try:
            return wntr.sim.EpanetSimulator(network).run_sim(str(Path(folder) / "run"), convergence_error=True)
        except (RuntimeError, wntr.epanet.exceptions.EpanetException) as error:
            raise InputError(f"EPANET cannot solve the network with these errors: {error}") from error


def write_net3_logs(folder: str | PathLike) -> None:
    """Write the tutorial's two files: a day of Net3's readings, and the next day's levels and statuses."""
    import wntr

    path = wntr.library.model_library.get_filepath("Net3")
    log = water_log(path, meters=["10", "335", "20", "40", "50"], units="file")
    held = log.snapshots
    known = layout_of(log.graph).epanet
    length, _, pressure = in_force(log.graph, "file")
    above_ground = held.potentials - log.graph.to_tables()[1].set_index("vertex").elevation / length
    conditions = {
        "level": above_ground[list(known["tanks"])].map("{:.2f}".format),
        # Besides the links under control, a full tank shuts its pipe.
        "status": held.closed.loc[:, held.closed.any()].map(lambda shut: "closed" if shut else "open"),
    }
    readings = {
        "pressure": (above_ground[log.offsets.index] * length / pressure).map("{:.2f}".format),
        "flow": held.fluxes.round().astype(int),
    }
    for name, day, kinds in (("readings", 0, conditions | readings), ("tomorrow", 1, conditions)):
        rows = [
            (pd.Timestamp("2026-06-01") + pd.Timedelta(seconds=second), kind, *entry)
            for second in held.index[24 * day : 24 * day + 24]
            for kind, table in kinds.items()
            for entry in table.loc[second].items()
        ]
        pd.DataFrame(rows, columns=["time", "kind", "name", "value"]).to_csv(
            Path(folder) / f"net3-{name}.csv", index=False, date_format="%Y-%m-%d %H:%M", lineterminator="\n"
        )
