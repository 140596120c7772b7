"""What the groups of uncertain conditions do to the training readings, to first order."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property

import torch
from torch import Tensor

from gpgraph.inputs.scaled import TrainingData
from gpgraph.solvers.loads import Loads
from gpgraph.uncertain.errors import ConditionErrors
from gpgraph.uncertain.groups import Group


class ErrorEffects:
    r"""A lasting group adds :math:`\sigma^2 J J^\top` to the readings' covariance; a passing one, a block a snapshot.

    Whatever holds a :math:`\sigma` takes it as it is at the call, and is differentiable in it.

    Args:
        errors: The spreads.
        groups: As they are where the network is linearised.
        data: The training data.
        loads: Those of the groups.
        on_loads: The sensors' ``loads x n x m`` derivatives.

    Attributes:
        values: Those of the groups that the fit climbs on.
        held: The other groups, which it holds at 0.
        noisy: All but the gaps, which are no noise.
        muted: The spreads that count as 0.
    """

    def __init__(
        self, errors: ConditionErrors, groups: dict[str, Group], data: TrainingData, loads: Loads, on_loads: Tensor
    ):
        self.errors, self.data, self.groups = errors, data, groups
        self.values = {name: group.value for name, group in self.groups.items() if group.value is not None}
        self.held, self.noisy = [n for n in groups if n not in self.values], [n for n in groups if n != "gaps"]
        self.muted: Collection[str] = ()
        self._first_variances = self.variances()
        self._columns, self._blocks, self._influences = {}, {}, {}
        for name, group in self.groups.items():
            influence = group.influence(on_loads[loads.places(group.rows)])
            if group.lasting:
                self._columns[name] = data.stack(influence.permute(2, 1, 0))
                continue
            by_snapshot = (influence * data.seen.mT).transpose(0, 1)
            self._blocks[name] = by_snapshot.mT @ by_snapshot
            if name in self.values:
                self._influences[name] = influence

    def variances(self) -> dict[str, Tensor]:
        stds = self.errors.stds(self.groups).items()
        return {name: std.square() * (self.groups[name].spread not in self.muted) for name, std in stds}

    def effect(self, changes: Mapping[str, Tensor]) -> Tensor:
        """The change of each reading for changes of the :attr:`values`."""
        total = torch.zeros_like(self.data.readings)
        for name in self.values:
            if name in self._columns:
                total = total + self._columns[name] @ changes[name][:, 0]
            else:
                total = total + self.data.stack(torch.einsum("knm,kn->mn", self._influences[name], changes[name]))
        return total

    def contract(self, multipliers: Tensor) -> dict[str, Tensor]:
        """The adjoint of :meth:`effect`."""
        found = {name: (multipliers @ columns).unsqueeze(-1) for name, columns in self._columns.items()}
        table = self.data.unstack(multipliers)
        return found | {name: torch.einsum("knm,mn->kn", part, table) for name, part in self._influences.items()}

    def unit_products(self, multipliers: Tensor) -> dict[str, Tensor]:
        """Each group's covariance of the readings at a unit spread, times the multipliers."""
        table = self.data.unstack(multipliers).mT.unsqueeze(-1)
        lasting = {name: columns @ (multipliers @ columns) for name, columns in self._columns.items()}
        return lasting | {name: self.data.stack((part @ table)[..., 0].mT) for name, part in self._blocks.items()}

    def lasting_roots(self) -> dict[str, Tensor]:
        r""":math:`\sigma J`, as ``readings x k``."""
        variances = self.variances()
        return {name: columns * variances[name].sqrt() for name, columns in self._columns.items()}

    def lasting_covariances(self) -> list[Tensor]:
        variances = self.variances()
        return [variances[name] * gram for name, gram in self._grams.items()]

    def squared_norm(self, values: Mapping[str, Tensor]) -> float:
        return sum(float(values[name].square().sum() / self._first_variances[name]) for name in self.values)

    def passing(self, names: Iterable[str]) -> Tensor:
        """The sum of those groups' ``n x m x m`` blocks. Lasting groups have none."""
        variances, (sensors, snapshots) = self.variances(), self.data.seen.shape
        nothing = self.data.readings.new_zeros(snapshots, sensors, sensors)
        return sum((variances[name] * self._blocks[name] for name in names if name in self._blocks), nothing)

    @cached_property
    def _grams(self) -> dict[str, Tensor]:
        return {name: columns @ columns.mT for name, columns in self._columns.items()}
