"""What a fit has changed of a network's guesses, as plain numbers that another program's formulas can take."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpgraph.analysis.diagnosis.estimates import as_frame
from gpgraph.data.columns import split
from gpgraph.data.graph import layout_of
from gpgraph.data.regulating import setting_units
from gpgraph.data.rows import Rows
from gpgraph.data.tables import name_index
from gpgraph.flow.regulation import DROP
from gpgraph.flow.tangent import Tangent
from gpgraph.inference.problem import Problem
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.steady.posterior.operating_point import OperatingPoint

_CLEAR_OF_SMOOTHING = 10.0  # the least drop at which a law is read, in widths of its smoothing about 0
_RUNNING = 1e-6  # the factor on an edge's flux below which it counts as shut
_LEAST_NOISE = 1e-4  # a scaled standard deviation, so that no exact sensor outweighs all others
_MOST_READINGS = 1500  # rows times sensors in a calibration
_FEWEST_ROWS = 8  # of a calibration, however many sensors there are
_MOST_TRIAL_ROWS = 96  # the other program solves each


@dataclass(frozen=True)
class Calibration:
    """The fitted laws and sources, in the user's units.

    Attributes:
        edges: Each edge's ``lift``, and any regulator's ``setting``.
        drops: ``E x n``: the sizes of the lifted drops in some of the training rows, at normal speed.
        fluxes: ``E x n``: what the learned laws carry there.
        weights: ``E x n``: 0 where an edge was shut or regulating, unless it always was, and else 1.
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
        boundary: The boundary's potentials as given, with their gaps filled.
        sources: The inner vertices' sources as given, with their gaps filled.
        speeds: Every edge's speed; 0 is closed.
        settings: Each regulator's setting; infinite where it is held fully open.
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
    """The member's laws and sources as a :class:`Calibration`."""
    units = member.data.units
    drops, fluxes, weights, effects = (part.numpy(force=True) for part in _laws_as_used(member))
    return Calibration(
        edges=_lifts_and_settings(member),
        drops=drops * units.potential,
        fluxes=fluxes * units.flux,
        weights=weights,
        effects=effects / units.potential,
        sources=_source_corrections(member),
    )


def _lifts_and_settings(member: SteadyMember) -> pd.DataFrame:
    """``Calibration.edges``."""
    graph = member.problem.graph
    network = member.data.network
    units = member.data.units
    lifts = power_law_of(member.edges.mean_module).offset * units.potential
    edges = as_frame({"lift": lifts}, name_index(graph.edges)).assign(setting=np.nan)
    if network.devices and len(network.setting_edges):
        changes = setting_changes(member, dict(member.errors.named_buffers()))[:, 0]
        edges.iloc[layout_of(graph).setting_edges, -1] = (network.devices.setting + changes).numpy(force=True)
    return edges


def setting_changes(member: SteadyMember, errors: Mapping[str, Tensor]) -> Tensor:
    """What ``S x D`` errors, by the names of their groups, add to the regulators' settings in the user's units."""
    network = member.data.network
    units = member.data.units
    devices = network.devices
    none = torch.zeros(len(network.setting_edges), 1, dtype=torch.float64)
    if not (devices and len(none)):
        return none

    # A setting's error counts in its stated standard deviations. Without one it is relative, unless it is a potential.
    unit = setting_units(devices.held, units.potential, units.flux)[:, 0]
    if_unstated = errors.get("settings", none) * devices.setting.where(devices.held > DROP, unit).unsqueeze(-1)
    stated_std = devices.setting_std.unsqueeze(-1)
    return if_unstated.where(stated_std.isnan(), errors.get("stated_settings", none) * stated_std)


def _source_corrections(member: SteadyMember) -> pd.DataFrame:
    """``Calibration.sources``."""
    errors = member.errors
    inner = member.data.network.inner
    factors = (errors.total_factor + errors.factors).exp()
    added = errors.outflows * errors.outflow_units * member.data.units.flux
    return as_frame({"factor": factors[inner, 0], "added": added[inner, 0]}, name_index(member.problem.graph.inner))


class LawPoints(NamedTuple):
    """Where the laws are in use in ``n`` training rows, scaled.

    Attributes:
        inputs: ``E x n x ends``, of the laws in their normal state.
        signed_drops: ``E x n``: the drops there, with the lifts added.
        lifts: The fitted ones.
        weights: As in a :class:`Calibration`.
        rows: The ``n`` rows' positions.
        tangent: The network in those.
    """

    inputs: Tensor
    signed_drops: Tensor
    lifts: Tensor
    weights: Tensor
    rows: Tensor
    tangent: Tangent

    @property
    def drops(self) -> Tensor:
        return self.signed_drops.abs()


def law_points(member: SteadyMember, most_rows: int) -> LawPoints:
    """In evenly spaced rows."""
    data = member.data
    rows = _evenly_spaced(data.seen.shape[1], most_rows)
    operating_point = OperatingPoint(member, data.conditions.at(rows))
    inputs, tangent = operating_point.linearise(operating_point.flow.potentials, operating_point.flow.modes)

    mean = power_law_of(member.edges.mean_module)
    ends, flux_factor, *_ = split(inputs, mean.ends)
    lifted = mean.lifted(inputs)
    is_active = mean.active.unsqueeze(-1)
    is_open = torch.ones_like(lifted) * flux_factor > _RUNNING
    is_running = is_open & ((lifted > 0) | ~is_active)
    is_idle = ~is_running.any(-1, keepdim=True)
    weights = (is_running | is_idle).double()

    # An active edge that never ran is read at a quarter of its lift.
    drops = torch.where(is_idle & is_active, mean.offset.unsqueeze(-1).abs() / 4, lifted.abs())
    drops = drops.maximum(_CLEAR_OF_SMOOTHING * mean.smoothing.sqrt().unsqueeze(-1))
    signed_drops = torch.where(is_active, drops, drops.copysign(lifted))
    # Only the first end moves, so that this serves laws of both end potentials too.
    moved = ends.clone()
    moved[..., 0] += signed_drops - lifted
    return LawPoints(moved, signed_drops, mean.offset, weights, rows, tangent)


def _laws_as_used(member: SteadyMember) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The ``drops``, ``fluxes``, ``weights`` and ``effects`` of a :class:`Calibration`, scaled."""
    data = member.data
    points = law_points(member, max(_FEWEST_ROWS, _MOST_READINGS // len(data.sensors)))
    assert member.evidence is not None
    noise = (member.evidence.noise.expand_as(data.seen) + _LEAST_NOISE**2)[:, points.rows].sqrt().mT
    flux_per_loss = -(points.tangent.even[..., 0] * points.signed_drops.sign())
    effects = flux_per_loss.unsqueeze(-1) * points.tangent.sensitivities(data.sensors) / noise
    return points.drops, member.laws(points.inputs).fluxes.abs(), points.weights, effects


def _evenly_spaced(count: int, most: int) -> Tensor:
    """At most ``most`` of ``count`` positions, from the first to the last."""
    return torch.linspace(0, count - 1, min(count, most)).round().long()


@torch.no_grad()
def trial(member: SteadyMember) -> Trial:
    """A :class:`Trial` on rows from all through the training data."""
    problem = member.problem
    graph = problem.graph
    network = problem.network
    rows = problem.records.rows()
    with_readings = rows.Y.isfinite().any(1).nonzero()[:, 0]
    rows = rows[with_readings[_evenly_spaced(len(with_readings), _MOST_TRIAL_ROWS)]]

    given = member.data.imposing(rows)
    boundary = given.unscale(network.boundary, given.potentials[network.boundary])
    sources = given.sources[network.inner] * member.data.units.flux
    X = torch.cat([boundary, sources]).mT[:, : rows.X.shape[1]]
    conditions = replace(rows.without_readings(), X=X)
    solved = member.means(conditions)  # None if a device cannot do its job in some row
    state = member.states(conditions).mean if solved is None else solved[0]

    speeds = boundary.new_ones(network.edge_count, len(X)) if given.states is None else given.states[..., 0]
    factors = torch.ones_like(speeds) if rows.factors is None else rows.factors.mT
    regulators = [graph.edges[edge] for edge in layout_of(graph).setting_edges]
    return Trial(
        boundary=_table(boundary, graph.boundary),
        sources=_table(sources, graph.inner),
        speeds=_table(speeds, graph.edges),
        settings=_table(_settings(problem, rows), regulators),
        factors=_table(factors, graph.edges),
        read=_table(rows.Y.mT, problem.sensors),
        forecast=_table(network.read(state, rows.sites), problem.sensors),
    )


def _settings(problem: Problem, rows: Rows) -> Tensor:
    """``S x t``: each regulator's setting in the rows, which is its usual one unless they give another."""
    settings = rows.X.new_zeros(len(layout_of(problem.graph).setting_edges), len(rows.X))
    if problem.network.devices is not None:
        settings = settings + problem.network.devices.setting.unsqueeze(-1)
    if rows.settings is not None:
        settings = settings.where(rows.settings.mT.isnan(), rows.settings.mT)
    return settings


def _table(values: Tensor, names: list) -> pd.DataFrame:
    """``k x t`` values as a table with a column for each of the ``k`` names."""
    return pd.DataFrame(values.numpy(force=True).T, columns=name_index(names))
