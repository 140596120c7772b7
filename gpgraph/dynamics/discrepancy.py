"""How what the impedances leave over, the context GP and the nugget, is made to conserve flux."""

import torch
from torch import Tensor

from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.flow.tangent import Tangent
from gpgraph.linalg.covariance import LawCovariance
from gpgraph.linalg.variances import state_variance

_SHUT = 1e-9


class Discrepancy:
    """A steady network that is the same in all frames. An edge that is ever shut carries nothing in it.

    Args:
        run: Gives the impedances.
        scale: Each edge's RMS flux, the unit of what it leaves over.
        states: Those of the frames, if they are not the run's.
    """

    def __init__(self, run: Trajectory, scale: Tensor, states: Tensor | None = None):
        self.network = run.network
        self._has_storage = run.has_storage
        is_shut = run.impedance.fixed.one_way
        states = run.conditions.states if states is None else states
        is_shut = (is_shut if states is None else is_shut | (states[..., 0] == 0).any(-1)).unsqueeze(-1)
        conductance = 1 / (run.resistance + run.inertia * 2 * torch.pi / run.forcing.timeline.cycle)
        self._tangent = Tangent(run.network, conductance.where(~is_shut, _SHUT * conductance).unsqueeze(-1))
        self._scale = scale.unsqueeze(-1) * ~is_shut

    def sensitivities(self, sites: Tensor) -> Tensor:
        """``E x m``."""
        if not len(sites):
            return self._scale[:, :0]
        return self._tangent.sensitivities(sites)[:, 0] * self._scale

    def respond(self, changes: Tensor) -> Tensor:
        """The ``rows x k`` change of a run's state for ``E x k`` changes."""
        return self._whole(self._tangent.respond((changes * self._scale).unsqueeze(1))[:, 0])

    def carry(self, sources: Tensor) -> Tensor:
        """The same for ``V x k`` sources."""
        nothing = sources.new_zeros(len(self._scale), 1, sources.shape[1])
        return self._whole(self._tangent.respond(nothing, sources.unsqueeze(1))[:, 0])

    def variance(self, rows: Tensor | slice) -> Tensor:
        """``rows x 1``, when each edge's change is standard normal: for some sites, or for a slice of the state."""
        if isinstance(rows, Tensor):
            return self.sensitivities(rows).square().sum(0).unsqueeze(-1)
        nothing = self._scale.new_zeros(len(self._scale), 1, 1)
        return self._whole(state_variance(self._tangent, LawCovariance(self._scale.square(), nothing, nothing)))[rows]

    def balanced(self, state: Tensor, sources: Tensor) -> Tensor:
        """The ``rows x t`` state without the small imbalance that interpolating uneven frames leaves."""
        network = self.network
        if self._has_storage:
            at_source, at_target, stored = state[-2 * network.edge_count - network.vertex_count :].split(
                [network.edge_count, network.edge_count, network.vertex_count]
            )
            outflow = stored.index_add(0, network.source, at_source).index_add(0, network.target, -at_target)
        else:
            outflow = network.outflow(state[network.vertex_count :][: network.edge_count])
        potentials = self._tangent.solve((sources - outflow).unsqueeze(1))
        return state + self._whole(network.state(potentials, self._tangent.flux_change(potentials))[:, 0])

    def _whole(self, sites: Tensor) -> Tensor:
        if not self._has_storage:
            return sites
        potentials, fluxes, _ = sites.split([self.network.vertex_count, len(self._scale), len(self.network.boundary)])
        return torch.cat([sites, fluxes, fluxes, torch.zeros_like(potentials)])
