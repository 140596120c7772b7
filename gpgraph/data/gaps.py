"""A wide prior for each boundary potential and source that is missing from a row."""

import torch
from torch import Tensor

from gpgraph.flow.network import Network

_WIDTH = 3.0
_NEVER_SEEN_WIDTH = 10.0


class Gaps:
    """What the training rows tell of a missing condition. All values are in the user's units.

    Args:
        network: The graph.
        X: ``n x d`` training conditions, NaN where one is missing.
        sites: The ``m`` sites that were read.
        Y: Their ``n x m`` readings.
    """

    def __init__(self, network: Network, X: Tensor, sites: Tensor, Y: Tensor):
        self.network = network
        self._trained = X, sites, Y

    def filled(self, X: Tensor, sites: Tensor, Y: Tensor) -> Tensor:
        """``X`` with each gap at its usual value. Potentials move with those that their row has."""
        if not X.isnan().any():
            return X
        network = self.network
        count = len(self.network.boundary)
        usual = self._potentials(*self._trained).nanmean(0)
        usual = usual.where(usual.isfinite(), self._component_mean(usual[None])[0])
        apart = self._potentials(X, sites, Y) - usual
        shift = self._component_mean(apart.index_fill(1, network.inner, torch.nan))
        shift = shift.where(shift.isfinite(), self._component_mean(apart)).nan_to_num(0.0)
        sources = self._whole()[:, count:].nanmean(0).nan_to_num(0.0).expand(len(X), -1)
        guess = torch.cat([(usual + shift)[:, network.boundary], sources], 1)
        return X.where(X.isfinite(), guess[:, : X.shape[1]])

    def widths(self, X: Tensor, potential: float, flux: float) -> Tensor:
        """The standard deviation about :meth:`filled` in the gaps, and 0 elsewhere, given the network's scales.

        A column that never varied in training still gets a width: it is no longer known that it does not.
        """
        if not X.isnan().any():
            return torch.zeros_like(X)
        trained = self._whole()
        count = len(self.network.boundary)
        centre = trained.nanmean(0)
        std = _WIDTH * (trained - centre).square().nanmean(0).sqrt()
        scale = torch.full_like(centre, flux)
        scale[:count] = potential
        size = centre.abs().where(centre != 0, scale)
        size[:count] = potential
        widths = torch.hypot(std, size).where(centre.isfinite(), _NEVER_SEEN_WIDTH * scale)
        return X.isnan() * widths[: X.shape[1]]

    def _whole(self) -> Tensor:
        X = self._trained[0]
        return torch.nn.functional.pad(X, (0, self.network.vertex_count - X.shape[1]))

    def _potentials(self, X: Tensor, sites: Tensor, Y: Tensor) -> Tensor:
        """``n x V``, NaN where nothing is known."""
        network = self.network
        is_gauge = self.network.is_potential(sites)
        table = X.new_full((len(X), network.vertex_count), torch.nan)
        table[:, sites[is_gauge]] = Y[:, is_gauge]
        return table.index_copy(1, network.boundary, X[:, : len(network.boundary)])

    def _component_mean(self, table: Tensor) -> Tensor:
        component = self.network.component
        total, count = (
            table.new_zeros(len(table), int(component.max()) + 1).index_add(1, component, part)
            for part in (table.nan_to_num(0.0), table.isfinite().to(table))
        )
        return (total / count)[:, component]
