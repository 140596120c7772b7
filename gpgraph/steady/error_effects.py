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
    r"""A systematic group adds :math:`\sigma^2 J J^\top` to the readings' covariance; a random one, a block a snapshot.

    It is differentiable in the spreads :math:`\sigma`, which it takes as they are when it is made.

    Args:
        errors: The spreads.
        groups: As they are where the network is linearised.
        data: The training data.
        on_errors: The sensors' ``k x n x m`` derivatives in each group's variables.

    Attributes:
        values: Those of the groups that the fit climbs on.
        held: The other groups, which it holds at 0.
        noisy: All but the gaps, which are no noise.
        variances: Those of each group's variables.
    """

    def __init__(
        self, errors: ConditionErrors, groups: dict[str, Group], data: TrainingData, on_errors: dict[str, Tensor]
    ):
        self.errors = errors
        self.data = data
        self.groups = groups
        self.values = {name: group.value for name, group in self.groups.items() if group.value is not None}
        self.held = [n for n in groups if n not in self.values]
        self.noisy = [n for n in groups if n != "gaps"]
        self.variances = self._variances()
        self._grams: dict[str, Tensor] = {}
        self._columns = {}
        self._blocks = {}
        self._influences = {}
        for name, group in self.groups.items():
            influence = on_errors[name]
            if group.systematic:
                self._columns[name] = data.stack(influence.permute(2, 1, 0))
                continue
            by_snapshot = (influence * data.seen.mT).transpose(0, 1)
            self._blocks[name] = by_snapshot.mT @ by_snapshot
            if name in self.values:
                self._influences[name] = influence

    def renewed(self) -> Self:
        """With the spreads as they are now."""
        (other := copy.copy(self)).variances = self._variances()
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
                total = total + self.data.stack((self._influences[name] * changes[name].unsqueeze(-1)).sum(0).mT)
        return total

    def adjoint(self, multipliers: Tensor) -> dict[str, Tensor]:
        """That of :meth:`effect`."""
        table = self.data.unstack(multipliers).mT
        found = {}
        for name in self.values:
            if name in self._columns:
                found[name] = multipliers @ self._columns[name]
            else:
                found[name] = (self._influences[name] * table).sum(-1)
        return found

    def unit_products(self, multipliers: Tensor) -> dict[str, Tensor]:
        """Each group's covariance of the readings at a unit spread, times the multipliers."""
        table = self.data.unstack(multipliers).mT.unsqueeze(-1)
        systematic = {name: columns @ (multipliers @ columns) for name, columns in self._columns.items()}
        return systematic | {name: self.data.stack((part @ table)[..., 0].mT) for name, part in self._blocks.items()}

    def systematic_roots(self, names: Collection[str] | None = None) -> dict[str, Tensor]:
        r""":math:`\sigma J`, as ``readings x k``; of all systematic groups, or of those among the ``names``."""
        chosen = [name for name in self._columns if names is None or name in names]
        return {name: self._columns[name] * self.variances[name].sqrt() for name in chosen}

    def systematic_covariances(self, names: Collection[str]) -> list[Tensor]:
        if not self._grams:
            self._grams.update((name, gaussian.gram(columns)) for name, columns in self._columns.items())
        return [self.variances[name] * gram for name, gram in self._grams.items() if name in names]

    @torch.no_grad()
    def squared_norm(self, values: Mapping[str, Tensor]) -> float:
        return sum(float(values[name].square().sum() / self.variances[name]) for name in self.values)

    def random(self, names: Iterable[str]) -> Tensor:
        """The sum of those groups' ``n x m x m`` blocks. Systematic groups have none."""
        sensors, snapshots = self.data.seen.shape
        nothing = self.data.readings.new_zeros(snapshots, sensors, sensors)
        return sum((self.variances[name] * self._blocks[name] for name in names if name in self._blocks), nothing)
