"""The network as a posterior expects it under given conditions."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from gpgraph.data.scaled import Conditions
from gpgraph.flow.newton import Flow
from gpgraph.flow.tangent import Tangent
from gpgraph.inference.error_groups import load_covariance, loads_of, shifts
from gpgraph.laws.balance import Balance, FluxLaws
from gpgraph.linalg.covariance import LawCovariance
from gpgraph.steady.posterior.laws import LawPosterior

_TOLERANCE = 1e-6  # of the flows that a nowcast tries


class OperatingPoint:
    """The mean laws under ``t`` conditions, which the systematic errors have corrected.

    Args:
        law_posterior: The posterior over the laws and the systematic errors.
        given: The conditions as the user gave them, scaled.

    Attributes:
        groups: The conditions' errors.
        loads: The loads that the groups change.
        conditions: The given conditions, corrected.
        datums: ``V x t``: what a gauge at each vertex is expected to read too high.
        iterates: Whether a nowcast follows the nonlinear network.
    """

    def __init__(self, law_posterior: LawPosterior, given: Conditions):
        self.law_posterior = law_posterior
        self.given = given
        self.network = given.network
        self.laws: FluxLaws = law_posterior.laws
        self.groups = law_posterior.errors.groups(given)
        self.loads = loads_of(self.groups, self.network)
        imposed, self.datums = shifts(self.groups, given)
        self.conditions = given.shifted(imposed)
        self.iterates = bool(self.groups) or not law_posterior.nowcasts_linearly

    @cached_property
    @torch.no_grad()
    def flow(self) -> Flow:
        """The flow under the mean laws and the corrected conditions."""
        return self.law_posterior.solve(self.conditions)

    def with_sources(self, changes: Tensor) -> "OperatingPoint":
        """The same network with its sources moved by ``V x t`` changes."""
        moved = OperatingPoint(self.law_posterior, self.given)
        moved.conditions = self.conditions.shifted(changes)
        return moved

    def solve(self, conditions: Conditions, start: Tensor, strays: Tensor) -> Flow:
        """The flow under other conditions and with ``E x t`` strays, from a ``V x t`` guess."""
        return self.laws.solve(conditions, start, strays, tolerance=_TOLERANCE)

    def linearise(self, potentials: Tensor, modes: Tensor | None = None) -> tuple[Tensor, Tangent]:
        """The laws' inputs at ``V x t`` potentials, and the tangent there. By default the modes follow from those."""
        inputs, response = Balance(self.laws, self.conditions).respond(potentials, modes)
        return inputs, Tangent.of(self.network, response)

    def covariance(self, inputs: Tensor) -> LawCovariance:
        """The covariance within each snapshot of the edges' fluxes at the inputs, and of the loads."""
        of_laws = self.law_posterior.covariance(inputs)
        if self.curvature_root is not None:
            of_laws = replace(of_laws, shared=torch.cat([of_laws.shared, self.curvature_root], -1))
        if not self.groups:
            return of_laws
        return of_laws.with_loads(self._load_covariance(rank=of_laws.explained.shape[-1]))

    @cached_property
    @torch.no_grad()
    def curvature_root(self) -> Tensor | None:
        """``E x t x H``: see :meth:`Curvature.root`."""
        curvature = self.law_posterior.curvature_at()
        if curvature is None:
            return None
        _, tangent = self.linearise(self.flow.potentials, self.flow.modes)
        return curvature.root(self.conditions, self.flow, tangent)

    def roots(self) -> dict[str, Tensor]:
        """For each group, the ``k x t`` changes of its rows for standard normal variables."""
        return {name: self.groups[name].pattern * std for name, std in self.law_posterior.stds(self.groups).items()}

    def _load_covariance(self, rank: int) -> LawCovariance:
        """The covariance of the loads alone, with ``rank`` columns for what training has explained."""
        roots = self.roots()
        covariance = load_covariance(self.groups, roots, self.loads, self.datums.shape[1], rank)
        for name, group in self.groups.items():
            if group.systematic:
                explained = roots[name].unsqueeze(-1) * self.law_posterior.downdate(name).unsqueeze(1)
                covariance.explained.index_add_(0, self.loads.places(group.rows), explained)
        return covariance
