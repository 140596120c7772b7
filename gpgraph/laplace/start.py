"""Starting values: a linear network with the right overall conductance and with its pumps running forwards."""

import torch
from torch import Tensor

from gpgraph.edges.mean import PowerLawMean
from gpgraph.inputs.scaled import TrainingData
from gpgraph.solvers.newton import solve_linear

_NEARLY_SHUT = 1e-6


def start_mean(mean: PowerLawMean, data: TrainingData) -> None:
    """Set the level and the offsets, and centre their priors there."""
    network, conditions = data.network, data.conditions
    conductances, lifts = mean.log_guess.exp(), torch.zeros_like(mean.offset)
    if conditions.states is None:
        conductances = conductances.unsqueeze(-1)
    else:
        conductances = conductances.unsqueeze(-1) * conditions.states[..., 0].clamp(_NEARLY_SHUT**1.5, 1)
    level = matching_level(data, conductances, lifts)
    if mean.active.any():
        # A pump that starts backwards gets closed instead of learned, so each starts above the lift that it faces.
        throttled = conductances * level.exp() * torch.where(mean.active, _NEARLY_SHUT, 1.0).unsqueeze(-1)
        shut = solve_linear(network, throttled, conditions.potentials, conditions.sources, lifts)
        lifts = mean.active * (1 + (-network.drops(shut.potentials).mean(-1)).clamp(0, 10))
        level = matching_level(data, conductances, lifts)
    for parameter, prior, value in ((mean.level, mean.level_prior, level), (mean.offset, mean.offset_prior, lifts)):
        parameter.copy_(value)
        prior.loc.copy_(value)


def matching_level(data: TrainingData, conductances: Tensor, lifts: Tensor) -> Tensor:
    """The log of the factor on the conductances with which a linear network gives readings of the right size."""
    network, conditions = data.network, data.conditions
    nothing = torch.zeros_like(conditions.sources)
    imposed, injected = (
        network.state(flow.potentials, flow.fluxes)[data.sensors]
        for flow in (
            solve_linear(network, conductances, conditions.potentials, nothing, lifts),
            solve_linear(network, conductances, nothing, conditions.sources, 0 * lifts),
        )
    )
    levels = torch.linspace(-15, 15, 301, dtype=lifts.dtype)
    loss = 1e-3 * levels.square()
    is_potential = (data.sensors < network.vertex_count).unsqueeze(-1)
    # The factor scales the fluxes that the boundary drives, and divides the potentials that the sources raise.
    for chosen, fixed, scaled, factors in (
        (data.seen & is_potential, imposed, injected, (-levels).exp()),
        (data.seen & ~is_potential, injected, imposed, levels.exp()),
    ):
        a, b, read = fixed[chosen], scaled[chosen], data.table[chosen]
        if read.any():
            size = (a @ a + 2 * factors * (a @ b) + factors.square() * (b @ b)) / (read @ read)
            loss = loss + size.clamp_min(1e-12).log().square()
    return levels[loss.argmin()]
