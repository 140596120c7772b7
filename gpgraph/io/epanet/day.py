"""A day of a water network as its own file describes it, for planning before there are any readings."""

import ctypes
from pathlib import Path
from typing import Any

import pandas as pd

from gpgraph.base.errors import InputError
from gpgraph.inputs.graph import layout_of
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.inputs.units import converted, in_force
from gpgraph.io.epanet.engine import EngineError, library, opened
from gpgraph.io.epanet.graph import from_epanet
from gpgraph.io.epanet.schedule import complete

_DAY, _HOUR, _PLANNING_STEP = 86400, 3600, 4
_DURATION, _REPORT_STEP, _REPORT_START = 0, 5, 6
HEAD, FLOW, STATUS, SETTING = ("node", 10), ("link", 8), ("link", 11), ("link", 12)


def typical_day(path: Path, units: str, encoding: str | None = None) -> Snapshots:
    """Every fourth hour of EPANET's run, which supplies the tanks' levels and what the controls do."""
    graph = converted(from_epanet(path, encoding=encoding), units)
    if library() is None:
        raise InputError("Running an EPANET file needs gpgraph-torch with the extra 'epanet'.")
    layout, known = layout_of(graph), layout_of(graph).epanet
    switched = layout.edge_table.loc[known["controlled"]]
    wanted = {HEAD: list(known["tanks"]), STATUS: list(switched.index), SETTING: list(switched.index[switched.active])}
    try:
        heads, status, speeds = first_day(known, wanted, _PLANNING_STEP)
    except EngineError as error:
        raise InputError(f"EPANET cannot run {path}: {error}. Name a folder of scenarios.") from error
    heads *= known["units"][0] / in_force(graph, units)[0]
    found = {"potentials": heads, "status": status.clip(upper=1), "speeds": speeds}
    return Snapshots(graph, **complete(graph, found, heads.index, units))


def first_day(known: dict[str, Any], wanted: dict[tuple[str, int], list[str]], hours: int) -> list[pd.DataFrame]:
    """A table for each of the ``wanted`` quantities, in the file's units, with rows that many hours apart."""
    step, rows, goes_on = hours * _HOUR, {}, True
    with opened(known["text"], known.get("encoding", "utf-8")) as project:
        places = {key: [project(f"get{key[0]}index", x, gives="i") for x in names] for key, names in wanted.items()}
        for code, seconds in {_DURATION: _DAY - step, _REPORT_STEP: step, _REPORT_START: 0}.items():
            project("settimeparam", code, ctypes.c_long(seconds))
        project("openH")
        project("initH", 0)
        while goes_on:
            if (seconds := project("runH", gives="l")) % step == 0:
                rows[seconds] = [
                    [project(f"get{kind}value", at, code, gives="d") for at in places[kind, code]]
                    for kind, code in wanted
                ]
            goes_on = project("nextH", gives="l") > 0
        project("closeH")
    index = pd.Index(rows, name="seconds")
    return [
        pd.DataFrame([row[at] for row in rows.values()], index, names, float)
        for at, names in enumerate(wanted.values())
    ]
