"""Choosing among fits: every candidate climbs on its own copy of the model, and one rule keeps the best."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from tqdm.auto import tqdm

from gpgraph.inference.base import copied
from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.report import FitReport

WORTH_A_TERM = 3.0  # the rise in log evidence that a further term must bring
_TRIAL_ROUNDS = 40


class Start(NamedTuple):
    """Where a climb starts, and by how much its log evidence must beat the best so far."""

    optimise: Callable[[MLL, int, tqdm], FitReport]
    mll: MLL
    margin: float = 0.0


class MultiStart:
    """Holds the ``best`` candidate, which has climbed, and its ``report``."""

    def __init__(self, first: Start, max_rounds: int, bar: tqdm, first_rounds: int | None = None):
        self.best = first
        self.max_rounds = max_rounds
        self.bar = bar
        self.resume(first_rounds)

    @property
    def inference(self) -> Any:
        return self.best.mll.model.inference

    def resume(self, rounds: int | None = None) -> None:
        self.report = self.best.optimise(self.best.mll, rounds or self.max_rounds, self.bar)

    def hold(self, candidates: Iterable[Start]) -> None:
        """Give each a short climb, and let a winner finish its own. A generator may look at the best so far."""
        for candidate in candidates:
            report = candidate.optimise(candidate.mll, min(_TRIAL_ROUNDS, self.max_rounds), self.bar)
            if report.objective > self.report.objective + candidate.margin:
                self.inference.memo.clear()
                self.best = candidate
                self.report = report
                if not report.converged:
                    self.resume()


def copy_of(mll: MLL) -> MLL:
    """A copy of the objective and its model."""
    return copied(mll, mll.model.inference.problem)
