"""The rounds by which a time series is fitted, and how its terms come and go on the way."""

from dataclasses import replace

import torch
from tqdm.auto import tqdm

from gpgraph.data.features import columns_of, fields_of
from gpgraph.data.graph import layout_of
from gpgraph.data.records import TIME_TERMS, Records
from gpgraph.dynamics.covariance import reading_prior
from gpgraph.dynamics.hyperparameters import DynamicHyperparameters
from gpgraph.dynamics.inference import DynamicInference
from gpgraph.dynamics.linear_model import FIRST_TEMPERING, DynamicLinearisation
from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.inference.base import install
from gpgraph.inference.fisher_scoring import FisherScoring
from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.multi_start import WORTH_A_TERM, copy_of
from gpgraph.inference.optimisation import RoundResult, Rounds, run_rounds
from gpgraph.inference.problem import Problem
from gpgraph.inference.report import FitReport

_HELD_TEMPERING = FIRST_TEMPERING / 8  # above it, the hyperparameters are held
_LAST_TEMPERING = 1e-4  # at which a fit ends
_SLOW_FALL = 0.6  # the factor on the tempering in a round, while the hyperparameters are held
_FAST_FALL = 0.3  # the same once they are free
_CAUGHT_UP = 0.1  # a step's gain over the cost that is left, below which a slow fall goes on
_SCORINGS = 4  # of the hyperparameters, in a round
_TUNED = 0.05  # a promised rise in the objective that is not worth another scoring step
_TRIES = 3  # of so many scorings, for a term to prove itself
_LATENT_DATA = "edges.inputs", "edges.fluxes", "edges.log_factors"  # of the edge GP, whose sizes follow the readings


def optimise(mll: MLL, max_rounds: int, bar: tqdm, roughly: bool = False, chooses: bool = False) -> FitReport:
    """Fit the weights and the hyperparameters. Unless it ``chooses``, the terms stay as they are."""
    return run_rounds(_DynamicRounds(mll, chooses), max_rounds, bar, roughly)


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
    # The names without a dot are the model's own buffers, which are the data.
    learned = {name: value for name, value in state.items() if "." in name and name not in _LATENT_DATA}
    for name, fresh in mll.model.state_dict().items():
        if name.startswith("inference.impedance.") and name in learned and learned[name].shape != fresh.shape:
            learned[name] = torch.cat([learned[name], fresh[len(learned[name]) :]])  # a trend has joined
    torch.nn.Module.load_state_dict(mll.model, learned, strict=False)
    return mll


def trend_terms(problem: Problem) -> list[str]:
    """Those that the graph allows, in the order of their weights."""
    layout = layout_of(problem.graph)
    return ["features"] * bool(columns_of(layout, problem.choices.features)) + ["space"] * bool(fields_of(layout))


class _DynamicRounds(Rounds):
    """A Gauss-Newton step on the weights, after a few Fisher scoring steps on the hyperparameters.

    The tempering falls from round to round, or the prior scales would excuse a misfit that the weights can mend.
    """

    def __init__(self, mll: MLL, chooses: bool):
        super().__init__(mll)
        self._chooses = chooses
        self._may_admit = chooses
        self._untried = trend_terms(mll.model.inference.problem) if chooses else []
        self._damping = torch.ones(1, dtype=torch.float64)
        self._last_objective = -torch.inf
        self._trajectory: Trajectory | None = None

    @property
    def _inference(self) -> DynamicInference:
        return self.mll.model.inference

    def linearise(self) -> None:
        self._at = self._inference.linearise(self._trajectory)

    def admit(self, rounds: int, is_near: bool, may_prune: bool) -> bool:
        while is_near and self._untried:
            term = self._untried.pop(0)
            if term not in self._inference.terms and self._toggle(term, WORTH_A_TERM):
                return True
        if not (self._may_admit and is_near and self._inference.may_lack_context()):
            return False
        self._may_admit = False
        return self._toggle("context", WORTH_A_TERM)

    def prune(self) -> bool:
        if not self._chooses:
            return False
        has_changed = False
        for term in ("storage", "inertia"):
            inference = self._inference
            if term not in inference.terms or len(set(inference.terms) & set(TIME_TERMS)) == 1:
                continue
            could_mimic_storage = inference.has_context or inference.latent is not None
            if term == "storage" and inference.stores_little():
                has_changed = self._toggle(term, -torch.inf)
                self._may_admit = has_changed  # the storage may have stood in for the context
            elif term == "inertia" or not could_mimic_storage:
                has_changed |= self._toggle(term, -WORTH_A_TERM)
        return has_changed

    def propose(self) -> None:
        is_held = self._inference.tempering > _HELD_TEMPERING
        self._objective = _objective_at(self.mll, self._at) if is_held else _tune(self.mll, self._at)

    def advance(self) -> RoundResult:
        inference = self._inference
        tempering = float(inference.tempering)
        taken = inference.step(self._at, self._damping)
        (self._trajectory,) = taken.solution.flows
        gain = float(taken.gain)
        self._damping = taken.damping if gain else torch.ones_like(taken.damping)

        if tempering <= _HELD_TEMPERING:
            inference.tempering.fill_(max(tempering * _FAST_FALL, _LAST_TEMPERING))
        elif gain < _CAUGHT_UP * max(float(taken.cost), self.readings):
            inference.tempering.fill_(max(tempering * _SLOW_FALL, _LAST_TEMPERING))

        rise = self._objective - self._last_objective
        self._last_objective = self._objective
        if tempering > _LAST_TEMPERING or not self._trajectory.converged:
            return RoundResult(-torch.inf, torch.inf, True)
        return RoundResult(self._objective - gain, max(gain, abs(rise)), False)

    def take(self, is_last: bool, is_wanted: bool) -> None:
        """The hyperparameters have moved already. If the best state is restored, the last trajectory is not its own."""
        if not is_wanted:
            self._trajectory = None

    def _toggle(self, term: str, margin: float) -> bool:
        """Add or drop the term if that raises the evidence by more than the margin, with the hyperparameters tuned."""
        records = self._inference.problem.records
        other = continued(self.mll, records.with_terms(set(records.terms) ^ {term}))
        if term == "context":
            other.model.inference.open_context()
        at = other.model.inference.linearise()
        needed = _tune(self.mll, self._at) + margin
        if not any(_tune(other, at) > needed for _ in range(_TRIES)):
            return False

        install(self.mll.model, other.model.inference)
        self._at = at
        self._trajectory = at.trajectory
        self._last_objective = -torch.inf
        return True


@torch.no_grad()
def _objective_at(mll: MLL, at: DynamicLinearisation) -> float:
    """The objective of the model as linearised there, summed over the readings."""
    inference = mll.model.inference
    return float(mll(reading_prior(inference, at), mll.model.train_targets)) * len(inference.data.readings)


def _tune(mll: MLL, at: DynamicLinearisation) -> float:
    """Fisher scoring on one linearisation, which spares solving the network. Returns the objective."""
    hyperparameters = DynamicHyperparameters(mll.model)
    scoring = FisherScoring(mll, hyperparameters)
    best = None
    for _ in range(_SCORINGS):
        proposal = scoring.propose(at, reading_prior(mll.model.inference, at))
        if best is not None and proposal.objective < best.objective:  # halve the step
            hyperparameters.assign((best.origin + proposal.origin) / 2)
            continue
        best = proposal
        if proposal.gain < _TUNED:
            break
        hyperparameters.assign(proposal.origin + proposal.step)
    assert best is not None
    hyperparameters.assign(best.origin)
    return best.objective
