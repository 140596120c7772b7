"""The readings of a long run, whose covariance is never formed."""

from collections.abc import Callable

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.linalg import gaussian
from gpgraph.linalg.evidence import ReadingFactor, ReadingPrior
from gpgraph.linalg.kalman import Filter
from gpgraph.linalg.whitening import Whitening
from gpgraph.linalg.woodbury import Design, Woodbury, WoodburyFactor


class LowRankPrior(ReadingPrior):
    r""":math:`B \otimes I + U U^\top`, and what the states of any chain add.

    Args:
        data: The training data.
        mean: Their mean.
        covariance: As an operator.
        block: :math:`B`, ``m x m``.
        root: :math:`U`.
        local: For the readings' noise, whitens by that, the block and the chain.
    """

    def __init__(
        self,
        data: TrainingData,
        mean: Tensor,
        covariance: LinearOperator,
        block: Tensor,
        root: Tensor,
        local: Callable[[Tensor], Whitening],
    ):
        self._block = block
        self._root = root
        self._local = local
        super().__init__(data, mean, covariance)

    def _prepare(self) -> None:
        """Nothing is dense."""

    def _factorise(self, noise: Tensor, blocks: Tensor | None = None) -> ReadingFactor:
        return LowRankFactor(self.data, noise, self._block, self._root, self._local(noise))


class LowRankFactor(WoodburyFactor):
    def __init__(self, data: TrainingData, noise: Tensor, block: Tensor, root: Tensor, local: Whitening):
        self._block = block
        self._root = data.unstack(root).transpose(0, 1)
        super().__init__(data, noise, Woodbury(Design.of_shared(self._root.detach()), local))

    def _stand_in(self, multipliers: Tensor) -> Tensor:
        """Linear in everything, with the gradient in closed form."""
        data = self.data
        local = self._core.local
        seen = self.data.seen.mT
        inverse = gaussian.whiten(self.lower, torch.eye(len(self.lower)).to(self.lower))
        taken = local.back(self._core.design.shared @ inverse.mT)
        table = data.unstack(multipliers).mT.unsqueeze(-1)
        columns = torch.cat([table, taken], -1)
        on_blocks = (columns @ columns.mT - local.precisions) * (seen.unsqueeze(-1) & seen.unsqueeze(-2)) / 2
        on_root = table * (table * self._root.detach()).sum((0, 1)) - taken @ inverse
        found = (on_blocks.sum(0) * self._block).sum() + (on_root * self._root).sum()
        found = found + data.stack(on_blocks.diagonal(dim1=-2, dim2=-1).mT) @ self.noise
        return found + local.stand_in(columns) if isinstance(local, Filter) else found
