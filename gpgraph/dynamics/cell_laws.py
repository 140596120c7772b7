"""The resistive drop of an edge whose law is not linear, or whose state changes."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.laws.covariates import cubic_terms

SHUT = 1e9  # the factor on the resistance of a shut cell
_ROUNDED = 1e-3  # a power is linear below this scaled flux, so that its slope is neither 0 nor infinite


class Drops(NamedTuple):
    """Each cell's resistive drop, and the slope of that in its flux."""

    drops: Tensor
    slopes: Tensor


class CellLaws:
    r"""The laws of all cells, for ``cells * E x N x 1`` fluxes.

    By the affinity laws an edge at the speed :math:`s` has the flux :math:`g = f / s` at normal speed, and the drop
    :math:`s^2 (R\, g\, (|g|^{\text{power} - 1} + \text{throat}\, |g|) - \text{lift})`, which its cells divide evenly.
    A valve shuts the middle cell, so both halves of its edge still store.

    Args:
        trajectory: Gives the quantities.
        frames: The ``N`` frames whose edge states hold, -1 for the normal state; or None if all edges are open.
        cells: Into how many each edge is cut.

    Attributes:
        tightness: The factor on a check valve's resistance while it is shut.
    """

    tightness = SHUT

    def __init__(self, trajectory: Trajectory, frames: Tensor | None, cells: int):
        self._cells = cells
        guesses = trajectory.impedance.guesses
        fixed = trajectory.impedance.fixed
        quantities = trajectory.quantities
        states = _edge_states(trajectory, frames)

        self._covariates = cubic_terms(states[..., 1:])
        resistance = trajectory.resistance.unsqueeze(1)
        if self._covariates.numel():
            resistance = resistance * self._covariate_effects(quantities["covariate"]).exp()
        self._resistance = self._per_cell(resistance)

        def learned(name: str) -> Tensor:
            return quantities.get(name, 0 * trajectory.resistance).unsqueeze(1)

        def with_guess(name: str) -> Tensor:
            return self._per_cell(guesses[name][:, None, None] + learned(name))

        self._power = with_guess("power").exp()
        self._lift = with_guess("lift")
        self._throat = with_guess("throat").exp() if "throat" in quantities else torch.zeros_like(self._power)
        self._stated_throat = self._per_cell(fixed.throat[:, None, None])
        self._reverse = self._per_cell(learned("reverse")).exp()

        speeds = states[..., :1]
        edge_count = trajectory.network.edge_count
        is_middle = (torch.arange(cells * edge_count) // edge_count == cells // 2)[:, None, None]
        self._speed = self._per_cell(speeds.where(speeds > 0, 1.0))
        self._is_running = self._per_cell(speeds > 0)
        self._is_closed = self._per_cell(speeds == 0) & is_middle
        self._is_one_way = self._per_cell(fixed.one_way[:, None, None]) & is_middle

    def __call__(self, fluxes: Tensor) -> Drops:
        flux, resistance, power_factor = self._at_normal_speed(fluxes)
        quadratic = resistance * (self._throat + self._stated_throat) * flux.abs()
        drop = (resistance * power_factor + quadratic) * flux - self._lift * self._is_running
        local_power = 1 + (self._power - 1) * flux**2 / (flux**2 + _ROUNDED**2)
        slope = resistance * power_factor * local_power + 2 * quadratic

        of_valve = self._resistance * torch.where(self._is_closed, SHUT, self.tightness * self.is_blocked(fluxes))
        return Drops(
            drops=self._speed**2 * drop / self._cells + of_valve * fluxes,
            slopes=self._speed * slope / self._cells + of_valve,
        )

    def secants(self, fluxes: Tensor) -> Tensor:
        """The slope of each law's chord from no flux."""
        return (self(fluxes).drops - self(0 * fluxes).drops) / fluxes

    def is_blocked(self, fluxes: Tensor) -> Tensor:
        """Which cells are closed, or are check valves that the flux runs against."""
        return self._is_closed | (self._is_one_way & (fluxes < 0))

    def derivatives(self, fluxes: Tensor) -> dict[str, Tensor]:
        """The derivatives of the cells' drops in each quantity of their edge."""
        flux, resistance, power_factor = self._at_normal_speed(fluxes)
        scale = self._speed**2 / self._cells
        linear_drop = scale * resistance * flux
        of_power = linear_drop * power_factor
        of_throat = linear_drop * (self._throat * flux.abs())
        of_stated_throat = linear_drop * (self._stated_throat * flux.abs())
        resistive_drop = of_power + of_throat + of_stated_throat
        return {
            "resistance": resistive_drop,
            "reverse": resistive_drop * (fluxes < 0),
            "power": of_power * self._power * (flux**2 + _ROUNDED**2).log() / 2,
            "throat": of_throat,
            "lift": -scale * self._is_running,
        }

    def features(self, fluxes: Tensor) -> dict[str, Tensor]:
        """:meth:`derivatives`, and those in the covariates' weights, with a column for each of an edge's."""
        features = self.derivatives(fluxes)
        if self._covariates.numel():
            features["covariate"] = features["resistance"] * self._per_cell(self._covariates)
        return features

    def _at_normal_speed(self, fluxes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        r"""The flux :math:`g`, the resistance in its direction, and :math:`|g|^{\text{power} - 1}`, rounded at 0."""
        flux = fluxes / self._speed
        power_factor = (flux**2 + _ROUNDED**2) ** ((self._power - 1) / 2)
        resistance = self._resistance * self._reverse.where(fluxes < 0, 1.0)
        return flux, resistance, power_factor

    def _covariate_effects(self, weights: Tensor) -> Tensor:
        """``E x N x 1``: what the covariates add to the logarithms of the resistances."""
        edge_count = len(self._covariates)
        return self._covariates @ weights.unflatten(0, (-1, edge_count)).transpose(0, 1)

    def _per_cell(self, of_edges: Tensor) -> Tensor:
        return of_edges.repeat(self._cells, 1, 1)


def _edge_states(trajectory: Trajectory, frames: Tensor | None) -> Tensor:
    """``E x N x (1 + covariates)``: each edge's speed and then its covariates; or ``E x 1 x 1`` ones."""
    network = trajectory.network
    states = trajectory.conditions.states
    if states is None or frames is None:
        return trajectory.resistance.new_ones(network.edge_count, 1, 1)
    normal = pad(network.normal_speeds[:, None, None], (0, states.shape[-1] - 1))
    return torch.cat([states, normal], 1)[:, frames]
