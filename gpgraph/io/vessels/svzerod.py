"""The input files of SimVascular's svZeroDSolver."""

import json
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from gpgraph.base.errors import DataWarning, InputError, listing
from gpgraph.inputs.arguments import check_choice, check_count
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.inputs.tables import require_unique
from gpgraph.io.text.decoding import decode

_PRESSURES = {"file": 1.0, "mmHg": 1333.22}  # in dyn/cm^2
_BLOCKS_LEFT_OUT = ("valves", "chambers", "closed_loop_blocks", "external_solver_coupling_blocks")
_PLAIN_JUNCTIONS, _LOSSY_JUNCTION = ("NORMAL_JUNCTION", "internal_junction"), "BloodVesselJunction"
_NEGLIGIBLE = 1e-4  # a junction's resistance and inertia, beside those of the vessel that it leads to
_KINDS = {int: "a whole number", str: "text", list: "a list", dict: "an object"}
_SIGNALS = {"FLOW": "Q", "PRESSURE": "P"}


def read_svzerod(path: str | PathLike, frames: int = 100, *, pressure: str = "file") -> Snapshots:
    """One cycle of the conditions in a 0D model's JSON file, without readings. Its ``graph`` is the network.

    Each vessel is an edge whose ``R_poiseuille``, ``L`` and ``C`` are guesses. A vertex has the name of its junction or
    its boundary condition. An inflow is a source, a pressure is a boundary, and a resistance or an RCR is a drain.

    Args:
        path: The file.
        frames: How many evenly spaced ones.
        pressure: ``"file"``, or ``"mmHg"`` to convert from the file's dyn/cm^2.
    """
    check_count(frames, "frames", least=4)
    check_choice(pressure, _PRESSURES, "pressure")
    if not (path := Path(path)).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        content = json.loads(decode(path, (), None))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error}.") from error
    if not isinstance(content, dict) or not content.get("vessels"):
        raise InputError(f"{path} is not an svZeroDSolver network: it has no 'vessels'.")
    try:
        snapshots = (model := _Model(content, _PRESSURES[pressure])).snapshots(frames)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    if model.negative:
        message = (
            f"{path}: {listing(model.negative)} have a negative value, as a calibration may leave. It is no guess."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return snapshots


class _Model:
    """Each vessel has the ports ``(id, "inlet")`` and ``(id, "outlet")``, which junctions join into vertices."""

    def __init__(self, content: dict, unit: float):
        if others := [name for name in _BLOCKS_LEFT_OUT if content.get(name)]:
            raise InputError(
                f"Its {listing(others)} are not read: only vessels, junctions and boundary conditions are."
            )
        self.unit, self.ports, self.names, self.edges = unit, nx.Graph(), dict[Any, str](), list[dict]()
        given = [
            (_field(each, "bc_name", "a boundary condition", str), each)
            for each in _entries(content, "boundary_conditions")
        ]
        require_unique((name for name, _ in given), "The boundary conditions")
        self.elements, self.negative = dict[int, np.ndarray](), list[str]()
        self.defined, self.conditions = dict(given), dict[str, Any]()
        vessels = _entries(content, "vessels")
        require_unique((_field(each, "vessel_id", "a vessel", int) for each in vessels), "The vessels' ids")
        for vessel in vessels:
            self._add_vessel(vessel)
        for junction in _entries(content, "junctions"):
            self._add_junction(junction)
        self.vertex: dict[Any, str] = {}
        for ports in nx.connected_components(self.ports):
            if not (named := [name for port, name in self.names.items() if port in ports]):
                vessel, end = next(iter(ports))
                raise InputError(f"The {end} of vessel {vessel} has neither a junction nor a boundary condition.")
            self.vertex |= dict.fromkeys(ports, named[0])

    def snapshots(self, frames: int) -> Snapshots:
        names = dict.fromkeys(self.vertex[port] for port in self.ports)
        vertices = {name: {"vertex": name, "boundary": False} for name in names}
        signals, shares = dict[str, dict]({"FLOW": {}, "PRESSURE": {}}), dict[str, float]()
        for name, (port, condition) in self.conditions.items():
            what, vertex = f"the boundary condition {name!r}", self.vertex[port]
            kind, values = _field(condition, "bc_type", what, str), _field(condition, "bc_values", what, dict)
            if kind in _SIGNALS:
                vertices[vertex]["boundary"] = kind == "PRESSURE"
                factor = 1 / self.unit if kind == "PRESSURE" else 1.0 if port[1] == "inlet" else -1.0
                signals[kind][vertex] = _signal(values, _SIGNALS[kind], what, factor)
            elif kind in ("RESISTANCE", "RCR"):
                given = {"Pd": 0} | values | ({} if kind == "RCR" else {"Rp": 0, "C": 0})
                keys = "Rp", "Rd" if kind == "RCR" else "R", "C", "Pd"
                before, after, held, level = (_constant(given, key, what) for key in keys)
                if min(before, after, held) < 0:
                    raise InputError(f"A resistance or the capacity of {what} is negative.")
                drain = {"drain_potential": level / self.unit, "drain_resistance": (before + after) / self.unit}
                vertices[vertex] |= drain | {"capacity": held * self.unit}
                shares |= {f"{vertex} proximal": before, f"{vertex} distal": after} if held else {}
            else:
                raise InputError(f"The type {kind!r} of {what} is none of 'FLOW', 'PRESSURE', 'RESISTANCE' and 'RCR'.")
        edges = pd.DataFrame(
            [edge | {end: self.vertex[edge[end]] for end in ("source", "target")} for edge in self.edges]
        )
        edges, points = FlowGraph.from_tables(edges, pd.DataFrame(vertices.values())).to_tables()
        own = edges["edge"].map({name: self.unit / value for name, value in shares.items() if value > 0})
        graph = FlowGraph.from_tables(edges.assign(conductance=own.fillna(edges.conductance).astype(float)), points)
        spans = {
            name: np.ptp(times) for each in signals.values() for name, (times, values) in each.items() if np.ptp(values)
        }
        if spans and np.ptp([*spans.values()]) > 1e-6 * max(spans.values()):
            raise InputError(f"The conditions {listing(spans)} have cycles of different lengths.")
        period = float(max(spans.values(), default=1.0))
        times, index = np.arange(frames) * period / frames, pd.RangeIndex(frames, name="snapshot")
        sources, potentials = (
            pd.DataFrame({name: np.interp(times + at[0], at, values) for name, (at, values) in each.items()}, index)
            for each in signals.values()
        )
        return Snapshots(graph, potentials, sources=sources, times=times, period=period)

    def _add_vessel(self, vessel: dict) -> None:
        number = vessel["vessel_id"]
        name = str(vessel.get("vessel_name") or f"vessel {number}")
        if (kind := vessel.get("zero_d_element_type", "BloodVessel")) != "BloodVessel":
            raise InputError(f"The vessel {name!r} has the type {kind!r}, and only 'BloodVessel' is read.")
        values, what = _field(vessel, "zero_d_element_values", f"the vessel {name!r}", dict), f"the vessel {name!r}"
        _field(values, "R_poiseuille", what, object)
        self.elements[number] = own = _elements(values, what)
        self._add_edge(name, (number, "inlet"), (number, "outlet"), own, "vessel", vessel.get("vessel_length"))
        for end, condition in _field({"boundary_conditions": {}} | vessel, "boundary_conditions", what, dict).items():
            if end not in ("inlet", "outlet") or not isinstance(condition, str) or condition not in self.defined:
                raise InputError(f"The {end} of {what} has the boundary condition {condition!r}, which is not defined.")
            if condition in self.conditions:
                raise InputError(f"The boundary condition {condition!r} is on more than one vessel.")
            self.names[number, end], self.conditions[condition] = condition, ((number, end), self.defined[condition])

    def _add_junction(self, junction: dict) -> None:
        name = _field(junction, "junction_name", "a junction", str)
        what, kind = f"the junction {name!r}", junction.get("junction_type", _PLAIN_JUNCTIONS[0])
        if kind not in (*_PLAIN_JUNCTIONS, _LOSSY_JUNCTION):
            raise InputError(f"The type {kind!r} of {what} is none of {listing([*_PLAIN_JUNCTIONS, _LOSSY_JUNCTION])}.")
        arriving, leaving = (_field(junction, f"{end}_vessels", what, list) for end in ("inlet", "outlet"))
        ports = [(each, "outlet") for each in arriving] + [(each, "inlet") for each in leaving]
        if unknown := [port[0] for port in ports if not isinstance(port[0], int) or port not in self.ports]:
            raise InputError(f"The vessels {listing(unknown)} of {what} are not defined.")
        if name in self.names.values():
            raise InputError(f"The name of {what} is taken.")
        self.ports.add_node(hub := (name, "junction"))
        self.names[hub] = name
        losses = _field(junction, "junction_values", what, dict) if kind == _LOSSY_JUNCTION else {}
        if any(not isinstance(each, list) or len(each) != len(leaving) for each in losses.values()):
            raise InputError(f"The values of {what} must be lists with an entry for each outlet vessel.")
        for place, port in enumerate(ports, -len(arriving)):
            values = {key: each[place] for key, each in losses.items() if place >= 0}
            own, beyond = _elements(values, what), self.elements.get(port[0], np.zeros(3))
            if (abs(own[:2]) > _NEGLIGIBLE * abs(beyond[:2]) + 1e-12).any():
                self.names[port] = f"{name} outlet {place}"
                self._add_edge(f"{name} to {port[0]}", hub, port, own, "junction", None)
            else:
                self.ports.add_edge(hub, port)

    def _add_edge(self, name: str, source: Any, target: Any, elements: np.ndarray, kind: str, length: Any) -> None:
        self.negative += [name] * bool((elements < 0).any())
        resistance, inertia, capacity = np.where(elements < 0, np.nan, elements)
        self.ports.add_nodes_from([source, target])
        guesses = {
            "conductance": self.unit / (resistance or np.nan),
            "inertia": inertia / self.unit,
            "capacity": capacity * self.unit,
        }
        self.edges.append({"edge": name, "source": source, "target": target, "kind": kind, "length": length} | guesses)


def _entries(content: dict, key: str) -> list[dict]:
    if not isinstance(entries := content.get(key) or [], list) or not all(isinstance(each, dict) for each in entries):
        raise InputError(f"Its {key!r} must be a list of objects.")
    return entries


def _field(entry: dict, key: str, what: str, kind: type) -> Any:
    if key not in entry or not isinstance(entry[key], kind):
        raise InputError(f"{key!r} of {what} is {'not ' + _KINDS[kind] if key in entry else 'missing'}.")
    return entry[key]


def _numbers(entry: dict, key: str, what: str) -> np.ndarray:
    given = _field(entry, key, what, object)
    values = given if isinstance(given, list) else [given]
    if not values or not all(type(value) in (int, float) and abs(value) < 1e300 for value in values):
        raise InputError(f"{key!r} of {what} must be a number or a list of numbers, not {str(given)[:40]}.")
    return np.array(values, dtype=float)


def _constant(entry: dict, key: str, what: str) -> float:
    if np.ptp(values := _numbers(entry, key, what)):
        raise InputError(f"{key!r} of {what} changes with time, which is not read.")
    return float(values[0])


def _elements(values: dict, what: str) -> np.ndarray:
    return np.array([_constant({key: 0} | values, key, what) for key in ("R_poiseuille", "L", "C")])


def _signal(entry: dict, key: str, what: str, factor: float) -> tuple[np.ndarray, np.ndarray]:
    values = _numbers(entry, key, what)
    times = _numbers(entry, "t", what) if len(values) > 1 else np.zeros(1)
    if len(times) != len(values) or (np.diff(times) <= 0).any():
        raise InputError(f"'t' of {what} must rise, with one time for each value of {key!r}.")
    return times, factor * values
