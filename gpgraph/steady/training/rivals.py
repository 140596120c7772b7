"""The search among hypotheses: those that a fit proposes are fitted, best first, and weighed by their evidence."""

import math
from collections import Counter
from functools import partial
from typing import NamedTuple

import torch

from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.mll import log_prior
from gpgraph.inference.multi_start import MultiStart, Start, copy_of
from gpgraph.inference.report import FitReport
from gpgraph.steady.annealing import MOST_WARM_UP_STEPS, Annealer, temper_to_misfit
from gpgraph.steady.hypotheses import Cause, Hypothesis, flags, hypothesis_of, log_prior_odds
from gpgraph.steady.model import SteadyModel
from gpgraph.steady.training.proposals import Proposal, proposals
from gpgraph.steady.training.rounds import optimise

_LEAST_ODDS = math.log(0.02)  # against the best, of a hypothesis that is worth a member
_MOST_REFITS = 16
_FEWEST_REFITS = 2  # however large the network is
_EDGE_BUDGET = 8000  # edges times refits
_TRIAL_ROUNDS = 6  # of a refit; only the winner has more
_SETTLED = 0.5  # a step's rise in log posterior, below which the hyperparameters are set free
_CLEAR_LEAD = 1.0  # a difference in log posterior


class Weighed(NamedTuple):
    """The fit under one hypothesis."""

    mll: MLL
    report: FitReport
    log_weight: float


class _Pending(NamedTuple):
    """A proposal, and the fit that made it."""

    proposal: Proposal
    parent: Weighed

    @property
    def log_weight(self) -> float:
        """As foretold."""
        return self.parent.log_weight + self.proposal.gain

    @property
    def only_moves(self) -> bool:
        """Whether a fault only moves to another place, so that the hyperparameters can stay."""
        hypotheses = _hypothesis(self.parent.mll), self.proposal.hypothesis
        before, after = (Counter(fault.cause for fault in each) for each in hypotheses)
        return self.proposal.lowering is None and before == after

    def is_news(self, tried: dict[Hypothesis, Weighed]) -> bool:
        """Whether it is untried, or its parent has found hyperparameters that suit it far better than its own did."""
        earlier = tried.get(self.proposal.hypothesis)
        return earlier is None or self.log_weight > earlier.log_weight - _LEAST_ODDS

    def after(self, other: "_Pending", outcome: Weighed) -> "_Pending":
        """Corrected by what another has fallen short of, if the same linear model foretold both."""
        if self.parent is not other.parent or self.proposal.lowering is not other.proposal.lowering or self.only_moves:
            return self
        shortfall = max(other.log_weight - outcome.log_weight, 0.0)
        return self._replace(proposal=self.proposal._replace(gain=self.proposal.gain - shortfall))


def weigh_hypotheses(fit: MultiStart) -> list[Weighed]:
    """All that have weight, the heaviest first. That one becomes the ``fit``'s best."""
    first = _weighed(fit.best.mll, fit.report)
    heaviest = first
    tried = {_hypothesis(heaviest.mll): heaviest}
    pending = _proposed_by(first, is_first=True)
    edge_count = fit.inference.data.network.edge_count
    for _ in range(min(_MOST_REFITS, max(_FEWEST_REFITS, _EDGE_BUDGET // edge_count))):
        pending = [each for each in pending if each.is_news(tried)]
        chosen = _likeliest(pending)
        if chosen is None or chosen.log_weight < heaviest.log_weight + _LEAST_ODDS:
            break
        hypothesis = chosen.proposal.hypothesis
        refitted = _refit(chosen, fit)
        if hypothesis not in tried or refitted.log_weight > tried[hypothesis].log_weight:
            tried[hypothesis] = refitted
        pending = [each for each in pending if each.proposal.hypothesis != hypothesis]
        if not chosen.only_moves:
            pending = [each.after(chosen, refitted) for each in pending]

        # With other hyperparameters, or a far better fit, it sees rivals that its parent could not.
        lead = refitted.log_weight - heaviest.log_weight
        if tried[hypothesis] is refitted and lead > (_CLEAR_LEAD if chosen.only_moves else _LEAST_ODDS):
            pending += _proposed_by(refitted)
        if lead > 0:
            heaviest = refitted

    fit.best = Start(
        partial(optimise, annealer=Annealer(heaviest.mll.model.inference, holds_hypothesis=True)), heaviest.mll
    )
    fit.report = heaviest.report
    if heaviest is not first and not fit.report.converged:
        fit.resume()
    members = sorted(tried.values(), key=lambda each: -each.log_weight)
    return [each for each in members if each.log_weight > heaviest.log_weight + _LEAST_ODDS]


def _proposed_by(parent: Weighed, is_first: bool = False) -> list[_Pending]:
    return [_Pending(proposal, parent) for proposal in proposals(parent.mll.model.inference, _LEAST_ODDS, is_first)]


def _likeliest(pending: list[_Pending]) -> _Pending | None:
    """The likeliest hypothesis, by the quickest way to it among those that promise about as much."""
    if not pending:
        return None
    best = max(pending, key=lambda each: each.log_weight)
    ways = [each for each in pending if each.proposal.hypothesis == best.proposal.hypothesis]
    quick = [each for each in ways if each.only_moves and each.log_weight > best.log_weight - _CLEAR_LEAD]
    return max(quick, key=lambda each: each.log_weight, default=best)


def _refit(pending: _Pending, fit: MultiStart) -> Weighed:
    mll = copy_of(pending.parent.mll)
    annealer = Annealer(mll.model.inference, holds_hypothesis=True)
    _follow(annealer, pending.proposal)
    if pending.only_moves:
        return _weighed(mll, pending.parent.report)
    return _weighed(mll, optimise(mll, min(_TRIAL_ROUNDS, fit.max_rounds), fit.bar, annealer))


@torch.no_grad()
def _follow(annealer: Annealer, proposal: Proposal) -> None:
    """Make the jump, and let the laws follow it before any hyperparameter can swell to absorb its misfit."""
    model = annealer.model
    tempering = model.tempering
    if proposal.lowering:
        with model.holding_laws():
            proposal.lowering(model)
    at = model.linearise()
    _assume(model, proposal)
    annealer.follow_jump(at)
    model.edges.rescale()

    temper_to_misfit(model, at.held_blocks)
    annealer.least_tempering = float(tempering)
    annealer.settle(MOST_WARM_UP_STEPS, _SETTLED, anneal=True)
    annealer.least_tempering = model.last_tempering
    model.tempering = tempering  # evidence compares under the same noise only


def _assume(model: SteadyModel, proposal: Proposal) -> None:
    """Give the model just these faults. What is no longer far off goes back to its prior mean."""
    mean = model.power_law
    errors = model.errors
    is_far = flags(mean, errors)
    values = {Cause.EDGE: mean.deviation, Cause.DATUM: errors.large_datums, Cause.SHIFT: mean.shift}
    for cause, place in hypothesis_of(mean, errors) - proposal.hypothesis:
        is_far[cause][place] = False
        values[cause][place] = 0.0
    for cause, place in proposal.hypothesis:
        is_far[cause][place] = True
    for edge, change in proposal.jumps.items():
        mean.deviation[edge] += change


def _hypothesis(mll: MLL) -> Hypothesis:
    inference = mll.model.inference
    return hypothesis_of(inference.power_law, inference.errors)


@torch.no_grad()
def _weighed(mll: MLL, report: FitReport) -> Weighed:
    inference = mll.model.inference
    odds = log_prior_odds(_hypothesis(mll), inference.power_law, inference.errors)
    return Weighed(mll, report, float(inference.member().log_evidence() + log_prior(mll.model)) + odds)
