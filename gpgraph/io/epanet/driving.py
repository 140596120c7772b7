"""EPANET's solver under the conditions of given rows, at any time."""

import math
from dataclasses import dataclass

import numpy as np

from gpgraph.io.epanet.controls import Controls
from gpgraph.io.epanet.engine import EngineError, Project
from gpgraph.io.epanet.patterns import DAY

# The toolkit's codes.
_DURATION = 0
_HYDRAULIC_STEP = 1
_PATTERN_STEP = 3
_REPORT_STEP = 5
_CLOCK_START = 10
_NOW = 11
_ELEVATION = 0
_HEAD_PATTERN = 2
_LEVEL = 8
_HEAD = 10
_LEVEL_RANGE = (20, 21)
_PATTERNS = 3
_MULTIPLIER = 4
_FROM_COLD = 10

_FOREVER = 2**31 - 1  # seconds
STEADY = "gpgraph-steady"  # a pattern of one value, since a demand without any gets the file's default

State = tuple[float, ...]  # a command for each link that is asked about
Levels = dict[int, float]


@dataclass(frozen=True)
class Read:
    """What ``count`` rows say, under the toolkit's indices and in the file's units.

    Attributes:
        levels: Of every tank, without gaps.
        heads: Of the reservoirs that do not follow the file, as ``demands`` are of such junctions.
        commands: Of links whose state is given; NaN in a row where it is not.
    """

    count: int
    levels: dict[int, np.ndarray]
    heads: dict[int, np.ndarray]
    demands: dict[int, np.ndarray]
    commands: dict[int, np.ndarray]


class Driver:
    """Opens the project's solver, to tell the commands of the ``asked`` links.

    Attributes:
        statements: The controls and rules that act on those.
        follows_flow: Whether any of their commands depends on more than levels and times.
        period: The seconds after which all patterns and the clock repeat.
        ranges: Each tank's least and greatest level, as ``initial`` has its first.
    """

    def __init__(self, project: Project, controls: Controls, asked: list[int], read: Read):
        self._project = project
        self._controls = controls
        self.asked = asked
        self.read = read
        self.statements = controls.restrict_to(asked)
        self.follows_flow = any(each.follows_flow for each in self.statements) or any(map(controls.has_pattern, asked))
        self.clock_start = project("gettimeparam", _CLOCK_START, gives="l")
        lengths = (project("getpatternlen", at, gives="i") for at in project.each(_PATTERNS))
        self.period = math.lcm(DAY, project("gettimeparam", _PATTERN_STEP, gives="l") * math.lcm(*lengths))
        self.ranges = {tank: level_range(project, tank) for tank in read.levels}
        self.initial = {tank: project.node_value(tank, _LEVEL) for tank in read.levels}
        self._floors = {tank: project.node_value(tank, _ELEVATION) for tank in read.levels}
        self._step = project("gettimeparam", _HYDRAULIC_STEP, gives="l")
        self._multiplier = project("getoption", _MULTIPLIER, gives="d")
        self._given = [link for link in read.commands if link not in asked]
        self._demands: dict[int, float] = {}

        project("addpattern", STEADY)
        self._parts = {junction: make_steady(project, junction) for junction in read.demands}
        for reservoir in read.heads:
            project.set_node_value(reservoir, _HEAD_PATTERN, 0.0)
        for link in self._given:
            controls.drop_pattern(link)
        project.set_time(_DURATION, _FOREVER)
        project.set_time(_REPORT_STEP, _FOREVER)
        project("openH")
        self.restart()

    def restart(self) -> None:
        """Put every link under its first command."""
        self._project("initH", _FROM_COLD)

    def levels(self, row: int) -> Levels:
        return {tank: levels.item(row) for tank, levels in self.read.levels.items()}

    def state(self) -> State:
        return tuple(map(self._controls.command, self.asked))

    def restore(self, state: State) -> None:
        for link, command in zip(self.asked, state, strict=True):
            self._controls.impose(link, command)

    def settle(self, now: int, row: int, moved: Levels | None = None, with_rules: bool = True) -> State:
        """The state that follows from the present one at a time, under a row's conditions but for ``moved`` tanks."""
        project = self._project
        levels = self.levels(row) | (moved or {})
        self._load(row)
        self._impose(row, list(self.read.commands))
        if with_rules and self._controls.has_rules:  # EPANET applies them only on its way to a time
            self._solve_at(max(now - 1, 0), levels)
            project.set_time(_HYDRAULIC_STEP, 1)
            project.advance()
            self._impose(row, self._given)
        self._solve_at(now, levels)
        return self.state()

    def run(self, now: int, then: int, row: int, step: int = _FOREVER) -> tuple[list[tuple[int, State]], Levels]:
        """On from a row that is settled, by at most ``step`` at a time.

        Returns each state with its first time, and the levels at the end.
        """
        project = self._project
        changes = [(now, self.state())]
        while now < then:
            project.set_time(_HYDRAULIC_STEP, min(self._step, step, then - now))
            now += max(project.advance(), 1)
            if self._controls.has_rules:  # what they do to the other links cannot be switched off
                self._impose(row, self._given)
            project.solve()
            state = self.state()
            if state != changes[-1][1]:
                changes.append((now, state))
        return changes, {tank: project.node_value(tank, _HEAD) - floor for tank, floor in self._floors.items()}

    def _solve_at(self, now: int, levels: Levels) -> None:
        for tank, level in levels.items():
            set_level(self._project, tank, level, self.ranges[tank])
        self._project.set_time(_NOW, now)
        self._project.solve()

    def _load(self, row: int) -> None:
        for reservoir, heads in self.read.heads.items():
            self._project.set_node_value(reservoir, _LEVEL, heads.item(row))
        for junction, demands in self.read.demands.items():
            if self._demands.get(junction) != demands.item(row):
                self._demands[junction] = demands.item(row)
                self._project("setbasedemand", junction, self._parts[junction], demands.item(row) / self._multiplier)

    def _impose(self, row: int, links: list[int]) -> None:
        for link in links:
            command = self.read.commands[link].item(row)
            if not math.isnan(command):
                self._controls.impose(link, command)


def make_steady(project: Project, junction: int) -> int:
    """Replace a junction's demands by one of 0 under the pattern ``STEADY``, and return its number."""
    project("adddemand", junction, 0.0, STEADY, "")
    count = project("getnumdemands", junction, gives="i")
    for part in range(1, count):
        project("setbasedemand", junction, part, 0.0)
    return count


def level_range(project: Project, tank: int) -> tuple[float, float]:
    return project.node_value(tank, _LEVEL_RANGE[0]), project.node_value(tank, _LEVEL_RANGE[1])


def set_level(project: Project, tank: int, level: float, limits: tuple[float, float]) -> None:
    """The nearest that is within the tank's limits."""
    low, high = limits
    try:
        project.set_node_value(tank, _LEVEL, min(max(level, low), high))
    except EngineError:  # rounding has put the limit itself outside
        project.set_node_value(tank, _LEVEL, min(max(level, low + 1e-9), high - 1e-9))
