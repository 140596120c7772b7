"""The order in which the default method tries its fits."""

from collections.abc import Collection, Iterator

import torch
from torch import Tensor
from tqdm.auto import tqdm

from gpgraph.base.errors import InputError
from gpgraph.diagnosis.faults import gross_fault, likeliest
from gpgraph.front.logs import shortened, take_in_all_rows
from gpgraph.front.methods import build
from gpgraph.front.state import take_over
from gpgraph.inference.contest import WORTH_A_TERM, Candidate, Contest, fork
from gpgraph.inference.dynamics import training as in_time
from gpgraph.inference.laplace import training as steady
from gpgraph.inference.laplace.finish import finish
from gpgraph.inference.method import install
from gpgraph.inference.objective import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.report import FitReport, progress_bar
from gpgraph.inputs.arguments import check_choice, check_count
from gpgraph.runtime.devices import on_model_device

_STEADY_TERMS, _TIME_TERMS = ("shape", "rectifying"), ("inertia", "context")
_MAX_FAULTS = 8
_FEW_ROUNDS = 10  # the misfit of a fit that is stopped so soon means nothing
_EARLY_SHARE = 0.6  # of the whole misfit, that one fault must explain before the laws are learned
_STEADY_ENOUGH, _STEADY_HOPELESS = 3e-3, 0.15  # relative misfits
_MOST_READINGS_ON_A_HUNCH = 2000  # terms in time are cubic in the readings, so with more only a hopeless fit tries them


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
        max_rounds: The most rounds for one climb. It stops earlier once it has converged.
        restarts: The most attempts to find a better mode, made only if the fit looks like a wrong one. By default up
            to 32, and fewer on large networks.
        terms: Which of ``"shape"``, ``"rectifying"``, ``"inertia"`` and ``"context"`` the laws have. By default the
            evidence decides, and ``model.terms`` tells.
        screen: Whether to set aside, and name in a warning, readings and sensors that are grossly wrong.
        progress: As in :func:`gpgraph.fit`.
    """
    check_count(max_rounds, "max_rounds")
    if restarts is not None:
        check_count(restarts, "restarts", least=0)
    obstacle = in_time.obstacle(mll.model.inference.problem)
    if terms is not None:
        _check_terms(terms := [terms] if isinstance(terms, str) else list(terms), obstacle)
    screen = screen and not mll.model.inference.problem.records.is_standardised  # no sensor is to blame then
    start = _with_terms(mll, ()) if mll.model.inference.problem.records.terms else mll
    if (problem := start.model.inference.problem).records.leaders is not None and start.model.inference.has_begun:
        take_over(start.model, start.model, shortened(problem, mll.method).records)  # variances need single rows
    with progress_bar(progress, "rounds") as bar, torch.enable_grad():
        for faults_left in range(_MAX_FAULTS * screen, -1, -1):
            steady.reset(start.model.inference)
            unfitted, fault = fork(start), None
            start.model.inference.warm_up()
            # A fault that the mean alone shows spares a long fit to bad data. To it, inertia looks like a bad meter.
            if faults_left and obstacle:
                fault = gross_fault(start.model.inference.posterior(), _EARLY_SHARE)
            if fault is None:
                contest = _search(start, unfitted, terms, restarts, max_rounds, bar)
                if faults_left and not _is_cut_short(contest):
                    fault = gross_fault(contest.inference.posterior())
            if fault is None:
                break
            start = _without(unfitted, fault)
        if contest.inference.problem.records.terms:
            contest.inference.finish()
        elif not _is_cut_short(contest):
            finish(contest, unfitted, lambda posterior: likeliest(posterior).is_alarming)
    if contest.best.mll is not mll:
        mll.model.load_state_dict(contest.best.mll.model.state_dict())
    take_in_all_rows(mll.model, progress)
    return contest.report


def _search(
    warmed: MLL, unfitted: MLL, terms: Collection[str] | None, restarts: int | None, rounds: int, bar: tqdm
) -> Contest:
    """Steady laws first, and terms in time if those fall short. Where they are hopeless, the other way round."""
    if terms is not None and set(terms) & set(_TIME_TERMS):
        return Contest(Candidate(in_time.climb, _with_terms(unfitted, terms)), rounds, bar)
    inference = warmed.model.inference
    may_be_in_time = terms is None and not in_time.obstacle(inference.problem)
    is_hopeless = may_be_in_time and inference.misfit() >= _STEADY_HOPELESS
    contest = Contest(steady.first(warmed, unfitted, terms), rounds, bar, _FEW_ROUNDS // 3 if is_hopeless else None)
    if is_hopeless:
        contest.hold(_rivals_in_time(contest, unfitted))
        if contest.inference is not inference or contest.report.converged:
            return contest
        contest.resume()
    if not _is_cut_short(contest):
        contest.hold(steady.rivals(contest, unfitted, restarts, terms is None))
    is_worth_a_try = may_be_in_time and not is_hopeless and len(inference.data.readings) <= _MOST_READINGS_ON_A_HUNCH
    if is_worth_a_try and contest.inference.posterior().left_out_error() >= _STEADY_ENOUGH:
        contest.hold(_rivals_in_time(contest, unfitted))
    return contest


def _rivals_in_time(contest: Contest, unfitted: MLL) -> Iterator[Candidate]:
    for terms in (("inertia",), _TIME_TERMS):
        yield Candidate(in_time.climb, _with_terms(unfitted, terms), WORTH_A_TERM)
    if (best := contest.inference.terms) != ("inertia",):  # if it has both, context alone has a term fewer
        yield Candidate(
            in_time.climb, _with_terms(unfitted, ["context"]), -WORTH_A_TERM if best == _TIME_TERMS else WORTH_A_TERM
        )


def _is_cut_short(contest: Contest) -> bool:
    return contest.report.rounds <= _FEW_ROUNDS and not contest.report.converged


def _with_terms(mll: MLL, terms: Collection[str]) -> MLL:
    model, flags = (mll := fork(mll)).model, torch.tensor([term in terms for term in _TIME_TERMS])
    install(model, build(model.inference.problem.changed(dynamic_terms=flags), mll.method))
    return mll


def _without(mll: MLL, readings: Tensor) -> MLL:
    """Start afresh, with these ``n x m`` readings set aside too."""
    problem = mll.model.inference.problem
    problem = problem.changed(set_aside=problem.records.set_aside | readings).scaled(problem.records.edge_input)
    install(mll.model, build(problem, mll.method))
    return mll


def _check_terms(terms: list[str], obstacle: str | None) -> None:
    for term in terms:
        check_choice(term, _STEADY_TERMS + _TIME_TERMS, "Each of terms")
    if set(_TIME_TERMS) & set(terms):
        if set(_STEADY_TERMS) & set(terms):
            raise InputError("Laws with inertia or context are linear, so terms cannot hold a shape as well.")
        if obstacle:
            raise InputError(f"The terms inertia and context {obstacle}.")
