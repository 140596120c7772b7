"""What a fit has changed of a network's guesses, as plain numbers that another program's formulas can take."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpgraph.analysis.diagnosis.estimates import as_frame
from gpgraph.data.columns import split
from gpgraph.data.graph import layout_of
from gpgraph.data.regulating import setting_units
from gpgraph.data.tables import name_index
from gpgraph.flow.regulation import DROP
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.steady.posterior.operating_point import OperatingPoint

_CLEAR_OF_SMOOTHING = 10.0
_RUNNING = 1e-6
_LEAST_NOISE = 1e-4
_FEWEST_ROWS = 8
_MOST_ROWS = 96
_MOST_READINGS = 1500


@dataclass(frozen=True)
class Calibration:
    """In the user's units.

    Attributes:
        edges: Each one's ``lift``, and any regulator's ``setting``.
        drops: ``E x n``: the sizes of the lifted drops in some of the training rows, at normal speed.
        fluxes: What the learned laws carry there.
        weights: 0 where an edge was shut or regulating, unless it always was, and else 1.
        effects: ``E x n x m``: what a unit more of that drop for the same flux does to each sensor, over its noise.
        sources: The ``factor`` on each inner vertex's source, and what is ``added`` to it.
    """

    edges: pd.DataFrame
    drops: np.ndarray
    fluxes: np.ndarray
    weights: np.ndarray
    effects: np.ndarray
    sources: pd.DataFrame


@dataclass(frozen=True)
class Trial:
    """Training rows on which another program can be held against the model, in the user's units.

    Attributes:
        boundary: The potentials there. Like the ``sources``, they are as given, with their gaps filled.
        speeds: Of all edges; 0 is closed.
        settings: Each regulator's; infinite where it is held fully open.
        factors: What the throttles' settings put on the laws, for all edges.
        read: The sensors' readings, under their kinds and names.
        forecast: What the model expects there from the conditions alone, without the gauges' datums.
    """

    boundary: pd.DataFrame
    sources: pd.DataFrame
    speeds: pd.DataFrame
    settings: pd.DataFrame
    factors: pd.DataFrame
    read: pd.DataFrame
    forecast: pd.DataFrame


@torch.no_grad()
def calibration(member: SteadyMember) -> Calibration:
    graph = member.problem.graph
    data = member.data
    errors = member.errors
    network = data.network
    units = data.units
    mean = power_law_of(member.edges.mean_module)
    edges = as_frame({"lift": mean.offset * units.potential}, name_index(graph.edges)).assign(setting=np.nan)
    if network.devices and len(network.setting_edges):
        held = network.devices.held
        usual = network.devices.setting
        stated = network.devices.setting_std
        unit = setting_units(held, units.potential, units.flux)[:, 0]
        learned = errors.get_buffer("settings")[:, 0] * usual.where(held > DROP, unit)
        moved = learned.where(stated.isnan(), errors.get_buffer("stated_settings")[:, 0] * stated)
        edges.iloc[layout_of(graph).setting_edges, -1] = (usual + moved).numpy(force=True)
    factors = (errors.total_factor + errors.factors).exp()
    added = errors.outflows * errors.outflow_units * units.flux
    sources = as_frame({"factor": factors[network.inner, 0], "added": added[network.inner, 0]}, name_index(graph.inner))
    drops, fluxes, weights, effects = (part.numpy(force=True) for part in _laws_as_used(member))
    return Calibration(edges, drops * units.potential, fluxes * units.flux, weights, effects / units.potential, sources)


def _laws_as_used(member: SteadyMember) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    data = member.data
    mean = power_law_of(member.edges.mean_module)
    evidence = member.evidence
    assert evidence is not None
    rows = _spread_over(data.seen.shape[1], max(_FEWEST_ROWS, _MOST_READINGS // len(data.sensors)))
    operating_point = OperatingPoint(member, data.conditions.at(rows))
    inputs, tangent = operating_point.linearise(operating_point.flow.potentials, operating_point.flow.modes)
    ends, factor, *_ = split(inputs, mean.ends)
    lifted = mean.lifted(inputs)
    offset = mean.offset.unsqueeze(-1)
    is_running = (torch.ones_like(lifted) * factor > _RUNNING) & ((lifted > 0) | ~mean.active.unsqueeze(-1))
    is_idle = ~is_running.any(-1, keepdim=True)
    sizes = lifted.abs().where(~(is_idle & mean.active.unsqueeze(-1)), offset.abs() / 4)
    sizes = sizes.maximum(_CLEAR_OF_SMOOTHING * mean.smoothing.sqrt().unsqueeze(-1))
    # Only the first end moves, so that this serves laws of both end potentials too.
    moved = ends.clone()
    moved[..., 0] += sizes.copysign(lifted).where(~mean.active.unsqueeze(-1), sizes) - lifted
    noise = (evidence.noise.expand_as(data.seen) + _LEAST_NOISE**2)[:, rows].sqrt().mT
    effects = -(tangent.even[..., 0] * lifted.sign()).unsqueeze(-1) * tangent.sensitivities(data.sensors) / noise
    return sizes, member.laws(moved).fluxes.abs(), (is_running | is_idle).double(), effects


def _spread_over(count: int, most: int) -> Tensor:
    return torch.linspace(0, count - 1, min(count, most)).round().long()


@torch.no_grad()
def trial(member: SteadyMember) -> Trial:
    """Rows from all through the training data."""
    problem = member.problem
    rows = member.problem.records.rows()
    layout = layout_of(member.problem.graph)
    graph = problem.graph
    network = problem.network
    read = rows.Y.isfinite().any(1).nonzero()[:, 0]
    rows = rows[read[_spread_over(len(read), _MOST_ROWS)]]
    given = member.data.imposing(rows)
    boundary = given.unscale(network.boundary, given.potentials[network.boundary])
    sources = given.sources[network.inner]
    sources = sources * member.data.units.flux
    X = torch.cat([boundary, sources]).mT[:, : rows.X.shape[1]]
    found = member.means(replace(rows.without_readings(), X=X))
    assert found is not None
    speeds = boundary.new_ones(network.edge_count, len(X)) if given.states is None else given.states[..., 0]
    settings = boundary.new_zeros(len(layout.setting_edges), len(X))
    if network.devices is not None:
        settings = settings + network.devices.setting.unsqueeze(-1)
    if rows.settings is not None:
        settings = settings.where(rows.settings.mT.isnan(), rows.settings.mT)
    return Trial(
        _table(boundary, graph.boundary),
        _table(sources, graph.inner),
        _table(speeds, graph.edges),
        _table(settings, [graph.edges[edge] for edge in layout.setting_edges]),
        _table(torch.ones_like(speeds) if rows.factors is None else rows.factors.mT, graph.edges),
        *(_table(values, problem.sensors) for values in (rows.Y.mT, network.read(found[0], rows.sites))),
    )


def _table(values: Tensor, names: list) -> pd.DataFrame:
    return pd.DataFrame(values.numpy(force=True).T, columns=name_index(names))
