"""The order in which the default method tries its fits."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from tqdm.auto import tqdm

from gpgraph.analysis.diagnosis.faults import gross_fault, likeliest
from gpgraph.data.arguments import check_choice, check_count
from gpgraph.data.records import TIME_TERMS
from gpgraph.dynamics.terms import is_candidate, obstacle
from gpgraph.dynamics.training import finish
from gpgraph.exceptions import InputError, listing
from gpgraph.inference.base import install
from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.multi_start import MultiStart, Start, copy_of
from gpgraph.inference.problem import Problem
from gpgraph.inference.report import FitReport, progress_bar
from gpgraph.methods import build
from gpgraph.models import time_terms
from gpgraph.models.long_logs import shortened, take_in_all_rows
from gpgraph.models.state import start_afresh, take_over
from gpgraph.steady.annealing import Annealer, admit_misfit
from gpgraph.steady.training import sensors as steady
from gpgraph.steady.training.restarts import restart
from gpgraph.steady.training.rounds import optimise
from gpgraph.utils.devices import on_model_device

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
    problem = mll.model.inference.problem
    start = mll
    if problem.records.is_unread:
        if terms is not None:
            raise InputError("There are no readings to learn terms from. Leave terms out to predict from the guesses.")
        return FitReport(True, 0, 0.0)
    if terms is not None:
        terms = [terms] if isinstance(terms, str) else list(terms)
        _check_terms(terms, problem)
    elif problem.records.has_start and (reason := obstacle(problem)):
        raise InputError(f"A start makes a time series, whose terms {reason}.")
    if problem.records.terms:
        start = copy_of(mll)
        problem = start.model.inference.problem
        problem = shortened(replace(problem, records=problem.records.with_terms(())), mll.method)
        install(start.model, build(problem, mll.method))
    problem = start.model.inference.problem
    if (problem).records.representatives is not None and start.model.inference.has_begun:
        take_over(start.model, start.model, shortened(problem, mll.method).records)  # variances need single rows
    may_be_in_time = terms is None and (is_candidate(problem) or problem.records.has_start)
    # Only a time series and the user's own modules need the model as it was.
    needs_copy = may_be_in_time or bool(terms) or problem.choices.has_modules
    with progress_bar(progress, "rounds") as bar, torch.enable_grad():
        for faults_left in range(_MAX_FAULTS * screen, -1, -1):
            steady.prepare(start.model.inference, terms and [term for term in terms if term in _STEADY_TERMS])
            unfitted = copy_of(start) if needs_copy else start
            fault = None
            unasked = time_terms.Unasked(unfitted, max_rounds, bar) if may_be_in_time else None
            found = unasked.if_evident() if unasked else None
            if terms is not None and set(terms) & set(TIME_TERMS):
                found = time_terms.as_asked(unfitted, terms, max_rounds, bar)
            if found is None:
                annealer = Annealer(start.model.inference)
                annealer.warm_up()
                # A fault that the mean alone shows spares a long fit to bad data. To it, inertia is a bad meter.
                if faults_left and not is_candidate(problem):
                    fault = gross_fault(start.model.inference.member(), _EARLY_SHARE)
            if fault is None:
                multi_start = found or _steady(start, annealer, restarts, max_rounds, bar)
                if unasked and found is None:
                    multi_start = unasked.if_better(multi_start)
                if faults_left and not _is_cut_short(multi_start):
                    fault = gross_fault(multi_start.inference.member())
            if fault is None:
                break
            start = _without(unfitted, fault)
        if multi_start.inference.problem.records.terms:
            finish(multi_start.best.mll)
        else:
            if not _is_cut_short(multi_start):
                steady.weigh_sensors(multi_start, lambda posterior: likeliest(posterior).is_alarming)
            admit_misfit(multi_start.inference)
    if multi_start.best.mll is not mll:
        mll.model.load_state_dict(multi_start.best.mll.model.state_dict())
    take_in_all_rows(mll.model, progress)
    return multi_start.report


def _steady(mll: MLL, annealer: Annealer, restarts: int | None, rounds: int, bar: tqdm) -> MultiStart:
    multi_start = MultiStart(Start(partial(optimise, annealer=annealer), mll), rounds, bar)
    if not _is_cut_short(multi_start):
        restart(multi_start, restarts)
    return multi_start


def _is_cut_short(multi_start: MultiStart) -> bool:
    return multi_start.report.rounds <= _FEW_ROUNDS and not multi_start.report.converged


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
