"""How a balanced network responds to a small change of its edges' fluxes."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from gpgraph.solvers.network import Network


class Response(NamedTuple):
    """The laws at given potentials.

    Attributes:
        fluxes: ``E x n``.
        slopes: As in :meth:`Network.factorise`.
        floor: Small positive slopes.
        stable: Whether only stable flows are wanted. If not, Newton's method may also end on a saddle.
    """

    fluxes: Tensor
    slopes: Tensor
    floor: Tensor
    stable: bool = True


class Tangent:
    r"""The conservation law linearised about ``n`` states.

    If each edge's law moves by :math:`\delta`, the inner potentials move by :math:`-J^{-1} A^\top \delta` with
    :math:`J = A^\top \mathrm{diag}(\text{slope}) A`, and the fluxes stay balanced.

    Args:
        network: The graph.
        slopes: As in :meth:`Network.factorise`.
        pivot: Whether the Laplacian may be indefinite.

    Attributes:
        is_singular: Whether it could not be factorised, so that other, positive slopes stand in.
    """

    def __init__(self, network: Network, slopes: Tensor, pivot: bool = False):
        self.network, self.slopes, self.is_singular = network, slopes, False
        try:
            self._factor = network.factorise(slopes, pivot)
        except RuntimeError:  # SuperLU met a zero pivot: slopes cancel, or span more decades than a float holds
            sizes = slopes.detach().abs().nan_to_num(1.0, 1.0).clamp(1e-100, 1e100)
            self.slopes, self.is_singular = sizes.maximum(1e-8 * sizes.amax(0)).to(slopes), True
            self._factor = network.factorise(self.slopes, True)

    @classmethod
    def of(cls, network: Network, response: Response) -> Tangent:
        """The tangent with the true slopes, raised to the floor in snapshots where they make a stable flow unstable."""
        _, slopes, floor, stable = response
        if not stable:
            slopes = slopes.where(slopes.abs() > 1e-6 * floor, 1e-6 * floor)
        is_monotone = bool((slopes > 0).all())
        tangent = cls(network, slopes, pivot=not (stable or is_monotone))
        if is_monotone or not stable:
            return tangent
        unstable = tangent._has_negative_pivot() | tangent.is_singular
        return cls(network, slopes.maximum(floor).where(unstable.unsqueeze(-1), slopes)) if unstable.any() else tangent

    def _has_negative_pivot(self) -> Tensor:
        pivots = torch.from_numpy(self._factor.pivots())
        return ~(pivots.view(self.slopes.shape[1], len(self.network.inner)) > 0).all(-1)

    def solve(self, loads: Tensor, transpose: bool = False) -> Tensor:
        """:math:`J^{-1}` on the inner rows of ``V x n x k`` loads; the boundary rows of the result are 0."""
        if torch.is_grad_enabled() and (loads.requires_grad or self.slopes.requires_grad):
            return _Solve.apply(self, self.slopes, loads, transpose)
        order = self.network.elimination_order
        count, columns = loads.shape[1:]
        stacked = loads[order].permute(2, 1, 0).reshape(columns, count * len(order))
        solved = torch.from_numpy(self._factor.solve(stacked.numpy(), transpose))
        result = torch.zeros_like(loads)
        result[order] = solved.reshape(columns, count, len(order)).permute(2, 1, 0)
        return result

    def flux_change(self, potentials: Tensor) -> Tensor:
        """The ``E x n x k`` change of flux that a ``V x n x k`` change of potential causes."""
        network = self.network
        if self.slopes.shape[-1] == 1:
            return self.slopes * network.drops(potentials)
        return self.slopes[..., :1] * potentials[network.source] - self.slopes[..., 1:] * potentials[network.target]

    def respond(self, changes: Tensor) -> Tensor:
        """The ``sites x n x k`` change of state that ``E x n x k`` changes of the laws cause."""
        potentials = -self.solve(self.network.outflow(changes))
        return self.network.state(potentials, changes + self.flux_change(potentials))

    def respond_to_boundary(self) -> Tensor:
        """The ``sites x n x b`` derivatives of the state in the boundary's potentials."""
        network = self.network
        raised = self.slopes.new_zeros(network.vertex_count, self.slopes.shape[1], len(network.boundary))
        raised[network.boundary, :, torch.arange(len(network.boundary))] = 1
        response = self.respond(self.flux_change(raised))
        response[: network.vertex_count] += raised
        return response

    def sensitivities(self, sites: Tensor) -> Tensor:
        """``E x n x m`` derivatives of ``m`` sites in each edge's law: the adjoint of :meth:`respond`."""
        on_fluxes, on_sources = self.adjoint(sites)
        return on_fluxes - self.network.drops(on_sources)

    def adjoint(self, sites: Tensor) -> tuple[Tensor, Tensor]:
        """The sites' ``E x 1 x m`` direct weights on the fluxes, and ``V x n x m`` derivatives in the sources."""
        network = self.network
        sizes = [network.vertex_count, network.edge_count, len(network.boundary)]
        picks = self.slopes.new_zeros(sum(sizes), 1, len(sites))
        picks[sites, 0, torch.arange(len(sites))] = 1
        on_potentials, on_fluxes, on_inflows = picks.split(sizes)
        on_fluxes = on_fluxes + network.drops(
            torch.zeros_like(on_potentials).index_add(0, network.boundary, on_inflows)
        )
        loads = on_potentials + network.scatter(self.slopes[..., :1] * on_fluxes, self.slopes[..., -1:] * on_fluxes)
        return on_fluxes, self.solve(loads, transpose=True)


class _Solve(torch.autograd.Function):
    """The sparse solve, differentiated by its adjoint."""

    @staticmethod
    def forward(ctx: Any, tangent: Tangent, slopes: Tensor, loads: Tensor, transpose: bool) -> Tensor:
        solution = tangent.solve(loads.detach(), transpose)
        ctx.tangent, ctx.transpose = tangent, transpose
        ctx.save_for_backward(solution)
        return solution

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, Tensor, None]:
        network, (solution,) = ctx.tangent.network, ctx.saved_tensors
        adjoint = ctx.tangent.solve(gradient, not ctx.transpose)
        left, right = (solution, adjoint) if ctx.transpose else (adjoint, solution)
        ends = torch.stack([-right[network.source], right[network.target]], -1)
        for_slopes = (network.drops(left).unsqueeze(-1) * ends).sum(-2)
        return None, for_slopes.sum_to_size(ctx.tangent.slopes.shape), adjoint, None
