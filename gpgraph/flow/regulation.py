"""Edges that hold a potential or a flux, or let flux one way only; and vertices whose outflow follows their potential.

A regulator carries the lesser of what its law allows and what its setting asks for. A held potential asks through a
very stiff spring, so every mode is a law of the two end potentials, and the tangent stays a Laplacian.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

OPEN, ACTIVE, SHUT = range(3)
MODE_NAMES = ("open", "active", "shut")
TARGET, SOURCE, DROP, RATIO, FLUX, POWER = range(6)  # what an edge holds
# the leak gives a potential to what a shut edge cuts off
_STIFFNESS = 1e6
_LEAK = 1e-9
_SLACK = 1e-9
# scaled; beyond them only the spring or the leak keeps a flow finite
_MOST_FLUX = 1e4
_MOST_DROP = 1e3
_LEAST_LIFT = 1e-3
_LEAST_PRESSURE = 1e-4


class Devices(NamedTuple):
    """Those of a network, in the user's units.

    Attributes:
        edges: The ``R`` edges that have modes. The ``S`` with a setting come first.
        held: For each of those, what it holds.
        setting: Their usual settings; infinity for one that is held fully open.
        setting_std: The stated errors of these, or NaN.
        has_law: Whether each of the ``R`` edges is also limited by its law.
        one_way: Whether each is.
        full: ``2 x R``: the potentials from which its source and its target take nothing more, or infinity.
        empty: Likewise, those from which they give nothing more.
        outlets: The vertices whose outflow follows their potential.
        emitters: ``6 x outlets``: conductance, exponent, the potential at which nothing leaves, 1 if nothing enters
            below that, and a leak's conductance and expansion.
        demands: ``3 x outlets``: the potentials of no and of full demand, and the exponent between; or NaN.
    """

    edges: Tensor
    held: Tensor
    setting: Tensor
    setting_std: Tensor
    has_law: Tensor
    one_way: Tensor
    full: Tensor
    empty: Tensor
    outlets: Tensor
    emitters: Tensor
    demands: Tensor

    @property
    def springs(self) -> Tensor:
        """The places of the edges that hold a potential."""
        return (self.held <= RATIO).nonzero()[:, 0]


class DeviceTerms(NamedTuple):
    """What the devices add to the laws' response in ``n`` snapshots.

    Attributes:
        modes: ``R x n``.
        tilt: ``springs x n x 2``: what to add to those edges' slopes, at the source and at the target.
        gains: ``S x n`` derivatives of the fluxes in the settings.
        outflows: ``V x n``: what leaves at the outlets beyond their sources; None if there are none.
        outflow_slopes: Its derivatives in the potentials.
        delivered: The share of each source that is delivered.
    """

    modes: Tensor
    tilt: Tensor
    gains: Tensor
    outflows: Tensor | None = None
    outflow_slopes: Tensor | None = None
    delivered: Tensor | None = None


@dataclass(frozen=True)
class Regulation:
    """The devices under the conditions of ``n`` snapshots, scaled. Tensors have the snapshots last.

    Attributes:
        devices: The network's.
        ends: The ``2 x R`` vertices of their edges.
        settings: ``S x n``.
        zero: ``S x n``: the scaled value of the user's potential 0, from which a ratio counts.
        is_regulating: ``S x n``: not held fully open.
        is_running: ``R x n``: not declared closed.
        barred: ``2 x R x n``: whether flux may not go forwards, and backwards.
        emitters: ``6 x outlets x n``, as ``demands`` are ``3 x outlets x n``.
    """

    devices: Devices
    ends: Tensor
    settings: Tensor
    zero: Tensor
    is_regulating: Tensor
    is_running: Tensor
    barred: Tensor
    emitters: Tensor
    demands: Tensor

    @property
    def is_linear(self) -> Tensor:
        """``R x 1``: whether an edge's flux is linear in the potentials unless it is open."""
        return self._padded((self.devices.held != POWER).unsqueeze(-1), True)

    @property
    def has_lines(self) -> bool:
        """Whether, with the modes held, the devices are no more than :meth:`lines`."""
        return not len(self.devices.outlets) and not (self.devices.held == POWER).any()

    def lines(self, potentials: Tensor, modes: Tensor) -> Tensor:
        """``R x n x 4``: whether an edge is not open, and then its flux and its slopes at the source and the target."""
        own, ends, _ = self._not_open(potentials, modes, None)
        slopes = torch.nn.functional.pad(ends, (0, 0, 0, 0, 0, len(modes) - len(ends))) + _LEAK
        return torch.cat([(modes != OPEN).unsqueeze(-1), own.unsqueeze(-1), slopes], -1)

    def at(self, snapshots: Tensor) -> Regulation:
        return replace(self, **{name: getattr(self, name)[..., snapshots] for name in self._by_snapshot()})

    def followed_by(self, other: Regulation) -> Regulation:
        both: dict[str, Any] = {n: torch.cat([getattr(self, n), getattr(other, n)], -1) for n in self._by_snapshot()}
        return replace(self, **both)

    def modes(self, potentials: Tensor, by_law: Tensor) -> Tensor:
        """Those of a flow that has converged, from its potentials and the ``E x n`` fluxes that the laws give there."""
        allowed = self._allowed(by_law)
        asked = self._as_limit(self._asked(potentials)[0], self._is_overrun(potentials))
        return self._choose(asked < allowed, self._is_barred(allowed.minimum(asked)))

    def first_modes(self, potentials: Tensor, by_law: Tensor) -> Tensor:
        """For a guess. As in EPANET, whatever holds a potential starts active."""
        holds = self._padded((self.devices.held != FLUX).unsqueeze(-1) & self.is_regulating, False) & self.is_running
        return self.modes(potentials, by_law).masked_fill(holds & ~self.barred[0], ACTIVE)

    def next_modes(self, modes: Tensor, potentials: Tensor, fluxes: Tensor, by_law: Tensor) -> Tensor:
        """After a step in these modes. An edge shuts only on its own flux, so a starved regulator first opens."""
        allowed = self._allowed(by_law)
        carried = fluxes[self.devices.edges]
        count = len(self.settings)
        asked = self._asked(potentials)[0]
        own = carried[:count]
        asked = (own + (asked - own) / _STIFFNESS).where((self.devices.held <= RATIO).unsqueeze(-1), asked)
        is_flooded = (self.devices.held == DROP).unsqueeze(-1) & (own < -allowed[:count].abs())
        asked = self._as_limit(asked, is_flooded.where(modes[:count] == ACTIVE, self._is_overrun(potentials)))
        is_less = asked < allowed + _SLACK * torch.where(modes == ACTIVE, 1e-6, -1e-6)
        is_shut = self._is_barred(allowed.minimum(asked), 0.0).where(modes == SHUT, self._is_barred(carried))
        return self._choose(is_less, is_shut)

    def apply(
        self, fluxes: Tensor, slopes: Tensor, potentials: Tensor, sources: Tensor, modes: Tensor, last: Tensor | None
    ) -> tuple[Tensor, Tensor, DeviceTerms]:
        """The laws' fluxes and slopes, changed where an edge is not open. ``last`` has the last step's fluxes."""
        edges = self.devices.edges
        count = len(self.settings)
        springs = self.devices.springs
        own, ends, gains = self._not_open(potentials, modes, None if last is None else last[edges[:count]])
        is_active = modes[:count] == ACTIVE
        is_open = modes == OPEN
        # The symmetric part has a plain resistor in a spring's place.
        even = ends[..., 0].index_fill(0, springs, 1.0) * is_active
        tilt = (ends - even.unsqueeze(-1))[springs]
        fluxes = fluxes.index_copy(0, edges, fluxes[edges].where(is_open, own))
        even = (self._padded(even, 0.0) + _LEAK).unsqueeze(-1)
        slopes = slopes.index_copy(0, edges, slopes[edges].where(is_open.unsqueeze(-1), even))
        return fluxes, slopes, DeviceTerms(modes, tilt, gains, *self._outlets(potentials, sources))

    def unmet(self, potentials: Tensor, fluxes: Tensor, modes: Tensor) -> Tensor:
        """``R x n``: where the network forces flux past a shut or limiting edge, or a spring off its setting."""
        drops = potentials[self.ends[0]] - potentials[self.ends[1]]
        is_spring = self._padded((self.devices.held <= RATIO).unsqueeze(-1), False) & (modes == ACTIVE)
        is_strained = is_spring & (fluxes[self.devices.edges].abs() > _MOST_FLUX)
        return is_strained | ((modes != OPEN) & (drops.abs() > _MOST_DROP))

    def _as_limit(self, asked: Tensor, is_overrun: Tensor) -> Tensor:
        """The ``R x n`` most that the settings let through."""
        return self._padded(asked.where(self.is_regulating & ~is_overrun, torch.inf), torch.inf)

    def _is_overrun(self, potentials: Tensor) -> Tensor:
        """``S x n``. As in EPANET, an edge that holds a drop is open once it loses more than that backwards."""
        source, target = (potentials[end[: len(self.settings)]] for end in self.ends)
        return (self.devices.held == DROP).unsqueeze(-1) & (target - source > self.settings)

    def _not_open(self, potentials: Tensor, modes: Tensor, last: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The ``R x n`` fluxes of edges that are active or shut, and the slopes and gains of the active ones."""
        (asked, ends, gains) = self._asked(potentials, last)
        is_active = modes[: len(self.settings)] == ACTIVE
        leak = _LEAK * (potentials[self.ends[0]] - potentials[self.ends[1]])
        return self._padded(asked.where(is_active, 0.0), 0.0) + leak, ends * is_active.unsqueeze(-1), gains * is_active

    def _asked(self, potentials: Tensor, last: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The ``S x n`` fluxes that the settings ask for, their ``S x n x 2`` slopes, and their gains."""
        held = self.devices.held.unsqueeze(-1)
        setting = self.settings
        source, target = (potentials[end[: len(setting)]] for end in self.ends)
        on_source = setting.where(held == RATIO, ((held == SOURCE) | (held == DROP)).to(setting))
        on_target = (held != SOURCE).to(setting).expand_as(setting)
        gains = (source - self.zero).where(held == RATIO, torch.where(held == TARGET, 1.0, -1.0))
        constant = ((1 - setting) * self.zero).where(held == RATIO, gains * setting)
        asked = _STIFFNESS * (on_source * source - on_target * target + constant)
        ends = _STIFFNESS * torch.stack([on_source, on_target], -1)
        gains = _STIFFNESS * gains
        # Flux is power over lift. Its tangent is taken at the last flux, since one at the lift can cross the pole.
        lift = target - source
        about = (lift if last is None else (setting / last).where(last > 0, lift / 2)).clamp_min(_LEAST_LIFT)
        slope = (held == POWER) * setting / about.square()
        is_spring = held <= RATIO
        of_others = (slope * (2 * about - lift)).where(held == POWER, setting)
        plain_gains = about.reciprocal().where(held == POWER, 1.0)
        ends = ends.where(is_spring.unsqueeze(-1), slope.unsqueeze(-1))
        return asked.where(is_spring, of_others), ends, gains.where(is_spring, plain_gains)

    def _outlets(self, potentials: Tensor, sources: Tensor) -> tuple[Tensor, ...]:
        outlets = self.devices.outlets
        if not len(outlets):
            return ()
        emitted, slope = self._emitted(potentials[outlets])
        none, full, power = self.demands
        # a NaN would spoil the gradients
        can_starve = none.isfinite()
        span = (full - none).nan_to_num(1.0)
        place = (potentials[outlets] - none.where(can_starve, 0.0)) / span
        share, rise = _smooth_power(place.clamp(0, 1), power)
        demand = -sources[outlets].clamp_max(0)
        share = (share / _smooth_power(torch.ones_like(place), power)[0]).where(can_starve & (demand > 0), 1.0)
        rise = (rise / span).where(can_starve & (place > 0) & (place < 1), 0.0)
        parts = emitted - demand * (1 - share), slope + demand * rise, share - 1
        outflows, slopes, lacking = (torch.zeros_like(potentials).index_copy(0, outlets, part) for part in parts)
        return outflows, slopes, 1 + lacking

    def _emitted(self, potentials: Tensor) -> tuple[Tensor, Tensor]:
        """What the outlets' emitters and leaks let out at their own potentials, and its slopes."""
        conductance, exponent, ground, is_one_way, leak, expansion = self.emitters
        pressure = potentials - ground
        is_pressed = pressure > 0
        conductance = conductance * (is_pressed | (is_one_way == 0))
        emitted, slope = _smooth_power(pressure, exponent)
        root, root_slope = _smooth_power(pressure, torch.full_like(exponent, 0.5))
        opening = (leak + expansion * pressure) * is_pressed
        leak_slope = opening * root_slope + expansion * root * is_pressed
        return conductance * emitted + opening * root, conductance * slope + leak_slope

    def _allowed(self, by_law: Tensor) -> Tensor:
        return by_law[self.devices.edges].where(self.devices.has_law.unsqueeze(-1), torch.inf)

    def _is_barred(self, fluxes: Tensor, slack: float = _SLACK) -> Tensor:
        return (self.barred[0] & (fluxes > slack)) | (self.barred[1] & (fluxes < -slack))

    def _choose(self, is_active: Tensor, is_shut: Tensor) -> Tensor:
        return is_active.long().masked_fill(is_shut | ~self.is_running, SHUT)

    def _padded(self, of_settings: Tensor, fill: float) -> Tensor:
        return torch.nn.functional.pad(of_settings, (0, 0, 0, len(self.is_running) - len(of_settings)), value=fill)

    def _by_snapshot(self) -> list[str]:
        return [field.name for field in fields(self)[2:]]


def _smooth_power(x: Tensor, exponent: Tensor) -> tuple[Tensor, Tensor]:
    squared = x.square() + _LEAST_PRESSURE**2
    secant = squared ** ((exponent - 1) / 2)
    return secant * x, secant * (1 + (exponent - 1) * x.square() / squared)
