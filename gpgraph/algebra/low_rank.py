"""Readings whose covariance is a block for each snapshot plus a low rank, at a cost linear in the snapshots."""

import math
from functools import cached_property

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpgraph.algebra import gaussian
from gpgraph.algebra.evidence import ReadingFactor, ReadingPrior
from gpgraph.inputs.scaled import TrainingData


def block_roots(seen: Tensor, block: Tensor, noise: Tensor) -> Tensor:
    """The ``n x m x m`` Cholesky factors of a block plus ``n x m`` noise, with the identity where none is ``seen``."""
    return gaussian.factorise(block * (seen.unsqueeze(-1) & seen.unsqueeze(-2)), noise.where(seen, 1.0))


class LowRankPrior(ReadingPrior):
    r"""``covariance`` is :math:`B \otimes I + U U^\top`, for the ``m x m`` ``block`` and the ``root``."""

    def __init__(self, data: TrainingData, mean: Tensor, covariance: LinearOperator, block: Tensor, root: Tensor):
        self._parts = block, root
        super().__init__(data, mean, covariance)

    def _prepare(self) -> None:
        """No matrix over all readings is ever formed."""

    def _factorise(self, noise: Tensor, blocks: Tensor | None = None) -> ReadingFactor:
        return LowRankFactor(self.data, noise, *self._parts)


class LowRankFactor(ReadingFactor):
    """By Woodbury's identity."""

    def __init__(self, data: TrainingData, noise: Tensor, block: Tensor, root: Tensor):
        super().__init__(data, noise)
        self._block, self._root = block, root
        self._lower = block_roots(data.seen.mT, block.detach(), data.unstack(noise.detach()).mT)
        self._white = self._by_blocks(root.detach())
        self._inner = gaussian.factorise(self._white.mT @ self._white, noise.new_ones(()), jitters=(0.0, 1e-14, 1e-11))

    def whiten(self, columns: Tensor) -> Tensor:
        white = self._by_blocks(columns)
        weights = gaussian.solve_columns(self._inner, self._white.mT @ white)
        return torch.cat([white - self._white @ weights, weights])

    def solve(self, vector: Tensor) -> Tensor:
        return self._back(self.whiten(vector.unsqueeze(-1))[: len(self._white)])[:, 0]

    def log_density(self, residual: Tensor) -> Tensor:
        data, fixed = self.data, residual.detach()
        log_root = self._lower.diagonal(dim1=-2, dim2=-1).log().sum() + self._inner.diagonal().log().sum()
        value = -(self.whiten(fixed.unsqueeze(-1)).square().sum() + len(fixed) * math.log(2 * math.pi)) / 2 - log_root
        if not torch.is_grad_enabled():
            return value
        # A stand-in that is linear in everything, with the closed-form gradient.
        multipliers = self.solve(fixed)
        table = data.unstack(multipliers).mT
        on_blocks = (table.unsqueeze(-1) * table.unsqueeze(-2) - self.precisions) / 2
        on_root = multipliers.outer(multipliers @ self._root.detach()) - self._solved_root
        on_noise = data.stack(on_blocks.diagonal(dim1=-2, dim2=-1).mT)
        linear = (on_blocks.sum(0) * self._block).sum() + (on_root * self._root).sum()
        linear = linear + on_noise @ self.noise - multipliers @ residual
        return value + linear - linear.detach()

    def noise_information(self, chosen: Tensor) -> Tensor:
        """Without the terms between snapshots, which are few beside the readings."""
        noise = self.data.unstack(self.noise * chosen).mT
        return 2 * (noise.unsqueeze(-1) * self.precisions.square() * noise.unsqueeze(-2)).sum()

    @cached_property
    def precisions(self) -> Tensor:
        data, seen = self.data, self.data.seen.mT
        left, right = (data.unstack(x).transpose(0, 1) for x in (self._solved_root, self._back(self._white)))
        return torch.cholesky_inverse(self._lower) * (seen.unsqueeze(-1) & seen.unsqueeze(-2)) - left @ right.mT

    @cached_property
    def _solved_root(self) -> Tensor:
        return self._back(self._white @ torch.cholesky_inverse(self._inner))

    def _by_blocks(self, columns: Tensor) -> Tensor:
        return gaussian.whiten(self._lower, self.data.unstack(columns).transpose(0, 1)).flatten(0, 1)

    def _back(self, white: Tensor) -> Tensor:
        found = torch.linalg.solve_triangular(self._lower.mT, white.unflatten(0, self._lower.shape[:2]), upper=True)
        return self.data.stack(found.transpose(0, 1))
