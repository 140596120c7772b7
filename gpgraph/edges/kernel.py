"""The covariance of the flux laws about their mean."""

from typing import Any

import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from gpgraph.edges.priors import add_buffers, between, log_normal, scalar
from gpgraph.inputs.columns import powers, split
from gpgraph.runtime import chunks


def residual_kernel(shape: Kernel | None, most: float) -> ScaleKernel:
    """An amplitude of at ``most`` this on ``shape``: by default an RBF whose relative lengthscale all edges share."""
    if shape is None:
        shape = RBFKernel(lengthscale_prior=log_normal(1.5, 0.7), lengthscale_constraint=between(0.6, 20.0)).double()
        shape.lengthscale = scalar(1.5)
    prior, constraint = log_normal(0.03**2, 6.0), between(1e-14, most**2)
    kernel = ScaleKernel(shape, outputscale_prior=prior, outputscale_constraint=constraint).double()
    kernel.outputscale = scalar(0.03**2)
    return kernel


class EdgeKernel(Kernel):
    r"""A kernel in each edge's own units: :math:`a_e^2\, k(x / s_e, x' / s_e)`.

    Args:
        base_kernel: :math:`k`, with no batch shape or one entry for each edge.
        pinned: For each edge, whether to condition on zero flux at zero input, as a passive edge must.
        ends: How many columns of the input are potentials; the rest are the edge's state.
        covariates: How many of those are covariates.
    """

    pinned: Tensor
    covariate_weights: Tensor
    input_origin: Tensor
    input_scale: Tensor
    output_scale: Tensor

    def __init__(self, base_kernel: Kernel, pinned: Tensor, ends: int, covariates: int = 0):
        super().__init__(batch_shape=pinned.shape)
        self.base_kernel, self.ends = base_kernel, ends
        ones = torch.ones(pinned.shape, dtype=torch.float64)
        add_buffers(self, pinned=pinned, input_origin=scalar(0.0), input_scale=ones, output_scale=ones.clone())
        add_buffers(self, covariate_weights=ones.new_zeros(*pinned.shape, 3 * covariates))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        first, second = (self.output_scale.unsqueeze(-1) * self.state_factor(x) for x in (x1, x2))
        x1, x2 = self.with_origin(x1[..., : self.ends]), self.with_origin(x2[..., : self.ends])
        if diag:
            values = self.base_kernel(x1, x2, diag=True)
            left, right = (self.of_scaled(x[..., :-1, :], x[..., -1:, :])[..., 0] for x in (x1, x2))
            return first * second * (values[..., :-1] - left * right * self.pin_weight(values[..., -1:]))
        batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
        x1, x2 = x1.expand(*batch, -1, -1), x2.expand(*batch, -1, -1)

        def of_edges(edges: Any) -> Tensor:
            values = self.of_scaled(x1[edges], x2[edges])
            to_origin = values[..., -1:, :-1] * self.pin_weight(values[..., -1, -1:], edges).unsqueeze(-1)
            pinned = torch.addcmul(values[..., :-1, :-1], values[..., :-1, -1:], to_origin, value=-1)
            return first[edges].unsqueeze(-1) * second[edges].unsqueeze(-2) * pinned

        if len(batch) != 1 or not self.pinned.dim() or self.base_kernel.batch_shape:
            return of_edges(...)
        return chunks.by_rows(of_edges, len(x1), x1.shape[-2] * x2.shape[-2] // 4, x1)

    def state_factor(self, x: Tensor) -> Tensor | float:
        """What an edge's state does to its flux it does to the residual too, or a nearly shut valve could flow back."""
        _, factor, _, covariates = split(x, self.ends)
        if covariates is None or not self.covariate_weights.numel():
            return factor
        return factor * (powers(covariates) * self.covariate_weights.unsqueeze(-2)).sum(-1).exp()

    def with_origin(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.scaled(x), (0, 0, 0, 1))

    def scaled(self, x: Tensor) -> Tensor:
        return (x - self.input_origin) / self.input_scale[..., None, None]

    def pin_weight(self, variance_at_origin: Tensor, edges: Any = ...) -> Tensor:
        return self.pinned[edges].unsqueeze(-1) / variance_at_origin.clamp_min(1e-100)

    def of_scaled(self, x1: Tensor, x2: Tensor) -> Tensor:
        # Calling the kernel would wrap it in a lazy tensor, which costs more than these small matrices do.
        if (dims := self.base_kernel.active_dims) is not None:
            x1, x2 = x1[..., dims], x2[..., dims]
        return to_dense(self.base_kernel.forward(x1, x2))
