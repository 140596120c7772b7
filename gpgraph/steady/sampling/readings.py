"""The readings that draws must agree with: those of training, then any new ones."""

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.data.scaled import LEAST_SCALE
from gpgraph.steady.posterior.member import SteadyMember


class Readings:
    """``n`` snapshots of ``m`` sites, scaled.

    Args:
        member: Has the training snapshots.
        new: Further rows, each with a reading.

    Attributes:
        table: ``n x m``, with 0 in the gaps.
        seen: Where there is no gap.
        scale: The sensors' ``1 x m`` RMS readings, with a floor.
        potentials: ``V x n``, as the posterior infers them.
    """

    def __init__(self, member: SteadyMember, new: Rows | None = None):
        self._member = member
        self._new = new
        data = member.data
        self.conditions = data.conditions
        self.sites = data.sensors
        self.potentials = member.flow.potentials
        tables = [data.table]
        if new is not None:
            operating_point = member.operating_point(new)
            found = member.estimate(operating_point, new)
            self.conditions = data.conditions.followed_by(operating_point.given)
            self._doubt = found.doubt
            self.sites = torch.cat([data.sensors, new.sites[~torch.isin(new.sites, data.sensors)]])
            self.potentials = torch.cat([self.potentials, found.state[: data.network.vertex_count]], 1)
            tables.append(operating_point.given.scale(new.sites, new.Y.mT))
        table = self._joined(tables)
        self.seen = table.isfinite()
        self.table = table.nan_to_num(0.0)
        self.scale = data.typical_size(table.mT).mT.clamp_min(LEAST_SCALE)

    def noise(self) -> Tensor:
        """``n x m`` variances at the present hyperparameters, with 1 in the gaps."""
        member = self._member
        tables = [member.data.unstack(member.training_noise())]
        if self._new is not None:
            tables.append(self._doubt * member.noise_of(self._new))
        return self._joined(tables).where(self.seen, 1.0)

    def _joined(self, tables: list[Tensor]) -> Tensor:
        trained, *new = tables
        whole = trained.new_full((len(self.sites), self.potentials.shape[1]), torch.nan)
        whole[: len(trained), : trained.shape[1]] = trained
        if self._new is not None:
            whole[(self._new.sites.unsqueeze(-1) == self.sites).long().argmax(-1), trained.shape[1] :] = new[0]
        return whole.mT
