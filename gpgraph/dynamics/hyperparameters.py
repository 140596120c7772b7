"""The hyperparameters of a time series, and what each does to the readings' covariance."""

import math
from collections.abc import Callable
from functools import partial

import torch
from gpytorch.models import GP
from torch import Tensor
from torch.nn import Module

from gpgraph.dynamics.linear_model import DynamicLinearisation, LinearModel
from gpgraph.inference.hyperparameters import Hyperparameters, indices_of

_LEAST_CURVATURE = 0.1  # of the log posterior in the raw entries that are widened
_MOST_WIDENING = 2.0  # of a prior scale


class DynamicHyperparameters(Hyperparameters):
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
        for raw, *ends in inference.impedance.bounds():
            self.bounds[:, self.among([raw])] = self.bounds.new_tensor(ends).unsqueeze(-1)

    def covariance_changes(self, at: DynamicLinearisation, multipliers: Tensor, in_use: Tensor) -> Tensor:
        inference = self._inference
        along_weights = multipliers @ at.design
        terms: list[tuple[Module | None, Callable[[], Tensor]]] = [
            (inference.impedance, lambda: at.design @ (inference.stds().square() * along_weights)),
            (inference.edges.covar_module, partial(inference.context_times, at, multipliers)),
            (inference.edges.likelihood, partial(inference.nugget_times, at, multipliers)),
            (inference.latent, lambda: inference.latent_covariance(at)._matmul(multipliers)),
            (inference.likelihood, lambda: inference.noise() * multipliers),
        ]
        columns = multipliers.new_zeros(len(multipliers), len(in_use))
        for owner, product in terms:
            indices = [] if owner is None else indices_of(in_use & self.among(owner.parameters()))
            if indices:
                before = product()
            for index in indices:
                with self.probing([index]):
                    columns[:, index] = product() - before
        return columns

    def widen(self, information: Tensor) -> None:
        """Move the prior scales of an open run from their mode to the root of their mean square.

        The latent forces' time goes along, since the readings fix their roughness far better than either.
        """
        latent = self._inference.latent
        scales = [raw for raw, *_ in self._inference.impedance.bounds()]
        is_scale = self.among(scales if latent is None else [*scales, latent.raw_spread])
        is_time = self.among([] if latent is None else [latent.raw_time])
        chosen = indices_of(is_scale) + indices_of(is_time)
        count = int(is_scale.sum())

        strengths, directions = torch.linalg.eigh(information[chosen][:, chosen])
        covariance = directions / strengths.clamp_min(_LEAST_CURVATURE) @ directions.mT
        variances = covariance.diagonal()[:count]
        rise = variances.clamp_max(math.log(_MOST_WIDENING))
        along = (covariance[count:, :count] / variances @ rise).clamp(0, 2 * math.log(_MOST_WIDENING))
        values = self.values()
        values[chosen] += torch.cat([rise, along])
        self.assign(values)
