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
from gpgraph.inputs.units import MMHG
from gpgraph.io.text.decoding import read_text
from gpgraph.io.vessels.cycle import conditions_at, period_of

_PRESSURES = {"file": 1.0, "mmHg": MMHG}  # in dyn/cm^2
_BLOCKS_LEFT_OUT = ("valves", "chambers", "closed_loop_blocks", "external_solver_coupling_blocks")
_VESSELS = ("BloodVessel", "BloodVesselCRL")  # which differ in where the capacity is lumped
_PLAIN_JUNCTIONS, _LOSSY_JUNCTION = ("NORMAL_JUNCTION", "internal_junction"), "BloodVesselJunction"
_NEGLIGIBLE = 1e-4  # a junction's resistance and inertia, beside those of the vessel that it leads to
_GUESS_STD = 0.5  # of a logarithm
_NOTABLE = 0.01  # a stenosis's resistance at the peak flow, beside that of all outlets together
_KINDS = {int: "a whole number", str: "text", list: "a list", dict: "an object"}
_SIGNALS = {"FLOW": "Q", "PRESSURE": "P"}


def read_svzerod(path: str | PathLike, frames: int = 100, *, pressure: str = "file") -> Snapshots:
    """One cycle of the conditions in a 0D model's JSON file, without readings. Its ``graph`` is the network.

    Each vessel is an edge whose ``R_poiseuille``, ``stenosis_coefficient``, ``L`` and ``C`` are absolute guesses.
    A vertex has the name of its junction or its boundary condition. An inflow is a source, a pressure is a boundary,
    and a resistance or an RCR is a drain.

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
        content = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error}.") from error
    if not isinstance(content, dict) or not content.get("vessels"):
        raise InputError(f"{path} is not an svZeroDSolver network: it has no 'vessels'.")
    try:
        snapshots = (model := _Model(content, _PRESSURES[pressure])).snapshots(frames)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    if negative := model.notably_negative(snapshots):
        message = f"{path}: {listing(negative)} have a negative value, as a calibration may leave. It is no guess."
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
        self.elements, self._negative = dict[int, np.ndarray](), dict[str, float]()
        self.defined, self.conditions = dict(given), dict[str, Any]()
        vessels = _entries(content, "vessels")
        require_unique((_field(each, "vessel_id", "a vessel", int) for each in vessels), "The vessels' ids")
        for vessel in vessels:
            self._add_vessel(vessel)
        self._numbers = {edge["edge"]: edge["source"][0] for edge in self.edges}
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
        shares = dict[str, float]()
        for name, (port, condition) in self.conditions.items():
            what, vertex = f"the boundary condition {name!r}", self.vertex[port]
            kind, values = _field(condition, "bc_type", what, str), _field(condition, "bc_values", what, dict)
            if kind in _SIGNALS:
                vertices[vertex]["boundary"] = kind == "PRESSURE"
                factor = 1 / self.unit if kind == "PRESSURE" else 1.0 if port[1] == "inlet" else -1.0
                vertices[vertex]["waveform"] = _signal(values, _SIGNALS[kind], what, factor)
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
        free = [*edges.edge[np.isinf(edges.conductance)], *(name for name, value in shares.items() if not value)]
        edges["conductance"] = edges.conductance.replace(np.inf, np.nan)
        edges, points = FlowGraph.from_tables(edges, pd.DataFrame(vertices.values())).to_tables()
        own = edges["edge"].map({name: self.unit / value for name, value in shares.items() if value > 0})
        conductance = own.fillna(edges.conductance).astype(float)
        is_free = edges["edge"].isin(free)  # of resistance
        conductance = conductance.mask(is_free, np.fmax(conductance[~is_free].max(), self.unit) / _NEGLIGIBLE)
        is_stenosed = (edges.minor_loss > 0) & conductance.notna()
        edges = edges.assign(conductance=conductance, conductance_std=conductance * 0 + _GUESS_STD)
        edges = edges.assign(minor_loss=edges.minor_loss.where(is_stenosed), exponent=np.where(is_stenosed, 1, np.nan))
        graph = FlowGraph.from_tables(edges, points.assign(pressure_unit="dyn/cm2" if self.unit == 1 else "mmHg"))
        period = period_of(graph) or 1.0
        times = pd.Series(np.arange(frames) * period / frames, pd.RangeIndex(frames, name="snapshot"))
        return Snapshots(graph, **conditions_at(graph, times), times=times, period=period)

    def notably_negative(self, beat: Snapshots) -> list[str]:
        """A calibration leaves many stenoses a little below 0."""
        edges = beat.graph.to_tables()[0]
        outlets = edges.conductance[edges.kind == "distal"].sum()
        peak = beat.sources.abs().sum(axis=1).max() if outlets and not beat.sources.empty else np.nan
        return [name for name, size in self._negative.items() if not size * peak * outlets < _NOTABLE]

    def _add_vessel(self, vessel: dict) -> None:
        number = vessel["vessel_id"]
        name = str(vessel.get("vessel_name") or f"vessel {number}")
        if (kind := vessel.get("zero_d_element_type", "BloodVessel")) not in _VESSELS:
            raise InputError(f"The vessel {name!r} has the type {kind!r}, and only {listing(_VESSELS)} are read.")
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
        arriving, leaving = (self._vessels_at(junction, end, what) for end in ("inlet", "outlet"))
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
            own, beyond = _elements(values, what), self.elements.get(port[0], np.zeros(4))
            if (abs(own[:2]) > _NEGLIGIBLE * abs(beyond[:2]) + 1e-12).any() or own[3] > _NEGLIGIBLE * abs(
                beyond[0]
            ) + 1e-12:
                self.names[port] = f"{name} outlet {place}"
                self._add_edge(f"{name} to {port[0]}", hub, port, own, "junction", None)
            else:
                self.ports.add_edge(hub, port)

    def _vessels_at(self, junction: dict, end: str, what: str) -> list:
        """Newer files give them by name."""
        if f"{end}_blocks" not in junction:
            return _field(junction, f"{end}_vessels", what, list)
        names = _field(junction, f"{end}_blocks", what, list)
        if unknown := [name for name in names if not isinstance(name, str) or name not in self._numbers]:
            raise InputError(f"The blocks {listing(unknown)} of {what} are no vessels.")
        return [self._numbers[name] for name in names]

    def _add_edge(self, name: str, source: Any, target: Any, elements: np.ndarray, kind: str, length: Any) -> None:
        if (elements < 0).any():
            self._negative[name] = np.inf if (elements[:3] < 0).any() else -elements[3] / self.unit
        resistance, inertia, capacity, stenosis = np.where(elements < 0, np.nan, elements)
        self.ports.add_nodes_from([source, target])
        guesses = {
            "conductance": self.unit / resistance if resistance else np.inf,
            "minor_loss": stenosis / self.unit,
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
    return np.array(
        [_constant({key: 0} | values, key, what) for key in ("R_poiseuille", "L", "C", "stenosis_coefficient")]
    )


def _signal(entry: dict, key: str, what: str, factor: float) -> tuple[tuple[float, float], ...]:
    values = _numbers(entry, key, what)
    times = _numbers(entry, "t", what) if len(values) > 1 else np.zeros(1)
    if len(times) != len(values) or (np.diff(times) <= 0).any():
        raise InputError(f"'t' of {what} must rise, with one time for each value of {key!r}.")
    return tuple(zip((times - times[0]).tolist(), (factor * values).tolist(), strict=True))
