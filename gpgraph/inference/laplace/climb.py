"""The climb to one mode of the posterior."""

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor
from tqdm.auto import tqdm

from gpgraph.inference.laplace import terms
from gpgraph.inference.laplace.scoring import Scoring
from gpgraph.inference.objective import ConservedMarginalLogLikelihood
from gpgraph.inference.report import FitReport

# Rises in log probability for each reading: at the top, on a plateau, and near the top.
_TOP, _PLATEAU, _NEAR = 2e-3, 5e-3, 2e-2
_PATIENCE, _ROUNDS_PER_ADMISSION = 6, 2
_PRICE_OF_PRUNING = 10.0  # in log evidence; if it costs more, the terms were not idle


def climb(mll: ConservedMarginalLogLikelihood, max_rounds: int, bar: tqdm) -> FitReport:
    """Alternate a step on the laws with a step on the spreads, and end where the evidence was highest.

    The laws' step does not see the evidence's determinant. Where no law fits, it goes on towards laws that amplify
    small errors and so explain everything, while the evidence falls. And near a kink in a law, the steps shrink without
    end long after they have ceased to matter.
    """
    inference = mll.model.inference
    inference.memo.clear()
    inference.warm_up()
    scoring, best, readings = Scoring(mll), _Best(mll.model), max(len(inference.data.readings), 100)
    evidence, stale, is_near, is_pruned = -torch.inf, 0, False, False
    for rounds in range(1, max_rounds + 1):
        prior = (at := inference.linearise()).prior()
        may_prune = is_near and not is_pruned
        has_changed = (may_prune or rounds % _ROUNDS_PER_ADMISSION == 1) and terms.admit(inference, at, prior, is_near)
        if may_prune and not has_changed:
            is_pruned, has_changed = True, terms.prune(inference, at, prior)
            best.evidence, stale = best.evidence - _PRICE_OF_PRUNING * has_changed, 0
        if has_changed:
            del at, prior
            prior = (at := inference.linearise()).prior()
        proposal, before = scoring.propose(at, prior), best.present()
        # The linear model's evidence, less what it promises and the laws have not yet delivered.
        evidence = proposal.objective - inference.advance(at, prior, prior.noise)
        del at, prior  # or two rounds' matrices would be in memory at once
        is_catching_up = inference.lag > 1 and inference.gain > _PLATEAU * readings
        stale = 0 if evidence > best.evidence + _PLATEAU * readings else stale + (not is_catching_up)
        best.offer(evidence, before)
        bar.set_postfix(evidence=f"{best.evidence:.1f}", refresh=False)
        bar.update()

        gain = max(proposal.gain, float(inference.gain)) / readings
        is_top = gain < _TOP or stale >= _PATIENCE
        is_near, has_fallen = is_top or gain < _NEAR, evidence < best.evidence - _PLATEAU * readings
        if is_top and has_fallen:
            evidence = best.restore()
        if is_top and is_pruned:
            with inference.holding_laws():
                if gain < _TOP and not has_fallen:
                    scoring.take(proposal)
                scoring.widen()
            return FitReport(True, rounds, evidence)
        if not (is_top and has_fallen):
            scoring.take(proposal)
    return FitReport(False, max_rounds, evidence)


class _Best:
    """The state of a model's children at the highest ``evidence`` so far. Its own buffers are the data."""

    def __init__(self, model: torch.nn.Module):
        learning = [each for each in model.modules() if each is not model and not isinstance(each, Interval | Prior)]
        self._tables = [table for each in learning for table in (each._parameters, each._buffers) if table]
        self.evidence, self._kept = -torch.inf, self.present()

    def present(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self._tensors()]

    def offer(self, evidence: float, state: list[Tensor]) -> None:
        if evidence > self.evidence:
            self.evidence, self._kept = evidence, state

    def restore(self) -> float:
        for tensor, kept in zip(self._tensors(), self._kept, strict=True):
            tensor.data = kept.clone()
        return self.evidence

    def _tensors(self) -> list[Tensor]:
        return [tensor for table in self._tables for tensor in table.values() if tensor is not None]
