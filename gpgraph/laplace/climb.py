"""The climb to one mode of the posterior."""

from __future__ import annotations

from statistics import median

import torch
from tqdm.auto import tqdm

from gpgraph.laplace.mll import ConservedMarginalLogLikelihood
from gpgraph.laplace.scoring import Scoring
from gpgraph.report import FitReport

# Rises in log probability, for each reading.
_TOLERANCE, _PLATEAU_TOLERANCE = 2e-4, 2e-3
_PLATEAU_ROUNDS, _CYCLE_ROUNDS = 10, 40


def climb(mll: ConservedMarginalLogLikelihood, max_rounds: int, bar: tqdm) -> FitReport:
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
        gain = float(inference.gain)
        tolerance = _PLATEAU_TOLERANCE if inference.is_ahead else _TOLERANCE
        converged = max(proposal.gain, gain) < tolerance * readings or _is_level(objectives, gain, readings)
        if converged or (inference.lag < 1 and _is_cycling(objectives)):
            break
        scoring.assign(proposal.values)
    inference.admit_misfit()
    with torch.no_grad():
        objective = mll(inference.linearise().prior(), mll.model.train_targets) * len(prior.mean)
    return FitReport(converged, len(objectives), float(objective))


def _is_level(objectives: list[float], gain: float, readings: int) -> bool:
    """Near a kink in a law the steps shrink without end, long after they have ceased to matter."""
    recent = objectives[-_PLATEAU_ROUNDS:]
    return len(recent) == _PLATEAU_ROUNDS and max(max(recent) - min(recent), gain) < _PLATEAU_TOLERANCE * readings


def _is_cycling(objectives: list[float]) -> bool:
    """Whether the best is long past, and this round is one of the better ones to stop at."""
    earlier, recent = objectives[:-_CYCLE_ROUNDS], objectives[-_CYCLE_ROUNDS:]
    return bool(earlier) and median(recent) < recent[-1] and max(recent) < max(earlier)
