"""The order in which the default method tries its fits."""

from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from gpgraph.base.errors import InputError, listing
from gpgraph.diagnosis.faults import gross_fault, likeliest
from gpgraph.front import series
from gpgraph.front.logs import shortened, take_in_all_rows
from gpgraph.front.state import start_afresh, take_over
from gpgraph.inference.contest import Candidate, Contest, fork
from gpgraph.inference.dynamics.terms import is_candidate, obstacle
from gpgraph.inference.dynamics.training import finish
from gpgraph.inference.laplace import training as steady
from gpgraph.inference.laplace.climb import climb
from gpgraph.inference.laplace.restarts import restart
from gpgraph.inference.method import install
from gpgraph.inference.methods import build
from gpgraph.inference.objective import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.problem import Problem
from gpgraph.inference.report import FitReport, progress_bar
from gpgraph.inputs.arguments import check_choice, check_count
from gpgraph.inputs.records import TIME_TERMS
from gpgraph.runtime.devices import on_model_device

_STEADY_TERMS = ("shape", "rectifying")
_MAX_FAULTS = 8
_FEW_ROUNDS = 10  # the misfit of a fit that is stopped so soon means nothing
_EARLY_SHARE = 0.6  # of the whole misfit, that one fault must explain before the laws are learned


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
        terms: Which of ``"shape"``, ``"rectifying"``, ``"inertia"``, ``"storage"`` and ``"context"`` the laws have.
            By default the evidence decides, and ``model.terms`` tells.
        screen: Whether to set aside, and name in a warning, readings and sensors that are grossly wrong.
        progress: As in :func:`gpgraph.fit`.
    """
    check_count(max_rounds, "max_rounds")
    if restarts is not None:
        check_count(restarts, "restarts", least=0)
    problem, start = mll.model.inference.problem, mll
    if problem.records.is_unread:
        if terms is not None:
            raise InputError("There are no readings to learn terms from. Leave terms out to predict from the guesses.")
        return FitReport(True, 0, 0.0)
    if terms is not None:
        _check_terms(terms := [terms] if isinstance(terms, str) else list(terms), problem)
    elif problem.records.has_start and (reason := obstacle(problem)):
        raise InputError(f"A start makes a time series, whose terms {reason}.")
    if problem.records.terms:
        problem = (start := fork(mll)).model.inference.problem
        problem = shortened(replace(problem, records=problem.records.with_terms(())), mll.method)
        install(start.model, build(problem, mll.method))
    if (problem := start.model.inference.problem).records.leaders is not None and start.model.inference.has_begun:
        take_over(start.model, start.model, shortened(problem, mll.method).records)  # variances need single rows
    may_be_in_time = terms is None and (is_candidate(problem) or problem.records.has_start)
    # Only a time series and the user's own modules need the model as it was.
    needs_copy = may_be_in_time or bool(terms) or problem.choices.has_modules
    with progress_bar(progress, "rounds") as bar, torch.enable_grad():
        for faults_left in range(_MAX_FAULTS * screen, -1, -1):
            steady.prepare(start.model.inference, terms and [term for term in terms if term in _STEADY_TERMS])
            unfitted, fault = fork(start) if needs_copy else start, None
            unasked = series.Unasked(unfitted, max_rounds, bar) if may_be_in_time else None
            found = unasked.if_evident() if unasked else None
            if terms is not None and set(terms) & set(TIME_TERMS):
                found = series.as_asked(unfitted, terms, max_rounds, bar)
            if found is None:
                start.model.inference.warm_up()
                # A fault that the mean alone shows spares a long fit to bad data. To it, inertia is a bad meter.
                if faults_left and not is_candidate(problem):
                    fault = gross_fault(start.model.inference.posterior(), _EARLY_SHARE)
            if fault is None:
                contest = found or _steady(start, restarts, max_rounds, bar)
                if unasked and found is None:
                    contest = unasked.if_better(contest)
                if faults_left and not _is_cut_short(contest):
                    fault = gross_fault(contest.inference.posterior())
            if fault is None:
                break
            start = _without(unfitted, fault)
        if contest.inference.problem.records.terms:
            finish(contest.best.mll)
        else:
            if not _is_cut_short(contest):
                steady.weigh_sensors(contest, lambda posterior: likeliest(posterior).is_alarming)
            contest.inference.admit_misfit()
    if contest.best.mll is not mll:
        mll.model.load_state_dict(contest.best.mll.model.state_dict())
    take_in_all_rows(mll.model, progress)
    return contest.report


def _steady(mll: MLL, restarts: int | None, rounds: int, bar: tqdm) -> Contest:
    contest = Contest(Candidate(climb, mll), rounds, bar)
    if not _is_cut_short(contest):
        restart(contest, restarts)
    return contest


def _is_cut_short(contest: Contest) -> bool:
    return contest.report.rounds <= _FEW_ROUNDS and not contest.report.converged


def _without(mll: MLL, readings: Tensor) -> MLL:
    """Start afresh, with these ``n x m`` readings set aside too."""
    problem = mll.model.inference.problem
    problem = problem.changed(set_aside=problem.records.set_aside | readings).scaled(problem.records.edge_input)
    start_afresh(mll.model, problem)
    return mll


def _check_terms(terms: list[str], problem: Problem) -> None:
    for term in terms:
        check_choice(term, _STEADY_TERMS + TIME_TERMS, "Each of terms")
    if set(TIME_TERMS) & set(terms) and (reason := obstacle(problem, terms)):
        raise InputError(f"The terms {listing(terms)} {reason}.")
