"""Damped Newton on the conservation law, for all snapshots at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.flow.network import Network
from gpgraph.flow.regulation import OPEN
from gpgraph.flow.tangent import Response, Tangent

Law = Callable[[Tensor], Response]  # of the ``V x n`` potentials

_TOLERANCE = 1e-9  # of the largest potential: a step this small is the last
_NOISY_TOLERANCE = 1e-6  # of the largest potential: a step this small is the last if steps no longer shrink
_ROUNDING = 2e-15  # of the largest flux: an imbalance that no correction would lessen
_MAX_STEPS = 60  # of Newton's method
_MAX_BACKTRACKS = 15  # of one line search
_SHORTEST_STABLE_STEP = 1e-6  # of Newton's step; a snapshot that moves less towards a stable flow is stuck
_SHORTEST_STEP = 3e-3  # of Newton's step; without a stable flow to fall towards, less means that no root is nearby


@dataclass(frozen=True)
class Flow:
    """The solved state of ``n`` snapshots.

    Attributes:
        potentials: ``V x n``.
        fluxes: ``E x n``. They balance to rounding, even in a snapshot that has not converged.
        converged: Which snapshots obey the laws too.
        modes: ``R x n``, of any regulators.
    """

    potentials: Tensor
    fluxes: Tensor
    converged: Tensor
    modes: Tensor = field(default_factory=lambda: torch.zeros(0, 1, dtype=torch.int64))

    def open_fluxes(self, network: Network) -> Tensor:
        """The fluxes that follow the edges' laws, with 0 where an edge is not open."""
        if network.devices is None:
            return self.fluxes
        edges = network.devices.edges
        return self.fluxes.index_copy(0, edges, self.fluxes[edges] * (self.modes == OPEN))

    def or_else(self, other: Flow) -> Flow:
        """This flow in the snapshots that converged, and ``other`` in the rest."""
        potentials = self.potentials.where(self.converged, other.potentials)
        fluxes = self.fluxes.where(self.converged, other.fluxes)
        modes = self.modes.where(self.converged, other.modes)
        return Flow(potentials, fluxes, self.converged | other.converged, modes)


def solve_flow(
    network: Network,
    law: Law,
    start: Tensor,
    sources: Tensor,
    bounds: tuple[Tensor, Tensor] | None = None,
    tolerance: float = _TOLERANCE,
) -> Flow:
    """Find the inner potentials at which outflow minus inflow equals each vertex's source.

    Args:
        network: The graph.
        law: The edges' laws.
        start: ``V x n`` potentials: imposed on the boundary, and a first guess elsewhere.
        sources: ``V x n`` injections; the boundary's rows are ignored.
        bounds: ``V x n`` least and greatest potentials. A snapshot with no solution between them does not converge.
        tolerance: The relative size of a step that is taken as the last, without evaluating the laws again.
    """

    def confined(potentials: Tensor) -> Tensor:
        return potentials if bounds is None else potentials.clamp(*bounds)

    def evaluate(potentials: Tensor) -> _Iterate:
        potentials = confined(potentials)
        response = law(potentials)
        return _Iterate(potentials, response, response.excess(network, sources))

    now = evaluate(start)
    last_size = torch.full_like(start[0], torch.inf)
    converged = torch.zeros_like(last_size, dtype=torch.bool)
    stuck = torch.zeros_like(last_size, dtype=torch.bool)
    for _ in range(_MAX_STEPS):
        tangent = Tangent.of(network, now.response)
        if tangent.is_singular:
            break

        step = _newton_step(tangent, now)
        size = _relative_size(step, now)
        # Large representer weights make the laws noisy, so a small step that no longer shrinks counts as well.
        is_at_noise = (size <= _NOISY_TOLERANCE) & (size > last_size / 2)
        converged |= (size <= tolerance) | is_at_noise
        if (converged | stuck).all():
            break

        before = now.potentials
        last_size = size
        now = _line_search(evaluate, tangent, now, step, converged | stuck)
        shortest = _SHORTEST_STABLE_STEP if now.response.stable else _SHORTEST_STEP
        stuck |= _relative_size(now.potentials - before, now) < shortest * size

        # The factorisation at hand is good enough to confirm convergence, which saves one in every solve.
        step = _newton_step(tangent, now)
        converged |= _relative_size(step, now) <= tolerance
        if (converged | stuck).all():
            break

    if not converged.all():
        response = now.response
        slopes = tangent.even.where(converged.unsqueeze(-1), response.slopes.abs() + response.floor)
        tangent = Tangent(network, slopes, pivot=True, devices=response.devices)
    if not converged.all() or tangent.is_singular:
        step = _newton_step(tangent, now)
    potentials, fluxes = _linearly_corrected(tangent, now, step, sources)
    return Flow(confined(potentials), fluxes, converged)


def balanced(network: Network, fluxes: Tensor, sources: Tensor) -> Tensor:
    """The fluxes without the rounding that a solve with very uneven slopes leaves in their balance."""
    excess = network.outflow(fluxes) - sources
    if network.devices is not None:
        excess[network.devices.outlets] = 0
    is_unbalanced = excess[network.inner].abs() > _ROUNDING * fluxes.abs().amax(0)
    if not is_unbalanced.any():
        return fluxes

    correction = network.uniform.solve(excess.unsqueeze(1), transpose=False)[:, 0]
    return fluxes - network.drops(correction)


def solve_linear(network: Network, conductances: Tensor, start: Tensor, sources: Tensor, lifts: Tensor) -> Flow:
    """The flow under ``flux = conductance * (drop + lift)``, with ``E`` or ``E x n`` conductances and ``E`` lifts."""
    slopes = conductances.reshape(network.edge_count, -1, 1).expand(-1, start.shape[1], 1)

    def law(potentials: Tensor) -> Response:
        fluxes = slopes[..., 0] * (network.drops(potentials) + lifts[:, None])
        return Response(fluxes, slopes, slopes.abs(), stable=False)

    return solve_flow(network, law, start, sources)


class _Iterate(NamedTuple):
    """``V x n`` potentials, the laws there, and the ``V x n`` residual of the conservation law."""

    potentials: Tensor
    response: Response
    excess: Tensor


def _newton_step(tangent: Tangent, iterate: _Iterate) -> Tensor:
    return -tangent.solve(iterate.excess.unsqueeze(-1))[..., 0]


def _relative_size(step: Tensor, iterate: _Iterate) -> Tensor:
    """Each snapshot's largest change of a potential, over its largest potential."""
    return step.abs().amax(0) / (iterate.potentials.abs().amax(0) + 1e-3)


def _linearly_corrected(tangent: Tangent, now: _Iterate, step: Tensor, sources: Tensor) -> tuple[Tensor, Tensor]:
    """The potentials and fluxes after Newton's ``step`` along the tangent, and one round of iterative refinement.

    The step balances the fluxes even where Newton's method failed, and the refinement removes the step's rounding.
    """
    potentials = now.potentials + step
    fluxes = now.response.fluxes + tangent.flux_change(step.unsqueeze(-1))[..., 0]
    devices = now.response.devices
    if devices and devices.outflows is not None and tangent.diagonal is not None:
        sources = sources - devices.outflows - tangent.diagonal * step

    excess = tangent.network.outflow(fluxes) - sources
    refinement = -tangent.solve(excess.unsqueeze(-1))
    return potentials + refinement[..., 0], fluxes + tangent.flux_change(refinement)[..., 0]


def _line_search(
    evaluate: Callable[[Tensor], _Iterate], tangent: Tangent, now: _Iterate, step: Tensor, finished: Tensor
) -> _Iterate:
    """Backtracking: shorten each snapshot's step until it no longer overshoots.

    With laws of the drop, the excess is the gradient of an energy that the flow minimises, so ``step . excess`` is the
    energy's slope along the step. Unlike the norm of the excess, it leads downhill even where a law is not monotone.
    For a saddle, or laws of both end potentials, the test is that the next Newton step be shorter than this one
    (Deuflhard's natural monotonicity test).
    """
    descent = -(step * now.excess).sum(0)
    length = (~finished).to(step)
    for _ in range(_MAX_BACKTRACKS):
        trial = evaluate(now.potentials + length * step)
        if now.response.stable and tangent.slopes.shape[-1] == 1:
            ascent = (step * trial.excess).sum(0)
            accepted = ascent <= 0.3 * descent.abs()
            secant_root = descent / (descent + ascent)
            shrink = secant_root.nan_to_num(0.0).clamp(0.1, 0.9)
        else:
            next_step = _newton_step(tangent, trial)
            accepted = next_step.norm(dim=0) <= (1 - length / 4) * step.norm(dim=0)
            shrink = torch.full_like(length, 0.3)

        if (accepted | finished).all():
            break
        if not now.response.stable and length[~accepted].max() < _SHORTEST_STEP:
            break
        length = torch.where(accepted, length, length * shrink)
    return trial
