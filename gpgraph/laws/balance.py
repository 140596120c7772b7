"""Laws under conditions, and the flow that balances them.

Steep laws take Newton's method with each edge linearised where it carries its last flux, and not at its last drop. On a
square-root law a step in the drop overshoots zero by as much as it started from, so one quiet edge halves every step of
its snapshot, and among many snapshots some always have one. A step in the flux, as in EPANET, needs no line search, and
the regulators change mode between steps. Nothing ensures that it converges, so what it leaves goes to a line search.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpgraph.data.columns import split
from gpgraph.data.scaled import Conditions
from gpgraph.flow.newton import Flow, balanced, solve_flow
from gpgraph.flow.pattern import is_sparse_path
from gpgraph.flow.regulation import ACTIVE, OPEN
from gpgraph.flow.tangent import Response, Tangent
from gpgraph.laws.law_table import LawTable

_STIFFER = 5.0  # than the usual least slope
_MAX_STEPS = 12
_MAX_STEPS_WITH_MODES = 30
_MAX_SEARCHES = 6
_FREE_SWITCHES = 8  # after so many steps, modes change only at every third, which breaks most cycles
_LOOSEST_TOLERANCE = 1e-6


class FluxLaws(ABC):
    """Every edge's flux as a function of its input."""

    @property
    @abstractmethod
    def is_steep(self) -> bool:
        """Whether they may be like a square root, so that steps in the flux suit them."""

    @property
    @abstractmethod
    def table(self) -> LawTable | None:
        """For the compiled loops, if they can take these laws."""

    @abstractmethod
    def _in_torch(self, inputs: Tensor) -> tuple[Response, Tensor]: ...

    def __call__(self, inputs: Tensor) -> Response:
        return self.evaluate(inputs)[0]

    def evaluate(self, inputs: Tensor) -> tuple[Response, Tensor]:
        """The response to ``E x n x d`` inputs, and the residuals' values there."""
        is_plain = is_sparse_path(inputs.device) and not (inputs.requires_grad and torch.is_grad_enabled())
        if not (is_plain and self.table):
            return self._in_torch(inputs)
        from gpgraph.laws import compiled

        return compiled.respond(self.table, inputs)

    @abstractmethod
    def lifts(self, snapshots: int) -> Tensor | float:
        """What the ``E x snapshots`` drops lack of being 0 where there is no flux."""

    def sets(self) -> int | None:
        """How many sets of laws share the snapshots evenly, or None if one serves any number."""
        return None

    def among(self, sets: Tensor) -> FluxLaws:
        return self

    def solve(self, conditions: Conditions, start: Tensor, strays: Tensor | float = 0.0, **options: Any) -> Flow:
        """The flow from a ``V x n`` guess, with ``E x n`` strays added to the fluxes. See :func:`solve_flow`."""
        balance = Balance(self, conditions, strays)
        if balance.is_compiled or self.is_steep or conditions.regulation is not None:
            return balance.solve(start, **options)
        return balance.search(start, None, **options)


class Iterate(NamedTuple):
    """A balanced flow and its modes, the drops at which to linearise next, and each snapshot's last relative change."""

    potentials: Tensor
    fluxes: Tensor
    modes: Tensor
    drops: Tensor
    change: Tensor


@dataclass(frozen=True)
class Balance:
    """``strays`` are ``E x n`` fluxes that are added to the laws'."""

    laws: FluxLaws
    conditions: Conditions
    strays: Tensor | float = 0.0

    @property
    def is_compiled(self) -> bool:
        """Whether the compiled loops can find this flow."""
        network = self.conditions.network
        regulation = self.conditions.regulation
        if not (is_sparse_path(network.inner.device) and len(network.inner) and self.laws.table):
            return False
        return regulation is None or regulation.has_lines

    def respond(self, potentials: Tensor, modes: Tensor | None = None) -> tuple[Tensor, Response]:
        """The laws' inputs at ``V x n`` potentials, and the response with any devices in these modes or their own."""
        conditions = self.conditions
        inputs = conditions.edge_inputs(potentials)
        response = self._by_law(inputs)
        if conditions.regulation is None:
            return inputs, response
        modes = conditions.regulation.modes(potentials, response.fluxes) if modes is None else modes
        return conditions.edge_inputs(potentials, modes), self._regulated(response, potentials, modes)

    def linearise(self, at: Iterate) -> tuple[Tensor, Response]:
        """:meth:`respond` at an iterate's own drops."""
        response = self._by_law(self._inputs(at))
        return self._inputs(at, at.modes), self._regulated(response, at.potentials, at.modes)

    def solve(self, start: Tensor, tolerance: float = 1e-9) -> Flow:
        """The flow from a ``V x n`` guess."""
        network = self.conditions.network
        tolerance = min(100 * tolerance, _LOOSEST_TOLERANCE)
        now = self.iterate(self.starting(start), tolerance)
        flow = Flow(now.potentials, now.fluxes, now.change <= tolerance, now.modes)
        if not flow.converged.all():
            columns, part = self._where(~flow.converged)
            guess = flow.potentials.where((flow.potentials.abs() < 1e6).all(0), start)[:, columns]
            again = part._search_modes(guess, flow.modes[:, columns])  # noqa: SLF001
            for name in ("potentials", "fluxes", "converged", "modes"):
                getattr(flow, name)[..., columns] = getattr(again, name)
        return replace(flow, fluxes=balanced(network, flow.fluxes, self.conditions.sources))

    def search(self, start: Tensor, modes: Tensor | None, **options: Any) -> Flow:
        """By :func:`solve_flow` alone, with the modes held."""
        conditions = self.conditions

        def law(potentials: Tensor) -> Response:
            return self.respond(potentials, modes)[1]

        return solve_flow(conditions.network, law, conditions.starting_from(start), conditions.sources, **options)

    def starting(self, guess: Tensor) -> Iterate:
        potentials = self.conditions.starting_from(guess)
        regulation = self.conditions.regulation
        drops = self.conditions.network.drops(potentials)
        modes = torch.full((0 if regulation is None else len(regulation.is_running), drops.shape[1]), -1)
        return Iterate(potentials, torch.zeros_like(drops), modes, drops, torch.full_like(drops[0], torch.inf))

    def iterate(self, now: Iterate, tolerance: float) -> Iterate:
        """Step until the change is within the tolerance, and the error about its square, in every snapshot."""
        advance = partial(Balance._step)
        has_modes = self.conditions.regulation is not None
        most = _MAX_STEPS_WITH_MODES if has_modes else _MAX_STEPS
        if self.is_compiled:
            advance = partial(Balance._settle, tolerance=tolerance)
            most = _FREE_SWITCHES if has_modes else 1
        now = advance(self, now._replace(change=torch.full_like(now.change, torch.inf)), True)
        for count in range(1, most):
            is_open = now.change.nan_to_num(0.0, torch.inf) > tolerance
            if not is_open.any():
                break
            may_switch = count < _FREE_SWITCHES or count % 3 == 0
            if 4 * is_open.sum() > 3 * len(is_open):
                now = advance(self, now, may_switch)
                continue
            columns, part = self._where(is_open)
            moved = advance(part, Iterate(*(values[..., columns] for values in now)), may_switch)
            now = Iterate(*(values.index_copy_(-1, columns, new) for values, new in zip(now, moved, strict=True)))
        return now

    def _settle(self, last: Iterate, may_switch: bool, tolerance: float) -> Iterate:
        """As many compiled steps as the flow needs with its modes held, and the modes that it then asks for."""
        from gpgraph.laws import compiled

        regulation = self.conditions.regulation
        modes = last.modes
        table = self.laws.table
        assert table is not None
        start = self.conditions.starting_from(last.potentials)
        if regulation is not None and (modes < 0).any():
            modes = regulation.first_modes(start, self._by_law(self._inputs(last)).fluxes)
        found = compiled.balance(table, self.conditions, self.strays, (start, modes, last.drops), tolerance)
        potentials, fluxes, drops, change, by_law = found
        if regulation is not None:
            wanted = regulation.next_modes(
                modes, potentials, fluxes, fluxes.index_copy(0, regulation.devices.edges, by_law)
            )
            change = change.masked_fill((wanted != modes).any(0), torch.inf)
            modes = wanted if may_switch else modes
        return Iterate(potentials, fluxes, modes, drops, change)

    def _step(self, last: Iterate, may_switch: bool) -> Iterate:
        conditions = self.conditions
        network = self.conditions.network
        regulation = self.conditions.regulation
        potentials = conditions.starting_from(last.potentials)
        last = last._replace(potentials=potentials)
        inputs = self._inputs(last)
        is_of_drop = conditions.units.ends == 1
        modes = last.modes
        law = self._by_law(inputs)
        slopes = law.slopes.maximum(_STIFFER * law.floor)
        straight = law.fluxes + (slopes[..., 0] * (network.drops(potentials) - last.drops) if is_of_drop else 0.0)
        if regulation is not None and (modes < 0).any():
            modes = regulation.first_modes(potentials, straight)
        response = self._regulated(law._replace(fluxes=straight, slopes=slopes), potentials, modes, last.fluxes)
        tangent = Tangent(network, response.slopes, devices=response.devices)
        step = -tangent.solve(response.excess(network, conditions.sources).unsqueeze(-1))
        potentials = potentials + step[..., 0]
        fluxes = response.fluxes + tangent.flux_change(step)[..., 0]
        reached = network.drops(potentials)
        apart = fluxes - law.fluxes
        moved = reached - last.drops
        if regulation is not None:
            edges = regulation.devices.edges
            is_open = modes == OPEN
            apart[edges] = apart[edges].where(
                is_open, (fluxes - last.fluxes)[edges] * (modes == ACTIVE) * ~regulation.is_linear
            )
            moved[edges] *= is_open
        change = apart.abs().amax(0) / (fluxes.abs().amax(0) + 1e-9)
        # What a shut edge cuts off has an ill-conditioned potential, but no drop within it.
        moved = moved * (split(inputs, conditions.units.ends).flux_factor > 1e-6)
        if regulation is not None and len(regulation.devices.outlets):
            moved = torch.cat([moved, step[regulation.devices.outlets, :, 0]])
        change = change.maximum(moved.abs().amax(0) / (potentials.abs().amax(0).clamp_max(1e3) + 1e-3))
        drops = reached
        if is_of_drop:
            lifted = last.drops + self.laws.lifts(len(change)) / split(inputs, 1).drop_factor
            own = law.fluxes - self.strays
            exponent = slopes[..., 0] * lifted / own
            ratio = (fluxes - self.strays) / own
            # The inverse of the local power law; on the way up, of no flatter one than a square root.
            power = exponent.where(ratio.abs() < 1, exponent.clamp_min(0.5))
            factor = ((1 + (ratio.abs() - 1) * power / exponent).log() / power).exp().copysign(ratio)
            drops = (last.drops + lifted * (factor - 1)).where(
                (exponent > 0) & (exponent < 0.95), last.drops + (fluxes - law.fluxes) / slopes[..., 0]
            )
            is_cycling = (change > 0.7 * last.change) & (change < 1)  # as a wavy law can make it
            drops = ((drops + last.drops) / 2).where(is_cycling, drops)
        if regulation is not None:
            by_law = law.fluxes + slopes[..., 0] * (reached - last.drops)
            if (change <= _LOOSEST_TOLERANCE).any():  # a held edge's drop may be far from where it was linearised
                by_law = self._by_law(conditions.edge_inputs(potentials)).fluxes
            wanted = regulation.next_modes(modes, potentials, fluxes, by_law)
            change = change.masked_fill((wanted != modes).any(0), torch.inf)
            modes = wanted if may_switch else modes
        return Iterate(potentials, fluxes, modes, drops, change)

    def _search_modes(self, start: Tensor, modes: Tensor) -> Flow:
        regulation = self.conditions.regulation
        if regulation is None:
            return replace(self.search(start, None), modes=modes)
        for _ in range(_MAX_SEARCHES):
            flow = replace(self.search(start, modes), modes=modes)
            start = flow.potentials
            by_law = self._by_law(self.conditions.edge_inputs(start)).fluxes
            modes = regulation.next_modes(modes, flow.potentials, flow.fluxes, by_law)
            is_settled = (modes == flow.modes).all(0)
            if is_settled.all():
                break
        return replace(flow, converged=flow.converged & is_settled)

    def _where(self, chosen: Tensor) -> tuple[Tensor, Balance]:
        """The chosen snapshots, with any that share their set of laws, and the balance of those alone."""
        each = torch.arange(len(chosen)).view(self.laws.sets() or len(chosen), -1)
        sets = chosen[each].any(1)
        columns = each[sets].flatten()
        strays = self.strays[:, columns] if isinstance(self.strays, Tensor) else self.strays
        return columns, Balance(self.laws.among(sets), self.conditions.at(columns), strays)

    def _inputs(self, at: Iterate, modes: Tensor | None = None) -> Tensor:
        inputs = self.conditions.edge_inputs(at.potentials, modes)
        if self.conditions.units.ends == 1:
            inputs[..., 0] = at.drops * split(inputs, 1).drop_factor
        return inputs

    def _by_law(self, inputs: Tensor) -> Response:
        response = self.laws(inputs)
        return response._replace(fluxes=response.fluxes + self.strays)

    def _regulated(self, law: Response, potentials: Tensor, modes: Tensor, last: Tensor | None = None) -> Response:
        regulation = self.conditions.regulation
        if regulation is None:
            return law
        fluxes, slopes, terms = regulation.apply(
            law.fluxes, law.slopes, potentials, self.conditions.sources, modes, last
        )
        edges = regulation.devices.edges
        floor = law.floor.index_copy(0, edges, law.floor[edges] * (modes == OPEN).unsqueeze(-1))
        return Response(fluxes, slopes, floor, law.stable, terms)
