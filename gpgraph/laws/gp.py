"""The batched exact GP that holds every edge's law."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from gpytorch.priors import Prior
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, LinearOperator, RootLinearOperator
from torch import Tensor

from gpgraph.data.columns import split
from gpgraph.laws.inducing import InducingBasis
from gpgraph.laws.kernel import EdgeKernel
from gpgraph.laws.priors import add_buffers
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.linalg.distributions import Normal
from gpgraph.linalg.edge_blocks import KernelPlusNugget
from gpgraph.linalg.model_output import ModelLikelihood, call_of
from gpgraph.utils.pickling import Migrated

_SMALLEST_SCALE = 1e-6  # of an edge that carried nothing


class Linear(NamedTuple):
    """Fluxes as a linear function of the residual: their prior ``mean``, and their derivatives in it as ``gains``."""

    mean: Tensor
    gains: Tensor


class Nugget(ModelLikelihood):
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

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> MultivariateNormal:
        """With the nugget added, or the variances that are given as ``noise``."""
        if call_of(function_dist) is not None:  # in the paper's method it is the model's likelihood too
            return super().marginal(function_dist, *params, **kwargs)
        nugget = self._shaped_noise_covar(function_dist.mean.shape, *params, **kwargs)
        return type(function_dist)(function_dist.mean, KernelPlusNugget(function_dist.lazy_covariance_matrix, nugget))

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> LinearOperator:
        variance = kwargs.get("noise", self.variance)
        return DiagLinearOperator(variance.expand(base_shape))


class EdgeGP(Migrated, ExactGP):
    """All edges' laws as one ``ExactGP`` with ``batch_shape = [E]``, in the model's scaled units.

    Its training data are latent: the inputs and fluxes that have been inferred for the snapshots. Where the
    residual :math:`h` acts on the logarithm, the law :math:`f = m e^h` is linearised about its present value: the
    GP has the mean :math:`f (1 - h)` and the covariance :math:`f(x) f(x') k(s, s')`.

    Attributes:
        log_factors: :math:`h` at the latent inputs; 0 where the residual is added.
        shares: Factors on the nugget of snapshots that stand for the means of several.
    """

    inputs: Tensor
    fluxes: Tensor
    log_factors: Tensor
    shares: Tensor

    def __init__(self, inputs: Tensor, fluxes: Tensor, mean: Mean, kernel: EdgeKernel, nugget: Nugget):
        super().__init__(None, None, nugget)
        self.mean_module = mean
        self.covar_module = kernel
        add_buffers(self, inputs=inputs, fluxes=fluxes, log_factors=torch.zeros_like(fluxes))
        self.register_buffer("shares", fluxes.new_ones(()), persistent=False)

    # An ExactGP keeps its data as plain attributes. These are buffers, so that they are saved and moved.
    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.inputs,)

    @train_inputs.setter
    def train_inputs(self, inputs: tuple[Tensor] | None) -> None:
        if inputs is not None:
            (self.inputs,) = inputs

    @property
    def train_targets(self) -> Tensor:
        return self.fluxes

    @train_targets.setter
    def train_targets(self, fluxes: Tensor | None) -> None:
        if fluxes is not None:
            self.fluxes = fluxes

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.prediction_strategy = None  # ExactGP would leave its caches behind
        return torch.nn.Module._apply(self, fn, recurse)

    def forward(self, x: Tensor, about: Linear | None = None, basis: InducingBasis | None = None) -> Normal:
        """The prior of the fluxes.

        Args:
            x: ``E x t x d`` inputs.
            about: The laws there, as :meth:`linearised`. By default, about the posterior mean of :math:`h`.
            basis: Inducing points through which to see the kernel.
        """
        mean, gains = about or self.linearised(self.mean_module(x), self._log_factors_at(x))
        if basis is not None:
            return Normal(mean, RootLinearOperator(basis.features(x, gains)))
        return Normal(mean, DenseLinearOperator(self.covar_module.forward(x, x, gains=(gains, gains))))

    def latent_prior(self, about: Linear, basis: InducingBasis | None = None) -> Normal:
        """That at the latent inputs, also in eval mode, where a call would give the posterior."""
        call = self if self.training else self.forward
        return call(self.inputs, about=about, basis=basis)

    def representer_weights(self, prior: MultivariateNormal, nugget: Tensor) -> Tensor:
        """The ``E x n`` weights of the posterior mean, for :meth:`latent_prior` and :meth:`latent_nugget`."""
        covariance = self.likelihood(prior, noise=nugget).lazy_covariance_matrix
        return covariance.solve((self.train_targets - prior.mean).unsqueeze(-1)).squeeze(-1)

    def _log_factors_at(self, x: Tensor) -> Tensor:
        """The posterior mean of :math:`h`."""
        kernel = self.covar_module
        if not kernel.on_log.any():
            return x.new_zeros(())
        about = self.linearised(self.mean_module(self.inputs), self.log_factors)
        weights = about.gains * self.representer_weights(self.latent_prior(about), self.latent_nugget())
        return (kernel.forward(x, self.inputs) @ weights.unsqueeze(-1))[..., 0] * kernel.on_log.unsqueeze(-1)

    def linearised(self, mean: Tensor, log_factors: Tensor) -> Linear:
        """The laws about these values of ``mean_module`` and of :math:`h`."""
        fluxes = mean * log_factors.exp()
        return Linear(fluxes * (1 - log_factors), fluxes.where(self.covar_module.on_log.unsqueeze(-1), 1.0))

    def set_latent_data(self, inputs: Tensor, fluxes: Tensor, residuals: Tensor | None = None) -> None:
        """``residuals`` are the values about which to linearise; by default 0."""
        self.set_train_data(inputs, fluxes, strict=False)
        on_log = self.covar_module.on_log.unsqueeze(-1)
        self.log_factors = torch.zeros_like(fluxes) if residuals is None else residuals * on_log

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
