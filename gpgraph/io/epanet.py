"""Water networks from EPANET files, through WNTR."""

import tempfile
import warnings
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.base.errors import DataWarning, InputError, listing
from gpgraph.inputs import tables
from gpgraph.inputs.graph import FlowGraph, layout_of
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.io import epanet_devices, sheets
from gpgraph.io.epanet_laws import FOOT, law
from gpgraph.io.units import PRESSURES, converted, in_force

_NO_LIMIT = 1e4  # m, or m^3/s


def from_epanet(path: str | PathLike | Any) -> FlowGraph:
    """The graph of an EPANET file, or of a WNTR model. It needs the extra ``epanet``.

    Reservoirs and tanks are the boundary, and pumps are active. Each link gets the law that the file gives it, in the
    edge columns ``conductance``, ``conductance_std``, ``exponent``, ``lift`` and ``minor_loss``. A link that starts
    closed is closed unless the snapshots say otherwise. Laws and attributes are in m and m^3/s.
    Regulating and check valves, tanks' limits, constant power, emitters and pressure-dependent demands get the columns
    of ``docs/devices.md``.
    """
    network = read_network(Path(path)) if isinstance(path, str | PathLike) else path
    formula = network.options.hydraulic.headloss
    vertices = [
        {"vertex": name, "boundary": node.node_type != "Junction", "kind": node.node_type.lower()}
        | dict(zip("xy", node.coordinates, strict=False))
        | {"elevation": getattr(node, "elevation", np.nan)}
        | epanet_devices.of_node(node, network.options.hydraulic)
        for name, node in network.nodes()
    ]
    edges = [
        {"edge": name, "source": link.start_node_name, "target": link.end_node_name, "kind": link.link_type.lower()}
        | {"active": link.link_type == "Pump", "closed": int(link.initial_status) == 0}
        | law(link, formula)
        | epanet_devices.of_link(link, network.options.hydraulic.specific_gravity)
        | {size: getattr(link, size, np.nan) for size in ("length", "diameter", "roughness")}
        for name, link in network.links()
    ]
    if not edges:
        raise InputError(f"{path} has no pipes. Is it an EPANET input file?")
    vertex_table = pd.DataFrame(vertices)
    if not vertex_table[["x", "y"]].any(axis=None):  # WNTR puts nodes without coordinates at the origin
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
    """What sensors would show of a WNTR simulation, in m and m^3/s, with its demands and its links' states.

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
    settings = None
    if valves:  # one that a control has fixed open has the setting 0, and must never limit
        typed, is_upper = given[valves].astype(float), layout.edge_table.regulates[valves].isin(["target", "flux"])
        typed = typed.mask((typed == 0) & (results.link["status"][valves] == 1) & is_upper, _NO_LIMIT)
        settings = _settings(graph, typed, 1 / layout.epanet["specific_gravity"], 1.0)
    return Snapshots(
        graph,
        potentials=results.node["head"][graph.boundary + gauges],
        fluxes=results.link["flowrate"][meters],
        sources=sources,
        closed=is_shut,
        speeds=None if given is None else given[pumps].fillna(1.0),
        settings=settings,
    )


def heads_from_pressures(graph: FlowGraph, pressures: pd.DataFrame) -> pd.DataFrame:
    """Add each vertex's ``elevation`` to pressures in metres of water, or to tank levels."""
    pressures = tables.as_table(pressures, "pressures")
    elevation = (
        layout_of(graph)
        .vertex_table.reindex(columns=["elevation"])
        .iloc[layout_of(graph).vertex_positions(pressures.columns, "pressures"), 0]
    )
    if elevation.isna().any():
        raise InputError(f"Vertices {listing(elevation.index[elevation.isna()])} have no elevation. Give their heads.")
    return pd.DataFrame(
        tables.numbers(pressures, "pressures") + elevation.to_numpy(dtype=float), pressures.index, pressures.columns
    )


def complete(graph: FlowGraph, found: dict[str, pd.DataFrame], index: pd.Index, units: str) -> dict[str, pd.DataFrame]:
    """Turn a water engineer's tables into those of :class:`Snapshots`, with what they lack from the EPANET file."""
    found, known = dict(found), layout_of(graph).epanet
    length, flow, pressure = in_force(graph, units)

    def add(name: str, table: pd.DataFrame) -> None:
        found[name] = pd.concat([found[name], table], axis=1) if name in found else table

    for name, unit in (("pressures", pressure), ("levels", length)):
        if name in found:
            add("potentials", heads_from_pressures(graph, found.pop(name) * unit) / length)
    if "settings" in found and known:
        found["settings"] = _settings(graph, found["settings"], pressure, length)
    if "demands" in found:
        add("sources", -found.pop("demands"))
    if "demands_std" in found:
        add("sources_std", found.pop("demands_std"))
    if "status" in found:
        add("closed", 1 - found.pop("status"))
    if not known:
        return found

    def lacking(name: str, patterns: dict[str, list]) -> dict[str, list]:
        return {vertex: parts for vertex, parts in patterns.items() if vertex not in found.get(name, ())}

    tables.require_unique(found.get("potentials", ()), "The heads, pressures and levels")
    add("potentials", scheduled(known, lacking("potentials", known["reservoirs"]), index) / length)
    add("sources", -scheduled(known, lacking("sources", known["demands"]), index) / flow)
    if patterned := lacking("speeds", known.get("speeds", {})):
        add("speeds", scheduled(known, patterned, index))
    if unread := [tank for tank in known["tanks"] if tank not in found["potentials"]]:
        raise InputError(f"A boundary potential is missing for {listing(unread)}. Give each tank's level or head.")
    for tank, (low, high) in known["tanks"].items():
        heads = found["potentials"][tank] * length
        if (wrong := (heads - (low + high) / 2).abs() > (high - low) / 2 + 0.1 * (high - low) + 1).any():
            raise InputError(
                f"The head of tank {tank!r} at {listing([wrong.idxmax()])} lies outside its range, {low / length:g} to "
                f"{high / length:g}. Check the units (now {units!r}), and give a level as the kind 'level'."
            )
    if silent := [
        link
        for link in known["controlled"]
        if link not in (*found.get("closed", ()), *found.get("speeds", ()), *found.get("settings", ()))
    ]:
        warnings.warn(
            f"Controls switch the links {listing(silent)}, whose status is not given. Each keeps its first one.",
            DataWarning,
            stacklevel=3,
        )
    return found


def _settings(graph: FlowGraph, typed: pd.DataFrame, pressure: float, length: float) -> pd.DataFrame:
    """From EPANET's pressures to heads and drops, given the sizes of their units. Flows stay as they are."""
    edges, vertices = layout_of(graph).edge_table, layout_of(graph).vertex_table
    found = typed.copy()
    for name, edge in edges.reindex(columns=["regulates", "source", "target"]).loc[typed.columns].iterrows():
        if edge.regulates in ("source", "target", "drop"):
            ground = 0.0 if edge.regulates == "drop" else vertices.elevation[edge[edge.regulates]]
            found[name] = (typed[name] * pressure + ground) / length
    return found


def scheduled(known: dict[str, Any], wanted: dict[str, list], index: pd.Index) -> pd.DataFrame:
    """The file's values, in SI units, at each row's time."""
    varying = any(pattern for parts in wanted.values() for _, pattern in parts)
    steps = (
        ((_elapsed(index, known["clock"]) + known["start"]) // known["step"]).astype(int)
        if varying
        else 0 * np.arange(len(index))
    )

    def value(base: float, pattern: str | None) -> np.ndarray:
        return base * np.take(known["patterns"].get(pattern) or [1.0], steps, mode="wrap")

    return pd.DataFrame({vertex: sum(value(*part) for part in parts) for vertex, parts in wanted.items()}, index)


def _elapsed(index: pd.Index, clock: float) -> np.ndarray:
    if isinstance(index, pd.DatetimeIndex):  # the run starts at the file's clock time, before the first row
        start = (index.min() - pd.Timedelta(seconds=clock)).normalize() + pd.Timedelta(seconds=clock)
        return (index - start).total_seconds().to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        return index.total_seconds().to_numpy()
    if index.name in ("hours", "seconds") and index.dtype.kind in "if":
        return index.to_numpy() * (3600.0 if index.name == "hours" else 1.0)
    raise InputError(
        "The EPANET file's patterns need each row's time. Label the rows by timestamps, by h:mm since the start, or by "
        "numbers under the header 'hours' or 'seconds'; or give every demand."
    )


def read_network(path: Path) -> Any:
    """The WNTR model of an EPANET file, in any encoding."""
    try:
        import wntr
    except ImportError as error:
        raise InputError("Reading EPANET files needs WNTR: install gpgraph-torch with the extra 'epanet'.") from error
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    text = sheets.decode(path, (), None)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # WNTR's remarks are about simulating, and what matters is named below
        (copy := Path(folder) / path.name).write_bytes(text.encode())  # WNTR reads only UTF-8 without a mark
        try:
            return wntr.network.WaterNetworkModel(str(copy))
        except Exception as error:  # WNTR raises many kinds
            raise InputError(
                f"{path} is not a valid EPANET file: {str(error.__cause__ or error).replace(str(copy), str(path))}"
            ) from error


def _operation(network: Any) -> dict[str, Any]:
    """What :func:`complete` needs of the file, as plain data that a saved model can hold."""
    from wntr.epanet.util import FlowUnits

    hydraulic, time = network.options.hydraulic, network.options.time
    flow = FlowUnits[hydraulic.inpfile_units.upper()]
    length = FOOT if flow.is_traditional else 1.0
    default = "psi" if flow.is_traditional else "meters"
    pressure = PRESSURES.get(str(hydraulic.inpfile_pressure_units).lower(), PRESSURES[default])
    demands = {
        name: parts for name, node in network.junctions() if (parts := _demands(node, hydraulic.demand_multiplier))
    }
    reservoirs = {name: [(node.base_head, node.head_pattern_name)] for name, node in network.reservoirs()}
    tanks = {name: (node.elevation + node.min_level, node.elevation + node.max_level) for name, node in network.tanks()}
    patterns = {name: list(map(float, pattern.multipliers)) for name, pattern in network.patterns()}
    # Some files put a reservoir's heads in its pattern, over a base head of 1.
    heads = [base * np.mean(patterns.get(pattern) or 1.0) for [(base, pattern)] in reservoirs.values()]
    return {
        "head": float(np.mean([*heads, *map(np.mean, tanks.values())])),
        "units": (length, flow.factor, pressure / hydraulic.specific_gravity),
        "law_units": (1.0, 1.0),
        "specific_gravity": float(hydraulic.specific_gravity),
        "demands": demands,
        "reservoirs": reservoirs,
        "speeds": {name: [(1.0, pump.speed_pattern_name)] for name, pump in network.pumps() if pump.speed_pattern_name},
        "tanks": tanks,
        "patterns": patterns,
        "step": float(time.pattern_timestep),
        "start": float(time.pattern_start),
        "clock": float(time.start_clocktime),
        "controlled": sorted(
            {action.target()[0].name for _, control in network.controls() for action in control.actions()}
        ),
    }


def _demands(junction: Any, multiplier: float) -> list[tuple[float, str | None]]:
    return [
        (part.base_value * multiplier, part.pattern_name) for part in junction.demand_timeseries_list if part.base_value
    ]
