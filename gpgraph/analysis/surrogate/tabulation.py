"""From a posterior to the tables that a surrogate solves."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpgraph.analysis.surrogate.port_map import KNOT_SPACING, Surrogate, TabulatedNetwork
from gpgraph.data import tables
from gpgraph.data.columns import split
from gpgraph.data.graph import layout_of
from gpgraph.data.rows import Rows
from gpgraph.exceptions import InputError
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.utils.devices import as_array

_REACH = 1.1  # of the trained drops, so that rounding flags no condition of the training
_FINEST = 1e-7  # of the greatest trained drop
_KNOTS_EACH_WAY = 270  # to about a hundred times that drop


@torch.no_grad()
def tabulate(member: SteadyMember, sources: Mapping[Hashable, float] | pd.Series | None) -> Surrogate:
    problem = member.problem
    network = member.data.network
    units = member.data.units
    if units.ends != 1 or member.data.conditions.covariate_count or member.data.conditions.regulation is not None:
        raise InputError(
            "A surrogate needs laws of the drop alone: no edge_input='potentials', covariates, regulators, check "
            "valves, emitters or tanks' limits. Use predict_means for this model."
        )
    operating_point = member.operating_point(Rows.imposing(_conditions(member, sources)))
    conditions = operating_point.conditions
    lifts = member.laws.lifts(1)
    inputs = conditions.edge_inputs(conditions.potentials)
    speed = split(inputs, 1).drop_factor
    lifts = (lifts / speed).expand(network.edge_count, 1)
    seen = network.drops(member.flow.potentials) + lifts
    fine = torch.full_like(lifts, _FINEST * float(seen.abs().max()))
    knots = fine * torch.sinh(KNOT_SPACING * torch.arange(-_KNOTS_EACH_WAY, _KNOTS_EACH_WAY + 1).to(fine))
    inputs = inputs.repeat(1, knots.shape[1], 1)
    inputs[..., 0] = (knots - lifts) * speed
    response = member.laws(inputs)
    slopes = torch.maximum(response.slopes, response.floor)[..., 0]
    usual = (knots - seen.square().mean(-1, keepdim=True).sqrt()).abs().argmin(-1, keepdim=True)
    order = torch.cat([network.boundary, network.inner])
    corrections = torch.zeros_like(conditions.potentials)
    corrections[network.boundary] = (conditions.potentials - operating_point.given.potentials)[network.boundary]
    conductance = units.flux / units.potential
    parts: list[Tensor] = [
        order.argsort()[torch.stack([network.source, network.target])],
        (lifts + network.drops(corrections))[:, 0] * units.potential,
        fine[:, 0] * units.potential,
        response.fluxes * units.flux,
        slopes * conductance,
        slopes.gather(1, usual)[:, 0] * conductance,
        torch.stack([seen.amin(-1).clamp_max(0), seen.amax(-1).clamp_min(0)]) * _REACH * units.potential,
        conditions.sources[network.inner, 0] * units.flux,
    ]
    return Surrogate(problem.graph.boundary, TabulatedNetwork(*map(as_array, parts)))


def _conditions(member: SteadyMember, sources: Mapping[Hashable, float] | pd.Series | None) -> Tensor:
    """One row, of which only the sources matter."""
    graph = member.problem.graph
    trained = member.problem.records.train_X
    row = trained.new_zeros(1, len(graph.vertices))
    count = len(graph.boundary)
    if sources is not None:
        layout = layout_of(graph)
        given = dict(sources)
        positions = layout.vertex_positions(given, "sources")
        if not np.isin(positions, layout.inner).all():
            raise InputError("sources names a boundary vertex, whose inflow is the surrogate's answer.")
        values = tables.numbers(pd.DataFrame([list(given.values())]), "sources")
        row[:, count + np.searchsorted(layout.inner, positions)] = torch.tensor(values).to(row)
    elif (trained[:, count:] == trained[:1, count:]).all():
        row[:, count : trained.shape[1]] = trained[:1, count:]
    else:
        raise InputError("The sources changed in the training, so give those to hold, as sources={vertex: value}.")
    if row.isnan().any():
        raise InputError("A surrogate's sources must be known, not NaN.")
    return row
