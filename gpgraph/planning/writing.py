"""Writing one draw's laws into an open EPANET project."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from gpgraph.data.units import FOOT, valve_setting_size
from gpgraph.io.epanet.engine import Project
from gpgraph.io.epanet.laws import LEAST_COEFFICIENT, THROTTLES, pump_points
from gpgraph.io.epanet.parts import HORSEPOWER
from gpgraph.planning.plan import Plan

# The toolkit's codes.
_CONTROLS = 5
_RULES = 6
_DIAMETER = 0
_LENGTH = 1
_ROUGHNESS = 2
_MINOR_LOSS = 3
_INITIAL_SETTING = 5
_POWER = 18
_VALVE_CURVE = 24
_LEAK_AREAS = (26, 27)
_NO_NUMBER = 1e9  # from this size on, a setting stands for open or closed

_UNCHANGED = 1e-6  # a departure that is rounding


class LawWriter:
    """Each link keeps its formula, and gets a factor that is exact in any of them.

    A pipe's is on its length and minor loss, a valve's on its bore, and a curve's on its flows. Leakage goes with the
    length, so its area gets the inverse.

    Attributes:
        places: EPANET's index of each of the scenario's links.
    """

    def __init__(self, project: Project, plan: Plan):
        self._project = project
        self._found = found = plan.departures
        self._network = network = plan.scenario.network
        self._links = links = plan.scenario.links
        self.places = [project("getlinkindex", link.name, gives="i") for link in links]
        self._pipes = [at for at, link in enumerate(links) if link.kind == "pipe"]
        self._others = [at for at, link in enumerate(links) if link.kind != "pipe"]

        # What a factor on the loss multiplies: pipes' columns, indices, codes, filed values, and its power.
        scaled = []
        for at in self._pipes:
            place = self.places[at]
            if plan.scenario.baseline is not plan.scenario.original:
                unit = 1e-3 * network.units[0] if network.formula == "D-W" else 1.0
                project.set_link_value(place, _ROUGHNESS, links[at].roughness / unit)
                project.set_link_value(place, _MINOR_LOSS, links[at].minor_loss)
            for code in (_LENGTH, _MINOR_LOSS, *_LEAK_AREAS):
                if value := project.link_value(place, code):
                    scaled.append((at, place, code, value, -1 if code in _LEAK_AREAS else 1))
        columns, self._pipe_places, self._codes, values, powers = zip(*scaled, strict=True) if scaled else [()] * 5
        self._pipe_values = np.array(values) * found.loss_factors[:, list(columns)] ** np.array(powers)
        self._curves: dict[int, int] = {}
        self._commands = list(_numeric_commands(project)) if found.setting_changes.any() else []

    def write(self, draw: int) -> None:
        project = self._project
        for place, code, value in zip(self._pipe_places, self._codes, self._pipe_values[draw].tolist(), strict=True):
            project.set_link_value(place, code, value)
        for at in self._others:
            (self._pump if self._links[at].kind == "pump" else self._valve)(at, draw)

    def shifted(self, at: int, draw: int, setting: float) -> float:
        """What a valve holds when it is told this setting, in the file's unit."""
        link = self._links[at]
        if link.kind != "valve" or not math.isfinite(setting):
            return setting
        _, flow, pressure = self._network.units
        moved = setting + self._found.setting_changes[draw, at] / valve_setting_size(link.form, pressure, flow)
        return float(moved if link.form in ("PRV", "PSV") else max(moved, 0.0))

    def _pump(self, at: int, draw: int) -> None:
        pump = self._links[at]
        place = self.places[at]
        if pump.form == "POWER":
            unit = 1e3 if self._network.units[0] == 1 else HORSEPOWER
            power = pump.power * max(1 + self._found.setting_changes[draw, at], 0.01)
            self._project.set_link_value(place, _POWER, power / unit)
        else:
            lift = self._found.lift_changes[draw, at]
            self._project("setheadcurveindex", place, self._curve(at, draw, pump_points(pump), lift))

    def _valve(self, at: int, draw: int) -> None:
        project = self._project
        valve = self._links[at]
        place = self.places[at]
        if valve.form == "GPV":
            project.set_link_value(place, _VALVE_CURVE, self._curve(at, draw, valve.curve, 0.0))
            return

        # The model gives even a valve without loss a little, on which the factor acts.
        factor = self._found.flux_factors[draw, at]
        least = 0.0 if abs(factor - 1) < _UNCHANGED else LEAST_COEFFICIENT
        length, flow, pressure = self._network.units
        project.set_link_value(place, _DIAMETER, valve.diameter * factor**0.5 / (1e-3 if length == 1 else FOOT / 12))
        project.set_link_value(place, _MINOR_LOSS, max(valve.minor_loss, least))
        if valve.status == "active":
            setting = valve.setting / valve_setting_size(valve.form, pressure, flow)
            setting = max(setting, least) if valve.form in THROTTLES else self.shifted(at, draw, setting)
            project.set_link_value(place, _INITIAL_SETTING, setting)
        for link, setting, assign in self._commands:
            if link == place:
                assign(self.shifted(at, draw, setting))

    def _curve(self, at: int, draw: int, points: list[tuple[float, float]], lift: float) -> int:
        """The index of the link's own curve, which is these points stretched and raised. Links may share the file's."""
        project = self._project
        if at not in self._curves:
            project("addcurve", f"gpgraph-{at}")
            self._curves[at] = project("getcurveindex", f"gpgraph-{at}", gives="i")
        length, flow, _ = self._network.units
        flows = np.array([each * self._found.flux_factors[draw, at] / flow for each, _ in points])
        heads = np.array([(each + lift) / length for _, each in points])
        project("setcurve", self._curves[at], flows, heads, len(points))
        return self._curves[at]


def _numeric_commands(project: Project) -> Iterator[tuple[int, float, Callable[[float], None]]]:
    """Each control or action of a rule that gives a setting: its link, that setting, and a function to change it."""

    def control(at: int, kind: int, link: int, node: int, level: float, setting: float) -> None:
        project("setcontrol", at, kind, link, setting, node, level)

    for at in project.each(_CONTROLS):
        kind, link, setting, node, level = project("getcontrol", at, gives="iidid")
        if abs(setting) < _NO_NUMBER and project("getcontrolenabled", at, gives="i"):
            yield link, setting, partial(control, at, kind, link, node, level)
    for rule in project.each(_RULES):
        _, then_actions, else_actions, _ = project("getrule", rule, gives="iiid")
        for branch, count in (("then", then_actions), ("else", else_actions)):
            for at in range(1, count + 1):
                link, status, setting = project(f"get{branch}action", rule, at, gives="iid")
                if abs(setting) < _NO_NUMBER:
                    yield link, setting, partial(project, f"set{branch}action", rule, at, link, status)
