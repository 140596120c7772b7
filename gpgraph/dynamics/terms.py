"""Which terms a time series may have, and with which its climb begins."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from tqdm.auto import tqdm

from gpgraph.data.graph import layout_of
from gpgraph.data.known_stores import known_stores
from gpgraph.data.records import TIME_TERMS, Records
from gpgraph.data.runs import LEAST_FRAMES
from gpgraph.dynamics.impedance import is_linear
from gpgraph.dynamics.inference import NOTABLE_STORAGE, stored_share
from gpgraph.dynamics.linear_model import FIRST_TEMPERING
from gpgraph.dynamics.start import start
from gpgraph.dynamics.training import continued, optimise, rebuilt
from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.multi_start import MultiStart, Start
from gpgraph.inference.problem import Problem

_GLANCE_ROUNDS = 3
_SMOOTH = 2.2


def obstacle(problem: Problem, terms: Collection[str] = TIME_TERMS) -> str | None:
    """What the terms cannot do with it, to follow their names in a sentence."""
    if len(problem.records.times) < LEAST_FRAMES:
        return f"need times, for at least {LEAST_FRAMES} frames"
    if min(len(places) for places, _ in problem.records.frames().by_run()) < LEAST_FRAMES:
        return f"need at least {LEAST_FRAMES} frames in each run"
    devices = layout_of(problem.graph).devices
    if devices is not None:
        has_limits = np.isfinite(devices["full"]).any() or np.isfinite(devices["empty"]).any()
        has_limits &= bool(set(terms) - {"inertia", "context"})  # those two leave a tank's level to the snapshots
        present = {"regulators": len(devices["held"]), "tanks that fill or empty": has_limits}
        present["emitters or demands that depend on the potential"] = len(devices["outlets"])
        found = [name for name, is_there in present.items() if is_there]
        if found:
            return f"do not allow for {' or '.join(found)}"
    return None


def expects_storage(problem: Problem) -> bool:
    return known_stores(layout_of(problem.graph)).expects_storage


def is_candidate(problem: Problem) -> bool:
    """Whether to try terms in time unasked. Stepping is too slow for a hunch, but a capacity says what is wanted."""
    return not obstacle(problem) and (is_linear(problem) or expects_storage(problem))


def _started(mll: MLL, records: Records, in_vertices: bool = False) -> MLL:
    """A new time series, at its start."""
    mll = rebuilt(mll, records)
    start(mll.model.inference, in_vertices)
    return mll


def with_terms(unfitted: MLL, records: Records, max_rounds: int, bar: tqdm) -> MultiStart:
    """The fit with the records' own terms. A law with a shape starts from a linear fit, whose rounds cost far less."""
    linear = records.with_terms({*records.terms} & {*TIME_TERMS})
    if not is_linear(replace(unfitted.model.inference.problem, records=linear)):
        linear = records
    multi_start = _rough(unfitted, linear, max_rounds, bar)
    if linear.terms != records.terms:
        mll = continued(multi_start.best.mll, records)
        inference = mll.model.inference
        inference.tempering.fill_(min(inference.misfit() / 2, FIRST_TEMPERING))
        return MultiStart(Start(optimise, mll), max_rounds, bar)
    left = max_rounds - multi_start.report.rounds
    if left:
        multi_start.resume(left)
    return multi_start


def begin(unfitted: MLL, records: Records, max_rounds: int, bar: tqdm) -> MultiStart:
    """A rough fit with inertia unless the graph rules it out, and storage unless the meters do."""
    problem = replace(unfitted.model.inference.problem, records=records)
    stores = known_stores(layout_of(problem.graph))
    may_store = stores.expects_storage or not _meters_balance(problem)
    terms = ["inertia"] * bool((stores.inertia != 0).any() or not may_store) + ["storage"] * may_store
    return _rough(unfitted, records.with_terms(terms), max_rounds, bar)


def _rough(unfitted: MLL, records: Records, max_rounds: int, bar: tqdm) -> MultiStart:
    """Edges that store and vertices that do are two modes, so without a guess each has a try."""
    roughly = partial(optimise, roughly=True)
    problem = unfitted.model.inference.problem
    multi_start = MultiStart(Start(roughly, _started(unfitted, records)), max_rounds, bar)
    if "storage" in records.terms and not expects_storage(problem) and len(problem.graph.inner):
        other = MultiStart(Start(roughly, _started(unfitted, records, in_vertices=True)), max_rounds, bar)
        multi_start = max(multi_start, other, key=lambda each: each.report.objective)
    multi_start.best = multi_start.best._replace(optimise=optimise)
    return multi_start


def resistive_misfit(unfitted: MLL, records: Records, bar: tqdm) -> float:
    """The relative misfit of edges without memory. So early in a climb, the context has not yet come in."""
    mll = _started(unfitted, records.with_terms(["context"]))
    optimise(mll, _GLANCE_ROUNDS, bar)
    return mll.model.inference.misfit()


def is_smooth(records: Records) -> bool:
    """Whether the frames follow the conditions, or the readings. The ratio is 3 for white noise, and 2 for a step."""
    order = torch.cat([places[records.times[places].argsort()] for places, _ in records.frames().by_run()])
    for table in (records.train_X[order], records.train_Y[order[records.train_Y[order].isfinite().any(1)]]):
        first, second = (table.diff(count, 0).square().nanmean(0) for count in (1, 2))
        if (second / first).nanmedian() < _SMOOTH:
            return True
    return False


def choose(multi_start: MultiStart) -> MultiStart:
    """Climb on from a rough fit, while terms come and go."""
    return MultiStart(
        Start(partial(optimise, chooses=True), multi_start.best.mll), multi_start.max_rounds, multi_start.bar
    )


def _meters_balance(problem: Problem) -> bool:
    """Whether all that crosses the boundary is metered in enough frames, and next to none of it is missing."""
    network = problem.network
    data = problem.data
    span = problem.sites.span
    table = data.table.new_full((problem.sites.count, data.table.shape[1]), torch.nan)
    table[data.sensors[data.sensors >= 0]] = data.table[data.sensors >= 0]
    inflows = table[span["inflow"]]
    metered = network.inflows(table[span["flux"]][network.outer_edges])
    entering = torch.cat([inflows.where(inflows.isfinite(), metered), data.conditions.sources])
    entering = entering[:, entering.isfinite().all(0)]
    # Meters at the edges' middles see only half of what those edges store.
    return entering.shape[1] >= LEAST_FRAMES and stored_share(entering) < NOTABLE_STORAGE / 2
