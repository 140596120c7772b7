"""The resistive drop of an edge whose law is not linear, or whose state changes."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.laws.covariates import cubic_terms

SHUT = 1e9  # times the resistance
_ROUNDED = 1e-3  # a power is linear below this scaled flux, so that its slope is neither 0 nor infinite


class CellLaws:
    """For ``cells * E x N x 1`` fluxes. A valve shuts the middle cell, so both halves of its edge still store.

    Args:
        run: Gives the quantities.
        frames: The ``N`` frames whose states hold, -1 for the normal state; or None if all are open.
        cells: Into how many each edge is cut.

    Attributes:
        tightness: The factor on a check valve's resistance while it is shut.
    """

    tightness = SHUT

    def __init__(self, run: Trajectory, frames: Tensor | None, cells: int):
        guesses = run.impedance.guesses
        fixed = run.impedance.fixed
        found = run.quantities
        states = run.conditions.states
        self._cells = cells
        count = run.network.edge_count
        if states is None or frames is None:
            states = run.resistance.new_ones(count, 1, 1)
        else:
            normal = pad(run.network.normal_speeds[:, None, None], (0, states.shape[-1] - 1))
            states = torch.cat([states, normal], 1)[:, frames]
        self._covariates = cubic_terms(states[..., 1:])
        resistance = run.resistance.unsqueeze(1)
        if self._covariates.numel():
            resistance = resistance * self._by_covariates(found["covariate"]).exp()
        self._resistance, self._speed = (
            self._each(resistance),
            self._each(states[..., :1].where(states[..., :1] > 0, 1.0)),
        )
        self._power, throat, self._lift = (
            self._each(guesses[name][:, None, None] + found.get(name, 0 * run.resistance).unsqueeze(1))
            for name in ("power", "throat", "lift")
        )
        self._power = self._power.exp()
        self._throat = throat.exp() * ("throat" in found)
        self._reverse = self._each(found.get("reverse", 0 * run.resistance).unsqueeze(1)).exp()
        self._stated = self._each(fixed.throat[:, None, None])
        is_middle = (torch.arange(cells * count) // count == cells // 2)[:, None, None]
        self._is_closed = self._each(states[..., :1] == 0) & is_middle
        self._is_one_way = self._each(fixed.one_way[:, None, None]) & is_middle
        self._is_running = self._each(states[..., :1] > 0)

    def __call__(self, fluxes: Tensor) -> tuple[Tensor, Tensor]:
        """Each cell's drop, and its slope."""
        normal, resistance, gain = self._parts(fluxes)
        curved = resistance * (self._throat + self._stated) * normal.abs()
        drop = (resistance * gain + curved) * normal - self._lift * self._is_running
        slope = resistance * gain * (1 + (self._power - 1) * normal**2 / (normal**2 + _ROUNDED**2)) + 2 * curved
        blocked = self._resistance * torch.where(self._is_closed, SHUT, self.tightness * self.is_blocked(fluxes))
        return self._speed**2 * drop / self._cells + blocked * fluxes, self._speed * slope / self._cells + blocked

    def is_blocked(self, fluxes: Tensor) -> Tensor:
        return self._is_closed | (self._is_one_way & (fluxes < 0))

    def derivatives(self, fluxes: Tensor) -> dict[str, Tensor]:
        """Those of the drops in each quantity of their edge."""
        normal, resistance, gain = self._parts(fluxes)
        scale = self._speed**2 / self._cells
        parts = gain, self._throat * normal.abs(), self._stated * normal.abs()
        of_power, of_throat, of_stated = (scale * resistance * normal * part for part in parts)
        return {
            "resistance": (whole := of_power + of_throat + of_stated),
            "reverse": whole * (fluxes < 0),
            "power": of_power * self._power * (normal**2 + _ROUNDED**2).log() / 2,
            "throat": of_throat,
            "lift": -scale * self._is_running,
        }

    def features(self, fluxes: Tensor) -> dict[str, Tensor]:
        """:meth:`derivatives`, and with a column for each of an edge's weights, those in the covariates'."""
        found = self.derivatives(fluxes)
        return found | (
            {"covariate": found["resistance"] * self._each(self._covariates)} if self._covariates.numel() else {}
        )

    def _parts(self, fluxes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """By the affinity laws, the flux at normal speed; and its resistance and its power's factor on it."""
        normal = fluxes / self._speed
        gain = (normal**2 + _ROUNDED**2) ** ((self._power - 1) / 2)
        return normal, self._resistance * self._reverse.where(fluxes < 0, 1.0), gain

    def _by_covariates(self, weights: Tensor) -> Tensor:
        return self._covariates @ weights.unflatten(0, (-1, len(self._covariates))).transpose(0, 1)

    def _each(self, of_edges: Tensor) -> Tensor:
        return of_edges.repeat(self._cells, 1, 1)
