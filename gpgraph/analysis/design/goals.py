"""What a set of readings is worth. All is linear in ``k`` standard normal weights, and updated by low ranks."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple, Self, TypeVar

import torch
from scipy.special import owens_t
from torch import Tensor

from gpgraph.linalg import gaussian

_LEAST = 1e-300
G = TypeVar("G", bound="Goal")


class Goal(ABC):
    """The worth of ``c`` candidates, after some have been read. It never changes: each step gives a new one.

    Attributes:
        value: That of those which have been read.
    """

    value = 0.0

    @abstractmethod
    def gains(self) -> Tensor:
        """What each candidate would add."""

    @abstractmethod
    def after(self, chosen: Sequence[int]) -> Self: ...

    @abstractmethod
    def among(self, kept: Tensor) -> Self:
        """With only these candidates."""


class Step(NamedTuple):
    """The reading of some candidates.

    Attributes:
        factor: The Cholesky factor of their readings' covariance.
        update: The weights' covariance with those readings, so whitened.
        on_readings: That of all candidates' readings.
        more: All readings times any further columns that the goal asked for.
    """

    chosen: list[int]
    factor: Tensor
    update: Tensor
    on_readings: Tensor
    more: Tensor


class Information(Goal):
    r"""About the weights, in nats.

    Args:
        readings: ``c x r x k``, :math:`Z_c`: each candidate's readings, whitened by their errors.

    Attributes:
        learned: The weights' covariance :math:`\Sigma` is the identity less this times its transpose.
    """

    _by_candidate: tuple[str, ...] = ("_readings", "_own", "_first")

    def __init__(self, readings: Tensor):
        self._readings = readings
        self._own = readings @ readings.mT
        self.learned = readings.new_zeros(readings.shape[-1], 0)
        self._first = self._own.diagonal(dim1=-2, dim2=-1)

    def gains(self) -> Tensor:
        return self._factor().diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def after(self, chosen: Sequence[int]) -> Self:
        chosen = list(chosen)
        if not len(chosen):
            return self
        read = self._readings[chosen].flatten(0, 1)
        later = copy.copy(self)
        with_weights = self._remaining(read.mT)
        factor = gaussian.factorise(read @ with_weights, read.new_ones(()), self._first[chosen].flatten())
        update = gaussian.whiten(factor, with_weights.mT).mT
        # One pass over all readings serves the goal too, and takes half as long with them on the right.
        both = torch.cat([update, self._more_columns(update)], 1).mT @ self._readings.flatten(0, 1).mT
        on_readings, more = both.mT.unflatten(0, self._readings.shape[:2]).tensor_split([update.shape[1]], -1)
        later._own, later.learned = self._own - on_readings @ on_readings.mT, torch.cat([self.learned, update], 1)  # noqa: SLF001
        later._take(Step(chosen, factor, update, on_readings, more))  # noqa: SLF001
        return later

    def among(self, kept: Tensor) -> Self:
        fewer = copy.copy(self)
        vars(fewer).update({name: getattr(self, name)[kept] for name in self._by_candidate})
        return fewer

    def _take(self, step: Step) -> None:
        self.value += float(step.factor.diagonal().log().sum())

    def _more_columns(self, update: Tensor) -> Tensor:
        return update[:, :0]

    def _remaining(self, columns: Tensor) -> Tensor:
        return columns - self.learned @ (self.learned.mT @ columns)

    def _factor(self) -> Tensor:
        return gaussian.factorise(self._own, self._own.new_ones(()), self._first)


class Variance(Information):
    r"""The share of :math:`\mathrm{tr}(G \Sigma)` that is removed, for the targets' ``gram`` :math:`G`.

    A candidate removes :math:`\mathrm{tr}((Z \Sigma Z^\top + I)^{-1} Z \Sigma G \Sigma Z^\top)`.
    """

    _by_candidate = (*Information._by_candidate, "_useful")  # noqa: SLF001

    def __init__(self, readings: Tensor, gram: Tensor):
        super().__init__(readings)
        self._gram = gram / gram.trace().clamp_min(_LEAST)
        self._useful = torch.cat([part @ self._gram @ part.mT for part in readings.split(256)])

    def gains(self) -> Tensor:
        return torch.cholesky_solve(self._useful, self._factor()).diagonal(dim1=-2, dim2=-1).sum(-1).clamp_min(0)

    def _take(self, step: Step) -> None:
        crossed = step.on_readings @ step.more.mT
        self._useful = self._useful - crossed - crossed.mT
        self.value += float((step.update * (self._gram @ step.update)).sum())

    def _more_columns(self, update: Tensor) -> Tensor:
        pulled = self._gram @ update
        return self._remaining(pulled) - update @ (update.mT @ pulled) / 2


class Decisions(Information):
    """The fall in the chance of putting a target on the wrong side of its threshold, as a share of the first.

    Args:
        readings: As above.
        targets: ``n x k``.
        margins: How far each one's mean is from its threshold.
        variances: Each one's, with any part that no weight holds.
        weights: How much each decision counts.
    """

    _by_candidate = (*Information._by_candidate, "_crossed")  # noqa: SLF001

    def __init__(self, readings: Tensor, targets: Tensor, margins: Tensor, variances: Tensor, weights: Tensor):
        super().__init__(readings)
        self._targets = targets
        self._crossed = readings @ targets.mT
        self._resolved = torch.zeros_like(margins)
        self._variances = variances
        self._scores = margins / variances.sqrt().clamp_min(_LEAST)
        self._weights = weights
        self._at_first = max(self.wrong, _LEAST)

    @property
    def wrong(self) -> float:
        return float(self._wrong(self._resolved))

    def gains(self) -> Tensor:
        resolved = self._resolved + gaussian.whiten(self._factor(), self._crossed).square().sum(1)
        return (self.wrong - self._wrong(resolved)) / self._at_first

    def _take(self, step: Step) -> None:
        on_targets = self._targets @ step.update
        self._crossed = self._crossed - step.on_readings @ on_targets.mT
        self._resolved = self._resolved + on_targets.square().sum(1)
        self.value = 1 - self.wrong / self._at_first

    def _wrong(self, resolved: Tensor) -> Tensor:
        """The chance that a value and its posterior mean lie on different sides, which Owen's function gives."""
        ratio = ((self._variances - resolved).clamp_min(0) / resolved.clamp_min(_LEAST)).sqrt()
        return 2 * torch.tensor(owens_t(self._scores.numpy(force=True), ratio.numpy(force=True))) @ self._weights


class Sum(Goal):
    """Of several goals for the same candidates, each with its coefficient."""

    def __init__(self, terms: Sequence[tuple[float, Goal]]):
        self._terms = terms
        self.value = sum(coefficient * goal.value for coefficient, goal in terms)

    def gains(self) -> Tensor:
        return torch.stack([coefficient * goal.gains() for coefficient, goal in self._terms]).sum(0)

    def after(self, chosen: Sequence[int]) -> Self:
        return type(self)([(coefficient, goal.after(chosen)) for coefficient, goal in self._terms])

    def among(self, kept: Tensor) -> Self:
        return type(self)([(coefficient, goal.among(kept)) for coefficient, goal in self._terms])


def stages(goal: G, chosen: Sequence[int]) -> list[G]:
    """It at first, and after each further one."""
    first = goal.among(torch.tensor(chosen, dtype=torch.int64))
    return list(accumulate(range(len(chosen)), lambda before, at: before.after([at]), initial=first))


def learned_by_each(readings: Tensor) -> list[Tensor]:
    """The parts of :attr:`Information.learned`, when all these candidates are read in turn."""
    return list(Information(readings).after(range(len(readings))).learned.split(readings.shape[1], 1))[: len(readings)]
