"""Laws under conditions, and the flow that balances them.

Steep laws take Newton's method with each edge linearised where it carries its last flux, and not at its last drop. On a
square-root law a step in the drop overshoots zero by as much as it started from, so one quiet edge halves every step of
its snapshot, and among many snapshots some always have one. A step in the flux, as in EPANET's global gradient
algorithm, needs no line search, and the regulators change mode between steps. Nothing ensures that it converges, so the
snapshots that it leaves unsolved go on to Newton's method with a line search.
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

_STIFFER = 5.0  # the least slope of a step in the flux, as a multiple of the laws' floor
_MAX_STEPS = 12  # in the flux, without regulators
_MAX_STEPS_WITH_MODES = 30  # in the flux, with regulators
_MAX_SEARCHES = 6  # solves with a line search, between which the modes may change
_FREE_SWITCHES = 8  # after so many steps, modes change only at every third, which breaks most cycles
_LOOSEST_TOLERANCE = 1e-6  # of the relative change in a solve's last step
_WORTH_PICKING = 0.75  # the share of unsolved snapshots, up to which they go on alone
_FEW_FLUXES = 20_000  # below which picking those out takes torch longer than the step
_UNKNOWN_MODE = -1  # of a regulator before the first step


class FluxLaws(ABC):
    """Every edge's flux as a function of its input."""

    @property
    @abstractmethod
    def is_steep(self) -> bool:
        """Whether the laws may be like a square root, so that steps in the flux suit them."""

    @property
    @abstractmethod
    def is_plain(self) -> bool:
        """Whether they have a :attr:`table`."""

    @property
    @abstractmethod
    def table(self) -> LawTable | None:
        """The laws as arrays for the compiled loops, or None if those cannot take them."""

    @abstractmethod
    def _evaluate_in_torch(self, inputs: Tensor) -> tuple[Response, Tensor]:
        """:meth:`evaluate` on any device, and differentiable."""

    def __call__(self, inputs: Tensor) -> Response:
        return self.evaluate(inputs)[0]

    def evaluate(self, inputs: Tensor) -> tuple[Response, Tensor]:
        """The response to ``E x n x d`` inputs, and the residuals' ``E x n`` values there."""
        needs_gradient = inputs.requires_grad and torch.is_grad_enabled()
        if needs_gradient or not is_sparse_path(inputs.device) or self.table is None:
            return self._evaluate_in_torch(inputs)
        from gpgraph.laws import compiled

        return compiled.respond(self.table, inputs)

    @abstractmethod
    def lifts(self, snapshots: int) -> Tensor | float:
        """The pumps' lifts, which broadcast to ``E x snapshots``. There is no flux where drop plus lift is 0."""

    def set_count(self) -> int | None:
        """How many sets of laws share the snapshots evenly, or None if one set serves any number."""
        return None

    def select_sets(self, is_chosen: Tensor) -> FluxLaws:
        """The chosen sets of laws. A single set serves any choice."""
        return self

    def solve(self, conditions: Conditions, start: Tensor, strays: Tensor | float = 0.0, **options: Any) -> Flow:
        """The flow from a ``V x n`` guess, with ``E x n`` strays added to the fluxes. See :func:`solve_flow`."""
        balance = Balance(self, conditions, strays)
        has_inner = len(conditions.network.inner) > 0
        if (self.is_plain and has_inner) or self.is_steep or conditions.regulation is not None:
            return balance.solve(start, **options)
        return balance.search(start, None, **options)


class Iterate(NamedTuple):
    """The state of the solver between two steps in the flux.

    Attributes:
        potentials: ``V x n``.
        fluxes: ``E x n``. They balance, but need not yet obey the laws.
        modes: ``R x n``, of the regulators; negative before the first step.
        drops: ``E x n``: where to linearise the laws next.
        change: Each snapshot's relative change in the last step.
    """

    potentials: Tensor
    fluxes: Tensor
    modes: Tensor
    drops: Tensor
    change: Tensor


@dataclass(frozen=True)
class Balance:
    """The conservation equations of ``n`` snapshots, and their solvers.

    Attributes:
        laws: The edges' laws.
        conditions: The boundary's potentials, the sources, and the states of edges and devices.
        strays: ``E x n`` fluxes that are added to the laws', as the nugget allows.
    """

    laws: FluxLaws
    conditions: Conditions
    strays: Tensor | float = 0.0

    @property
    def is_compiled(self) -> bool:
        """Whether the compiled loops can find this flow."""
        inner = self.conditions.network.inner
        if not is_sparse_path(inner.device) or not len(inner) or self.laws.table is None:
            return False
        regulation = self.conditions.regulation
        return regulation is None or regulation.is_piecewise_linear

    def respond(self, potentials: Tensor, modes: Tensor | None = None) -> tuple[Tensor, Response]:
        """The laws' inputs at ``V x n`` potentials, and the response. By default the potentials decide the modes."""
        conditions = self.conditions
        inputs = conditions.edge_inputs(potentials)
        response = self._by_law(inputs)
        if conditions.regulation is None:
            return inputs, response

        if modes is None:
            modes = conditions.regulation.modes(potentials, response.fluxes)
        return conditions.edge_inputs(potentials, modes), self._regulated(response, potentials, modes)

    def linearise(self, at: Iterate) -> tuple[Tensor, Response]:
        """:meth:`respond` at an iterate's own drops."""
        response = self._by_law(self._inputs(at))
        return self._inputs(at, at.modes), self._regulated(response, at.potentials, at.modes)

    def solve(self, start: Tensor, tolerance: float = 1e-9) -> Flow:
        """The flow from a ``V x n`` guess: by steps in the flux and, where those fail, with a line search."""
        tolerance = min(100 * tolerance, _LOOSEST_TOLERANCE)
        now = self.iterate(self.starting(start), tolerance)
        flow = Flow(now.potentials, now.fluxes, now.change <= tolerance, now.modes)

        if not flow.converged.all():
            columns, unsolved = self._restricted_to(~flow.converged)
            is_bounded = (flow.potentials.abs() < 1e6).all(0)
            guess = flow.potentials.where(is_bounded, start)[:, columns]
            searched = unsolved._search_with_modes(guess, flow.modes[:, columns])  # noqa: SLF001
            flow.potentials[..., columns] = searched.potentials
            flow.fluxes[..., columns] = searched.fluxes
            flow.converged[..., columns] = searched.converged
            flow.modes[..., columns] = searched.modes
        return replace(flow, fluxes=balanced(self.conditions.network, flow.fluxes, self.conditions.sources))

    def search(self, start: Tensor, modes: Tensor | None, **options: Any) -> Flow:
        """The flow by Newton's method with a line search (:func:`solve_flow`), with any ``modes`` held."""
        conditions = self.conditions

        def law(potentials: Tensor) -> Response:
            return self.respond(potentials, modes)[1]

        return solve_flow(conditions.network, law, conditions.starting_from(start), conditions.sources, **options)

    def starting(self, guess: Tensor) -> Iterate:
        """The iterate at a ``V x n`` guess, before any step."""
        potentials = self.conditions.starting_from(guess)
        drops = self.conditions.network.drops(potentials)
        regulation = self.conditions.regulation
        regulator_count = 0 if regulation is None else len(regulation.is_running)
        modes = torch.full((regulator_count, drops.shape[1]), _UNKNOWN_MODE)
        change = torch.full_like(drops[0], torch.inf)
        return Iterate(potentials, torch.zeros_like(drops), modes, drops, change)

    def iterate(self, now: Iterate, tolerance: float) -> Iterate:
        """Step until the change is within the tolerance, and the error about its square, in every snapshot."""
        has_modes = self.conditions.regulation is not None
        if self.is_compiled:
            advance = partial(Balance._compiled_steps, tolerance=tolerance)
            most_calls = _FREE_SWITCHES if has_modes else 1
        else:
            advance = partial(Balance._step)
            most_calls = _MAX_STEPS_WITH_MODES if has_modes else _MAX_STEPS

        start = self.conditions.starting_from(now.potentials)
        now = now._replace(potentials=start, change=torch.full_like(now.change, torch.inf))
        now = advance(self, now, may_switch=True)
        is_small = now.fluxes.numel() < _FEW_FLUXES
        for count in range(1, most_calls):
            is_unsolved = now.change > tolerance  # and not if it is NaN, which no step mends
            unsolved_count = int(is_unsolved.sum())
            if not unsolved_count:
                break
            may_switch = count < _FREE_SWITCHES or count % 3 == 0
            if unsolved_count > _WORTH_PICKING * len(is_unsolved) or (is_small and not self.is_compiled):
                now = advance(self, now, may_switch)
                continue

            columns, unsolved = self._restricted_to(is_unsolved)
            before = Iterate(*(values[..., columns] for values in now))
            after = advance(unsolved, before, may_switch)
            for values, new_values in zip(now, after, strict=True):
                values.index_copy_(-1, columns, new_values)
        return now

    def _compiled_steps(self, last: Iterate, may_switch: bool, tolerance: float) -> Iterate:
        """As many compiled steps as the flow needs with its modes held, and the modes that it then asks for."""
        from gpgraph.laws import compiled

        regulation = self.conditions.regulation
        start = last.potentials
        modes = last.modes
        if regulation is not None and (modes < 0).any():
            modes = regulation.first_modes(start, self._by_law(self._inputs(last)).fluxes)

        table = self.laws.table
        assert table is not None
        solved = compiled.balance(table, self.conditions, self.strays, start, modes, last.drops, tolerance)
        now = Iterate(solved.potentials, solved.fluxes, modes, solved.drops, solved.change)
        if regulation is None:
            return now
        by_law = solved.fluxes.index_copy(0, regulation.devices.edges, solved.by_law)
        return self._with_next_modes(now, by_law, may_switch)

    def _step(self, last: Iterate, may_switch: bool) -> Iterate:
        """One Newton step in the flux, in torch."""
        conditions = self.conditions
        network = conditions.network
        regulation = conditions.regulation
        is_of_drop = conditions.units.ends == 1

        # Replace each law by its tangent at the iterate's drops, which are not those of its potentials.
        inputs = self._inputs(last)
        law = self._by_law(inputs)
        law = law._replace(slopes=law.slopes.maximum(_STIFFER * law.floor))
        on_tangent = law.fluxes
        if is_of_drop:
            on_tangent = law.fluxes + law.slopes.mean(-1) * (network.drops(last.potentials) - last.drops)
        if regulation is not None and (last.modes < 0).any():
            last = last._replace(modes=regulation.first_modes(last.potentials, on_tangent))
        response = self._regulated(law._replace(fluxes=on_tangent), last.potentials, last.modes, last.fluxes)

        # Balance that linear network.
        tangent = Tangent(network, response.slopes, devices=response.devices)
        step = -tangent.solve(response.excess(network, conditions.sources).unsqueeze(-1))
        potentials = last.potentials + step[..., 0]
        fluxes = response.fluxes + tangent.flux_change(step)[..., 0]
        reached = network.drops(potentials)

        flux_change = self._relative_flux_change(last, law, fluxes)
        potential_change = self._relative_potential_change(last, inputs, reached, potentials, step[..., 0])
        change = flux_change.maximum(potential_change)
        drops = self._drops_to_carry(last, inputs, law, fluxes, change) if is_of_drop else reached
        now = Iterate(potentials, fluxes, last.modes, drops, change)
        if regulation is None:
            return now

        if (change <= _LOOSEST_TOLERANCE).any():  # a held edge's drop may be far from where it was linearised
            by_law = self._by_law(conditions.edge_inputs(potentials)).fluxes
        else:
            by_law = law.fluxes + law.slopes.mean(-1) * (reached - last.drops)
        return self._with_next_modes(now, by_law, may_switch)

    def _relative_flux_change(self, last: Iterate, law: Response, fluxes: Tensor) -> Tensor:
        """How far a step's fluxes are from those at which it was linearised, relative to each snapshot's largest."""
        apart = fluxes - law.fluxes
        regulation = self.conditions.regulation
        if regulation is not None:
            # An edge that is not open has no error of linearisation, unless it holds a power.
            edges = regulation.devices.edges
            of_held_power = (fluxes - last.fluxes)[edges] * (last.modes == ACTIVE) * ~regulation.is_linear
            apart[edges] = apart[edges].where(last.modes == OPEN, of_held_power)
        return apart.abs().amax(0) / (fluxes.abs().amax(0) + 1e-9)

    def _relative_potential_change(
        self, last: Iterate, inputs: Tensor, drops: Tensor, potentials: Tensor, step: Tensor
    ) -> Tensor:
        """How far a step has moved the open edges' drops and any outlets, relative to the largest potential."""
        regulation = self.conditions.regulation
        moved = drops - last.drops
        if regulation is not None:
            moved[regulation.devices.edges] *= last.modes == OPEN

        # What a shut edge cuts off has an ill-conditioned potential, but no drop within it.
        flux_factor = split(inputs, self.conditions.units.ends).flux_factor
        if isinstance(flux_factor, Tensor):
            moved = moved * (flux_factor > 1e-6)
        if regulation is not None and len(regulation.devices.outlets):
            moved = torch.cat([moved, step[regulation.devices.outlets]])
        return moved.abs().amax(0) / (potentials.abs().amax(0).clamp_max(1e3) + 1e-3)

    def _drops_to_carry(self, last: Iterate, inputs: Tensor, law: Response, fluxes: Tensor, change: Tensor) -> Tensor:
        """The ``E x n`` drops at which the laws would carry a step's fluxes, by inverting each local power law."""
        slopes = law.slopes.mean(-1)
        lifted = last.drops + self.laws.lifts(len(change)) / split(inputs, 1).drop_factor
        carried = law.fluxes - self.strays
        exponent = slopes * lifted / carried
        ratio = (fluxes - self.strays) / carried

        # On the way up, the power law is taken to be no flatter than a square root.
        power = exponent.where(ratio.abs() < 1, exponent.clamp_min(0.5))
        log_factor = (1 + (ratio.abs() - 1) * power / exponent).log() / power
        factor = log_factor.exp().copysign(ratio)
        by_power_law = last.drops + lifted * (factor - 1)
        by_tangent = last.drops + (fluxes - law.fluxes) / slopes
        is_steep = (exponent > 0) & (exponent < 0.95)
        drops = by_power_law.where(is_steep, by_tangent)

        # A wavy law can make the steps cycle, and then half a step is taken.
        is_cycling = (change > 0.7 * last.change) & (change < 1)
        halfway = (drops + last.drops) / 2
        return halfway.where(is_cycling, drops)

    def _with_next_modes(self, now: Iterate, by_law: Tensor, may_switch: bool) -> Iterate:
        """A snapshot that asks for other modes has not converged. It gets them if it ``may_switch``."""
        regulation = self.conditions.regulation
        assert regulation is not None
        wanted = regulation.next_modes(now.modes, now.potentials, now.fluxes, by_law)
        change = now.change.masked_fill((wanted != now.modes).any(0), torch.inf)
        return now._replace(modes=wanted if may_switch else now.modes, change=change)

    def _search_with_modes(self, start: Tensor, modes: Tensor) -> Flow:
        """:meth:`search`, repeated with the modes that each flow asks for until those stay the same."""
        regulation = self.conditions.regulation
        if regulation is None:
            return replace(self.search(start, None), modes=modes)

        for _ in range(_MAX_SEARCHES):
            flow = replace(self.search(start, modes), modes=modes)
            by_law = self._by_law(self.conditions.edge_inputs(flow.potentials)).fluxes
            modes = regulation.next_modes(modes, flow.potentials, flow.fluxes, by_law)
            is_settled = (modes == flow.modes).all(0)
            if is_settled.all():
                break
            start = flow.potentials
        return replace(flow, converged=flow.converged & is_settled)

    def _restricted_to(self, is_chosen: Tensor) -> tuple[Tensor, Balance]:
        """The columns of the chosen snapshots and of any that share their set of laws, and the balance of those."""
        set_count = self.laws.set_count() or len(is_chosen)
        columns_by_set = torch.arange(len(is_chosen)).view(set_count, -1)
        is_set_chosen = is_chosen[columns_by_set].any(1)
        columns = columns_by_set[is_set_chosen].flatten()
        strays = self.strays[:, columns] if isinstance(self.strays, Tensor) else self.strays
        return columns, Balance(self.laws.select_sets(is_set_chosen), self.conditions.at(columns), strays)

    def _inputs(self, at: Iterate, modes: Tensor | None = None) -> Tensor:
        """The laws' ``E x n x d`` inputs at an iterate's own drops, or at its potentials for laws of both ends."""
        inputs = self.conditions.edge_inputs(at.potentials, modes)
        if self.conditions.units.ends == 1:
            inputs[..., 0] = at.drops * split(inputs, 1).drop_factor
        return inputs

    def _by_law(self, inputs: Tensor) -> Response:
        """The response of the laws and the strays, as if no edge were regulated."""
        response = self.laws(inputs)
        return response._replace(fluxes=response.fluxes + self.strays) if isinstance(self.strays, Tensor) else response

    def _regulated(
        self, law: Response, potentials: Tensor, modes: Tensor, last_fluxes: Tensor | None = None
    ) -> Response:
        """The laws' response, changed where a regulator is not open."""
        regulation = self.conditions.regulation
        if regulation is None:
            return law

        sources = self.conditions.sources
        fluxes, slopes, devices = regulation.apply(law.fluxes, law.slopes, potentials, sources, modes, last_fluxes)
        edges = regulation.devices.edges
        is_open = (modes == OPEN).unsqueeze(-1)
        floor = law.floor.index_copy(0, edges, law.floor[edges] * is_open)
        return Response(fluxes, slopes, floor, law.stable, devices)
