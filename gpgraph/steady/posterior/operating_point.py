"""The network as a posterior expects it under given conditions."""

from functools import cached_property

import torch
from torch import Tensor

from gpgraph.data.scaled import Conditions
from gpgraph.flow.newton import Flow
from gpgraph.flow.tangent import Tangent
from gpgraph.inference.error_groups import loads_of, shifts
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
        if not self.groups:
            return of_laws
        return of_laws.with_loads(self._load_covariance(rank=of_laws.explained.shape[-1]))

    def roots(self) -> dict[str, Tensor]:
        """For each group, the ``k x t`` changes of its rows for standard normal variables."""
        return {name: self.groups[name].pattern * std for name, std in self.law_posterior.stds(self.groups).items()}

    def _load_covariance(self, rank: int) -> LawCovariance:
        """The covariance of the loads alone, with ``rank`` columns for what training has explained."""
        local = self.datums.new_zeros(len(self.loads), self.datums.shape[1])
        shared = [local.new_zeros(*local.shape, 0)]
        explained = local.new_zeros(*local.shape, rank)
        for name, root in self.roots().items():
            group = self.groups[name]
            places = self.loads.places(group.rows)
            if group.common:
                shared.append(torch.zeros_like(local).index_copy_(0, places, root).unsqueeze(-1))
            else:
                local.index_add_(0, places, root.square())
            if group.systematic:
                downdate = self.law_posterior.downdate(name)
                explained.index_add_(0, places, root.unsqueeze(-1) * downdate.unsqueeze(1))
        return LawCovariance(local, torch.cat(shared, -1), explained, self.loads)
