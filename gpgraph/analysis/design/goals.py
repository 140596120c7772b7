r"""The criteria of Bayesian experimental design: what a set of readings is worth.

Everything is linear in ``k`` standard normal weights. Each of ``c`` candidates would give ``r`` readings
:math:`Z w + \varepsilon`, which are whitened so that :math:`\varepsilon` is standard normal. Reading some candidates is
a Kalman update of the weights' covariance, :math:`\Sigma \leftarrow \Sigma - U U^\top`. Its rank is low, so the gains
of all other candidates are updated and not computed anew.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeVar

import torch
from scipy.special import owens_t
from torch import Tensor

from gpgraph.linalg import gaussian

_TINY = 1e-300  # the least divisor
_CANDIDATES_PER_CHUNK = 256  # which bounds the memory of a product with the Gram matrix
G = TypeVar("G", bound="Goal")


class Goal(ABC):
    """The worth of ``c`` candidates, after some have been read. It never changes: each step gives a new one.

    Attributes:
        value: The worth of the candidates that have been read.
    """

    value = 0.0

    @abstractmethod
    def gains(self) -> Tensor:
        """What each of the ``c`` candidates would add to the value."""

    @abstractmethod
    def after(self, chosen: Sequence[int]) -> Self:
        """The goal once these candidates have been read too."""

    @abstractmethod
    def select(self, kept: Tensor) -> Self:
        """The goal with only these candidates, numbered in this order."""


class KalmanUpdate(NamedTuple):
    r"""What the ``n`` readings :math:`Z_s` of some candidates change.

    Attributes:
        chosen: Those candidates.
        factor: ``n x n``, the Cholesky factor :math:`L` of :math:`Z_s \Sigma Z_s^\top + I`.
        on_weights: ``k x n``, :math:`U = \Sigma Z_s^\top L^{-\top}`.
        on_readings: ``c x r x n``, :math:`Z U` for every candidate.
        extra: ``c x r x ...``, every candidate's :math:`Z` times any further columns that the goal asked for.
    """

    chosen: list[int]
    factor: Tensor
    on_weights: Tensor
    on_readings: Tensor
    extra: Tensor


class Information(Goal):
    r"""The mutual information of the readings and the weights, in nats (D-optimality).

    A candidate adds :math:`\frac12 \log\det(Z \Sigma Z^\top + I)`. The other goals build on this one's updates.

    Args:
        readings: ``c x r x k``, :math:`Z`: each candidate's readings, whitened by their errors.

    Attributes:
        learned: The weights' covariance :math:`\Sigma` is the identity less this times its transpose.
    """

    # The attributes whose first dimension is the candidates.
    _by_candidate: tuple[str, ...] = ("_readings", "_covariance", "_prior_variances")

    def __init__(self, readings: Tensor):
        self._readings = readings
        self._covariance = readings @ readings.mT  # c x r x r, without the noise
        self._prior_variances = self._covariance.diagonal(dim1=-2, dim2=-1)
        self.learned = readings.new_zeros(readings.shape[-1], 0)

    def gains(self) -> Tensor:
        return self._factor().diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def after(self, chosen: Sequence[int]) -> Self:
        chosen = list(chosen)
        if not chosen:
            return self
        update = self._kalman_update(chosen)
        later = copy.copy(self)
        later._condition(update)  # noqa: SLF001
        return later

    def select(self, kept: Tensor) -> Self:
        fewer = copy.copy(self)
        for name in self._by_candidate:
            setattr(fewer, name, getattr(self, name)[kept])
        return fewer

    def _kalman_update(self, chosen: list[int]) -> KalmanUpdate:
        read = self._readings[chosen].flatten(0, 1)  # n x k
        cross = self._covariance_times(read.mT)
        factor = gaussian.factorise(read @ cross, read.new_ones(()), self._prior_variances[chosen].flatten())
        on_weights = gaussian.whiten(factor, cross.mT).mT

        # One pass over all readings serves the goal too, and takes half as long with them on the right.
        columns = torch.cat([on_weights, self._extra_columns(on_weights)], 1)
        products = columns.mT @ self._readings.flatten(0, 1).mT
        by_candidate = products.mT.unflatten(0, self._readings.shape[:2])
        on_readings, extra = by_candidate.tensor_split([on_weights.shape[1]], -1)
        return KalmanUpdate(chosen, factor, on_weights, on_readings, extra)

    def _condition(self, update: KalmanUpdate) -> None:
        """Apply the update to a shallow copy. Its tensors are shared, so they are replaced and never changed."""
        self._covariance = self._covariance - update.on_readings @ update.on_readings.mT
        self.learned = torch.cat([self.learned, update.on_weights], 1)
        self._update_value(update)

    def _update_value(self, update: KalmanUpdate) -> None:
        """Bring the value up to date, and whatever else a subclass keeps for its gains."""
        self.value += float(update.factor.diagonal().log().sum())

    def _extra_columns(self, on_weights: Tensor) -> Tensor:
        """``k x ...`` columns whose products with the readings a subclass needs as :attr:`KalmanUpdate.extra`."""
        return on_weights[:, :0]

    def _covariance_times(self, columns: Tensor) -> Tensor:
        r""":math:`\Sigma` times ``k x ...`` columns."""
        return columns - self.learned @ (self.learned.mT @ columns)

    def _factor(self) -> Tensor:
        r"""Each candidate's Cholesky factor of :math:`Z \Sigma Z^\top + I`, ``c x r x r``."""
        return gaussian.factorise(self._covariance, self._covariance.new_ones(()), self._prior_variances)


class Variance(Information):
    r"""The fraction of the targets' variance :math:`\mathrm{tr}(G \Sigma)` that is removed (A-optimality).

    A candidate removes :math:`\mathrm{tr}((Z \Sigma Z^\top + I)^{-1} Z \Sigma G \Sigma Z^\top)`.

    Args:
        readings: ``c x r x k``, as for :class:`Information`.
        gram: The targets' ``k x k`` Gram matrix :math:`G`.
    """

    _by_candidate = (*Information._by_candidate, "_numerators")  # noqa: SLF001

    def __init__(self, readings: Tensor, gram: Tensor):
        super().__init__(readings)
        self._gram = gram / gram.trace().clamp_min(_TINY)
        chunks = readings.split(_CANDIDATES_PER_CHUNK)
        self._numerators = torch.cat([chunk @ self._gram @ chunk.mT for chunk in chunks])  # Z Sigma G Sigma Z^T

    def gains(self) -> Tensor:
        ratios = torch.cholesky_solve(self._numerators, self._factor())
        return ratios.diagonal(dim1=-2, dim2=-1).sum(-1).clamp_min(0)

    def _update_value(self, update: KalmanUpdate) -> None:
        cross_term = update.on_readings @ update.extra.mT
        self._numerators = self._numerators - cross_term - cross_term.mT
        self.value += float((update.on_weights * (self._gram @ update.on_weights)).sum())

    def _extra_columns(self, on_weights: Tensor) -> Tensor:
        r"""The columns :math:`M` with which :math:`\Sigma G \Sigma` loses :math:`U M^\top + M U^\top`.

        They are :math:`M = \Sigma G U - U U^\top G U / 2`.
        """
        weighted = self._gram @ on_weights
        return self._covariance_times(weighted) - on_weights @ (on_weights.mT @ weighted) / 2


class Decisions(Information):
    """The relative fall in the chance of putting a target on the wrong side of its threshold.

    Args:
        readings: ``c x r x k``, as for :class:`Information`.
        targets: ``d x k``, a row for each of ``d`` decisions.
        margins: How far each target's mean is from its threshold.
        variances: Each target's variance, with any part that no weight holds.
        weights: How much each decision counts.
    """

    _by_candidate = (*Information._by_candidate, "_cross")  # noqa: SLF001

    def __init__(self, readings: Tensor, targets: Tensor, margins: Tensor, variances: Tensor, weights: Tensor):
        super().__init__(readings)
        self._targets = targets
        self._cross = readings @ targets.mT  # c x r x d, the readings' covariance with the targets
        self._explained = torch.zeros_like(margins)  # of each target's variance, by what has been read
        self._variances = variances
        self._z_scores = margins / variances.sqrt().clamp_min(_TINY)
        self._weights = weights
        self._initial_error_rate = max(self.error_rate, _TINY)

    @property
    def error_rate(self) -> float:
        """The expected weighted fraction of wrong decisions, after what has been read."""
        return float(self._error_rate(self._explained))

    def gains(self) -> Tensor:
        explained = self._explained + gaussian.whiten(self._factor(), self._cross).square().sum(1)
        return (self.error_rate - self._error_rate(explained)) / self._initial_error_rate

    def _update_value(self, update: KalmanUpdate) -> None:
        on_targets = self._targets @ update.on_weights
        self._cross = self._cross - update.on_readings @ on_targets.mT
        self._explained = self._explained + on_targets.square().sum(1)
        self.value = 1 - self.error_rate / self._initial_error_rate

    def _error_rate(self, explained: Tensor) -> Tensor:
        r"""The weighted chance that a target and its posterior mean lie on different sides of the threshold.

        It is :math:`2 T(z, \sqrt{(v - e) / e})`, with Owen's function :math:`T`, the margin's z-score :math:`z`, and
        the ``explained`` part :math:`e` of the variance :math:`v`.
        """
        unexplained = (self._variances - explained).clamp_min(0)
        ratio = (unexplained / explained.clamp_min(_TINY)).sqrt()
        chances = 2 * torch.tensor(owens_t(self._z_scores.numpy(force=True), ratio.numpy(force=True)))
        return chances @ self._weights


class Sum(Goal):
    """A linear combination of goals for the same candidates, given as pairs of a coefficient and a goal."""

    def __init__(self, terms: Sequence[tuple[float, Goal]]):
        self._terms = terms
        self.value = sum(coefficient * goal.value for coefficient, goal in terms)

    def gains(self) -> Tensor:
        return torch.stack([coefficient * goal.gains() for coefficient, goal in self._terms]).sum(0)

    def after(self, chosen: Sequence[int]) -> Self:
        return type(self)([(coefficient, goal.after(chosen)) for coefficient, goal in self._terms])

    def select(self, kept: Tensor) -> Self:
        return type(self)([(coefficient, goal.select(kept)) for coefficient, goal in self._terms])


def stages(goal: G, chosen: Sequence[int]) -> list[G]:
    """The goal before any of the chosen candidates is read, and then after each of them in turn."""
    goals = [goal.select(torch.tensor(chosen, dtype=torch.int64))]
    for place in range(len(chosen)):
        goals.append(goals[-1].after([place]))
    return goals


def learned_by_each(readings: Tensor) -> list[Tensor]:
    """The ``k x r`` columns that each candidate adds to :attr:`Information.learned`, when all are read in turn."""
    count, readings_each, _ = readings.shape
    if not count:
        return []
    learned = Information(readings).after(range(count)).learned
    return list(learned.split(readings_each, 1))
