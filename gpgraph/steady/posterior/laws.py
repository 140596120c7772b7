"""What a fitted method knows about the laws."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.data.scaled import Conditions
from gpgraph.flow.newton import Flow
from gpgraph.inference.condition_errors import ConditionErrors
from gpgraph.inference.error_groups import Group
from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.posterior_mean import Laws
from gpgraph.linalg.covariance import LawCovariance
from gpgraph.steady.posterior.curvature import Curvature


class Expansion(NamedTuple):
    r"""Laws as functions with standard normal weights: ``k`` that belong to single edges, then the shared ones.

    Attributes:
        edge: The edge to which each of the ``k`` functions belongs.
        values: The ``k x t`` values of those functions.
        shared: The ``E x t x s`` values of the shared functions.
        downdate: :math:`Z`, such that the posterior covariance of all weights is :math:`I - Z Z^\top`.
    """

    edge: Tensor
    values: Tensor
    shared: Tensor
    downdate: Tensor

    def with_shared(self, values: Tensor) -> "Expansion":
        """With further shared functions, of which the readings have told nothing."""
        downdate = torch.nn.functional.pad(self.downdate, (0, 0, 0, values.shape[-1]))
        return self._replace(shared=torch.cat([self.shared, values], -1), downdate=downdate)


class LawPosterior(ABC):
    """A Gaussian posterior over all edges' laws, in scaled units.

    Attributes:
        edges: The edge GP.
        laws: The posterior mean.
        errors: The conditions' errors, as fitted.
        band_factor: A factor on every standard deviation.
        nowcasts_linearly: Whether new readings correct a forecast by one linear step, where the conditions are certain.
    """

    edges: EdgeGP
    laws: Laws
    errors: ConditionErrors
    band_factor = 1.0
    nowcasts_linearly = True

    def solve(self, conditions: Conditions) -> Flow:
        """The flow under the mean laws."""
        return self.laws.solve(conditions, conditions.potentials)

    @property
    def rank(self) -> int:
        """At most how many columns ``LawCovariance.explained`` has."""
        return 1

    def stds(self, groups: dict[str, Group]) -> dict[str, Tensor]:
        """The prior standard deviation of each group's variables, with the band factor on the systematic ones."""
        stds = {}
        for name, std in self.errors.stds(groups).items():
            factor = self.band_factor if groups[name].systematic else 1.0
            stds[name] = std.detach() * factor
        return stds

    def downdate(self, name: str) -> Tensor:
        r"""For a systematic group, the ``k x r`` :math:`Z` with the columns of ``LawCovariance.explained``.

        The posterior covariance of its standardised variables is :math:`I - Z Z^\top`.
        """
        raise KeyError(name)

    def curvature_at(self, sites: Tensor | None = None) -> Curvature | None:
        """What the tangent misses of the posterior, unless that is nothing at the ``sites``, or anywhere."""
        return None

    def nugget(self, inputs: Tensor) -> Tensor:
        """The ``E x t`` variances by which one snapshot's fluxes may depart from the laws."""
        return self.band_factor**2 * self.edges.nugget(inputs)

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

    def expansion(self, inputs: Tensor) -> Expansion:
        """The laws at ``E x t x d`` inputs, for a method whose posterior is joint over the edges."""
        raise NotImplementedError


def project(sensitivities: Tensor, root: Tensor) -> Tensor:
    """Carry an ``E x t x k`` root of the fluxes through ``E x t x m`` sensitivities, to ``t x m x k``."""
    return torch.einsum("etm,etk->tmk", sensitivities, root)
