"""An extended-period run of every draw."""

import warnings
from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.data.graph import layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.exceptions import DataWarning
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.planning.batches import run_all
from gpgraph.planning.plan import Plan, Request, plan_of
from gpgraph.planning.results import Simulation
from gpgraph.planning.running import Run, Runner


def simulate(
    model: ConservedGraphGP,
    network: str | PathLike | Any | None = None,
    *,
    hours: int = 24,
    count: int = 100,
    start: Snapshots | None = None,
    errors: bool = True,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Run the model's draws in EPANET, with the file's tanks, controls and rules. It needs the extra ``epanet``.

    Each run has a draw of the laws and of the demands' lasting errors, and errors of the demands that are new in each
    hour. The first call takes a few fits to make the draws.

    Args:
        model: One that was fitted on an EPANET network.
        network: A scenario: an edited copy of that file or of the model's export, or a WNTR model. Unchanged links keep
            what was learned, and new or replaced ones take what their like tell. Added demands are taken as given.
        hours: How long to run.
        count: How many draws.
        start: Readings, such as ``model.snapshots``, from whose latest time, levels and statuses to go on. By default
            the run begins as the file's does.
        errors: With False there is one run, of the most probable network and without random errors.
        seed: As in :meth:`ConservedGraphGP.sample`. Scenarios with one seed share their draws, so compare them by draw.
        n_jobs: As in ``joblib.Parallel``. By default, all cores if a run takes long enough to gain from them.
        progress: Whether to show progress on standard error. By default it appears after five seconds.
    """
    plan = plan_of(model, "simulate", Request(network, hours, count, start, errors, seed))
    result = _tabulated(plan, *run_all(plan, _whole_runs, n_jobs, progress))
    if len(result.cut_off):
        warnings.warn(result.sentence_on_cut_off(), DataWarning, stacklevel=2)
    return result


def _whole_runs(runner: Runner) -> Callable[[int, int], Run]:
    return runner.run


def _tabulated(plan: Plan, runs: list[Run | None], unbalanced: pd.DataFrame) -> Simulation:
    graph = plan.scenario.graph
    layout = layout_of(graph)
    length, flow = np.divide(plan.scenario.network.units[:2], plan.sizes)
    is_balanced = np.array([run is not None for run in runs])
    blank = Run(*(np.nan * part for part in next(filter(None, runs))))
    heads, flows, outflows, unmet, lowest, open_hours = map(np.array, zip(*(run or blank for run in runs), strict=True))

    draws = pd.RangeIndex(len(runs), name="draw")
    index = pd.MultiIndex.from_product([draws, plan.start.labels(plan.hours)])
    junctions = pd.Index(graph.inner)
    is_ever_cut = np.nan_to_num(unmet).any((0, 1))

    def table(values: np.ndarray, names: Any) -> pd.DataFrame:
        return pd.DataFrame(values.reshape(len(index), len(names)), index, names, copy=False)

    misses = np.sqrt(np.mean(plan.departures.misses**2, 0)) / plan.sizes[0]
    return Simulation(
        potentials=table(heads * length, graph.vertices),
        fluxes=table(flows * flow, graph.edges),
        inflows=table(outflows[..., layout.boundary] * -flow, graph.boundary),
        sources=table(outflows[..., layout.inner] * -flow, junctions),
        unmet=table(unmet[..., is_ever_cut] * flow, junctions[is_ever_cut]),
        converged=pd.Series(is_balanced.repeat(plan.hours + 1), index, name="converged"),
        pump_hours=pd.DataFrame(open_hours[:, layout.active], draws, pd.Index(graph.edges)[layout.active]),
        unbalanced=unbalanced,
        formula_errors=pd.Series(misses, graph.edges, name="formula_errors"),
        customers=list(junctions[(plan.demands.usual + plan.demands.given > 0).any(1)]),
        notes=plan.notes,
        graph=graph,
        _lowest=pd.DataFrame(lowest * length, draws, graph.vertices)[is_balanced],
    )
