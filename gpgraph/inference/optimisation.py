"""The outer loop of a fit by Laplace's approximation, for steady laws and for a time series alike.

Each round linearises the network, and takes a Fisher scoring step on the hyperparameters and a Gauss-Newton step on
the laws.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from gpytorch.constraints import Interval
from gpytorch.priors import Prior
from torch import Tensor
from tqdm.auto import tqdm

from gpgraph.inference.mll import ConservedMarginalLogLikelihood as MLL
from gpgraph.inference.report import FitReport

# These three are rises in log probability for each reading.
_CONVERGED = 2e-3  # that a round may still promise at the end
PLATEAU = 5e-3  # below which the evidence counts as unchanged
_NEAR = 2e-2  # that a round promises when the end is near, and idle terms are dropped
_PATIENCE = 6  # rounds on a plateau
_LEAST_READINGS = 100  # by which those rises are multiplied
_PRICE_OF_PRUNING = 10.0  # in log evidence; if it costs more, the terms were not idle


class RoundResult(NamedTuple):
    """How a round went.

    Attributes:
        evidence: Its logarithm, where the round began.
        gain: The rise that the round's steps promised.
        is_catching_up: Whether the laws are still far behind the hyperparameters, so that a plateau means nothing.
    """

    evidence: float
    gain: float
    is_catching_up: bool


class Rounds(ABC):
    """A method's steps. Each round begins with :meth:`linearise`."""

    def __init__(self, mll: MLL):
        self.mll = mll
        self.readings = max(len(mll.model.inference.data.readings), _LEAST_READINGS)

    @abstractmethod
    def linearise(self) -> None:
        """Make the Gaussian model of the readings about the present laws."""

    @abstractmethod
    def admit(self, rounds: int, is_near: bool, may_prune: bool) -> bool:
        """Take in terms that the linear model's evidence asks for, and say whether there were any."""

    @abstractmethod
    def prune(self) -> bool:
        """Drop the terms that are idle, and say whether there were any."""

    @abstractmethod
    def propose(self) -> None:
        """Work out a step on the hyperparameters."""

    @abstractmethod
    def advance(self) -> RoundResult:
        """Step on the laws."""

    @abstractmethod
    def take(self, is_last: bool, is_wanted: bool) -> None:
        """End the round, with the step on the hyperparameters if it is wanted."""


def run_rounds(steps: Rounds, max_rounds: int, bar: tqdm, roughly: bool = False) -> FitReport:
    """Run rounds until they gain no more, and end where the evidence was highest.

    The laws' step does not see the evidence's determinant. Where no law fits, it goes on towards laws that amplify
    small errors and so explain everything, while the evidence falls. And near a kink in a law, the steps shrink without
    end long after they have ceased to matter. A fit that is only ``roughly`` wanted ends as soon as it is near.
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
            stale = 0
            if has_changed:
                best.evidence -= _PRICE_OF_PRUNING
        if best.inference is not steps.mll.model.inference:  # other terms have other modules
            best = _Best(steps.mll.model)
        if has_changed:
            steps.linearise()

        steps.propose()
        before = best.present()
        evidence, gain, is_catching_up = steps.advance()
        if evidence > best.evidence + PLATEAU * readings:
            stale = 0
        elif not is_catching_up:
            stale += 1
        best.offer(evidence, before)
        bar.set_postfix(evidence=f"{best.evidence:.1f}", refresh=False)
        bar.update()

        has_converged = gain < _CONVERGED * readings
        has_stopped = has_converged or stale >= _PATIENCE
        is_near = has_stopped or gain < _NEAR * readings
        goes_back = has_stopped and evidence < best.evidence - PLATEAU * readings
        if goes_back:
            evidence = best.restore()
        if has_stopped and is_pruned:
            steps.take(is_last=True, is_wanted=has_converged and not goes_back)
            return FitReport(True, rounds, evidence)
        steps.take(is_last=False, is_wanted=not goes_back)
        if roughly and is_near:
            return FitReport(False, rounds, evidence)
    return FitReport(False, max_rounds, evidence)


class _Best:
    """The state of a model's children at the highest ``evidence`` so far. Its own buffers, the data, never change."""

    def __init__(self, model: torch.nn.Module):
        learning = [each for each in model.modules() if each is not model and not isinstance(each, Interval | Prior)]
        self._tables = [table for each in learning for table in (each._parameters, each._buffers) if table]
        self.inference = model.inference
        self.evidence = -torch.inf
        self._kept = self.present()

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
