"""A group of uncertain quantities, and the covariance that a list of them has."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from gpgraph.data.scaled import Conditions
from gpgraph.flow.loads import Loads
from gpgraph.flow.network import Network
from gpgraph.flow.tangent import Tangent


@dataclass(frozen=True)
class Group:
    """Independent, centred normal variables that change some of the loads in ``n`` snapshots.

    Attributes:
        rows: The ``k`` loads, numbered as in :class:`Loads`.
        pattern: ``k x n``: the change of each for a unit change of its variable.
        prior_scale: The name of the variables' learned standard deviation; None if it is 1.
        systematic: Whether a variable holds through all snapshots. If not, each snapshot draws its own.
        common: Whether one variable serves all rows. If not, each row has its own.
        value: Where the network is linearised, and so what the fit climbs on: ``k`` or 1 by ``n`` or 1. None holds the
            variables at 0. That suits small, random errors: with a mode over those too, the laws drift to where
            tiny errors explain everything.
        shift: What the value adds to the loads, if that is not the pattern times it.
        max_step: How far one step may move a variable before the linearisation is no longer trusted.
    """

    rows: Tensor
    pattern: Tensor
    prior_scale: str | None = None
    systematic: bool = False
    common: bool = False
    value: Tensor | None = None
    shift: Tensor | None = None
    max_step: float = torch.inf

    @property
    def change(self) -> Tensor:
        """What the value adds to the ``k x n`` loads."""
        return self.pattern * (0.0 if self.value is None else self.value) if self.shift is None else self.shift


def loads_of(groups: Mapping[str, Group], network: Network) -> Loads:
    """The loads that any of the groups changes."""
    rows = [torch.zeros(0, dtype=torch.int64), *(group.rows for group in groups.values())]
    return Loads(torch.cat(rows).unique(), network.vertex_count, len(network.setting_edges))


def propagate(
    tangent: Tangent, groups: Mapping[str, Group], sites: Tensor, read: bool
) -> tuple[Tensor, dict[str, Tensor]]:
    """Carry the edges' fluxes and the conditions' errors through the linearised network, by one adjoint solve.

    Args:
        tangent: The network in ``n`` snapshots.
        groups: The errors that act on them.
        sites: ``m`` of them.
        read: Whether they are readings, to which the gauges' datums add.

    Returns:
        The sites' ``E x n x m`` derivatives in the fluxes, and the ``k x n x m`` ones in each group's variables.
    """
    loads = loads_of(groups, tangent.network)
    on_edges, on_loads = tangent.influences(sites, loads, read)
    on_errors = {}
    for name, group in groups.items():
        on_rows = group.pattern.unsqueeze(-1) * on_loads[loads.places(group.rows)]
        on_errors[name] = on_rows.sum(0, keepdim=True) if group.common else on_rows
    return on_edges, on_errors


def shifts(groups: Mapping[str, Group], conditions: Conditions) -> tuple[Tensor, Tensor]:
    """What the groups' values add to the conditions, as their ``shifted`` takes it, and to the ``V x n`` gauges."""
    (count, snapshots) = conditions.sources.shape
    settings = len(conditions.network.setting_edges)
    total = conditions.sources.new_zeros(2 * count + settings, snapshots)
    for group in groups.values():
        if group.value is not None:
            total.index_add_(0, group.rows, group.change)
    return torch.cat([total[:count], total[2 * count :]]), total[count : 2 * count]
