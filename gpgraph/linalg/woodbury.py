r"""Readings with the covariance :math:`D + U U^\top`, at a cost linear in the snapshots.

:math:`D` is cheap to whiten by, and :math:`U` has a column for each weight. Only the weights' precision
:math:`H = I + U^\top D^{-1} U` is dense, and the Woodbury identity gives the covariance's inverse as
:math:`D^{-1} - D^{-1} U H^{-1} U^\top D^{-1}`.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.linalg import gaussian
from gpgraph.linalg.evidence import ReadingFactor, grams
from gpgraph.linalg.whitening import Whitening
from gpgraph.utils import chunks

_REFINED_FROM = (1e10, 1e12)  # H's largest entry, from which a solve takes each further round of iterative refinement
# Fractions of each diagonal entry of H, tried in turn. A jitter strengthens the prior, so there is none unless needed.
_JITTERS = (0.0, 1e-15, 1e-14, 1e-13, 1e-11)


@dataclass(frozen=True)
class Design:
    r""":math:`U`, which is never formed whole. Weight ``a`` of edge ``e`` is column ``a * E + e``; shared ones follow.

    Attributes:
        constraints: ``n x m x E`` sensitivities, 0 in the gaps.
        own: ``E x n x k`` fluxes for unit values of each edge's own weights.
        shared: ``n x m x s`` readings for unit shared weights.
        coupling: ``n x E x E``: :math:`C^\top C` in each snapshot, where its Gram matrix is wanted.
    """

    constraints: Tensor
    own: Tensor
    shared: Tensor
    coupling: Tensor | None = None

    @classmethod
    def of_shared(cls, shared: Tensor) -> Design:
        """A design in which no edge has weights of its own."""
        return cls(shared[..., :0], shared.new_zeros(0, len(shared), 0), shared)

    def mapped(self, on_readings: Callable[[Tensor], Tensor]) -> Design:
        """With a linear map of the readings applied, which may only mix snapshots if there are no own weights."""
        return Design(on_readings(self.constraints), self.own, on_readings(self.shared))

    def times(self, weights: Tensor) -> Tensor:
        """:math:`U w`, from ``weights x c`` to ``n x m x c``."""
        own_weights, shared_weights = split_weights(weights, len(self.own), self.own.shape[-1])
        fluxes = (self.own @ own_weights).transpose(0, 1)  # n x E x c
        return (self.shared @ shared_weights).baddbmm(self.constraints, fluxes.contiguous())

    def adjoint(self, columns: Tensor) -> Tensor:
        r""":math:`U^\top Y`, from ``n x m x c`` to ``weights x c``."""
        on_own = self.own.mT @ (self.constraints.mT @ columns).transpose(0, 1).contiguous()  # E x k x c
        on_shared = self.shared.flatten(0, 1).mT @ columns.flatten(0, 1)
        return torch.cat([on_own.transpose(0, 1).flatten(0, 1), on_shared])

    def gram(self) -> Tensor:
        r""":math:`U^\top U`. Among own weights it is a Schur complement, with edges and snapshots in changed places."""
        shared_columns = self.adjoint(self.shared)
        if not self.own.numel():
            return shared_columns

        assert self.coupling is not None
        count, _, each = self.own.shape
        own_count = count * each
        gram = chunks.allocate(self.own, len(shared_columns), len(shared_columns))
        gram[:, own_count:] = shared_columns
        gram[own_count:, :own_count] = shared_columns[:own_count].mT
        among_own = gram[:own_count, :own_count].unflatten(0, (each, count))
        by_snapshot = self.own.permute(1, 2, 0).contiguous()
        for edges in chunks.spans(count, by_snapshot.numel(), gram):
            weighted = self.coupling[:, edges].transpose(0, 1).unsqueeze(2) * by_snapshot  # edges x n x k x E
            among_own[:, edges] = (self.own[edges].mT @ weighted.flatten(2)).transpose(0, 1)
        return gram

    def through(self, covariance: Tensor) -> tuple[Tensor, Tensor]:
        r"""What a covariance of the own weights does in each snapshot.

        Returns:
            The ``n x E x E`` covariances of the fluxes, and half the ``E x n x k`` gradient in ``own`` of the trace of
            that covariance times :meth:`gram`.
        """
        assert self.coupling is not None
        count, snapshots, each = self.own.shape
        by_edge = covariance.unflatten(0, (each, count)).transpose(0, 1)  # E x k x k E
        by_snapshot = self.own.permute(1, 2, 0).contiguous()
        of_fluxes = chunks.allocate(self.own, snapshots, count, count)
        gradient = torch.zeros_like(by_snapshot)
        for edges in chunks.spans(count, by_snapshot.numel(), covariance):
            with_weights = (self.own[edges] @ by_edge[edges]).unflatten(-1, (each, count))  # edges x n x k x E
            of_fluxes[:, edges] = (with_weights * by_snapshot).sum(2).transpose(0, 1)
            gradient += with_weights.mul_(self.coupling[:, edges].transpose(0, 1).unsqueeze(2)).sum(0)
        return of_fluxes, gradient.permute(2, 0, 1)

    def rows(self, snapshots: slice) -> Tensor:
        """The ``snapshots x m x weights`` rows of :math:`U` in some snapshots."""
        fluxes = self.own[:, snapshots].permute(1, 2, 0)  # snapshots x k x E
        of_own = self.constraints[snapshots].unsqueeze(-2) * fluxes.unsqueeze(1)
        return torch.cat([of_own.flatten(-2), self.shared[snapshots]], -1)


def split_weights(weights: Tensor, edges: int, each: int) -> tuple[Tensor, Tensor]:
    """``weights x c`` as the edges' ``E x k x c`` and the shared ``s x c``, where ``k`` is ``each``."""
    own_count = edges * each
    own = weights[:own_count].unflatten(0, (each, edges)).transpose(0, 1)
    return own, weights[own_count:]


class Woodbury:
    r"""Solves with :math:`D + U U^\top`, in weight space.

    Attributes:
        local: Whitens by :math:`D`.
        design: :math:`U`, so whitened.
        gram: The whitened design's Gram matrix, :math:`H - I`.
        lower: The Cholesky factor of :math:`H`.
    """

    def __init__(self, whitened: Design, local: Whitening):
        self.local = local
        self.design = whitened
        self.gram = self.design.gram()
        self.lower = gaussian.factorise(self.gram.detach(), self.gram.new_ones(()), jitters=_JITTERS)
        largest = float(self.gram.detach().diagonal().max()) if len(self.gram) else 0.0
        self._rounds = 1 + sum(largest > limit for limit in _REFINED_FROM)

    @classmethod
    def of(cls, design: Design, local: Whitening) -> Woodbury:
        """For a design that is not yet whitened."""
        whitened = design.mapped(local.whiten)
        return cls(replace(whitened, coupling=gaussian.gram(whitened.constraints.mT)), local)

    @property
    def needs_refining(self) -> bool:
        return self._rounds > 1

    def solve(self, table: Tensor) -> Tensor:
        """The covariance's inverse times an ``n x m`` table."""
        misfits, _ = self.fit(table.unsqueeze(-1))
        return self.local.back(misfits)[..., 0]

    def fit(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The ``n x m x c`` whitened misfits that the most probable weights leave, and those weights.

        Precise readings leave a tiny difference of large terms, which the laws' step then amplifies. Each round of
        iterative refinement removes the rounding from the directions that it would amplify.
        """
        misfits = self.local.whiten(columns)
        weights = columns.new_zeros(len(self.lower), columns.shape[-1])
        for _ in range(self._rounds):
            change = gaussian.solve_columns(self.lower, self.design.adjoint(misfits) - weights)
            misfits = misfits - self.design.times(change)
            weights = weights + change
        return misfits, weights


class WoodburyFactor(ReadingFactor):
    """The readings' covariance, factorised by the Woodbury identity. A subclass gives the log density's gradient.

    Attributes:
        lower: The Cholesky factor of :math:`H`.
    """

    def __init__(self, data: TrainingData, noise: Tensor, core: Woodbury):
        super().__init__(data, noise)
        self._core = core
        self.lower = core.lower

    @torch.no_grad()
    def solve(self, vector: Tensor) -> Tensor:
        table = self.data.unstack(vector).mT
        return self.data.stack(self._core.solve(table).mT)

    @torch.no_grad()
    def whiten(self, columns: Tensor) -> Tensor:
        """The whitened misfits and the weights of :meth:`Woodbury.fit`, whose squares sum to the chi-squared."""
        misfits, weights = self._core.fit(self.data.unstack(columns).transpose(0, 1))
        return torch.cat([misfits.flatten(0, 1), weights])

    @torch.no_grad()
    def information(self, patterns: Tensor) -> Tensor:
        core = self._core
        if core.needs_refining:  # the difference below would be lost to rounding
            return super().information(patterns)
        whitened = core.local.whiten(self.data.unstack(patterns.flatten(1)).transpose(0, 1))
        explained = gaussian.whiten(self.lower, core.design.adjoint(whitened))
        return grams(whitened.flatten(0, 1), patterns.shape[-1]) - grams(explained, patterns.shape[-1])

    def log_density(self, residual: Tensor) -> Tensor:
        chi_squared = self.whiten(residual.unsqueeze(-1)).square().sum()
        value = -(chi_squared + len(residual) * math.log(2 * math.pi)) / 2
        # By the matrix determinant lemma, the determinant is that of H times that of D.
        value = value - self.lower.diagonal().log().sum() - self._core.local.half_log_det.detach()
        if not torch.is_grad_enabled():
            return value

        # The surrogate adds its gradient, and nothing to the value.
        multipliers = self.solve(residual)
        surrogate = self._gradient_surrogate(multipliers) - multipliers @ residual
        return value + (surrogate - surrogate.detach())

    def noise_information(self, chosen: Tensor) -> Tensor:
        """It leaves out the entries between snapshots, which are few beside the readings, and so errs low."""
        noise = self.data.unstack(self.noise * chosen).mT
        return 2 * (noise.unsqueeze(-1) * self.precisions.square() * noise.unsqueeze(-2)).sum()

    @cached_property
    @torch.no_grad()
    def precisions(self) -> Tensor:
        local = self._core.local
        design = self._core.design.mapped(local.back)  # the inverse of D, times U

        def explained_by_weights(snapshots: slice) -> Tensor:
            rows = design.rows(snapshots)
            whitened = gaussian.whiten(self.lower, rows.flatten(0, 1).mT).mT.view_as(rows)
            return whitened @ whitened.mT

        seen = self.data.seen.mT
        snapshot_count, sensor_count = seen.shape
        at_once = max(1, chunks.values_per_batch() // (sensor_count * len(self.lower) + 1))
        spans = [slice(first, first + at_once) for first in range(0, snapshot_count, at_once)]
        explained = torch.cat([explained_by_weights(span) for span in spans])
        both_seen = seen.unsqueeze(-1) & seen.unsqueeze(-2)
        return (local.precisions - explained) * both_seen

    @abstractmethod
    def _gradient_surrogate(self, multipliers: Tensor) -> Tensor:
        """A surrogate with the log density's gradient in what made the factor, given :meth:`solve` of the residual."""
