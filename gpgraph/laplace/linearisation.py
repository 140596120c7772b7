"""The Gaussian model of the readings that holds near the present laws."""

from __future__ import annotations

from functools import cached_property

import torch
from linear_operator.operators import LinearOperator, MaskedLinearOperator, RootLinearOperator, SumLinearOperator
from torch import Tensor

from gpgraph.algebra.evidence import ReadingPrior
from gpgraph.algebra.schur import SchurComplement, constraint_operator
from gpgraph.edges.blocks import AnchoredBlocks, Blocks
from gpgraph.inputs.scaled import TrainingData
from gpgraph.laplace.weight_space import Design, WeightSpacePrior
from gpgraph.solvers.newton import Flow
from gpgraph.solvers.tangent import Tangent


class Linearisation:
    r"""The readings as a linear function of the edges' fluxes and of the mean's coefficients.

    With the inner potentials eliminated, the balance at the vertices leaves the constraints :math:`C`: the
    sensitivities of the readings to each edge's flux. The readings then have covariance :math:`C K C^\top + U U^\top`.
    :math:`K` holds each edge's kernel, nugget and own coefficients, and :math:`U` the coefficients that edges share.

    Attributes:
        blocks: The edges' kernel and nugget.
        tangent: The linearised balance.
        residuals: ``E x n`` latent fluxes minus the mean.
        weights: ``E x n`` representer weights of the present laws.
        sensitivities: ``E x n x m``.
        features: The mean's derivatives in its coefficients, by name.
        predicted: The readings that the present state gives.
    """

    def __init__(self, blocks: Blocks, data: TrainingData, flow: Flow):
        self.blocks, self.edges, self.data, self.flow = blocks, (edges := blocks.edges), data, flow
        with torch.no_grad():
            self.residuals = edges.fluxes - edges.mean_module(edges.inputs)
            self.weights = blocks.solve(self.residuals)
            self.laws = blocks.laws(self.weights)
            self.tangent = Tangent.of(data.network, self.laws(edges.inputs))
            self.sensitivities = self.tangent.sensitivities(data.sensors)
            self.features = edges.mean_module.features(edges.inputs)
            self.predicted = data.read(flow.potentials, flow.fluxes)
            self._constraints = self.sensitivities.permute(1, 2, 0).contiguous()
            self._operator = constraint_operator(self._constraints, len(self._constraints))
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

    @cached_property
    @torch.no_grad()
    def departure(self) -> Tensor:
        """What the present laws add to the readings, over the prior mean."""
        fluxes = self.residuals
        for name, coefficient in self.edges.mean_module.coefficients().items():
            fluxes = fluxes + coefficient.expand(self.features[name], coefficient.value - coefficient.centre)
        return self.effect(fluxes.unsqueeze(-1)).squeeze(-1)

    @cached_property
    def squared_norm(self) -> Tensor:
        """The squared RKHS norm of all present laws together, the mean's coefficients included."""
        total = (self.weights * self.residuals).sum()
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

    def prior(self, blocks: Blocks | None = None) -> ReadingPrior:
        """The noise-free readings, differentiable in the hyperparameters; with other ``blocks`` if given."""
        data, blocks, mean = self.data, blocks or self.blocks, self.predicted - self.departure
        own, shared, seen = self.own_root(), self.shared_root(), data.seen.flatten()
        if isinstance(blocks, AnchoredBlocks):
            design = Design(
                self._constraints * data.seen.mT.unsqueeze(-1),
                torch.cat([blocks.kernel, own], -1),
                data.unstack(shared).transpose(0, 1),
            )
            constraints = MaskedLinearOperator(self._operator, seen, seen.new_ones(self.weights.numel()))
            return WeightSpacePrior(data, mean, design, blocks.nugget, constraints)
        covariance: LinearOperator = SchurComplement(blocks.plus(own), self._constraints)
        if not seen.all():
            covariance = MaskedLinearOperator(covariance, seen, seen)
        return ReadingPrior(data, mean, SumLinearOperator(covariance, RootLinearOperator(shared)))
