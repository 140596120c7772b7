"""The covariance of the flux laws about their mean."""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from gpgraph.data.columns import split
from gpgraph.laws.covariates import BUMP_BASIS, or_usual
from gpgraph.laws.law_table import LEAST_DROP
from gpgraph.laws.priors import add_buffers, between, log_normal, scalar
from gpgraph.utils import chunks
from gpgraph.utils.pickling import Migrated


def residual_kernel(shape: Kernel | None, start: float, most: float) -> ScaleKernel:
    """A learned amplitude, from ``start`` up to ``most``, on ``shape``: by default an RBF that all edges share."""
    if shape is None:
        shape = RBFKernel(lengthscale_prior=log_normal(1.3, 0.3), lengthscale_constraint=between(0.6, 20.0)).double()
        shape.lengthscale = scalar(1.3)
    prior = log_normal(start**2, 6.0)
    constraint = between(1e-14, most**2)
    kernel = ScaleKernel(shape, outputscale_prior=prior, outputscale_constraint=constraint).double()
    kernel.outputscale = scalar(start**2)
    return kernel


class EdgeKernel(Migrated, Kernel):
    r"""A kernel in each edge's own units.

    A residual that is added to the flux has :math:`a_e^2\, k(x / s_e, x' / s_e)`. One that acts on the logarithm of the
    law has :math:`k` itself, of :math:`\log |x / s_e|`.

    Args:
        base_kernel: :math:`k`, with no batch shape or one entry for each edge.
        pinned: For each edge, whether to condition an added residual on zero flux at zero input.
        ends: How many columns of the input are potentials; the rest are the edge's state.

    Attributes:
        on_log: Which edges' residuals act on the logarithm.
        covariate_basis: That of the mean, as are the ``covariate_weights`` and the ``usual_covariates``.
    """

    covariate_basis = BUMP_BASIS
    pinned: Tensor
    on_log: Tensor
    covariate_weights: Tensor
    usual_covariates: Tensor
    input_origin: Tensor
    input_scale: Tensor
    output_scale: Tensor

    def __init__(self, base_kernel: Kernel, pinned: Tensor, ends: int):
        super().__init__(batch_shape=pinned.shape)
        self.base_kernel = base_kernel
        self.ends = ends
        ones = torch.ones(pinned.shape, dtype=torch.float64)
        add_buffers(self, pinned=pinned, input_origin=scalar(0.0), input_scale=ones, output_scale=ones.clone())
        add_buffers(self, covariate_weights=ones.new_zeros(*pinned.shape, 0))
        add_buffers(self, on_log=torch.zeros_like(pinned))

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, gains: tuple[Any, Any] = (1.0, 1.0), **params: Any
    ) -> Tensor:
        """The residuals' covariance; with the fluxes' derivatives in them at both inputs as ``gains``, the fluxes'."""
        first = self.amplitude(x1)
        left = self.coordinates(x1)
        second, right = (first, left) if x2 is x1 else (self.amplitude(x2), self.coordinates(x2))
        first = first * gains[0]
        second = second * gains[1]
        is_pinned = bool(self.pinned.any())
        origin = left.new_zeros(*self.pinned.shape, 1, self.ends)
        if left.shape[:-2] != right.shape[:-2]:
            batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
            left = left.expand(*batch, -1, -1)
            right = right.expand(*batch, -1, -1)
        if diag:
            values = self.base_kernel(left, right, diag=True)
            if is_pinned:
                both = self.of_scaled(left, origin)[..., 0] * self.of_scaled(right, origin)[..., 0]
                values = values - both * self.pin_weight(origin)
            return first * second * values

        def of_edges(edges: Any) -> Tensor:
            values = self.of_scaled(left[edges], right[edges])
            if is_pinned:
                to_origin = self.of_scaled(origin[edges], right[edges]) * self.pin_weight(origin, edges).unsqueeze(-1)
                values = torch.addcmul(values, self.of_scaled(left[edges], origin[edges]), to_origin, value=-1)
            return first[edges].unsqueeze(-1) * second[edges].unsqueeze(-2) * values

        if left.dim() != 3 or right.dim() != 3 or not self.pinned.dim() or self.base_kernel.batch_shape:
            return of_edges(...)
        return chunks.by_rows(of_edges, len(left), left.shape[-2] * right.shape[-2] // 4, left)

    @property
    def unit(self) -> Tensor:
        """``E x 1``: :meth:`amplitude` without what an edge's state does to it."""
        return self.output_scale.masked_fill(self.on_log, 1.0).unsqueeze(-1)

    def amplitude(self, x: Tensor) -> Tensor:
        """The residual's unit at each input."""
        return (self.output_scale.unsqueeze(-1) * self.state_factor(x)).masked_fill(self.on_log.unsqueeze(-1), 1.0)

    def state_factor(self, x: Tensor) -> Tensor | float:
        """What an edge's state does to its flux it does to the residual too, or a nearly shut valve could flow back."""
        _, factor, _, covariates = split(x, self.ends)
        if not self.covariate_weights.numel():
            return factor
        covariates = or_usual(covariates, self.usual_covariates).expand(*x.shape[:-1], -1)
        weights = self.covariate_weights.unsqueeze(-2)
        return factor * (self.covariate_basis.terms(covariates) * weights).sum(-1).exp()

    def coordinates(self, x: Tensor) -> Tensor:
        """What the base kernel sees of the inputs."""
        relative = self._relative(x)
        return ((relative.square() + LEAST_DROP**2).log() / 2).where(self.on_log[..., None, None], relative)

    def inputs_at(self, coordinates: Tensor) -> Tensor:
        """An inverse of :meth:`coordinates`."""
        sizes = ((2 * coordinates).exp() - LEAST_DROP**2).clamp_min(0).sqrt()
        return (
            sizes.where(self.on_log[..., None, None], coordinates) * self.input_scale[..., None, None]
            + self.input_origin
        )

    def coordinate_slopes(self, x: Tensor) -> Tensor:
        relative = self._relative(x)
        slopes = (relative / (relative.square() + LEAST_DROP**2)).where(self.on_log[..., None, None], 1.0)
        return slopes / self.input_scale[..., None, None]

    def _relative(self, x: Tensor) -> Tensor:
        return (x[..., : self.ends] - self.input_origin) / self.input_scale[..., None, None]

    def pin_weight(self, origin: Tensor, edges: Any = ...) -> Tensor:
        return self.pinned[edges].unsqueeze(-1) / self.of_scaled(origin[edges], origin[edges])[..., 0].clamp_min(1e-100)

    def of_scaled(self, x1: Tensor, x2: Tensor) -> Tensor:
        # Calling the kernel would wrap it in a lazy tensor, which costs more than these small matrices do.
        dims = self.base_kernel.active_dims
        if dims is not None:
            x1 = x1[..., dims]
            x2 = x2[..., dims]
        return to_dense(self.base_kernel.forward(x1, x2))
