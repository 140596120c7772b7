"""EPANET's run of one draw after another, in one open project."""

import math
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from gpgraph.data.arrays import isolated_parts
from gpgraph.data.graph import layout_of
from gpgraph.io.epanet.controls import FULLY_OPEN, SHUT, Controls
from gpgraph.io.epanet.driving import level_range, set_level
from gpgraph.io.epanet.engine import EngineError, Project, opened_for_run
from gpgraph.planning.demands import HOUR
from gpgraph.planning.plan import Plan
from gpgraph.planning.writing import LawWriter

# The toolkit's codes.
_DURATION = 0
_HYDRAULIC_STEP = 1
_PATTERN_STEP = 3
_NOW = 11
_PATTERNS = 3
_MULTIPLIER = 4
_ELEVATION = 0
_DEMAND = 9
HEAD = 10
_FLOW = 8
_STATUS = 11
_FROM_COLD = 10
_UNBALANCED = 1


class UnbalancedError(Exception):
    """Its argument is the hours since the start at which EPANET found no balance."""


class Run(NamedTuple):
    """One draw, in the file's units and the graph's order. The first four have a row for each hour.

    Attributes:
        heads: NaN where customers are cut off.
        flows: In each link.
        outflows: At each node.
        unmet: The demand of each junction that is cut off.
        lowest: Each node's least head at any of EPANET's steps; minus infinity if it was ever cut off.
        open_hours: For how long each link was open.
    """

    heads: np.ndarray
    flows: np.ndarray
    outflows: np.ndarray
    unmet: np.ndarray
    lowest: np.ndarray
    open_hours: np.ndarray


@contextmanager
def runner_of(plan: Plan) -> Iterator["Runner"]:
    network = plan.scenario.network
    with opened_for_run({"text": network.text, "encoding": network.encoding}) as project:
        yield Runner(project, plan)


class Runner:
    """EPANET would force a demand through a closed link, so that of a junction which is cut off is taken away.

    Attributes:
        nodes: EPANET's index of each vertex, less 1, as ``links`` has that of each edge.
        junctions: Those of the inner vertices.
        dry: Which of those are now without their demand.
    """

    def __init__(self, project: Project, plan: Plan):
        self.project = project
        self.plan = plan
        graph = plan.scenario.graph
        self._layout = layout_of(graph)
        self._laws = LawWriter(project, plan)
        self.links = np.array(self._laws.places) - 1
        self.nodes = np.array([project("getnodeindex", name, gives="i") for name in graph.vertices]) - 1
        self.junctions = self.nodes[self._layout.inner]
        self._statuses = np.empty(len(self.links))
        self._parts: dict[bytes, np.ndarray | None] = {}
        self.dry = self._none = np.zeros(len(self.junctions), bool)
        self._filed = plan.demands.usual + plan.demands.given
        self._wanted = self._filed

        self._step = project("gettimeparam", _HYDRAULIC_STEP, gives="l")
        self._refine_patterns()
        self._patterns = self._replace_demands()
        self._controls = Controls(project) if plan.start.commands else None
        project.set_time(_DURATION, plan.start.seconds + HOUR * (plan.hours + 1))
        for tank, head in plan.start.heads.items():
            at = project("getnodeindex", tank, gives="i")
            set_level(project, at, head - project.node_value(at, _ELEVATION), level_range(project, at))

    def run(self, draw: int, attempt: int) -> Run:
        project = self.project
        rows = self.plan.hours + 1
        heads, outflows = np.empty((2, rows, len(self.nodes)))
        flows = np.empty((rows, len(self.links)))
        unmet = np.zeros((rows, len(self.junctions)))
        now = np.empty(len(self.nodes))
        lowest = np.full(len(self.nodes), np.inf)
        open_seconds = np.zeros(len(self.links))
        was_open = np.zeros(len(self.links), bool)
        before = 0
        for seconds in self.steps(draw, attempt):
            open_seconds += was_open * (seconds - before)
            was_open = self._statuses > 0
            before = seconds
            project.node_values(HEAD, now)
            is_cut = self.cut_off(seconds)
            if is_cut is not None:
                now[self.junctions[is_cut]] = -np.inf
            np.minimum(lowest, now, out=lowest)
            row, rest = divmod(seconds, HOUR)
            if not rest:
                heads[row] = now
                project.link_values(_FLOW, flows[row])
                project.node_values(_DEMAND, outflows[row])
                if is_cut is not None:
                    period = self._period(seconds)
                    unmet[row] = self._wanted[:, period] * (is_cut & (self._filed[:, period] != 0))
        heads[np.isinf(heads)] = np.nan
        nodes, links = self.nodes, self.links
        return Run(
            heads[:, nodes], flows[:, links], outflows[:, nodes], unmet, lowest[nodes], open_seconds[links] / HOUR
        )

    def steps(self, draw: int, attempt: int) -> Generator[int, None, None]:
        """Stop after each of EPANET's solves, which include every full hour, with the seconds since the start."""
        project = self.project
        plan = self.plan
        self._write(draw, attempt)
        project("openH")
        try:
            project("initH", _FROM_COLD)
            project.set_time(_NOW, plan.start.seconds)
            self._impose_start(draw)
            self._make_dry(self._isolated())
            seconds = 0
            while True:
                if not self.balance():
                    raise UnbalancedError(seconds / HOUR)
                yield seconds
                if seconds >= HOUR * plan.hours:
                    return
                project.set_time(_HYDRAULIC_STEP, min(self._step, HOUR - seconds % HOUR))
                step = project.advance()
                if not step:
                    raise UnbalancedError(seconds / HOUR)
                seconds += step
        finally:
            project("closeH")

    def balance(self) -> bool:
        """Solve the network as it is now, again if that changes who is cut off. Returns whether it balances."""
        is_balanced = self._solve()
        is_isolated = self._isolated()
        if is_isolated is self.dry or np.array_equal(is_isolated, self.dry):
            return is_balanced

        # Without its demand a part may seem joined again, as to an empty tank. It stays dry for this step.
        self._make_dry(is_isolated)
        is_balanced = self._solve()
        further = self._isolated() | is_isolated
        if np.array_equal(further, is_isolated):
            return is_balanced
        self._make_dry(further)
        return self._solve()

    def cut_off(self, seconds: int) -> np.ndarray | None:
        """The dry junctions whose parts have customers; None if there are none. Others keep EPANET's heads."""
        if self.dry is self._none or not self._filed[self.dry].any():
            return None
        period = self._period(seconds)
        is_wet = np.ones(len(self.nodes), bool)
        is_wet[self._layout.inner[self.dry]] = False
        is_within = is_wet[self._layout.source] == is_wet[self._layout.target]
        parts = isolated_parts(self._layout, is_within)[self._layout.inner] + 1
        filed, wanted = (np.bincount(parts, table[:, period]) for table in (self._filed, self._wanted))
        # If only the drawn errors make a part a source, which a valve then traps, nobody goes without.
        is_cut = self.dry & ((filed != 0) & ((filed < 0) | (wanted >= 0)))[parts]
        return is_cut if is_cut.any() else None

    def _solve(self) -> bool:
        try:
            self.project.solve()
        except EngineError:  # its equations are singular
            return False
        return self.project.warning != _UNBALANCED

    def _isolated(self) -> np.ndarray:
        """The junctions that no open links now join to a tank or a reservoir."""
        self.project.link_values(_STATUS, self._statuses)
        key = self._statuses.tobytes()
        if key not in self._parts:
            is_isolated = isolated_parts(self._layout, self._statuses[self.links] > 0)[self._layout.inner] >= 0
            self._parts[key] = is_isolated if is_isolated.any() else None
        found = self._parts[key]
        return self._none if found is None else found

    def _make_dry(self, is_dry: np.ndarray) -> None:
        for at in np.flatnonzero(is_dry != self.dry).tolist():
            if at in self._patterns:
                self.project("setbasedemand", int(self.junctions[at]) + 1, 1, float(not is_dry[at]))
        self.dry = is_dry

    def _period(self, seconds: int) -> int:
        demands = self.plan.demands
        return (
            self.plan.start.seconds + seconds + int(self.plan.scenario.network.start)
        ) // demands.step - demands.first

    def _write(self, draw: int, attempt: int) -> None:
        self._laws.write(draw)
        self._wanted = self.plan.drawn_demands(draw, attempt) / self.plan.scenario.network.units[1]
        patterns = np.ascontiguousarray(np.roll(self._wanted, self.plan.demands.first, 1))  # EPANET's wrap round
        for at, pattern in self._patterns.items():
            self.project.set_pattern(pattern, patterns[at])

    def _impose_start(self, draw: int) -> None:
        controls = self._controls
        if controls is None:
            return
        for at, link in enumerate(self.plan.scenario.links):
            place = int(self.links[at]) + 1
            command = self.plan.start.commands.get(link.name)
            if command is not None and math.isnan(command):
                running = [each for each in controls.commands.get(place, ()) if each != SHUT]
                command = next(iter(running), FULLY_OPEN) if controls.command(place) == SHUT else None
            if command is not None:
                controls.impose(place, self._laws.shifted(at, draw, command))

    def _refine_patterns(self) -> None:
        """Give the file's patterns the demands' step."""
        network = self.plan.scenario.network
        repeats = int(network.step) // self.plan.demands.step
        if repeats > 1:
            for name, values in network.patterns.items():
                self.project.set_pattern(self.project("getpatternindex", name, gives="i"), np.repeat(values, repeats))
            self.project.set_time(_PATTERN_STEP, self.plan.demands.step)

    def _replace_demands(self) -> dict[int, int]:
        """By a single one of 1, under a pattern of the junction's own. Returns those patterns' numbers, by junction."""
        project = self.project
        found = self.plan.departures
        has_any = self._filed.any(1) | found.added_sources.any(0) | (found.stated_std[0] > 0)
        project("setoption", _MULTIPLIER, 1.0)
        patterns = len(project.each(_PATTERNS))
        numbers: dict[int, int] = {}
        for at, index in enumerate((self.junctions + 1).tolist()):
            for _ in range(project("getnumdemands", index, gives="i")):
                project("deletedemand", index, 1)
            if has_any[at]:
                project("addpattern", f"gpgraph-{at}")
                project("adddemand", index, 1.0, f"gpgraph-{at}", "")
                numbers[at] = patterns + len(numbers) + 1
        return numbers
