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
        width = self.shared.shape[-1]
        other_width = other.shared.shape[-1]
        shared = _join_causes([pad(self.shared, (0, other_width)), pad(other.shared, (width, 0))])  # block-diagonal
        explained = _join_causes([self.explained, other.explained])
        return LawCovariance(torch.cat([self.local, other.local]), shared, explained, other.loads)

    def split(self, changes: Tensor) -> tuple[Tensor, Tensor | None]:
        """``C x ...`` changes as the arguments of :meth:`Tangent.respond`."""
        if not self.loads:
            return changes, None
        edge_count = len(changes) - len(self.loads)
        return changes[:edge_count], self.loads.at_vertices(changes[edge_count:])

    def sensitivities(self, tangent: Tangent, sites: Tensor, read: bool = False) -> Tensor:
        """The ``C x t x m`` derivatives of the sites, or of their readings."""
        if not self.loads:
            return tangent.sensitivities(sites)
        return _join_causes(tangent.influences(sites, self.loads, read))

    def seen_by(self, sensitivities: Tensor) -> Projected:
        """The covariance projected onto sites with these ``C x t x m`` sensitivities."""
        columns = sensitivities.transpose(0, 1).contiguous()
        shared = self.shared.permute(1, 2, 0) @ columns
        explained = self.explained.permute(1, 2, 0) @ columns
        local = self.local.mT.unsqueeze(-1) * columns
        return Projected(self, columns, local, shared, explained)

    def of_sites(self, sensitivities: Tensor) -> Tensor:
        """The ``m x t`` variances of sites with ``C x t x m`` sensitivities."""
        projected = self.seen_by(sensitivities)
        prior = (projected.columns * projected.local).sum(1) + projected.shared.square().sum(1)
        return (prior - projected.explained.square().sum(1)).mT

    def diagonal(self, rows: slice = slice(None)) -> Tensor:
        """The ``C x t`` variances of the causes, or of those in ``rows``."""
        prior = self.local[rows] + self.shared[rows].square().sum(-1)
        return (prior - self.explained[rows].square().sum(-1)).clamp_min(0)

    def imposed_variance(self, vertex_count: int) -> Tensor:
        """The ``V x t`` variances of the potentials on the boundary, and of the sources elsewhere."""
        if not self.loads:
            return self.local.new_zeros(vertex_count, self.local.shape[1])
        of_loads = self.diagonal(slice(-len(self.loads), None))
        return self.loads.at_vertices(of_loads)[:vertex_count]


class Projected(NamedTuple):
    r"""A covariance as ``m`` sites see it, with the snapshots first.

    Attributes:
        covariance: What was projected.
        columns: The ``t x C x m`` sensitivities :math:`H`.
        local: :math:`L H`, ``t x C x m``.
        shared: :math:`P^\top H`, ``t x k x m``.
        explained: :math:`W^\top H`, ``t x r x m``.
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
        """The ``C x t x k`` covariance of the causes with ``t x m x k`` linear combinations of the sites."""
        cross = self.local @ weights
        cross.baddbmm_(self.covariance.shared.transpose(0, 1), self.shared @ weights)
        cross.baddbmm_(self.covariance.explained.transpose(0, 1), self.explained @ weights, alpha=-1)
        return cross.transpose(0, 1)


def _join_causes(parts: Sequence[Tensor]) -> Tensor:
    """Joined along the causes, and laid out in memory a snapshot at a time, which is how products read them."""
    return torch.cat([part.transpose(0, 1) for part in parts], 1).transpose(0, 1)
