"""The Gaussian distribution of the training readings, and what tests and predictions need of it."""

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
from gpgraph.utils import lu
from gpgraph.utils.chunks import VALUES_PER_BATCH


class ReadingFactor(ABC):
    """The factorised covariance :math:`S` of the readings, noise included."""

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
        """That of a centred normal. It alone is differentiable, in the residual and in what made the factor."""

    @abstractmethod
    def noise_information(self, chosen: Tensor) -> Tensor:
        """The Fisher information about the log of a factor on the chosen readings' noise standard deviation."""

    @property
    @abstractmethod
    def precisions(self) -> Tensor:
        """The ``n x m x m`` blocks of :math:`S^{-1}` that belong to single snapshots, with 0 in the gaps."""

    def leave_snapshots_out(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Each reading's error, and its standard deviation, when its snapshot is predicted from all the others."""
        data = self.data
        covariance = lu.inverse(self.precisions + (~data.seen.mT).diag_embed())
        error = (covariance @ data.unstack(self.solve(residual)).mT.unsqueeze(-1)).squeeze(-1)
        return data.stack(error.mT), data.stack(covariance.diagonal(dim1=-2, dim2=-1).mT).clamp_min(0).sqrt()

    def leave_readings_out(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The same when only the reading itself is left out."""
        precision = self.data.stack(self.precisions.diagonal(dim1=-2, dim2=-1).mT).clamp_min(1e-300)
        return self.solve(residual) / precision, precision.rsqrt()


class DenseFactor(ReadingFactor):
    """By Cholesky's method.

    Attributes:
        lower: The factor.
    """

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
        return self._inverse[rows.unsqueeze(-1), rows.unsqueeze(-2)] * (
            data.seen.mT.unsqueeze(-1) & data.seen.mT[:, None]
        )

    @cached_property
    def _inverse(self) -> Tensor:
        return torch.cholesky_inverse(self.lower)


class _LogDensity(torch.autograd.Function):
    """The closed-form gradient takes one inverse, where autograd through the factor takes several products."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, covariance: Tensor, noise: Tensor, lower: Tensor) -> Tensor:
        multipliers = gaussian.solve(lower, residual)
        ctx.save_for_backward(lower, multipliers)
        return -(residual @ multipliers + len(residual) * math.log(2 * math.pi)) / 2 - lower.diagonal().log().sum()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        lower, multipliers = ctx.saved_tensors
        for_covariance = torch.cholesky_inverse(lower).sub_(multipliers.outer(multipliers)).mul_(-gradient / 2)
        return -gradient * multipliers, for_covariance, for_covariance.diagonal(), None


class ReadingPrior(MultivariateNormal):
    """The noise-free readings. It keeps its last factor, which the objective and both steps of a round share."""

    def __init__(self, data: TrainingData, mean: Tensor, covariance: LinearOperator):
        super().__init__(mean, covariance)
        self.data = data
        self._last: ReadingFactor | None = None
        self._cuts: list[tuple[Tensor, Tensor]] | None = None
        self._prepare()

    @property
    def noise(self) -> Tensor:
        """That of its last factor."""
        assert self._last is not None
        return self._last.noise

    def factor(self, noise: Tensor) -> ReadingFactor:
        if self._last is None or not (self._last.noise is noise or torch.equal(self._last.noise, noise)):
            self._last = self._factorise(noise)
        return self._last

    def damped_factor(self, noise: Tensor, held: Tensor, damping: float) -> ReadingFactor:
        """The factor with the noise, and the covariance's ``n x m x m`` ``held`` blocks, times the damping."""
        return self.factor(noise) if damping == 1 else self._factorise(damping * noise, (damping - 1) * held)

    def noisy(self, noise: Tensor) -> FactorisedNormal:
        """The readings as the sensors give them, for each one's noise variance."""
        self._last = self._factorise(noise)  # afresh, since a step's factor has no gradient
        return FactorisedNormal(self.mean, FactorisedCovariance(self.lazy_covariance_matrix, factor=self._last))

    def log_density(self, readings: Tensor, noise: Tensor) -> Tensor:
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
        self._dense = self.lazy_covariance_matrix.to_dense()  # now, so that its gradient is recorded

    def _factorise(self, noise: Tensor, blocks: Tensor | None = None) -> ReadingFactor:
        return DenseFactor(
            self.data, noise, self._dense if blocks is None else self._dense + blocks_as_matrix(self.data, blocks)
        )


def blocks_as_matrix(data: TrainingData, blocks: Tensor) -> Tensor:
    """``n x m x m`` blocks, one for each snapshot, as a matrix over the readings."""
    whole = blocks.permute(1, 2, 0).diag_embed().transpose(1, 2).flatten(2).flatten(0, 1)
    return whole if len(whole) == len(data.readings) else whole[(seen := data.seen.flatten())][:, seen]


class RowNoise:
    """What separates the readings from the inferred snapshots: their noise, and the ``random`` errors' blocks."""

    def __init__(self, data: TrainingData, noise: Tensor, random: Tensor):
        self.data = data
        self._lower = gaussian.factorise(random.detach(), data.unstack(noise).where(data.seen, 1.0).mT)

    def chi_squared(self, misfit: Tensor) -> Tensor:
        return gaussian.whiten(self._lower, self.data.unstack(misfit).mT.unsqueeze(-1)).square().sum()

    def standardised(self, misfit: Tensor) -> Tensor:
        """Each misfit, less what the others of its snapshot tell of it, over the standard deviation that leaves."""
        solved = gaussian.solve(self._lower, self.data.unstack(misfit).mT)
        return self.data.stack(solved.mT) / self.precision().sqrt()

    def precision(self) -> Tensor:
        """Of each reading, given the others of its snapshot."""
        return self.data.stack(torch.cholesky_inverse(self._lower).diagonal(dim1=-2, dim2=-1).mT)


@torch.no_grad()
def edge_patterns(factor: ReadingFactor, residual: Tensor, sensitivities: Tensor, fluxes: Tensor) -> Tensor:
    r""":math:`a^\top S^{-1} a` and :math:`a^\top S^{-1} y`, for the effect :math:`a` of each edge's fluxes."""
    whitened = factor.whiten(residual.unsqueeze(-1))[:, 0]
    size = 1 + VALUES_PER_BATCH // len(residual)
    parts = []
    for part, flux in zip(sensitivities.split(size), fluxes.split(size), strict=True):
        columns = factor.whiten(factor.data.stack((part * flux.unsqueeze(-1)).permute(2, 1, 0)))
        parts.append(torch.stack([columns.square().sum(0), whitened @ columns]))
    return torch.cat(parts, -1)
