"""The prior mean of the flux laws."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from functools import partial

import pandas as pd
import torch
from gpytorch.means import Mean
from gpytorch.priors import NormalPrior
from torch import Tensor
from torch.nn import Parameter

from gpgraph.edges.inputs import split
from gpgraph.edges.priors import LEVEL_STD, UNGUESSED_STD, add_positive, attribute, positive, scalar
from gpgraph.edges.shape import SharedShape
from gpgraph.inputs.graph import FlowGraph

_SMOOTHING = 1e-8  # keeps the slope at zero drop finite and positive
_EXPONENT_LIMIT = math.log(6)  # data that no law fits drive it off to where the flow cannot be solved
_COVARIATE_STDS = (0.5, 0.15, 0.05)  # of the linear, quadratic and cubic effect on an edge's log conductance


@dataclass(frozen=True)
class Coefficient:
    """A parameter of the mean that is integrated out under its normal prior, not optimised.

    Attributes:
        value: ``E x k`` entries (or ``E``) that belong to single edges, or ``k`` that all edges share.
        centre: The prior mean.
        std: The prior standard deviation; it may depend on hyperparameters.
        max_step: How far one step may move an entry before the linearisation is no longer trusted.
        shared: Whether all edges share it.
        limit: The largest absolute value that a step may reach.
    """

    value: Tensor
    centre: Tensor
    std: Tensor
    max_step: float
    shared: bool
    limit: float = math.inf

    def root(self, feature: Tensor) -> Tensor:
        """The root of the prior covariance of the fluxes, from their ``... x E x n x k`` derivatives."""
        return feature * (self.std if self.shared else self.std.expand_as(self.value).reshape(len(self.value), 1, -1))

    def expand(self, feature: Tensor, change: Tensor) -> Tensor:
        """The ``E x n`` change of flux for a change of the value."""
        return feature @ change if self.shared else (feature * change.reshape(len(change), 1, -1)).sum(-1)

    def contract(self, feature: Tensor, weights: Tensor) -> Tensor:
        """The adjoint of :meth:`expand`, for ``E x n x 1`` weights."""
        return (feature * weights).sum((0, 1) if self.shared else 1).view_as(self.value)


class PowerLawMean(Mean):
    r""":math:`e^{g_e} z\, (z^2 + \epsilon)^{(p - 1)/2}` with :math:`z = x + o_e`, in the model's scaled units.

    The log conductance :math:`g_e` is the log of the graph's guess, plus ``level``, plus the edge's own ``deviation``,
    whose prior standard deviation is the learned ``spread``. Edges of one ``kind`` share the ``exponent`` :math:`p`: 1
    for Darcy's and Ohm's laws, 0.54 for Hazen-Williams. The ``offset`` :math:`o_e` is the lift of an active edge, and 0
    elsewhere. ``shape`` may bend the law, and covariates add a cubic to :math:`g_e`.

    Args:
        graph: Gives the number of edges, the guesses, the kinds and the active edges.
    """

    log_guess: Tensor
    active: Tensor
    unguessed: Tensor
    kind: Tensor

    def __init__(self, graph: FlowGraph):
        super().__init__()
        log_guess, active = torch.tensor(graph._guess).log(), torch.tensor(graph._active)
        guessed, count = log_guess.isfinite(), len(active)
        labels = graph._edge_table.get("kind", pd.Series(["all"] * count))
        kind, self.kinds = pd.factorize(labels, use_na_sentinel=False)
        self.register_buffer("log_guess", (log_guess - log_guess.nanmean()).nan_to_num(0.0))
        self.register_buffer("active", active)
        self.register_buffer("unguessed", active | (~guessed & guessed.any()))
        self.register_buffer("kind", torch.tensor(kind))

        self.level, self.log_exponent = _fixed(1), _fixed(len(self.kinds))
        self.deviation, self.offset = _fixed(count), _fixed(count)
        for name, std in (("level", LEVEL_STD), ("log_exponent", 0.4), ("offset", 3.0)):
            prior = NormalPrior(torch.zeros_like(getattr(self, name)), scalar(std))
            self.register_prior(f"{name}_prior", prior, partial(attribute, name))
        add_positive(self, "spread", start=1.0, least=1e-4, log_std=1.5)
        self.shape = SharedShape(count, len(self.kinds))
        self.expect_inputs(1, 0)

    def expect_inputs(self, ends: int, covariates: int) -> None:
        """Set how many end potentials and covariates the inputs hold."""
        self.ends = ends
        self.covariate_effect = _fixed(len(self.active), covariates * len(_COVARIATE_STDS))
        self.shared_covariate_effect = _fixed(covariates)

    @property
    def exponent(self) -> Tensor:
        """One for each of ``kinds``."""
        return self.log_exponent.exp()

    @property
    def spread(self) -> Tensor:
        return positive("spread", self)

    @property
    def log_conductance(self) -> Tensor:
        return self.log_guess + self.level + self.deviation

    def forward(self, x: Tensor) -> Tensor:
        """``E x n x d`` inputs to ``E x n`` fluxes."""
        return self._evaluate(x)[0]

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The ``E x n`` fluxes and their derivatives in the drop or in the end potentials."""
        value, slope = self._evaluate(x)
        return value, slope.unsqueeze(-1) if self.ends == 1 else torch.stack([slope, -slope], -1)

    def coefficients(self) -> dict[str, Coefficient]:
        """The parameters that the Laplace method integrates out."""
        zero, exponent_prior, offset_prior = scalar(0.0), self.log_exponent_prior, self.offset_prior
        deviation_std = torch.where(self.unguessed, UNGUESSED_STD, self.spread)
        found = {
            "level": Coefficient(self.level, self.level_prior.loc, self.level_prior.scale, 1.0, True),
            "log_exponent": Coefficient(
                self.log_exponent, exponent_prior.loc, exponent_prior.scale, 0.15, True, _EXPONENT_LIMIT
            ),
            "deviation": Coefficient(self.deviation, zero, deviation_std, 1.0, False),
        }
        if self.active.any():
            found["offset"] = Coefficient(self.offset, offset_prior.loc, offset_prior.scale, 0.5, False)
        if covariates := len(self.shared_covariate_effect):
            stds = zero.new_tensor(_COVARIATE_STDS).repeat_interleave(covariates)
            found["covariate_effect"] = Coefficient(self.covariate_effect, zero, stds, 0.3, False)
            found["shared_covariate_effect"] = Coefficient(self.shared_covariate_effect, zero, scalar(1.0), 0.5, True)
        if self.shape.is_on:
            found["bends"] = Coefficient(self.shape.bends, zero, self.shape.bend_std(), 0.5, True)
            found["stretch"] = Coefficient(self.shape.stretch, zero, self.shape.stretch_spread, 0.5, False)
        return found

    def features(self, x: Tensor) -> dict[str, Tensor]:
        """The mean's ``E x n x k`` derivatives in each coefficient."""
        value, slope = (part.unsqueeze(-1) for part in self._evaluate(x))
        z, covariates = self._lifted(x), split(x, self.ends).covariates
        of_kind = torch.nn.functional.one_hot(self.kind, len(self.kinds)).unsqueeze(-2)
        by_exponent = value * (z.square() + _SMOOTHING).log().unsqueeze(-1) / 2
        found = {"level": value, "log_exponent": by_exponent * of_kind * self.exponent, "deviation": value}
        if self.active.any():
            found["offset"] = slope * self.active[:, None, None]
        if count := len(self.shared_covariate_effect):
            covariates = value.new_zeros(*value.shape[:-1], count) if covariates is None else covariates
            found["covariate_effect"], found["shared_covariate_effect"] = (
                value * _powers(covariates),
                value * covariates,
            )
        if self.shape.is_on:
            found["bends"] = value * (of_kind.unsqueeze(-1) * self.shape.basis(z)[0].unsqueeze(-2)).flatten(-2)
            found["stretch"] = value * self.shape(z, self.kind)[1].unsqueeze(-1)
        return found

    def select(self, edge: int) -> PowerLawMean:
        """A copy that holds one edge, and takes inputs without the edge dimension."""
        single = copy.deepcopy(self)
        for name in ("log_guess", "active", "unguessed", "kind", "deviation", "offset", "covariate_effect"):
            getattr(single, name).data = getattr(self, name)[edge].clone()
        single.level.data, single.shape.stretch.data = self.level[0].clone(), self.shape.stretch[edge].clone()
        prior = NormalPrior(self.offset_prior.loc[edge], self.offset_prior.scale[edge])
        single.register_prior("offset_prior", prior, partial(attribute, "offset"))
        return single

    def _evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        _, factor, _, covariates = split(x, self.ends)
        z, exponent = self._lifted(x), self.exponent[self.kind].unsqueeze(-1)
        squared = z.square() + _SMOOTHING
        log_secant = self.log_conductance.unsqueeze(-1) + (exponent - 1) / 2 * squared.log()
        local_exponent = exponent - (exponent - 1) * _SMOOTHING / squared
        if self.shape.is_on:
            bend, steepness = self.shape(z, self.kind)
            log_secant, local_exponent = log_secant + bend, local_exponent + steepness
        if covariates is not None and covariates.shape[-1]:
            own = (_powers(covariates) * self.covariate_effect.unsqueeze(-2)).sum(-1)
            log_secant = log_secant + own + covariates @ self.shared_covariate_effect
        secant = log_secant.exp() * factor
        return secant * z, secant * local_exponent

    def _lifted(self, x: Tensor) -> Tensor:
        return (x[..., 0] if self.ends == 1 else x[..., 0] - x[..., 1]) + self.offset.unsqueeze(-1)


def _fixed(*shape: int) -> Parameter:
    return Parameter(torch.zeros(shape, dtype=torch.float64), requires_grad=False)


def _powers(covariates: Tensor) -> Tensor:
    # Beyond the training range only the linear effect goes on growing.
    bounded = 3 * torch.tanh(covariates / 3)
    return torch.cat([covariates, bounded.square(), bounded.pow(3)], -1)
