"""Reading an input file with EPANET's own parser. The numbers that name its properties are those of its toolkit."""

import re
from dataclasses import replace
from pathlib import Path

from gpgraph.data.units import FOOT, PRESSURES, UNITS, valve_setting_size
from gpgraph.exceptions import InputError
from gpgraph.io.epanet import wntr_model
from gpgraph.io.epanet.controls import Controls
from gpgraph.io.epanet.engine import EngineError, Project, library, opened
from gpgraph.io.epanet.parts import HORSEPOWER, WATER_VISCOSITY, Link, Node, WaterNetwork
from gpgraph.io.epanet.text import InputText, modernised, parameter_place
from gpgraph.io.text import decoding
from gpgraph.io.text.notices import notice

NODES = 0
LINKS = 2
_PATTERNS = 3
_ELEVATION = 0
_HEAD_PATTERN = 2
_EMITTER = 3
_TANK_DIAMETER = 17
_LEVELS = (20, 21)
_OVERFLOWS = 26
_INITIAL_LEVEL = 8
_DIAMETER, _LENGTH, _ROUGHNESS, _MINOR_LOSS, _STATUS, _SETTING = range(6)
_SPEED_PATTERN = 15
_CURVES = {"HEAD": 19, "GPV": 24, "PCV": 25}
_LEAK_AREAS = (26, 27)
_EMITTER_EXPONENT = 3
_MULTIPLIER = 4
_FORMULA = 7
_GRAVITY = 12
_VISCOSITY = 13
_DEFAULT_PATTERN = 23
_BACKFLOW = 24
_PRESSURE_UNIT = 25
_PATTERN_TIMES = 3, 4, 10
_FLOW_UNITS = ("cfs", "gpm", "mgd", "imgd", "afd", "lps", "lpm", "mld", "cmh", "cmd", "cms")
_PRESSURE_UNITS = ("psi", "kpa", "meters", "bar", "feet")
_NODE_KINDS = ("junction", "reservoir", "tank")
_LINK_KINDS = ("pipe", "pump", "valve")
_FORMS = ("CV", "", "HEAD", "PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV")
_ORIFICE = 4.8149766e-6  # EPANET's 0.6 sqrt(2 g) in feet, times the m^2 in a mm^2


def read_file(path: Path, encoding: str | None = None) -> WaterNetwork:
    return read_network(*read_saved(path, encoding), path)


def read_network(text: str, encoding: str, path: Path) -> WaterNetwork:
    """WNTR reads what EPANET refuses, such as a drawing with a loose node."""
    if library() is None:
        return replace(wntr_model.of_file(text, path), text=text, encoding=encoding)
    try:
        with opened(text, encoding) as project:
            return replace(_Reader(project, path, text).network(), encoding=encoding)
    except EngineError as complaint:
        newer = modernised(text)
        if newer != text:
            return read_network(newer, encoding, path)
        try:
            network = wntr_model.of_file(text, path)
        except InputError:
            raise InputError(f"{path} is not a valid EPANET file: {complaint}") from complaint
        if network.links:
            notice(f"EPANET refuses {path}, so WNTR read it: {complaint}")
        return replace(network, text=text, encoding=encoding)


def read_saved(path: Path, encoding: str | None = None) -> tuple[str, str]:
    """The text and its encoding."""
    text, encoding = decoding.decoded(path, encoding)
    return text.rstrip("\0\x1a"), encoding


class _Reader:
    def __init__(self, project: Project, path: Path, text: str):
        self.ask = project
        self.path = path
        flow = project("getflowunits", gives="i")
        self.is_us, self.gravity = flow < _FLOW_UNITS.index("lps"), self.option(_GRAVITY)
        self.length = FOOT if self.is_us else 1.0
        self.flow = UNITS["fluxes"][_FLOW_UNITS[flow]]
        unit = _PRESSURE_UNITS[int(self.option(_PRESSURE_UNIT))]
        is_head = unit in ("meters", "feet")
        self.pressure = PRESSURES[unit] / (1.0 if is_head else self.gravity)
        is_overruled = (unit != "psi" if self.is_us else unit == "psi") or (is_head and self.gravity != 1)
        if is_overruled and unit not in ("bar", "feet") and not re.search(r"(?im)^\s*(\[LEAKAGE|BACKFLOW)", text):
            fluid = " of the fluid itself" if is_head else ""
            older = "psi" if self.is_us else "metres of water"
            taken = f"{path}: its pressures are taken in {unit}{fluid}, as by EPANET 2.3."
            notice(f"{taken} EPANET 2.2 takes them in {older}.")
        follows_pressure, least, full, exponent = project("getdemandmodel", gives="iddd")
        self.pressure_range = (least * self.pressure, full * self.pressure, exponent) if follows_pressure else None
        self.names = {0: None} | {at: project("getpatternid", at, gives="s") for at in project.each(_PATTERNS)}
        # As written, since 2.3.5 converts kilowatts twice.
        self.text = text
        pumps = [words for _, words in InputText(text).lines("PUMPS")]
        self.powers = {words[0]: float(words[at]) for words in pumps if (at := parameter_place(words, "POWER"))}

    def network(self) -> WaterNetwork:
        ask = self.ask
        leaks = self.leaks()
        nodes = [replace(self.node(at), leak=leaks.get(at, (0.0, 0.0))) for at in ask.each(NODES)]
        step, start, clock = (float(ask("gettimeparam", code, gives="l")) for code in _PATTERN_TIMES)
        patterns = {
            name: [
                ask("getpatternvalue", at, 1 + period, gives="d")
                for period in range(ask("getpatternlen", at, gives="i"))
            ]
            for at, name in self.names.items()
            if name
        }
        return WaterNetwork(
            sorted(nodes, key=lambda node: _NODE_KINDS.index(node.kind)),
            sorted(map(self.link, ask.each(LINKS)), key=lambda link: _LINK_KINDS.index(link.kind)),
            formula=("H-W", "D-W", "C-M")[int(self.option(_FORMULA))],
            units=(self.length, self.flow, self.pressure),
            specific_gravity=self.gravity,
            emitter_exponent=self.option(_EMITTER_EXPONENT),
            viscosity=self.option(_VISCOSITY) * WATER_VISCOSITY,
            patterns=patterns,
            step=step,
            start=start,
            clock=clock,
            controlled=sorted({ask("getlinkid", at, gives="s") for at in Controls(ask).commands}),
            text=self.text,
            has_backflow=bool(self.option(_BACKFLOW)),
        )

    def node(self, at: int) -> Node:
        def value(code: int) -> float:
            return self.ask.node_value(at, code)

        try:
            x, y = self.ask("getcoord", at, gives="dd")
        except EngineError:
            x = y = 0.0
        name = self.ask("getnodeid", at, gives="s")
        kind = _NODE_KINDS[self.ask("getnodetype", at, gives="i")]
        node = Node(name, kind, value(_ELEVATION) * self.length, (x, y))
        if kind == "reservoir":  # as is a tank without a diameter, at its initial level
            head = node.elevation + value(_INITIAL_LEVEL) * self.length
            return replace(node, elevation=float("nan"), values=[(head, self.names[int(value(_HEAD_PATTERN))])])
        if kind == "tank":
            low, high = (value(code) * self.length for code in _LEVELS)
            return replace(
                node, levels=(low, high), has_size=value(_TANK_DIAMETER) > 0, overflows=bool(value(_OVERFLOWS))
            )
        demands = [
            (
                self.ask("getbasedemand", at, part, gives="d") * self.flow * self.option(_MULTIPLIER),
                self.names[self.ask("getdemandpattern", at, part, gives="i") or int(self.option(_DEFAULT_PATTERN))],
            )
            for part in range(1, self.ask("getnumdemands", at, gives="i") + 1)
        ]
        pressure = PRESSURES["psi"] / self.gravity if self.is_us else 1.0  # whatever the file's unit of pressure
        emitter = value(_EMITTER) * self.flow / pressure ** self.option(_EMITTER_EXPONENT)
        demands = [part for part in demands if part[0]]
        return replace(node, values=demands, emitter=emitter, pressure_range=self.pressure_range)

    def link(self, at: int) -> Link:
        def value(code: int) -> float:
            return self.ask.link_value(at, code)

        form = _FORMS[self.ask("getlinktype", at, gives="i")]
        kind = {"CV": "pipe", "": "pipe", "HEAD": "pump"}.get(form, "valve")
        source, target = (self.ask("getnodeid", end, gives="s") for end in self.ask("getlinknodes", at, gives="ii"))
        status = ("closed", "open", "active")[int(value(_STATUS))]
        link = Link(self.ask("getlinkid", at, gives="s"), kind, source, target, form, status)
        if form in _CURVES and (curve := int(value(_CURVES[form]))):
            across, up = (1.0, 1.0) if form == "PCV" else (self.flow, self.length)
            count = self.ask("getcurvelen", curve, gives="i")
            points = [self.ask("getcurvevalue", curve, 1 + point, gives="dd") for point in range(count)]
            link = replace(link, curve=[(x * across, y * up) for x, y in points])
        if kind == "pump":
            speed = value(_SETTING)
            power = self.powers.get(link.name, 0.0) * (HORSEPOWER if self.is_us else 1e3)
            link = replace(link, form="HEAD" if link.curve else "POWER", status=status if speed else "closed")
            return replace(link, setting=speed or 1.0, power=power, pattern=self.names[int(value(_SPEED_PATTERN))])
        diameter = value(_DIAMETER) * (FOOT / 12 if self.is_us else 1e-3)
        link = replace(link, diameter=diameter, minor_loss=value(_MINOR_LOSS))
        if form == "PCV" and status == "active" and value(_SETTING) <= 0:
            return replace(link, status="closed", setting=0.0)
        if kind == "valve":
            return replace(link, setting=value(_SETTING) * valve_setting_size(form, self.pressure, self.flow))
        unit_of_roughness = 1e-3 * self.length if self.option(_FORMULA) == 1 else 1.0
        return replace(link, length=value(_LENGTH) * self.length, roughness=value(_ROUGHNESS) * unit_of_roughness)

    def leaks(self) -> dict[int, tuple[float, float]]:
        """By junction. As in EPANET, a pipe leaks at those of its ends that are junctions, in equal parts."""
        found: dict[int, tuple[float, float]] = {}
        for at in self.ask.each(LINKS):
            area, expansion = (self.ask.link_value(at, code) for code in _LEAK_AREAS)
            if not (area or expansion):
                continue
            ends = self.ask("getlinknodes", at, gives="ii")
            junctions = [end for end in ends if _NODE_KINDS[self.ask("getnodetype", end, gives="i")] == "junction"]
            for end in junctions:
                # The areas are in mm^2 for 100 of the file's units of length, and widen with each metre of head.
                size = _ORIFICE * FOOT**0.5 * self.ask.link_value(at, _LENGTH) / 100 / len(junctions)
                fixed, widening = found.get(end, (0.0, 0.0))
                found[end] = fixed + size * area, widening + size * expansion
        return found

    def option(self, code: int) -> float:
        return self.ask("getoption", code, gives="d")
