"""A network of transmission lines, at several frequencies at once."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from gpgraph.flow.network import Network
from gpgraph.flow.pattern import Factor

_MOST_DECAY = 100.0  # real part of h; nothing crosses such a line, and its hyperbolic functions are still finite


class Lines:
    r"""Edges with series impedance :math:`Z` and shunt admittance :math:`Y`, both spread evenly along them.

    These are the telegrapher's equations, solved exactly at each of ``F`` frequencies.
    With :math:`h = \sqrt{ZY} / 2`, the flux at the middle is :math:`\text{drop} \cdot h / (Z \sinh h)`. At an end it
    is that over :math:`\cosh h`, and what the end's half stores: :math:`u\, Y \tanh(h) / 2h`.

    Fluxes are ``J x E x F x k``: at the middle, the source and the target, or with ``J = 1`` if nothing stores.

    Args:
        network: The graph.
        series: ``E x F``, :math:`Z`.
        shunts: :math:`Y`, and the ``V x F`` admittances of the vertices' own stores; None if nothing stores.
    """

    def __init__(self, network: Network, series: Tensor, shunts: tuple[Tensor, Tensor] | None):
        self.network = network
        self.has_storage = shunts is not None

        # Three admittances: from the drop to the flux at the middle, from the drop to the flux through both ends, and
        # from an end's potential to what its half stores.
        self._middle = (1 / series).unsqueeze(-1)
        self._through = self._middle
        diagonal = None
        if shunts is not None:
            shunt, stores = shunts
            h_squared = (series * shunt / 4).unsqueeze(-1)
            h_over_sinh, cosh, tanh_over_h = _hyperbolic(h_squared)
            self._middle = self._middle * h_over_sinh
            self._through = self._middle / cosh
            self._end = shunt.unsqueeze(-1) * tanh_over_h / 2
            self._functions = h_squared, h_over_sinh, cosh, tanh_over_h
            self._stores = stores.unsqueeze(-1)
            diagonal = self._sum_at_vertices(self._end, self._end)[..., 0] + stores
        self._factor = network.factorise(self._through, pivot=False, diagonal=diagonal)

    def fluxes(self, potentials: Tensor) -> Tensor:
        """The ``J x E x F x k`` fluxes that ``V x F x k`` potentials cause."""
        if not self.has_storage:
            return (self._through * self.network.drops(potentials)).unsqueeze(0)
        return self._fluxes(potentials, self._middle, self._through, self._end)

    def derivatives(self, potentials: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives of :meth:`fluxes` in the logarithm of :math:`Z`, and in that of :math:`Y`."""
        if not self.has_storage:
            fluxes = self.fluxes(potentials)
            return -fluxes, 0 * fluxes

        # The derivatives of the three admittances' logarithms in that of h squared.
        h_squared, h_over_sinh, cosh, tanh_over_h = self._functions
        middle = (1 - 1 / tanh_over_h) / 2
        end = (h_over_sinh / cosh - 1) / 2
        through = middle - h_squared * tanh_over_h / 2
        by_h_squared = self._fluxes(potentials, self._middle * middle, self._through * through, self._end * end)

        # With h held, the part of the fluxes that the drop causes goes as 1 / Z, and the rest as Y.
        of_drop = self._fluxes(potentials, self._middle, self._through, 0 * self._end)
        by_series = by_h_squared - of_drop
        by_shunt = by_h_squared + self.fluxes(potentials) - of_drop
        return by_series, by_shunt

    def state(self, pushed: Tensor, drawn: Tensor | None = None, imposed: Tensor | None = None) -> Tensor:
        """The ``rows x F x k`` sites and, with storage, the fluxes at both ends and the rates at which vertices store.

        Args:
            pushed: Fluxes beyond those that the potentials cause.
            drawn: What the vertices store beyond what the potentials cause, ``V x F x k``.
            imposed: Potentials on the boundary and sources elsewhere, ``V x F x k``.
        """
        network = self.network
        on_boundary = None
        if imposed is not None:
            on_boundary = imposed.index_fill(0, network.inner, 0.0)
            pushed = pushed + self.fluxes(on_boundary)
        pushed = pushed.expand(3 if self.has_storage else 1, -1, -1, -1)
        source_end = 1 if self.has_storage else 0
        target_end = -1

        loads = self._sum_at_vertices(-pushed[source_end], pushed[target_end])
        if imposed is not None:
            loads = loads + imposed
        if drawn is not None:
            loads = loads - drawn
        inner = _LineSolve.apply(self._factor, loads)

        fluxes = pushed + self.fluxes(inner)
        potentials = inner if on_boundary is None else inner + on_boundary
        outer = fluxes[:, network.outer_edges]
        inflows = network.at_boundary(outer[source_end], -outer[target_end])
        sites = [potentials, fluxes[0], inflows]
        if not self.has_storage:
            return torch.cat(sites)
        storing = self._stores * inner + (0.0 if drawn is None else drawn)
        return torch.cat([*sites, *fluxes[1:], storing])

    def adjoint(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """The ``m`` sites' ``J x E x F x m`` derivatives in what is pushed, and ``V x F x m`` in what is imposed."""
        network = self.network
        flux_rows = network.vertex_count + torch.arange(network.edge_count)
        inflow_rows = network.vertex_count + network.edge_count + network.boundary_place
        on_potentials = network.picks(torch.arange(network.vertex_count), sites).unsqueeze(1).to(self._middle)
        on_middles = (flux_rows.unsqueeze(-1) == sites).unsqueeze(1).to(self._middle)
        on_inflows = (inflow_rows.unsqueeze(-1) == sites).unsqueeze(1).to(self._middle)

        def on_fluxes(on_outflows: Tensor) -> Tensor:
            """The weights on the fluxes, given those on each vertex's net outflow."""
            at_source = on_outflows[network.source]
            at_target = -on_outflows[network.target]
            if self.has_storage:
                return torch.stack(torch.broadcast_tensors(on_middles, at_source, at_target))
            return (on_middles + at_source + at_target).unsqueeze(0)

        on_sources = self._factor.solve(on_potentials + self._fluxes_transposed(on_fluxes(on_inflows)), False)
        on_pushed = on_fluxes(on_inflows - on_sources)
        on_boundary = (on_potentials + self._fluxes_transposed(on_pushed)).index_fill(0, network.inner, 0.0)
        return on_pushed, on_sources + on_boundary

    def _fluxes(self, potentials: Tensor, middle: Tensor, through: Tensor, end: Tensor) -> Tensor:
        """The ``3 x E x F x k`` fluxes under these three admittances."""
        at_source = potentials[self.network.source]
        at_target = potentials[self.network.target]
        drops = at_source - at_target
        through_flux = through * drops
        return torch.stack([middle * drops, through_flux + end * at_source, through_flux - end * at_target])

    def _fluxes_transposed(self, weights: Tensor) -> Tensor:
        """The transpose of :meth:`fluxes`: from weights on the fluxes to ``V x F x k`` weights on the potentials."""
        if not self.has_storage:
            return self.network.outflow(self._through * weights[0])
        on_drops = self._middle * weights[0] + self._through * (weights[1] + weights[2])
        return self._sum_at_vertices(on_drops + self._end * weights[1], -on_drops - self._end * weights[2])

    def _sum_at_vertices(self, at_source: Tensor, at_target: Tensor) -> Tensor:
        """The ``V x ...`` sums of ``E x ...`` values at the edges' ends."""
        total = at_source.new_zeros(self.network.vertex_count, *at_source.shape[1:])
        total.index_add_(0, self.network.source, at_source)
        return total.index_add_(0, self.network.target, at_target)


def _hyperbolic(h_squared: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``h / sinh h``, ``cosh h`` and ``tanh h / h``. Real functions are several times quicker than complex ones."""
    real = h_squared.real.contiguous()
    imaginary = h_squared.imag.contiguous()
    modulus = (torch.hypot(real, imaginary) + 1e-30).sqrt()
    angle = torch.atan2(imaginary, real) / 2
    decay = modulus * angle.cos()  # h is decay + i phase
    phase = modulus * angle.sin()

    bounded = decay.clamp_max(_MOST_DECAY)
    cosh_decay = bounded.cosh()
    sinh_decay = bounded.sinh()
    cos = phase.cos()
    sin = phase.sin()
    h_over_sinh = torch.complex(decay, phase) / torch.complex(sinh_decay * cos, cosh_decay * sin)
    cosh = torch.complex(cosh_decay * cos, sinh_decay * sin)
    return h_over_sinh, cosh, 1 / (h_over_sinh * cosh)


class _LineSolve(torch.autograd.Function):
    """The solve with a complex symmetric factor, differentiated in the loads."""

    @staticmethod
    def forward(ctx: Any, factor: Factor, loads: Tensor) -> Tensor:
        ctx.factor = factor
        return factor.solve(loads.detach(), False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        # The adjoint of a complex symmetric matrix is its conjugate.
        solved = _LineSolve.apply(ctx.factor, gradient.conj().resolve_conj())
        return None, solved.conj().resolve_conj()
