"""The steps by which a time series climbs, and how its terms come and go on the way."""

from dataclasses import replace

import torch
from tqdm.auto import tqdm

from gpgraph.data.records import Records
from gpgraph.dynamics.hyperparameters import DynamicHyperparameters
from gpgraph.dynamics.inference import DynamicInference
from gpgraph.dynamics.linear_model import FIRST_TEMPERING, DynamicLinearisation
from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.inference.base import install
from gpgraph.inference.fisher_scoring import FisherScoring
from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.multi_start import WORTH_A_TERM, copy_of
from gpgraph.inference.optimisation import RoundResult, Rounds, run_rounds
from gpgraph.inference.report import FitReport

_HELD_TEMPERING = FIRST_TEMPERING / 8  # above it, the hyperparameters are held
_LAST_TEMPERING = 1e-4
_ON_THEIR_WAY = 0.1  # a step's gain over the cost that is left
_SCORINGS = 4  # of the hyperparameters, in a round
_TUNED = 0.05  # the rise in the objective that another would promise
_TRIES = 3  # of so many scorings, for a term to prove itself
_LATENT = "edges.inputs", "edges.fluxes", "edges.log_factors"


def optimise(mll: MLL, max_rounds: int, bar: tqdm, roughly: bool = False, chooses: bool = False) -> FitReport:
    """Unless it ``chooses``, the terms stay as they are."""
    return run_rounds(_DynamicRounds(mll, chooses), max_rounds, bar, roughly)


def finish(mll: MLL) -> None:
    if mll.model.inference.problem.records.is_open:
        _widen(mll)
    mll.model.inference.finish()


def rebuilt(mll: MLL, records: Records) -> MLL:
    """An unfitted time series of these records."""
    mll = copy_of(mll)
    problem = mll.model.inference.problem
    install(mll.model, DynamicInference(replace(problem, records=records).without_devices()))
    return mll


def continued(mll: MLL, records: Records) -> MLL:
    """A time series with other terms or more readings, which goes on from this one."""
    state = mll.model.state_dict()
    mll = rebuilt(mll, records)
    own = {name: value for name, value in state.items() if "." in name and name not in _LATENT}
    torch.nn.Module.load_state_dict(mll.model, own, strict=False)
    return mll


class _DynamicRounds(Rounds):
    """A Gauss-Newton step on the weights, after a few scoring steps on the hyperparameters.

    A floor under the noise sinks from round to round, or the spreads would excuse a misfit that the weights can mend.
    """

    def __init__(self, mll: MLL, chooses: bool):
        super().__init__(mll)
        self._chooses = chooses
        self._may_admit = chooses
        self._damping = torch.ones(1, dtype=torch.float64)
        self._evidence = -torch.inf
        self._run: Trajectory | None = None

    @property
    def _inference(self) -> DynamicInference:
        return self.mll.model.inference

    def linearise(self) -> None:
        self._at = self._inference.linearise(self._run)

    def admit(self, rounds: int, is_near: bool, may_prune: bool) -> bool:
        if not (self._may_admit and is_near and self._inference.may_lack_context()):
            return False
        self._may_admit = False
        return self._toggle("context", WORTH_A_TERM)

    def prune(self) -> bool:
        has_changed = False
        for term in ("storage", "inertia") if self._chooses else ():
            inference = self._inference
            if term not in inference.terms or len(inference.terms) == 1:
                continue
            if term == "storage" and inference.stores_little():
                self._may_admit = has_changed = self._toggle(term, -torch.inf)  # it may have stood in for the context
            elif term == "inertia" or not (inference.has_context or inference.latent):  # those would only mimic a store
                has_changed |= self._toggle(term, -WORTH_A_TERM)
        return has_changed

    def propose(self) -> None:
        is_held = self._inference.tempering > _HELD_TEMPERING
        self._objective = _value(self.mll, self._at) if is_held else _tune(self.mll, self._at)

    def advance(self) -> RoundResult:
        inference = self._inference
        floor = float(self._inference.tempering)
        taken = inference.step(self._at, self._damping)
        (self._run,) = taken.solution.flows
        gain = float(taken.gain)
        self._damping = taken.damping if gain else torch.ones_like(taken.damping)
        if floor <= _HELD_TEMPERING or gain < _ON_THEIR_WAY * max(float(taken.cost), self.readings):
            inference.tempering.fill_(max(floor * (0.6 if floor > _HELD_TEMPERING else 0.3), _LAST_TEMPERING))
        rise = self._objective - self._evidence
        self._evidence = self._objective
        if floor > _LAST_TEMPERING or not self._run.converged:
            return RoundResult(-torch.inf, torch.inf, True)
        return RoundResult(self._objective - gain, max(gain, abs(rise)), False)

    def take(self, is_last: bool, is_wanted: bool) -> None:
        """The spreads have moved already. If the best state has been restored, the last run is not its own."""
        self._run = self._run if is_wanted else None

    def _toggle(self, term: str, margin: float) -> bool:
        """Add or drop it if that raises the evidence by more than the margin, with the spreads at their best."""
        records = self._inference.problem.records
        other = continued(self.mll, records.with_terms({*records.terms} ^ {term}))
        if term == "context":
            other.model.inference.open_context()
        at = other.model.inference.linearise()
        needed = _tune(self.mll, self._at) + margin
        if not any(_tune(other, at) > needed for _ in range(_TRIES)):
            return False
        install(self.mll.model, other.model.inference)
        self._at = at
        self._run = at.run
        self._evidence = -torch.inf
        return True


@torch.no_grad()
def _value(mll: MLL, at: DynamicLinearisation) -> float:
    """The objective of the model as linearised there."""
    inference = mll.model.inference
    return float(mll(inference.prior(at), mll.model.train_targets)) * len(inference.data.readings)


def _tune(mll: MLL, at: DynamicLinearisation) -> float:
    """Score the hyperparameters on one linearisation, which spares solving the network. Returns the objective."""
    raw = DynamicHyperparameters(mll.model)
    scoring = FisherScoring(mll, raw)
    best = None
    for _ in range(_SCORINGS):
        proposal = scoring.propose(at, mll.model.inference.prior(at))
        if best is not None and proposal.objective < best.objective:
            raw.assign((best.origin + proposal.origin) / 2)
            continue
        best = proposal
        if proposal.gain < _TUNED:
            break
        raw.assign(proposal.origin + proposal.step)
    assert best is not None
    raw.assign(best.origin)
    return best.objective


def _widen(mll: MLL) -> None:
    raw = DynamicHyperparameters(mll.model)
    scoring = FisherScoring(mll, raw)
    at = mll.model.inference.linearise()
    scoring.propose(at, mll.model.inference.prior(at))
    raw.widen(scoring.information)
