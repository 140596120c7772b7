"""The readings that draws must agree with: those of training, then any new ones."""

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.data.scaled import LEAST_SCALE
from gpgraph.steady.posterior.member import SteadyMember


class Readings:
    """``n`` snapshots of ``m`` sites, scaled.

    Args:
        posterior: Has the training snapshots.
        new: Further rows, each with a reading.

    Attributes:
        table: ``n x m``, with 0 in the gaps.
        seen: Where there is no gap.
        scale: The sensors' ``1 x m`` RMS readings, with a floor.
        potentials: ``V x n``, as the posterior infers them.
    """

    def __init__(self, posterior: SteadyMember, new: Rows | None = None):
        self._posterior = posterior
        self._new = new
        data = posterior.data
        self.conditions = data.conditions
        self.sites = data.sensors
        self.potentials = posterior.flow.potentials
        tables = [data.table]
        if new is not None:
            operating_point = posterior.operating_point(new)
            found = posterior.estimate(operating_point, new)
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
        posterior = self._posterior
        tables = [posterior.data.unstack(posterior.training_noise())]
        if self._new is not None:
            tables.append(self._doubt * posterior.noise_of(self._new))
        return self._joined(tables).where(self.seen, 1.0)

    def _joined(self, tables: list[Tensor]) -> Tensor:
        trained, *new = tables
        whole = trained.new_full((len(self.sites), self.potentials.shape[1]), torch.nan)
        whole[: len(trained), : trained.shape[1]] = trained
        if self._new is not None:
            whole[(self._new.sites.unsqueeze(-1) == self.sites).long().argmax(-1), trained.shape[1] :] = new[0]
        return whole.mT
