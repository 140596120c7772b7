"""EPANET's networks as graphs, and WNTR's results as snapshots."""

import warnings
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.base.errors import DataWarning, InputError, listing
from gpgraph.inputs.graph import FlowGraph, layout_of
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.inputs.units import converted
from gpgraph.io.epanet import devices, wntr_model
from gpgraph.io.epanet.file import read_file
from gpgraph.io.epanet.laws import law
from gpgraph.io.epanet.parts import CALIBRATED, WaterNetwork
from gpgraph.io.epanet.schedule import as_settings, scheduled

_NO_LIMIT = 1e4  # m, or m^3/s


def from_epanet(path: str | PathLike | Any, *, encoding: str | None = None) -> FlowGraph:
    """The graph of an EPANET file, or of a WNTR model. It needs the extra ``epanet``.

    Reservoirs and tanks are the boundary, and pumps are active. Each link gets the law that the file gives it, in the
    edge columns of a stated law. A link that starts closed is closed unless the snapshots say otherwise. Laws and
    attributes are in m and m^3/s. The file's ``encoding`` is detected unless it is given.
    Regulating and check valves, tanks' limits, constant power, emitters and pressure-dependent demands get the columns
    of ``docs/reference/data.md``.
    """
    if not isinstance(path, str | PathLike) and (encoding or not hasattr(path, "junction_name_list")):
        raise InputError(f"path must name a file, or without an encoding be a WNTR model, not {type(path).__name__}.")
    network = read_file(Path(path), encoding) if isinstance(path, str | PathLike) else wntr_model.described(path)
    elevations = {node.name: node.elevation for node in network.nodes}
    vertices = [
        {"vertex": node.name, "boundary": node.kind != "junction", "kind": node.kind}
        | dict(zip("xy", node.place, strict=False))
        | {"elevation": node.elevation}
        | devices.of_node(node, network)
        for node in network.nodes
    ]
    edges = [
        {"edge": link.name, "source": link.source, "target": link.target, "kind": link.kind}
        | {"active": link.kind == "pump", "closed": link.status == "closed"}
        | law(link, network)
        | devices.of_link(link, elevations)
        | {"length": link.length, "diameter": link.diameter, "roughness": link.roughness}
        for link in network.links
    ]
    if not edges:
        raise InputError(f"{path} has no pipes. Is it an EPANET input file?")
    _warn_of_unusable_curves(path, network, edges)
    vertex_table = pd.DataFrame(vertices)
    if not vertex_table[["x", "y"]].any(axis=None):  # nodes without coordinates are at the origin
        vertex_table = vertex_table.drop(columns=["x", "y"])
    try:
        graph = FlowGraph.from_tables(pd.DataFrame(edges), vertex_table)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    layout_of(graph).epanet = _operation(network)
    return graph


def from_wntr_results(
    graph: FlowGraph, results: Any, *, gauges: Iterable[str] = (), meters: Iterable[str] = ()
) -> Snapshots:
    """What sensors would show of a WNTR simulation, in m and m^3/s, with its demands, leaks and links' states.

    Args:
        graph: From :func:`from_epanet`.
        results: What ``run_sim`` returned.
        gauges: The junctions whose head is read.
        meters: The links whose flow is read.
    """
    graph, gauges, meters = converted(graph, "si"), list(gauges), list(meters)
    layout_of(graph).vertex_positions(gauges, "gauges")
    layout_of(graph).edge_positions(meters, "meters")
    pumps = [edge for edge, active in zip(graph.edges, layout_of(graph).active, strict=True) if active]
    layout, given = layout_of(graph), results.link.get("setting")
    valves = [graph.edges[edge] for edge in layout.setting_edges if not layout.active[edge] and given is not None]
    sources, is_shut = -results.node["demand"][graph.inner], results.link["status"][graph.edges] == 0
    if layout.devices is not None and len(outlets := layout.vertex_table.index[layout.devices["outlets"]]):
        # The results have what was delivered there, and the model wants what was asked for.
        wanted = {name: layout.epanet["demands"].get(name, [(0.0, None)]) for name in outlets}
        sources[outlets] = -scheduled(layout.epanet, wanted, sources.index.rename("seconds")).to_numpy()
    if "leak_demand" in results.node:
        sources = sources - results.node["leak_demand"][graph.inner].fillna(0.0)
    if given is not None:
        fixed = given[[edge for edge in graph.edges if edge not in {*pumps, *valves}]]
        if len(moved := fixed.columns[fixed.mask(is_shut[fixed.columns]).nunique() > 1]):
            advice = "Give their settings as covariates"
            warnings.warn(
                f"The run throttles {listing(moved)}, which is not used. {advice}.", DataWarning, stacklevel=2
            )
    settings = None
    if valves:  # one that a control has fixed open has the setting 0, and must never limit
        typed, is_upper = given[valves].astype(float), layout.edge_table.regulates[valves].isin(["target", "flux"])
        typed = typed.mask((typed == 0) & (results.link["status"][valves] == 1) & is_upper, _NO_LIMIT)
        settings = as_settings(graph, typed, 1 / layout.epanet["specific_gravity"], 1.0)
    return Snapshots(
        graph,
        potentials=results.node["head"][graph.boundary + gauges],
        fluxes=results.link["flowrate"][meters],
        sources=sources,
        closed=is_shut,
        speeds=None if given is None else given[pumps].fillna(1.0),
        settings=settings,
    )


def _warn_of_unusable_curves(path: Any, network: WaterNetwork, edges: list[dict[str, Any]]) -> None:
    pairs = zip(network.links, edges, strict=True)
    if lawless := [link.name for link, edge in pairs if link.form == "HEAD" and np.isnan(edge["conductance"])]:
        message = (
            f"{path}: the curves of the pumps {listing(lawless)} do not fall, so their laws are left to be learned."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    valves = (link for link in network.links if link.form == "GPV")
    if falling := [link.name for link in valves if (np.diff([loss for _, loss in link.curve]) < 0).any()]:
        message = (
            f"{path}: where the losses of the valves {listing(falling)} fall as the flow grows, they are held level."
        )
        warnings.warn(message, DataWarning, stacklevel=3)


def _operation(network: WaterNetwork) -> dict[str, Any]:
    """What the readings' tables are completed with, as plain data that a saved model can hold."""
    reservoirs = {node.name: node.values for node in network.nodes if node.kind == "reservoir"}
    tanks = {
        node.name: tuple(node.elevation + level for level in node.levels)
        for node in network.nodes
        if node.kind == "tank"
    }
    # Some files put a reservoir's heads in its pattern, over a base head of 1.
    heads = [base * np.mean(network.patterns.get(pattern or "") or 1.0) for [(base, pattern)] in reservoirs.values()]
    copied = ("units", "specific_gravity", "patterns", "step", "start", "clock", "controlled", "text", "encoding")
    return {name: getattr(network, name) for name in copied} | {
        "head": float(np.mean([*heads, *map(np.mean, tanks.values())])),
        "law_units": (1.0, 1.0),
        "is_calibrated": CALIBRATED in (network.text or ""),
        "demands": {node.name: node.values for node in network.nodes if node.kind == "junction" and node.values},
        "reservoirs": reservoirs,
        "speeds": {link.name: [(1.0, link.pattern)] for link in network.links if link.pattern},
        "tanks": tanks,
    }
