"""The covariance of the flux laws about their mean."""

import math
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from gpgraph.data.columns import split, take_level
from gpgraph.laws.covariates import BUMP_BASIS, or_usual
from gpgraph.laws.law_table import LEAST_DROP
from gpgraph.laws.priors import ScalePrior, add_buffers, between, log_normal, scalar
from gpgraph.utils import chunks
from gpgraph.utils.pickling import Migrated

_LENGTHSCALE = 1.3  # the default kernel's starting value and prior median, in its coordinates


def residual_kernel(base_kernel: Kernel | None, start: float, most: float, typical: float = math.inf) -> ScaleKernel:
    """A learned amplitude, from ``start`` up to ``most``, on a kernel: by default an RBF that all edges share.

    The amplitude's prior falls off beyond its ``typical`` size.
    """
    if base_kernel is None:
        base_kernel = _default_rbf()
    prior = ScalePrior(typical, start, power=2)
    constraint = between(1e-14, most**2)
    kernel = ScaleKernel(base_kernel, outputscale_prior=prior, outputscale_constraint=constraint).double()
    kernel.outputscale = scalar(start**2)
    return kernel


def _default_rbf() -> RBFKernel:
    prior = log_normal(_LENGTHSCALE, 0.3)
    kernel = RBFKernel(lengthscale_prior=prior, lengthscale_constraint=between(0.6, 20.0)).double()
    kernel.lengthscale = scalar(_LENGTHSCALE)
    return kernel


class EdgeKernel(Migrated, Kernel):
    r"""A kernel in each edge's own units.

    A residual that is added to the flux has :math:`a_e^2\, k(x / s_e, x' / s_e)`. One that acts on the logarithm of the
    law has :math:`k` itself, of :math:`\log |x / s_e|`.

    Args:
        base_kernel: :math:`k`, with no batch shape or one entry for each edge.
        pinned: For each edge, whether to condition an added residual on zero flux at zero input. Only models
            that earlier releases saved have such edges.
        ends: How many columns of the input are potentials; the rest are the edge's state.

    Attributes:
        on_log: Which edges' residuals act on the logarithm.
        input_scale: The ``E`` typical inputs :math:`s_e`.
        input_origin: Subtracted from the inputs before they are scaled.
        output_scale: The ``E`` typical fluxes :math:`a_e`.
        has_levels: Whether the inputs end with the level, which only the mean sees.
        covariate_basis: The mean's, as are the ``covariate_weights`` and the ``usual_covariates``.
    """

    covariate_basis = BUMP_BASIS
    has_levels = False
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
        """The ``E x n x m`` covariance of the residuals or, with ``gains``, of the fluxes.

        Args:
            x1: ``E x n x d`` inputs.
            x2: ``E x m x d`` inputs.
            diag: Whether to give only the ``E x n`` diagonal.
            gains: The fluxes' derivatives in the residual, at ``x1`` and at ``x2``.
            params: Not used.
        """
        left_scale = self.amplitude(x1)
        left = self.coordinates(x1)
        right_scale = left_scale if x2 is x1 else self.amplitude(x2)
        right = left if x2 is x1 else self.coordinates(x2)
        left_scale = left_scale * gains[0]
        right_scale = right_scale * gains[1]
        if left.shape[:-2] != right.shape[:-2]:
            batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
            left = left.expand(*batch, -1, -1)
            right = right.expand(*batch, -1, -1)

        # A pinned edge has the conditional covariance k(x, x') - k(x, 0) k(0, x') / k(0, 0).
        is_pinned = bool(self.pinned.any())
        origin = left.new_zeros(*self.pinned.shape, 1, self.ends)
        if diag:
            values = self.base_kernel(left, right, diag=True)
            if is_pinned:
                left_to_origin = self.base_covariance(left, origin)[..., 0]
                right_to_origin = self.base_covariance(right, origin)[..., 0]
                values = values - left_to_origin * right_to_origin * self.pin_precision(origin)
            return left_scale * right_scale * values

        def of_edges(edges: Any) -> Tensor:
            values = self.base_covariance(left[edges], right[edges])
            if is_pinned:
                from_origin = self.base_covariance(origin[edges], right[edges])
                from_origin = from_origin * self.pin_precision(origin, edges).unsqueeze(-1)
                to_origin = self.base_covariance(left[edges], origin[edges])
                values = torch.addcmul(values, to_origin, from_origin, value=-1)
            return left_scale[edges].unsqueeze(-1) * right_scale[edges].unsqueeze(-2) * values

        # A few edges at a time stay in cache. That needs the edges as the only batch, and one base kernel for all.
        is_batch_of_edges = left.dim() == 3 and right.dim() == 3 and self.pinned.dim() > 0
        if not is_batch_of_edges or self.base_kernel.batch_shape:
            return of_edges(...)
        return chunks.by_rows(of_edges, len(left), left.shape[-2] * right.shape[-2] // 4, left)

    @property
    def unit(self) -> Tensor:
        """``E x 1``: :meth:`amplitude` without what an edge's state does to it."""
        return self.output_scale.masked_fill(self.on_log, 1.0).unsqueeze(-1)

    def amplitude(self, x: Tensor) -> Tensor:
        """The residual's unit at each input: :math:`a_e` times the state's factor, or 1 if it acts on the logarithm."""
        of_added = self.output_scale.unsqueeze(-1) * self.state_factor(x)
        return of_added.masked_fill(self.on_log.unsqueeze(-1), 1.0)

    def state_factor(self, x: Tensor) -> Tensor | float:
        """The ``E x n`` factor that an edge's state and covariates put on its flux.

        It applies to an added residual too, or a nearly shut valve could flow back.
        """
        _, flux_factor, _, covariates = split(take_level(x)[0] if self.has_levels else x, self.ends)
        if not self.covariate_weights.numel():
            return flux_factor

        covariates = or_usual(covariates, self.usual_covariates).expand(*x.shape[:-1], -1)
        weights = self.covariate_weights.unsqueeze(-2)
        log_effect = (self.covariate_basis.terms(covariates) * weights).sum(-1)
        return flux_factor * log_effect.exp()

    def coordinates(self, x: Tensor) -> Tensor:
        """The ``E x n x ends`` inputs of the base kernel: the scaled inputs, or the smoothed log of their size."""
        relative = self._relative(x)
        log_size = (relative.square() + LEAST_DROP**2).log() / 2
        return log_size.where(self.on_log[..., None, None], relative)

    def inputs_at(self, coordinates: Tensor) -> Tensor:
        """An inverse of :meth:`coordinates`. Of the two drops with one logarithm, it gives the positive one."""
        size = ((2 * coordinates).exp() - LEAST_DROP**2).clamp_min(0).sqrt()
        relative = size.where(self.on_log[..., None, None], coordinates)
        return relative * self.input_scale[..., None, None] + self.input_origin

    def coordinate_slopes(self, x: Tensor) -> Tensor:
        """The derivative of each of :meth:`coordinates` in its input."""
        relative = self._relative(x)
        of_log_size = relative / (relative.square() + LEAST_DROP**2)
        slopes = of_log_size.where(self.on_log[..., None, None], 1.0)
        return slopes / self.input_scale[..., None, None]

    def pin_precision(self, origin: Tensor, edges: Any = ...) -> Tensor:
        """``E x 1``: :math:`1 / k(0, 0)` on pinned edges, and 0 on the others."""
        variance = self.base_covariance(origin[edges], origin[edges])[..., 0]
        return self.pinned[edges].unsqueeze(-1) / variance.clamp_min(1e-100)

    def base_covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        """The base kernel's dense matrix between two sets of :meth:`coordinates`."""
        # Calling the kernel would wrap it in a lazy tensor, which costs more than these small matrices do.
        dims = self.base_kernel.active_dims
        if dims is not None:
            x1 = x1[..., dims]
            x2 = x2[..., dims]
        return to_dense(self.base_kernel.forward(x1, x2))

    def _relative(self, x: Tensor) -> Tensor:
        return (x[..., : self.ends] - self.input_origin) / self.input_scale[..., None, None]
