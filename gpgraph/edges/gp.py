"""The batched exact GP that holds every edge's law."""

from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from gpytorch.priors import Prior
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor

from gpgraph.algebra.distributions import Normal
from gpgraph.edges.balance import FluxLaws
from gpgraph.edges.expansion import KernelExpansion
from gpgraph.edges.kernel import EdgeKernel
from gpgraph.edges.priors import add_buffers
from gpgraph.edges.stock_mean import power_law_of
from gpgraph.inputs.columns import column, split
from gpgraph.solvers.tangent import Response

_SMALLEST_SCALE = 1e-6  # of an edge that carried nothing
SLOPE_FLOOR = 0.05


class Nugget(GaussianLikelihood):
    """How far an edge's flux may stray from its law in one snapshot. ``noise`` is relative to ``scale`` squared."""

    scale: Tensor

    def __init__(self, edge_count: int, start: float, per_edge: bool, constraint: Interval, prior: Prior | None = None):
        super().__init__(prior, constraint, torch.Size([edge_count] if per_edge else []))
        self.double()
        self.noise = torch.tensor(start, dtype=torch.float64)
        self.register_buffer("scale", torch.ones(edge_count, dtype=torch.float64))

    @property
    def variance(self) -> Tensor:
        """``E x 1``."""
        return self.noise * self.scale.square().unsqueeze(-1)

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> LinearOperator:
        return DiagLinearOperator(self.variance.expand(base_shape))


class EdgeGP(ExactGP):
    """All edges' laws as one ``ExactGP`` with ``batch_shape = [E]``, in the model's scaled units.

    Its training data are latent: the inputs and fluxes that have been inferred for the snapshots.
    """

    inputs: Tensor
    fluxes: Tensor
    shares: Tensor | float = 1.0  # on the nugget of snapshots that stand for the means of several

    def __init__(self, inputs: Tensor, fluxes: Tensor, mean: Mean, kernel: EdgeKernel, nugget: Nugget):
        super().__init__(inputs, fluxes, nugget)
        self.mean_module, self.covar_module = mean, kernel
        # The same tensors again, since an ExactGP leaves its data out of the state dict.
        add_buffers(self, inputs=inputs, fluxes=fluxes)

    def forward(self, x: Tensor) -> Normal:
        return Normal(self.mean_module(x), DenseLinearOperator(self.covar_module.forward(x, x)))

    def set_latent_data(self, inputs: Tensor, fluxes: Tensor) -> None:
        self.inputs, self.fluxes = inputs, fluxes
        self.set_train_data(inputs, fluxes, strict=False)

    def rescale(self) -> None:
        """Measure each edge's lengthscale, amplitude and nugget against its present RMS input and flux."""
        kernel, factor = self.covar_module, split(self.inputs, self.covar_module.ends).flux_factor
        kernel.covariate_weights = power_law_of(self.mean_module).covariate_weights
        kernel.input_scale = self.typical_input()
        kernel.output_scale = _typical((self.fluxes / kernel.state_factor(self.inputs)).square(), factor)
        self.likelihood.scale = kernel.output_scale.clone()

    def typical_input(self) -> Tensor:
        inputs, factor, *_ = split(self.inputs, self.covar_module.ends)
        if inputs.shape[-1] == 2:  # end potentials have no natural zero
            inputs = inputs - inputs.mean((-2, -1), keepdim=True)
        return _typical(inputs.square().mean(-1), factor)

    @torch.no_grad()
    def departure(self) -> float:
        """The prior size of the kernel's part of a typical edge's flux, relative to that flux."""
        variance = self.covar_module.forward(self.inputs, self.inputs, diag=True).mean(-1)
        return float((variance / self.covar_module.output_scale.square()).median().sqrt())

    def nugget(self, inputs: Tensor) -> Tensor:
        """The ``E x n`` variances of the strays from the laws."""
        return (self.likelihood.variance * self.covar_module.state_factor(inputs) ** 2).expand(inputs.shape[:-1])

    def latent_nugget(self) -> Tensor:
        return self.nugget(self.inputs) * self.shares

    def blocks(self, inputs: Tensor | None = None) -> Tensor:
        """``E x n x n`` covariances of the latent fluxes, nugget included; at the latent inputs by default."""
        inputs = self.inputs if inputs is None else inputs
        return self.covar_module.forward(inputs, inputs) + self.nugget(inputs).diag_embed()


def _typical(squares: Tensor, flux_factor: Tensor | float) -> Tensor:
    """The root of each edge's mean square over the snapshots in which it is open."""
    weights = torch.ones_like(squares) * flux_factor
    return ((weights * squares).sum(-1) / weights.sum(-1) + _SMALLEST_SCALE**2).sqrt()


class Laws(FluxLaws):
    """The edges' posterior mean functions for given representer weights, as Newton's method needs them.

    Args:
        mean: The prior mean.
        expansion: The kernel about its anchors.
        weights: The ``E x n`` weights of the anchors.
        conductances: Each edge's typical slope, for laws whose mean does not make them monotone.
    """

    def __init__(self, mean: Mean, expansion: KernelExpansion, weights: Tensor, conductances: Tensor | None = None):
        self.mean, self.expansion, self.conductances = mean, expansion, conductances
        self._weights = expansion.prepare(weights)
        self.is_steep = conductances is None and power_law_of(mean).is_steep

    def lifts(self, snapshots: int) -> Tensor:
        return power_law_of(self.mean).offset.unsqueeze(-1)

    def __call__(self, inputs: Tensor) -> Response:
        potentials, _, drop_factor, _ = split(inputs, self.expansion.kernel.ends)
        flux_factor = self.expansion.kernel.state_factor(inputs)
        values, gradients = self.expansion(potentials, self._weights)
        mean, mean_gradients = self.mean.value_and_gradient(inputs)
        slopes = (mean_gradients + gradients * column(flux_factor)) * column(drop_factor)
        if potentials.shape[-1] == 2:
            slopes = slopes * slopes.new_tensor([1.0, -1.0])
        known = self.conductances
        typical = mean_gradients.abs() if known is None else known[:, None, None] * column(flux_factor)
        return Response(mean + values * flux_factor, slopes, SLOPE_FLOOR * typical, self.conductances is None)
