"""How a balanced network responds to a small change of its edges' fluxes."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import torch
from numpy.linalg import LinAlgError
from torch import Tensor

from gpgraph.flow.bordered import TiltedFactor
from gpgraph.flow.loads import Loads
from gpgraph.flow.network import Network
from gpgraph.flow.regulation import DeviceTerms
from gpgraph.utils import chunks


class Response(NamedTuple):
    """The laws at given potentials.

    Attributes:
        fluxes: ``E x n``.
        slopes: As in :meth:`Network.laplacian`.
        floor: Small positive slopes.
        stable: Whether only stable flows are wanted. If not, Newton's method may also end on a saddle.
        devices: What regulators and outlets add.
    """

    fluxes: Tensor
    slopes: Tensor
    floor: Tensor
    stable: bool = True
    devices: DeviceTerms | None = None

    def excess(self, network: Network, sources: Tensor) -> Tensor:
        """``V x n``: what leaves each vertex beyond its source."""
        outflows = self.devices and self.devices.outflows
        return network.outflow(self.fluxes) - (sources if outflows is None else sources - outflows)


class Tangent:
    r"""The conservation law linearised about ``n`` states.

    If each edge's law moves by :math:`\delta`, the inner potentials move by :math:`-J^{-1} A^\top \delta` with
    :math:`J = A^\top \mathrm{diag}(\text{slope}) A`, and the fluxes stay balanced.

    Args:
        network: The graph.
        slopes: As in :meth:`Network.laplacian`.
        pivot: Whether the Laplacian may be indefinite.
        devices: What regulators and outlets add.

    Attributes:
        is_singular: Whether it could not be factorised, so that other, positive slopes stand in.
        even: The slopes without the regulators' tilt, which ``slopes`` has.
    """

    def __init__(self, network: Network, slopes: Tensor, pivot: bool = False, devices: DeviceTerms | None = None):
        self.network = network
        self.pivots = pivot
        self.is_singular = False
        self.devices = devices
        self.diagonal, self.delivered = (devices.outflow_slopes, devices.delivered) if devices else (None, None)
        try:
            self._factor = network.factorise(slopes, pivot, self.diagonal)
        except LinAlgError:  # slopes cancel, or span more decades than a float holds
            sizes = slopes.detach().abs().nan_to_num(1.0, 1.0).clamp(1e-100, 1e100)
            slopes = sizes.maximum(1e-8 * sizes.amax(0)).to(slopes)
            self.is_singular = True
            self.pivots = True
            self._factor = network.factorise(slopes, True)
        self.slopes = self.even = slopes
        if devices and network.devices and (is_tilted := devices.tilt.flatten(1).any(1)).any():
            edges = network.devices.edges[network.devices.springs[is_tilted]]
            tilt = devices.tilt[is_tilted]
            self.slopes = slopes.expand(-1, -1, 2).index_add(0, edges, tilt)
            ends = torch.stack([network.source[edges], network.target[edges]])
            self._factor = TiltedFactor(self._factor, ends, tilt.detach(), network.vertex_count)
            self._tilted = edges

    @classmethod
    def of(cls, network: Network, response: Response) -> Tangent:
        """The tangent with the true slopes, raised to the floor in snapshots where they make a stable flow unstable."""
        _, slopes, floor, stable, devices = response
        if not stable:
            slopes = slopes.where(slopes.abs() > 1e-6 * floor, 1e-6 * floor)
        is_monotone = bool((slopes > 0).all())
        tangent = cls(network, slopes, not (stable or is_monotone), devices)
        if is_monotone or not stable:
            return tangent
        unstable = ~tangent._factor.is_positive() | tangent.is_singular
        if not unstable.any():
            return tangent
        return cls(network, slopes.maximum(floor).where(unstable.unsqueeze(-1), slopes), devices=devices)

    def untilted(self) -> tuple[Tangent, Tensor, Tensor] | None:
        """If regulators hold potentials: the tangent with ``even`` slopes, their edges, and the ``V x n x r``
        derivatives in the sources of the further fluxes that they carry."""
        if not isinstance(self._factor, TiltedFactor):
            return None
        symmetric = copy.copy(self)
        vars(symmetric).update(slopes=self.even, _factor=self._factor.base)
        return symmetric, self._tilted, self.solve(self._factor.tilts, transpose=True)

    def solve(self, loads: Tensor, transpose: bool = False) -> Tensor:
        """:math:`J^{-1}` on the inner rows of ``V x n x k`` loads; the boundary rows of the result are 0."""
        if torch.is_grad_enabled() and (loads.requires_grad or self.slopes.requires_grad):
            return _Solve.apply(self, self.slopes, self.diagonal, loads, transpose)
        return self._factor.solve(loads.detach(), transpose)

    def flux_change(self, potentials: Tensor, edges: slice | Tensor = slice(None)) -> Tensor:
        """The ``E x n x k`` change of flux that a ``V x n x k`` change of potential causes."""
        network = self.network
        slopes = self.slopes[edges]
        if slopes.shape[-1] == 1:
            return slopes * network.drops(potentials, edges)
        return slopes[..., :1] * potentials[network.source[edges]] - slopes[..., 1:] * potentials[network.target[edges]]

    def respond(self, changes: Tensor, imposed: Tensor | None = None) -> Tensor:
        """The ``sites x n x k`` change of state that ``E x n x k`` changes of the laws cause.

        ``imposed`` holds any changes of the potentials on the boundary, of the sources elsewhere, and of the settings.
        """
        changes, potentials = self.first_effects(changes, imposed)
        return self.network.state(potentials, changes + self.flux_change(potentials))

    def first_effects(self, changes: Tensor, imposed: Tensor | None) -> tuple[Tensor, Tensor]:
        """For :meth:`respond`: the changes with those that the settings make, and the change of the potentials."""
        network = self.network
        count = self.network.vertex_count
        if imposed is None:
            return changes, -self.solve(network.outflow(changes))
        if self.devices and len(imposed) > count:
            changes = changes.index_add(0, network.setting_edges, self.devices.gains.unsqueeze(-1) * imposed[count:])
        imposed = imposed[:count]
        outer = network.outer_edges
        if self.delivered is not None:
            imposed = imposed * self.delivered.unsqueeze(-1)
        loads = imposed - network.outflow(changes)
        on_boundary = imposed[network.boundary]
        if not (imposed.requires_grad or on_boundary.any()):
            return changes, self.solve(loads)
        raised = imposed.index_fill(0, network.inner, 0.0)
        through = self.flux_change(raised, outer)
        loads = loads.index_add_(0, network.source[outer], -through).index_add_(0, network.target[outer], through)
        return changes, raised + self.solve(loads)

    def respond_to_boundary(self) -> Tensor:
        """The ``sites x n x b`` derivatives of the state in the boundary's potentials."""
        network = self.network
        raised = self.slopes.new_zeros(network.vertex_count, self.slopes.shape[1], len(network.boundary))
        raised[network.boundary, :, torch.arange(len(network.boundary))] = 1
        return self.respond(raised.new_zeros(network.edge_count, *raised.shape[1:]), raised)

    def sensitivities(self, sites: Tensor) -> Tensor:
        """``E x n x m`` derivatives of ``m`` sites in each edge's law: the adjoint of :meth:`respond`."""
        return self._on_edges(*self.adjoint(sites))

    def influences(self, sites: Tensor, loads: Loads, read: bool = False) -> tuple[Tensor, Tensor]:
        """:meth:`sensitivities`, and the ``loads x n x m`` derivatives; of the sites' readings if ``read``."""
        network = self.network
        (on_fluxes, on_sources) = self.adjoint(sites)
        on_edges = self._on_edges(on_fluxes, on_sources)
        outer = network.outer_edges
        slopes = self.slopes[outer]
        through = on_edges[outer]
        on_boundary = network.at_boundary(slopes[..., :1] * through, -slopes[..., -1:] * through)
        on_boundary = on_boundary + network.picks(network.boundary, sites).unsqueeze(1)
        vertices = loads.vertices
        settings = loads.settings
        places = network.boundary_place[vertices]
        is_boundary = places < len(on_boundary)
        on_vertices = on_sources[vertices] * (1.0 if self.delivered is None else self.delivered[vertices, :, None])
        on_vertices = on_vertices.index_copy(0, is_boundary.nonzero()[:, 0], on_boundary[places[is_boundary]])
        on_gauges = (loads.on_gauges(sites)[len(vertices) : len(loads) - len(settings)] & read).to(on_edges)
        parts = [on_vertices, on_gauges.expand(-1, on_edges.shape[1], -1)]
        if self.devices and len(settings):
            parts.append(on_edges[network.setting_edges[settings]] * self.devices.gains[settings].unsqueeze(-1))
        return on_edges, torch.cat(parts)

    def _on_edges(self, on_fluxes: Tensor, on_sources: Tensor) -> Tensor:
        def of_edges(edges: slice) -> Tensor:
            return on_fluxes[edges] - self.network.drops(on_sources, edges)

        return chunks.by_rows(of_edges, len(on_fluxes), on_sources[0].numel(), on_sources, rows_last=True)

    def adjoint(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """The sites' ``E x 1 x m`` direct weights on the fluxes, and ``V x n x m`` derivatives in the sources."""
        network = self.network
        on_potentials, on_fluxes, read = network.weights(sites)
        slopes = self.slopes[read]
        weights = on_fluxes[read].to(self.slopes)
        loads = chunks.allocate(slopes, network.vertex_count, slopes.shape[1], len(sites)).copy_(on_potentials)
        loads.index_add_(0, network.source[read], slopes[..., :1] * weights)
        loads.index_add_(0, network.target[read], -slopes[..., -1:] * weights)
        return on_fluxes, self.solve(loads, transpose=True)


class _Solve(torch.autograd.Function):
    """The sparse solve, differentiated by its adjoint."""

    @staticmethod
    def forward(
        ctx: Any, tangent: Tangent, slopes: Tensor, diagonal: Tensor | None, loads: Tensor, transpose: bool
    ) -> Tensor:
        solution = tangent.solve(loads.detach(), transpose)
        ctx.tangent = tangent
        ctx.transpose = transpose
        ctx.save_for_backward(solution)
        return solution

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, Tensor | None, Tensor, None]:
        network = ctx.tangent.network
        (solution,) = ctx.saved_tensors
        adjoint = ctx.tangent.solve(gradient, not ctx.transpose)
        left, right = (solution, adjoint) if ctx.transpose else (adjoint, solution)
        ends = torch.stack([-right[network.source], right[network.target]], -1)
        for_slopes = (network.drops(left).unsqueeze(-1) * ends).sum(-2)
        for_diagonal = -(left * right).sum(-1) if ctx.needs_input_grad[2] else None
        return None, for_slopes.sum_to_size(ctx.tangent.slopes.shape), for_diagonal, adjoint, None
