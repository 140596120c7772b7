"""The rounds of a steady fit: a Fisher scoring step on the hyperparameters, and a Gauss-Newton step on the laws."""

from tqdm.auto import tqdm

from gpgraph.inference.fisher_scoring import FisherScoring
from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.optimisation import PLATEAU, RoundResult, Rounds, run_rounds
from gpgraph.inference.report import FitReport
from gpgraph.steady.annealing import Annealer
from gpgraph.steady.cost import LEAST_RANK
from gpgraph.steady.training import terms, trends
from gpgraph.steady.training.hyperparameters import SteadyHyperparameters

_ROUNDS_PER_ADMISSION = 2  # new terms and outliers are looked for in one of so many rounds
_KERNEL_ROUNDS = 6  # in which a kernel over the features is trained


def optimise(mll: MLL, max_rounds: int, bar: tqdm, annealer: Annealer | None = None) -> FitReport:
    """Run the rounds. An ``annealer`` that has warmed the model up goes on from where it is."""
    mll.model.inference.memo.clear()
    annealer = annealer or Annealer(mll.model.inference)
    annealer.warm_up()
    if annealer.model.rank == 1:  # too low to learn the hyperparameters with
        annealer.model.rank.fill_(LEAST_RANK)
    return run_rounds(_SteadyRounds(mll, annealer), max_rounds, bar)


class _SteadyRounds(Rounds):
    """The steps of a round, which share one linearisation and its distribution of the readings."""

    def __init__(self, mll: MLL, annealer: Annealer):
        super().__init__(mll)
        self._annealer = annealer
        self._hyperparameters = SteadyHyperparameters(mll.model)
        self._scoring = FisherScoring(mll, self._hyperparameters)
        self._kernel_rounds = 0 if annealer.holds_hypothesis else _KERNEL_ROUNDS

    def linearise(self) -> None:
        self._forget()
        self._at = self._annealer.model.linearise()
        self._prior = self._at.prior()

    def admit(self, rounds: int, is_near: bool, may_prune: bool) -> bool:
        if self._kernel_rounds and self._annealer.lag < 1 and trends.train_kernel(self.mll, self._at):
            self._kernel_rounds -= 1
            return True
        is_due = may_prune or rounds % _ROUNDS_PER_ADMISSION == 1
        return is_due and terms.admit(self._annealer, self._at, self._prior, is_near)

    def prune(self) -> bool:
        return terms.prune(self._annealer, self._at, self._prior)

    def propose(self) -> None:
        has_caught_up = self._annealer.lag < 1
        self._proposal = self._scoring.propose(self._at, self._prior, has_caught_up)

    def advance(self) -> RoundResult:
        annealer = self._annealer
        shortfall = annealer.step(self._at, self._prior, self._prior.noise)
        self._forget()

        # The linear model's evidence, less what it promises and the laws have not yet delivered.
        evidence = self._proposal.objective - shortfall
        is_catching_up = annealer.lag > 1 and annealer.gain > PLATEAU * self.readings
        return RoundResult(evidence, max(self._proposal.gain, annealer.gain), is_catching_up)

    def take(self, is_last: bool, is_wanted: bool) -> None:
        if not is_last:
            if is_wanted:
                self._hyperparameters.take(self._proposal, self._annealer.lag)
            return
        with self._annealer.model.holding_laws():
            if is_wanted:
                self._hyperparameters.take(self._proposal, self._annealer.lag)
            self._hyperparameters.widen(self._scoring.variances)

    def _forget(self) -> None:
        """Free the linearisation, or two rounds' matrices would be in memory at once."""
        for name in ("_at", "_prior"):
            vars(self).pop(name, None)
