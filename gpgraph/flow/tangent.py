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
        floor: Small positive slopes, which stand in where the true ones are unusable.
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
        if self.devices is not None and self.devices.outflows is not None:
            sources = sources - self.devices.outflows
        return network.outflow(self.fluxes) - sources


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
        is_singular: Whether the Laplacian could not be factorised, so that other, positive slopes stand in.
        pivots: Whether it was factorised with pivoting.
        slopes: The slopes in use, with the regulators' tilt: the part that differs between an edge's two ends.
        even: The slopes without that tilt.
        diagonal: ``V x n`` derivatives of any outlets' outflows in their potentials, which add to the Laplacian.
        delivered: The ``V x n`` fraction of each source that is delivered, if there are outlets.
    """

    def __init__(self, network: Network, slopes: Tensor, pivot: bool = False, devices: DeviceTerms | None = None):
        self.network = network
        self.pivots = pivot
        self.is_singular = False
        self.devices = devices
        self.diagonal = devices.outflow_slopes if devices else None
        self.delivered = devices.delivered if devices else None

        try:
            self._factor = network.factorise(slopes, pivot, self.diagonal)
        except LinAlgError:  # slopes cancel, or span more decades than a float holds
            sizes = slopes.detach().abs().nan_to_num(1.0, 1.0).clamp(1e-100, 1e100)
            slopes = sizes.maximum(1e-8 * sizes.amax(0)).to(slopes)
            self.is_singular = True
            self.pivots = True
            self._factor = network.factorise(slopes, pivot=True)
        self.slopes = slopes
        self.even = slopes
        if not (devices and network.devices):
            return

        is_tilted = devices.tilt.flatten(1).any(1)
        if is_tilted.any():
            edges = network.devices.edges[network.devices.springs[is_tilted]]
            tilt = devices.tilt[is_tilted]
            self.slopes = slopes.expand(-1, -1, 2).index_add(0, edges, tilt)
            ends = torch.stack([network.source[edges], network.target[edges]])
            self._factor = TiltedFactor(self._factor, ends, tilt.detach(), network.vertex_count)
            self._tilted_edges = edges

    @classmethod
    def of(cls, network: Network, response: Response) -> Tangent:
        """The tangent with the true slopes, raised to the floor in snapshots where they make a stable flow unstable."""
        _, slopes, floor, stable, devices = response
        if not stable:
            least = 1e-6 * floor
            slopes = slopes.where(slopes.abs() > least, least)
        is_monotone = bool((slopes > 0).all())
        tangent = cls(network, slopes, pivot=not (stable or is_monotone), devices=devices)
        if is_monotone or not stable:
            return tangent

        is_unstable = ~tangent._factor.is_positive() | tangent.is_singular
        if not is_unstable.any():
            return tangent
        floored = slopes.maximum(floor).where(is_unstable.unsqueeze(-1), slopes)
        return cls(network, floored, devices=devices)

    def untilted(self) -> tuple[Tangent, Tensor, Tensor] | None:
        """The symmetric part of the tangent, and what the regulators that hold potentials add to it.

        Returns:
            The tangent with the ``even`` slopes, those regulators' ``r`` edges, and the ``V x n x r`` derivatives in
            the sources of the further fluxes that they carry. None if no regulator holds a potential.
        """
        if not isinstance(self._factor, TiltedFactor):
            return None
        symmetric = copy.copy(self)
        vars(symmetric).update(slopes=self.even, _factor=self._factor.base)
        return symmetric, self._tilted_edges, self.solve(self._factor.tilts, transpose=True)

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
        """The first half of :meth:`respond`, with the same arguments.

        Returns:
            The ``E x n x k`` changes of the laws, with those that the settings make, and the ``V x n x k`` change of
            the potentials.
        """
        network = self.network
        if imposed is None:
            return changes, -self.solve(network.outflow(changes))

        if self.devices and len(imposed) > network.vertex_count:
            of_settings = self.devices.gains.unsqueeze(-1) * imposed[network.vertex_count :]
            changes = changes.index_add(0, network.setting_edges, of_settings)
        imposed = imposed[: network.vertex_count]
        if self.delivered is not None:
            imposed = imposed * self.delivered.unsqueeze(-1)
        loads = imposed - network.outflow(changes)
        if not (imposed.requires_grad or imposed[network.boundary].any()):
            return changes, self.solve(loads)

        # The boundary's potentials load the inner vertices through the edges between them.
        outer = network.outer_edges
        on_boundary = imposed.index_fill(0, network.inner, 0.0)
        outer_fluxes = self.flux_change(on_boundary, outer)
        loads.index_add_(0, network.source[outer], -outer_fluxes)
        loads.index_add_(0, network.target[outer], outer_fluxes)
        return changes, on_boundary + self.solve(loads)

    def respond_to_boundary(self) -> Tensor:
        """The ``sites x n x b`` derivatives of the state in the boundary's potentials."""
        network = self.network
        impulses = self.slopes.new_zeros(network.vertex_count, self.slopes.shape[1], len(network.boundary))
        impulses[network.boundary, :, torch.arange(len(network.boundary))] = 1
        no_changes = impulses.new_zeros(network.edge_count, *impulses.shape[1:])
        return self.respond(no_changes, impulses)

    def sensitivities(self, sites: Tensor) -> Tensor:
        """``E x n x m`` derivatives of ``m`` sites in each edge's law: the adjoint of :meth:`respond`."""
        return self._on_edges(*self.adjoint(sites))

    def influences(self, sites: Tensor, loads: Loads, read: bool = False) -> tuple[Tensor, Tensor]:
        """The sites' ``E x n x m`` :meth:`sensitivities`, and their ``loads x n x m`` derivatives in the loads.

        With ``read``, the derivatives are those of the sites' readings, which a gauge's datum moves too.
        """
        network = self.network
        on_fluxes, on_sources = self.adjoint(sites)
        on_edges = self._on_edges(on_fluxes, on_sources)
        on_boundary = self._on_boundary(on_edges, sites)

        vertices = loads.vertices
        places = network.boundary_place[vertices]
        is_boundary = places < len(on_boundary)
        on_vertices = on_sources[vertices]
        if self.delivered is not None:
            on_vertices = on_vertices * self.delivered[vertices, :, None]
        on_vertices = on_boundary[places * is_boundary].where(is_boundary[:, None, None], on_vertices)

        settings = loads.settings
        datums = slice(len(vertices), len(loads) - len(settings))
        on_datums = (loads.on_gauges(sites)[datums] & read).to(on_edges)
        parts = [on_vertices, on_datums.expand(-1, on_edges.shape[1], -1)]
        if self.devices and len(settings):
            setting_edges = network.setting_edges[settings]
            parts.append(on_edges[setting_edges] * self.devices.gains[settings].unsqueeze(-1))
        return on_edges, torch.cat(parts)

    def adjoint(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """The adjoint method, which takes one transposed solve for each site.

        Returns:
            The sites' ``E x 1 x m`` direct weights on the fluxes, and their ``V x n x m`` derivatives in the sources.
        """
        network = self.network
        on_potentials, on_fluxes, read_edges = network.weights(sites)
        slopes = self.slopes[read_edges]
        weights = on_fluxes[read_edges].to(self.slopes)

        loads = chunks.allocate(slopes, network.vertex_count, slopes.shape[1], len(sites)).copy_(on_potentials)
        loads.index_add_(0, network.source[read_edges], slopes[..., :1] * weights)
        loads.index_add_(0, network.target[read_edges], -slopes[..., -1:] * weights)
        return on_fluxes, self.solve(loads, transpose=True)

    def _on_edges(self, on_fluxes: Tensor, on_sources: Tensor) -> Tensor:
        """The ``E x n x m`` derivatives in the laws, from the results of :meth:`adjoint`."""

        def of_edges(edges: slice) -> Tensor:
            return on_fluxes[edges] - self.network.drops(on_sources, edges)

        return chunks.by_rows(of_edges, len(on_fluxes), on_sources[0].numel(), on_sources, rows_last=True)

    def _on_boundary(self, on_edges: Tensor, sites: Tensor) -> Tensor:
        """The sites' ``b x n x m`` derivatives in the boundary's potentials, from their derivatives in the laws."""
        network = self.network
        slopes = self.slopes[network.outer_edges]
        on_outer = on_edges[network.outer_edges]
        through_edges = network.at_boundary(slopes[..., :1] * on_outer, -slopes[..., -1:] * on_outer)
        direct = network.picks(network.boundary, sites).unsqueeze(1)
        return through_edges + direct


class _Solve(torch.autograd.Function):
    r"""The sparse solve :math:`x = J^{-1} b`, differentiated by its adjoint.

    For a gradient :math:`g` in :math:`x`, that in :math:`b` is :math:`\lambda = J^{-\top} g`, and that in :math:`J` is
    :math:`-\lambda x^\top`. The slopes and the diagonal are arguments only so that autograd hands them their gradients.
    """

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
        left = solution if ctx.transpose else adjoint
        right = adjoint if ctx.transpose else solution

        ends = torch.stack([-right[network.source], right[network.target]], -1)
        for_slopes = (network.drops(left).unsqueeze(-1) * ends).sum(-2)
        for_diagonal = -(left * right).sum(-1) if ctx.needs_input_grad[2] else None
        return None, for_slopes.sum_to_size(ctx.tangent.slopes.shape), for_diagonal, adjoint, None
