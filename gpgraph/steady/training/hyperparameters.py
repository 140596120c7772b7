"""The hyperparameters of steady laws: what each does to the readings' covariance, and how far it may step."""

import math

import torch
from gpytorch.models import GP
from torch import Tensor

from gpgraph.inference.fisher_scoring import Proposal
from gpgraph.inference.hyperparameters import Hyperparameters, indices_of
from gpgraph.steady.error_effects import ErrorEffects
from gpgraph.steady.linearisation import Linearisation

_FAR_BEHIND = 3.0  # a lag of the laws at which only noise, nugget and errors move
_MOST_WIDENING = 2.0  # of a prior scale


class SteadyHyperparameters(Hyperparameters):
    """The raw hyperparameters of a steady model: of its kernel, nugget, noise, mean and conditions' errors."""

    def __init__(self, model: GP):
        inference = model.inference
        feature_kernel = inference.problem.choices.feature_kernel
        super().__init__(model, but=feature_kernel.parameters() if feature_kernel else ())
        edges = inference.edges
        self._likelihood = inference.likelihood
        self._noise_patterns = inference.noise_patterns().detach()

        # Masks over the raw entries.
        self._of_kernel = self.among(edges.covar_module.parameters())
        self._of_nugget = self.among(edges.likelihood.parameters())
        self._of_noise = self.among(inference.likelihood.parameters())
        self._of_mean = self.among(edges.mean_module.parameters())
        self._of_errors = self.among(inference.errors.parameters())

        is_amplitude = self.among([edges.covar_module.base_kernel.raw_outputscale])
        self.powers[is_amplitude | self._of_nugget | self._of_noise] = 1
        self.powers[self._of_mean | self._of_errors] = 2
        self.may_leap = self._of_errors

    def take(self, proposal: Proposal, lag: float) -> None:
        """Take the proposed step, as far as the ``lag`` of the laws allows.

        The linear model's evidence is too hopeful until the laws follow. So noise, nugget and errors fall no further
        than would bring the lag to 1, and far behind, nothing else moves.
        """
        least_step = math.log(min(max(lag, 1e-9), 1.0)) / self.powers.clamp_min(1)
        absorbs_misfit = self._of_nugget | self._of_noise | self._of_errors
        step_of_others = proposal.step if lag < _FAR_BEHIND else 0.0
        step = torch.where(absorbs_misfit, proposal.step.maximum(least_step), step_of_others)
        self.assign(proposal.origin + step)

    def widen(self, variances: Tensor) -> None:
        """Move each prior scale from its mode to the root of its mean square, given the raw entries' variances.

        One that was learned from few values is uncertain. With a variance ``v`` in its logarithm, that root is
        ``exp(v)`` times the mode. It is taken at most twice as large.
        Noise and nugget stay: they only stand for what no other term explains.
        """
        log_std_per_raw = self.powers / 2
        log_rise = (log_std_per_raw.square() * variances).clamp_max(math.log(_MOST_WIDENING))
        log_rise = log_rise.masked_fill(self._of_nugget | self._of_noise, 0.0)
        self.assign(self.values() + log_rise / log_std_per_raw.clamp_min(0.5))

    def covariance_changes(self, at: Linearisation, multipliers: Tensor, in_use: Tensor) -> Tensor:
        columns = multipliers.new_zeros(len(multipliers), len(in_use))
        weights, on_per_edge, on_shared = at.adjoint(multipliers)

        of_edges = indices_of(in_use & (self._of_kernel | self._of_nugget))
        if of_edges:
            columns[:, of_edges] = at.effect(torch.stack(self._changes_of_edges(at, weights, of_edges), -1))

        for index in indices_of(in_use & self._of_mean):
            with self.probing([index]):
                probed = at.stacked("std", at.edges.mean_module.coefficients())
            per_edge_change = probed.per_edge.square() - at.stds.per_edge.square()
            shared_change = probed.shared.square() - at.stds.shared.square()
            no_fluxes = torch.zeros_like(weights)
            columns[:, index] = at.times(no_fluxes, on_per_edge * per_edge_change, on_shared * shared_change)

        self._fill_noise_and_errors(columns, at.error_effects, multipliers, in_use)
        return columns

    def _fill_noise_and_errors(
        self, columns: Tensor, effects: ErrorEffects, multipliers: Tensor, in_use: Tensor
    ) -> None:
        """Write the ``columns`` of :meth:`covariance_changes` that belong to the noise and to the errors."""
        # Each of these variances follows one entry, so one probe serves them all.
        noise = self._likelihood.noise
        with self.probing(indices_of(in_use & (self._of_noise | self._of_errors))):
            noise_change = (self._likelihood.noise - noise).flatten()
            probed_variances = effects.renewed().variances

        if self._likelihood.raw_noise.requires_grad:
            columns[:, self._of_noise] = self._noise_patterns * noise_change * multipliers.unsqueeze(-1)

        products = effects.unit_products(multipliers)
        for name, group in effects.groups.items():
            if group.prior_scale is not None:
                change = (probed_variances[name] - effects.variances[name]) * products[name]
                is_its_scale = self.among([getattr(effects.errors, f"raw_{group.prior_scale}")])
                columns.addr_(change, is_its_scale.to(change))

    def _changes_of_edges(self, at: Linearisation, weights: Tensor, indices: list[int]) -> list[Tensor]:
        """What a probe of each entry adds to the ``E x n`` products of kernel and nugget with the weights."""
        amplitude = at.edges.covar_module.base_kernel
        outputscale = amplitude.outputscale
        products = at.conditioned.kernel_times(weights)
        changes = []
        for index in indices:
            parameter, _ = self.entries[index]
            with self.probing([index]):
                if self._of_nugget[index]:
                    changes.append((at.edges.latent_nugget() - at.conditioned.nugget) * weights)
                elif parameter is amplitude.raw_outputscale:  # a mere factor, which spares evaluating the kernel
                    changes.append(products * (amplitude.outputscale / outputscale - 1).view(-1, 1))
                else:
                    changes.append(at.conditioned.renewed().kernel_times(weights) - products)
        return changes
