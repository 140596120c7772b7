"""The uncertainty of the laws at given inputs, and of the conditions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpgraph.solvers.loads import Loads
from gpgraph.solvers.tangent import Tangent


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
        pad, left, right = torch.nn.functional.pad, self.shared.shape[-1], other.shared.shape[-1]
        shared = torch.cat([pad(self.shared, (0, right)), pad(other.shared, (left, 0))])
        explained = torch.cat([self.explained, other.explained])
        return LawCovariance(torch.cat([self.local, other.local]), shared, explained, other.loads)

    def split(self, changes: Tensor) -> tuple[Tensor, Tensor | None]:
        """``C x ...`` changes as the arguments of :meth:`Tangent.respond`."""
        if not self.loads:
            return changes, None
        return changes[: -len(self.loads)], self.loads.at_vertices(changes[-len(self.loads) :])

    def sensitivities(self, tangent: Tangent, sites: Tensor, read: bool = False) -> Tensor:
        """The ``C x t x m`` derivatives of the sites, or of their readings."""
        return torch.cat(tangent.influences(sites, self.loads, read)) if self.loads else tangent.sensitivities(sites)

    def times(self, columns: Tensor) -> Tensor:
        """The product with ``C x t x m`` columns."""
        shared, explained = (root @ (root.mT @ columns.transpose(0, 1)) for root in self._roots)
        return self.local.unsqueeze(-1) * columns + (shared - explained).transpose(0, 1)

    def gram(self, columns: Tensor) -> Tensor:
        """The ``t x m x m`` covariance of sites with ``C x t x m`` sensitivities."""
        columns = columns.transpose(0, 1).contiguous()
        shared, explained = (columns.mT @ root for root in self._roots)
        return columns.mT @ (self.local.mT.unsqueeze(-1) * columns) + shared @ shared.mT - explained @ explained.mT

    @cached_property
    def _roots(self) -> list[Tensor]:
        return [root.transpose(0, 1).contiguous() for root in (self.shared, self.explained)]

    def of_sites(self, sensitivities: Tensor) -> Tensor:
        """The ``m x t`` variances of sites with ``C x t x m`` sensitivities."""
        shared, explained = ((sensitivities.permute(1, 2, 0) @ root).square().sum(-1).mT for root in self._roots)
        return torch.einsum("etm,et->mt", sensitivities.square(), self.local) + shared - explained

    def diagonal(self, rows: slice = slice(None)) -> Tensor:
        local, shared, explained = self.local[rows], self.shared[rows], self.explained[rows]
        return (local + shared.square().sum(-1) - explained.square().sum(-1)).clamp_min(0)

    def imposed_variance(self, vertex_count: int) -> Tensor:
        """``V x t``: that of the potentials on the boundary, and of the sources elsewhere."""
        if not self.loads:
            return self.local.new_zeros(vertex_count, self.local.shape[1])
        return self.loads.at_vertices(self.diagonal(slice(-len(self.loads), None)))[:vertex_count]
