"""From a posterior to the tables that a surrogate solves."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpgraph.analysis.surrogate import port_map
from gpgraph.analysis.surrogate.port_map import Surrogate, TabulatedNetwork
from gpgraph.data import tables
from gpgraph.data.columns import split
from gpgraph.data.graph import layout_of
from gpgraph.data.rows import Rows
from gpgraph.exceptions import InputError
from gpgraph.inference.posterior import Posterior
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.steady.posterior.member import SteadyMember, steady
from gpgraph.utils.devices import as_array

_TRAINED_MARGIN = 1.1  # a factor on the trained drops, so that rounding flags no condition of the training
_LEAST_REACH = 0.05  # of the scaled levels that count as trained, either way from their centre
_FINEST = 1e-7  # the drop below which the knots are evenly spaced, relative to the greatest trained drop
_KNOTS_EACH_WAY = 270  # they extend to about a hundred times the greatest trained drop


@torch.no_grad()
def tabulate(posterior: Posterior, sources: Mapping[Hashable, float] | pd.Series | None) -> Surrogate:
    """A surrogate of the mean map, with the inner vertices' sources held at these or at the training's.

    The mean of several members' maps is that of their networks side by side, each carrying its weight of the flow.
    """
    pairs = zip(posterior.members, posterior.weights, strict=True)
    parts = [_of_member(steady(member, "surrogate"), sources, weight) for member, weight in pairs]
    return parts[0] if len(parts) == 1 else Surrogate.join(parts, posterior.problem.graph.boundary)


def _of_member(member: SteadyMember, sources: Mapping[Hashable, float] | pd.Series | None, weight: float) -> Surrogate:
    network = member.data.network
    units = member.data.units
    trained = member.data.conditions
    mean = power_law_of(member.edges.mean_module)
    has_formula = mean.own is not None or not np.isin(mean.known.potential_exponent, (1, 2)).all()
    has_two_parts = units.has_levels and mean is not member.edges.mean_module
    if units.ends != 1 or trained.covariate_count or trained.regulation is not None or has_formula or has_two_parts:
        raise InputError(
            "A surrogate needs laws of the drop, times a factor by the level: no edge_input='potentials', covariates, "
            "regulators, check valves, emitters, tanks' limits, laws of your own, or potential_exponent but 2. Use "
            "predict_means for this model."
        )
    operating_point = member.operating_point(Rows.imposing(_conditions(member, sources)))
    conditions = operating_point.conditions
    inputs = conditions.edge_inputs(conditions.potentials)
    speed = split(inputs, 1).drop_factor
    lifts = (member.laws.lifts(1) / speed).expand(network.edge_count, 1)
    trained_drops = network.drops(member.flow.potentials) + lifts  # E x n

    # Each law at its knots, which are drops with the lift.
    fine = torch.full_like(lifts, _FINEST * float(trained_drops.abs().max()))
    knots = fine * torch.tensor(port_map.knots(2 * _KNOTS_EACH_WAY + 1))  # E x K
    if units.has_levels:
        levels = trained.levels(member.flow.potentials)
        inputs[..., -1] = (levels.amax(1, keepdim=True) + levels.amin(1, keepdim=True)) / 2
    at_knots = inputs.repeat(1, knots.shape[1], 1)
    at_knots[..., 0] = (knots - lifts) * speed
    response = member.laws(at_knots)
    slopes = torch.maximum(response.slopes.mean(-1), response.floor[..., 0])

    rms_drops = trained_drops.square().mean(-1, keepdim=True).sqrt()
    typical_knots = (knots - rms_drops).abs().argmin(-1, keepdim=True)
    trained_range = torch.stack([trained_drops.amin(-1).clamp_max(0), trained_drops.amax(-1).clamp_min(0)])
    corrections = torch.zeros_like(conditions.potentials)
    corrections[network.boundary] = (conditions.potentials - operating_point.given.potentials)[network.boundary]
    renumbered = torch.cat([network.boundary, network.inner]).argsort()  # the boundary comes first

    flux_unit = weight * units.flux
    conductance_unit = flux_unit / units.potential
    tabulated = TabulatedNetwork(
        ends=as_array(renumbered[torch.stack([network.source, network.target])]),
        lifts=as_array((lifts + network.drops(corrections))[:, 0] * units.potential),
        fine=as_array(fine[:, 0] * units.potential),
        fluxes=as_array(response.fluxes * flux_unit),
        slopes=as_array(slopes * conductance_unit),
        typical=as_array(slopes.gather(1, typical_knots)[:, 0] * conductance_unit),
        trained=as_array(trained_range * _TRAINED_MARGIN * units.potential),
        sources=as_array(conditions.sources[network.inner, 0] * flux_unit),
    )
    if units.has_levels:
        inputs[..., 0] = rms_drops.clamp_min(fine)
        reach = _TRAINED_MARGIN * (levels - inputs[..., -1]).abs().amax(1, keepdim=True).clamp_min(_LEAST_REACH)
        centre = inputs[..., -1] - (corrections[network.source] + corrections[network.target]) / 2
        factors, tilts = _level_factors(mean, inputs, reach)
        by_level = torch.cat([centre * units.potential, reach * units.potential, factors, tilts / units.potential], 1)
        tabulated = tabulated._replace(by_level=as_array(by_level))
    return Surrogate(member.problem.graph.boundary, tabulated)


def _level_factors(mean: PowerLawMean, inputs: Tensor, reach: Tensor) -> tuple[Tensor, Tensor]:
    """The factors on the fluxes at knots about the levels of these ``E x 1 x d`` inputs, and their slopes."""
    at_knots = inputs.repeat(1, port_map.LEVEL_KNOTS, 1)
    at_knots[..., -1] += reach * torch.tensor(port_map.knots(port_map.LEVEL_KNOTS))
    fluxes, gradients = mean.value_and_gradient(at_knots)
    usual = mean(inputs)
    return (fluxes / usual).where(usual != 0, 1.0), (gradients[..., -1] / usual).where(usual != 0, 0.0)


def _conditions(member: SteadyMember, sources: Mapping[Hashable, float] | pd.Series | None) -> Tensor:
    """A ``1 x V`` row of conditions, with the boundary at 0 and the sources to hold."""
    graph = member.problem.graph
    train_X = member.problem.records.train_X
    first_source = len(graph.boundary)
    trained_sources = train_X[:, first_source:]
    row = train_X.new_zeros(1, len(graph.vertices))
    if sources is not None:
        layout = layout_of(graph)
        given = dict(sources)
        positions = layout.vertex_positions(given, "sources")
        if not np.isin(positions, layout.inner).all():
            raise InputError("sources names a boundary vertex, whose inflow is the surrogate's answer.")
        values = tables.numbers(pd.DataFrame([list(given.values())]), "sources")
        row[:, first_source + np.searchsorted(layout.inner, positions)] = torch.tensor(values).to(row)
    elif (trained_sources == trained_sources[:1]).all():
        row[:, first_source : train_X.shape[1]] = trained_sources[:1]
    else:
        raise InputError("The sources changed in the training, so give those to hold, as sources={vertex: value}.")
    if row.isnan().any():
        raise InputError("A surrogate's sources must be known, not NaN.")
    return row
