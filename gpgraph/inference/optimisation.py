"""The climb to one mode of the posterior, for steady laws and for a time series alike."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor
from tqdm.auto import tqdm

from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.report import FitReport

# Rises in log probability for each reading: at the top, on a plateau, and near the top.
_TOP = 2e-3
PLATEAU = 5e-3
_NEAR = 2e-2
_PATIENCE = 6
_LEAST_READINGS = 100
_PRICE_OF_PRUNING = 10.0  # in log evidence; if it costs more, the terms were not idle


class RoundResult(NamedTuple):
    """The log ``evidence`` where a round began, and the ``gain`` that its steps promised."""

    evidence: float
    gain: float
    is_catching_up: bool


class Rounds(ABC):
    """A method's steps. Each round begins with :meth:`linearise`."""

    def __init__(self, mll: MLL):
        self.mll = mll
        self.readings = max(len(mll.model.inference.data.readings), _LEAST_READINGS)

    @abstractmethod
    def linearise(self) -> None: ...

    @abstractmethod
    def admit(self, rounds: int, is_near: bool, may_prune: bool) -> bool:
        """Take in terms that the linear model's evidence asks for, and say whether there were any."""

    @abstractmethod
    def prune(self) -> bool:
        """Likewise, drop idle ones."""

    @abstractmethod
    def propose(self) -> None:
        """Work out a step on the spreads."""

    @abstractmethod
    def advance(self) -> RoundResult:
        """Step on the laws."""

    @abstractmethod
    def take(self, is_last: bool, is_wanted: bool) -> None:
        """End the round, with the step on the spreads if it is wanted."""


def run_rounds(steps: Rounds, max_rounds: int, bar: tqdm, roughly: bool = False) -> FitReport:
    """Alternate a step on the laws with a step on the spreads, and end where the evidence was highest.

    The laws' step does not see the evidence's determinant. Where no law fits, it goes on towards laws that amplify
    small errors and so explain everything, while the evidence falls. And near a kink in a law, the steps shrink without
    end long after they have ceased to matter. A rough climb ends as soon as it is near the top.
    """
    best = _Best(steps.mll.model)
    readings = steps.readings
    evidence = -torch.inf
    stale = 0
    is_near = False
    is_pruned = False
    for rounds in range(1, max_rounds + 1):
        steps.linearise()
        may_prune = is_near and not is_pruned
        has_changed = steps.admit(rounds, is_near, may_prune)
        if may_prune and not has_changed:
            is_pruned = True
            has_changed = steps.prune()
            best.evidence = best.evidence - _PRICE_OF_PRUNING * has_changed
            stale = 0
        if best.inference is not steps.mll.model.inference:  # other terms have other modules
            best = _Best(steps.mll.model)
        if has_changed:
            steps.linearise()
        steps.propose()
        before = best.present()
        (evidence, gain, is_catching_up) = steps.advance()
        stale = 0 if evidence > best.evidence + PLATEAU * readings else stale + (not is_catching_up)
        best.offer(evidence, before)
        bar.set_postfix(evidence=f"{best.evidence:.1f}", refresh=False)
        bar.update()

        is_top = gain < _TOP * readings or stale >= _PATIENCE
        is_near = is_top or gain < _NEAR * readings
        has_fallen = evidence < best.evidence - PLATEAU * readings
        if is_top and has_fallen:
            evidence = best.restore()
        if is_top and is_pruned:
            steps.take(True, gain < _TOP * readings and not has_fallen)
            return FitReport(True, rounds, evidence)
        steps.take(False, not (is_top and has_fallen))
        if roughly and is_near:
            return FitReport(False, rounds, evidence)
    return FitReport(False, max_rounds, evidence)


class _Best:
    """The state of a model's children at the highest ``evidence`` so far. Its own buffers are the data."""

    def __init__(self, model: torch.nn.Module):
        learning = [each for each in model.modules() if each is not model and not isinstance(each, Interval | Prior)]
        self._tables = [table for each in learning for table in (each._parameters, each._buffers) if table]
        self.inference, self.evidence, self._kept = model.inference, -torch.inf, self.present()

    def present(self) -> list[Tensor]:
        return [tensor.detach().clone() for tensor in self._tensors()]

    def offer(self, evidence: float, state: list[Tensor]) -> None:
        if evidence > self.evidence:
            self.evidence = evidence
            self._kept = state

    def restore(self) -> float:
        for tensor, kept in zip(self._tensors(), self._kept, strict=True):
            tensor.data = kept.clone()
        return self.evidence

    def _tensors(self) -> list[Tensor]:
        return [tensor for table in self._tables for tensor in table.values() if tensor is not None]
