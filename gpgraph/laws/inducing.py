"""The Nystrom approximation of the edges' kernel: a few inducing points each, at a cost linear in the snapshots."""

import copy
import math
from typing import Self

import torch
from torch import Tensor

from gpgraph.laws.kernel import EdgeKernel
from gpgraph.linalg import gaussian

# By the number of ends: how many points lie along the drop and, for laws of both end potentials, along their level.
_GRID = {1: (12,), 2: (8, 4)}
FULL_RANK = {ends: math.prod(counts) for ends, counts in _GRID.items()}
_JITTER = 1e-10  # on the inducing points' covariance, relative to their mean variance


class InducingBasis:
    r"""The Nystrom features :math:`\Phi(x) = k(x, z)\, k(z, z)^{-1/2}`, whose weights are standard normal.

    Below the full rank, only their leading principal components in the training fluxes are kept.

    Args:
        kernel: :math:`k`.
        inputs: ``E x n x d``, which the inducing points are to span.
        gains: The fluxes' ``E x n`` derivatives in the residual there.
        rank: How many features each edge has.

    Attributes:
        points: The ``E x r x d`` inducing points :math:`z`.
    """

    def __init__(self, kernel: EdgeKernel, inputs: Tensor, gains: Tensor, rank: int):
        self._kernel = kernel
        self.points = kernel.inputs_at(_spanning_grid(kernel.coordinates(inputs)))
        self._factor = self._factorise()
        self._directions: Tensor | None = None
        if rank < self.points.shape[1]:
            with torch.no_grad():
                self._directions = principal_directions(self.features(inputs, gains))[..., :rank]

    def renewed(self) -> Self:
        """A copy for the kernel's present hyperparameters, with the same components."""
        other = copy.copy(self)
        other._factor = self._factorise()  # noqa: SLF001
        return other

    def features(self, inputs: Tensor, gains: Tensor) -> Tensor:
        r"""The ``E x t x rank`` :math:`\Phi` at ``E x t x d`` inputs, times the fluxes' derivatives in the residual."""
        covariance = self._kernel.forward(self.points, inputs, gains=(1, gains))
        if self._directions is None:
            return gaussian.whiten(self._factor, covariance).mT
        return covariance.mT @ torch.linalg.solve_triangular(self._factor.mT, self._directions, upper=True)

    def representer_weights(self, weights: Tensor) -> Tensor:
        """The ``E x r`` weights on the inducing points that match ``E x rank x 1`` weights on the features."""
        weights = weights if self._directions is None else self._directions @ weights
        return torch.linalg.solve_triangular(self._factor.mT, weights, upper=True).squeeze(-1)

    def _factorise(self) -> Tensor:
        gram = self._kernel.forward(self.points, self.points)
        variance = gram.diagonal(dim1=-2, dim2=-1).mean(-1, keepdim=True)
        return gaussian.factorise(gram, _JITTER * (variance + 1e-100))


def principal_directions(features: Tensor) -> Tensor:
    """The ``E x r x r`` principal axes of ``E x n x r`` features, as columns, the largest first."""
    return torch.linalg.eigh(features.mT @ features).eigenvectors.flip(-1)


def _spanning_grid(inputs: Tensor) -> Tensor:
    """An even grid over each edge's ``E x n x ends`` inputs. Unlike a choice among them, it moves smoothly."""
    ends = inputs.shape[-1]
    # With two ends, the grid's axes are their difference and their sum.
    axes = inputs.new_ones(1, 1) if ends == 1 else inputs.new_tensor([[1.0, 1.0], [-1.0, 1.0]]) / 2**0.5
    low, high = (inputs @ axes).aminmax(dim=-2, keepdim=True)

    ticks = [torch.linspace(0, 1, count).to(inputs) for count in _GRID[ends]]
    unit_grid = torch.cartesian_prod(*ticks).view(-1, ends)
    return (low + unit_grid * (high - low)) @ axes.mT
