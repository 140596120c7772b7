"""The readings of a long run, whose covariance is never formed."""

from collections.abc import Callable

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.linalg import gaussian
from gpgraph.linalg.evidence import ReadingFactor, ReadingPrior, stacked_diagonal
from gpgraph.linalg.kalman import Filter
from gpgraph.linalg.whitening import Whitening
from gpgraph.linalg.woodbury import Design, Woodbury, WoodburyFactor


class LowRankPrior(ReadingPrior):
    r"""Noise-free readings with the covariance :math:`B \otimes I + U U^\top`, plus what any chain's states add.

    Args:
        data: The training data.
        mean: The readings' mean.
        covariance: The whole covariance, as an operator.
        block: :math:`B`, the ``m x m`` covariance within each frame.
        root: :math:`U`, ``readings x weights``.
        local: From the readings' noise variances to the whitening by that noise, the block and the chain.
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
    """The factor of a :class:`LowRankPrior` with noise. All its weights are shared ones."""

    def __init__(self, data: TrainingData, noise: Tensor, block: Tensor, root: Tensor, local: Whitening):
        self._block = block
        self._root = data.unstack(root).transpose(0, 1)
        super().__init__(data, noise, Woodbury.of(Design.of_shared(self._root.detach()), local))

    def _gradient_surrogate(self, multipliers: Tensor) -> Tensor:
        r"""A surrogate that is linear in the block, the root and the noise, with their gradients in closed form.

        With the multipliers :math:`\alpha`, the gradient in :math:`S` is :math:`(\alpha \alpha^\top - S^{-1}) / 2`. By
        the Woodbury identity :math:`S^{-1} = D^{-1} - Q Q^\top`, where :math:`Q = D^{-1} U L^{-\top}` and :math:`L` is
        the Cholesky factor of the weights' precision.
        """
        data = self.data
        local = self._core.local
        inverse_lower = gaussian.whiten(self.lower, torch.eye(len(self.lower)).to(self.lower))
        Q = local.back(self._core.design.shared @ inverse_lower.mT)
        alpha = data.unstack(multipliers).mT.unsqueeze(-1)
        columns = torch.cat([alpha, Q], -1)

        seen = data.seen.mT
        both_seen = seen.unsqueeze(-1) & seen.unsqueeze(-2)
        on_blocks = (columns @ columns.mT - local.precisions) * both_seen / 2
        weights = (alpha * self._root.detach()).sum((0, 1))
        on_root = alpha * weights - Q @ inverse_lower

        surrogate = (on_blocks.sum(0) * self._block).sum() + (on_root * self._root).sum()
        surrogate = surrogate + stacked_diagonal(data, on_blocks) @ self.noise
        if isinstance(local, Filter):
            surrogate = surrogate + local.gradient_surrogate(columns)
        return surrogate
