"""Starting values: a linear network with the right overall conductance and with its pumps running forwards."""

import copy

import torch
from torch import Tensor

from gpgraph.data.columns import column, split
from gpgraph.data.scaled import TrainingData
from gpgraph.flow.newton import Flow, solve_flow, solve_linear
from gpgraph.flow.tangent import Response
from gpgraph.laws.mean import PowerLawMean

_NEARLY_SHUT = 1e-6  # a factor on a conductance that stops the flow, and keeps the network connected
_OTHER_DATUM = 0.6  # a relative gap between the file's potentials and the snapshots' that implies other units
_OTHER_UNITS = 10.0  # a factor by which the guesses must miss the snapshots to imply other units


def start_mean(mean: PowerLawMean, data: TrainingData) -> Tensor:
    """Set the level and the offsets, and centre their priors there. Returns potentials from which to seek the flow."""
    conditions = data.conditions
    conductances = mean.log_guess.exp().unsqueeze(-1)
    if conditions.states is not None:
        conductances = conductances * conditions.states[..., 0].clamp(_NEARLY_SHUT**1.5, 1)
    if conditions.factors is not None:
        conductances = conductances * conditions.factors

    lifts = torch.zeros_like(mean.offset)
    level = _matching_level(data, conductances, lifts)
    if mean.active.any():
        lifts = _forward_lifts(data, conductances * level.exp(), mean.active)
        level = _matching_level(data, conductances, lifts)

    mean.level.copy_(level)
    mean.level_prior.loc.copy_(level)
    mean.offset.copy_(lifts)
    mean.offset_prior.loc.copy_(lifts)
    if _has_the_guesses_units(mean, data):
        mean.take_absolute_guesses(data.units.potential, data.units.flux)
    linear = solve_linear(data.network, conductances * level.exp(), conditions.potentials, conditions.sources, lifts)
    drops = data.network.drops(linear.potentials)
    mean.smooth_for(drops)
    if mean.own is not None:
        mean.allow_for_steepness(mean.own.centre_on(drops, conditions.levels(linear.potentials)))
    mean.finish_start()
    return conditions.potentials if mean.own is None else linear.potentials


def _forward_lifts(data: TrainingData, conductances: Tensor, is_pump: Tensor) -> Tensor:
    """``E`` lifts that are above those which the pumps face when shut, and 0 on other edges.

    A pump that starts backwards gets closed instead of learned.
    """
    conditions = data.conditions
    throttled = conductances * torch.where(is_pump, _NEARLY_SHUT, 1.0).unsqueeze(-1)
    no_lifts = conductances.new_zeros(len(is_pump))
    shut = solve_linear(data.network, throttled, conditions.potentials, conditions.sources, no_lifts)
    faced = -data.network.drops(shut.potentials).mean(-1)
    return is_pump * (1 + faced.clamp(0, 10))


def _has_the_guesses_units(mean: PowerLawMean, data: TrainingData) -> bool:
    """Whether the snapshots seem to be in the units of the absolute guesses.

    Guesses that users give are in their units. Those from a file may meet snapshots in any others. Other units of flow
    are all smaller than the file's, so they make the network seem far more conductive than it is. A throttled valve
    makes it seem less so.
    """
    if mean.file_potential is None:
        return True
    network = data.network
    unit = data.units.potential
    size = max(abs(mean.file_potential), unit)
    datum = float(data.conditions.datum(network.boundary).mean())
    if abs(datum - mean.file_potential) > _OTHER_DATUM * size:
        return False

    flow = _flow_as_guessed(mean, data)
    rms_potential = flow.potentials.square().mean().sqrt() * unit
    is_too_deep = rms_potential > _OTHER_UNITS * max(unit, size / 5)

    is_meter = data.sensors[data.sensor] >= network.vertex_count
    guessed_fluxes = data.read(flow.potentials, flow.fluxes)[is_meter]
    is_too_weak = _OTHER_UNITS * guessed_fluxes.norm() < data.readings[is_meter].norm()
    return not (is_too_deep or is_too_weak)


def _flow_as_guessed(mean: PowerLawMean, data: TrainingData) -> Flow:
    """The training snapshots, roughly solved with the guesses taken as absolute. The ``mean`` is left as it is."""
    conditions = data.conditions
    trial = copy.deepcopy(mean)
    trial.take_absolute_guesses(data.units.potential, data.units.flux)

    def law(potentials: Tensor) -> Response:
        inputs = conditions.edge_inputs(potentials)
        fluxes, slopes = trial.value_and_gradient(inputs)
        slopes = slopes[..., : trial.ends].abs() * column(split(inputs, trial.ends).drop_factor)
        return Response(fluxes, slopes, slopes)

    return solve_flow(data.network, law, conditions.potentials, conditions.sources, tolerance=1e-3)


def _matching_level(data: TrainingData, conductances: Tensor, lifts: Tensor) -> Tensor:
    """The log of the factor on the conductances with which a linear network gives readings of the right size.

    By superposition the readings are a part that the boundary drives and a part that the sources raise, so two solves
    serve a whole grid of levels.
    """
    network = data.network
    conditions = data.conditions

    def readings_under(potentials: Tensor, sources: Tensor, lifts: Tensor) -> Tensor:
        flow = solve_linear(network, conductances, potentials, sources, lifts)
        return network.read(network.state(flow.potentials, flow.fluxes), data.sensors)

    zeros = torch.zeros_like(conditions.sources)
    of_boundary = readings_under(conditions.potentials, zeros, lifts)
    of_sources = readings_under(zeros, conditions.sources, 0 * lifts)

    levels = torch.linspace(-15, 15, 301, dtype=lifts.dtype)
    loss = 1e-3 * levels.square()
    is_gauge = (data.sensors < network.vertex_count).unsqueeze(-1)
    # The factor divides the potentials that the sources raise, and scales the fluxes that the boundary drives.
    gauges = data.seen & is_gauge
    meters = data.seen & ~is_gauge
    loss = loss + _size_mismatch(data.table[gauges], of_boundary[gauges], of_sources[gauges], (-levels).exp())
    loss = loss + _size_mismatch(data.table[meters], of_sources[meters], of_boundary[meters], levels.exp())
    return levels[loss.argmin()]


def _size_mismatch(readings: Tensor, fixed: Tensor, scaled: Tensor, factors: Tensor) -> Tensor:
    """For each factor, the squared log of ``|fixed + factor * scaled|^2 / |readings|^2``; 0 if nothing was read."""
    if not readings.any():
        return torch.zeros_like(factors)
    squared_size = fixed @ fixed + 2 * factors * (fixed @ scaled) + factors.square() * (scaled @ scaled)
    ratio = squared_size / (readings @ readings)
    return ratio.clamp_min(1e-12).log().square()
