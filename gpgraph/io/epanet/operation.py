"""Asking EPANET what its controls and rules do to the links whose state the readings leave open."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.data.layout import Layout
from gpgraph.exceptions import InputError, listing
from gpgraph.io.epanet.controls import SHUT, Controls
from gpgraph.io.epanet.driving import Driver, Read
from gpgraph.io.epanet.engine import EngineError, Project, opened_for_run
from gpgraph.io.epanet.link_states import LinkState
from gpgraph.io.epanet.patterns import DAY, HOW_TO_TIME, elapsed, scheduled
from gpgraph.io.epanet.stepping import Stepper
from gpgraph.io.text.notices import notice

_WEEK = 7 * DAY
_LATEST = 60 * 365 * DAY  # EPANET's clock may have only 32 bits
_GIVE = "Give their status, speed or setting in every row"


def run_controls(
    layout: Layout,
    states: dict[Hashable, LinkState],
    read: dict[str, pd.DataFrame],
    local: pd.Index,
    sizes: Sequence[float],
) -> None:
    """Fill in the states' ``options`` and ``filed`` commands.

    Args:
        layout: Of an EPANET network.
        states: Those of all links that a control acts on or the readings name.
        read: The ``potentials`` and ``sources`` that need not follow the file.
        local: The rows' times on the clock.
        sizes: Those of the units of head and flow in ``read``.
    """
    known = layout.epanet
    controlled = {name: states[name] for name in known["controlled"]}
    lost = [name for name in known.get("unwritten", ()) if states[name].needs_controls]
    if lost:
        raise InputError(f"The WNTR model has controls on {listing(lost)} of a kind that EPANET has not. {_GIVE}.")
    if not controlled:
        return
    asked: list[Hashable] = []
    try:
        with opened_for_run(known) as project:
            controls = Controls(project)
            places = {name: project("getlinkindex", name, gives="i") for name in states}
            for name, state in controlled.items():
                size = state.facts.setting_size(known["units"])
                state.options = [size * each for each in controls.commands.get(places[name], ())]
                for _, pattern in known["speeds"].get(name, ()):
                    state.options += [speed or SHUT for speed in known["patterns"][pattern]]
            asked = [name for name, state in controlled.items() if state.needs_controls]
            if asked:
                seconds = elapsed(local, known)
                order = np.arange(len(local)) if seconds is None else seconds.argsort(kind="stable")
                rows = _Rows(project, layout, local, order)
                given = rows.read(
                    read, sizes, {places[name]: _given(state, name in asked, known) for name, state in states.items()}
                )
                driver = Driver(project, controls, [places[name] for name in asked], given)
                found = _commands(driver, asked, None if seconds is None else seconds[order])
                for name, commands in zip(asked, found[order.argsort()].T, strict=True):
                    states[name].filed = commands * states[name].facts.setting_size(known["units"])
    except EngineError as error:
        silent = asked or [name for name, state in controlled.items() if state.needs_controls]
        if silent:
            raise InputError(f"Controls act on {listing(silent)}, and cannot be run: {error}. {_GIVE}.") from error


def on_timers(known: dict[str, Any], names: list[str]) -> list[str]:
    """Those of the links on which a control acts at a time since the start."""
    try:
        with opened_for_run(known) as project:
            controls = Controls(project)
            places = {name: project("getlinkindex", name, gives="i") for name in names}
            timed = {link for each in controls.restrict_to(places.values()) if each.times for link, _ in each.actions}
            return [name for name, place in places.items() if place in timed]
    except EngineError:  # which is said when they are needed
        return []


def _given(state: LinkState, is_asked: bool, known: dict[str, Any]) -> np.ndarray:
    """The commands that EPANET is held to, in its units. A valve that it is asked about would forget its setting."""
    commands = state.commands() / state.facts.setting_size(known["units"])
    if not is_asked:
        return commands
    has_choice = len(set(state.options) - {SHUT}) > 1
    return np.where(has_choice & ((commands != SHUT) | bool(state.facts.form)), np.nan, commands)


def _commands(driver: Driver, asked: list[Hashable], seconds: np.ndarray | None) -> np.ndarray:
    names = dict(zip(driver.asked, asked, strict=True))
    stepper = Stepper(driver)

    def acted_on(*kinds: str) -> list[Hashable]:
        timed = (each for each in driver.statements if any(getattr(each, kind) for kind in kinds))
        return list(dict.fromkeys(names[link] for each in timed for link, _ in each.actions if link in names))

    if seconds is None:
        timed = acted_on("times", "clock_times")
        if timed:
            raise InputError(
                f"The controls on {listing(timed)} need each row's time. {HOW_TO_TIME}; or give their status."
            )
        found = stepper.separately()
    else:
        if not (seconds[0] >= 0 and seconds[-1] < _LATEST):
            timed = acted_on("times")
            if timed or not seconds[-1] - seconds[0] < _LATEST:
                raise InputError(
                    f"The controls on {listing(timed or asked)} count from the start of the run, and rows lie "
                    "before that or over 60 years after. Give its start as origin (--origin)."
                )
            seconds = seconds - (seconds[0] // _WEEK - 1) * _WEEK
        found = stepper.through(seconds.round().astype(np.int64))
    if stepper.undecided:
        undecided = listing(names[link] for link in sorted(stepper.undecided))
        notice(
            f"Between the levels at which controls switch {undecided}, "
            "only an earlier row could tell their state. As in EPANET, they have the file's initial one there. "
            "If they have not, give their status."
        )
    return found


class _Rows:
    """Puts the rows in this ``order``, and into the toolkit's terms."""

    def __init__(self, project: Project, layout: Layout, local: pd.Index, order: np.ndarray):
        self._project = project
        self._layout = layout
        self._local = local
        self._order = order
        self._known = layout.epanet

    def read(self, found: dict[str, pd.DataFrame], sizes: Sequence[float], commands: dict[int, np.ndarray]) -> Read:
        length, flow, _ = self._known["units"]
        known = self._known
        levels = {}
        for tank, limits in known["tanks"].items():
            heads = (found["potentials"][tank] * sizes[0]).iloc[self._order].reset_index(drop=True)
            heads = heads.interpolate(limit_direction="both").fillna(np.mean(limits)).to_numpy()
            levels[self._place(tank)] = ((heads - self._layout.vertex_table.elevation[tank]) / length).round(8)
        reservoirs = found["potentials"].columns.intersection(list(known["reservoirs"]))
        junctions = found["sources"].columns.difference(self._layout.vertex_table.index[self._layout.boundary])
        return Read(
            len(self._order),
            levels,
            self._unlike_the_file(found["potentials"][reservoirs] * sizes[0], known["reservoirs"], length),
            self._unlike_the_file(-found["sources"][junctions] * sizes[1], known["demands"], flow),
            {link: each[self._order] for link, each in commands.items() if not np.isnan(each).all()},
        )

    def _unlike_the_file(self, table: pd.DataFrame, filed: dict[str, list], unit: float) -> dict[int, np.ndarray]:
        """The columns that EPANET would not come to by itself, with its values in their gaps."""
        as_epanet = {name: value for name, value in self._known.items() if name not in ("unwrapped", "interpolates")}
        has_times = elapsed(self._local[:1], self._known) is not None
        times = self._local if has_times else pd.Index(np.zeros(len(table)), name="seconds")
        own = scheduled(as_epanet, {name: filed.get(name, [(0.0, None)]) for name in table}, times)
        found = {}
        for name in table:
            values = np.where(table[name].isna(), own[name], table[name])
            if not np.allclose(values, own[name], rtol=1e-5, atol=0):
                found[self._place(name)] = values[self._order] / unit
        return found

    def _place(self, node: Hashable) -> int:
        return self._project("getnodeindex", node, gives="i")
