"""Which terms a time series has. One model is fitted in full, and each other starts where that one stands."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from gpgraph.inference.contest import WORTH_A_TERM, Candidate, Contest, fork
from gpgraph.inference.dynamics.impedance import is_linear
from gpgraph.inference.dynamics.inference import DynamicInference
from gpgraph.inference.dynamics.linear_model import FIRST_FLOOR
from gpgraph.inference.dynamics.start import start
from gpgraph.inference.dynamics.training import climb, value_of
from gpgraph.inference.method import install
from gpgraph.inference.objective import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.problem import Problem
from gpgraph.inference.timed import LEAST_FRAMES
from gpgraph.inputs.graph import layout_of
from gpgraph.inputs.known_stores import known_stores
from gpgraph.inputs.records import TIME_TERMS, Records

_LATENT = "edges.inputs", "edges.fluxes", "edges.log_factors"
_GLANCE_ROUNDS, _SMOOTH = 3, 2.2
# Storage costs the balance of the fluxes at the edges' middles. Unless the graph expects it, less is left to the bands.
_NOTABLE_STORAGE = 0.05
_WITHIN_REACH = 0.5  # the loss of log evidence, for each reading, that a climb may still make good


def obstacle(problem: Problem, terms: Collection[str] = TIME_TERMS) -> str | None:
    """What the terms cannot do with it, to follow their names in a sentence.

    Inertia and context have always taken a device for a fixed law, with a warning, and programs may rely on that.
    """
    if len(problem.records.times) < LEAST_FRAMES:
        return f"need times, for at least {LEAST_FRAMES} frames"
    if min(len(places) for places, _ in problem.records.frames().by_run()) < LEAST_FRAMES:
        return f"need at least {LEAST_FRAMES} frames in each run"
    devices = layout_of(problem.graph).devices
    if devices is not None and set(terms) - {"inertia", "context"}:
        has_limits = np.isfinite(devices["full"]).any() or np.isfinite(devices["empty"]).any()
        present = {"regulators": len(devices["held"]), "tanks that fill or empty": has_limits}
        present["emitters or demands that depend on the potential"] = len(devices["outlets"])
        if found := [name for name, is_there in present.items() if is_there]:
            return f"do not allow for {' or '.join(found)}"
    return None


def expects_storage(problem: Problem) -> bool:
    return known_stores(layout_of(problem.graph)).expects_storage


def is_candidate(problem: Problem) -> bool:
    """Whether to try terms in time unasked. Stepping is too slow for a hunch, but a capacity says what is wanted."""
    return not obstacle(problem) and (is_linear(problem) or expects_storage(problem))


def _started(mll: MLL, records: Records, in_vertices: bool = False) -> MLL:
    """A new time series, at its start."""
    mll = _rebuilt(mll, records)
    start(mll.model.inference, in_vertices)
    return mll


def continued(mll: MLL, records: Records) -> MLL:
    """A time series with other terms or more readings, which goes on from this one."""
    state, mll = mll.model.state_dict(), _rebuilt(mll, records)
    own = {name: value for name, value in state.items() if "." in name and name not in _LATENT}
    torch.nn.Module.load_state_dict(mll.model, own, strict=False)
    return mll


def with_terms(unfitted: MLL, records: Records, max_rounds: int, bar: tqdm) -> Contest:
    """The fit with the records' own terms. A law with a shape starts from a linear fit, whose rounds cost far less."""
    linear = records.with_terms({*records.terms} & {*TIME_TERMS})
    if not is_linear(replace(unfitted.model.inference.problem, records=linear)):
        linear = records
    contest = _rough(unfitted, linear, max_rounds, bar)
    if linear.terms != records.terms:
        inference = (mll := continued(contest.best.mll, records)).model.inference
        inference.noise_floor.fill_(min(inference.misfit() / 2, FIRST_FLOOR))
        return Contest(Candidate(climb, mll), max_rounds, bar)
    if not contest.report.converged and (left := max_rounds - contest.report.rounds):
        contest.resume(left)
    return contest


def begin(unfitted: MLL, records: Records, max_rounds: int, bar: tqdm) -> Contest:
    """A rough fit with inertia unless the graph rules it out, and storage unless the meters do."""
    problem = replace(unfitted.model.inference.problem, records=records)
    stores = known_stores(layout_of(problem.graph))
    may_store = stores.expects_storage or not _meters_balance(problem)
    terms = ["inertia"] * bool((stores.inertia != 0).any() or not may_store) + ["storage"] * may_store
    return _rough(unfitted, records.with_terms(terms), max_rounds, bar)


def _rough(unfitted: MLL, records: Records, max_rounds: int, bar: tqdm) -> Contest:
    """Edges that store and vertices that do are two modes, so without a guess each has a try."""
    roughly, problem = partial(climb, roughly=True), unfitted.model.inference.problem
    contest = Contest(Candidate(roughly, _started(unfitted, records)), max_rounds, bar)
    if "storage" in records.terms and not expects_storage(problem) and len(problem.graph.inner):
        other = Contest(Candidate(roughly, _started(unfitted, records, in_vertices=True)), max_rounds, bar)
        contest = max(contest, other, key=lambda each: each.report.objective)
    contest.best = contest.best._replace(climb=climb)
    return contest


def resistive_misfit(unfitted: MLL, records: Records, bar: tqdm) -> float:
    """The relative misfit of edges without memory. So early in a climb, the context has not yet come in."""
    climb(mll := _started(unfitted, records.with_terms(["context"])), _GLANCE_ROUNDS, bar)
    return mll.model.inference.misfit()


def is_smooth(records: Records) -> bool:
    """Whether the frames follow the conditions, or the readings. The ratio is 3 for white noise, and 2 for a step."""
    order = torch.cat([places[records.times[places].argsort()] for places, _ in records.frames().by_run()])
    for table in (records.train_X[order], records.train_Y[order[records.train_Y[order].isfinite().any(1)]]):
        first, second = (table.diff(count, 0).square().nanmean(0) for count in (1, 2))
        if (second / first).nanmedian() < _SMOOTH:
            return True
    return False


def choose(contest: Contest) -> Contest:
    """The best model with at least one term in time, from one that has begun."""
    if contest.inference.slow is None:
        contest = _with_context(contest)
    elif not contest.report.converged:
        contest.resume()
    terms = contest.inference.terms
    contest.hold(_with_fewer(contest))
    if "storage" in terms and contest.inference.terms == ("inertia",):  # it may have stood in for the context
        return _with_context(contest)
    return contest


def _with_context(contest: Contest) -> Contest:
    """Where much is left over, a fit without context is slow to settle, and would lose in any case."""
    (other := _toggled(contest, "context", 0.0)).mll.model.inference.open_context()
    with_context = Contest(other, contest.max_rounds, contest.bar)
    if not contest.report.converged and with_context.report.objective - contest.report.objective < _reach(contest):
        contest.resume()
    return with_context if with_context.report.objective > contest.report.objective + WORTH_A_TERM else contest


def _meters_balance(problem: Problem) -> bool:
    """Whether all that crosses the boundary is metered in enough frames, and next to none of it is missing."""
    network, data, span = problem.network, problem.data, problem.sites.span
    table = data.table.new_full((problem.sites.count, data.table.shape[1]), torch.nan)
    table[data.sensors] = data.table
    inflows, metered = table[span["inflow"]], network.inflows(table[span["flux"]][network.outer_edges])
    entering = torch.cat([inflows.where(inflows.isfinite(), metered), data.conditions.sources])
    entering = entering[:, entering.isfinite().all(0)]
    # Meters at the edges' middles see only half of what those edges store.
    return entering.shape[1] >= LEAST_FRAMES and _stored_share(entering) < _NOTABLE_STORAGE / 2


def _stored_share(entering: Tensor) -> float:
    return float(2 * entering.sum(0).norm() / entering.abs().sum(0).norm())


def _with_fewer(contest: Contest) -> Iterator[Candidate]:
    for term in ("context", "storage", "inertia"):
        inference = contest.inference
        if term in inference.terms and len(inference.terms) > 1:
            is_forced = term == "storage" and _stores_little(inference)
            # The context only memorises what a store does.
            if term == "storage" and not is_forced and ("context" in inference.terms or inference.slow):
                continue
            other = _toggled(contest, term, -torch.inf if is_forced else -WORTH_A_TERM)
            if is_forced or contest.report.objective - _value(other.mll) < _reach(contest):
                yield other


def _value(mll: MLL) -> float:
    return value_of(mll, mll.model.inference.linearise())


def _reach(contest: Contest) -> float:
    return WORTH_A_TERM + _WITHIN_REACH * len(contest.inference.data.readings)


def _toggled(contest: Contest, term: str, margin: float) -> Candidate:
    records = contest.inference.problem.records
    return Candidate(climb, continued(contest.best.mll, records.with_terms({*records.terms} ^ {term})), margin)


@torch.no_grad()
def _stores_little(inference: DynamicInference) -> bool:
    if expects_storage(inference.problem):
        return False
    run = inference.run(inference.values)
    return _stored_share(torch.cat([run.state[inference.problem.sites.span["inflow"]], run.sources])) < _NOTABLE_STORAGE


def _rebuilt(mll: MLL, records: Records) -> MLL:
    problem = (mll := fork(mll)).model.inference.problem
    install(mll.model, DynamicInference(replace(problem, records=records).without_devices()))
    return mll
