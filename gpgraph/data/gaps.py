"""A wide prior for each boundary potential and source that is missing from a row."""

import torch
from torch import Tensor

from gpgraph.flow.network import Network

_WIDTH = 3.0  # of a gap's prior, in standard deviations of its column in training
_NEVER_SEEN_WIDTH = 10.0  # of that prior if training never had the column, in units of the network's scale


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
        """``X`` with each gap at its prior mean, given the readings ``Y`` of the same rows.

        That is the training mean. A potential also moves with those that its row has in the same component.
        """
        if not X.isnan().any():
            return X
        network = self.network
        usual = self._potentials(*self._trained).nanmean(0)
        usual = usual.where(usual.isfinite(), self._component_mean(usual[None])[0])

        # Gauges give the shift only where no boundary potential does.
        deviations = self._potentials(X, sites, Y) - usual
        shift = self._component_mean(deviations.index_fill(1, network.inner, torch.nan))
        shift = shift.where(shift.isfinite(), self._component_mean(deviations)).nan_to_num(0.0)
        potentials = (usual + shift)[:, network.boundary]

        trained_sources = self._trained_conditions()[:, len(network.boundary) :]
        sources = trained_sources.nanmean(0).nan_to_num(0.0).expand(len(X), -1)
        guess = torch.cat([potentials, sources], 1)
        return X.where(X.isfinite(), guess[:, : X.shape[1]])

    def widths(self, X: Tensor, potential: float, flux: float) -> Tensor:
        """The standard deviation about :meth:`filled` in the gaps, and 0 elsewhere, given the network's scales.

        A column that never varied in training still gets a width: it is no longer known that it does not.
        """
        if not X.isnan().any():
            return torch.zeros_like(X)
        trained = self._trained_conditions()
        centre = trained.nanmean(0)
        variation = _WIDTH * (trained - centre).square().nanmean(0).sqrt()

        boundary_count = len(self.network.boundary)
        scale = torch.full_like(centre, flux)
        scale[:boundary_count] = potential
        size = centre.abs().where(centre != 0, scale)
        size[:boundary_count] = potential

        widths = torch.hypot(variation, size).where(centre.isfinite(), _NEVER_SEEN_WIDTH * scale)
        return X.isnan() * widths[: X.shape[1]]

    def _trained_conditions(self) -> Tensor:
        """``n x V`` boundary potentials and sources, which are 0 if training had none."""
        X = self._trained[0]
        return torch.nn.functional.pad(X, (0, self.network.vertex_count - X.shape[1]))

    def _potentials(self, X: Tensor, sites: Tensor, Y: Tensor) -> Tensor:
        """The ``n x V`` potentials that are imposed or read, and NaN elsewhere."""
        network = self.network
        is_gauge = network.is_potential(sites)
        table = X.new_full((len(X), network.vertex_count), torch.nan)
        table[:, sites[is_gauge]] = Y[:, is_gauge]
        return table.index_copy(1, network.boundary, X[:, : len(network.boundary)])

    def _component_mean(self, table: Tensor) -> Tensor:
        """``n x V``: at each vertex, the mean of the table's finite values in its component; NaN if there is none."""
        component = self.network.component
        zeros = table.new_zeros(len(table), int(component.max()) + 1)
        total = zeros.index_add(1, component, table.nan_to_num(0.0))
        count = zeros.index_add(1, component, table.isfinite().to(table))
        return (total / count)[:, component]
