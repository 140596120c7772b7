"""The Gaussian model of the readings that holds near the present laws."""

from __future__ import annotations

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import LinearOperator, MaskedLinearOperator, RootLinearOperator, SumLinearOperator
from torch import Tensor

from gpgraph.data import TrainingData
from gpgraph.edges.gp import EdgeGP, Laws
from gpgraph.schur import SchurComplement
from gpgraph.solvers.newton import Flow
from gpgraph.solvers.tangent import Tangent


class Linearisation:
    r"""The readings as a linear function of the edges' fluxes and of the mean's coefficients.

    With the inner potentials eliminated, the balance at the vertices leaves the constraints :math:`C`: the
    sensitivities of the readings to each edge's flux. The readings then have covariance :math:`C K C^\top + U U^\top`.
    :math:`K` holds each edge's kernel, nugget and own coefficients, and :math:`U` the coefficients that edges share.

    Attributes:
        blocks: ``E x n x n`` kernel and nugget at the hyperparameters of the moment of linearising.
        weights: ``E x n`` representer weights of the present laws.
        sensitivities: ``E x n x m``.
        features: The mean's derivatives in its coefficients, by name.
        predicted: The readings that the present state gives.
    """

    def __init__(self, edges: EdgeGP, data: TrainingData, flow: Flow):
        self.edges, self.data, self.flow = edges, data, flow
        with torch.no_grad():
            self.blocks = edges.blocks()
            self.weights = edges.weights(self.blocks)
            self.laws = Laws(edges, self.weights)
            self.sensitivities = Tangent.of(data.network, self.laws(edges.inputs)).sensitivities(data.sensors)
            self.features = edges.mean_module.features(edges.inputs)
            self.predicted = data.read(flow.potentials, flow.fluxes)
            self._constraints = self.sensitivities.permute(1, 2, 0).contiguous()
            self._operator = SchurComplement(self.blocks, self._constraints).constraint_operator
            self.shared_effects = {
                name: self.effect(self.features[name])
                for name, coefficient in edges.mean_module.coefficients().items()
                if coefficient.shared
            }

    def effect(self, changes: Tensor) -> Tensor:
        """:math:`C`: from ``E x n x k`` changes of flux to ``readings x k``."""
        product = self._operator._matmul(changes.flatten(0, 1).contiguous())
        return self.data.stack(product.unflatten(0, self.data.seen.shape))

    def spread(self, multipliers: Tensor) -> Tensor:
        r""":math:`C^\top`: from ``readings x k`` to ``E x n x k``."""
        return self._operator.mT._matmul(self.data.unstack(multipliers).flatten(0, 1)).unflatten(0, self.weights.shape)

    def departure(self) -> Tensor:
        """What the present laws add to the readings, over the prior mean."""
        edges = self.edges
        fluxes = edges.fluxes - edges.mean_module(edges.inputs)
        for name, coefficient in edges.mean_module.coefficients().items():
            fluxes = fluxes + coefficient.expand(self.features[name], coefficient.value - coefficient.centre)
        return self.effect(fluxes.unsqueeze(-1)).squeeze(-1)

    def squared_norm(self) -> Tensor:
        """The squared RKHS norm of all present laws together, the mean's coefficients included."""
        total = (self.weights * (self.blocks @ self.weights.unsqueeze(-1)).squeeze(-1)).sum()
        coefficients = self.edges.mean_module.coefficients().values()
        return total + sum(((c.value - c.centre) / c.std).square().sum() for c in coefficients)

    def shared_root(self) -> Tensor:
        """:math:`U`, at the present hyperparameters."""
        coefficients = self.edges.mean_module.coefficients()
        return torch.cat([effect * coefficients[name].std for name, effect in self.shared_effects.items()], -1)

    def own_root(self) -> Tensor:
        """The ``E x n x k`` root of what each edge's own coefficients add to :math:`K`."""
        coefficients = self.edges.mean_module.coefficients().items()
        return torch.cat([c.root(self.features[name]) for name, c in coefficients if not c.shared], -1)

    def prior(self) -> MultivariateNormal:
        """The distribution of the noise-free readings, differentiable in the hyperparameters."""
        own, shared = self.own_root(), self.shared_root()
        blocks = self.edges.blocks() if torch.is_grad_enabled() else self.blocks
        covariance: LinearOperator = SchurComplement(
            blocks + (own.unsqueeze(-2) * own.unsqueeze(-3)).sum(-1), self._constraints
        )
        if not self.data.seen.all():
            seen = self.data.seen.flatten()
            covariance = MaskedLinearOperator(covariance, seen, seen)
        covariance = SumLinearOperator(covariance, RootLinearOperator(shared))
        return MultivariateNormal(self.predicted - self.departure(), covariance)
