"""Multi-start optimisation: each start has its own copy of the model, and the highest evidence wins."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from tqdm.auto import tqdm

from gpgraph.inference.base import copied
from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.report import FitReport

WORTH_A_TERM = 3.0  # the rise in log evidence that a further term must bring
_TRIAL_ROUNDS = 40  # in which a further start must overtake the best


class Start(NamedTuple):
    """How a fit goes on, from where, and by how much its log evidence must beat the best so far.

    One that ``may_win_by_forecast`` also wins if it predicts left-out snapshots better.
    """

    optimise: Callable[[MLL, int, tqdm], FitReport]
    mll: MLL
    margin: float = 0.0
    may_win_by_forecast: bool = False


class MultiStart:
    """Holds the ``best`` start, which has been optimised, and its ``report``."""

    def __init__(self, first: Start, max_rounds: int, bar: tqdm):
        self.best = first
        self.max_rounds = max_rounds
        self.bar = bar
        self.resume()

    @property
    def inference(self) -> Any:
        return self.best.mll.model.inference

    def resume(self, rounds: int | None = None) -> None:
        self.report = self.best.optimise(self.best.mll, rounds or self.max_rounds, self.bar)

    def hold(self, starts: Iterable[Start]) -> None:
        """Give each a few rounds, and let a winner finish. A generator may look at the best so far."""
        for start in starts:
            report = start.optimise(start.mll, min(_TRIAL_ROUNDS, self.max_rounds), self.bar)
            if report.objective > self.report.objective + start.margin or self._loses_by_forecast(start):
                self.inference.memo.clear()
                self.best = start
                self.report = report
                if not report.converged:
                    self.resume()

    def _loses_by_forecast(self, start: Start) -> bool:
        inferences = self.inference, start.mll.model.inference
        own, other = (each.member().left_out_error() if start.may_win_by_forecast else 0.0 for each in inferences)
        return other < own


def copy_of(mll: MLL) -> MLL:
    """A copy of the objective and its model."""
    return copied(mll, mll.model.inference.problem)
