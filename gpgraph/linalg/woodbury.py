r"""Readings with the covariance :math:`D + U U^\top`, at a cost linear in the snapshots.

:math:`D` is cheap to whiten by, and :math:`U` has a column for each weight. Only the weights' precision
:math:`H = I + U^\top D^{-1} U` is dense.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.linalg import gaussian
from gpgraph.linalg.evidence import ReadingFactor
from gpgraph.linalg.schur import SchurComplement
from gpgraph.linalg.whitening import Whitening
from gpgraph.utils import chunks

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

    @classmethod
    def of_shared(cls, shared: Tensor) -> Design:
        return cls(shared[..., :0], shared.new_zeros(0, len(shared), 0), shared)

    def mapped(self, on_readings: Callable[[Tensor], Tensor]) -> Design:
        """With a linear map of the readings applied, which may only mix snapshots if there are no own weights."""
        return Design(on_readings(self.constraints), self.own, on_readings(self.shared))

    def times(self, weights: Tensor) -> Tensor:
        """From ``weights x c`` to ``n x m x c``."""
        own, shared = split_weights(weights, len(self.own), self.own.shape[-1])
        return self.constraints @ (self.own @ own).transpose(0, 1) + self.shared @ shared

    def adjoint(self, columns: Tensor) -> Tensor:
        own = self.own.mT @ (self.constraints.mT @ columns).transpose(0, 1)
        return torch.cat([own.transpose(0, 1).flatten(0, 1), self.shared.flatten(0, 1).mT @ columns.flatten(0, 1)])

    def gram(self) -> Tensor:
        r""":math:`U^\top U`. Among own weights it is a Schur complement, with edges and snapshots in changed places."""
        with_shared = self.adjoint(self.shared)
        if not self.own.numel():
            return with_shared
        own = SchurComplement(self.constraints.mT @ self.constraints, self.own.mT).to_dense()
        return torch.cat([torch.cat([own, with_shared[: len(own)].mT]), with_shared], 1)

    def rows(self, snapshots: slice) -> Tensor:
        own = self.constraints[snapshots].unsqueeze(-2) * self.own[:, snapshots].permute(1, 2, 0).unsqueeze(1)
        return torch.cat([own.flatten(-2), self.shared[snapshots]], -1)


def split_weights(weights: Tensor, edges: int, each: int) -> tuple[Tensor, Tensor]:
    """``weights x c`` as the edges' ``E x k x c`` and the shared ``s x c``."""
    return weights[: edges * each].unflatten(0, (each, edges)).transpose(0, 1), weights[edges * each :]


class Woodbury:
    """Solves with the covariance.

    Attributes:
        local: Whitens by :math:`D`.
        design: :math:`U`, so whitened.
        gram: That of the design.
        lower: The Cholesky factor of :math:`H`.
    """

    def __init__(self, design: Design, local: Whitening):
        self.local = local
        self.design = design.mapped(local.whiten)
        self.gram = self.design.gram()
        self.lower = gaussian.factorise(self.gram.detach(), self.gram.new_ones(()), jitters=_JITTERS)

    def solve(self, table: Tensor) -> Tensor:
        """For an ``n x m`` table."""
        return self.local.back(self.fit(table.unsqueeze(-1))[0])[..., 0]

    def fit(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The ``n x m x c`` whitened misfits that the most probable weights leave, and those weights.

        Precise readings leave a tiny difference of large terms, which the laws' step then amplifies. Each refinement
        removes the rounding from the directions that it would amplify.
        """
        leftover = self.local.whiten(columns)
        weights = columns.new_zeros(len(self.lower), columns.shape[-1])
        for _ in range(1 + _REFINEMENTS):
            change = gaussian.solve_columns(self.lower, self.design.adjoint(leftover) - weights)
            leftover = leftover - self.design.times(change)
            weights = weights + change
        return leftover, weights


class WoodburyFactor(ReadingFactor):
    """By Woodbury's identity.

    Attributes:
        lower: The Cholesky factor of :math:`H`.
    """

    def __init__(self, data: TrainingData, noise: Tensor, core: Woodbury):
        super().__init__(data, noise)
        self._core = core
        self.lower = core.lower

    @torch.no_grad()
    def solve(self, vector: Tensor) -> Tensor:
        return self.data.stack(self._core.solve(self.data.unstack(vector).mT).mT)

    @torch.no_grad()
    def whiten(self, columns: Tensor) -> Tensor:
        leftover, weights = self._core.fit(self.data.unstack(columns).transpose(0, 1))
        return torch.cat([leftover.flatten(0, 1), weights])

    def log_density(self, residual: Tensor) -> Tensor:
        value = -(self.whiten(residual.unsqueeze(-1)).square().sum() + len(residual) * math.log(2 * math.pi)) / 2
        value = value - self.lower.diagonal().log().sum() - self._core.local.log_root.detach()
        if not torch.is_grad_enabled():
            return value
        multipliers = self.solve(residual)
        moving = self._stand_in(multipliers) - multipliers @ residual
        return value + (moving - moving.detach())

    def noise_information(self, chosen: Tensor) -> Tensor:
        """Without the entries between snapshots, which are few beside the readings; so it errs low."""
        noise = self.data.unstack(self.noise * chosen).mT
        return 2 * (noise.unsqueeze(-1) * self.precisions.square() * noise.unsqueeze(-2)).sum()

    @cached_property
    @torch.no_grad()
    def precisions(self) -> Tensor:
        local = self._core.local
        seen = self.data.seen.mT
        design = self._core.design.mapped(local.back)
        (count, width) = seen.shape

        def taken(snapshots: slice) -> Tensor:
            rows = design.rows(snapshots)
            whitened = gaussian.whiten(self.lower, rows.flatten(0, 1).mT).mT.view_as(rows)
            return whitened @ whitened.mT

        size = max(1, chunks.VALUES_PER_BATCH // (width * len(self.lower) + 1))
        blocks = torch.cat([taken(slice(first, first + size)) for first in range(0, count, size)])
        return (local.precisions - blocks) * (seen.unsqueeze(-1) & seen.unsqueeze(-2))

    @abstractmethod
    def _stand_in(self, multipliers: Tensor) -> Tensor:
        """Something with the log density's gradient in what made the factor."""
