"""EPANET on a file under a model's own training conditions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gpgraph.analysis.diagnosis.calibration import Trial
from gpgraph.data.units import valve_setting_size
from gpgraph.io.epanet.devices import of_link
from gpgraph.io.epanet.driving import STEADY, level_range, make_steady, set_level
from gpgraph.io.epanet.engine import Project, opened, set_powers
from gpgraph.io.epanet.laws import THROTTLES, usual_coefficient
from gpgraph.io.epanet.parts import Link, WaterNetwork

# The toolkit's codes.
_CONTROLS = 5
_RULES = 6
_TRIALS = 0
_ACCURACY = 1
_MULTIPLIER = 4
_FROM_COLD = 10
_ELEVATION = 0
_HEAD_PATTERN = 2
_LEVEL = 8
_DEMAND = 9
_HEAD = 10
_MINOR_LOSS = 3
_FLOW = 8
_STATUS = 11
_SETTING = 12
_SPEED_PATTERN = 15
_UNBALANCED = 1
_ACCURACIES = 1e-5, 1e-3, 1e-2  # rounding keeps some networks from the first, and few files ask for more than the last


@dataclass(frozen=True)
class Replay:
    """``sizes`` are those of the trial's units of head and flow, and ``original`` is the file that was fitted."""

    trial: Trial
    sizes: tuple[float, float]
    original: WaterNetwork

    def at_sensors(self, network: WaterNetwork) -> pd.DataFrame:
        """A steady solve for each row, which is NaN if EPANET cannot balance it. The rows replace the controls."""
        trial = self.trial
        length, flow = np.divide(self.sizes, network.units[:2])
        demands = self._demands(network) / network.units[1]
        found = []
        with opened(network.text or "", network.encoding) as project:
            nodes = {node.name: project("getnodeindex", node.name, gives="i") for node in network.nodes}
            links = {link.name: project("getlinkindex", link.name, gives="i") for link in network.links}
            parts = _make_steady(project, network, nodes, links)
            set_powers(project, network.powers)
            is_ever_closed = (trial.speeds == 0).any()
            # A pipe that only this file closes was found shut, and stays so.
            is_ever_closed[[link.name for link in self.original.links if link.status == "closed"]] = True
            changing = [link for link in network.links if link.kind != "pipe" or is_ever_closed[link.name]]
            project("openH")
            for row in trial.boundary.index:
                for name, demand in demands.loc[row].items():
                    project("setbasedemand", nodes[name], parts[name], float(demand))
                for node in (node for node in network.nodes if node.kind != "junction"):
                    _set_head(project, nodes[node.name], node.kind, trial.boundary[node.name][row] * length)
                project("initH", _FROM_COLD)
                for link in changing:
                    self._set_state(project, links[link.name], link, row, network)
                unbalanced = 0.0 if _balances(project) else np.nan
                readers = {
                    "potential": lambda name: project("getnodevalue", nodes[name], _HEAD, gives="d") / length,
                    "flux": lambda name: project("getlinkvalue", links[name], _FLOW, gives="d") / flow,
                    "inflow": lambda name: -project("getnodevalue", nodes[name], _DEMAND, gives="d") / flow,
                }
                found.append([readers[kind](name) + unbalanced for kind, name in trial.read.columns])
            project("closeH")
        return pd.DataFrame(found, columns=trial.read.columns)

    def _demands(self, network: WaterNetwork) -> pd.DataFrame:
        """The trial's in m^3/s, changed as this file changes the original's."""
        before = {node.name: node.values for node in self.original.nodes}
        factors = {}
        added = {}
        for node in (node for node in network.nodes if node.kind == "junction"):
            new = [part for part in node.values if part[1] and part[1] not in self.original.patterns]
            now, then = (sum(abs(base) for base, _ in parts) for parts in (node.values, before[node.name]))
            factors[node.name] = (now - sum(abs(base) for base, _ in new)) / then if then else 1.0
            added[node.name] = sum(base for base, _ in new)
        return pd.Series(added) - self.trial.sources * self.sizes[1] * pd.Series(factors)

    def _set_state(self, project: Project, at: int, link: Link, row: int, network: WaterNetwork) -> None:
        """A valve's setting is the row's, changed as this file changes the original's."""
        speed = float(self.trial.speeds[link.name][row])
        if link.kind == "pump":
            project("setlinkvalue", at, _SETTING, speed)
        elif speed and link.name in self.trial.settings and np.isfinite(held := self.trial.settings[link.name][row]):
            setting = link.setting + held * self.sizes[link.form == "FCV"] - self._filed_settings[link.name]
            unit = valve_setting_size(link.form, network.units[2], network.units[1])
            project("setlinkvalue", at, _SETTING, float(setting / unit))
        elif link.form != "CV":
            if link.form in THROTTLES:
                factor = self.trial.factors[link.name][row]
                project("setlinkvalue", at, _MINOR_LOSS, float(usual_coefficient(link) / factor**2))
            project("setlinkvalue", at, _STATUS, float(bool(speed)))

    @cached_property
    def _filed_settings(self) -> dict[str, float]:
        """The original's, as heads, drops and flows."""
        elevations = {node.name: node.elevation for node in self.original.nodes}
        return {link.name: of_link(link, elevations).get("setting", np.nan) for link in self.original.links}


def _make_steady(project: Project, network: WaterNetwork, nodes: dict[str, int], links: dict[str, int]) -> dict:
    """Without patterns and controls. Returns the number of a new, constant demand at each junction."""
    for what, count in (("control", _CONTROLS), ("rule", _RULES)):
        for at in reversed(project.each(count)):
            project(f"delete{what}", at)
    for option, value in ((_TRIALS, 200.0), (_MULTIPLIER, 1.0)):
        project("setoption", option, value)
    for link in (link for link in network.links if link.pattern):
        project("setlinkvalue", links[link.name], _SPEED_PATTERN, 0.0)
    project("addpattern", STEADY)
    parts = {}
    for node in network.nodes:
        if node.kind == "reservoir":
            project("setnodevalue", nodes[node.name], _HEAD_PATTERN, 0.0)
        elif node.kind == "junction":
            parts[node.name] = make_steady(project, nodes[node.name])
    return parts


def _balances(project: Project) -> bool:
    for accuracy in _ACCURACIES:
        project("setoption", _ACCURACY, accuracy)
        project("runH", gives="l")
        if project.warning != _UNBALANCED:
            return True
    return False


def _set_head(project: Project, at: int, kind: str, head: float) -> None:
    if kind == "tank":
        low, high = level_range(project, at)
        set_level(project, at, head - project.node_value(at, _ELEVATION), (low + 1e-9, high - 1e-9))
    else:
        project.set_node_value(at, _LEVEL, head)
