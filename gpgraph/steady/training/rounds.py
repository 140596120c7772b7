"""The steps by which steady laws climb."""

from tqdm.auto import tqdm

from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.optimisation import PLATEAU, RoundResult, Rounds, run_rounds
from gpgraph.inference.report import FitReport
from gpgraph.steady.training import terms
from gpgraph.steady.training.scoring import Scoring

_ROUNDS_PER_ADMISSION = 2


def optimise(mll: MLL, max_rounds: int, bar: tqdm) -> FitReport:
    mll.model.inference.memo.clear()
    mll.model.inference.warm_up()
    return run_rounds(_SteadyRounds(mll), max_rounds, bar)


class _SteadyRounds(Rounds):
    def __init__(self, mll: MLL):
        super().__init__(mll)
        self._inference = mll.model.inference
        self._scoring = Scoring(mll)

    def linearise(self) -> None:
        self._forget()
        self._at = self._inference.linearise()
        self._prior = self._at.prior()

    def admit(self, rounds: int, is_near: bool, may_prune: bool) -> bool:
        is_due = may_prune or rounds % _ROUNDS_PER_ADMISSION == 1
        return is_due and terms.admit(self._inference, self._at, self._prior, is_near)

    def prune(self) -> bool:
        return terms.prune(self._inference, self._at, self._prior)

    def propose(self) -> None:
        self._proposal = self._scoring.propose(self._at, self._prior)

    def advance(self) -> RoundResult:
        inference = self._inference
        # The linear model's evidence, less what it promises and the laws have not yet delivered.
        evidence = self._proposal.objective - inference.advance(self._at, self._prior, self._prior.noise)
        self._forget()
        is_catching_up = inference.lag > 1 and inference.gain > PLATEAU * self.readings
        return RoundResult(evidence, max(self._proposal.gain, float(inference.gain)), is_catching_up)

    def take(self, is_last: bool, is_wanted: bool) -> None:
        if not is_last:
            return self._scoring.take(self._proposal) if is_wanted else None
        with self._inference.holding_laws():
            if is_wanted:
                self._scoring.take(self._proposal)
            self._scoring.widen()

    def _forget(self) -> None:
        """Or two rounds' matrices would be in memory at once."""
        for name in ("_at", "_prior"):
            vars(self).pop(name, None)
