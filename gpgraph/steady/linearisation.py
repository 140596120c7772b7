"""The Gaussian model of the readings that holds near the present laws."""

import copy
from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple, Self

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
from gpgraph.flow.tangent import Response, Tangent
from gpgraph.inference.condition_errors import ConditionErrors
from gpgraph.inference.error_groups import Group, propagate, shifts
from gpgraph.laws.balance import Balance
from gpgraph.laws.conditioning import ConditionedEdges
from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.guesses import Coefficient
from gpgraph.laws.inducing import FULL_RANK, InducingBasis, principal_directions
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.laws.trends import KernelTrend
from gpgraph.linalg import gaussian
from gpgraph.linalg.evidence import ReadingFactor, ReadingPrior, blocks_as_matrix
from gpgraph.linalg.schur import SchurComplement, constraint_operator
from gpgraph.linalg.woodbury import Design
from gpgraph.steady.error_effects import ErrorEffects
from gpgraph.steady.second_order import remainder_variances
from gpgraph.steady.weight_space import LastWhitened, LocalErrors, WeightSpacePrior
from gpgraph.utils import chunks

Coefficients = dict[str, Coefficient]


class Stacked(NamedTuple):
    """A quantity for each of the mean's coefficients.

    Attributes:
        per_edge: ``E x k``, for those that belong to single edges. The first column is for the log conductance.
        shared: ``s``, for those that edges share.
    """

    per_edge: Tensor
    shared: Tensor


class Limits(NamedTuple):
    """How far the mean's coefficients may move.

    Attributes:
        per_edge_step: The trust radii of the ``k`` coefficients that each edge has.
        shared_step: The trust radii of the ``s`` shared coefficients.
        low: The least values of the shared coefficients.
        high: Their greatest values.
    """

    per_edge_step: Tensor
    shared_step: Tensor
    low: Tensor
    high: Tensor


class Linearisation:
    r"""The readings as a linear function of the edges' fluxes and of the mean's coefficients.

    With the inner potentials eliminated, the balance at the vertices leaves the constraints :math:`C`: the
    sensitivities of the readings to each edge's flux. The readings then have covariance :math:`C K C^\top + U U^\top`.
    :math:`K` holds each edge's kernel, nugget and per-edge coefficients, and :math:`U` the coefficients that edges
    share. The errors of the conditions add to it.

    Attributes:
        conditioned: The edge GP, conditioned on its latent data.
        tangent: The linearised balance.
        laws: The present laws.
        residuals: ``E x n``: the kernel's part of the present laws.
        weights: ``E x n`` representer weights of the present laws.
        sensitivities: The sensors' ``E x n x m`` derivatives in the edges' fluxes.
        coefficients: The mean's coefficients by name, under the hyperparameters of that moment.
        per_edge_features: The fluxes' ``E x n x k`` derivatives in the per-edge coefficients.
        shared_effects: The readings' derivatives in the shared coefficients, by name.
        error_effects: What the uncertain conditions do to the readings.
        remainder: The ``E x n`` variances that stand for what the tangent misses of the random errors, if there are any
            and if it ``is_second_order``.
        predicted: The readings that the present state and datums give.
    """

    def __init__(
        self,
        edges: EdgeGP,
        rank: int,
        data: TrainingData,
        flow: Flow,
        errors: ConditionErrors,
        is_second_order: bool,
    ):
        self.edges = edges
        self.data = data
        self.flow = flow
        self.is_second_order = is_second_order
        self._is_complete = len(data.readings) == data.seen.numel()
        self.power_law = power_law_of(edges.mean_module)
        self.coefficients = edges.mean_module.coefficients()

        with torch.no_grad():
            is_power_law = edges.mean_module is self.power_law
            bases = self.power_law.trend_bases() if is_power_law else {}
            features = edges.mean_module.features(edges.inputs, **({"with_trends": False} if bases else {}))
            # A power law is its own derivative in the log conductance, which spares evaluating it.
            mean = features["deviation"][..., 0] if is_power_law else None
            gains = edges.log_factors.exp().unsqueeze(-1)
            per_edge = [features[name] for name, each in self.coefficients.items() if not each.shared]
            self.per_edge_features = torch.cat(per_edge, -1) * gains
        self.conditioned = ConditionedEdges(edges, rank, mean)

        with torch.no_grad():
            self.weights = self.conditioned.weights
            self.residuals = self.conditioned.kernel_times(self.weights)
            self.laws = self.conditioned.laws(self.weights)

            groups = errors.groups(data.conditions, trained=True)
            imposed, datums = shifts(groups, data.conditions)
            response = self._response(imposed)
            self.tangent = Tangent.of(data.network, response)
            self.sensitivities, on_errors = propagate(self.tangent, groups, data.sensors, read=True)
            self._constraints = self.sensitivities.permute(1, 2, 0).contiguous()  # n x m x E
            self._operator = constraint_operator(self._constraints, len(self._constraints))
            self._adjoint = self._operator.mT
            self._last_whitened = LastWhitened(self._read_constraints)

            # New hyperparameters split the latent fluxes anew into laws and nugget, so the flow lags a little behind.
            lag = self.effect((response.fluxes - flow.fluxes).unsqueeze(-1))[:, 0]
            self.predicted = data.read(flow.potentials, flow.fluxes) + errors.reading_errors(data, datums) + lag

            widths = {name: len(each.value) for name, each in self.coefficients.items() if each.shared}
            plain = {name: width for name, width in widths.items() if name not in bases}
            of_plain = self.effect(torch.cat([features[name] for name in plain], -1) * gains)
            effects = dict(zip(plain, of_plain.split(list(plain.values()), -1), strict=True))
            effects |= {name: self.conductance_effects(basis) for name, basis in bases.items()}
            self.shared_effects = {name: effects[name] for name in widths}
            self._shared_columns = torch.cat(list(self.shared_effects.values()), -1)  # readings x s

            self.remainder = None
            if is_second_order:
                stds = errors.stds(groups)
                self.remainder = remainder_variances(
                    self.tangent, groups, stds, self.power_law, edges.inputs, flow.fluxes, data.conditions.shares
                )
            if self.remainder is not None:
                groups["remainder"] = Group.without_loads()
                on_errors["remainder"] = self.sensitivities * self.remainder.sqrt().unsqueeze(-1)
        persistent, on_persistent = errors.persistent_groups(data)
        self.error_effects = ErrorEffects(errors, groups | persistent, data, on_errors | on_persistent)

    def _response(self, imposed: Tensor) -> Response:
        """The laws' fluxes and slopes in the training snapshots, whose conditions the errors shift by ``imposed``."""
        conditions = self.data.conditions
        if conditions.regulation is None:
            return self.laws(self.edges.inputs)
        _, response = Balance(self.laws, conditions.shifted(imposed)).respond(self.flow.potentials)
        return response

    def under(self, conditioned: ConditionedEdges) -> Self:
        """A copy about the same laws, but with this edge GP and the other hyperparameters as they are now."""
        other = copy.copy(self)
        other.conditioned = conditioned
        other.coefficients = self.edges.mean_module.coefficients()
        other.error_effects = self.error_effects.renewed()
        for cached in ("stds", "held_blocks", "squared_norm"):
            vars(other).pop(cached, None)
        if "_nugget_blocks" in vars(self) and not conditioned.nugget.equal(self.conditioned.nugget):
            del other._nugget_blocks  # noqa: SLF001
        return other

    @property
    def law_fluxes(self) -> Tensor:
        """The fluxes' ``E x n`` derivatives in the edges' log conductances."""
        return self.per_edge_features[..., 0]

    def features(self, inputs: Tensor, mean_gains: Tensor) -> tuple[Tensor, Tensor]:
        """The fluxes' derivatives in the per-edge and the shared coefficients, ``E x t x k`` and ``E x t x s``.

        ``mean_gains`` are the fluxes' ``E x t`` derivatives in the mean at these inputs.
        """
        features = self.edges.mean_module.features(inputs)
        per_edge = [features[name] for name, each in self.coefficients.items() if not each.shared]
        shared = [features[name] for name, each in self.coefficients.items() if each.shared]
        mean_gains = mean_gains.unsqueeze(-1)
        return torch.cat(per_edge, -1) * mean_gains, torch.cat(shared, -1) * mean_gains

    def stacked(self, attribute: str, coefficients: Coefficients | None = None) -> Stacked:
        """The ``"value"``, ``"centre"`` or ``"std"`` of all coefficients; by default of :attr:`coefficients`."""
        per_edge = []
        shared = []
        for coefficient in (coefficients or self.coefficients).values():
            values = getattr(coefficient, attribute).expand_as(coefficient.value)
            if coefficient.shared:
                shared.append(values)
            else:
                per_edge.append(values.reshape(len(values), -1))
        return Stacked(torch.cat(per_edge, 1), torch.cat(shared))

    def assign(self, per_edge: Tensor, shared: Tensor) -> None:
        """Give the mean's coefficients these :class:`Stacked` values."""
        for values, is_shared in ((per_edge, False), (shared, True)):
            targets = [each for each in self.coefficients.values() if each.shared is is_shared]
            parts = values.split([_width(target) for target in targets], -1)
            for target, part in zip(targets, parts, strict=True):
                target.value.copy_(part.view_as(target.value))

    def limits(self) -> Limits:
        """The coefficients' trust radii and bounds."""
        per_edge = []
        shared = []
        for coefficient in self.coefficients.values():
            if coefficient.shared:
                low, high = coefficient.bounds or (-torch.inf, torch.inf)
                shared += [(coefficient.trust_radius, low, high)] * _width(coefficient)
            else:
                per_edge += [coefficient.trust_radius] * _width(coefficient)
        return Limits(self.weights.new_tensor(per_edge), *self.weights.new_tensor(shared).mT)

    def effect(self, changes: Tensor) -> Tensor:
        """:math:`C`: from ``E x n x k`` changes of flux to ``readings x k``."""
        product = self._operator._matmul(changes.flatten(0, 1).contiguous())
        return product if self._is_complete else self.data.stack(product.view(*self.data.seen.shape, -1))

    def effect_adjoint(self, multipliers: Tensor) -> Tensor:
        r""":math:`C^\top`: from ``readings x k`` to ``E x n x k``."""
        with_gaps = multipliers if self._is_complete else self.data.unstack(multipliers).flatten(0, 1)
        return self._adjoint._matmul(with_gaps).view(*self.weights.shape, -1)

    def times(self, fluxes: Tensor, per_edge: Tensor, shared: Tensor) -> Tensor:
        """What changes of the ``E x n`` fluxes and of the :class:`Stacked` coefficients do to the readings."""
        of_per_edge = (self.per_edge_features * per_edge.unsqueeze(1)).sum(-1, keepdim=True)
        changes = fluxes.unsqueeze(-1) + of_per_edge
        return self.effect(changes)[:, 0].addmv_(self._shared_columns, shared)

    def adjoint(self, multipliers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The transpose of :meth:`times`: from a multiplier for each reading to ``E x n``, ``E x k`` and ``s``."""
        on_fluxes = self.effect_adjoint(multipliers.unsqueeze(-1))
        on_per_edge = (self.per_edge_features * on_fluxes).sum(1)
        on_shared = multipliers @ self._shared_columns
        return on_fluxes[..., 0], on_per_edge, on_shared

    @cached_property
    def stds(self) -> Stacked:
        """The coefficients' prior standard deviations."""
        return self.stacked("std")

    @cached_property
    def values(self) -> Stacked:
        """The coefficients' present values."""
        return self.stacked("value")

    @cached_property
    @torch.no_grad()
    def away(self) -> Stacked:
        """The coefficients less their prior means."""
        values = self.values
        centres = self.stacked("centre")
        return Stacked(values.per_edge - centres.per_edge, values.shared - centres.shared)

    @cached_property
    @torch.no_grad()
    def departure(self) -> Tensor:
        """What the present laws and errors add to the readings, over the prior mean."""
        of_laws = self.times(self.residuals, *self.away)
        return of_laws + self.error_effects.effect(self.error_effects.values)

    @cached_property
    @torch.no_grad()
    def squared_norm(self) -> Tensor:
        """The squared RKHS norm of all present laws together, the mean's coefficients and the errors included."""
        of_kernel = (self.weights * self.residuals).sum()
        of_errors = self.error_effects.squared_norm(self.error_effects.values)
        of_coefficients = sum((away / std).square().sum() for away, std in zip(self.away, self.stds, strict=True))
        return of_kernel + of_errors + of_coefficients

    @cached_property
    @torch.no_grad()
    def held_blocks(self) -> Tensor:
        """The ``n x m x m`` covariances that act as noise in a step: the nugget's, and the held random errors'."""
        return self._nugget_blocks + self.error_effects.random_blocks(self.error_effects.held)

    @torch.no_grad()
    def departure_of_laws(self) -> float:
        """The RMS of the kernel's part of the present laws, relative to each edge's typical flux."""
        return float((self.residuals / self.edges.covar_module.output_scale.unsqueeze(-1)).square().mean().sqrt())

    def edge_score_terms(self, factor: ReadingFactor, residual: Tensor) -> Tensor:
        r"""``2 x E``: :math:`a^\top S^{-1} a` and :math:`a^\top S^{-1} y`, for each log conductance's effect ``a``."""
        return factor.edge_score_terms(residual, self.sensitivities, self.law_fluxes)

    @torch.no_grad()
    def kernel_signals(self, noise: Tensor) -> Tensor:
        """For each principal component of the edges' kernels, its variance in a reading over the noise, on average."""
        edges = self.edges
        gains = self.conditioned.gains
        basis = InducingBasis(edges.covar_module, edges.inputs, gains, FULL_RANK[self.data.units.ends])
        features = basis.features(edges.inputs, gains)
        components = features @ principal_directions(features)
        variances = self.data.unstack(noise).mT + self.held_blocks.diagonal(0, 1, 2)
        precisions = variances.reciprocal().where(self.data.seen.mT, 0.0)
        of_fluxes = (precisions.unsqueeze(1) @ self._constraints.square())[:, 0].mT
        return (components.square() * of_fluxes.unsqueeze(-1)).sum((0, 1)) / len(noise)

    def per_edge_stds(self, variance_factors: Tensor | None) -> Tensor:
        """The ``E x k`` prior standard deviations, with any ``E`` factors on the variances of the log conductances."""
        stds = self.stds.per_edge
        if variance_factors is None:
            return stds
        of_conductances = stds[:, :1] * variance_factors.sqrt().unsqueeze(-1)
        return torch.cat([of_conductances, stds[:, 1:]], 1)

    def shared_root(self) -> Tensor:
        """:math:`U`, as ``readings x s``. It is differentiable in any kernel over the features."""
        trend = dict(self.power_law.trends).get("features")
        if not (isinstance(trend, KernelTrend) and trend.is_on and torch.is_grad_enabled()):
            return self._shared_columns * self.stds.shared
        effects = self.shared_effects | {"features.weights": self.conductance_effects(trend.present_basis())}
        return torch.cat(list(effects.values()), -1) * self.stds.shared

    def conductance_effects(self, changes: Tensor) -> Tensor:
        """From ``E x k`` changes of the log conductances to ``readings x k``."""
        fluxes = self.law_fluxes.mT.unsqueeze(1)

        def of_snapshots(rows: slice) -> Tensor:  # without an E x n x k table, which a large network cannot afford
            return (self._constraints[rows] * fluxes[rows]) @ changes

        effects = chunks.by_rows(of_snapshots, len(fluxes), self._constraints[0].numel(), changes)
        return self.data.stack(effects.transpose(0, 1))

    def prior(self, variance_factors: Tensor | None = None, muted: Collection[str] = ()) -> ReadingPrior:
        """The distribution of the noise-free readings, differentiable in the hyperparameters.

        Args:
            variance_factors: ``E`` factors on the prior variances of the log conductances.
            muted: The names of the groups of errors to take as absent.
        """
        mean = self.predicted - self.departure
        groups = [name for name in self.error_effects.groups if name not in muted]
        per_edge_root = self.per_edge_features * self.per_edge_stds(variance_factors).unsqueeze(1)
        if self.conditioned.basis is None:
            return self._function_space_prior(mean, per_edge_root, groups)
        return self._weight_space_prior(mean, per_edge_root, groups)

    def _function_space_prior(self, mean: Tensor, per_edge_root: Tensor, groups: list[str]) -> ReadingPrior:
        """:meth:`prior` with the exact kernel, and with the named ``groups`` of errors."""
        data = self.data
        shared_root = self.shared_root()
        error_blocks = self.error_effects.random_blocks(groups)

        of_edges: LinearOperator = SchurComplement(self.conditioned.plus(per_edge_root), self._constraints)
        if not self._is_complete:
            seen = data.seen.flatten()
            of_edges = MaskedLinearOperator(of_edges, seen, seen)
        of_errors = sum(self.error_effects.systematic_covariances(groups), blocks_as_matrix(data, error_blocks))
        covariance = SumLinearOperator(of_edges, RootLinearOperator(shared_root), DenseLinearOperator(of_errors))
        return ReadingPrior(data, mean, covariance)

    def _weight_space_prior(self, mean: Tensor, per_edge_root: Tensor, groups: list[str]) -> WeightSpacePrior:
        """:meth:`prior` through inducing points. The systematic errors among the ``groups`` are shared weights."""
        data = self.data
        conditioned = self.conditioned
        shared_root = self.shared_root()
        error_blocks = self.error_effects.random_blocks(groups)

        shared_root = torch.cat([shared_root, *self.error_effects.systematic_roots(groups).values()], -1)
        shared_root = data.unstack(shared_root).transpose(0, 1)  # n x m x s
        design = Design(self._read_constraints, torch.cat([conditioned.root, per_edge_root], -1), shared_root)

        seen = data.seen.flatten()
        constraints = MaskedLinearOperator(self._operator, seen, seen.new_ones(self.weights.numel()))
        local = LocalErrors(conditioned.nugget, self._nugget_blocks, error_blocks, self._last_whitened)
        return WeightSpacePrior(data, mean, design, constraints, local, conditioned.root.shape[-1])

    @cached_property
    def _read_constraints(self) -> Tensor:
        """The ``n x m x E`` blocks of :math:`C`, with 0 in the gaps."""
        return self._constraints if self._is_complete else self._constraints * self.data.seen.mT.unsqueeze(-1)

    @cached_property
    @torch.no_grad()
    def _nugget_blocks(self) -> Tensor:
        """The ``n x m x m`` covariances that the nugget gives the readings."""
        return gaussian.gram(self._read_constraints * self.conditioned.nugget.mT.sqrt().unsqueeze(-2))


def _width(coefficient: Coefficient) -> int:
    """How many columns it has among the :class:`Stacked` ones of its kind."""
    value = coefficient.value
    return len(value) if coefficient.shared else value.numel() // len(value)
