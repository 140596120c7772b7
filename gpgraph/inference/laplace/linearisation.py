"""The Gaussian model of the readings that holds near the present laws."""

from functools import cached_property

import torch
from linear_operator.operators import (
    DenseLinearOperator,
    LinearOperator,
    MaskedLinearOperator,
    RootLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from gpgraph.algebra.evidence import ReadingFactor, ReadingPrior, edge_patterns, spread_blocks
from gpgraph.algebra.schur import SchurComplement, constraint_operator
from gpgraph.edges.balance import Balance
from gpgraph.edges.blocks import AnchoredBlocks, Blocks
from gpgraph.edges.stock_mean import power_law_of
from gpgraph.inference.laplace.error_effects import ErrorEffects
from gpgraph.inference.laplace.weight_space import Design, WeightSpacePrior
from gpgraph.inputs.scaled import TrainingData
from gpgraph.solvers.newton import Flow
from gpgraph.solvers.tangent import Tangent
from gpgraph.uncertain.errors import ConditionErrors
from gpgraph.uncertain.groups import loads_of, shifts


class Linearisation:
    r"""The readings as a linear function of the edges' fluxes and of the mean's coefficients.

    With the inner potentials eliminated, the balance at the vertices leaves the constraints :math:`C`: the
    sensitivities of the readings to each edge's flux. The readings then have covariance :math:`C K C^\top + U U^\top`.
    :math:`K` holds each edge's kernel, nugget and own coefficients, and :math:`U` the coefficients that edges share.
    The errors of the conditions add to it.

    Attributes:
        blocks: The edges' kernel and nugget.
        tangent: The linearised balance.
        residuals: ``E x n``: the kernel's part of the present laws.
        weights: ``E x n`` representer weights of the present laws.
        sensitivities: ``E x n x m``.
        features: The mean's derivatives in its coefficients, by name.
        errors: What the uncertain conditions do to the readings.
        coefficients: The mean's, under the hyperparameters of that moment.
        predicted: The readings that the present state and datums give.
    """

    def __init__(self, blocks: Blocks, data: TrainingData, flow: Flow, errors: ConditionErrors):
        self.blocks, self.edges, self.data, self.flow = blocks, (edges := blocks.edges), data, flow
        self.power_law = power_law_of(edges.mean_module)
        with torch.no_grad():
            self.weights = blocks.weights()
            self.residuals = blocks.kernel_times(self.weights)
            self.laws = blocks.laws(self.weights)
            groups = errors.groups(data.conditions, trained=True)
            imposed, datums = shifts(groups, data.conditions)
            if data.conditions.regulation is None:
                response = self.laws(edges.inputs)
            else:
                response = Balance(self.laws, data.conditions.shifted(imposed)).respond(flow.potentials)[1]
            self.tangent = Tangent.of(data.network, response)
            loads = loads_of(groups, data.network)
            self.sensitivities, on_loads = self.tangent.influences(data.sensors, loads, read=True)
            self.errors = ErrorEffects(errors, groups, data, loads, on_loads)
            self.features = edges.mean_module.features(edges.inputs)
            self._constraints = self.sensitivities.permute(1, 2, 0).contiguous()
            self._operator = constraint_operator(self._constraints, len(self._constraints))
            # New hyperparameters part the latent fluxes anew into laws and strays, so the flow lags a little behind.
            lag = self.effect((response.fluxes - flow.fluxes).unsqueeze(-1))[:, 0]
            self.predicted = data.read(flow.potentials, flow.fluxes) + data.at_gauges(datums) + lag
            self.coefficients = edges.mean_module.coefficients()
            shared = [name for name, coefficient in self.coefficients.items() if coefficient.shared]
            self.shared_effects = {name: self.effect(self.features[name]) for name in shared}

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
        """What the present laws and errors add to the readings, over the prior mean."""
        fluxes = self.residuals
        for name, coefficient in self.coefficients.items():
            fluxes = fluxes + coefficient.expand(self.features[name], coefficient.value - coefficient.centre)
        return self.effect(fluxes.unsqueeze(-1)).squeeze(-1) + self.errors.effect(self.errors.values)

    @cached_property
    def squared_norm(self) -> Tensor:
        """The squared RKHS norm of all present laws together, the mean's coefficients and the errors included."""
        total = (self.weights * self.residuals).sum() + self.errors.squared_norm(self.errors.values)
        return total + sum(((c.value - c.centre) / c.std).square().sum() for c in self.coefficients.values())

    @torch.no_grad()
    def held_blocks(self) -> Tensor:
        """The ``n x m x m`` covariances that act as noise in a step: the nugget's, and the held passing errors'."""
        constraints = self._constraints * self.data.seen.mT.unsqueeze(-1)
        strays = (constraints * self.blocks.nugget.mT.unsqueeze(-2)) @ constraints.mT
        return strays + self.errors.passing(self.errors.held)

    def edge_patterns(self, factor: ReadingFactor, residual: Tensor) -> Tensor:
        return edge_patterns(factor, residual, self.sensitivities, self.features["deviation"][..., 0])

    def shared_root(self) -> Tensor:
        """:math:`U`, at the present hyperparameters."""
        coefficients = self.edges.mean_module.coefficients()
        return torch.cat([effect * coefficients[name].std for name, effect in self.shared_effects.items()], -1)

    def own_root(self, shares: Tensor | None = None, features: dict[str, Tensor] | None = None) -> Tensor:
        """The ``E x n x k`` root of what each edge's own coefficients add to :math:`K`, here or at other inputs."""
        coefficients, features = self.edges.mean_module.coefficients().items(), features or self.features
        if shares is not None:
            features = features | {"deviation": features["deviation"] * shares.sqrt()[:, None, None]}
        return torch.cat([c.root(features[name]) for name, c in coefficients if not c.shared], -1)

    def prior(self, blocks: Blocks | None = None, shares: Tensor | None = None) -> ReadingPrior:
        """The noise-free readings, differentiable in the hyperparameters.

        Args:
            blocks: In place of the linearisation's own.
            shares: For each edge, a factor on the prior variance of its log conductance.
        """
        data, blocks, mean = self.data, blocks or self.blocks, self.predicted - self.departure
        own, shared, seen = self.own_root(shares), self.shared_root(), data.seen.flatten()
        passing = self.errors.passing(self.errors.groups)
        if isinstance(blocks, AnchoredBlocks):
            shared = data.unstack(torch.cat([shared, *self.errors.lasting_roots().values()], -1)).transpose(0, 1)
            design = Design(self._constraints * data.seen.mT.unsqueeze(-1), torch.cat([blocks.kernel, own], -1), shared)
            constraints = MaskedLinearOperator(self._operator, seen, seen.new_ones(self.weights.numel()))
            return WeightSpacePrior(data, mean, design, blocks.nugget, constraints, passing)
        covariance: LinearOperator = SchurComplement(blocks.plus(own), self._constraints)
        if not seen.all():
            covariance = MaskedLinearOperator(covariance, seen, seen)
        errors = map(DenseLinearOperator, [spread_blocks(data, passing), *self.errors.lasting_covariances()])
        return ReadingPrior(data, mean, SumLinearOperator(covariance, RootLinearOperator(shared), *errors))
