"""What the readings say of each link's state, and the tables that hold it together with what the controls add.

A state is a command, as in :mod:`gpgraph.io.epanet.controls`, with pressures in m of head and flows in m^3/s.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from gpgraph.data import tables
from gpgraph.data.layout import Layout
from gpgraph.data.statuses import ACTIVE, CLOSED, IN_SERVICE, OPEN
from gpgraph.exceptions import InputError, listing
from gpgraph.io.epanet.controls import FULLY_OPEN, SHUT
from gpgraph.io.epanet.laws import THROTTLES
from gpgraph.io.epanet.settings import LinkFacts

STATE_TABLES = ("status", "closed", "speeds", "settings")
# A meter's zero drifts, so less than these is no flow.
_TRICKLE = 0.05  # of a pump's flow at half its lift
_SLOWEST = 0.05  # m/s


class LinkState:
    """One link's, from tables in units of these ``sizes`` of head, flow and pressure.

    Attributes:
        options: The commands that the file may give it, with its first one first; empty if they are not known.
        filed: In each row, the one that the controls give it; NaN until they have been run.
    """

    def __init__(self, layout: Layout, name: Hashable, found: dict[str, pd.DataFrame], sizes: Sequence[float]):
        self.facts = LinkFacts(layout, name)
        self._sizes = sizes
        self._index = next(iter(found.values())).index
        read = {
            kind: found[kind][name].to_numpy(float) for kind in (*STATE_TABLES, "fluxes") if name in found.get(kind, ())
        }
        self._kinds = set(read)
        self.options: list[float] = []
        self.filed = unknown = np.full(len(self._index), np.nan)
        self._stated = read.get("status", 1 - read.get("closed", unknown))
        self._speeds = read.get("speeds", unknown)
        self._value = self._speeds if self.facts.edge.active else self._checked(read.get("settings", unknown))
        self._status = self._stated
        self._is_controlled = name in layout.epanet["controlled"]
        if self._is_controlled and "fluxes" in read:
            self._status = np.where(self._is_silent(), self._as_metered(read["fluxes"] * sizes[1]), self._stated)

    @property
    def needs_controls(self) -> bool:
        """Whether the readings leave open which of its options the link is under."""
        is_vague = np.isnan(self._value) & (self._status != CLOSED)
        return bool(self._is_silent().any() or (len(set(self.options) - {SHUT}) > 1 and is_vague.any()))

    def commands(self) -> np.ndarray:
        """In each row; NaN where neither the readings nor the controls say."""
        running = [each for each in self.options if each != SHUT] or [self.facts.usual]
        found = np.where(np.isnan(self._status), self.filed, _latest(self.filed, self.filed > SHUT, running[0]))
        is_settable = self.facts.form not in ("", "GPV")
        if is_settable:
            settings = [each for each in self.options if np.isfinite(each)] or [self.facts.valve["setting"]]
            found = np.where(self._status == ACTIVE, _latest(self.filed, np.isfinite(self.filed), settings[0]), found)
        found = np.where(np.isnan(self._value), found, self._value)
        if is_settable:
            found[self._is_fully_open()] = FULLY_OPEN
        is_zero = (found == 0) & bool(self.facts.form == "PCV" or self.facts.edge.active)
        return np.where((self._status == CLOSED) | is_zero, SHUT, found)

    def columns(self) -> dict[str, np.ndarray]:
        """Its columns of ``closed``, ``speeds`` and ``settings``, where the graph's own will not do."""
        facts = self.facts
        commands = self.commands()
        has_status = not self._kinds.isdisjoint(("status", "closed"))
        if has_status and np.isnan(commands).any():
            row = self._index[np.isnan(commands).argmax()]
            raise InputError(f"Whether {facts.name!r} is closed is not given for {listing([row])}.")
        is_closed = np.where(np.isnan(commands), facts.edge.closed, commands == SHUT)
        found = {}
        if has_status or self._is_controlled or (not facts.edge.active and (is_closed != facts.edge.closed).any()):
            found["closed"] = is_closed
        if not facts.edge.active:
            if "settings" in self._kinds or not facts.is_usual(commands):
                found["settings"] = facts.as_setting(commands, self._sizes)
        elif "speeds" in self._kinds or not facts.is_usual(commands):
            found["speeds"] = np.where(commands == SHUT, np.nan_to_num(self._speeds, nan=facts.usual), commands)
        return found

    def _is_silent(self) -> np.ndarray:
        return np.isnan(self._status) & np.isnan(self._value)

    def _is_fully_open(self) -> np.ndarray:
        """Open is EPANET's word for a valve that follows no setting, and a logger's for any that is not closed.

        It has EPANET's meaning beside the status active or the setting 0. Otherwise it has that only as a word, and for
        a regulating valve to which neither the readings nor a control give a setting.
        """
        is_open = (self._stated == OPEN) | (self._stated == IN_SERVICE)
        if (self._stated == ACTIVE).any():
            return is_open
        has_setting = self.facts.form in THROTTLES or np.isfinite(self.options[1:]).any()
        return (is_open & (self._value == 0)) | ((self._stated == OPEN) & np.isnan(self._value) & (not has_setting))

    def _checked(self, settings: np.ndarray) -> np.ndarray:
        facts = self.facts
        if "settings" in self._kinds and facts.form == "GPV":
            raise InputError(f"The setting of {facts.name!r} is its curve, which no reading changes. Give its status.")
        is_negative = settings < 0
        if is_negative.any() and facts.held not in ("source", "target"):
            row = self._index[is_negative.argmax()]
            raise InputError(f"The setting of {facts.name!r} is negative at {listing([row])}.")
        return settings * facts.setting_size(self._sizes)

    def _as_metered(self, flows: np.ndarray) -> np.ndarray:
        """The status that flows in m^3/s show: a link that carries water is not closed, and a pump without any is."""
        edge = self.facts.edge
        if not edge.active:
            return np.where(abs(flows) > _SLOWEST * np.pi / 4 * edge.diameter**2, IN_SERVICE, np.nan)
        rated = edge.conductance * (edge.lift / 2) ** edge.exponent * self._sizes[1]
        least = _TRICKLE * (rated if np.isfinite(rated) else np.nanmax(np.r_[abs(flows), 0]))
        return np.where(np.isnan(flows), np.nan, np.where(abs(flows) > least, IN_SERVICE, CLOSED))


def link_states(layout: Layout, found: dict[str, pd.DataFrame], sizes: Sequence[float]) -> dict[Hashable, LinkState]:
    """Those of the links that the readings name, or that a control acts on."""
    tables.require_unique([*found.get("status", ()), *found.get("closed", ())], "The statuses")
    named = (name for kind in STATE_TABLES for name in found.get(kind, ()))
    return {name: LinkState(layout, name, found, sizes) for name in (*named, *layout.epanet["controlled"])}


def state_tables(found: dict[str, pd.DataFrame], states: dict[Hashable, LinkState]) -> dict[str, pd.DataFrame]:
    """``found`` with the tables of :class:`Snapshots` in place of those on the links' states."""
    index = next(iter(found.values())).index
    # A speed of what is no pump, and a setting of what is no valve, are left for Snapshots to take or to refuse.
    columns: dict[str, dict] = {
        "closed": {},
        "speeds": {name: x for name, x in found.get("speeds", {}).items() if not states[name].facts.edge.active},
        "settings": {name: x for name, x in found.get("settings", {}).items() if states[name].facts.edge.active},
    }
    for name, state in states.items():
        for kind, column in state.columns().items():
            columns[kind][name] = column
    kept = {kind: table for kind, table in found.items() if kind not in STATE_TABLES}
    return kept | {kind: pd.DataFrame(each, index, dtype=float) for kind, each in columns.items() if each}


def _latest(values: np.ndarray, is_usable: np.ndarray, first: float) -> np.ndarray:
    """In each row the last usable value so far, or ``first`` if there is none."""
    last = np.maximum.accumulate(np.where(is_usable, np.arange(len(values)), -1))
    return np.where(last < 0, first, values[last])
