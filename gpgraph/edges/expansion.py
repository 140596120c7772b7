"""The kernel's part of the laws, as Newton's method evaluates it again and again."""

import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch import Tensor

from gpgraph.edges.kernel import EdgeKernel
from gpgraph.runtime import chunks

_DIFFERENCE = 1e-4


class KernelExpansion:
    r"""The functions :math:`r_e(x) = \sum_i k_e(x, z_{ei})\, w_{ei}` with their gradients, for any weights :math:`w`.

    Args:
        kernel: :math:`k`.
        anchors: ``E x n x d`` points :math:`z`.
    """

    def __init__(self, kernel: EdgeKernel, anchors: Tensor):
        self.kernel, self.anchors = kernel, kernel.with_origin(anchors[..., : kernel.ends])
        self._scale = kernel.state_factor(anchors) * kernel.output_scale.square().unsqueeze(-1)
        # Pinning amounts to one more anchor, at the origin.
        origin = kernel.of_scaled(self.anchors[..., -1:, :], self.anchors)[..., 0, :]
        self._to_origin = -origin[..., :-1] * kernel.pin_weight(origin[..., -1:])
        base = kernel.base_kernel
        core = base.base_kernel if type(base) is ScaleKernel else base
        self._is_rbf = type(core) is RBFKernel and core.active_dims is None
        if self._is_rbf:
            self._scale = self._scale if core is base else self._scale * base.outputscale.unsqueeze(-1)
            self._lengthscale = core.lengthscale * kernel.input_scale[..., None, None]
            self._stacked = (self.anchors / core.lengthscale).transpose(0, 1).unsqueeze(2).contiguous()

    def prepare(self, weights: Tensor) -> Tensor:
        """``E x n`` weights in the form that a call takes."""
        weights = weights * self._scale
        weights = torch.cat([weights, (self._to_origin * weights).sum(-1, keepdim=True)], -1)
        return (weights.mT.contiguous() if self._is_rbf else weights).unsqueeze(-1)

    def __call__(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """``E x t`` values and ``E x t x d`` gradients at ``E x t x d`` potentials, in the normal state."""
        return self._of_rbf(x, weights) if self._is_rbf else self._of_any(x, weights)

    def _of_rbf(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Plain differences take half the time of the kernel's matrix product, and give the gradient too."""
        scaled = (x - self.kernel.input_origin) / self._lengthscale

        def of_edges(edges: slice) -> Tensor:
            apart = self._stacked[:, edges] - scaled[edges]
            squared = apart[..., 0].square() if x.shape[-1] == 1 else apart.square().sum(-1)
            terms = (squared.mul_(-0.5).exp_() * weights[:, edges]).unsqueeze(-1)
            return torch.cat([terms.sum(0), (terms * apart).sum(0)], -1)

        both = chunks.by_rows(of_edges, len(x), x.shape[-2] * len(weights), x)
        return both[..., 0], both[..., 1:] / self._lengthscale

    def _of_any(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """By differences: the gradient must itself be differentiable, and autograd fails at that for stock kernels."""
        kernel, moves = self.kernel, _DIFFERENCE * torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        stencil = kernel.scaled(x).unsqueeze(-2) + torch.cat([0 * moves[:1], moves, -moves])
        around = (kernel.of_scaled(stencil.flatten(-3, -2), self.anchors) @ weights).view(stencil.shape[:-1])
        ahead, behind = around[..., 1:].chunk(2, -1)
        return around[..., 0], (ahead - behind) / (2 * _DIFFERENCE * kernel.input_scale[..., None, None])
