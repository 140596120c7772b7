"""An svZeroDSolver file's vessels, junctions and conditions, as a circuit in the file's own units."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import networkx as nx

from gpgraph.data.tables import require_unique
from gpgraph.exceptions import InputError, listing
from gpgraph.io.vessels.svzerod_fields import Waveform, constant, entries, field, parameters, whole

NEGLIGIBLE = 1e-4  # a resistance or an inertia, beside those of the vessels
_BLOCKS_LEFT_OUT = ("valves", "chambers", "closed_loop_blocks", "external_solver_coupling_blocks")
_VESSELS = ("BloodVessel", "BloodVesselCRL")
_PLAIN_JUNCTIONS = ("NORMAL_JUNCTION", "internal_junction")
_LOSSY_JUNCTION = "BloodVesselJunction"
_ELEMENTS = ("R_poiseuille", "L", "C", "stenosis_coefficient")
_CONDITIONS = {"FLOW": ("Q",), "PRESSURE": ("P",), "RESISTANCE": ("R", "Pd"), "RCR": ("Rp", "C", "Rd", "Pd")}


class Elements(NamedTuple):
    resistance: float = 0.0
    inertia: float = 0.0
    capacity: float = 0.0
    stenosis: float = 0.0


class BlockLink(NamedTuple):
    """An edge between two ports. The capacity follows the resistance, unless the link ``stores_first``."""

    name: str
    source: Hashable
    target: Hashable
    elements: Elements
    kind: str
    length: Any = None
    stores_first: bool = False


class Drive(NamedTuple):
    """A pressure, or a flow that enters the network with this ``sign``."""

    waveform: Waveform
    is_pressure: bool
    sign: float


class Outlet(NamedTuple):
    proximal: float
    capacity: float
    distal: float
    pressure: float


class Circuit:
    """Each vessel has the ports ``(id, "inlet")`` and ``(id, "outlet")``, which junctions join into vertices.

    Attributes:
        links: The vessels, and then the junctions' losses.
        conditions: By their names, which are also those of their vertices.
        vertex: The name of each port's vertex.
    """

    def __init__(self, content: dict):
        others = [name for name in _BLOCKS_LEFT_OUT if content.get(name)]
        if others:
            raise InputError(
                f"Its {listing(others)} are not read: only vessels, junctions and boundary conditions are."
            )
        self.links: list[BlockLink] = []
        self.conditions: dict[str, Drive | Outlet] = {}
        self._ports = nx.Graph()
        self._names: dict[Hashable, str] = {}
        self._defined = _by_key(content, "boundary_conditions", "bc_name", "boundary condition", str)
        self._junctions = _by_key(content, "junctions", "junction_name", "junction", str)
        taken = [name for name in self._junctions if name in self._defined]
        if taken:
            raise InputError(f"The name of the junction {taken[0]!r} is taken.")

        vessels = _by_key(content, "vessels", "vessel_id", "vessel", int)
        self._vessels = {number: self._add_vessel(number, vessel) for number, vessel in vessels.items()}
        self._numbers = {link.name: number for number, link in self._vessels.items()}
        for name, junction in self._junctions.items():
            self._add_junction(name, junction)
        self.vertex = self._vertices()

    @property
    def unused_conditions(self) -> list[str]:
        return [name for name in self._defined if name not in self.conditions]

    def _add_vessel(self, number: int, vessel: dict) -> BlockLink:
        name = str(vessel.get("vessel_name") or f"vessel {number}")
        what = f"the vessel {name!r}"
        kind = vessel.get("zero_d_element_type", "BloodVessel")
        if kind not in _VESSELS:
            raise InputError(f"The vessel {name!r} has the type {kind!r}, and only {listing(_VESSELS)} are read.")
        values = parameters(vessel, "zero_d_element_values", what, _ELEMENTS)
        field(values, "R_poiseuille", what, object)
        link = BlockLink(name, (number, "inlet"), (number, "outlet"), _elements(values, what), "vessel")
        link = link._replace(length=vessel.get("vessel_length"), stores_first=kind == "BloodVesselCRL")
        self._add_link(link)

        for end, condition in field({"boundary_conditions": {}} | vessel, "boundary_conditions", what, dict).items():
            if end.startswith("_"):
                continue
            if end not in ("inlet", "outlet") or not isinstance(condition, str) or condition not in self._defined:
                raise InputError(f"The {end} of {what} has the boundary condition {condition!r}, which is not defined.")
            self._add_condition(condition, (number, end), end)
        return link

    def _add_condition(self, name: str, port: Hashable, end: str) -> None:
        """``end`` is that of the block which it is at."""
        if name in self.conditions:
            raise InputError(f"The boundary condition {name!r} is on more than one vessel or junction.")
        self.conditions[name] = _condition(self._defined[name], f"the boundary condition {name!r}", end)
        self._names[port] = name
        self._ports.add_node(port)

    def _add_junction(self, name: str, junction: dict) -> None:
        what = f"the junction {name!r}"
        kind = junction.get("junction_type", _PLAIN_JUNCTIONS[0])
        if kind not in (*_PLAIN_JUNCTIONS, _LOSSY_JUNCTION):
            raise InputError(f"The type {kind!r} of {what} is none of {listing([*_PLAIN_JUNCTIONS, _LOSSY_JUNCTION])}.")
        arriving, leaving = (self._ports_at(name, junction, end) for end in ("inlet", "outlet"))
        losses = parameters(junction, "junction_values", what, _ELEMENTS) if kind == _LOSSY_JUNCTION else {}
        if any(not isinstance(each, list) or len(each) != len(leaving) for each in losses.values()):
            raise InputError(f"The values of {what} must be lists with an entry for each outlet vessel.")

        hub = (name, "junction")
        self._names[hub] = name
        self._ports.add_node(hub)
        self._ports.add_edges_from((hub, port) for port in arriving)
        for place, port in enumerate(leaving):
            own = _elements({key: each[place] for key, each in losses.items()}, what)
            block = port[0]
            if _is_negligible(own, self._vessels[block].elements if block in self._vessels else Elements()):
                self._ports.add_edge(hub, port)
            else:
                self._names.setdefault(port, f"{name} outlet {place}")
                self._add_link(BlockLink(f"{name} to {block}", hub, port, own, "junction"))

    def _ports_at(self, name: str, junction: dict, end: str) -> list[tuple]:
        """Of the blocks at a junction's inlet or outlet: vessels by their numbers, or else any block by its name."""
        what = f"the junction {name!r}"
        facing = "outlet" if end == "inlet" else "inlet"
        if f"{end}_blocks" not in junction or junction.keys() >= {"inlet_vessels", "outlet_vessels"}:
            numbers = list(map(whole, field(junction, f"{end}_vessels", what, list)))
            unknown = [each for each in numbers if not isinstance(each, int) or each not in self._vessels]
            if unknown:
                raise InputError(f"The vessels {listing(unknown)} of {what} are not defined.")
            return [(number, facing) for number in numbers]

        ports: list[tuple] = []
        for block in field(junction, f"{end}_blocks", what, list):
            if not isinstance(block, str):
                raise InputError(f"The block {block!r} of {what} is not a name.")
            if block in self._numbers:
                ports.append((self._numbers[block], facing))
            elif block in self._defined:
                ports.append((block, "condition"))
                self._add_condition(block, ports[-1], end)
            elif block in self._junctions:
                ports.append((block, "junction"))
            else:
                raise InputError(f"The block {block!r} of {what} is no vessel, junction or boundary condition.")
        return ports

    def _add_link(self, link: BlockLink) -> None:
        self._ports.add_nodes_from([link.source, link.target])
        self.links.append(link)

    def _vertices(self) -> dict[Hashable, str]:
        """Joined ports take the name of their condition if they have just one, and else that of their junction."""
        rank = {port: place for place, port in enumerate(self._names)}
        found: dict[Hashable, str] = {}
        for ports in nx.connected_components(self._ports):
            named = [self._names[port] for port in sorted(ports & rank.keys(), key=rank.__getitem__)]
            if not named:
                vessel, end = next(iter(ports))
                raise InputError(f"The {end} of vessel {vessel} has neither a junction nor a boundary condition.")
            conditions = [name for name in named if name in self.conditions]
            vertex = conditions[0] if len(conditions) == 1 else next(x for x in named if x not in conditions)
            found |= dict.fromkeys(ports, vertex)
            if len(conditions) > 1:
                found |= self._set_apart(conditions, vertex, next(iter(ports)))
        return dict.fromkeys(self._ports, "") | found  # in the order of the ports

    def _set_apart(self, conditions: list[str], vertex: str, port: Hashable) -> dict[Hashable, str]:
        """A vertex has one condition, so each of several gets its own, at the end of a link without resistance."""
        held = [x for x in conditions if isinstance(drive := self.conditions[x], Drive) and drive.is_pressure]
        if len(held) > 1:
            raise InputError(f"The boundary conditions {listing(held)} each set the pressure of {vertex!r}.")
        self.links += [
            BlockLink(f"{vertex} to {name}", port, (name, "apart"), Elements(), "junction") for name in conditions
        ]
        return {(name, "apart"): name for name in conditions}


def _by_key(content: dict, section: str, key: str, noun: str, kind: type) -> dict[Any, dict]:
    blocks = entries(content, section)
    keys = [field(block, key, f"a {noun}", kind) for block in blocks]
    require_unique(keys, f"The {noun}s' {key.partition('_')[2]}s")
    return dict(zip(keys, blocks, strict=True))


def _elements(values: dict, what: str) -> Elements:
    return Elements(*(constant({key: 0} | values, key, what) for key in _ELEMENTS))


def _is_negligible(loss: Elements, beyond: Elements) -> bool:
    """Of a junction, beside the vessel that it leads to."""
    pairs = (loss.resistance, beyond.resistance), (loss.inertia, beyond.inertia), (loss.stenosis, beyond.resistance)
    return all(abs(own) <= NEGLIGIBLE * abs(other) + 1e-12 for own, other in pairs)


def _condition(entry: dict, what: str, end: str) -> Drive | Outlet:
    kind = field(entry, "bc_type", what, str)
    if kind not in _CONDITIONS:
        raise InputError(f"The type {kind!r} of {what} is none of {listing(_CONDITIONS)}.")
    values = parameters(entry, "bc_values", what, (*_CONDITIONS[kind], "t"))
    if kind in ("FLOW", "PRESSURE"):
        sign = -1.0 if kind == "FLOW" and end == "outlet" else 1.0
        return Drive(Waveform(values, _CONDITIONS[kind][0], what), kind == "PRESSURE", sign)

    keys = ("Rp", "C", "Rd" if kind == "RCR" else "R", "Pd")
    defaults = {"Pd": 0} if kind == "RCR" else {"Pd": 0, "Rp": 0, "C": 0}
    outlet = Outlet(*(constant(defaults | values, key, what) for key in keys))
    if min(outlet.proximal, outlet.capacity, outlet.distal) < 0:
        raise InputError(f"A resistance or the capacity of {what} is negative.")
    if not outlet.proximal + outlet.distal:
        return Drive(Waveform({"Pd": outlet.pressure}, "Pd", what), is_pressure=True, sign=1.0)
    if end == "inlet":
        raise InputError(
            f"At an inlet the solver gives {what} a negative resistance. Put it at an outlet, or give a PRESSURE "
            "and a vessel."
        )
    return outlet
