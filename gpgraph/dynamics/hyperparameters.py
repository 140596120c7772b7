"""The hyperparameters of a time series, and what each does to the readings' covariance."""

from collections.abc import Callable

from gpytorch.models import GP
from torch import Tensor
from torch.nn import Module

from gpgraph.dynamics.covariance import context_times, latent_covariance, nugget_times
from gpgraph.dynamics.linear_model import DynamicLinearisation, LinearModel
from gpgraph.inference.hyperparameters import Hyperparameters, indices_of


class DynamicHyperparameters(Hyperparameters):
    """The prior scales, the context kernel, the nugget, the latent forces and the noise, for Fisher scoring."""

    def __init__(self, model: GP):
        super().__init__(model)
        inference: LinearModel = model.inference
        self._inference = inference
        smooth, linear = inference.edges.covar_module.base_kernel.kernels
        noises = [*inference.likelihood.parameters(), *inference.edges.likelihood.parameters()]
        self.powers[self.among([smooth.raw_outputscale, linear.raw_variance, *noises])] = 1
        self.powers[self.among(inference.impedance.parameters())] = 2
        if inference.latent is not None:
            self.powers[self.among([inference.latent.raw_spread])] = 2
        for raw, least, most in inference.impedance.bounds():
            self.bounds[:, self.among([raw])] = self.bounds.new_tensor([[least], [most]])

    def covariance_changes(self, at: DynamicLinearisation, multipliers: Tensor, in_use: Tensor) -> Tensor:
        """By finite differences, each of only that term of the covariance which the entry is in."""
        inference = self._inference
        along_weights = multipliers @ at.design
        # Each term times the multipliers, by the module that has its hyperparameters.
        terms: list[tuple[Module | None, Callable[[], Tensor]]] = [
            (inference.impedance, lambda: at.design @ (inference.stds().square() * along_weights)),
            (inference.edges.covar_module, lambda: context_times(inference, at, multipliers)),
            (inference.edges.likelihood, lambda: nugget_times(inference, at, multipliers)),
            (inference.latent, lambda: latent_covariance(inference, at)._matmul(multipliers)),
            (inference.likelihood, lambda: inference.noise() * multipliers),
        ]

        columns = multipliers.new_zeros(len(multipliers), len(in_use))
        for module, product in terms:
            indices = [] if module is None else indices_of(in_use & self.among(module.parameters()))
            if not indices:
                continue
            before = product()
            for index in indices:
                with self.probing([index]):
                    columns[:, index] = product() - before
        return columns
