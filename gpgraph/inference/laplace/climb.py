"""The climb to one mode of the posterior."""

import torch
from torch import Tensor
from tqdm.auto import tqdm

from gpgraph.inference.laplace.scoring import Scoring
from gpgraph.inference.objective import ConservedMarginalLogLikelihood
from gpgraph.inference.report import FitReport

# Rises in log probability, for each reading.
_TOLERANCE, _PLATEAU_TOLERANCE = 2e-4, 2e-3
_PATIENCE, _ROUNDS_PER_REVISION = 8, 3


def climb(mll: ConservedMarginalLogLikelihood, max_rounds: int, bar: tqdm) -> FitReport:
    """Alternate a step on the laws with a step on the hyperparameters, and end where the evidence was highest.

    The laws' step does not see the evidence's determinant. Where no law fits, it goes on towards laws that amplify
    small errors and so explain everything, while the evidence falls. And near a kink in a law, the steps shrink without
    end long after they have ceased to matter.
    """
    model, scoring = mll.model, Scoring(mll)
    inference, readings = model.inference, max(len(model.inference.data.readings), 100)
    inference.memo.clear()
    best, last, stale, rounds, converged = -torch.inf, -torch.inf, 0, 0, False
    inference.warm_up()
    kept = _state_of(model)
    while rounds < max_rounds and not converged:
        prior = (linearisation := inference.linearise()).prior()
        if rounds % _ROUNDS_PER_REVISION == 0 and inference.revise_far_edges(linearisation, prior):
            prior = (linearisation := inference.linearise()).prior()
        proposal, before = scoring.propose(linearisation, prior), _state_of(model)
        # The linear model's evidence, less what it promises and the laws have not yet delivered.
        evidence, rounds = proposal.objective - inference.advance(linearisation, prior), rounds + 1
        is_catching_up = inference.lag > 1 and inference.gain > _PLATEAU_TOLERANCE * readings
        stale = 0 if evidence > best + _PLATEAU_TOLERANCE * readings else stale + (not is_catching_up)
        if evidence > best:
            best, kept = evidence, before
        last = evidence
        bar.set_postfix(evidence=f"{best:.1f}", refresh=False)
        bar.update()
        tolerance = _PLATEAU_TOLERANCE if inference.is_ahead else _TOLERANCE
        converged = max(proposal.gain, float(inference.gain)) < tolerance * readings or stale >= _PATIENCE
        if not converged:
            scoring.assign(proposal.values)
    if converged and last < best - _PLATEAU_TOLERANCE * readings:
        torch.nn.Module.load_state_dict(model, kept, strict=False)
    inference.admit_misfit()
    with torch.no_grad():
        objective = mll(inference.linearise().prior(), model.train_targets) * len(inference.data.readings)
    return FitReport(converged, rounds, float(objective))


def _state_of(model: torch.nn.Module) -> dict[str, Tensor]:
    """Without the data, which are the model's own buffers."""
    return {name: value.clone() for name, value in model.state_dict().items() if "." in name}
