r"""The readings' distribution in a form whose cost is linear in the number of snapshots.

With anchored blocks their covariance is :math:`D + U U^\top`. :math:`D` holds the nugget, the random errors
and the noise, and couples only the readings of one snapshot. :math:`U` has a column for each weight: ``k`` for every
edge, and those that edges share.
"""

from __future__ import annotations

from functools import cached_property

import torch
from linear_operator.operators import (
    BlockDiagLinearOperator,
    BlockInterleavedLinearOperator,
    DenseLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    MaskedLinearOperator,
    MatmulLinearOperator,
    RootLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.linalg import gaussian
from gpgraph.linalg.evidence import ReadingPrior
from gpgraph.linalg.whitening import BlockWhitening
from gpgraph.linalg.woodbury import Design, Woodbury, WoodburyFactor


class WeightSpacePrior(ReadingPrior):
    """The noise-free readings.

    Args:
        data: The training data.
        mean: Their mean.
        design: :math:`U`.
        nugget: ``E x n``.
        C: As an operator, with a row for each reading.
        errors: The ``n x m x m`` blocks of the conditions' random errors.
        strays: Those with the nugget's added.
    """

    def __init__(
        self,
        data: TrainingData,
        mean: Tensor,
        design: Design,
        nugget: Tensor,
        C: LinearOperator,
        errors: Tensor,
        strays: Tensor,
    ):
        blocks = SumLinearOperator(
            BlockDiagLinearOperator(RootLinearOperator(design.own)), DiagLinearOperator(nugget.flatten())
        )
        schur = MatmulLinearOperator(C, MatmulLinearOperator(blocks, C.mT))
        self.design = design
        self.strays = strays
        seen = data.seen.flatten()
        shared = RootLinearOperator(data.stack(design.shared.transpose(0, 1)))
        random = MaskedLinearOperator(BlockInterleavedLinearOperator(DenseLinearOperator(errors)), seen, seen)
        super().__init__(data, mean, SumLinearOperator(schur, shared, random))

    def _prepare(self) -> None:
        """Nothing is dense."""

    def _factorise(self, noise: Tensor, blocks: Tensor | None = None) -> WeightSpaceFactor:
        return WeightSpaceFactor(self, noise, self.strays if blocks is None else self.strays + blocks)


class WeightSpaceFactor(WoodburyFactor):
    def __init__(self, prior: WeightSpacePrior, noise: Tensor, strays: Tensor):
        data = prior.data
        # Not the prior itself, which holds this factor: the cycle would keep both in memory.
        self._covariance = prior.lazy_covariance_matrix
        local = BlockWhitening(gaussian.factorise(strays, data.unstack(noise).where(data.seen, 1.0).mT))
        super().__init__(data, noise, Woodbury(prior.design, local))

    @cached_property
    @torch.no_grad()
    def downdate(self) -> Tensor:
        """A root of :math:`I - H^{-1}`, which is what the readings take from the weights' prior covariance."""
        variances, directions = torch.linalg.eigh(torch.cholesky_inverse(self.lower))
        learned = variances < 1 - 1e-9
        return directions[:, learned] * (1 - variances[learned].clamp_min(0)).sqrt()

    def _stand_in(self, multipliers: Tensor) -> Tensor:
        """With the multipliers and the inverse held."""
        core = self._core
        product = self._covariance._matmul(multipliers.unsqueeze(-1))[:, 0] + self.noise * multipliers
        return (
            multipliers @ product - (torch.cholesky_inverse(self.lower) * core.gram).sum()
        ) / 2 - core.local.log_root
