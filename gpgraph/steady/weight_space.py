r"""The readings' distribution in a form whose cost is linear in the number of snapshots.

With inducing points on the edges (the Nystrom approximation), their covariance is :math:`D + U U^\top`, which is
solved by Woodbury's identity. :math:`D` holds the nugget, the random errors and the noise, and couples only the
readings of one snapshot. :math:`U` has a column for each weight: ``k`` for every edge, and those that edges share.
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
    """The distribution of the noise-free readings, in weight space.

    Args:
        data: The training data.
        mean: The readings' mean.
        design: :math:`U`.
        nugget: ``E x n`` variances.
        constraints: The readings' derivatives in the edges' fluxes, as an operator with a row for each reading.
        error_blocks: The ``n x m x m`` covariances that the conditions' random errors give the readings.
        local_blocks: ``error_blocks`` plus the nugget's, which is :math:`D` without the noise.
    """

    def __init__(
        self,
        data: TrainingData,
        mean: Tensor,
        design: Design,
        nugget: Tensor,
        constraints: LinearOperator,
        error_blocks: Tensor,
        local_blocks: Tensor,
    ):
        self.design = design
        self.local_blocks = local_blocks

        of_weights = BlockDiagLinearOperator(RootLinearOperator(design.own))
        of_fluxes = SumLinearOperator(of_weights, DiagLinearOperator(nugget.flatten()))
        schur = MatmulLinearOperator(constraints, MatmulLinearOperator(of_fluxes, constraints.mT))
        shared = RootLinearOperator(data.stack(design.shared.transpose(0, 1)))
        seen = data.seen.flatten()
        random = MaskedLinearOperator(BlockInterleavedLinearOperator(DenseLinearOperator(error_blocks)), seen, seen)
        super().__init__(data, mean, SumLinearOperator(schur, shared, random))

    def _prepare(self) -> None:
        """Unlike in function space, there is no dense covariance to assemble."""

    def _factorise(self, noise: Tensor, blocks: Tensor | None = None) -> WeightSpaceFactor:
        local_blocks = self.local_blocks if blocks is None else self.local_blocks + blocks
        return WeightSpaceFactor(self, noise, local_blocks)


class WeightSpaceFactor(WoodburyFactor):
    r""":math:`D + U U^\top`, factorised through the weights' posterior precision :math:`H = I + U^\top D^{-1} U`.

    Args:
        prior: Gives :math:`U`.
        noise: Each reading's noise variance.
        local_blocks: The ``n x m x m`` blocks of :math:`D`, without the noise.
    """

    def __init__(self, prior: WeightSpacePrior, noise: Tensor, local_blocks: Tensor):
        data = prior.data
        # Not the prior itself, which holds this factor: the cycle would keep both in memory.
        self._covariance = prior.lazy_covariance_matrix
        noise_table = data.unstack(noise).where(data.seen, 1.0).mT
        local = BlockWhitening(gaussian.factorise(local_blocks, noise_table))
        super().__init__(data, noise, Woodbury(prior.design, local))

    @cached_property
    @torch.no_grad()
    def downdate(self) -> Tensor:
        """A root of :math:`I - H^{-1}`, which is what the readings take from the weights' prior covariance."""
        variances, directions = torch.linalg.eigh(torch.cholesky_inverse(self.lower))
        is_informed = variances < 1 - 1e-9
        return directions[:, is_informed] * (1 - variances[is_informed].clamp_min(0)).sqrt()

    def _gradient_surrogate(self, multipliers: Tensor) -> Tensor:
        r"""A value with the log density's gradient in the readings' covariance :math:`S`.

        It is :math:`(\alpha^\top S \alpha - \mathrm{tr}(H^{-1} U^\top D^{-1} U) - \log |D|) / 2`, with the
        multipliers :math:`\alpha` and :math:`H^{-1}` held constant.
        """
        core = self._core
        product = self._covariance._matmul(multipliers.unsqueeze(-1))[:, 0] + self.noise * multipliers
        quadratic = multipliers @ product
        trace = (torch.cholesky_inverse(self.lower) * core.gram).sum()
        return (quadratic - trace) / 2 - core.local.half_log_det
