"""What a fitted method knows about the laws."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from gpgraph.edges.gp import EdgeGP, Laws
from gpgraph.inputs.scaled import Conditions
from gpgraph.prediction.uncertainty import LawCovariance
from gpgraph.runtime.chunks import VALUES_PER_BATCH
from gpgraph.solvers.newton import Flow, solve_flow
from gpgraph.uncertain.errors import stated_groups
from gpgraph.uncertain.groups import Group


class LawPosterior(ABC):
    """A Gaussian posterior over all edges' laws, in scaled units. ``laws`` is its mean."""

    nowcasts_linearly = True  # unless the conditions are uncertain

    def __init__(self, edges: EdgeGP, laws: Laws):
        self.edges, self.laws = edges, laws

    def solve(self, conditions: Conditions) -> Flow:
        """The flow under the mean laws."""
        return solve_flow(conditions.network, self.laws.on(conditions), conditions.potentials, conditions.sources)

    @property
    def rank(self) -> int:
        """At most how many columns ``LawCovariance.explained`` has."""
        return 1

    def groups(self, conditions: Conditions) -> dict[str, Group]:
        """The errors of new conditions."""
        return stated_groups(conditions)

    def stds(self, groups: dict[str, Group]) -> dict[str, Tensor]:
        """The prior standard deviation of each group's variables."""
        return dict.fromkeys(groups, torch.ones((), dtype=torch.float64))

    def taught(self, name: str) -> Tensor:
        r"""For a lasting group, the ``k x r`` :math:`Z` with the columns of ``LawCovariance.explained``.

        The posterior covariance of its standardised variables is :math:`I - Z Z^\top`.
        """
        raise KeyError(name)

    def unknown_datum_variance(self, sites: Tensor) -> Tensor:
        """``m x 1``: that of gauges which training has not seen; 0 at other sites."""
        return torch.zeros(len(sites), 1, dtype=torch.float64)

    def nugget(self, inputs: Tensor) -> Tensor:
        return self.edges.nugget(inputs)

    @abstractmethod
    def covariance(self, inputs: Tensor, chosen: slice = slice(None)) -> LawCovariance:
        """The covariance of the chosen edges' fluxes at ``E x t x d`` inputs, the nugget included."""

    @abstractmethod
    def local_covariance(self, first: Tensor, second: Tensor) -> Tensor:
        """The ``... x E x q x r`` blocks of ``LawCovariance.local`` between two sets of inputs, without the nugget."""

    def projected_roots(self, inputs: Tensor, sensitivities: Tensor) -> tuple[Tensor, Tensor]:
        """``LawCovariance.shared`` and ``explained`` as ``t x m x k``, for ``E x t x m`` sensitivities of outputs."""
        covariance = self.covariance(inputs)
        return project(sensitivities, covariance.shared), project(sensitivities, covariance.explained)

    @abstractmethod
    def bound_terms(self, inputs: Tensor, flux_std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For :class:`ErrorBounds`: the ``E x t`` power function and noise gain, and the ``E`` fitted norms."""

    @abstractmethod
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each reading's misfit, and its expected size, when its snapshot is left out; to first order."""

    def of_edge(self, edge: int, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of one edge's flux at ``t x d`` inputs."""
        count, anchors, _ = self.laws.expansion.anchors.shape
        parts = [part.expand(count, -1, -1) for part in inputs.split(max(1, VALUES_PER_BATCH // (count * anchors)))]
        mean = torch.cat([self.laws(part).fluxes[edge] for part in parts])
        return mean, torch.cat([self.covariance(part, slice(edge, edge + 1)).diagonal()[0] for part in parts])


def project(sensitivities: Tensor, root: Tensor) -> Tensor:
    return torch.einsum("etm,etk->tmk", sensitivities, root)
