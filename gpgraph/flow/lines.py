"""A network of transmission lines, at several frequencies at once."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from gpgraph.flow.network import Network

_MOST_DECAY = 100.0  # nothing crosses such a line, and its hyperbolic functions are still finite


class Lines:
    r"""Edges with series impedance :math:`Z` and shunt admittance :math:`Y`, both spread evenly along them.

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
        diagonal = None
        self._middle = self._through = (1 / series).unsqueeze(-1)
        if shunts is not None:
            square = (series * shunts[0] / 4).unsqueeze(-1)
            passed, cosh, felt = _hyperbolic(square)
            self._middle = self._middle * passed
            self._through = self._middle / cosh
            self._end = shunts[0].unsqueeze(-1) * felt / 2
            self._functions = square, passed, cosh, felt
            self._stores = shunts[1].unsqueeze(-1)
            diagonal = self._at_ends(self._end, self._end)[..., 0] + shunts[1]
        self._factor = network.factorise(self._through, False, diagonal)

    def fluxes(self, potentials: Tensor) -> Tensor:
        """Those that ``V x F x k`` potentials drive."""
        if not self.has_storage:
            return (self._through * self.network.drops(potentials)).unsqueeze(0)
        return self._fluxes(potentials, self._middle, self._through, self._end)

    def derivatives(self, potentials: Tensor) -> tuple[Tensor, Tensor]:
        """Those of :meth:`fluxes` in the logarithms of :math:`Z` and of :math:`Y`."""
        if not self.has_storage:
            fluxes = self.fluxes(potentials)
            return -fluxes, 0 * fluxes
        # The derivatives of the three admittances' logarithms in that of h squared.
        square, passed, cosh, felt = self._functions
        middle = (1 - 1 / felt) / 2
        end = (passed / cosh - 1) / 2
        through = middle - square * felt / 2
        by_square = self._fluxes(potentials, self._middle * middle, self._through * through, self._end * end)
        of_series = self._fluxes(potentials, self._middle, self._through, 0 * self._end)
        return by_square - of_series, by_square + self.fluxes(potentials) - of_series

    def state(self, pushed: Tensor, drawn: Tensor | None = None, imposed: Tensor | None = None) -> Tensor:
        """The ``rows x F x k`` sites and, with storage, the fluxes at both ends and the rates at which vertices store.

        Args:
            pushed: Fluxes beyond those that the potentials drive.
            drawn: What the vertices store beyond that, ``V x F x k``.
            imposed: Potentials on the boundary and sources elsewhere, ``V x F x k``.
        """
        network = self.network
        raised = None
        if imposed is not None:
            raised = imposed.index_fill(0, network.inner, 0.0)
            pushed = pushed + self.fluxes(raised)
        pushed = pushed.expand(1 + 2 * self.has_storage, -1, -1, -1)
        loads = self._at_ends(-pushed[int(self.has_storage)], pushed[-1])
        loads = loads if imposed is None else loads + imposed
        inner = _LineSolve.apply(self._factor, loads if drawn is None else loads - drawn)
        fluxes = pushed + self.fluxes(inner)
        potentials = inner if raised is None else inner + raised
        outer = fluxes[:, network.outer_edges]
        sites = [potentials, fluxes[0], network.at_boundary(outer[int(self.has_storage)], -outer[-1])]
        if not self.has_storage:
            return torch.cat(sites)
        return torch.cat([*sites, *fluxes[1:], self._stores * inner + (0.0 if drawn is None else drawn)])

    def adjoint(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """The ``m`` sites' ``J x E x F x m`` derivatives in what is pushed, and ``V x F x m`` in what is imposed."""
        network = self.network
        on_potentials = network.picks(torch.arange(network.vertex_count), sites).unsqueeze(1).to(self._middle)
        on_middles = (torch.arange(network.edge_count).unsqueeze(-1) + network.vertex_count == sites).unsqueeze(1)
        inflows = network.vertex_count + network.edge_count + network.boundary_place
        on_inflows = (inflows.unsqueeze(-1) == sites).unsqueeze(1).to(self._middle)

        def on_fluxes(on_balance: Tensor) -> Tensor:
            parts = on_middles.to(self._middle), on_balance[network.source], -on_balance[network.target]
            return torch.stack(torch.broadcast_tensors(*parts)) if self.has_storage else sum(parts[1:], parts[0])[None]

        on_sources = self._factor.solve(on_potentials + self._transposed(on_fluxes(on_inflows)), False)
        pushed = on_fluxes(on_inflows - on_sources)
        on_boundary = (on_potentials + self._transposed(pushed)).index_fill(0, network.inner, 0.0)
        return pushed, on_sources + on_boundary

    def _fluxes(self, potentials: Tensor, middle: Tensor, through: Tensor, end: Tensor) -> Tensor:
        at_source = potentials[self.network.source]
        at_target = potentials[self.network.target]
        drops = at_source - at_target
        passing = through * drops
        return torch.stack([middle * drops, passing + end * at_source, passing - end * at_target])

    def _transposed(self, weights: Tensor) -> Tensor:
        if not self.has_storage:
            return self.network.outflow(self._through * weights[0])
        on_drops = self._middle * weights[0] + self._through * (weights[1] + weights[2])
        return self._at_ends(on_drops + self._end * weights[1], -on_drops - self._end * weights[2])

    def _at_ends(self, at_source: Tensor, at_target: Tensor) -> Tensor:
        total = at_source.new_zeros(self.network.vertex_count, *at_source.shape[1:])
        return total.index_add_(0, self.network.source, at_source).index_add_(0, self.network.target, at_target)


def _hyperbolic(square: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``h / sinh h``, ``cosh h`` and ``tanh h / h``. Real functions are several times quicker than complex ones."""
    real = square.real.contiguous()
    imaginary = square.imag.contiguous()
    size = (torch.hypot(real, imaginary) + 1e-30).sqrt()
    angle = torch.atan2(imaginary, real) / 2
    decay = size * angle.cos()
    turn = size * angle.sin()
    bounded = decay.clamp_max(_MOST_DECAY)
    even = bounded.cosh()
    odd = bounded.sinh()
    cos = turn.cos()
    sin = turn.sin()
    passed = torch.complex(decay, turn) / torch.complex(odd * cos, even * sin)
    cosh = torch.complex(even * cos, odd * sin)
    return passed, cosh, 1 / (passed * cosh)


class _LineSolve(torch.autograd.Function):
    """The solve with a complex symmetric factor, differentiated in the loads."""

    @staticmethod
    def forward(ctx: Any, factor: Any, loads: Tensor) -> Tensor:
        ctx.factor = factor
        return factor.solve(loads.detach(), False)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        return None, _LineSolve.apply(ctx.factor, gradient.conj().resolve_conj()).conj().resolve_conj()
