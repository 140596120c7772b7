"""The default method's training: which fits are tried, in what order, and which readings are set aside."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from gpgraph.analysis.diagnosis.faults import likeliest
from gpgraph.analysis.diagnosis.screening import gross_fault, vindicated
from gpgraph.data.arguments import check_choice, check_count
from gpgraph.data.features import columns_of, fields_of
from gpgraph.data.graph import layout_of
from gpgraph.data.layout import kinds_of
from gpgraph.data.records import TIME_TERMS
from gpgraph.dynamics.terms import expects_storage, is_worth_trying, obstacle
from gpgraph.exceptions import InputError, listing
from gpgraph.inference.base import install
from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.multi_start import WORTH_A_TERM, MultiStart, Start, copy_of
from gpgraph.inference.problem import Problem
from gpgraph.inference.report import FitReport, progress_bar
from gpgraph.methods import build
from gpgraph.models import time_terms
from gpgraph.models.censoring import censored
from gpgraph.models.long_logs import shortened, take_in_all_rows
from gpgraph.models.state import set_aside, take_over, with_levels
from gpgraph.steady.annealing import Annealer, admit_misfit
from gpgraph.steady.training.persistence import try_persistent_errors
from gpgraph.steady.training.restarts import restart
from gpgraph.steady.training.rivals import weigh_hypotheses
from gpgraph.steady.training.rounds import optimise
from gpgraph.steady.training.sensors import weigh_sensors
from gpgraph.steady.training.steep import steep_starts
from gpgraph.steady.training.terms import prepare
from gpgraph.steady.training.trends import SHARED_TERMS, LevelGains, level_gains
from gpgraph.utils.devices import on_model_device

_STEADY_TERMS = ("shape", "rectifying", *SHARED_TERMS)
_MAX_FAULTS = 8  # times that readings are set aside, each at the cost of a fresh start
_FEW_ROUNDS = 10  # the misfit of a fit that is stopped so soon means nothing


@on_model_device
def train(
    mll: MLL,
    max_rounds: int = 200,
    restarts: int | None = None,
    terms: Collection[str] | None = None,
    screen: bool = True,
    progress: bool | None = None,
) -> FitReport:
    """Find the most probable laws and hyperparameters.

    Args:
        mll: The objective, which holds the model.
        max_rounds: The most rounds from one start. It stops earlier once it has converged.
        restarts: The most further starts, which are made only if the first leaves a misfit. By default up to
            32, and fewer on large networks.
        terms: Which of ``"shape"``, ``"rectifying"``, ``"level"``, ``"features"``, ``"space"``, ``"inertia"``,
            ``"storage"`` and ``"context"`` the laws have. By default the evidence decides, and ``model.terms`` tells.
        screen: Whether to set aside, and name in a warning, readings and sensors that are grossly wrong.
        progress: As in :func:`gpgraph.fit`.
    """
    check_count(max_rounds, "max_rounds")
    if restarts is not None:
        check_count(restarts, "restarts", least=0)
    problem = mll.model.inference.problem
    if problem.records.is_unread:
        if terms is not None:
            raise InputError("There are no readings to learn terms from. Leave terms out to predict from the guesses.")
        return FitReport(True, 0, 0.0)
    terms = _checked_terms(terms, problem)

    with progress_bar(progress, "rounds") as bar, torch.enable_grad():
        start = _steady_start(mll)
        training = _Training(start.model.inference.problem, max_rounds, restarts, terms, bar)
        fit = censored(start, training.fit) if screen and training.may_be_steady else training.fit(start, screen)
        _finish(fit)
    if fit.best.mll is not mll:
        mll.model.load_state_dict(fit.best.mll.model.state_dict())
    take_in_all_rows(mll.model, progress)
    if problem.choices.laws:
        mll.model.inference.power_law.own.write_back()
    return fit.report


class _Training:
    """Tries steady laws, a time series or both, as the ``terms`` ask or as the data suggest."""

    def __init__(self, problem: Problem, max_rounds: int, restarts: int | None, terms: list[str] | None, bar: tqdm):
        self._max_rounds = max_rounds
        self._restarts = restarts
        self._terms = terms
        self._bar = bar
        self._looks_in_time = is_worth_trying(problem)
        self._may_be_in_time = terms is None and (self._looks_in_time or bool(problem.records.asks_for_memory))
        # Only a time series and the user's own modules need the model as it was.
        self._needs_copy = self._may_be_in_time or bool(terms) or problem.choices.has_modules
        self._has_time_terms = bool(set(terms or ()) & set(TIME_TERMS))
        is_asked_in_time = self._has_time_terms or problem.records.asks_for_memory
        self.may_be_steady = not (is_asked_in_time or (self._may_be_in_time and expects_storage(problem)))

    def fit(self, start: MLL, screens: bool) -> MultiStart:
        """Fit and, if it ``screens``, start afresh without the readings of each gross fault that shows.

        Once no more shows, those that were blamed unjustly come back, for one time. Then only a whole fit can blame
        them again.
        """
        steady_terms = self._terms and [term for term in self._terms if term in _STEADY_TERMS]
        most_faults = _MAX_FAULTS if screens else 0
        may_come_back = screens
        if "level" in (self._terms or ()) and not start.model.inference.data.units.has_levels:
            start = with_levels(start)
        while True:
            prepare(start.model.inference, steady_terms)
            unfitted = copy_of(start) if self._needs_copy else start
            outcome = self._fit_or_fault(start, unfitted, screens=most_faults > 0, screens_early=may_come_back)
            doubted = unfitted.model.inference.problem.records.set_aside
            if not isinstance(outcome, MultiStart):
                start = set_aside(unfitted, doubted | outcome)
                most_faults -= 1
                continue

            innocent = vindicated(outcome.inference.member()) if may_come_back and doubted.any() else None
            if innocent is None or not innocent.any():
                return outcome
            start = set_aside(unfitted, doubted & ~innocent)
            may_come_back = False

    def _fit_or_fault(self, start: MLL, unfitted: MLL, screens: bool, screens_early: bool) -> MultiStart | Tensor:
        """The best fit or, if it ``screens`` and finds one, the ``n x m`` readings of a gross fault."""
        unasked = time_terms.Unasked(unfitted, self._max_rounds, self._bar) if self._may_be_in_time else None
        fit = unasked.if_evident() if unasked else None
        if self._terms and self._has_time_terms:
            fit = time_terms.as_asked(unfitted, self._terms, self._max_rounds, self._bar)

        if fit is None:
            annealer = Annealer(start.model.inference)
            annealer.warm_up()
            # A fault that the mean alone shows spares a long fit to bad data. But to it, inertia is a bad meter,
            # and so is a law that depends on its level.
            if screens and screens_early and not self._looks_in_time:
                fault = gross_fault(start.model.inference.member(), is_early=True)
                if fault is not None and self._level_gains(start).all < WORTH_A_TERM:
                    return fault
            fit = self._steady_fit(start, annealer)
            if unasked:
                fit = unasked.if_better(fit)
            if not (fit.inference.problem.records.terms or _is_cut_short(fit)):
                try_persistent_errors(fit)  # last, since the misfit of a wrong mode, inertia or storage persists too

        fault = gross_fault(fit.inference.member()) if screens and not _is_cut_short(fit) else None
        return fit if fault is None else fault

    def _steady_fit(self, mll: MLL, annealer: Annealer) -> MultiStart:
        fit = MultiStart(Start(partial(optimise, annealer=annealer), mll), self._max_rounds, self._bar)
        if _is_cut_short(fit):
            return fit
        if self._restarts != 0:
            fit.hold(steep_starts(fit))  # first, since a level can stand in for such a law
        gains = self._level_gains(fit.best.mll)
        if gains.all > WORTH_A_TERM:
            # A level that only rises or falls through the log may stand in for a drift. Such a gain counts only if the
            # noise then falls, which the score test does not foresee.
            margin = WORTH_A_TERM + 2 * max(gains.all - gains.beyond_drift, 0.0)
            fit.hold([Start(optimise, self._leveled(fit.best.mll), margin)])
        restart(fit, self._restarts)
        return fit

    def _level_gains(self, mll: MLL) -> LevelGains:
        inference = mll.model.inference
        is_decided = self._terms is not None or "level" in inference.terms or _level_obstacle(inference.problem)
        return LevelGains(0.0, 0.0) if is_decided else level_gains(inference)

    def _leveled(self, mll: MLL) -> MLL:
        mll = with_levels(copy_of(mll))
        prepare(mll.model.inference, None)
        mll.model.inference.power_law.by_level.is_on.fill_(True)
        return mll


def _shared_obstacle(term: str, problem: Problem) -> str | None:
    layout = layout_of(problem.graph)
    if term == "features" and not columns_of(layout, problem.choices.features):
        return "needs a column of the edges that varies, and has no other use"
    if term == "space" and not fields_of(layout):
        return "needs the vertices' x and y"
    return _level_obstacle(problem) if term == "level" else None


def _level_obstacle(problem: Problem) -> str | None:
    """Why the laws cannot learn how they depend on their level; or None."""
    layout = layout_of(problem.graph)
    if problem.records.edge_input != "drop":
        return "needs edge_input='drop', since laws of both end potentials have it anyway"
    is_stated = np.isfinite(layout.laws.conductance_std) | (layout.laws.potential_exponent != 1)
    if (is_stated | layout.active | kinds_of(layout).isin(list(problem.choices.laws or ()))).all():
        return "needs a passive edge without a conductance_std, a potential_exponent or a law of your own"
    return None


def _steady_start(mll: MLL) -> MLL:
    """The objective, with a model of steady laws and of single rows, whatever an earlier fit has made of it."""
    if mll.model.inference.problem.records.terms:
        mll = copy_of(mll)
        problem = mll.model.inference.problem
        problem = shortened(replace(problem, records=problem.records.with_terms(())), mll.method)
        install(mll.model, build(problem, mll.method))
    inference = mll.model.inference
    if inference.problem.records.representatives is not None and inference.has_begun:
        # A long log's rows now stand for their groups' means, which say nothing of the variances.
        take_over(mll.model, mll.model, shortened(inference.problem, mll.method).records)
    return mll


def _finish(fit: MultiStart) -> None:
    """Let the bands allow for other hypotheses, and for the misfit that is left."""
    if fit.inference.problem.records.terms:
        fit.inference.finish()
        return
    if _is_cut_short(fit):
        admit_misfit(fit.inference)
        return

    weigh_sensors(fit, lambda member: likeliest(member).is_alarming)
    members = weigh_hypotheses(fit)
    inferences = [each.mll.model.inference for each in members]
    for inference in inferences:
        admit_misfit(inference)
    fit.inference.keep_rivals(inferences[1:], [each.log_weight for each in members])


def _is_cut_short(fit: MultiStart) -> bool:
    return fit.report.rounds <= _FEW_ROUNDS and not fit.report.converged


def _checked_terms(given: Collection[str] | None, problem: Problem) -> list[str] | None:
    if given is None:
        reason = obstacle(problem) if problem.records.asks_for_memory else None
        if reason:
            raise InputError(f"Giving {problem.records.asks_for_memory} makes a time series, whose terms {reason}.")
        return None
    terms = [given] if isinstance(given, str) else list(given)
    for term in terms:
        check_choice(term, _STEADY_TERMS + TIME_TERMS, "Each of terms")
    reason = obstacle(problem, terms) if set(TIME_TERMS) & set(terms) else None
    if reason:
        raise InputError(f"The terms {listing(terms)} {reason}.")
    for term in set(terms) & set(SHARED_TERMS):
        reason = _shared_obstacle(term, problem)
        if term == "level" and set(TIME_TERMS) & set(terms):
            reason = "needs steady laws"
        if reason:
            raise InputError(f"The term {term!r} {reason}.")
    if problem.choices.has_features and "features" not in terms:
        raise InputError("With features or a feature_covar_module, terms must hold 'features'.")
    return terms
