"""Chosen sites at batches of points, as a joint normal distribution that is differentiable in the points."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

from torch import Tensor


class Query(NamedTuple):
    """What is asked for, in the user's units.

    Attributes:
        X: ``... x q x d`` conditions. In a time series the ``q`` points are the frames of one run.
        sites: ``m`` of them.
        read: Whether they are readings, to which the gauges' datums add.
        factors: ``... x q x E``, on steady laws.
        period: That of a time series, if it is not the training's.
    """

    X: Tensor
    sites: Tensor
    read: bool = False
    factors: Tensor | None = None
    period: float | None = None


class Outputs(ABC):
    """The answer to a query. The rows of a covariance go point by point, then site by site, and are scaled.

    Attributes:
        mean: ``... x q x m``, in the user's units.
        unit: The ``m`` scales.
    """

    mean: Tensor
    unit: Tensor

    @abstractmethod
    def covariance(self, other: Self) -> Tensor:
        """``... x qm x q'm'``, with itself or with another answer of the same posterior."""

    @property
    @abstractmethod
    def rounding(self) -> Tensor:
        """``... x qm`` variances, with which the rounding error of its own covariance goes."""

    def free_directions(self) -> Tensor | None:
        """An ``m x r`` orthonormal basis of what conservation allows the sites at one point; None for everything."""
        return None


class MixedOutputs(Outputs):
    """The normal distribution with the mean and covariance of a mixture. Its first part is the heaviest."""

    def __init__(self, parts: Sequence[Outputs], weights: Sequence[float]):
        self.parts = parts
        self._weights = weights
        self.unit = parts[0].unit
        self.mean = self._weighted([part.mean for part in parts])
        self.offsets = [((part.mean - self.mean) / self.unit).flatten(-2).unsqueeze(-1) for part in parts]

    def covariance(self, other: Self) -> Tensor:
        within = [ours.covariance(theirs) for ours, theirs in zip(self.parts, other.parts, strict=True)]
        between = [ours @ theirs.mT for ours, theirs in zip(self.offsets, other.offsets, strict=True)]
        return self._weighted(within) + self._weighted(between)

    @property
    def rounding(self) -> Tensor:
        pairs = zip(self.parts, self.offsets, strict=True)
        return self._weighted([part.rounding + offset.detach()[..., 0].square() for part, offset in pairs])

    def free_directions(self) -> Tensor | None:
        bases = [part.free_directions() for part in self.parts]
        return None if any(basis is None for basis in bases) else max(bases, key=Tensor.numel)  # type: ignore[arg-type]

    def _weighted(self, values: Sequence[Tensor]) -> Tensor:
        first, *others = (weight * value for weight, value in zip(self._weights, values, strict=True))
        return sum(others, first)
