"""The Gaussian model of the readings that holds near the present laws."""

import copy
from collections.abc import Collection
from functools import cached_property
from typing import Self

import torch
from linear_operator.operators import (
    DenseLinearOperator,
    LinearOperator,
    MaskedLinearOperator,
    RootLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.flow.newton import Flow
from gpgraph.flow.tangent import Tangent
from gpgraph.inference.condition_errors import ConditionErrors
from gpgraph.inference.error_groups import propagate, shifts
from gpgraph.laws.balance import Balance
from gpgraph.laws.conditioning import ConditionedEdges
from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.mean import Coefficient
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.linalg.evidence import ReadingFactor, ReadingPrior, blocks_as_matrix, edge_patterns
from gpgraph.linalg.schur import SchurComplement, constraint_operator
from gpgraph.linalg.woodbury import Design
from gpgraph.steady.error_effects import ErrorEffects
from gpgraph.steady.weight_space import WeightSpacePrior

Coefficients = dict[str, Coefficient]


class Linearisation:
    r"""The readings as a linear function of the edges' fluxes and of the mean's coefficients.

    With the inner potentials eliminated, the balance at the vertices leaves the constraints :math:`C`: the
    sensitivities of the readings to each edge's flux. The readings then have covariance :math:`C K C^\top + U U^\top`.
    :math:`K` holds each edge's kernel, nugget and own coefficients, and :math:`U` the coefficients that edges share.
    The errors of the conditions add to it.

    Attributes:
        conditioned: The edge GP, conditioned on its latent data.
        tangent: The linearised balance.
        residuals: ``E x n``: the kernel's part of the present laws.
        weights: ``E x n`` representer weights of the present laws.
        sensitivities: ``E x n x m``.
        coefficients: The mean's, under the hyperparameters of that moment.
        own_features: The fluxes' ``E x n x k`` derivatives in each edge's own coefficients.
        shared_effects: The readings' derivatives in the shared ones, by name.
        errors: What the uncertain conditions do to the readings.
        predicted: The readings that the present state and datums give.
    """

    def __init__(self, edges: EdgeGP, is_low_rank: bool, data: TrainingData, flow: Flow, errors: ConditionErrors):
        self.edges = edges
        self.data = data
        self.flow = flow
        self._is_complete = len(data.readings) == data.seen.numel()
        self.power_law = power_law_of(edges.mean_module)
        self.coefficients = edges.mean_module.coefficients()
        with torch.no_grad():
            features = edges.mean_module.features(edges.inputs)
            mean = features["deviation"][..., 0] if edges.mean_module is self.power_law else None
            self.own_features, shared = self._stacked_features(features, edges.log_factors.exp())
        self.conditioned = conditioned = ConditionedEdges(edges, is_low_rank, mean)
        with torch.no_grad():
            self.weights = conditioned.weights
            self.residuals = conditioned.kernel_times(self.weights)
            self.laws = conditioned.laws(self.weights)
            groups = errors.groups(data.conditions, trained=True)
            imposed, datums = shifts(groups, data.conditions)
            if data.conditions.regulation is None:
                response = self.laws(edges.inputs)
            else:
                response = Balance(self.laws, data.conditions.shifted(imposed)).respond(flow.potentials)[1]
            self.tangent = Tangent.of(data.network, response)
            self.sensitivities, on_errors = propagate(self.tangent, groups, data.sensors, read=True)
            self._constraints = self.sensitivities.permute(1, 2, 0).contiguous()
            self._operator = constraint_operator(self._constraints, len(self._constraints))
            self._adjoint = self._operator.mT
            # New hyperparameters part the latent fluxes anew into laws and strays, so the flow lags a little behind.
            lag = self.effect((response.fluxes - flow.fluxes).unsqueeze(-1))[:, 0]
            self.predicted = data.read(flow.potentials, flow.fluxes) + data.at_gauges(datums) + lag
            self._shared = self.effect(shared)
            widths = [len(c.value) for c in self.coefficients.values() if c.shared]
            names = [name for name, coefficient in self.coefficients.items() if coefficient.shared]
            self.shared_effects = dict(zip(names, self._shared.split(widths, -1), strict=True))
        self.errors = ErrorEffects(errors, groups, data, on_errors)

    def under(self, conditioned: ConditionedEdges) -> Self:
        """About the same laws, but with this edge GP and the other hyperparameters as they are now."""
        other = copy.copy(self)
        other.conditioned = conditioned
        other.coefficients = self.edges.mean_module.coefficients()
        other.errors = self.errors.renewed()
        for name in ("stds", "held_blocks", "squared_norm"):
            vars(other).pop(name, None)
        return other

    @property
    def law_fluxes(self) -> Tensor:
        """The fluxes' ``E x n`` derivatives in the edges' log conductances."""
        return self.own_features[..., 0]

    def features(self, inputs: Tensor, bend: Tensor) -> tuple[Tensor, Tensor]:
        """The fluxes' derivatives in the own and the shared coefficients, given those in the mean as ``bend``."""
        return self._stacked_features(self.edges.mean_module.features(inputs), bend)

    def _stacked_features(self, found: dict[str, Tensor], bend: Tensor) -> tuple[Tensor, Tensor]:
        coefficients = self.coefficients.items()
        bend = bend.unsqueeze(-1)
        own, shared = ([found[name] for name, c in coefficients if c.shared is shared] for shared in (False, True))
        return torch.cat(own, -1) * bend, torch.cat(shared, -1) * bend

    def stacked(self, part: str, coefficients: Coefficients | None = None) -> tuple[Tensor, Tensor]:
        """An attribute of the coefficients: ``E x k`` of the own ones, and ``s`` of the shared ones."""
        own = []
        shared = []
        for coefficient in (coefficients or self.coefficients).values():
            values = getattr(coefficient, part).expand_as(coefficient.value)
            shared.append(values) if coefficient.shared else own.append(values.reshape(len(values), -1))
        return torch.cat(own, 1), torch.cat(shared)

    def assign(self, own: Tensor, shared: Tensor) -> None:
        """Give the mean these :meth:`stacked` values."""
        for values, is_shared in ((own, False), (shared, True)):
            targets = [c.value for c in self.coefficients.values() if c.shared is is_shared]
            widths = [len(target) if is_shared else target.numel() // len(target) for target in targets]
            for target, part in zip(targets, values.split(widths, -1), strict=True):
                target.copy_(part.view_as(target))

    def limits(self) -> list[Tensor]:
        """How far a step may move each of the ``k`` own and the ``s`` shared coefficients, and the latter's bounds."""
        own = []
        shared = []
        for c in self.coefficients.values():
            if c.shared:
                shared += [(c.max_step, *(c.bounds or (-torch.inf, torch.inf)))] * len(c.value)
            else:
                own += [c.max_step] * (c.value.numel() // len(c.value))
        return [self.weights.new_tensor(own), *self.weights.new_tensor(shared).mT]

    def effect(self, changes: Tensor) -> Tensor:
        """:math:`C`: from ``E x n x k`` changes of flux to ``readings x k``."""
        product = self._operator._matmul(changes.flatten(0, 1).contiguous())
        return product if self._is_complete else self.data.stack(product.view(*self.data.seen.shape, -1))

    def effect_adjoint(self, multipliers: Tensor) -> Tensor:
        r""":math:`C^\top`: from ``readings x k`` to ``E x n x k``."""
        whole = multipliers if self._is_complete else self.data.unstack(multipliers).flatten(0, 1)
        return self._adjoint._matmul(whole).view(*self.weights.shape, -1)

    def times(self, fluxes: Tensor, own: Tensor, shared: Tensor) -> Tensor:
        """What changes of the ``E x n`` fluxes and of the :meth:`stacked` coefficients do to the readings."""
        changes = fluxes.unsqueeze(-1) + (self.own_features * own.unsqueeze(1)).sum(-1, keepdim=True)
        return self.effect(changes)[:, 0].addmv_(self._shared, shared)

    def adjoint(self, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """That of :meth:`times`."""
        weights = self.effect_adjoint(multipliers.unsqueeze(-1))
        return weights[..., 0], (self.own_features * weights).sum(1), multipliers @ self._shared

    @cached_property
    def stds(self) -> tuple[Tensor, Tensor]:
        return self.stacked("std")

    @cached_property
    def values(self) -> tuple[Tensor, Tensor]:
        return self.stacked("value")

    @cached_property
    @torch.no_grad()
    def away(self) -> list[Tensor]:
        """The :meth:`stacked` coefficients less their prior means."""
        return [value - centre for value, centre in zip(self.values, self.stacked("centre"), strict=True)]

    @cached_property
    @torch.no_grad()
    def departure(self) -> Tensor:
        """What the present laws and errors add to the readings, over the prior mean."""
        return self.times(self.residuals, *self.away) + self.errors.effect(self.errors.values)

    @cached_property
    @torch.no_grad()
    def squared_norm(self) -> Tensor:
        """The squared RKHS norm of all present laws together, the mean's coefficients and the errors included."""
        total = (self.weights * self.residuals).sum() + self.errors.squared_norm(self.errors.values)
        return total + sum((away / std).square().sum() for away, std in zip(self.away, self.stds, strict=True))

    @cached_property
    @torch.no_grad()
    def held_blocks(self) -> Tensor:
        """The ``n x m x m`` covariances that act as noise in a step: the nugget's, and the held random errors'."""
        return self._strays(self.conditioned.nugget) + self.errors.random(self.errors.held)

    def edge_patterns(self, factor: ReadingFactor, residual: Tensor) -> Tensor:
        return edge_patterns(factor, residual, self.sensitivities, self.law_fluxes)

    def own_stds(self, shares: Tensor | None) -> Tensor:
        """``E x k``, with ``shares`` as factors on the prior variance of each edge's log conductance."""
        own = self.stds[0]
        return own if shares is None else torch.cat([own[:, :1] * shares.sqrt().unsqueeze(-1), own[:, 1:]], 1)

    def shared_root(self) -> Tensor:
        """:math:`U`."""
        return self._shared * self.stds[1]

    def prior(self, shares: Tensor | None = None, muted: Collection[str] = ()) -> ReadingPrior:
        """The noise-free readings, differentiable in the hyperparameters.

        Args:
            shares: See :meth:`own_stds`.
            muted: The errors' spreads to take as 0.
        """
        data = self.data
        conditioned = self.conditioned
        mean = self.predicted - self.departure
        errors = self.errors
        own = self.own_features * self.own_stds(shares).unsqueeze(1)
        shared = self.shared_root()
        heard = [name for name, group in errors.groups.items() if group.prior_scale not in muted]
        seen = data.seen.flatten()
        random = errors.random(heard)
        if conditioned.basis is not None:
            shared = data.unstack(torch.cat([shared, *errors.systematic_roots(heard).values()], -1)).transpose(0, 1)
            design = Design(self._read_constraints, torch.cat([conditioned.root, own], -1), shared)
            constraints = MaskedLinearOperator(self._operator, seen, seen.new_ones(self.weights.numel()))
            strays = self._strays(conditioned.nugget) + random
            return WeightSpacePrior(data, mean, design, conditioned.nugget, constraints, random, strays)
        covariance: LinearOperator = SchurComplement(conditioned.plus(own), self._constraints)
        if not self._is_complete:
            covariance = MaskedLinearOperator(covariance, seen, seen)
        of_errors = DenseLinearOperator(sum(errors.systematic_covariances(heard), blocks_as_matrix(data, random)))
        return ReadingPrior(data, mean, SumLinearOperator(covariance, RootLinearOperator(shared), of_errors))

    @cached_property
    def _read_constraints(self) -> Tensor:
        """With 0 in the gaps."""
        return self._constraints if self._is_complete else self._constraints * self.data.seen.mT.unsqueeze(-1)

    def _strays(self, nugget: Tensor) -> Tensor:
        return (self._read_constraints * nugget.mT.unsqueeze(-2)) @ self._read_constraints.mT
