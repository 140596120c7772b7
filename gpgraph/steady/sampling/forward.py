"""From each draw's unknowns to its misfit, and to the derivatives of its readings."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.data.scaled import Conditions
from gpgraph.flow.tangent import Tangent
from gpgraph.inference.error_groups import Group, loads_of, shifts
from gpgraph.laws.balance import Balance, Iterate
from gpgraph.steady.sampling.jacobian import Jacobian
from gpgraph.steady.sampling.parameters import WEIGHTS, Mode, Priors

_TOLERANCE = 3e-3  # its square is about the least noise floor


class Point(NamedTuple):
    """``D`` draws and their flows.

    Attributes:
        values: ``D x P`` unknowns.
        potentials: ``D x V x n``. With the next four, an :class:`Iterate` for each draw.
        squares: ``D x E``: the mean squared fluxes in the normal state, against which the nugget is measured.
        misfit: ``D x n x m``.
    """

    values: Tensor
    potentials: Tensor
    fluxes: Tensor
    modes: Tensor
    drops: Tensor
    change: Tensor
    squares: Tensor
    misfit: Tensor

    @property
    def is_solved(self) -> Tensor:
        return (self.change < 3 * _TOLERANCE).all(1)

    @property
    def flow(self) -> Iterate:
        """With one draw's snapshots after another's."""
        return Iterate(*(part.movedim(0, -2).flatten(-2) for part in self[1:6]))


def solve(mode: Mode, values: Tensor, near: Point | None) -> Point:
    """The point with these unknowns, from one nearby or else from the fitted flow."""
    readings = mode.readings
    network = mode.network
    count = len(values)
    laws = mode.laws(values)
    (_, conditions, datums) = _conditions(mode, values)
    balance = Balance(laws, conditions)
    flow = balance.iterate(balance.starting(readings.potentials) if near is None else near.flow, _TOLERANCE)
    read = network.read(network.state(flow.potentials, flow.fluxes), readings.sites) + network.at_gauges(
        datums, readings.sites
    )
    misfit = (readings.table - read.mT.unflatten(0, (count, -1))) * readings.seen
    normal = flow.fluxes / laws.edges.covar_module.state_factor(conditions.edge_inputs(flow.potentials))
    *by_draw, squares = (
        part.unflatten(-1, (count, len(readings.table))).movedim(-2, 0) for part in (*flow, normal.square())
    )
    return Point._make([values, *by_draw, squares.mean(-1) + 1e-12, misfit])


def linearise(mode: Mode, priors: Priors, point: Point) -> tuple[Jacobian, Tensor]:
    """The Jacobian, and the ``D x n x m x m`` covariance of what acts as noise: as in a fit, the nugget and the held
    errors too."""
    readings = mode.readings
    count = len(point.values)
    laws = mode.laws(point.values)
    groups, conditions, _ = _conditions(mode, point.values)
    inputs, response = Balance(laws, conditions).linearise(point.flow)
    loads = loads_of(groups, mode.network)
    on_edges, on_loads = Tangent.of(mode.network, response).influences(readings.sites, loads, read=True)

    def by_draw(derivatives: Tensor) -> Tensor:
        return derivatives.permute(1, 2, 0).unflatten(0, (count, -1)) * readings.seen.unsqueeze(-1)

    constraints = by_draw(on_edges).contiguous()
    (features, of_weights) = laws.features(inputs)
    features = {name: part.unflatten(1, (count, -1)) for name, part in (features | {WEIGHTS: of_weights}).items()}
    effects = {name: by_draw(group.influence(on_loads[loads.places(group.rows)])) for name, group in groups.items()}
    own, shared, random = mode.unknowns.widths
    effects |= {name: constraints @ features[name].permute(1, 2, 0, 3) for name in shared if name in features}
    jacobian = Jacobian(
        constraints,
        torch.cat([features[name].transpose(0, 1) for name in own], -1),
        torch.cat([effects[name] for name in shared], -1),
        torch.cat([constraints[..., :0], *(effects[name] for name in random)], -1),
    )
    factor = torch.ones_like(inputs[..., 0]) * laws.edges.covar_module.state_factor(inputs)
    nugget = (priors.nugget * point.squares).unsqueeze(1) * (factor.square() * conditions.shares).mT.unflatten(
        0, (count, -1)
    )
    noise = (constraints * nugget.unsqueeze(-2)) @ constraints.mT + priors.noise.diag_embed()
    prior_scales = mode.prior_scales(priors)
    for name, group in groups.items():
        if group.value is None:
            noise = noise + effects[name] @ effects[name].mT * prior_scales[group.prior_scale].square().view(
                -1, 1, 1, 1
            )
    return jacobian, noise


def _conditions(mode: Mode, values: Tensor) -> tuple[dict[str, Group], Conditions, Tensor]:
    """The groups, the corrected conditions and the gauges' datums, with one draw's snapshots after another's."""
    given = mode.readings.conditions.repeated(len(values))
    groups = mode.errors.groups(given, values=mode.error_values(values, len(mode.readings.table)))
    imposed, datums = shifts(groups, given)
    return groups, given.shifted(imposed), datums
