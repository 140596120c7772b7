r"""The readings' distribution in a form whose cost is linear in the number of snapshots.

With inducing points on the edges (the Nystrom approximation), their covariance is :math:`D + U U^\top`, which is
solved by Woodbury's identity. :math:`D` holds the nugget, the random errors and the noise, and couples only the
readings of one snapshot. :math:`U` has a column for each weight: ``k`` for every edge, and those that edges share.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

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
from gpgraph.linalg.evidence import ReadingPrior, stacked_diagonal
from gpgraph.linalg.whitening import BlockWhitening
from gpgraph.linalg.woodbury import Design, Woodbury, WoodburyFactor

_JITTERS = (1e-15, 1e-14, 1e-13, 1e-12)  # of the largest precision, for a root of what the readings explain


class LocalErrors(NamedTuple):
    """:math:`D` without the noise.

    Attributes:
        nugget: ``E x n`` variances.
        of_nugget: The ``n x m x m`` covariances that those give the readings, without a gradient.
        of_conditions: Those that the conditions' random errors give them.
        last: For the constraints of the design.
    """

    nugget: Tensor
    of_nugget: Tensor
    of_conditions: Tensor
    last: LastWhitened


class LastWhitened:
    """The constraints, whitened by the last :math:`D`. Priors that differ only in their weights share that work."""

    def __init__(self, constraints: Tensor):
        self._constraints = constraints
        self._key: tuple[Tensor, ...] = ()

    def under(self, blocks: Tensor, noise: Tensor) -> tuple[BlockWhitening, Tensor, Tensor]:
        """For ``n x m x m`` blocks and ``n x m`` noise: the whitening, the constraints, and their ``coupling``."""
        if not (self._key and all(map(torch.equal, self._key, (noise, blocks)))):
            vars(self).pop("_found", None)
            local = BlockWhitening(gaussian.factorise(blocks, noise))
            whitened = local.whiten(self._constraints)
            self._found = local, whitened, gaussian.gram(whitened.mT)
            self._key = noise, blocks
        return self._found


class WeightSpacePrior(ReadingPrior):
    """The distribution of the noise-free readings, in weight space.

    Args:
        data: The training data.
        mean: The readings' mean.
        design: :math:`U`.
        constraints: The readings' derivatives in the edges' fluxes, as an operator with a row for each reading.
        local: The errors within each snapshot.
        rank: How many of an edge's weights are its kernel's. The next is for its log conductance.
    """

    def __init__(
        self,
        data: TrainingData,
        mean: Tensor,
        design: Design,
        constraints: LinearOperator,
        local: LocalErrors,
        rank: int,
    ):
        self.design = design
        self.local = local
        self.rank = rank

        of_weights = BlockDiagLinearOperator(RootLinearOperator(design.own))
        of_fluxes = SumLinearOperator(of_weights, DiagLinearOperator(local.nugget.flatten()))
        schur = MatmulLinearOperator(constraints, MatmulLinearOperator(of_fluxes, constraints.mT))
        shared = RootLinearOperator(data.stack(design.shared.transpose(0, 1)))
        seen = data.seen.flatten()
        by_snapshot = BlockInterleavedLinearOperator(DenseLinearOperator(local.of_conditions))
        random = MaskedLinearOperator(by_snapshot, seen, seen)
        super().__init__(data, mean, SumLinearOperator(schur, shared, random))

    def _prepare(self) -> None:
        """Unlike in function space, there is no dense covariance to assemble."""

    def _factorise(self, noise: Tensor, blocks: Tensor | None = None) -> WeightSpaceFactor:
        local_blocks = self.local.of_nugget + self.local.of_conditions.detach()
        return WeightSpaceFactor(self, noise, local_blocks if blocks is None else local_blocks.add_(blocks))


class WeightSpaceFactor(WoodburyFactor):
    r""":math:`D + U U^\top`, factorised through the weights' posterior precision :math:`H = I + U^\top D^{-1} U`.

    Args:
        prior: Gives :math:`U`.
        noise: Each reading's noise variance.
        local_blocks: The ``n x m x m`` blocks of :math:`D`, without the noise.
    """

    may_swap_noise = True

    @torch.no_grad()
    def __init__(self, prior: WeightSpacePrior, noise: Tensor, local_blocks: Tensor):
        data = prior.data
        # Not the prior itself, which holds this factor: the cycle would keep both in memory.
        self._covariance = prior.lazy_covariance_matrix
        self._design = prior.design
        self._local = prior.local
        self._rank = prior.rank
        noise_table = data.unstack(noise).where(data.seen, 1.0).mT
        local, constraints, coupling = prior.local.last.under(local_blocks, noise_table)
        whitened = Design(constraints, prior.design.own.detach(), local.whiten(prior.design.shared), coupling)
        super().__init__(data, noise, Woodbury(whitened, local))

    @cached_property
    def downdate(self) -> Tensor:
        r"""A root of :math:`I - H^{-1}`, which is what the readings take from the weights' prior covariance.

        That is :math:`L^{-\top} (L^\top L - I) L^{-1}`. Only precise readings need the far slower eigenvectors.
        """
        if self._core.needs_refining:
            variances, directions = torch.linalg.eigh(self._weights_covariance)
            is_informed = variances < 1 - 1e-9
            return directions[:, is_informed] * (1 - variances[is_informed].clamp_min(0)).sqrt()
        inner = gaussian.gram(self.lower.mT)
        largest = inner.diagonal().max().expand(len(inner))
        root = gaussian.factorise(inner, -inner.new_ones(()), prior=largest, jitters=_JITTERS)
        return torch.linalg.solve_triangular(self.lower.mT, root, upper=True)

    @property
    def precisions(self) -> Tensor:
        return self._inverse_parts[0]

    @cached_property
    def _inverse_parts(self) -> tuple[Tensor, Tensor]:
        """The ``precisions``, and the gradient of :meth:`Design.through`."""
        solved = self._solved_design()
        count = solved.own[:, 0].numel()
        of_fluxes, gradient = self._core.design.through(self._weights_covariance[:count, :count])
        by_shared = self._by_shared
        among_shared = solved.shared @ self._weights_covariance[count:, count:]

        precisions = self._core.local.precisions
        precisions = precisions.baddbmm(solved.constraints @ of_fluxes, solved.constraints.mT, alpha=-1)
        precisions.baddbmm_(by_shared, solved.shared.mT, alpha=-1)
        precisions.baddbmm_(solved.shared, (by_shared - among_shared).mT, alpha=-1)
        seen = self.data.seen.mT
        return precisions.mul_(seen.unsqueeze(-1) & seen.unsqueeze(-2)), gradient

    @torch.no_grad()
    def edge_score_terms(self, residual: Tensor, sensitivities: Tensor, fluxes: Tensor) -> Tensor:
        r"""The log conductances are among the weights, for which :math:`U^\top S^{-1} U = I - H^{-1}`."""
        places = slice(self._rank * len(fluxes), (self._rank + 1) * len(fluxes))
        prior_std = (self._design.own[..., self._rank].norm(dim=1) / fluxes.norm(dim=1)).nan_to_num(1.0)
        # That difference is all rounding for an edge which the readings hardly see, and this product is not.
        information = (self._weights_covariance[places] * self._core.gram[places]).sum(1).clamp_min(0)
        _, weights = self._core.fit(self.data.unstack(residual).mT.unsqueeze(-1))
        return torch.stack([information / prior_std.square(), weights[places, 0] / prior_std])

    def sensor_information(self, patterns: Tensor) -> Tensor:
        if self._core.needs_refining:
            return super().sensor_information(patterns)
        solved = self._solved_design()
        table = self.data.unstack(patterns)  # m x n x k
        local = self._core.local.precisions.diagonal(0, 1, 2).mT.unsqueeze(-1)
        whitened = []
        for pattern in table.permute(2, 1, 0).unsqueeze(-1):
            on_own = solved.own.mT @ (solved.constraints * pattern).permute(2, 0, 1)  # E x k x m
            on_weights = torch.cat([on_own.transpose(0, 1).flatten(0, 1), (solved.shared * pattern).sum(0).mT])
            whitened.append(gaussian.whiten(self.lower, on_weights))
        explained = torch.stack(whitened, -1).transpose(0, 1)
        return table.mT @ (local * table) - explained.mT @ explained

    def _gradient_surrogate(self, multipliers: Tensor) -> Tensor:
        r"""A value with the log density's gradient in the readings' covariance :math:`S`.

        It is :math:`(\alpha^\top S \alpha - \mathrm{tr}(P S)) / 2`, with the multipliers :math:`\alpha` and
        :math:`P = S^{-1}` held constant. The trace's gradient in :math:`U` is :math:`2 D^{-1} U H^{-1}`.
        """
        product = self._covariance._matmul(multipliers.unsqueeze(-1))[:, 0] + self.noise * multipliers
        design = self._design
        whitened = self._core.design
        precisions = self.precisions
        own_count = len(self.lower) - design.shared.shape[-1]

        on_nugget = (precisions @ design.constraints).mul_(design.constraints).sum(1).mT
        with_shared = self._weights_covariance[:own_count, own_count:].unflatten(0, (-1, len(design.own)))
        coupled = (whitened.constraints.mT @ whitened.shared).transpose(0, 1)  # E x n x s
        on_own = self._inverse_parts[1] + coupled @ with_shared.permute(1, 2, 0)

        trace = stacked_diagonal(self.data, precisions) @ self.noise + (precisions * self._local.of_conditions).sum()
        trace = trace + (on_nugget * self._local.nugget).sum()
        trace = trace + 2 * (on_own * design.own).sum() + 2 * (self._by_shared * design.shared).sum()
        return (multipliers @ product - trace) / 2

    @cached_property
    def _weights_covariance(self) -> Tensor:
        """:math:`H^{-1}`."""
        return torch.cholesky_inverse(self.lower)

    def _solved_design(self) -> Design:
        """:math:`D^{-1} U`."""
        return self._core.design.mapped(self._core.local.back)

    @cached_property
    def _by_shared(self) -> Tensor:
        """The ``n x m x s`` columns of :math:`D^{-1} U H^{-1}` that belong to the shared weights."""
        columns = self._weights_covariance[:, self._design.own[:, 0].numel() :]
        return self._core.local.back(self._core.design.times(columns))
