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

_SMALLEST_SCALE = 1e-6  # the typical input or flux of an edge that carried nothing


class LinearisedLaws(NamedTuple):
    """The fluxes as a linear function of the residual.

    Attributes:
        mean: ``E x n``: their prior mean, which they have where the residual is 0.
        gains: Their ``E x n`` derivatives in the residual.
    """

    mean: Tensor
    gains: Tensor


class Nugget(ModelLikelihood):
    """The variance by which an edge's flux may depart from its law in one snapshot.

    Args:
        edge_count: ``E``.
        start: The first value of ``noise``, which is relative to ``scale`` squared.
        per_edge: Whether each edge has a ``noise`` of its own.
        constraint: On ``noise``.
        prior: On ``noise``.

    Attributes:
        scale: The ``E`` typical fluxes.
    """

    scale: Tensor

    def __init__(self, edge_count: int, start: float, per_edge: bool, constraint: Interval, prior: Prior | None = None):
        super().__init__(prior, constraint, torch.Size([edge_count] if per_edge else []))
        self.double()
        self.noise = torch.tensor(start, dtype=torch.float64)
        self.register_buffer("scale", torch.ones(edge_count, dtype=torch.float64))

    @property
    def variance(self) -> Tensor:
        """The ``E x 1`` variances, in the squared units of the fluxes."""
        return self.noise * self.scale.square().unsqueeze(-1)

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> MultivariateNormal:
        """The distribution with the nugget added, or with any variances that are given as ``noise``."""
        if call_of(function_dist) is not None:  # in the paper's method it is the model's likelihood too
            return super().marginal(function_dist, *params, **kwargs)
        nugget = self._shaped_noise_covar(function_dist.mean.shape, *params, **kwargs)
        covariance = KernelPlusNugget(function_dist.lazy_covariance_matrix, nugget)
        return type(function_dist)(function_dist.mean, covariance)

    def _shaped_noise_covar(self, base_shape: torch.Size, *params: Any, **kwargs: Any) -> LinearOperator:
        variance = kwargs.get("noise", self.variance)
        return DiagLinearOperator(variance.expand(base_shape))


class EdgeGP(Migrated, ExactGP):
    """All edges' laws as one ``ExactGP`` with ``batch_shape = [E]``, in the model's scaled units.

    Its training data are latent: the inputs and fluxes that have been inferred for the snapshots. Where the
    residual :math:`h` acts on the logarithm, the law :math:`f = m e^h` is linearised about its present value: the
    GP has the mean :math:`f (1 - h)` and the covariance :math:`f(x) f(x') k(s, s')`.

    Attributes:
        inputs: The ``E x n x d`` latent inputs.
        fluxes: The ``E x n`` latent fluxes.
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

    def forward(self, x: Tensor, about: LinearisedLaws | None = None, basis: InducingBasis | None = None) -> Normal:
        """The prior of the fluxes.

        Args:
            x: ``E x t x d`` inputs.
            about: The laws there, as :meth:`linearised`. By default, about the posterior mean of :math:`h`.
            basis: If given, the kernel is replaced by this Nystrom approximation.
        """
        if about is None:
            about = self.linearised(self.mean_module(x), self._log_factors_at(x))
        mean, gains = about
        if basis is not None:
            return Normal(mean, RootLinearOperator(basis.features(x, gains)))
        return Normal(mean, DenseLinearOperator(self.covar_module.forward(x, x, gains=(gains, gains))))

    def latent_prior(self, about: LinearisedLaws, basis: InducingBasis | None = None) -> Normal:
        """The prior at the latent inputs, also in eval mode, where a call would give the posterior."""
        call = self if self.training else self.forward
        return call(self.inputs, about=about, basis=basis)

    def representer_weights(self, prior: MultivariateNormal, nugget: Tensor) -> Tensor:
        r"""The ``E x n`` weights :math:`(K + \mathrm{nugget})^{-1} (f - m)`, for a prior at the latent inputs."""
        covariance = self.likelihood(prior, noise=nugget).lazy_covariance_matrix
        return covariance.solve((self.train_targets - prior.mean).unsqueeze(-1)).squeeze(-1)

    def _log_factors_at(self, x: Tensor) -> Tensor:
        """The ``E x t`` posterior mean of :math:`h`; 0 where the residual is added."""
        kernel = self.covar_module
        if not kernel.on_log.any():
            return x.new_zeros(())

        about = self.linearised(self.mean_module(self.inputs), self.log_factors)
        weights = about.gains * self.representer_weights(self.latent_prior(about), self.latent_nugget())
        residuals = (kernel.forward(x, self.inputs) @ weights.unsqueeze(-1))[..., 0]
        return residuals * kernel.on_log.unsqueeze(-1)

    def linearised(self, mean: Tensor, log_factors: Tensor) -> LinearisedLaws:
        """The laws, linearised about these ``E x n`` values of ``mean_module`` and of :math:`h`."""
        fluxes = mean * log_factors.exp()
        on_log = self.covar_module.on_log.unsqueeze(-1)
        return LinearisedLaws(mean=fluxes * (1 - log_factors), gains=fluxes.where(on_log, 1.0))

    def set_latent_data(self, inputs: Tensor, fluxes: Tensor, residuals: Tensor | None = None) -> None:
        """Replace the training data. The laws are linearised about the ``E x n`` ``residuals``, by default 0."""
        self.set_train_data(inputs, fluxes, strict=False)
        on_log = self.covar_module.on_log.unsqueeze(-1)
        self.log_factors = torch.zeros_like(fluxes) if residuals is None else residuals * on_log

    def rescale(self) -> None:
        """Measure each edge's lengthscale, amplitude and nugget against its present RMS input and flux."""
        kernel = self.covar_module
        mean = power_law_of(self.mean_module)
        if mean.by_level is not None:
            mean.by_level.usual = self.inputs[..., -1].mean(-1)
        kernel.covariate_weights = mean.covariate_weights
        kernel.input_scale = self.typical_input()

        flux_factor = split(self.inputs, kernel.ends).flux_factor
        in_normal_state = self.fluxes / kernel.state_factor(self.inputs)
        kernel.output_scale = _rms_while_open(in_normal_state.square(), flux_factor)
        self.likelihood.scale = kernel.output_scale.clone()

    def typical_input(self) -> Tensor:
        """Each edge's RMS drop, or the RMS of its end potentials about their mean."""
        potentials, flux_factor, *_ = split(self.inputs, self.covar_module.ends)
        if potentials.shape[-1] == 2:  # end potentials have no natural zero
            potentials = potentials - potentials.mean((-2, -1), keepdim=True)
        return _rms_while_open(potentials.square().mean(-1), flux_factor)

    @torch.no_grad()
    def departure(self) -> float:
        """The prior size of the kernel's part of a typical edge's flux, relative to that flux."""
        kernel = self.covar_module
        variance = kernel.forward(self.inputs, self.inputs, diag=True).mean(-1)
        squared_unit = kernel.output_scale.square().masked_fill(kernel.on_log, 1.0)
        return float((variance / squared_unit).median().sqrt())

    def nugget(self, inputs: Tensor) -> Tensor:
        """The nugget's ``E x n`` variances at ``E x n x d`` inputs."""
        variance = self.likelihood.variance * self.covar_module.state_factor(inputs) ** 2
        return variance.expand(inputs.shape[:-1])

    def latent_nugget(self) -> Tensor:
        """The nugget's ``E x n`` variances in the training snapshots."""
        return self.nugget(self.inputs) * self.shares

    def blocks(self, inputs: Tensor | None = None) -> Tensor:
        """``E x n x n`` covariances of the latent fluxes, nugget included; at the latent inputs by default."""
        inputs = self.inputs if inputs is None else inputs
        return self.covar_module.forward(inputs, inputs) + self.nugget(inputs).diag_embed()


def _rms_while_open(squares: Tensor, flux_factor: Tensor | float) -> Tensor:
    """The root of each edge's mean square over the snapshots in which it is open."""
    weights = torch.ones_like(squares) * flux_factor
    return ((weights * squares).sum(-1) / weights.sum(-1) + _SMALLEST_SCALE**2).sqrt()
