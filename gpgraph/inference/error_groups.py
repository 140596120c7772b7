"""Groups of normal errors in the conditions, and their first-order effects on a network."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from gpgraph.data.scaled import Conditions
from gpgraph.flow.loads import Loads
from gpgraph.flow.network import Network
from gpgraph.flow.tangent import Tangent
from gpgraph.linalg.covariance import LawCovariance


@dataclass(frozen=True)
class Group:
    """Independent, centred normal variables that change some of the loads in ``n`` snapshots.

    Attributes:
        rows: The ``k`` loads, numbered as in :class:`Loads`.
        pattern: ``k x n``: the change of each for a unit change of its variable.
        prior_scale: The name of the variables' learned standard deviation; None if it is 1.
        systematic: Whether a variable holds through all snapshots. If not, each snapshot draws its own.
        common: Whether one variable serves all rows. If not, each row has its own.
        value: The variables where the network is linearised, which the fit optimises: ``k`` or 1 by ``n`` or 1. None
            holds them at 0. That suits small, random errors: with a mode over those too, the laws drift to where
            tiny errors explain everything.
        shift: ``k x n``: what the value adds to the loads, if that is not the pattern times it.
        trust_radius: How far one step may move a variable before the linearisation is no longer trusted.
    """

    rows: Tensor
    pattern: Tensor
    prior_scale: str | None = None
    systematic: bool = False
    common: bool = False
    value: Tensor | None = None
    shift: Tensor | None = None
    trust_radius: float = torch.inf

    @classmethod
    def without_loads(cls, **fields: Any) -> Self:
        """One that changes no condition, and whose effect on the readings is known by itself."""
        return cls(torch.zeros(0, dtype=torch.int64), torch.zeros(0, 1, dtype=torch.float64), **fields)

    @property
    def change(self) -> Tensor:
        """What the value adds to the ``k x n`` loads."""
        if self.shift is not None:
            return self.shift
        value = 0.0 if self.value is None else self.value
        return self.pattern * value


def loads_of(groups: Mapping[str, Group], network: Network) -> Loads:
    """The loads that any of the groups changes."""
    rows = [torch.zeros(0, dtype=torch.int64), *(group.rows for group in groups.values())]
    return Loads(torch.cat(rows).unique(), network.vertex_count, len(network.setting_edges))


def load_covariance(
    groups: Mapping[str, Group], roots: Mapping[str, Tensor], loads: Loads, snapshots: int, rank: int
) -> LawCovariance:
    """The loads' prior covariance within each snapshot, with ``rank`` columns of zeros for what readings explain.

    ``roots`` are the groups' patterns times their prior standard deviations.
    """
    local = torch.zeros(len(loads), snapshots, dtype=torch.float64)
    shared = [local.new_zeros(*local.shape, 0)]
    for name, root in roots.items():
        places = loads.places(groups[name].rows)
        if groups[name].common:
            shared.append(torch.zeros_like(local).index_copy_(0, places, root).unsqueeze(-1))
        else:
            local.index_add_(0, places, root.square())
    return LawCovariance(local, torch.cat(shared, -1), local.new_zeros(*local.shape, rank), loads)


def propagate(
    tangent: Tangent, groups: Mapping[str, Group], sites: Tensor, read: bool
) -> tuple[Tensor, dict[str, Tensor]]:
    """Carry the edges' fluxes and the conditions' errors through the linearised network, by one adjoint solve.

    Args:
        tangent: The network in ``n`` snapshots.
        groups: The errors that act on them.
        sites: The ``m`` sites whose derivatives are wanted.
        read: Whether they are readings, to which the gauges' datums add.

    Returns:
        The sites' ``E x n x m`` derivatives in the fluxes, and the ``k x n x m`` ones in each group's variables
        (``1 x n x m`` for a common one).
    """
    loads = loads_of(groups, tangent.network)
    on_edges, on_loads = tangent.influences(sites, loads, read)
    on_errors = {}
    for name, group in groups.items():
        on_rows = group.pattern.unsqueeze(-1) * on_loads[loads.places(group.rows)]
        on_errors[name] = on_rows.sum(0, keepdim=True) if group.common else on_rows
    return on_edges, on_errors


def shifts(groups: Mapping[str, Group], conditions: Conditions) -> tuple[Tensor, Tensor]:
    """What the groups' values add to the conditions and to the gauges.

    Returns:
        The ``(V + S) x n`` changes that :meth:`Conditions.shifted` takes, and the ``V x n`` datums.
    """
    vertex_count, snapshot_count = conditions.sources.shape
    setting_count = len(conditions.network.setting_edges)
    loads = conditions.sources.new_zeros(2 * vertex_count + setting_count, snapshot_count)
    for group in groups.values():
        if group.value is not None:
            loads.index_add_(0, group.rows, group.change)

    imposed = loads[:vertex_count]
    datums = loads[vertex_count : 2 * vertex_count]
    settings = loads[2 * vertex_count :]
    return torch.cat([imposed, settings]), datums
