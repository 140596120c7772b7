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

from gpgraph.data.columns import split
from gpgraph.laws.kernel import EdgeKernel
from gpgraph.laws.priors import add_buffers
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.linalg.distributions import Normal
from gpgraph.utils import lu
from gpgraph.utils.pickling import Migrated

_SMALLEST_SCALE = 1e-6  # of an edge that carried nothing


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


class EdgeGP(Migrated, ExactGP):
    """All edges' laws as one ``ExactGP`` with ``batch_shape = [E]``, in the model's scaled units.

    Its training data are latent: the inputs and fluxes that have been inferred for the snapshots. Where the
    residual :math:`h` acts on the logarithm, the law :math:`f = m e^h` is linearised about its present value: the
    GP has the mean :math:`f (1 - h)` and the covariance :math:`f(x) f(x') k(s, s')`.

    Attributes:
        log_factors: :math:`h` at the latent inputs; 0 where the residual is added.
    """

    inputs: Tensor
    fluxes: Tensor
    log_factors: Tensor
    shares: Tensor | float = 1.0  # on the nugget of snapshots that stand for the means of several

    def __init__(self, inputs: Tensor, fluxes: Tensor, mean: Mean, kernel: EdgeKernel, nugget: Nugget):
        super().__init__(inputs, fluxes, nugget)
        self.mean_module = mean
        self.covar_module = kernel
        # The same tensors again, since an ExactGP leaves its data out of the state dict.
        add_buffers(self, inputs=inputs, fluxes=fluxes, log_factors=torch.zeros_like(fluxes))

    def forward(self, x: Tensor) -> Normal:
        kernel = self.covar_module
        log_factors = x.new_zeros(())
        if kernel.on_log.any():
            mean, gains = self.linearised(self.mean_module(self.inputs), self.log_factors)
            blocks = kernel.forward(self.inputs, self.inputs, gains=(gains, gains)) + self.latent_nugget().diag_embed()
            weights = (gains * lu.solve(blocks, self.fluxes - mean)).unsqueeze(-1)
            log_factors = (kernel.forward(x, self.inputs) @ weights)[..., 0] * kernel.on_log.unsqueeze(-1)
        mean, gains = self.linearised(self.mean_module(x), log_factors)
        return Normal(mean, DenseLinearOperator(kernel.forward(x, x, gains=(gains, gains))))

    def linearised(self, mean: Tensor, log_factors: Tensor) -> tuple[Tensor, Tensor]:
        """About this mean and this :math:`h`: the prior mean, and the fluxes' derivatives in the residual."""
        fluxes = mean * log_factors.exp()
        return fluxes * (1 - log_factors), fluxes.where(self.covar_module.on_log.unsqueeze(-1), 1.0)

    def set_latent_data(self, inputs: Tensor, fluxes: Tensor, residuals: Tensor | None = None) -> None:
        """``residuals`` are the values about which to linearise; by default 0."""
        self.inputs = inputs
        self.fluxes = fluxes
        on_log = self.covar_module.on_log.unsqueeze(-1)
        self.log_factors = torch.zeros_like(fluxes) if residuals is None else residuals * on_log
        self.set_train_data(inputs, fluxes, strict=False)

    def rescale(self) -> None:
        """Measure each edge's lengthscale, amplitude and nugget against its present RMS input and flux."""
        kernel = self.covar_module
        factor = split(self.inputs, self.covar_module.ends).flux_factor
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
        kernel = self.covar_module
        variance = kernel.forward(self.inputs, self.inputs, diag=True).mean(-1)
        return float((variance / kernel.output_scale.square().masked_fill(kernel.on_log, 1.0)).median().sqrt())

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
