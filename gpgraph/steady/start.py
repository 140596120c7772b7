"""Starting values: a linear network with the right overall conductance and with its pumps running forwards."""

import copy

import torch
from torch import Tensor

from gpgraph.data.columns import column, split
from gpgraph.data.scaled import TrainingData
from gpgraph.flow.newton import solve_flow, solve_linear
from gpgraph.flow.tangent import Response
from gpgraph.laws.mean import PowerLawMean

_NEARLY_SHUT = 1e-6
_OTHER_DATUM = 0.6
_OTHER_UNITS = 10.0


def start_mean(mean: PowerLawMean, data: TrainingData) -> None:
    """Set the level and the offsets, and centre their priors there."""
    network = data.network
    conditions = data.conditions
    conductances = mean.log_guess.exp()
    lifts = torch.zeros_like(mean.offset)
    if conditions.states is None:
        conductances = conductances.unsqueeze(-1)
    else:
        conductances = conductances.unsqueeze(-1) * conditions.states[..., 0].clamp(_NEARLY_SHUT**1.5, 1)
    if conditions.factors is not None:
        conductances = conductances * conditions.factors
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
    if _has_the_guesses_units(mean, data):
        mean.take_absolute_guesses(data.units.potential, data.units.flux)


def _has_the_guesses_units(mean: PowerLawMean, data: TrainingData) -> bool:
    """Guesses that users give are in their units. Those from a file may meet snapshots in any others.

    Other units of flow are all smaller than the file's, so they make the network seem far more conductive than it is.
    A throttled valve makes it seem less so.
    """
    if mean.file_potential is None:
        return True
    network = data.network
    conditions = data.conditions
    unit = data.units.potential
    size = max(abs(mean.file_potential), unit)
    if abs(float(conditions.datum(network.boundary).mean()) - mean.file_potential) > _OTHER_DATUM * size:
        return False
    trial = copy.deepcopy(mean)
    trial.take_absolute_guesses(unit, data.units.flux)

    def law(potentials: Tensor) -> Response:
        inputs = conditions.edge_inputs(potentials)
        fluxes, slopes = trial.value_and_gradient(inputs)
        slopes = slopes.abs() * column(split(inputs, trial.ends).drop_factor)
        return Response(fluxes, slopes, slopes)

    flow = solve_flow(network, law, conditions.potentials, conditions.sources, tolerance=1e-3)
    is_meter = data.sensors[data.sensor] >= network.vertex_count
    too_deep = flow.potentials.square().mean().sqrt() * unit > _OTHER_UNITS * max(unit, size / 5)
    too_weak = _OTHER_UNITS * data.read(flow.potentials, flow.fluxes)[is_meter].norm() < data.readings[is_meter].norm()
    return not (too_deep or too_weak)


def matching_level(data: TrainingData, conductances: Tensor, lifts: Tensor) -> Tensor:
    """The log of the factor on the conductances with which a linear network gives readings of the right size."""
    network = data.network
    conditions = data.conditions
    nothing = torch.zeros_like(conditions.sources)
    driven = solve_linear(network, conductances, conditions.potentials, nothing, lifts)
    raised = solve_linear(network, conductances, nothing, conditions.sources, 0 * lifts)
    imposed, injected = (
        network.read(network.state(flow.potentials, flow.fluxes), data.sensors) for flow in (driven, raised)
    )
    levels = torch.linspace(-15, 15, 301, dtype=lifts.dtype)
    loss = 1e-3 * levels.square()
    is_potential = (data.sensors < network.vertex_count).unsqueeze(-1)
    # The factor scales the fluxes that the boundary drives, and divides the potentials that the sources raise.
    for chosen, fixed, scaled, factors in (
        (data.seen & is_potential, imposed, injected, (-levels).exp()),
        (data.seen & ~is_potential, injected, imposed, levels.exp()),
    ):
        a = fixed[chosen]
        b = scaled[chosen]
        read = data.table[chosen]
        if read.any():
            size = (a @ a + 2 * factors * (a @ b) + factors.square() * (b @ b)) / (read @ read)
            loss = loss + size.clamp_min(1e-12).log().square()
    return levels[loss.argmin()]
