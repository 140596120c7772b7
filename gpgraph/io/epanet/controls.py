"""What a file's controls and rules act on and what they watch. What they do is left to EPANET.

A *command* is the state in which they leave a link: ``SHUT``, ``FULLY_OPEN``, or a pump's speed or a valve's setting.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

from gpgraph.io.epanet.engine import Project

SHUT = -math.inf
FULLY_OPEN = math.inf

# The toolkit's codes.
_CONTROLS = 5
_RULES = 6
_CHECK_VALVE = 0
_PIPE = 1
_PUMP = 2
_REDUCING = 3
_SUSTAINING = 4
_GENERAL = 8
_TANK = 2
_ELEVATION = 0
_INITIAL_STATUS = 4
_INITIAL_SETTING = 5
_STATUS = 11
_SETTING = 12
_SPEED_PATTERN = 15
_OWN_STATUS = 16
_CLOSED_BY_COMMAND = 2  # unlike a pump that cannot lift, or a pipe at a full tank
_TIMER = 2
_CLOCK = 3
_IS_OPEN = 1
_IS_CLOSED = 2
_IS_ACTIVE = 2
_OF_NODE = 6
_OF_LINK = 7
_HEADS = (1, 2)
_LEVEL = 3
_LINK_STATUS = 6
_LINK_SETTING = 7
_TIME = 9
_CLOCK_TIME = 10
_NO_NUMBER = 1e9  # from this size on, a setting stands for open or closed

_NEARLY_ZERO = 1e-9  # the toolkit shows a valve without a setting as one of 0, so a true 0 is replaced by this


@dataclass
class Statement:
    """One control or rule, with links and nodes by the toolkit's indices and in the file's units.

    Attributes:
        actions: Pairs of a link and a command.
        levels: Pairs of a tank and a level at which its condition turns.
        times: The seconds since the start at which it does, as ``clock_times`` are those since midnight.
        follows_flow: Whether it also depends on pressures or flows, which only a solve tells.
    """

    actions: list[tuple[int, float]]
    levels: list[tuple[int, float]] = field(default_factory=list)
    times: list[int] = field(default_factory=list)
    clock_times: list[int] = field(default_factory=list)
    follows_flow: bool = False


class Controls:
    """Those of an open project that are not disabled, and the commands that its links are under.

    Attributes:
        commands: For each link that they act on, all that it may be under, with that of its start first.
    """

    def __init__(self, project: Project):
        self._project = project
        self._types: dict[int, int] = {}
        enabled = (at for at in project.each(_CONTROLS) if project("getcontrolenabled", at, gives="i"))
        self._simple = {at: self._control(at) for at in enabled}
        self._rules = [self._rule(at) for at in project.each(_RULES) if project("getruleenabled", at, gives="i")]
        self.has_rules = bool(self._rules)
        self.commands: dict[int, list[float]] = {}
        for statement in (*self._simple.values(), *self._rules):
            for link, command in statement.actions:
                self.commands.setdefault(link, [self._initial(link)]).append(command)

    def restrict_to(self, links: Collection[int]) -> list[Statement]:
        """Switch off the simple controls of all other links, and return the statements that act on these."""
        for at, statement in self._simple.items():
            self._project("setcontrolenabled", at, int(statement.actions[0][0] in links))
        statements = (*self._simple.values(), *self._rules)
        return [each for each in statements if any(link in links for link, _ in each.actions)]

    def has_pattern(self, link: int) -> bool:
        return self._project.link_value(link, _SPEED_PATTERN) > 0

    def drop_pattern(self, link: int) -> None:
        if self.has_pattern(link):
            self._project("setlinkvalue", link, _SPEED_PATTERN, 0.0)

    def command(self, link: int) -> float:
        """The one that the link is under now, whatever the flow has made of it."""
        kind = self._type(link)
        is_closed = self._project.link_value(link, _OWN_STATUS) == _CLOSED_BY_COMMAND
        setting = 0.0 if kind in (_CHECK_VALVE, _PIPE, _GENERAL) else self._project.link_value(link, _SETTING)
        if setting and (kind in (_REDUCING, _SUSTAINING) or not is_closed):  # those two also close by themselves
            return round(setting, 8)
        return SHUT if is_closed or kind == _PUMP else FULLY_OPEN

    def impose(self, link: int, command: float) -> None:
        kind = self._type(link)
        if kind == _CHECK_VALVE or command == self.command(link):
            return
        if math.isinf(command) or kind in (_PIPE, _GENERAL):
            self._project("setlinkvalue", link, _STATUS, float(command != SHUT))
        else:
            self._project("setlinkvalue", link, _SETTING, float(command or _NEARLY_ZERO * (kind != _PUMP)))

    def _initial(self, link: int) -> float:
        status, setting = (self._project.link_value(link, code) for code in (_INITIAL_STATUS, _INITIAL_SETTING))
        if status and (status == _IS_ACTIVE or self._type(link) == _PUMP):
            if self._needs_nudge(link, setting):
                self._project("setlinkvalue", link, _INITIAL_SETTING, _NEARLY_ZERO)
            return self._as_command(link, setting)
        return FULLY_OPEN if status else SHUT

    def _control(self, at: int) -> Statement:
        kind, link, setting, node, level = self._project("getcontrol", at, gives="iidid")
        if self._needs_nudge(link, setting):
            self._project("setcontrol", at, kind, link, _NEARLY_ZERO, node, level)
        found = Statement([(link, self._as_command(link, setting))])
        if kind in (_TIMER, _CLOCK):
            (found.times if kind == _TIMER else found.clock_times).append(int(level))
        elif self._is_tank(node):
            found.levels.append((node, level))
        else:
            found.follows_flow = True
        return found

    def _rule(self, rule: int) -> Statement:
        premises, then_actions, else_actions, _ = self._project("getrule", rule, gives="iiid")
        found = Statement([])
        for branch, count in (("then", then_actions), ("else", else_actions)):
            for at in range(1, count + 1):
                link, status, setting = self._project(f"get{branch}action", rule, at, gives="iid")
                if self._needs_nudge(link, setting):
                    self._project(f"set{branch}action", rule, at, link, status, _NEARLY_ZERO)
                if status in (_IS_OPEN, _IS_CLOSED):
                    setting = _NO_NUMBER if status == _IS_OPEN else -_NO_NUMBER
                elif abs(setting) >= _NO_NUMBER:  # STATUS IS ACTIVE, which does nothing
                    continue
                found.actions.append((link, self._as_command(link, setting)))
        for at in range(1, premises + 1):
            self._add_premise(found, rule, at)
        return found

    def _add_premise(self, found: Statement, rule: int, at: int) -> None:
        _, subject, index, variable, _, _, value = self._project("getpremise", rule, at, gives="iiiiiid")
        if variable == _TIME:  # "after" turns a second later than "from"
            found.times += [int(value), int(value) + 1]
        elif variable == _CLOCK_TIME:
            found.clock_times += [0, int(value), int(value) + 1]
        elif subject == _OF_NODE and self._is_tank(index) and variable in (*_HEADS, _LEVEL):
            floor = self._project.node_value(index, _ELEVATION) if variable in _HEADS else 0.0
            found.levels.append((index, value - floor))
        elif not (subject == _OF_LINK and variable == _LINK_STATUS and self._type(index) in (_PIPE, _PUMP)):
            found.follows_flow = True

    def _as_command(self, link: int, setting: float) -> float:
        kind = self._type(link)
        if kind == _GENERAL and abs(setting) < _NO_NUMBER:  # its setting is the number of its curve
            return FULLY_OPEN
        if setting <= -_NO_NUMBER or (kind in (_PIPE, _PUMP) and not setting):
            return SHUT
        if kind == _PIPE or setting >= _NO_NUMBER:
            return 1.0 if kind == _PUMP else FULLY_OPEN
        return round(setting, 8)

    def _needs_nudge(self, link: int, setting: float) -> bool:
        return setting == 0 and self._type(link) > _PUMP and self._type(link) != _GENERAL

    def _is_tank(self, node: int) -> bool:
        return self._project("getnodetype", node, gives="i") == _TANK

    def _type(self, link: int) -> int:
        if link not in self._types:
            self._types[link] = self._project("getlinktype", link, gives="i")
        return self._types[link]
