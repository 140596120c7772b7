"""Edges that hold a potential or a flux, or let flux one way only; and vertices whose outflow follows their potential.

A regulator carries the lesser of what its law allows and what its setting asks for. A held potential asks through a
very stiff spring, so every mode is a law of the two end potentials, and the tangent stays a Laplacian.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

# An edge's modes.
OPEN = 0  # it follows its law
ACTIVE = 1  # it holds its setting
SHUT = 2  # it only leaks
MODE_NAMES = ("open", "active", "shut")

# What an edge holds. The order matters: those up to RATIO hold a potential, and so are springs.
TARGET = 0  # the most potential at its target
SOURCE = 1  # the least potential at its source
DROP = 2  # its least drop
RATIO = 3  # its target's potential over its source's
FLUX = 4  # its most flux
POWER = 5  # its flux times its lift

# These are in scaled units.
_STIFFNESS = 1e6  # a spring's flux for each unit of potential by which it is off its setting
_LEAK = 1e-9  # a shut edge's conductance, which gives a potential to what that edge cuts off
_SLACK = 1e-9  # flux in a barred direction that does not yet shut an edge
_HYSTERESIS = 1e-6  # of the slack: the flux by which an edge keeps to its mode at a tie between law and setting
_MOST_FLUX = 1e4  # beyond it, only the spring keeps a flow finite
_MOST_DROP = 1e3  # beyond it, only the leak keeps a flow finite
_LEAST_LIFT = 1e-3  # at which a constant power is linearised, since its flux has a pole at no lift
_LEAST_PRESSURE = 1e-4  # below it an outlet's power law turns linear, so that its slope stays finite


class Devices(NamedTuple):
    """A network's regulators, one-way edges and outlets, in the user's units.

    Attributes:
        edges: The ``R`` edges that have modes. The ``S`` with a setting come first.
        held: For each of those, what it holds.
        setting: Their usual settings; infinity for one that is held fully open.
        setting_std: The stated errors of these, or NaN.
        has_law: Whether each of the ``R`` edges is also limited by its law.
        one_way: Whether each of them lets flux forwards only.
        full: ``2 x R``: the potentials from which its source and its target take nothing more, or infinity.
        empty: ``2 x R``: the potentials from which its source and its target give nothing more.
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
        modes: ``R x n``: ``OPEN``, ``ACTIVE`` or ``SHUT``.
        tilt: ``springs x n x 2``: what to add to those edges' slopes, at the source and at the target.
        gains: ``S x n`` derivatives of the fluxes in the settings.
        outflows: ``V x n``: what leaves at the outlets beyond their sources; None if there are none.
        outflow_slopes: The ``V x n`` derivatives of those outflows in the potentials.
        delivered: The ``V x n`` fraction of each source that is delivered.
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
        emitters: ``6 x outlets x n``, as in :class:`Devices`.
        demands: ``3 x outlets x n``, as in :class:`Devices`.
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
        return self._padded(self._held != POWER, True)

    @property
    def is_piecewise_linear(self) -> bool:
        """Whether, with the modes held, the devices are no more than :meth:`lines`."""
        return not len(self.devices.outlets) and not (self.devices.held == POWER).any()

    def lines(self, potentials: Tensor, modes: Tensor) -> Tensor:
        """``R x n x 4``: whether an edge is not open, and then its flux and its slopes at the source and the target."""
        fluxes, slopes, _ = self._not_open(potentials, modes, None)
        without_setting = len(modes) - len(slopes)
        slopes = torch.nn.functional.pad(slopes, (0, 0, 0, 0, 0, without_setting)) + _LEAK
        return torch.cat([(modes != OPEN).unsqueeze(-1), fluxes.unsqueeze(-1), slopes], -1)

    def at(self, snapshots: Tensor) -> Regulation:
        """The devices in some of the snapshots."""
        chosen = {name: getattr(self, name)[..., snapshots] for name in self._snapshot_fields()}
        return replace(self, **chosen)

    def followed_by(self, other: Regulation) -> Regulation:
        """The devices in these snapshots, and then in those of ``other``."""
        joined: dict[str, Any] = {}
        for name in self._snapshot_fields():
            joined[name] = torch.cat([getattr(self, name), getattr(other, name)], -1)
        return replace(self, **joined)

    def modes(self, potentials: Tensor, by_law: Tensor) -> Tensor:
        """The ``R x n`` modes of a converged flow, from its potentials and the ``E x n`` fluxes that the laws give."""
        allowed = self._allowed(by_law)
        limit = self._as_limit(self._asked(potentials)[0], self._is_overrun(potentials))
        return self._modes_from(is_active=limit < allowed, is_shut=self._is_barred(allowed.minimum(limit)))

    def first_modes(self, potentials: Tensor, by_law: Tensor) -> Tensor:
        """The ``R x n`` modes for a first guess. As in EPANET, whatever holds a potential starts active."""
        holds_potential = self._padded((self._held != FLUX) & self.is_regulating, False)
        starts_active = holds_potential & self.is_running & ~self.barred[0]
        return self.modes(potentials, by_law).masked_fill(starts_active, ACTIVE)

    def next_modes(self, modes: Tensor, potentials: Tensor, fluxes: Tensor, by_law: Tensor) -> Tensor:
        """The active-set update: the ``R x n`` modes after a step of Newton's method in these.

        An edge shuts only on its own flux, so a starved regulator first opens.

        Args:
            modes: Those of the step.
            potentials: ``V x n``, after the step.
            fluxes: The ``E x n`` balanced fluxes after the step.
            by_law: The ``E x n`` fluxes that the laws give at those potentials.
        """
        count = len(self.settings)
        allowed = self._allowed(by_law)
        carried = fluxes[self.devices.edges]
        regulated = carried[:count]

        # Without its stiffness, a spring asks for what it carries, and for more or less as it is off its setting.
        asked = self._asked(potentials)[0]
        softened = regulated + (asked - regulated) / _STIFFNESS
        asked = softened.where(self._is_spring, asked)

        # While an edge holds its drop, only its flux can show that it is overrun.
        is_flooded = (self._held == DROP) & (regulated < -allowed[:count].abs())
        is_overrun = is_flooded.where(modes[:count] == ACTIVE, self._is_overrun(potentials))
        limit = self._as_limit(asked, is_overrun)

        margin = _SLACK * torch.where(modes == ACTIVE, _HYSTERESIS, -_HYSTERESIS)
        is_active = limit < allowed + margin
        stays_shut = self._is_barred(allowed.minimum(limit), slack=0.0)
        is_shut = stays_shut.where(modes == SHUT, self._is_barred(carried))
        return self._modes_from(is_active, is_shut)

    def apply(
        self, fluxes: Tensor, slopes: Tensor, potentials: Tensor, sources: Tensor, modes: Tensor, last: Tensor | None
    ) -> tuple[Tensor, Tensor, DeviceTerms]:
        """The laws' fluxes and slopes, changed where an edge is not open, and what else the devices add.

        Args:
            fluxes: ``E x n``, by the laws.
            slopes: Their slopes, as in :meth:`Network.laplacian`.
            potentials: ``V x n``.
            sources: ``V x n``.
            modes: ``R x n``.
            last: The last step's ``E x n`` fluxes, if there was one.
        """
        edges = self.devices.edges
        count = len(self.settings)
        last_regulated = None if last is None else last[edges[:count]]
        device_fluxes, device_slopes, gains = self._not_open(potentials, modes, last_regulated)

        # The symmetric part has a unit resistor in a spring's place, and the tilt has the rest.
        springs = self.devices.springs
        is_active = modes[:count] == ACTIVE
        even = device_slopes[..., 0].index_fill(0, springs, 1.0) * is_active
        tilt = (device_slopes - even.unsqueeze(-1))[springs]

        is_open = modes == OPEN
        fluxes = fluxes.index_copy(0, edges, fluxes[edges].where(is_open, device_fluxes))
        even_with_leak = (self._padded(even, 0.0) + _LEAK).unsqueeze(-1)
        slopes = slopes.index_copy(0, edges, slopes[edges].where(is_open.unsqueeze(-1), even_with_leak))
        return fluxes, slopes, DeviceTerms(modes, tilt, gains, *self._outlets(potentials, sources))

    def unmet(self, potentials: Tensor, fluxes: Tensor, modes: Tensor) -> Tensor:
        """``R x n``: where the network forces flux past a shut or limiting edge, or a spring off its setting."""
        is_active_spring = self._padded(self._is_spring, False) & (modes == ACTIVE)
        is_strained = is_active_spring & (fluxes[self.devices.edges].abs() > _MOST_FLUX)
        is_forced = (modes != OPEN) & (self._drops(potentials).abs() > _MOST_DROP)
        return is_strained | is_forced

    @property
    def _held(self) -> Tensor:
        """``S x 1``: what each edge with a setting holds."""
        return self.devices.held.unsqueeze(-1)

    @property
    def _is_spring(self) -> Tensor:
        """``S x 1``: whether that is a potential."""
        return self._held <= RATIO

    def _drops(self, potentials: Tensor) -> Tensor:
        """The ``R x n`` drops along the devices' edges."""
        return potentials[self.ends[0]] - potentials[self.ends[1]]

    def _end_potentials(self, potentials: Tensor) -> tuple[Tensor, Tensor]:
        """The ``S x n`` potentials at the sources, and at the targets, of the edges with a setting."""
        source, target = self.ends[:, : len(self.settings)]
        return potentials[source], potentials[target]

    def _as_limit(self, asked: Tensor, is_overrun: Tensor) -> Tensor:
        """The ``R x n`` most that the settings let through."""
        limit = asked.where(self.is_regulating & ~is_overrun, torch.inf)
        return self._padded(limit, torch.inf)

    def _is_overrun(self, potentials: Tensor) -> Tensor:
        """``S x n``. As in EPANET, an edge that holds a drop is open once it loses more than that backwards."""
        source, target = self._end_potentials(potentials)
        return (self._held == DROP) & (target - source > self.settings)

    def _not_open(self, potentials: Tensor, modes: Tensor, last: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The ``R x n`` fluxes of edges that are active or shut, and the slopes and gains of the active ones."""
        asked, slopes, gains = self._asked(potentials, last)
        is_active = modes[: len(self.settings)] == ACTIVE
        leak = _LEAK * self._drops(potentials)
        fluxes = self._padded(asked.where(is_active, 0.0), 0.0) + leak
        return fluxes, slopes * is_active.unsqueeze(-1), gains * is_active

    def _asked(self, potentials: Tensor, last: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The ``S x n`` fluxes that the settings ask for, their ``S x n x 2`` slopes, and their ``S x n`` gains."""
        source, target = self._end_potentials(potentials)
        spring_fluxes, spring_slopes, spring_gains = self._asked_by_springs(source, target)
        other_fluxes, other_slopes, other_gains = self._asked_by_flux_or_power(target - source, last)

        is_spring = self._is_spring
        fluxes = spring_fluxes.where(is_spring, other_fluxes)
        slopes = spring_slopes.where(is_spring.unsqueeze(-1), other_slopes.unsqueeze(-1))
        return fluxes, slopes, spring_gains.where(is_spring, other_gains)

    def _asked_by_springs(self, source: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """:meth:`_asked` for the edges that hold a potential, by the penalty method.

        The flux is the stiffness times a gap, which is linear in the potentials at the ends::

            TARGET  setting - target
            SOURCE  source - setting
            DROP    source - target - setting
            RATIO   setting * (source - zero) - (target - zero)
        """
        held = self._held
        setting = self.settings
        is_ratio = held == RATIO
        counts_source = (held == SOURCE) | (held == DROP)
        on_source = setting.where(is_ratio, counts_source.to(setting))
        on_target = (held != SOURCE).to(setting).expand_as(setting)
        on_setting = (source - self.zero).where(is_ratio, torch.where(held == TARGET, 1.0, -1.0))
        constant = ((1 - setting) * self.zero).where(is_ratio, on_setting * setting)

        gap = on_source * source - on_target * target + constant
        return _STIFFNESS * gap, _STIFFNESS * torch.stack([on_source, on_target], -1), _STIFFNESS * on_setting

    def _asked_by_flux_or_power(self, lift: Tensor, last: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """:meth:`_asked` for the edges that hold a flux or a power, with one ``S x n`` slope for both ends.

        Flux is power over lift. Its tangent is taken at the ``last`` flux, since one at the lift can cross the pole.
        """
        setting = self.settings
        is_power = self._held == POWER
        tangent_lift = lift if last is None else (setting / last).where(last > 0, lift / 2)
        tangent_lift = tangent_lift.clamp_min(_LEAST_LIFT)

        slopes = is_power * setting / tangent_lift.square()
        fluxes = (slopes * (2 * tangent_lift - lift)).where(is_power, setting)
        gains = tangent_lift.reciprocal().where(is_power, 1.0)
        return fluxes, slopes, gains

    def _outlets(self, potentials: Tensor, sources: Tensor) -> tuple[Tensor, ...]:
        """The ``outflows``, ``outflow_slopes`` and ``delivered`` of :class:`DeviceTerms`; nothing without outlets."""
        outlets = self.devices.outlets
        if not len(outlets):
            return ()

        def at_all_vertices(of_outlets: Tensor) -> Tensor:
            return torch.zeros_like(potentials).index_copy(0, outlets, of_outlets)

        emitted, emitted_slope = self._emitted(potentials[outlets])
        demand = -sources[outlets].clamp_max(0)
        delivered, delivered_slope = self._delivered(potentials[outlets], demand)
        outflows = emitted - demand * (1 - delivered)
        slopes = emitted_slope + demand * delivered_slope
        return at_all_vertices(outflows), at_all_vertices(slopes), 1 + at_all_vertices(delivered - 1)

    def _delivered(self, potentials: Tensor, demand: Tensor) -> tuple[Tensor, Tensor]:
        """Pressure-driven demand: the fraction that the outlets deliver at their own potentials, and its slopes."""
        no_demand, full_demand, exponent = self.demands
        can_starve = no_demand.isfinite()
        # The other outlets get finite stand-ins, since a NaN would spoil the gradients.
        span = (full_demand - no_demand).nan_to_num(1.0)
        level = (potentials - no_demand.where(can_starve, 0.0)) / span  # 0 at no demand, and 1 at full demand

        fraction, slope = _smooth_power(level.clamp(0, 1), exponent)
        at_full_demand = _smooth_power(torch.ones_like(level), exponent)[0]
        fraction = (fraction / at_full_demand).where(can_starve & (demand > 0), 1.0)
        slope = (slope / span).where(can_starve & (level > 0) & (level < 1), 0.0)
        return fraction, slope

    def _emitted(self, potentials: Tensor) -> tuple[Tensor, Tensor]:
        """What the outlets' emitters and leaks let out at their own potentials, and its slopes.

        At the pressure ``p``, an emitter lets out ``conductance * p**exponent``, and a leak, whose opening widens with
        the pressure, ``(leak + expansion * p) * sqrt(p)``.
        """
        conductance, exponent, ground, is_one_way, leak, expansion = self.emitters
        pressure = potentials - ground
        is_pressed = pressure > 0

        conductance = conductance * (is_pressed | (is_one_way == 0))
        power, power_slope = _smooth_power(pressure, exponent)

        root, root_slope = _smooth_power(pressure, torch.full_like(exponent, 0.5))
        opening = (leak + expansion * pressure) * is_pressed
        leak_slope = opening * root_slope + expansion * root * is_pressed
        return conductance * power + opening * root, conductance * power_slope + leak_slope

    def _allowed(self, by_law: Tensor) -> Tensor:
        """The ``R x n`` most that the laws let through, from the ``E x n`` fluxes that they give."""
        return by_law[self.devices.edges].where(self.devices.has_law.unsqueeze(-1), torch.inf)

    def _is_barred(self, fluxes: Tensor, slack: float = _SLACK) -> Tensor:
        """Whether ``R x n`` fluxes go in a barred direction by more than the slack."""
        return (self.barred[0] & (fluxes > slack)) | (self.barred[1] & (fluxes < -slack))

    def _modes_from(self, is_active: Tensor, is_shut: Tensor) -> Tensor:
        """``R x n`` modes. Being shut or declared closed overrules being active."""
        return torch.where(is_active, ACTIVE, OPEN).masked_fill(is_shut | ~self.is_running, SHUT)

    def _padded(self, of_settings: Tensor, fill: float) -> Tensor:
        """``S x n`` values as ``R x n``, with ``fill`` for the edges that have no setting."""
        without_setting = len(self.is_running) - len(of_settings)
        return torch.nn.functional.pad(of_settings, (0, 0, 0, without_setting), value=fill)

    def _snapshot_fields(self) -> list[str]:
        """The names of the fields that have a value for each snapshot."""
        return [field.name for field in fields(self) if field.name not in ("devices", "ends")]


def _smooth_power(x: Tensor, exponent: Tensor) -> tuple[Tensor, Tensor]:
    """``sign(x) |x|**exponent``, made linear near 0, and its slope."""
    squared = x.square() + _LEAST_PRESSURE**2
    secant = squared ** ((exponent - 1) / 2)
    slope = secant * (1 + (exponent - 1) * x.square() / squared)
    return secant * x, slope
