"""What the groups of uncertain conditions do to the training readings, to first order."""

import copy
from collections.abc import Collection, Iterable, Mapping
from typing import Self

import torch
from torch import Tensor

from gpgraph.data.scaled import TrainingData
from gpgraph.inference.condition_errors import ConditionErrors
from gpgraph.inference.error_groups import Group
from gpgraph.linalg import gaussian


class ErrorEffects:
    r"""The readings' derivatives :math:`J` in each group's variables, and the covariance that follows from them.

    A systematic group adds :math:`\sigma^2 J J^\top` to the readings' covariance. A random one adds such a block for
    each snapshot. The covariance is differentiable in the prior scales :math:`\sigma`, which are read on construction.

    Args:
        errors: The module that holds the prior scales.
        groups: The groups, with their values where the network is linearised.
        data: The training data.
        on_errors: The sensors' ``k x n x m`` derivatives in each group's variables.

    Attributes:
        values: The variables of the groups that the fit optimises, by group.
        held: The names of the other groups, which it holds at 0 and integrates out.
        noisy: The names of all groups but the gaps, which are no noise.
        variances: :math:`\sigma^2`, by group.
    """

    def __init__(
        self, errors: ConditionErrors, groups: dict[str, Group], data: TrainingData, on_errors: dict[str, Tensor]
    ):
        self.errors = errors
        self.data = data
        self.groups = groups
        self.values = {name: group.value for name, group in groups.items() if group.value is not None}
        self.held = [name for name in groups if name not in self.values]
        self.noisy = [name for name in groups if name != "gaps"]
        self.variances = self._variances()

        self._columns: dict[str, Tensor] = {}  # J of the systematic groups, readings x k
        self._grams: dict[str, Tensor] = {}  # their J J^T, formed when first needed
        self._blocks: dict[str, Tensor] = {}  # J J^T of the random groups, n x m x m
        self._influences: dict[str, Tensor] = {}  # J of the random groups that are optimised, k x n x m
        for name, group in groups.items():
            influence = on_errors[name]
            if group.systematic:
                self._columns[name] = data.stack(influence.permute(2, 1, 0))
                continue
            by_snapshot = (influence * data.seen.mT).transpose(0, 1)
            self._blocks[name] = by_snapshot.mT @ by_snapshot
            if name in self.values:
                self._influences[name] = influence

    def renewed(self) -> Self:
        """A copy with the prior scales as they are now."""
        other = copy.copy(self)
        other.variances = self._variances()
        return other

    def _variances(self) -> dict[str, Tensor]:
        return {name: std.square() for name, std in self.errors.stds(self.groups).items()}

    def effect(self, changes: Mapping[str, Tensor]) -> Tensor:
        """The change of each reading for changes of the :attr:`values`."""
        total = torch.zeros_like(self.data.readings)
        for name in self.values:
            if name in self._columns:
                total = total + self._columns[name] @ changes[name][:, 0]
            else:
                table = (self._influences[name] * changes[name].unsqueeze(-1)).sum(0)
                total = total + self.data.stack(table.mT)
        return total

    def adjoint(self, multipliers: Tensor) -> dict[str, Tensor]:
        """The transpose of :meth:`effect`: from a multiplier for each reading to one for each of the :attr:`values`."""
        table = self.data.unstack(multipliers).mT
        by_group = {}
        for name in self.values:
            if name in self._columns:
                by_group[name] = multipliers @ self._columns[name]
            else:
                by_group[name] = (self._influences[name] * table).sum(-1)
        return by_group

    def unit_products(self, multipliers: Tensor) -> dict[str, Tensor]:
        """Each group's covariance of the readings at a prior scale of 1, times the multipliers."""
        table = self.data.unstack(multipliers).mT.unsqueeze(-1)
        systematic = {name: columns @ (multipliers @ columns) for name, columns in self._columns.items()}
        random = {name: self.data.stack((blocks @ table)[..., 0].mT) for name, blocks in self._blocks.items()}
        return systematic | random

    def systematic_roots(self, names: Collection[str] | None = None) -> dict[str, Tensor]:
        r""":math:`\sigma J`, as ``readings x k``; of all systematic groups, or of those among the ``names``."""
        chosen = [name for name in self._columns if names is None or name in names]
        return {name: self._columns[name] * self.variances[name].sqrt() for name in chosen}

    def systematic_covariances(self, names: Collection[str]) -> list[Tensor]:
        r""":math:`\sigma^2 J J^\top`, as ``readings x readings``, of the systematic groups among the ``names``."""
        if not self._grams:  # filled in place, since renewed copies share it
            self._grams.update((name, gaussian.gram(columns)) for name, columns in self._columns.items())
        return [self.variances[name] * gram for name, gram in self._grams.items() if name in names]

    @torch.no_grad()
    def squared_norm(self, values: Mapping[str, Tensor]) -> float:
        """The squared Mahalanobis norm, under their prior, of ``values`` for the optimised groups."""
        return sum(float(values[name].square().sum() / self.variances[name]) for name in self.values)

    def random_blocks(self, names: Iterable[str]) -> Tensor:
        """The ``n x m x m`` covariances of the random groups among the ``names``, summed."""
        sensors, snapshots = self.data.seen.shape
        total = self.data.readings.new_zeros(()).expand(snapshots, sensors, sensors)
        for name in names:
            if name in self._blocks:
                total = total.addcmul(self.variances[name], self._blocks[name])
        return total
