"""The uncertainty of the laws at given inputs, and of the conditions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.flow.loads import Loads
from gpgraph.flow.tangent import Tangent


@dataclass(frozen=True)
class LawCovariance:
    r"""The covariance of ``C`` causes in each of ``t`` snapshots: the edges' fluxes at given inputs, then any loads.

    It is :math:`L + P P^\top - W W^\top`, and is never formed.

    Attributes:
        local: :math:`L`, ``C x t`` prior variances that couple no two causes.
        shared: :math:`P`, ``C x t x k``: the prior of what causes share.
        explained: :math:`W`, ``C x t x r``: what the readings have taught.
        loads: Those among the causes.
    """

    local: Tensor
    shared: Tensor
    explained: Tensor
    loads: Loads | None = None

    def with_loads(self, other: LawCovariance) -> LawCovariance:
        """These causes, then the loads of ``other``, which only the readings have tied to them."""
        pad = torch.nn.functional.pad
        left = self.shared.shape[-1]
        right = other.shared.shape[-1]
        shared = _by_snapshot([pad(self.shared, (0, right)), pad(other.shared, (left, 0))])
        explained = _by_snapshot([self.explained, other.explained])
        return LawCovariance(torch.cat([self.local, other.local]), shared, explained, other.loads)

    def split(self, changes: Tensor) -> tuple[Tensor, Tensor | None]:
        """``C x ...`` changes as the arguments of :meth:`Tangent.respond`."""
        if not self.loads:
            return changes, None
        return changes[: -len(self.loads)], self.loads.at_vertices(changes[-len(self.loads) :])

    def sensitivities(self, tangent: Tangent, sites: Tensor, read: bool = False) -> Tensor:
        """The ``C x t x m`` derivatives of the sites, or of their readings."""
        return _by_snapshot(tangent.influences(sites, self.loads, read)) if self.loads else tangent.sensitivities(sites)

    def seen_by(self, sensitivities: Tensor) -> Projected:
        """For sites with these ``C x t x m`` sensitivities."""
        columns = sensitivities.transpose(0, 1).contiguous()
        shared, explained = (root.permute(1, 2, 0) @ columns for root in (self.shared, self.explained))
        return Projected(self, columns, self.local.mT.unsqueeze(-1) * columns, shared, explained)

    def of_sites(self, sensitivities: Tensor) -> Tensor:
        """The ``m x t`` variances of sites with ``C x t x m`` sensitivities."""
        seen = self.seen_by(sensitivities)
        return ((seen.columns * seen.local).sum(1) + seen.shared.square().sum(1) - seen.explained.square().sum(1)).mT

    def diagonal(self, rows: slice = slice(None)) -> Tensor:
        local = self.local[rows]
        shared = self.shared[rows]
        explained = self.explained[rows]
        return (local + shared.square().sum(-1) - explained.square().sum(-1)).clamp_min(0)

    def imposed_variance(self, vertex_count: int) -> Tensor:
        """``V x t``: that of the potentials on the boundary, and of the sources elsewhere."""
        if not self.loads:
            return self.local.new_zeros(vertex_count, self.local.shape[1])
        return self.loads.at_vertices(self.diagonal(slice(-len(self.loads), None)))[:vertex_count]


class Projected(NamedTuple):
    r"""A covariance as ``m`` sites see it, with the snapshots first.

    Attributes:
        columns: The ``t x C x m`` sensitivities :math:`H`.
        local: :math:`L H`.
        shared: :math:`P^\top H`.
        explained: :math:`W^\top H`.
    """

    covariance: LawCovariance
    columns: Tensor
    local: Tensor
    shared: Tensor
    explained: Tensor

    def grams(self) -> tuple[Tensor, Tensor]:
        """The sites' ``t x m x m`` covariance, and its local part."""
        local = self.columns.mT @ self.local
        return local + self.shared.mT @ self.shared - self.explained.mT @ self.explained, local

    def cross(self, weights: Tensor) -> Tensor:
        """The ``C x t x k`` covariance of the causes with ``t x m x k`` mixes of the sites."""
        shared, explained = (root.transpose(0, 1) for root in (self.covariance.shared, self.covariance.explained))
        found = (self.local @ weights).baddbmm_(shared, self.shared @ weights)
        return found.baddbmm_(explained, self.explained @ weights, alpha=-1).transpose(0, 1)


def _by_snapshot(parts: Sequence[Tensor]) -> Tensor:
    """Joined along the causes, and laid out in memory a snapshot at a time, which is how products read them."""
    return torch.cat([part.transpose(0, 1) for part in parts], 1).transpose(0, 1)
