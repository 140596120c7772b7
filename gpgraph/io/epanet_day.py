"""A day of a water network as its own file describes it, for planning before there are any readings."""

import tempfile
from pathlib import Path
from typing import Any

from gpgraph.base.errors import InputError
from gpgraph.inputs import arrays
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.io.epanet import from_epanet, from_wntr_results, read_network
from gpgraph.io.units import FLOW_TABLES, HEAD_TABLES, converted, in_force, setting_sizes

_DAY, _STEP = 86400, 4 * 3600


def typical_day(path: Path, units: str) -> Snapshots:
    """Every fourth hour of EPANET's run, which supplies the tanks' levels and what the controls do."""
    network = read_network(path)
    import wntr

    graph, clock = from_epanet(path), network.options.time
    clock.duration, clock.report_start, clock.report_timestep, clock.statistic = _DAY - _STEP, 0, _STEP, "NONE"
    network.options.quality.parameter = "NONE"
    with tempfile.TemporaryDirectory() as folder:
        try:
            run = wntr.sim.EpanetSimulator(network).run_sim(file_prefix=str(Path(folder) / "day"))
        except Exception as error:  # WNTR raises many kinds
            raise InputError(f"EPANET cannot run {path}: {error}. Name a folder of scenarios.") from error
    (length, flow, _), tables = in_force(graph, units), arrays.tables_of(from_wntr_results(graph, run))
    sizes: dict[str, Any] = dict.fromkeys(HEAD_TABLES, length) | dict.fromkeys(FLOW_TABLES, flow)
    sizes["settings"] = setting_sizes(graph, tables["settings"], length, flow)
    return Snapshots(converted(graph, units), **{name: table / sizes.get(name, 1) for name, table in tables.items()})
