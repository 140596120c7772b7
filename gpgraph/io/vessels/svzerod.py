"""The input files of SimVascular's svZeroDSolver."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.data.arguments import check_choice, check_count
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.units import MMHG
from gpgraph.exceptions import InputError, listing
from gpgraph.io.room import check_room_to_read
from gpgraph.io.text.documents import read_json
from gpgraph.io.text.locking import one_at_a_time
from gpgraph.io.text.notices import notice
from gpgraph.io.vessels.cycle import conditions_at, period_of
from gpgraph.io.vessels.svzerod_blocks import NEGLIGIBLE, BlockLink, Circuit, Drive, Elements, Outlet
from gpgraph.io.vessels.svzerod_fields import constant

_PRESSURES = {"file": 1.0, "mmHg": MMHG}  # in dyn/cm^2
_GUESS_STD = 0.5  # of a logarithm
_NOTABLE = 0.01  # a stenosis's resistance at the peak flow, beside that of all outlets together
_SLOW = 0.2  # radians of the cycle that a vessel takes to fill, from which it matters where its capacity is
_SAME_PERIOD = 1e-6


@one_at_a_time
def read_svzerod(
    path: str | PathLike, frames: int = 100, *, pressure: str = "file", encoding: str | None = None
) -> Snapshots:
    """One cycle of the conditions in a 0D model's JSON file, without readings. Its ``graph`` is the network.

    Each vessel is an edge whose ``R_poiseuille``, ``stenosis_coefficient``, ``L`` and ``C`` are absolute guesses.
    A vertex has the name of its boundary condition or its junction. An inflow is a source, a pressure is a boundary,
    and a resistance or an RCR is a drain.

    Args:
        path: The file.
        frames: How many evenly spaced ones.
        pressure: ``"file"``, or ``"mmHg"`` to convert from the file's dyn/cm^2.
        encoding: That of the file, if it is neither Unicode nor Western European.
    """
    check_count(frames, "frames", least=4)
    check_choice(pressure, _PRESSURES, "pressure")
    path = Path(path)
    check_room_to_read(path, "vessels")
    content = read_json(path, encoding)
    if not content.get("vessels"):
        raise InputError(f"{path} is not an svZeroDSolver network: it has no 'vessels'.")
    try:
        circuit = Circuit(content)
        graph = _graph(circuit, _PRESSURES[pressure])
        period = _period(content, circuit, graph)
        times = pd.Series(np.arange(frames) * period / frames, pd.RangeIndex(frames, name="snapshot"))
        snapshots = Snapshots(graph, **conditions_at(graph, times), times=times, period=period)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    for doubt in _doubts(circuit):
        notice(f"{path}: {doubt}")
    return snapshots


def vessel_ends(graph: FlowGraph) -> pd.DataFrame:
    """By each edge's name as text, the ``source`` and ``target`` where the solver has its inlet and its outlet."""
    edges = layout_of(graph).edge_table.rename(index=str)
    ends = edges[["source", "target"]].copy()
    for column, end in (("source", " inlet"), ("target", " outlet")):
        is_split = (edges.index + end).isin(edges.index)
        ends.loc[is_split, column] = edges[column][edges.index[is_split] + end].to_numpy()
    return ends


def _drives(circuit: Circuit) -> list[Drive]:
    return [each for each in circuit.conditions.values() if isinstance(each, Drive)]


def _outlets(circuit: Circuit) -> dict[str, Outlet]:
    return {name: each for name, each in circuit.conditions.items() if isinstance(each, Outlet)}


def _period(content: dict, circuit: Circuit, graph: FlowGraph) -> float:
    """That of the conditions which vary. If none does, the solver still has one."""
    settings = content.get("simulation_parameters")
    stated = 0.0
    if isinstance(settings, dict) and "cardiac_period" in settings:
        stated = max(constant(settings, "cardiac_period", "the simulation parameters"), 0)
    period = period_of(graph)
    if period and stated and abs(stated / period - 1) > _SAME_PERIOD:
        raise InputError(f"Its cardiac_period is {stated:g}, but its waveforms last {period:g}. Correct either.")
    return period or stated or float(max((each.waveform.times[-1] for each in _drives(circuit)), default=0)) or 1.0


def _graph(circuit: Circuit, unit: float) -> FlowGraph:
    """``unit`` is that of the graph's pressures, in the file's."""
    links = [
        link._replace(source=circuit.vertex[link.source], target=circuit.vertex[link.target]) for link in circuit.links
    ]
    links = _with_slow_vessels_split(links, circuit)
    names = dict.fromkeys([*circuit.vertex.values(), *(end for link in links for end in (link.source, link.target))])
    vertices = pd.DataFrame([_vertex(name, circuit.conditions.get(str(name)), unit) for name in names])
    edges, vertices = FlowGraph.from_tables(pd.DataFrame([_edge(link, unit) for link in links]), vertices).to_tables()

    # The drains are edges now, and the file says how each shares its resistance.
    resistances = {link.name: link.elements.resistance for link in links}
    for name, outlet in _outlets(circuit).items():
        if outlet.capacity:
            resistances |= {f"{name} proximal": outlet.proximal, f"{name} distal": outlet.distal}
    resistance = edges["edge"].map(resistances).astype(float)
    conductance = (unit / resistance.where(resistance > 0)).fillna(edges.conductance).astype(float)
    is_free = resistance == 0
    conductance = conductance.mask(is_free, np.fmax(conductance[~is_free].max(), unit) / NEGLIGIBLE)

    is_stenosed = (edges.minor_loss > 0) & conductance.notna()
    edges = edges.assign(conductance=conductance, conductance_std=np.where(conductance.isna(), np.nan, _GUESS_STD))
    edges = edges.assign(minor_loss=edges.minor_loss.where(is_stenosed), exponent=np.where(is_stenosed, 1, np.nan))
    return FlowGraph.from_tables(edges, vertices.assign(pressure_unit="dyn/cm2" if unit == 1 else "mmHg"))


def _edge(link: BlockLink, unit: float) -> dict[str, Any]:
    """A negative value is no guess."""
    resistance, inertia, capacity, stenosis = (value if value >= 0 else np.nan for value in link.elements)
    return {
        "edge": link.name,
        "source": link.source,
        "target": link.target,
        "kind": link.kind,
        "length": link.length,
        "conductance": unit / resistance if resistance else np.nan,
        "minor_loss": stenosis / unit,
        "inertia": inertia / unit,
        "capacity": capacity * unit,
    }


def _vertex(name: Any, condition: Drive | Outlet | None, unit: float) -> dict[str, Any]:
    row = {"vertex": name, "boundary": False}
    if isinstance(condition, Drive):
        factor = 1 / unit if condition.is_pressure else condition.sign
        row |= {"boundary": condition.is_pressure, "waveform": condition.waveform.pairs(factor)}
    elif isinstance(condition, Outlet):
        row["drain_potential"] = condition.pressure / unit
        row["drain_resistance"] = (condition.proximal + condition.distal) / unit
        row["capacity"] = condition.capacity * unit
    return row


def _with_slow_vessels_split(links: list[BlockLink], circuit: Circuit) -> list[BlockLink]:
    """An edge spreads its capacity along its length, and the solver lumps it. That matters if it fills slowly."""
    periods = [each.waveform.times[-1] for each in _drives(circuit) if np.ptp(each.waveform.values)]
    if not periods:
        return links
    frequency = 2 * np.pi / min(periods)
    peak_flow, peak_drop = _peaks(circuit)

    found = []
    for link in links:
        resistance, inertia, capacity, stenosis = np.maximum(link.elements, 0)
        if stenosis:
            resistance += 2 * stenosis * min(peak_flow, np.sqrt(peak_drop / stenosis))
        lag = frequency * capacity * (resistance + frequency * inertia)
        found += _split(link) if lag > _SLOW else [link]
    return found


def _split(link: BlockLink) -> list[BlockLink]:
    """The link keeps its capacity, and so its flows. What the solver puts before or after that becomes an edge."""
    resistance, inertia, capacity, stenosis = link.elements
    before = Elements(resistance=resistance, stenosis=stenosis)
    after = Elements(inertia=inertia)
    if link.stores_first:
        before = Elements()
        after = link.elements._replace(capacity=0.0)

    store = link._replace(elements=Elements(capacity=capacity))
    outer = []
    if any(before):
        store = store._replace(source=f"{link.name} store inlet")
        outer.append(BlockLink(f"{link.name} inlet", link.source, store.source, before, link.kind))
    if any(after):
        store = store._replace(target=f"{link.name} store outlet")
        outer.append(BlockLink(f"{link.name} outlet", store.target, link.target, after, link.kind))
    return [store, *outer]


def _peaks(circuit: Circuit) -> tuple[float, float]:
    """Rough bounds on the flow through a vessel and on its drop in pressure. Either may be infinite."""
    flows = [abs(each.waveform.values).max() for each in _drives(circuit) if not each.is_pressure]
    pressures = [value for each in _drives(circuit) if each.is_pressure for value in each.waveform.values]
    outlets = _outlets(circuit).values()
    if not flows:
        return np.inf, np.ptp([0, *pressures, *(each.pressure for each in outlets)])
    conductance = sum(1 / (each.proximal + each.distal) for each in outlets)
    return sum(flows), sum(flows) / conductance if conductance else np.inf


def _doubts(circuit: Circuit) -> list[str]:
    found = [each.waveform.doubt for each in _drives(circuit) if each.waveform.doubt]
    unused = circuit.unused_conditions
    if unused:
        found.append(f"the boundary conditions {listing(unused)} are on no vessel or junction, and are not used.")

    # A calibration leaves many stenoses a little below 0.
    peak_flow, peak_drop = _peaks(circuit)
    slight = _NOTABLE * peak_drop / peak_flow**2 if 0 < peak_drop < np.inf else 0.0
    negative = [each.name for each in circuit.links if min(each.elements[:3]) < 0 or each.elements.stenosis < -slight]
    if negative:
        found.append(f"{listing(negative)} have a negative value, as a calibration may leave. It is no guess.")
    return found
