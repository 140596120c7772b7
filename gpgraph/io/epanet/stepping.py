"""Following EPANET's controls through the rows of a log.

A pump that stops at a level makes that level turn, so hardly any row shows it reached. EPANET therefore runs on from
one row to a later one, where its tanks are put back to what was read. Such a *leg* is about an hour long, or one step
of a slower log, and it is passed over if no control can act in it. A *mark* is a level that a control watches.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpgraph.io.epanet.controls import SHUT
from gpgraph.io.epanet.driving import Driver, Levels, State
from gpgraph.io.epanet.patterns import DAY

# in seconds
_LEG = 3600
_LONGEST_LEG = 7 * DAY
_MEMORY = 1000  # rows to look back on, after which the tanks' rates count as known
_AT_MARK = 2e-3  # rules compare to a thousandth
_AS_LOGGED = 0.011  # a level is rounded by no more
_REACH = 1.5  # how far a tank may move, over the most that it has moved in as long
_SLIGHT = 0.01  # of a tank's range: a miss that says nothing of its pumps
_WRONG = 0.5  # a leg's miss, over the tank's move, from which other states are tried
_BETTER = 1 / 3  # the share of that miss which another state may leave


class Leg(NamedTuple):
    """From a ``row`` to the row ``end``, at the seconds ``now`` and ``then``."""

    row: int
    end: int
    now: int
    then: int


class Stepper:
    """Finds the commands of a driver's asked links in each row.

    Attributes:
        undecided: The links whose state in some row depends on where a tank was before, which nothing shows.
    """

    def __init__(self, driver: Driver):
        self._driver = driver
        self._read = driver.read
        self._marks: dict[int, list[float]] = {}
        for tank, level in sorted({mark for each in driver.statements for mark in each.levels}):
            self._marks.setdefault(tank, []).append(level)
        self._rates = dict.fromkeys(driver.ranges if driver.follows_flow else self._marks, 0.0)
        self._slight = {tank: _SLIGHT * (high - low) + _AT_MARK for tank, (low, high) in driver.ranges.items()}
        self._jumps = {tank: abs(np.diff(self._read.levels[tank])).tolist() for tank in self._rates}
        self._watched: dict[State, set[tuple[int, float]]] = {}
        self.undecided: set[int] = set()

    def separately(self) -> np.ndarray:
        """``rows x asked`` commands, with each row as the first of a run."""
        levels = list(self._read.levels.values()) if self._driver.follows_flow else self._sides()
        deciding = np.transpose([np.zeros(self._read.count), *levels, *self._given()])
        _, rows, alike = np.unique(deciding, axis=0, return_index=True, return_inverse=True)
        found = []
        for row in rows.tolist():
            self._driver.restart()
            found.append(self._driver.settle(1, row))
            self._note_undecided(1, row)
        return np.array(found)[alike.ravel()]

    def through(self, seconds: np.ndarray) -> np.ndarray:
        """``rows x asked`` commands, for rows at these whole seconds, which do not fall and are not negative."""
        starts = self._leg_starts(seconds)
        ends = np.r_[starts[1:], starts[-1]]
        instants = self._instants(seconds[starts])
        is_timed = instants.searchsorted(seconds[ends], "right") > instants.searchsorted(seconds[starts] - _LEG)
        is_new = _changes([each[starts] for each in self._given()], len(starts))
        is_early = seconds[starts] < seconds[0] + DAY  # which shows how fast the tanks move
        is_due = is_timed | is_new | is_early

        found = np.full((len(seconds), len(self._driver.asked)), np.nan)
        state = self._catch_up(instants[instants < seconds[0]], 0)
        last: Levels = {}  # where EPANET had the tanks when it last ran
        is_restless = False
        calm: set[tuple | None] = set()  # the cases in which controls on the flow did nothing
        legs = map(Leg, starts.tolist(), ends.tolist(), seconds[starts].tolist(), seconds[ends].tolist())
        for leg, must_run, has_jumped in zip(legs, is_due.tolist(), is_new.tolist(), strict=True):
            case = self._case(state, leg) if self._driver.follows_flow else None
            is_untried = self._driver.follows_flow and case not in calm
            if not (must_run or is_restless or is_untried or self._may_act(state, last, leg)):
                continue
            self._enter(leg, last, has_jumped, is_all=leg.then == seconds[-1])
            if leg.then - leg.now > _LONGEST_LEG:
                found[leg.row] = self._driver.state()
                state = self._catch_up(instants[(instants > leg.now) & (instants < leg.then)], leg.end)
                last = {}
                is_restless = True
                continue
            changes, last = self._best_run(leg)
            for time, changed in changes:
                found[leg.row + seconds[leg.row : leg.end + 1].searchsorted(time) : leg.end + 1] = changed
            is_restless = any(changed != state for _, changed in changes)
            if case and not is_restless:
                calm.add(case)
            state = changes[-1][1]
        return found[np.maximum.accumulate(np.where(np.isnan(found[:, 0]), 0, np.arange(len(found))))]

    def _enter(self, leg: Leg, last: Levels, has_jumped: bool, is_all: bool) -> None:
        """Settle a leg's first row. The rules have seen that time already, unless the row is news to them."""
        levels = self._driver.levels(leg.row)
        initial = self._driver.initial
        # At the start of the file's own run, EPANET has applied no rule yet.
        is_start = not leg.now and all(abs(levels[tank] - initial[tank]) < _AS_LOGGED for tank in levels)
        has_jumped = has_jumped or not last or any(self._has_passed(tank, last, levels) for tank in self._marks)
        self._driver.settle(leg.now, leg.row, with_rules=has_jumped and not is_start)
        if is_all and not (leg.row or is_start) and leg.then - leg.now < _LEG:
            self._note_undecided(leg.now, leg.row)

    def _best_run(self, leg: Leg) -> tuple[list[tuple[int, State]], Levels]:
        """The leg's run from the state that the tanks' moves bear out.

        If a tank goes its own way, a control has acted unseen, or has acted in the run and not in truth.
        """
        driver = self._driver
        changes, reached = self._run(leg)
        start = driver.levels(leg.row)
        goal = driver.levels(leg.end)
        for tank in self._rates:
            move = abs(reached[tank] - start[tank])
            miss = abs(reached[tank] - goal[tank])
            self._rates[tank] = max(self._rates[tank], move / max(leg.then - leg.now, 1))
            is_near = miss <= max(_WRONG * move, _WRONG * abs(goal[tank] - start[tank]), self._slight[tank])
            if is_near or self._is_erratic(tank, leg):
                continue
            tried = [changes[0][1]]
            least = _BETTER * miss
            for other in self._other_states(tried[0], tank, 1 if reached[tank] > goal[tank] else -1, leg):
                if other in tried:
                    continue
                tried.append(other)
                its_changes, its_levels = self._run(leg)
                if abs(its_levels[tank] - goal[tank]) < least:
                    changes = its_changes
                    reached = its_levels
                    least = abs(its_levels[tank] - goal[tank])
            driver.restore(changes[-1][1])
        return changes, reached

    def _run(self, leg: Leg) -> tuple[list[tuple[int, State]], Levels]:
        """EPANET looks at pressures only once a step, so where they switch a link it steps again with the rows."""
        driver = self._driver
        row_step = (leg.then - leg.now) // max(leg.end - leg.row, 1)
        if not driver.follows_flow or leg.end - leg.row < 2:
            return driver.run(leg.now, leg.then, leg.row)
        changes, reached = driver.run(leg.now, leg.then, leg.row, max(leg.then - leg.now - row_step, 1))
        if len(changes) == 1:
            return changes, reached
        driver.restore(changes[0][1])
        driver.settle(leg.now, leg.row, with_rules=False)
        return driver.run(leg.now, leg.then, leg.row, max(row_step, 1))

    def _other_states(self, state: State, tank: int, way: int, leg: Leg) -> Iterator[State]:
        """Settle the leg's first row in each state that might keep a tank from going this way, 1 being up."""
        driver = self._driver
        levels = self._read.levels[tank]
        for mark in self._marks.get(tank, [])[::way]:
            is_ahead = way * (mark - levels[leg.row]) > 0 and (tank, mark) in self._watching(state)
            if is_ahead and self._may_have_touched(tank, mark, way, leg):
                yield self._after_touching(leg.now, leg.row, state, {tank: mark + 2 * way * _AT_MARK})
        if abs(levels[leg.end] - levels[leg.row]) < self._slight[tank]:  # a stuck gauge would look the same
            return
        under = dict(zip(driver.asked, state, strict=True))
        for link, command in (action for each in driver.statements if each.follows_flow for action in each.actions):
            if under.get(link, command) != command:
                driver.restore(tuple((under | {link: command}).values()))
                yield driver.settle(leg.now, leg.row)

    def _may_have_touched(self, tank: int, mark: float, way: int, leg: Leg) -> bool:
        """Not if a row has shown the tank past its marks on the other side, and none since then near this one."""
        levels = way * self._read.levels[tank][max(leg.row - _MEMORY, 0) : leg.row + 1]
        shown = np.flatnonzero(levels <= min(way * each for each in self._marks[tank]))
        return not len(shown) or levels[shown[-1] :].max() + self._reach(tank, leg) > way * mark

    def _is_erratic(self, tank: int, leg: Leg) -> bool:
        """Whether its level jumps further from a row to the next than any flow could move it in a leg."""
        if leg.row < _MEMORY or leg.end == leg.row:
            return False
        most = _REACH * self._rates[tank] * max(leg.then - leg.now, _LEG)
        return max(self._jumps[tank][leg.row : leg.end]) > most

    def _reach(self, tank: int, leg: Leg) -> float:
        return _REACH * self._rates[tank] * (leg.then - leg.now) + _AT_MARK

    def _after_touching(self, now: int, row: int, state: State, moved: Levels) -> State:
        """What is left of a state in a row, if just before it some tanks were elsewhere."""
        self._driver.restore(state)
        self._driver.settle(now, row, moved)
        return self._driver.settle(now, row)

    def _note_undecided(self, now: int, row: int) -> None:
        state = self._driver.state()
        for tank, marks in self._marks.items():
            for level in (marks[0] - 2 * _AT_MARK, marks[-1] + 2 * _AT_MARK):
                other = self._after_touching(now, row, state, {tank: level})
                self.undecided |= {link for link, a, b in zip(self._driver.asked, state, other, strict=True) if a != b}
        self._driver.restore(state)
        self._driver.settle(now, row, with_rules=False)

    def _catch_up(self, instants: np.ndarray, row: int) -> State:
        """Pass these times, with the tanks as in the row."""
        for now in instants.tolist():
            self._driver.settle(now, row)
        return self._driver.state()

    def _may_act(self, state: State, last: Levels, leg: Leg) -> bool:
        """Whether a tank has passed a mark at which the state can change, or may do so in the leg."""
        for tank, mark in self._watching(state):
            level = self._read.levels[tank].item(leg.row)
            if (level > mark) != (last[tank] > mark):
                return True
            if abs(level - mark) < self._reach(tank, leg) and not self._is_erratic(tank, leg):
                return True
        return False

    def _case(self, state: State, leg: Leg) -> tuple | None:
        """What decides the flow in a leg of a fast log, with the levels rounded; None if that hardly recurs."""
        if leg.end == leg.row + 1 or self._read.heads or self._read.demands:
            return None
        start = self._driver.levels(leg.row)
        goal = self._driver.levels(leg.end)
        fills = ((level // self._slight[tank], goal[tank] > level) for tank, level in start.items())
        given = (each[leg.row].tobytes() for each in self._read.commands.values())  # NaN does not equal itself
        return state, leg.now % self._driver.period, leg.then - leg.now, *fills, *given

    def _watching(self, state: State) -> set[tuple[int, float]]:
        """The tanks and marks of the statements that could change a state."""
        if state not in self._watched:
            under = dict(zip(self._driver.asked, state, strict=True))
            acting = (x for x in self._driver.statements if any(under.get(link, to) != to for link, to in x.actions))
            self._watched[state] = {mark for each in acting for mark in each.levels}
        return self._watched[state]

    def _has_passed(self, tank: int, last: Levels, levels: Levels) -> bool:
        low, high = sorted((last[tank], levels[tank]))
        return any(low - _AT_MARK < mark < high + _AT_MARK for mark in self._marks[tank])

    def _leg_starts(self, seconds: np.ndarray) -> np.ndarray:
        """The first row of each hour, the rows beside a gap, and any at which what the controls watch has changed."""
        is_first = _changes([seconds // _LEG, *self._sides(), *self._given()], len(seconds))
        is_first[:-1] |= np.diff(seconds) >= _LEG
        is_first[[0, -1]] = True
        return np.flatnonzero(is_first)

    def _instants(self, seconds: np.ndarray) -> np.ndarray:
        """The times at which a condition on time turns; of those on the clock, the ones within a week before these."""
        statements = self._driver.statements
        days = np.unique(np.unique(seconds // DAY)[:, None] - np.arange(_LONGEST_LEG // DAY + 1)) * DAY
        clock = (np.array([time for x in statements for time in x.clock_times], int) - self._driver.clock_start) % DAY
        once = np.array([time for each in statements for time in each.times], int)
        found = np.unique(np.r_[once, (days[:, None] + clock).ravel()])
        return found[found >= 0]

    def _sides(self) -> list[np.ndarray]:
        """For each mark, whether each row is below, at or above it."""
        apart = (self._read.levels[tank] - mark for tank, marks in self._marks.items() for mark in marks)
        return [np.sign(each) * (abs(each) > _AT_MARK) for each in apart]

    def _given(self) -> list[np.ndarray]:
        """What else the rows say that a control may answer to."""
        commands = self._read.commands.values()
        if not self._driver.follows_flow:
            return [each == SHUT for each in commands]
        return [
            *(np.nan_to_num(each, nan=-1.0) for each in commands),
            *self._read.heads.values(),
            *self._read.demands.values(),
        ]


def _changes(columns: list[np.ndarray], count: int) -> np.ndarray:
    """Where any column differs from its entry before."""
    found = np.zeros(count, bool)
    for column in columns:
        found[1:] |= column[1:] != column[:-1]
    return found
