"""EPANET's networks as graphs, and WNTR's results as snapshots."""

import copy
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, graph_of, layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.units import PRESSURES, converted, law_units
from gpgraph.exceptions import InputError, listing
from gpgraph.io.epanet import devices, wntr_model
from gpgraph.io.epanet.controls import FULLY_OPEN, SHUT
from gpgraph.io.epanet.file import read_file, read_network
from gpgraph.io.epanet.laws import THROTTLES, law, velocity_head
from gpgraph.io.epanet.parts import CALIBRATED, WaterNetwork
from gpgraph.io.epanet.patterns import scheduled
from gpgraph.io.epanet.settings import LinkFacts
from gpgraph.io.epanet.text import InputText
from gpgraph.io.text.locking import one_at_a_time
from gpgraph.io.text.notices import notice, quietly


@one_at_a_time
def from_epanet(path: str | PathLike | Any, *, encoding: str | None = None) -> FlowGraph:
    """The graph of an EPANET file, or of a WNTR model. It needs the extra ``epanet``.

    Reservoirs and tanks are the boundary, and pumps are active. Each link gets the law that the file gives it, in the
    edge columns of a stated law. A link that starts closed is closed unless the snapshots say otherwise. Laws and
    attributes are in m and m^3/s. The file's ``encoding`` is detected unless it is given.
    Valves, tanks' limits, constant power, emitters, leakage and pressure-dependent demands get the columns of
    ``docs/reference/data.md``.
    """
    if not isinstance(path, str | PathLike) and (encoding or not hasattr(path, "junction_name_list")):
        raise InputError(f"path must name a file, or without an encoding be a WNTR model, not {type(path).__name__}.")
    if isinstance(path, str | PathLike):
        network = read_file(Path(path), encoding)
        return graph_of_network(network, link_tags(network), path)
    tags = {name: str(link.tag) for name, link in path.links() if link.tag}
    return graph_of_network(wntr_model.described(path), tags, path)


def graph_of_network(network: WaterNetwork, tags: dict[str, str], path: Any) -> FlowGraph:
    """In m and m^3/s. ``path`` is what messages call it."""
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
    _check_curves(path, network, edges)
    edges = [edge | {"tag": tags.get(str(edge["edge"]))} for edge in edges] if tags else edges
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
    graph = converted(graph, "si")
    gauges = list(gauges)
    meters = list(meters)
    layout_of(graph).vertex_positions(gauges, "gauges")
    layout_of(graph).edge_positions(meters, "meters")
    layout = layout_of(graph)
    known = layout_of(graph).epanet
    given = results.link.get("setting")
    pumps = list(layout.edge_table.index[layout.active])
    sources = -results.node["demand"][graph.inner]
    if layout.devices is not None and len(outlets := layout.vertex_table.index[layout.devices["outlets"]]):
        # The results have what was delivered there, and the model wants what was asked for.
        wanted = {name: known["demands"].get(name, [(0.0, None)]) for name in outlets}
        sources[outlets] = -scheduled(known, wanted, sources.index.rename("seconds")).to_numpy()
    if "leak_demand" in results.node:
        is_in_graph = layout.vertex_table.reindex(graph.inner, columns=["leak_conductance"]).leak_conductance > 0
        sources = sources - results.node["leak_demand"][graph.inner].fillna(0.0) * ~is_in_graph
    return Snapshots(
        graph,
        potentials=results.node["head"][graph.boundary + gauges],
        fluxes=results.link["flowrate"][meters],
        sources=sources,
        closed=results.link["status"][graph.edges] == 0,
        speeds=None if given is None else given[pumps].fillna(1.0),
        settings=None if given is None else _settings_of_run(graph, results),
    )


def with_valves(graph: FlowGraph) -> FlowGraph:
    """The graph of a stored model that holds its file and not what that says of the valves, with this read from it."""
    layout = copy.copy(layout_of(graph))
    known = layout.epanet
    edges = layout.edge_table
    if "valves" in known or not known.get("text") or law_units(graph) is None or not (edges.kind == "valve").any():
        return graph
    with quietly():
        network = read_network(known["text"], known.get("encoding", "utf-8"), Path("The model's file"))
    layout.epanet = known | {"valves": _valves(network), "powers": network.powers}
    throttles = edges.loc[[link.name for link in network.links if link.form in THROTTLES]]
    length, flow = known["law_units"]
    coefficients = length / (throttles.conductance * flow) ** 2 / velocity_head(throttles.diameter)
    layout.edge_table = edges.assign(loss_coefficient=coefficients)
    return graph_of(layout)


def _settings_of_run(graph: FlowGraph, results: Any) -> pd.DataFrame:
    """Those of the regulating valves, and of the throttles that move."""
    layout = layout_of(graph)
    known = layout_of(graph).epanet
    is_wntrs_own = "leak_demand" in results.node
    # EPANET's output has a pressure in the file's unit, which WNTR converts only if that is psi.
    is_kpa = np.isclose(known["units"][2] * known["specific_gravity"], PRESSURES["kpa"]) and known["units"][0] == 1
    sizes = 1.0, 1.0, known["units"][2] if is_kpa and not is_wntrs_own else 1 / known["specific_gravity"]
    found = {}
    for name in layout.edge_table.index[layout.edge_table.kind == "valve"]:
        valve = LinkFacts(layout, name)
        if valve.form == "GPV" or not (valve.form or valve.held):
            continue
        status, setting = (results.link[kind][name].to_numpy(float) for kind in ("status", "setting"))
        # EPANET shows a valve that is held open as having the setting 0, whereas WNTR's own simulator keeps it.
        is_open = (status == 1) & ((setting == 0) | is_wntrs_own)
        commands = np.where(is_open, FULLY_OPEN, setting * valve.setting_size(sizes))
        commands[status == 0] = SHUT
        if valve.held or not valve.is_usual(commands):
            found[name] = valve.as_setting(commands, sizes)
    return pd.DataFrame(found, results.link["status"].index)


def link_tags(network: WaterNetwork) -> dict[str, str]:
    """Those of the file's ``[TAGS]``. They often say the material or the age."""
    lines = (words for _, words in InputText(network.text or "").lines("TAGS"))
    return {words[1]: words[2] for words in lines if len(words) > 2 and words[0].upper() == "LINK"}


def _check_curves(path: Any, network: WaterNetwork, edges: list[dict[str, Any]]) -> None:
    pairs = zip(network.links, edges, strict=True)
    lawless = [link.name for link, edge in pairs if link.form == "HEAD" and np.isnan(edge["conductance"])]
    if lawless:
        notice(f"{path}: the curves of the pumps {listing(lawless)} do not fall, so their laws are left to be learned.")
    valves = (link for link in network.links if link.form == "GPV")
    falling = [link.name for link in valves if (np.diff([loss for _, loss in sorted(link.curve)]) < 0).any()]
    if falling:
        raise InputError(
            f"{path}: the losses of the valves {listing(falling)} fall as the flow grows, so one loss would allow "
            "several flows. Give them curves that do not fall."
        )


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
        "powers": network.powers,
        "valves": _valves(network),
        **network.of_wntr,
    }


def _valves(network: WaterNetwork) -> dict[str, dict[str, Any]]:
    fields = "form", "status", "setting", "minor_loss", "curve"
    return {link.name: {name: getattr(link, name) for name in fields} for link in network.links if link.kind == "valve"}
