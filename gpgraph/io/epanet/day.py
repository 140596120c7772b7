"""A day of a water network as its own file describes it, for planning before there are any readings."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.data.graph import layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.statuses import CLOSED, IN_SERVICE
from gpgraph.data.units import converted, in_force
from gpgraph.exceptions import InputError
from gpgraph.io.epanet.controls import SHUT, Controls
from gpgraph.io.epanet.engine import EngineError, Project, opened_for_run
from gpgraph.io.epanet.graph import from_epanet
from gpgraph.io.epanet.patterns import DAY
from gpgraph.io.epanet.schedule import complete
from gpgraph.io.epanet.settings import LinkFacts
from gpgraph.io.text.locking import one_at_a_time

_HOUR = 3600
_PLANNING_STEP = 4
_DURATION = 0
_REPORT_STEP = 5
_REPORT_START = 6
_HEAD = 10
_FLOW = 8


@one_at_a_time
def typical_day(path: Path, units: str, encoding: str | None = None) -> Snapshots:
    """Every fourth hour of EPANET's run, which supplies the tanks' levels and what the controls do."""
    graph = converted(from_epanet(path, encoding=encoding), units)
    layout = layout_of(graph)
    known = layout_of(graph).epanet
    sizes = in_force(graph, units)
    try:
        heads, _, commands = first_day(known, _PLANNING_STEP, list(known["tanks"]), [], known["controlled"])
    except EngineError as error:
        raise InputError(f"EPANET cannot run {path}: {error}. Name a folder of scenarios.") from error
    found = {"potentials": heads * known["units"][0] / sizes[0]}
    found["status"] = pd.DataFrame(np.where(commands == SHUT, CLOSED, IN_SERVICE), commands.index, commands.columns)
    found |= {kind: pd.DataFrame(index=heads.index) for kind in ("speeds", "settings")}
    for link in (LinkFacts(layout, name) for name in commands):
        running = commands[link.name].where(commands[link.name] != SHUT)
        if link.edge.active:
            found["speeds"][link.name] = running
        elif link.form not in ("", "GPV"):
            found["settings"][link.name] = running * link.setting_size(known["units"]) / link.setting_size(sizes)
            found["status"][link.name] = found["status"][link.name].where(running.isna())  # its setting says it all
    return Snapshots(graph, **complete(graph, found, heads.index, units))


def first_day(
    known: dict[str, Any], hours: int, nodes: list[str], metered: list[str], commanded: list[str]
) -> list[pd.DataFrame]:
    """The heads, the flows and the commands of these, in the file's units, with rows that many hours apart."""
    if not (nodes or metered or commanded):
        return [pd.DataFrame(index=pd.Index(range(0, DAY, hours * _HOUR), name="seconds"), dtype=float)] * 3
    with opened_for_run(known) as project:
        readers: list[tuple[str, list[str], Callable[[int], float]]] = [
            ("node", nodes, lambda at: project.node_value(at, _HEAD)),
            ("link", metered, lambda at: project.link_value(at, _FLOW)),
            ("link", commanded, Controls(project).command),
        ]
        places = [[project(f"get{kind}index", name, gives="i") for name in names] for kind, names, _ in readers]
        rows = {
            seconds: [list(map(read, each)) for (_, _, read), each in zip(readers, places, strict=True)]
            for seconds in _steps(project, hours * _HOUR)
        }
    index = pd.Index(rows, name="seconds")
    return [
        pd.DataFrame([row[part] for row in rows.values()], index, names, float)
        for part, (_, names, _) in enumerate(readers)
    ]


def _steps(project: Project, step: int) -> Iterator[int]:
    """Run the first day, and stop at each multiple of the step."""
    for code, seconds in {_DURATION: DAY - step, _REPORT_STEP: step, _REPORT_START: 0}.items():
        project.set_time(code, seconds)
    project("openH")
    project("initH", 0)
    while True:
        seconds = project.solve()
        if seconds % step == 0:
            yield seconds
        if not project.advance():
            return
