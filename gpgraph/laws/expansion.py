"""The kernel's part of the laws, as Newton's method evaluates it again and again."""

from functools import cached_property
from typing import Any

import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch import Tensor

from gpgraph.laws.kernel import EdgeKernel
from gpgraph.utils import chunks
from gpgraph.utils.devices import as_array

_DIFFERENCE = 1e-4


class KernelExpansion:
    r"""The functions :math:`r_e(x) = \sum_i k_e(x, z_{ei})\, w_{ei}` with their gradients, for any weights :math:`w`.

    Args:
        kernel: :math:`k`.
        inducing_points: ``E x n x d`` points :math:`z`.

    Attributes:
        is_radial: Whether the kernel is an RBF.
    """

    def __init__(self, kernel: EdgeKernel, inducing_points: Tensor):
        self.kernel = kernel
        self.inducing_points = kernel.coordinates(inducing_points)
        self._to_origin = None
        self._scale = kernel.amplitude(inducing_points) * kernel.unit
        if kernel.pinned.any():  # that amounts to one more anchor
            origin = torch.zeros_like(kernel.input_scale)[:, None, None].expand(-1, 1, kernel.ends)
            self._to_origin = -kernel.of_scaled(origin, self.inducing_points)[..., 0, :] * kernel.pin_weight(origin)
            self.inducing_points = torch.cat([self.inducing_points, origin], -2)
        base = kernel.base_kernel
        core = base.base_kernel if type(base) is ScaleKernel else base
        self.is_radial = type(core) is RBFKernel and core.active_dims is None
        if self.is_radial:
            self._scale = self._scale if core is base else self._scale * base.outputscale.unsqueeze(-1)
            self._lengthscale = core.lengthscale.expand(len(inducing_points), 1, -1)
            self._stacked = (self.inducing_points / self._lengthscale).transpose(0, 1).unsqueeze(2).contiguous()

    def prepare(self, weights: Tensor) -> Tensor:
        """``E x n`` weights in the form that a call takes."""
        weights = weights * self._scale
        if self._to_origin is not None:
            weights = torch.cat([weights, (self._to_origin * weights).sum(-1, keepdim=True)], -1)
        return (weights.mT.contiguous() if self.is_radial else weights).unsqueeze(-1)

    @cached_property
    def tabulated(self) -> dict[str, Any]:
        """Its part of a ``LawTable``, if it :attr:`is_radial`."""
        found = {"on_log": self.kernel.on_log, "input_scale": self.kernel.input_scale}
        found |= {"spacing": self._lengthscale[:, 0, 0], "inducing_points": self._stacked[..., 0, 0]}
        return {name: as_array(value) for name, value in found.items()}

    def __call__(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """``E x t`` values and ``E x t x d`` gradients at ``E x t x d`` potentials, in the normal state."""
        values, gradients = (self._of_rbf if self.is_radial else self._of_any)(self.kernel.coordinates(x), weights)
        return values, gradients * self.kernel.coordinate_slopes(x)

    def _of_rbf(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Plain differences take half the time of the kernel's matrix product, and give the gradient too."""
        scaled = x / self._lengthscale

        def of_edges(edges: slice) -> Tensor:
            apart = self._stacked[:, edges] - scaled[edges]
            squared = apart[..., 0].square() if x.shape[-1] == 1 else apart.square().sum(-1)
            terms = (squared.mul_(-0.5).exp_() * weights[:, edges]).unsqueeze(-1)
            return torch.cat([terms.sum(0), (terms * apart).sum(0)], -1)

        both = chunks.by_rows(of_edges, len(x), x.shape[-2] * len(weights), x)
        return both[..., 0], both[..., 1:] / self._lengthscale

    def _of_any(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """By differences: the gradient must itself be differentiable, and autograd fails at that for stock kernels."""
        moves = _DIFFERENCE * torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        stencil = x.unsqueeze(-2) + torch.cat([0 * moves[:1], moves, -moves])
        around = (self.kernel.of_scaled(stencil.flatten(-3, -2), self.inducing_points) @ weights).view(
            stencil.shape[:-1]
        )
        ahead, behind = around[..., 1:].chunk(2, -1)
        return around[..., 0], (ahead - behind) / (2 * _DIFFERENCE)
