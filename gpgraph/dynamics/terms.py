"""Which terms a time series may have, and with which its fit begins."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from gpgraph.data.graph import layout_of
from gpgraph.data.known_stores import known_stores
from gpgraph.data.records import TIME_TERMS, Records
from gpgraph.data.runs import LEAST_FRAMES
from gpgraph.dynamics.impedance import is_linear
from gpgraph.dynamics.inference import NOTABLE_STORAGE, stored_fraction
from gpgraph.dynamics.linear_model import FIRST_TEMPERING
from gpgraph.dynamics.start import start
from gpgraph.dynamics.training import continued, optimise, rebuilt
from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.multi_start import MultiStart, Start
from gpgraph.inference.problem import Problem

_GLANCE_ROUNDS = 3  # of a fit of resistances alone
_SMOOTH = 2.2  # the power in second differences over that in first ones, which is 3 for white noise and 2 for a step


def obstacle(problem: Problem, terms: Collection[str] = TIME_TERMS) -> str | None:
    """Why the terms cannot be fitted to the problem, as words to follow their names in a sentence; or None."""
    if len(problem.records.times) < LEAST_FRAMES:
        return f"need times, for at least {LEAST_FRAMES} frames"
    if min(len(places) for places, _ in problem.records.frames().by_run()) < LEAST_FRAMES:
        return f"need at least {LEAST_FRAMES} frames in each run"
    if layout_of(problem.graph).laws.has_potential_exponents or problem.choices.laws:
        return "do not allow for a potential_exponent, or for laws of your own"
    devices = layout_of(problem.graph).devices
    if devices is None:
        return None

    has_limits = np.isfinite(devices["full"]).any() or np.isfinite(devices["empty"]).any()
    follows_levels = bool({"storage", "shape", "rectifying"} & set(terms))  # the others leave a tank's level as given
    unsupported = {
        "regulators": len(devices["held"]) > 0,
        "tanks that fill or empty": has_limits and follows_levels,
        "emitters or demands that depend on the potential": len(devices["outlets"]) > 0,
    }
    present = [name for name, is_present in unsupported.items() if is_present]
    return f"do not allow for {' or '.join(present)}" if present else None


def expects_storage(problem: Problem) -> bool:
    return known_stores(layout_of(problem.graph)).expects_storage


def is_worth_trying(problem: Problem) -> bool:
    """Whether to try terms in time unasked. Stepping is too slow for a hunch, but a capacity says what is wanted."""
    return not obstacle(problem) and (is_linear(problem) or expects_storage(problem))


def is_smooth(records: Records) -> bool:
    """Whether the frames are close enough in time to follow the conditions, or the readings."""
    order = torch.cat([places[records.times[places].argsort()] for places, _ in records.frames().by_run()])
    readings = records.train_Y[order]
    return _is_smooth(records.train_X[order]) or _is_smooth(readings[readings.isfinite().any(1)])


def with_terms(unfitted: MLL, records: Records, max_rounds: int, bar: tqdm) -> MultiStart:
    """The fit with the records' own terms. A law with a shape starts from a linear fit, whose rounds cost far less."""
    linear = records.with_terms(set(records.terms) - {"shape", "rectifying"})
    first = linear if is_linear(replace(unfitted.model.inference.problem, records=linear)) else records
    multi_start = _rough(unfitted, first, max_rounds, bar)
    if first.terms != records.terms:
        mll = continued(multi_start.best.mll, records)
        inference = mll.model.inference
        inference.tempering.fill_(min(inference.misfit() / 2, FIRST_TEMPERING))
        return MultiStart(Start(optimise, mll), max_rounds, bar)

    rounds_left = max_rounds - multi_start.report.rounds
    if rounds_left:
        multi_start.resume(rounds_left)
    return multi_start


def begin(unfitted: MLL, records: Records, max_rounds: int, bar: tqdm) -> MultiStart:
    """A rough fit with inertia unless the graph rules it out, and storage unless the meters do. It has at least one."""
    problem = replace(unfitted.model.inference.problem, records=records)
    stores = known_stores(layout_of(problem.graph))
    may_store = stores.expects_storage or not _meters_balance(problem)
    terms = ["features"] * problem.choices.has_features
    if (stores.inertia != 0).any() or not may_store:
        terms.append("inertia")
    if may_store:
        terms.append("storage")
    starts = [terms]
    if stores.expects_storage and "inertia" in terms and not (stores.has_inertia or records.is_open):
        starts.append([term for term in terms if term != "inertia"])  # a cycle that rings and one that diffuses
    fits = [_rough(unfitted, records.with_terms(each), max_rounds, bar) for each in starts]
    return max(fits, key=lambda each: each.report.objective)


def choose(multi_start: MultiStart) -> MultiStart:
    """Optimise on from a rough fit, while terms come and go as the evidence says."""
    choosing = Start(partial(optimise, chooses=True), multi_start.best.mll)
    return MultiStart(choosing, multi_start.max_rounds, multi_start.bar)


def resistive_misfit(unfitted: MLL, records: Records, bar: tqdm) -> float:
    """The relative misfit of edges without memory. So early in a fit, the context has not yet come in."""
    mll = _started(unfitted, records.with_terms(["context"]))
    optimise(mll, _GLANCE_ROUNDS, bar)
    return mll.model.inference.misfit()


def _started(mll: MLL, records: Records, in_vertices: bool = False) -> MLL:
    """A new time series, at its start."""
    mll = rebuilt(mll, records)
    start(mll.model.inference, in_vertices)
    return mll


def _rough(unfitted: MLL, records: Records, max_rounds: int, bar: tqdm) -> MultiStart:
    """A fit that ends near the optimum, and can be resumed.

    Edges that store and vertices that do are two modes, so without a guess each has a start.
    """
    roughly = partial(optimise, roughly=True)
    problem = unfitted.model.inference.problem
    multi_start = MultiStart(Start(roughly, _started(unfitted, records)), max_rounds, bar)
    if "storage" in records.terms and not expects_storage(problem) and len(problem.graph.inner):
        other = MultiStart(Start(roughly, _started(unfitted, records, in_vertices=True)), max_rounds, bar)
        multi_start = max(multi_start, other, key=lambda each: each.report.objective)
    multi_start.best = multi_start.best._replace(optimise=optimise)
    return multi_start


def _is_smooth(table: Tensor) -> bool:
    """Whether the median column is, with the rows in the order of time."""
    first_power = table.diff(n=1, dim=0).square().nanmean(0)
    second_power = table.diff(n=2, dim=0).square().nanmean(0)
    return bool((second_power / first_power).nanmedian() < _SMOOTH)


def _meters_balance(problem: Problem) -> bool:
    """Whether all that crosses the boundary is metered in enough frames, and next to none of it is missing."""
    network = problem.network
    data = problem.data
    span = problem.sites.span
    is_site = data.sensors >= 0  # and no difference of two
    by_site = data.table.new_full((problem.sites.count, data.table.shape[1]), torch.nan)
    by_site[data.sensors[is_site]] = data.table[is_site]

    inflows = by_site[span["inflow"]]
    through_edges = network.inflows(by_site[span["flux"]][network.outer_edges])
    entering = torch.cat([inflows.where(inflows.isfinite(), through_edges), data.conditions.sources])
    entering = entering[:, entering.isfinite().all(0)]
    # Meters at the edges' middles see only half of what those edges store.
    return entering.shape[1] >= LEAST_FRAMES and stored_fraction(entering) < NOTABLE_STORAGE / 2
