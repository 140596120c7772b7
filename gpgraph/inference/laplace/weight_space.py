r"""The readings' distribution in a form whose cost is linear in the number of snapshots.

With anchored blocks their covariance is :math:`D + U U^\top`. :math:`D` holds the nugget, the passing errors
and the noise, and couples only the readings of one snapshot. :math:`U` has a column for each weight: ``k`` for every
edge, and those that edges share. Only the weights' precision :math:`H = I + U^\top D^{-1} U` is dense.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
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

from gpgraph.algebra import gaussian
from gpgraph.algebra.evidence import ReadingFactor, ReadingPrior
from gpgraph.algebra.schur import SchurComplement
from gpgraph.inputs.scaled import TrainingData
from gpgraph.runtime import chunks

_REFINEMENTS = 2
_JITTERS = (0.0, 1e-15, 1e-14, 1e-13, 1e-11)  # on H a jitter strengthens the prior, so there is none unless needed


@dataclass(frozen=True)
class Design:
    """:math:`U`, which is never formed whole. Weight ``a`` of edge ``e`` is column ``a * E + e``; shared ones follow.

    Attributes:
        constraints: ``n x m x E`` sensitivities, 0 in the gaps.
        own: ``E x n x k`` fluxes for unit weights.
        shared: ``n x m x s`` readings for unit shared weights.
    """

    constraints: Tensor
    own: Tensor
    shared: Tensor

    def times(self, weights: Tensor) -> Tensor:
        """From ``weights x c`` to ``n x m x c``."""
        own, shared = split_weights(weights, len(self.own), self.own.shape[-1])
        return self.constraints @ (self.own @ own).transpose(0, 1) + self.shared @ shared

    def adjoint(self, columns: Tensor) -> Tensor:
        own = self.own.mT @ (self.constraints.mT @ columns).transpose(0, 1)
        return torch.cat([own.transpose(0, 1).flatten(0, 1), self.shared.flatten(0, 1).mT @ columns.flatten(0, 1)])

    def gram(self) -> Tensor:
        r""":math:`U^\top U`. Among own weights it is a Schur complement, with edges and snapshots in changed places."""
        own = SchurComplement(self.constraints.mT @ self.constraints, self.own.mT).to_dense()
        with_shared = self.adjoint(self.shared)
        return torch.cat([torch.cat([own, with_shared[: len(own)].mT]), with_shared], 1)

    def rows(self, snapshots: slice) -> Tensor:
        own = self.constraints[snapshots].unsqueeze(-2) * self.own[:, snapshots].permute(1, 2, 0).unsqueeze(1)
        return torch.cat([own.flatten(-2), self.shared[snapshots]], -1)


def split_weights(weights: Tensor, edges: int, each: int) -> tuple[Tensor, Tensor]:
    """``weights x c`` as the edges' ``E x k x c`` and the shared ``s x c``."""
    return weights[: edges * each].unflatten(0, (each, edges)).transpose(0, 1), weights[edges * each :]


class WeightSpacePrior(ReadingPrior):
    """The noise-free readings.

    Args:
        data: The training data.
        mean: Their mean.
        design: :math:`U`.
        nugget: ``E x n``.
        C: As an operator, with a row for each reading.
        errors: The ``n x m x m`` blocks of the conditions' passing errors.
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
        self.design, self.strays, seen = design, strays, data.seen.flatten()
        shared = RootLinearOperator(data.stack(design.shared.transpose(0, 1)))
        passing = MaskedLinearOperator(BlockInterleavedLinearOperator(DenseLinearOperator(errors)), seen, seen)
        super().__init__(data, mean, SumLinearOperator(schur, shared, passing))

    def _prepare(self) -> None:
        """Nothing is dense."""

    def _factorise(self, noise: Tensor, blocks: Tensor | None = None) -> WeightSpaceFactor:
        return WeightSpaceFactor(self, noise, self.strays if blocks is None else self.strays + blocks)


class Woodbury:
    r"""Solves with :math:`D + U U^\top`, given the ``n x m x m`` Cholesky factors of :math:`D`.

    Attributes:
        design: :math:`U`, whitened by them.
        gram: That of the design.
        lower: The Cholesky factor of :math:`H`.
    """

    def __init__(self, design: Design, local: Tensor):
        constraints, shared = (gaussian.whiten(local, x) for x in (design.constraints, design.shared))
        self.local, self.design = local, Design(constraints, design.own, shared)
        self.gram = self.design.gram()
        self.lower = gaussian.factorise(self.gram.detach(), local.new_ones(()), jitters=_JITTERS)

    def solve(self, table: Tensor) -> Tensor:
        """For an ``n x m`` table."""
        return torch.linalg.solve_triangular(self.local.mT, self.fit(table.unsqueeze(-1))[0], upper=True)[..., 0]

    def fit(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The ``n x m x c`` whitened misfits that the most probable weights leave, and those weights.

        Precise readings leave a tiny difference of large terms, which the laws' step then amplifies. Each refinement
        removes the rounding from the directions that it would amplify.
        """
        leftover = gaussian.whiten(self.local, columns)
        weights = columns.new_zeros(len(self.lower), columns.shape[-1])
        for _ in range(1 + _REFINEMENTS):
            change = gaussian.solve_columns(self.lower, self.design.adjoint(leftover) - weights)
            leftover, weights = leftover - self.design.times(change), weights + change
        return leftover, weights


class WeightSpaceFactor(ReadingFactor):
    """By Woodbury's identity.

    Attributes:
        lower: The Cholesky factor of :math:`H`.
    """

    def __init__(self, prior: WeightSpacePrior, noise: Tensor, strays: Tensor):
        super().__init__(data := prior.data, noise)
        # Not the prior itself, which holds this factor: the cycle would keep both in memory.
        self._covariance = prior.lazy_covariance_matrix
        self._local = gaussian.factorise(strays, data.unstack(noise).where(data.seen, 1.0).mT)
        self._core = Woodbury(prior.design, self._local)
        self.lower, self._gram = self._core.lower, self._core.gram

    @torch.no_grad()
    def solve(self, vector: Tensor) -> Tensor:
        return self.data.stack(self._core.solve(self.data.unstack(vector).mT).mT)

    @torch.no_grad()
    def whiten(self, columns: Tensor) -> Tensor:
        leftover, weights = self._fit(columns)
        return torch.cat([leftover.flatten(0, 1), weights])

    def log_density(self, residual: Tensor) -> Tensor:
        local = self._local.diagonal(dim1=-2, dim2=-1).log().sum()
        value = -(self.whiten(residual.unsqueeze(-1)).square().sum() + len(residual) * math.log(2 * math.pi)) / 2
        value = value - self.lower.diagonal().log().sum() - local
        if not (self._gram.requires_grad or residual.requires_grad):
            return value
        # The rest has the right gradient with the multipliers and the inverse held, and only that is taken from it.
        multipliers = self.solve(residual)
        spread = self._covariance._matmul(multipliers.unsqueeze(-1))[:, 0] + self.noise * multipliers
        moving = multipliers @ (spread / 2 - residual) - (torch.cholesky_inverse(self.lower) * self._gram).sum() / 2
        return value + (moving - moving.detach())

    def noise_information(self, chosen: Tensor) -> Tensor:
        """Without the entries between snapshots, which are few beside the readings; so it errs low."""
        noise = self.data.unstack(self.noise * chosen).mT
        return 2 * (noise.unsqueeze(-1) * self.precisions.square() * noise.unsqueeze(-2)).sum()

    @cached_property
    @torch.no_grad()
    def precisions(self) -> Tensor:
        eye = torch.eye(self._local.shape[-1]).to(self.lower)
        root = gaussian.whiten(self._local, eye) * self.data.seen.mT.unsqueeze(-2)
        return root.mT @ (eye - self._posterior_blocks(self._core.design)) @ root

    @cached_property
    @torch.no_grad()
    def taught(self) -> Tensor:
        """A root of :math:`I - H^{-1}`, which is what the readings take from the weights' prior covariance."""
        variances, directions = torch.linalg.eigh(torch.cholesky_inverse(self.lower))
        learned = variances < 1 - 1e-9
        return directions[:, learned] * (1 - variances[learned].clamp_min(0)).sqrt()

    def _posterior_blocks(self, design: Design) -> Tensor:
        r"""The ``n x m x m`` blocks of :math:`U H^{-1} U^\top`."""
        count, width, _ = design.constraints.shape

        def of_snapshots(snapshots: slice) -> Tensor:
            rows = design.rows(snapshots)
            whitened = gaussian.whiten(self.lower, rows.flatten(0, 1).mT).mT.view_as(rows)
            return whitened @ whitened.mT

        size = max(1, chunks.VALUES_PER_BATCH // (width * len(self.lower)))
        return torch.cat([of_snapshots(slice(first, first + size)) for first in range(0, count, size)])

    def _fit(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        return self._core.fit(self.data.unstack(columns).transpose(0, 1))
