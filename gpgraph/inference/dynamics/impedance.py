"""The edges' resistance and inertia, and the flow that they give."""

import gpytorch
import torch
from torch import Tensor
from torch.nn import Parameter

from gpgraph.edges.priors import LEVEL_STD, UNGUESSED_STD, add_positive, positive
from gpgraph.inference.dynamics.timeline import Timeline
from gpgraph.inputs.graph import FlowGraph, layout_of
from gpgraph.inputs.scaled import Conditions, TrainingData
from gpgraph.solvers.tangent import Tangent

_LOSS_STD, _KICK_STD = 0.1, 3.0


class Impedance(gpytorch.Module):
    r"""Laws :math:`R_e f\, (1 + s_e |f| / F_e) + L_e\, df/dt = \text{drop}`, in scaled units and the user's time.

    :math:`\log R_e` and :math:`\log L_e` are each minus the log of the graph's guess, plus a shared level, plus the
    edge's own part. The quadratic loss :math:`s_e`, at the edge's RMS flux :math:`F_e`, is a shared level plus an own
    part too, and is taken to first order. ``values`` holds the three levels, the three sets of own parts, and the kicks
    of :class:`Timeline`. The Laplace method integrates them out under normal priors about ``centres``.
    """

    log_guess: Tensor
    unguessed: Tensor
    centres: Tensor

    def __init__(self, graph: FlowGraph, has_inertia: bool):
        super().__init__()
        log_guess, self.has_inertia = torch.tensor(layout_of(graph).laws.conductance).log(), has_inertia
        self.register_buffer("log_guess", (log_guess - log_guess.nanmean()).nan_to_num(0.0))
        self.register_buffer("unguessed", log_guess.isnan() & log_guess.isfinite().any())
        self.register_buffer("centres", log_guess.new_zeros(3 + 4 * len(log_guess)))
        self.values = Parameter(torch.zeros_like(self.centres), requires_grad=False)
        add_positive(self, "spread", start=0.7, least=1e-3, log_std=1.0, size=2)

    @property
    def kicks(self) -> slice:
        return slice(3 + 3 * len(self.log_guess), None)

    def stds(self) -> Tensor:
        own = torch.where(self.unguessed, UNGUESSED_STD, positive("spread", self).unsqueeze(-1))
        ones = torch.ones_like(own[0])
        return torch.cat(
            [own.new_tensor([LEVEL_STD, LEVEL_STD, _LOSS_STD]), own.flatten(), _LOSS_STD * ones, _KICK_STD * ones]
        )

    def by_edge(self, values: Tensor) -> Tensor:
        """``4 x E x ...`` log resistances, log inertias (both without the guess), losses and kicks."""
        own = values[3:].unflatten(0, (4, -1))
        return own + torch.cat([values[:3], 0 * values[:1]]).unsqueeze(1)

    def from_edges(self, derivatives: Tensor) -> Tensor:
        """The adjoint of :meth:`by_edge`."""
        return torch.cat([derivatives[:3].sum(1), derivatives.flatten(0, 1)])

    def elements(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each edge's ``E x 1`` resistance, inertia, loss and kick."""
        resistance, inertia, loss, kick = self.by_edge(values).unsqueeze(-1)
        guess = self.log_guess.unsqueeze(-1)
        return (resistance - guess).exp(), (inertia - guess).exp() * self.has_inertia, loss, kick


class Run:
    """The flow over one run of frames, solved at each frequency, and its derivatives in the impedance's values.

    Attributes:
        state: ``sites x t``, scaled.
        typical_flux: The ``E x 1`` fluxes :math:`F_e`; by default, the RMS of this run.
    """

    def __init__(
        self,
        impedance: Impedance,
        values: Tensor,
        conditions: Conditions,
        timeline: Timeline,
        typical: Tensor | None = None,
    ):
        self.impedance, self.timeline, network = impedance, timeline, conditions.network
        resistance, inertia, loss, kick = impedance.elements(values)
        impulse = inertia * (0 * timeline.rates if timeline.kick is None else timeline.kick)
        admittance = 1 / (resistance + inertia * timeline.rates)
        self._tangent = Tangent(network, admittance.unsqueeze(-1))
        imposed = timeline.spectrum(conditions.potentials)
        driven = admittance * (network.drops(imposed) + kick * impulse)
        inner = -self._tangent.solve((network.outflow(driven) - timeline.spectrum(conditions.sources)).unsqueeze(-1))
        fluxes = driven + self._tangent.flux_change(inner)[..., 0]
        linear = timeline.frames(fluxes)
        self.typical_flux = TrainingData.typical_size(linear) if typical is None else typical
        quadratic = -resistance * timeline.spectrum(linear * linear.abs() / self.typical_flux)
        state = network.state(imposed + inner[..., 0], fluxes)
        state = state + self._tangent.respond((admittance * loss * quadratic).unsqueeze(-1))[..., 0]
        self.state, fluxes = timeline.frames(state), state[network.vertex_count :][: network.edge_count]
        by_resistance, by_inertia = (
            loss * quadratic - resistance * fluxes,
            kick * impulse - inertia * timeline.rates * fluxes,
        )
        self._features = admittance * torch.stack([by_resistance, by_inertia, quadratic, impulse])

    def design(self, sites: Tensor, rows: Tensor) -> Tensor:
        """The ``m x n x P`` derivatives of the sites, at the chosen frames, in the values."""
        spectra = torch.einsum("efm,kef->mfke", self._tangent.sensitivities(sites), self._features)
        return self.impedance.from_edges(self.timeline.frames(spectra, rows).permute(2, 3, 0, 1)).permute(1, 2, 0)

    def respond(self, changes: Tensor) -> Tensor:
        """The ``sites x t x k`` change of state for ``P x k`` changes of the values."""
        on_edges = torch.einsum("kef,kec->efc", self._features, self.impedance.by_edge(changes).to(self._features))
        return self.timeline.frames(self._tangent.respond(on_edges))
