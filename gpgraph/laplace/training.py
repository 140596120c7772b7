"""Fitting by the Laplace method."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
import torch
from tqdm.auto import tqdm

from gpgraph.arguments import check_count
from gpgraph.edges.priors import scalar
from gpgraph.laplace.mll import ConservedMarginalLogLikelihood
from gpgraph.laplace.restarts import Scouts
from gpgraph.laplace.scoring import Scoring
from gpgraph.report import FitReport, progress_bar

_TOLERANCE = 5e-6  # rise in log probability a round, for each reading
# Data that no law fits can shut the edges, and a shut edge's nugget is too small to grow. Such a fit ends with a high
# noise floor, and is tried again from a large nugget.
_LAWLESS_FLOOR, _LAWLESS_NUGGET = 0.05, 0.5
_CYCLE_ROUNDS = 40
_PLATEAU_ROUNDS, _PLATEAU_TOLERANCE = 10, 2e-3


def train(
    mll: ConservedMarginalLogLikelihood,
    max_rounds: int = 200,
    restarts: int | None = None,
    progress: bool | None = None,
) -> FitReport:
    """Find the most probable laws and hyperparameters.

    Args:
        mll: The objective, which holds the model.
        max_rounds: The most rounds to take. The fit stops earlier once it has converged.
        restarts: The most attempts to find a better mode, made only if the fit looks like a wrong one. By default up
            to 32, and fewer on large networks.
        progress: As in :func:`gpgraph.fit`.
    """
    check_count(max_rounds, "max_rounds")
    if restarts is not None:
        check_count(restarts, "restarts", least=0)
    model = mll.model
    with progress_bar(progress, "rounds") as bar, torch.enable_grad():
        unfitted = copy.deepcopy(model.state_dict())
        report = _climb(mll, max_rounds, bar)

        def challenge(find_start: Callable[[], bool]) -> FitReport:
            kept = copy.deepcopy(model.state_dict())
            if find_start() and (rival := _climb(mll, max_rounds, bar)).objective > report.objective:
                return rival
            model.load_state_dict(kept)
            return report

        def start_lawless() -> bool:
            model.load_state_dict(unfitted)
            model.edges.likelihood.noise = scalar(_LAWLESS_NUGGET)
            return True

        if report.converged and model.inference.noise_floor > _LAWLESS_FLOOR:
            report = challenge(start_lawless)
        scouts = Scouts(model, restarts, bar)
        while report.rounds > _PLATEAU_ROUNDS and scouts.are_needed():
            report = challenge(scouts.find_better_start)
    return report


def _climb(mll: ConservedMarginalLogLikelihood, max_rounds: int, bar: tqdm) -> FitReport:
    """Alternate a step on the laws with a step on the hyperparameters, until neither gains."""
    inference, scoring = mll.model.inference, Scoring(mll)
    readings = max(len(mll.model.data.readings), 100)
    objectives: list[float] = []
    inference.warm_up()
    for _ in range(max_rounds):
        linearisation = inference.linearise()
        prior = linearisation.prior()
        proposal = scoring.propose(linearisation, prior)
        inference.advance(linearisation, prior)
        objectives.append(proposal.objective)
        bar.set_postfix(evidence=f"{proposal.objective:.1f}", refresh=False)
        bar.update()
        settled = max(proposal.gain, float(inference.gain)) < _TOLERANCE * readings
        # Near a kink in a law the steps shrink without end, long after they have ceased to matter.
        recent = objectives[-_PLATEAU_ROUNDS:]
        level = len(recent) == _PLATEAU_ROUNDS and max(recent) - min(recent) < _PLATEAU_TOLERANCE * readings
        converged = settled or (level and float(inference.gain) < _PLATEAU_TOLERANCE * readings)
        cycling = len(objectives) > _CYCLE_ROUNDS and max(objectives[-_CYCLE_ROUNDS:]) < max(
            objectives[:-_CYCLE_ROUNDS]
        )
        if converged or (cycling and inference.lag < 1 and proposal.objective > np.median(objectives[-_CYCLE_ROUNDS:])):
            break
        scoring.assign(proposal.values)
    inference.admit_misfit()
    with torch.no_grad():
        objective = mll(inference.linearise().prior(), mll.model.train_targets) * len(prior.mean)
    return FitReport(converged, len(objectives), float(objective))
