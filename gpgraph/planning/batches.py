"""Sharing the draws' runs among the cores."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs

from gpgraph.exceptions import ConvergenceWarning, InputError, listing
from gpgraph.inference.report import progress_bar
from gpgraph.io.epanet.engine import EngineError
from gpgraph.planning.plan import Plan
from gpgraph.planning.running import Runner, UnbalancedError, runner_of

T = TypeVar("T")
Work = Callable[[Runner], Callable[[int, int], T]]  # from an open project to what is done for a draw and an attempt

_ATTEMPTS = 3  # at a draw, each with other hourly errors
_WORTH_SHARING = 0.02  # seconds for a draw; with less, the threads wait for Python more than for EPANET
_BATCHES = 12  # for each to open the file once is cheap, and they show the progress


class Outcome(NamedTuple, Generic[T]):
    """A draw's result, or None; and the hours at which its attempts did not balance."""

    result: T | None
    failures: list[float]


def run_all(
    plan: Plan, work: Work[T], n_jobs: int | None, progress: bool | None
) -> tuple[list[T | None], pd.DataFrame]:
    """Each draw's result, and the table ``Simulation.unbalanced``, with a warning if that has rows."""
    outcomes: list[Outcome[T]] = []
    try:
        with progress_bar(progress, "runs", "simulating", len(plan)) as bar:
            for outcome in _outcomes(plan, work, n_jobs):
                outcomes.append(outcome)
                bar.update()
    except EngineError as error:
        raise InputError(f"EPANET cannot run the network: {error}") from error

    failures = [(draw, hours) for draw, each in enumerate(outcomes) for hours in each.failures]
    lost = [draw for draw, each in enumerate(outcomes) if each.result is None]
    if len(lost) == len(plan):
        raise InputError(f"EPANET balances none of the runs. The first fails after {failures[0][1]:.3g} hours.")
    if failures:
        left_out = f" The draws {listing(lost)} never balanced, and are left out." * bool(lost)
        warnings.warn(
            f"EPANET could not balance {len(failures)} runs, of the draws {listing(dict(failures))}. They were made "
            f"again with other errors of the demands.{left_out}",
            ConvergenceWarning,
            stacklevel=3,
        )
    return [each.result for each in outcomes], pd.DataFrame(failures, columns=["draw", "hours"])


def _outcomes(plan: Plan, work: Work[T], n_jobs: int | None) -> Iterator[Outcome[T]]:
    """Unless the user has chosen, the first run tells whether to use all cores."""
    workers = effective_n_jobs(n_jobs)
    with runner_of(plan) as runner:
        run = work(runner)
        began = time.perf_counter()
        yield _attempted(run, 0)
        if n_jobs is None and workers == 1 and time.perf_counter() - began > _WORTH_SHARING:
            workers = effective_n_jobs(-1)
        if workers == 1:
            yield from (_attempted(run, draw) for draw in range(1, len(plan)))
            return

    size = max(1, len(plan) // max(_BATCHES, 2 * workers))
    batches = (range(first, min(first + size, len(plan))) for first in range(1, len(plan), size))
    parallel = Parallel(workers, prefer="threads", return_as="generator")  # EPANET works outside Python's lock
    for batch in parallel(delayed(_batch)(plan, work, draws) for draws in batches):
        yield from batch


def _batch(plan: Plan, work: Work[T], draws: range) -> list[Outcome[T]]:
    with runner_of(plan) as runner:
        run = work(runner)
        return [_attempted(run, draw) for draw in draws]


def _attempted(run: Callable[[int, int], T], draw: int) -> Outcome[T]:
    failures: list[float] = []
    for attempt in range(_ATTEMPTS):
        try:
            return Outcome(run(draw, attempt), failures)
        except UnbalancedError as error:
            failures.append(error.args[0])
    return Outcome(None, failures)
