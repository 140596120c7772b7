"""How the model discrepancy, which is the context GP and the nugget on each edge, is made to conserve flux."""

import torch
from torch import Tensor

from gpgraph.dynamics.trajectory import Trajectory, flux_rows
from gpgraph.flow.tangent import Tangent
from gpgraph.linalg.covariance import LawCovariance
from gpgraph.linalg.variances import state_variance

_SHUT = 1e-9  # the factor on the conductance of a shut edge


class Discrepancy:
    """Carries the edges' discrepancies through a steady linear network that is the same in all frames.

    An edge that is ever shut carries nothing in it.

    Args:
        trajectory: Gives the impedances.
        scale: Each edge's RMS flux, the unit of its discrepancy.
        states: The edge states of the frames, if they are not the trajectory's.
    """

    def __init__(self, trajectory: Trajectory, scale: Tensor, states: Tensor | None = None):
        self.network = trajectory.network
        self._has_storage = trajectory.has_storage
        states = trajectory.conditions.states if states is None else states
        is_shut = trajectory.impedance.fixed.one_way
        if states is not None:
            is_shut = is_shut | (states[..., 0] == 0).any(-1)
        is_open = ~is_shut.unsqueeze(-1)

        reactance = trajectory.inertia * 2 * torch.pi / trajectory.forcing.timeline.cycle  # at the lowest frequency
        conductance = 1 / (trajectory.resistance + reactance)
        self._tangent = Tangent(self.network, conductance.where(is_open, _SHUT * conductance).unsqueeze(-1))
        self._scale = scale.unsqueeze(-1) * is_open

    def sensitivities(self, sites: Tensor) -> Tensor:
        """The sites' ``E x m`` derivatives in each edge's discrepancy."""
        if not len(sites):
            return self._scale[:, :0]
        return self._tangent.sensitivities(sites)[:, 0] * self._scale

    def respond(self, changes: Tensor) -> Tensor:
        """The ``rows x k`` changes of a trajectory's state for ``E x k`` discrepancies."""
        fluxes = (changes * self._scale).unsqueeze(1)
        return self._with_storage_rows(self._tangent.respond(fluxes)[:, 0])

    def respond_to_sources(self, sources: Tensor) -> Tensor:
        """The ``rows x k`` changes of a trajectory's state for ``V x k`` sources, which pass without delay."""
        no_fluxes = sources.new_zeros(self.network.edge_count, 1, sources.shape[1])
        return self._with_storage_rows(self._tangent.respond(no_fluxes, sources.unsqueeze(1))[:, 0])

    def variance(self, rows: Tensor | slice) -> Tensor:
        """The ``rows x 1`` variances of some sites, or of a slice of the state, for standard normal discrepancies."""
        if isinstance(rows, Tensor):
            return self.sensitivities(rows).square().sum(0).unsqueeze(-1)
        zeros = self._scale.new_zeros(self.network.edge_count, 1, 1)
        of_sites = state_variance(self._tangent, LawCovariance(self._scale.square(), zeros, zeros))
        return self._with_storage_rows(of_sites)[rows]

    def balanced(self, state: Tensor, sources: Tensor) -> Tensor:
        """The ``rows x t`` state without the small imbalance that interpolating uneven frames leaves."""
        network = self.network
        if self._has_storage:
            sizes = [network.edge_count, network.edge_count, network.vertex_count]
            at_source, at_target, stored = state[-sum(sizes) :].split(sizes)
            outflow = stored.index_add(0, network.source, at_source).index_add(0, network.target, -at_target)
        else:
            outflow = network.outflow(flux_rows(network, state))
        potentials = self._tangent.solve((sources - outflow).unsqueeze(1))
        correction = network.state(potentials, self._tangent.flux_change(potentials))[:, 0]
        return state + self._with_storage_rows(correction)

    def _with_storage_rows(self, of_sites: Tensor) -> Tensor:
        """A steady state with all rows of a trajectory's: each flux is the same at both ends, and nothing is stored."""
        if not self._has_storage:
            return of_sites
        fluxes = flux_rows(self.network, of_sites)
        stored = torch.zeros_like(of_sites[: self.network.vertex_count])
        return torch.cat([of_sites, fluxes, fluxes, stored])
