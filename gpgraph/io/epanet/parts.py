"""A water network as plain records in m and m^3/s, whichever program read it."""

from dataclasses import dataclass, field
from typing import Any

from gpgraph.data.units import FOOT

# in W and m^2/s
HORSEPOWER = 745.7
WATER_VISCOSITY = 1.1e-5 * FOOT**2
CALIBRATED = "Calibrated by gpgraph."  # the first comment of an export
Demand = tuple[float, str | None]  # a base value and its pattern


@dataclass(frozen=True)
class Node:
    """``kind`` is junction, reservoir or tank.

    Attributes:
        values: A junction's demands, or a reservoir's head.
        levels: A tank's least and greatest.
        has_size: Whether it has a diameter, without which EPANET holds its level.
        emitter: The outflow under a head of 1 m.
        leak: The ``c`` and ``e`` of a further outflow of ``(c + e * p) * sqrt(p)`` under the pressure head ``p``.
        pressure_range: The pressure heads of no and of full demand and the exponent between, if it has such.
    """

    name: str
    kind: str
    elevation: float
    place: tuple[float, float]
    values: list[Demand] = field(default_factory=list)
    levels: tuple[float, float] = (0.0, 0.0)
    has_size: bool = False
    overflows: bool = False
    emitter: float = 0.0
    leak: tuple[float, float] = (0.0, 0.0)
    pressure_range: tuple[float, float, float] | None = None


@dataclass(frozen=True)
class Link:
    """``kind`` is pipe, pump or valve.

    Attributes:
        form: ``"CV"`` for a pipe with a check valve, a pump's ``"HEAD"`` or ``"POWER"``, or a valve's type.
        status: At the start: ``"closed"``, ``"open"``, or ``"active"`` for a valve that follows its setting.
        setting: A pump's speed, or a valve's pressure head, flow, loss coefficient or percentage open.
        curve: A pump's or a general valve's heads against flow, or a positional valve's capacity against its opening.
        power: In watts.
        pattern: That of a pump's speed.
    """

    name: str
    kind: str
    source: str
    target: str
    form: str
    status: str
    length: float = float("nan")
    diameter: float = float("nan")
    roughness: float = float("nan")
    minor_loss: float = 0.0
    setting: float = 1.0
    curve: list[tuple[float, float]] = field(default_factory=list)
    power: float = 0.0
    pattern: str | None = None


@dataclass(frozen=True)
class WaterNetwork:
    """Junctions come before reservoirs and tanks, and pipes before pumps and valves.

    Attributes:
        formula: ``"H-W"``, ``"D-W"`` or ``"C-M"``.
        units: The sizes of the file's units of head, flow and pressure.
        viscosity: Kinematic.
        step: The patterns' seconds for each value, as ``start`` is where they begin and ``clock`` the time of day then.
        controlled: The links on which a control or a rule acts.
        text: The file, if there is one, and ``encoding`` the one in which it was saved.
        has_backflow: Whether emitters draw water in below zero pressure.
        of_wntr: What a WNTR model knows besides, as plain data. See :mod:`gpgraph.io.epanet.wntr_model`.
    """

    nodes: list[Node]
    links: list[Link]
    formula: str
    units: tuple[float, float, float]
    specific_gravity: float
    emitter_exponent: float
    viscosity: float
    patterns: dict[str, list[float]]
    step: float
    start: float
    clock: float
    controlled: list[str]
    text: str | None = None
    encoding: str = "utf-8"
    has_backflow: bool = True
    of_wntr: dict[str, Any] = field(default_factory=dict)

    @property
    def powers(self) -> dict[str, float]:
        """Those of the constant-power pumps, in kW or, in a file in feet, in horsepower."""
        unit = 1e3 if self.units[0] == 1 else HORSEPOWER
        return {link.name: float(link.power / unit) for link in self.links if link.form == "POWER" and link.power}
