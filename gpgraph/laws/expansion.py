"""The kernel's part of the laws, as Newton's method evaluates it again and again."""

from functools import cached_property
from typing import Any

import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch import Tensor

from gpgraph.laws.kernel import EdgeKernel
from gpgraph.utils import chunks
from gpgraph.utils.devices import as_array

_DIFFERENCE = 1e-4  # the step of central differences, in the kernel's coordinates


class KernelExpansion:
    r"""The functions :math:`r_e(x) = \sum_i k_e(x, z_{ei})\, w_{ei}` with their gradients, for any weights :math:`w`.

    Args:
        kernel: :math:`k`.
        inducing_points: ``E x n x d`` points :math:`z`.

    Attributes:
        inducing_points: Those points in the kernel's coordinates, and then the origin if any edge is pinned.
        is_rbf: Whether the kernel is an RBF, which has a faster path.
    """

    def __init__(self, kernel: EdgeKernel, inducing_points: Tensor):
        self.kernel = kernel
        self.inducing_points = kernel.coordinates(inducing_points)
        self._weight_scale = kernel.amplitude(inducing_points) * kernel.unit

        # Conditioning on zero flux at zero input amounts to one more point, whose weight follows from the others'.
        self._to_origin = None
        if kernel.pinned.any():
            origin = torch.zeros_like(kernel.input_scale)[:, None, None].expand(-1, 1, kernel.ends)
            with_origin = kernel.base_covariance(origin, self.inducing_points)[..., 0, :]
            self._to_origin = -with_origin * kernel.pin_precision(origin)
            self.inducing_points = torch.cat([self.inducing_points, origin], -2)

        base = kernel.base_kernel
        is_scaled = type(base) is ScaleKernel
        core = base.base_kernel if is_scaled else base
        self.is_rbf = type(core) is RBFKernel and core.active_dims is None
        if self.is_rbf:
            if is_scaled:
                self._weight_scale = self._weight_scale * base.outputscale.unsqueeze(-1)
            self._lengthscale = core.lengthscale.expand(len(inducing_points), 1, -1)
            in_lengthscales = self.inducing_points / self._lengthscale
            self._centres = in_lengthscales.transpose(0, 1).unsqueeze(2).contiguous()  # n x E x 1 x ends

    def prepare(self, weights: Tensor) -> Tensor:
        """``E x n`` weights in the form that a call takes: ``n x E x 1`` for an RBF, and else ``E x n x 1``."""
        weights = weights * self._weight_scale
        if self._to_origin is not None:
            on_origin = (self._to_origin * weights).sum(-1, keepdim=True)
            weights = torch.cat([weights, on_origin], -1)
        if self.is_rbf:
            weights = weights.mT.contiguous()
        return weights.unsqueeze(-1)

    @cached_property
    def tabulated(self) -> dict[str, Any]:
        """The fields of a ``LawTable`` that describe the residual, but for its weights. Only if it :attr:`is_rbf`."""
        return {
            "on_log": as_array(self.kernel.on_log),
            "input_scale": as_array(self.kernel.input_scale),
            "spacing": as_array(self._lengthscale[:, 0, 0]),
            "inducing_points": as_array(self._centres[..., 0, 0]),
        }

    def __call__(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """``E x t`` values and ``E x t x d`` gradients at ``E x t x d`` potentials, in the normal state."""
        evaluate = self._of_rbf if self.is_rbf else self._of_any_kernel
        values, gradients = evaluate(self.kernel.coordinates(x), weights)
        return values, gradients * self.kernel.coordinate_slopes(x)

    def _of_rbf(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Subtracting the points directly takes half the time of the kernel's matrix product, and gives gradients."""
        scaled = x / self._lengthscale

        def of_edges(edges: slice) -> Tensor:
            apart = self._centres[:, edges] - scaled[edges]
            squared = apart[..., 0].square() if x.shape[-1] == 1 else apart.square().sum(-1)
            terms = (squared.mul_(-0.5).exp_() * weights[:, edges]).unsqueeze(-1)
            return torch.cat([terms.sum(0), (terms * apart).sum(0)], -1)

        values_and_gradients = chunks.by_rows(of_edges, len(x), x.shape[-2] * len(weights), x)
        return values_and_gradients[..., 0], values_and_gradients[..., 1:] / self._lengthscale

    def _of_any_kernel(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """By central differences, since autograd cannot differentiate the gradient of a stock kernel once more."""
        moves = _DIFFERENCE * torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        no_move = torch.zeros_like(moves[:1])
        stencil = x.unsqueeze(-2) + torch.cat([no_move, moves, -moves])

        values = self.kernel.base_covariance(stencil.flatten(-3, -2), self.inducing_points) @ weights
        values = values.view(stencil.shape[:-1])
        ahead, behind = values[..., 1:].chunk(2, -1)
        return values[..., 0], (ahead - behind) / (2 * _DIFFERENCE)
