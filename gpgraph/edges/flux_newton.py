"""Newton's method with each edge linearised where it carries its last flux, and not at its last drop.

On a square-root law a step in the drop overshoots zero by as much as it started from, so one quiet edge halves every
step of its snapshot, and among thousands of snapshots some always have one. A step in the flux, which EPANET takes,
needs no line search. Nothing ensures that it converges.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.edges.drawn import DrawnLaws
from gpgraph.inputs.columns import split
from gpgraph.inputs.scaled import Conditions
from gpgraph.solvers.newton import Flow
from gpgraph.solvers.tangent import Tangent

_STIFFER = 5.0  # than the usual least slope
_MAX_STEPS, _TOLERANCE, _SEARCHED_TOGETHER = 12, 1e-6, 64


class Iterate(NamedTuple):
    """A balanced flow, the ``E x t`` drops at which to linearise next, and each snapshot's last relative change."""

    potentials: Tensor
    fluxes: Tensor
    drops: Tensor
    change: Tensor


def solve(laws: DrawnLaws, conditions: Conditions, start: Tensor) -> Flow:
    """The flow from a ``V x t`` guess. The few snapshots that these steps do not settle go to the line search."""
    network = conditions.network
    found = iterate(laws, conditions, start, network.drops(conditions.starting_from(start)), _TOLERANCE)
    step = -Tangent(network, torch.ones_like(found.fluxes).unsqueeze(-1)).solve(
        (network.outflow(found.fluxes) - conditions.sources).unsqueeze(-1)
    )
    fluxes = found.fluxes + network.drops(step[..., 0])  # takes the rounding out of the balance
    flow = Flow(found.potentials, fluxes, found.change <= _TOLERANCE)
    for columns in (~flow.converged).nonzero()[:, 0].split(_SEARCHED_TOGETHER) if not flow.converged.all() else ():
        guess = flow.potentials.where(flow.potentials.isfinite().all(0), start)[:, columns]
        again = laws.at(columns, start.shape[1] // len(laws)).solve(conditions.at(columns), guess)
        flow.potentials[:, columns], flow.fluxes[:, columns] = again.potentials, again.fluxes
        flow.converged[columns] = again.converged
    return flow


def iterate(laws: DrawnLaws, conditions: Conditions, potentials: Tensor, drops: Tensor, tolerance: float) -> Iterate:
    """Step until the change is within the tolerance; the error is then about its square. Draws drop out as they do."""
    start = Iterate(potentials, drops, drops, torch.full_like(drops[0], torch.inf))
    now, columns = _step(laws, conditions, start), torch.arange(drops.shape[1]).view(len(laws), -1)
    for _ in range(_MAX_STEPS - 1):
        if not (is_open := now.change.view_as(columns).nan_to_num(0.0).amax(1) > tolerance).any():
            break
        if is_open.all():
            now = _step(laws, conditions, now)
            continue
        open_ = columns[is_open].flatten()
        moved = _step(laws[is_open], conditions.at(open_), Iterate(*(part[..., open_] for part in now)))
        now = Iterate(*(part.index_copy_(-1, open_, new) for part, new in zip(now, moved, strict=True)))
    return now


def inputs_at(conditions: Conditions, potentials: Tensor, drops: Tensor) -> Tensor:
    """The laws' inputs at these drops. Laws of both end potentials take the potentials."""
    inputs = conditions.edge_inputs(potentials)
    if conditions.units.ends == 1:
        inputs[..., 0] = drops * split(inputs, 1).drop_factor
    return inputs


def _step(laws: DrawnLaws, conditions: Conditions, last: Iterate) -> Iterate:
    network, potentials, drops = conditions.network, conditions.starting_from(last.potentials), last.drops
    inputs, is_of_drop = inputs_at(conditions, potentials, drops), conditions.units.ends == 1
    response = laws(inputs)
    tangent = Tangent(network, response.slopes.maximum(_STIFFER * response.floor))
    slopes = tangent.slopes[..., 0]
    fluxes = response.fluxes + (slopes * (network.drops(potentials) - drops) if is_of_drop else 0.0)
    step = -tangent.solve((network.outflow(fluxes) - conditions.sources).unsqueeze(-1))
    potentials, fluxes = potentials + step[..., 0], fluxes + tangent.flux_change(step)[..., 0]
    reached = network.drops(potentials)
    change = (fluxes - response.fluxes).abs().amax(0) / (fluxes.abs().amax(0) + 1e-9)
    change = change.maximum((reached - drops).abs().amax(0) / (potentials.abs().amax(0) + 1e-3))
    if is_of_drop:
        lifted, own = drops + laws.lifts(inputs) / split(inputs, 1).drop_factor, response.fluxes - laws.strays
        exponent, ratio = slopes * lifted / own, (fluxes - laws.strays) / own
        # The inverse of the local power law; on the way up, of no flatter one than a square root.
        power = exponent.where(ratio.abs() < 1, exponent.clamp_min(0.5))
        factor = ((1 + (ratio.abs() - 1) * power / exponent).log() / power).exp().copysign(ratio)
        reached = (drops + lifted * (factor - 1)).where((exponent > 0) & (exponent < 0.95), reached)
        reached = ((reached + drops) / 2).where(change > 0.7 * last.change, reached)  # a wavy law can make it cycle
    return Iterate(potentials, fluxes, reached, change)
