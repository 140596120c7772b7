"""A day of a water network as its own file describes it, for planning before there are any readings."""

import ctypes
from pathlib import Path

import pandas as pd

from gpgraph.base.errors import InputError
from gpgraph.inputs.graph import layout_of
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.io.epanet.engine import EngineError, Project, library, opened
from gpgraph.io.epanet.graph import from_epanet
from gpgraph.io.epanet.schedule import complete
from gpgraph.io.units import converted, in_force

_DAY, _STEP = 86400, 4 * 3600
_TIMES = {0: _DAY - _STEP, 5: _STEP, 6: 0}  # the toolkit's duration, report step and report start
_HEAD, _STATUS, _SETTING = 10, 11, 12


def typical_day(path: Path, units: str, encoding: str | None = None) -> Snapshots:
    """Every fourth hour of EPANET's run, which supplies the tanks' levels and what the controls do."""
    graph = converted(from_epanet(path, encoding=encoding), units)
    if library() is None:
        raise InputError("Running an EPANET file needs gpgraph-torch with the extra 'epanet'.")
    layout, known = layout_of(graph), layout_of(graph).epanet
    switched = layout.edge_table.loc[known["controlled"]]
    pumps = list(switched.index[switched.active])
    try:
        with opened(known["text"], known["encoding"]) as project:
            heads, status, speeds = _run(project, list(known["tanks"]), list(switched.index), pumps)
    except EngineError as error:
        raise InputError(f"EPANET cannot run {path}: {error}. Name a folder of scenarios.") from error
    heads *= known["units"][0] / in_force(graph, units)[0]
    found = {"potentials": heads, "status": status.clip(upper=1), "speeds": speeds}
    return Snapshots(graph, **complete(graph, found, heads.index, units))


def _run(project: Project, tanks: list[str], switched: list[str], pumps: list[str]) -> list[pd.DataFrame]:
    def values(kind: str, names: list[str], code: int) -> list[float]:
        places = (project(f"get{kind}index", name, gives="i") for name in names)
        return [project(f"get{kind}value", at, code, gives="d") for at in places]

    for code, seconds in _TIMES.items():
        project("settimeparam", code, ctypes.c_long(seconds))
    project("openH")
    project("initH", 0)
    wanted, rows, goes_on = (("node", tanks, _HEAD), ("link", switched, _STATUS), ("link", pumps, _SETTING)), {}, True
    while goes_on:
        if (seconds := project("runH", gives="l")) % _STEP == 0:
            rows[seconds] = [values(*each) for each in wanted]
        goes_on = project("nextH", gives="l") > 0
    project("closeH")
    index = pd.Index(rows, name="seconds")
    return [pd.DataFrame([row[at] for row in rows.values()], index, each[1], float) for at, each in enumerate(wanted)]
