"""The Gaussian distribution of the training readings, and what tests and predictions need of it."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.linalg import gaussian
from gpgraph.linalg.factorised import FactorisedCovariance, FactorisedNormal
from gpgraph.utils import chunks, lu


class ReadingFactor(ABC):
    """The factorised covariance :math:`S` of the readings, noise included.

    A vector has one row for each reading that was made, of ``m`` sensors in ``n`` snapshots.

    Args:
        data: The training data.
        noise: Each reading's noise variance.

    Attributes:
        may_swap_noise: Whether its gradient reaches any equal tensor that is put in the place of its ``noise``.
    """

    may_swap_noise = False

    def __init__(self, data: TrainingData, noise: Tensor):
        self.data = data
        self.noise = noise

    @abstractmethod
    def solve(self, vector: Tensor) -> Tensor:
        """:math:`S^{-1} y`."""

    @abstractmethod
    def whiten(self, columns: Tensor) -> Tensor:
        r""":math:`W Y` for some :math:`W` with :math:`W^\top W = S^{-1}`. It may have more rows than ``columns``."""

    @abstractmethod
    def log_density(self, residual: Tensor) -> Tensor:
        r""":math:`\log N(y; 0, S)`. It alone is differentiable, in the residual and in what made the factor."""

    @abstractmethod
    def noise_information(self, chosen: Tensor) -> Tensor:
        """The Fisher information about the log of a factor on the chosen readings' noise standard deviation."""

    @property
    @abstractmethod
    def precisions(self) -> Tensor:
        """The ``n x m x m`` blocks of :math:`S^{-1}` that belong to single snapshots, with 0 in the gaps."""

    @torch.no_grad()
    def edge_score_terms(self, residual: Tensor, sensitivities: Tensor, fluxes: Tensor) -> Tensor:
        r"""The terms of a score test for a factor on each edge's fluxes, whose effect on the readings is :math:`a`.

        Args:
            residual: :math:`y`.
            sensitivities: ``E x n x m``.
            fluxes: Their ``E x n`` derivatives in the log conductances.

        Returns:
            ``2 x E``: the information :math:`a^\top S^{-1} a`, and the score :math:`a^\top S^{-1} y`.
        """
        white_residual = self.whiten(residual.unsqueeze(-1))[:, 0]
        edges_at_once = 1 + chunks.values_per_batch() // len(residual)
        parts = []
        for sensitivity, flux in zip(sensitivities.split(edges_at_once), fluxes.split(edges_at_once), strict=True):
            effects = self.data.stack((sensitivity * flux.unsqueeze(-1)).permute(2, 1, 0))  # readings x edges
            effects = self.whiten(effects)
            parts.append(torch.stack([effects.square().sum(0), white_residual @ effects]))
        return torch.cat(parts, -1)

    def information(self, patterns: Tensor) -> Tensor:
        r"""``h x k x k``: :math:`A^\top S^{-1} A`, for each of ``h`` sets in ``readings x h x k`` patterns."""
        return grams(self.whiten(patterns.flatten(1)), patterns.shape[-1])

    def sensor_information(self, patterns: Tensor) -> Tensor:
        r"""``m x k x k``: :math:`A^\top S^{-1} A`, for each sensor's rows of the ``readings x k`` patterns alone."""
        sensors = torch.arange(len(self.data.sensors))
        parts = []
        for some in sensors.split(1 + chunks.values_per_batch() // patterns.numel()):
            of_sensors = patterns.unsqueeze(1) * (self.data.sensor.unsqueeze(-1) == some).unsqueeze(-1)
            parts.append(self.information(of_sensors))
        return torch.cat(parts)

    def leave_snapshots_out(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Each reading's error, and its standard deviation, when its snapshot is predicted from all the others.

        This is cross-validation in closed form: the errors' covariance is the inverse of the snapshot's block of
        :math:`S^{-1}`, and the errors are that times its part of :math:`S^{-1} y`.
        """
        data = self.data
        in_gaps = (~data.seen.mT).diag_embed()  # keeps the blocks invertible
        covariance = lu.inverse(self.precisions + in_gaps)
        multipliers = data.unstack(self.solve(residual)).mT
        error = (covariance @ multipliers.unsqueeze(-1)).squeeze(-1)
        return data.stack(error.mT), stacked_diagonal(data, covariance).clamp_min(0).sqrt()

    def leave_readings_out(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Each reading's leave-one-out error, and its standard deviation, in closed form."""
        precision = stacked_diagonal(self.data, self.precisions).clamp_min(1e-300)
        return self.solve(residual) / precision, precision.rsqrt()


class DenseFactor(ReadingFactor):
    """The Cholesky factorisation of a dense noise-free ``covariance`` plus the noise.

    Attributes:
        lower: The Cholesky factor.
    """

    may_swap_noise = True

    def __init__(self, data: TrainingData, noise: Tensor, covariance: Tensor):
        super().__init__(data, noise)
        self.covariance = covariance
        self.lower = gaussian.factorise(covariance.detach(), noise.detach())

    def solve(self, vector: Tensor) -> Tensor:
        return gaussian.solve(self.lower, vector)

    def whiten(self, columns: Tensor) -> Tensor:
        return gaussian.whiten(self.lower, columns)

    def log_density(self, residual: Tensor) -> Tensor:
        return _LogDensity.apply(residual, self.covariance, self.noise, self.lower)

    def noise_information(self, chosen: Tensor) -> Tensor:
        noise = self.noise * chosen
        return 2 * noise @ self._inverse.square() @ noise

    @cached_property
    def precisions(self) -> Tensor:
        data = self.data
        rows = data.unstack(torch.arange(len(self.lower), device=self.lower.device)).mT
        seen = data.seen.mT
        both_seen = seen.unsqueeze(-1) & seen.unsqueeze(-2)
        return self._inverse[rows.unsqueeze(-1), rows.unsqueeze(-2)] * both_seen

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.cholesky_inverse(self.lower)


class _LogDensity(torch.autograd.Function):
    r"""The log density, whose gradient in :math:`S` is :math:`(\alpha \alpha^\top - S^{-1}) / 2`.

    The multipliers are :math:`\alpha = S^{-1} y`. This closed form takes one inverse, where autograd through the factor
    takes several products.
    """

    @staticmethod
    def forward(ctx: Any, residual: Tensor, covariance: Tensor, noise: Tensor, lower: Tensor) -> Tensor:
        multipliers = gaussian.solve(lower, residual)
        ctx.save_for_backward(lower, multipliers)
        chi_squared = residual @ multipliers
        half_log_det = lower.diagonal().log().sum()
        return -(chi_squared + len(residual) * math.log(2 * math.pi)) / 2 - half_log_det

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        lower, multipliers = ctx.saved_tensors
        for_covariance = torch.cholesky_inverse(lower).sub_(multipliers.outer(multipliers)).mul_(-gradient / 2)
        return -gradient * multipliers, for_covariance, for_covariance.diagonal(), None


class ReadingPrior(MultivariateNormal):
    """The distribution of the noise-free readings.

    It keeps its last factor, which the objective and both steps of a round share. This class factorises the dense
    covariance; a subclass with more structure overrides ``_prepare`` and ``_factorise``.
    """

    def __init__(self, data: TrainingData, mean: Tensor, covariance: LinearOperator):
        super().__init__(mean, covariance)
        self.data = data
        self._last: ReadingFactor | None = None
        self._cuts: list[tuple[Tensor, Tensor]] | None = None
        self._prepare()

    @property
    def noise(self) -> Tensor:
        """The noise variances of its last factor."""
        assert self._last is not None
        return self._last.noise

    def factor(self, noise: Tensor) -> ReadingFactor:
        """The factorised covariance with this noise: the last one, if the noise is the same."""
        if self._last is None or not (self._last.noise is noise or torch.equal(self._last.noise, noise)):
            self._last = self._factorise(noise)
        return self._last

    def damped_factor(self, noise: Tensor, held: Tensor, damping: float) -> ReadingFactor:
        """The factor with the noise, and the covariance's ``n x m x m`` ``held`` blocks, times the damping."""
        if damping == 1:
            return self.factor(noise)
        return self._factorise(damping * noise, (damping - 1) * held)

    def noisy(self, noise: Tensor) -> FactorisedNormal:
        """The readings as the sensors give them, for each one's noise variance."""
        last = self._last
        if last is not None and last.may_swap_noise and torch.equal(last.noise, noise):
            self._last = copy.copy(last)
            self._last.noise = noise
        else:
            self._last = self._factorise(noise)  # afresh, since a step's factor has no gradient
        return FactorisedNormal(self.mean, FactorisedCovariance(self.lazy_covariance_matrix, factor=self._last))

    def log_density(self, readings: Tensor, noise: Tensor) -> Tensor:
        """The log marginal likelihood of the readings, for each one's noise variance."""
        density = self.noisy(noise).log_prob(readings)
        if self._cuts is None:
            return density
        leaf = density.detach().requires_grad_()
        self._cuts.append((density, leaf))
        return leaf

    @contextmanager
    def cut_densities(self) -> Iterator[list[tuple[Tensor, Tensor]]]:
        """Cut autograd's graph at each :meth:`log_density` in the block, and list it with the leaf in its place.

        One pass through an objective then tells what its slope owes to the evidence, and what to all else.
        """
        cuts: list[tuple[Tensor, Tensor]] = []
        self._cuts = cuts
        try:
            yield cuts
        finally:
            self._cuts = None

    def _prepare(self) -> None:
        """Work out what all factors share."""
        self._dense = self.lazy_covariance_matrix.to_dense()  # now, so that its gradient is recorded

    def _factorise(self, noise: Tensor, blocks: Tensor | None = None) -> ReadingFactor:
        """The factor of the covariance plus the noise, and plus any ``n x m x m`` blocks."""
        covariance = self._dense if blocks is None else self._dense + blocks_as_matrix(self.data, blocks)
        return DenseFactor(self.data, noise, covariance)


def grams(columns: Tensor, each: int) -> Tensor:
    """The ``h x k x k`` Gram matrices of ``h`` sets of ``k`` columns that lie side by side."""
    sets = columns.mT.unflatten(0, (-1, each))
    return sets @ sets.mT


def blocks_as_matrix(data: TrainingData, blocks: Tensor) -> Tensor:
    """``n x m x m`` blocks, one for each snapshot, as a matrix over the readings."""
    by_pairs = blocks.permute(1, 2, 0).diag_embed().transpose(1, 2)  # m x n x m x n
    whole = by_pairs.flatten(2).flatten(0, 1)
    if len(whole) == len(data.readings):
        return whole
    seen = data.seen.flatten()
    return whole[seen][:, seen]


def stacked_diagonal(data: TrainingData, blocks: Tensor) -> Tensor:
    """The diagonals of ``n x m x m`` blocks, as one value for each reading."""
    return data.stack(blocks.diagonal(dim1=-2, dim2=-1).mT)


class RowNoise:
    """What separates the readings from the inferred snapshots. It is independent from one snapshot to the next.

    Args:
        data: The training data.
        noise: Each reading's noise variance.
        random: The ``n x m x m`` covariances of the random errors.
    """

    def __init__(self, data: TrainingData, noise: Tensor, random: Tensor):
        self.data = data
        variances = data.unstack(noise).where(data.seen, 1.0).mT
        self._lower = gaussian.factorise(random.detach(), variances)

    def chi_squared(self, misfit: Tensor) -> Tensor:
        """The squared Mahalanobis norm of the readings' misfits."""
        columns = self.data.unstack(misfit).mT.unsqueeze(-1)
        return gaussian.whiten(self._lower, columns).square().sum()

    def standardised(self, misfit: Tensor) -> Tensor:
        """Each misfit, less what the others of its snapshot tell of it, over the standard deviation that leaves."""
        solved = gaussian.solve(self._lower, self.data.unstack(misfit).mT)
        return self.data.stack(solved.mT) / self.precision().sqrt()

    def largest_shares(self, blocks: Tensor) -> Tensor:
        """For ``n x m x m`` covariances, the most that each is of its snapshot's in any direction."""
        return torch.linalg.eigvalsh(gaussian.whiten(self._lower, gaussian.whiten(self._lower, blocks).mT))[:, -1]

    def precision(self) -> Tensor:
        """The precision of each reading, given the others of its snapshot."""
        return stacked_diagonal(self.data, torch.cholesky_inverse(self._lower))
