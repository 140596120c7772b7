"""The flow that each junction can give while the pressures stay above a limit."""

import warnings
from collections.abc import Iterable
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.words import Words
from gpgraph.exceptions import ConvergenceWarning, DataWarning, InputError, listing
from gpgraph.io.epanet.controls import Controls
from gpgraph.io.epanet.driving import STEADY
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.planning.batches import run_all
from gpgraph.planning.demands import HOUR
from gpgraph.planning.plan import Plan, Request, plan_of
from gpgraph.planning.results import least_pressure, quantiles
from gpgraph.planning.running import HEAD, Runner

# The toolkit's codes.
_DEFICIT = 27
_FULL_DEMAND = 32

# in m^3/s
_FIRST_TRY = 0.05
_LEAST = 1e-4
_MOST = 10.0
_PRECISION = 0.005  # relative
_POWER = 1.85  # of the flow, with which a pressure falls
_MOST_SOLVES = 30
_BY_SECANT = 8  # solves, after which a search bisects


class _Tests(NamedTuple):
    """One draw's, for the ``H`` hydrants.

    Attributes:
        flows: In the file's unit; NaN where EPANET found no balance.
        limits: The junction whose pressure limits each, or -1.
        is_low: For all junctions, whether they are customers who are below the limit without any fire.
    """

    flows: np.ndarray
    limits: np.ndarray
    is_low: np.ndarray


def fireflow(
    model: ConservedGraphGP,
    network: str | PathLike | Any | None = None,
    *,
    pressure: float | None = None,
    hour: int | None = None,
    junctions: Iterable[str] | None = None,
    level: float = 0.95,
    count: int = 100,
    start: Snapshots | None = None,
    errors: bool = True,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The flow that each junction can give on top of its demand, while it and all customers keep a least pressure.

    Each draw is run up to the hour, and then each junction is tried alone with the tanks held where they are.

    Args:
        model: One that was fitted on an EPANET network.
        network: A scenario, as in :func:`simulate`, whose ``count, start, errors, seed, n_jobs`` and ``progress`` this
            takes too.
        pressure: The limit, in the model's unit of pressure. By default 20 psi, or 14 m. A customer who is below it
            without any fire sets no limit, and is named in a warning.
        hour: Since the start. By default, that of the first day's greatest demand.
        junctions: Those to try; by default all.
        level: Of the band.

    Returns:
        By junction, the median ``flow``, its band ``low, high``, and the junction that it is most often ``limited_by``.
        Its ``attrs`` have the ``pressure``, the ``hour`` and the ``unit``.
    """
    request = Request(network, 23 if hour is None else hour, count, start, errors, seed)
    return fire_table(plan_of(model, "fireflow", request), pressure, hour, junctions, level, n_jobs, progress)


def fire_table(
    plan: Plan,
    pressure: float | None,
    hour: int | None,
    junctions: Iterable[str] | None,
    level: float,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """See :func:`fireflow`."""
    graph = plan.scenario.graph
    words = Words.of(graph)
    names = pd.Index(graph.inner, name="junction")
    hydrants = _hydrants(graph, junctions)
    pressure = least_pressure(graph, pressure)
    quantiles(np.zeros((1, 1)), level)  # a wrong level is refused before the work
    demands = plan.demands
    if hour is None:
        hour = int(demands.hours[(demands.usual + demands.given).clip(0).sum(0).argmax()])
    ground = layout_of(graph).vertex_table.elevation[names].to_numpy()
    least_heads = (ground + pressure / words.pressure_per_head * plan.sizes[0]) / plan.scenario.network.units[0]

    work = partial(_Tester, hour=hour, hydrants=hydrants, least_heads=least_heads)
    results, _ = run_all(plan, work, n_jobs, progress)
    flows, limits, is_low = map(np.array, zip(*filter(None, results), strict=True))
    flows = flows * plan.scenario.network.units[1] / plan.sizes[1]
    _warn(names, hydrants, flows, is_low, f"{pressure:.3g} {words.unit('pressure')}")

    low, high = quantiles(flows, level)
    commonest = [np.bincount(column + 1).argmax() - 1 for column in limits.T]
    columns = {"flow": pd.DataFrame(flows).median().to_numpy(), "low": low, "high": high}
    table = pd.DataFrame(
        columns | {"limited_by": [names[at] if at >= 0 else None for at in commonest]}, names[hydrants]
    )
    table.attrs = {"pressure": pressure, "hour": hour, "unit": words.unit("flux")}
    return table


def _hydrants(graph: FlowGraph, junctions: Iterable[str] | None) -> np.ndarray:
    names = graph.inner if junctions is None else [junctions] if isinstance(junctions, str) else list(junctions)
    places = pd.Index(graph.inner).get_indexer(names)
    if not names or (places < 0).any():
        unknown = [name for name, place in zip(names, places, strict=True) if place < 0]
        raise InputError(f"junctions must name junctions of the network, and has {listing(unknown) or 'none'}.")
    return pd.unique(places)


def _warn(names: pd.Index, hydrants: np.ndarray, flows: np.ndarray, is_low: np.ndarray, limit: str) -> None:
    if is_low.any():
        shares = [f"{name} ({share:.0%})" for name, share in zip(names, is_low.mean(0), strict=True) if share]
        message = f"Even without a fire these customers are below {limit}, in such a share of the runs, and then set "
        warnings.warn(f"{message}no limit: {listing(shares, written=str)}.", DataWarning, stacklevel=4)
    if np.isnan(flows).any():
        where = listing(names[hydrants[np.isnan(flows).any(0)]])
        message = f"EPANET could not balance {np.isnan(flows).sum()} of the tests, at {where}. They do not count."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


class _Tester:
    """Tries the ``hydrants``, by their places among the junctions, against all junctions' ``least_heads``."""

    def __init__(self, runner: Runner, hour: int, hydrants: np.ndarray, least_heads: np.ndarray):
        self._runner = runner
        self._project = project = runner.project
        self._seconds = hour * HOUR
        self._hydrants = hydrants.tolist()
        self._least_heads = least_heads
        self._heads = np.empty(len(runner.nodes))
        self._unit = runner.plan.scenario.network.units[1]
        self._controls = Controls(project)
        demands = runner.plan.demands
        self._is_customer = (demands.usual + demands.given > 0).any(1)

        project("addpattern", STEADY)
        self._fires = {}
        for at in self._hydrants:
            index = int(runner.junctions[at]) + 1
            project("adddemand", index, 0.0, STEADY, "")
            self._fires[at] = index, project("getnumdemands", index, gives="i")

    def __call__(self, draw: int, attempt: int) -> _Tests:
        steps = self._runner.steps(draw, attempt)
        try:
            next(seconds for seconds in steps if seconds == self._seconds)
            self._commands = {link: self._controls.command(link) for link in self._controls.commands}
            calm = self._margins()
            is_watched = self._is_customer & (calm > 0)
            flows, limits = zip(*(self._search(at, calm, is_watched) for at in self._hydrants), strict=True)
        finally:
            steps.close()
        return _Tests(np.array(flows), np.array(limits), self._is_customer & ~is_watched)

    def _search(self, hydrant: int, calm: np.ndarray, is_watched: np.ndarray) -> tuple[float, int]:
        """Each pressure is nearly linear in a power of the flow, so the secant of each finds the first to fail."""
        if not calm[hydrant] > 0:
            return 0.0, hydrant
        watched = np.union1d(np.flatnonzero(is_watched), [hydrant])
        low, high = 0.0, np.inf
        is_high_balanced = True
        last, last_margins = 0.0, calm[watched]
        flow = _FIRST_TRY / self._unit
        limit = -1
        for count in range(_MOST_SOLVES):
            margins = self._with_fire(hydrant, flow)
            aim = np.nan
            if margins is not None and margins[watched].min() >= 0:
                low = flow
            else:
                high = flow
                is_high_balanced = margins is not None
            if margins is not None:
                margins = margins[watched]
                aim = _first_to_fail(last, last_margins, flow, margins)
                last, last_margins = flow, margins
                limit = int(watched[margins.argmin()])
            if low * self._unit >= _MOST:
                return low * self._delivered(hydrant), -1
            if abs(aim - flow) < _PRECISION * flow:
                return aim * self._delivered(hydrant), limit
            if high - low < _PRECISION * low + _LEAST / self._unit:
                break
            is_usable = low < aim < high and (count < _BY_SECANT or np.isinf(high))
            flow = min(aim, 10 * flow) if is_usable else 4 * low if np.isinf(high) else (low + high) / 2
            flow = min(flow, _MOST / self._unit)
        return (low * self._delivered(hydrant) if is_high_balanced else np.nan), limit

    def _with_fire(self, hydrant: int, flow: float) -> np.ndarray | None:
        """The margins, or None if EPANET finds no balance. What the last fire made a control do is undone first."""
        for link, command in self._commands.items():
            self._controls.impose(link, command)
        self._project("setbasedemand", *self._fires[hydrant], flow)
        is_balanced = self._runner.balance()
        self._project("setbasedemand", *self._fires[hydrant], 0.0)
        return self._margins() if is_balanced else None

    def _margins(self) -> np.ndarray:
        """Each junction's head over its least; far below if no open links lead to it."""
        self._project.node_values(HEAD, self._heads)
        return np.where(self._runner.dry, -1e6, self._heads[self._runner.junctions] - self._least_heads)

    def _delivered(self, hydrant: int) -> float:
        """The share of the last flow that came out, which is below 1 only if demands follow the pressure."""
        index, _ = self._fires[hydrant]
        deficit = self._project.node_value(index, _DEFICIT)
        return 1 - deficit / self._project.node_value(index, _FULL_DEMAND) if deficit else 1.0


def _first_to_fail(flow: float, margins: np.ndarray, other_flow: float, other_margins: np.ndarray) -> float:
    """The least flow at which any margin is 0, on the lines through two tests; NaN if none falls."""
    first, second = flow**_POWER, other_flow**_POWER
    slopes = (other_margins - margins) / (second - first)
    is_falling = slopes < 0
    if not is_falling.any():
        return np.nan
    return max((second - other_margins[is_falling] / slopes[is_falling]).min(), 0.0) ** (1 / _POWER)
