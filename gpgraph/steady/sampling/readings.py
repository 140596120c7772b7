"""The readings that draws must agree with: those of training, then any new ones."""

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.data.scaled import LEAST_SCALE
from gpgraph.steady.posterior.member import SteadyMember


class Readings:
    """``n`` snapshots of ``m`` sites, scaled.

    Args:
        member: The posterior, which has the training snapshots.
        new: Further rows, each with a reading.

    Attributes:
        conditions: Those of all ``n`` snapshots.
        sites: The training's sensors, then any others that the new rows have.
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

        new_table = None
        if new is not None:
            at = member.operating_point(new)
            estimate = member.estimate(at, new)
            self._doubt = estimate.doubt
            self.conditions = data.conditions.followed_by(at.given)
            self.sites = torch.cat([data.sensors, new.sites[~torch.isin(new.sites, data.sensors)]])
            self.potentials = torch.cat([self.potentials, estimate.state[: data.network.vertex_count]], 1)
            new_table = at.given.scale(new.sites, new.Y.mT)

        table = self._joined(data.table, new_table)
        self.seen = table.isfinite()
        self.table = table.nan_to_num(0.0)
        self.scale = data.typical_size(table.mT).mT.clamp_min(LEAST_SCALE)

    def noise(self) -> Tensor:
        """``n x m`` variances at the present hyperparameters, with 1 in the gaps."""
        member = self._member
        of_training = member.data.unstack(member.training_noise())
        of_new = None if self._new is None else self._doubt * member.noise_of(self._new)
        return self._joined(of_training, of_new).where(self.seen, 1.0)

    def _joined(self, of_training: Tensor, of_new: Tensor | None) -> Tensor:
        """One ``n x m`` table with NaN in the gaps, from two that each have a row for each of their own sites."""
        sensors, snapshots = of_training.shape
        joined = of_training.new_full((len(self.sites), self.potentials.shape[1]), torch.nan)
        joined[:sensors, :snapshots] = of_training
        if self._new is not None and of_new is not None:
            places = (self._new.sites.unsqueeze(-1) == self.sites).long().argmax(-1)
            joined[places, snapshots:] = of_new
        return joined.mT
