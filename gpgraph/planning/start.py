"""Where a run begins: at the file's own start, or at the last of some readings."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.units import law_units, valve_setting_size
from gpgraph.exceptions import InputError, listing
from gpgraph.io.epanet.controls import FULLY_OPEN, SHUT
from gpgraph.io.epanet.parts import Link
from gpgraph.io.epanet.patterns import HOW_TO_TIME, elapsed
from gpgraph.planning.demands import HOUR
from gpgraph.planning.scenario import Scenario


class Start(NamedTuple):
    """In the units of the scenario's file.

    Attributes:
        seconds: Since the start of the file's run.
        heads: Of the tanks, by name.
        commands: By link, as in :mod:`gpgraph.io.epanet.controls`; NaN for a valve of which it is only known not to
            be closed.
        label: The time, as the readings have it.
    """

    seconds: int
    heads: dict[str, float]
    commands: dict[str, float]
    label: pd.Index

    def labels(self, hours: int) -> pd.Index:
        """Those of the hourly rows from here on."""
        steps = np.arange(hours + 1)
        if self.label.dtype.kind in "mM":
            return (self.label[0] + pd.to_timedelta(steps, unit="h")).rename(self.label.name or "time")
        return pd.Index(self.label[0] + steps * (HOUR if self.label.name == "seconds" else 1), name=self.label.name)


OF_THE_FILE = Start(0, {}, {}, pd.Index([0], name="hours"))


def start_of(readings: Snapshots | None, scenario: Scenario, graph: FlowGraph) -> Start:
    """At the latest row that has every tank's level. ``graph`` is the model's."""
    if readings is None:
        return OF_THE_FILE
    if not isinstance(readings, Snapshots) or law_units(readings.graph) is None or readings.graph.edges != graph.edges:
        raise InputError("start must be Snapshots of the model's own network, such as model.snapshots.")
    known = layout_of(graph).epanet | layout_of(readings.graph).epanet
    seconds = elapsed(_local(readings.index, known), known)
    if seconds is None:
        raise InputError(f"To start from readings, their time must be known. {HOW_TO_TIME}.")
    tanks = readings.potentials[list(known["tanks"])]
    is_whole = tanks.notna().all(axis=1).to_numpy() & (seconds >= 0)
    if not is_whole.any():
        raise InputError(f"No row since the file's start has the levels of all the tanks {listing(tanks.columns)}.")
    row = int(np.where(is_whole, seconds, -np.inf).argmax())

    length = known["law_units"][0] / scenario.network.units[0]
    are_tanks = {node.name for node in scenario.network.nodes if node.kind == "tank"}
    heads = {name: head * length for name, head in tanks.iloc[row].items() if name in are_tanks}
    before = {link.name: (link.status, link.setting) for link in scenario.baseline.links}
    commands: dict[str, float] = {}
    for edited, link in zip(scenario.network.links, scenario.links, strict=True):
        status, setting = before.get(link.name, ("", np.nan))
        if status == edited.status and np.isclose(setting, edited.setting, rtol=1e-4):  # else the scenario decides
            command = _command(link, readings, row, scenario)
            commands |= {} if command is None else {link.name: command}
    return Start(round(seconds[row]), heads, commands, readings.index[[row]])


def _local(index: pd.Index, known: dict) -> pd.Index:
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None:
        return index
    if not known.get("timezone"):
        raise InputError("The readings' times have a zone. To start from them, give the network's (--timezone).")
    return index.tz_convert(known["timezone"]).tz_localize(None)


def _command(link: Link, readings: Snapshots, row: int, scenario: Scenario) -> float | None:
    """None if the row says nothing of the link."""
    closed, speed, setting = (
        table[link.name].iloc[row] if link.name in table else np.nan
        for table in (readings.closed, readings.speeds, readings.settings)
    )
    if closed == 1 or speed == 0:
        return SHUT
    if link.kind == "pump" and np.isfinite(speed):
        return speed
    if np.isinf(setting):
        return FULLY_OPEN
    if np.isfinite(setting) and link.form == "TCV":
        return setting
    if np.isfinite(setting) and link.form != "PCV":
        filed = layout_of(readings.graph).edge_table.setting[link.name]
        length, flow = law_units(readings.graph) or (1.0, 1.0)
        held = link.setting + (setting - filed) * (flow if link.form == "FCV" else length)
        return held / valve_setting_size(link.form, scenario.network.units[2], scenario.network.units[1])
    if np.isnan(closed):
        return None
    return {"pump": link.setting, "pipe": FULLY_OPEN, "valve": np.nan}[link.kind]
