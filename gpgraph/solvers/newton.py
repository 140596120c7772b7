"""Damped Newton on the conservation law, for all snapshots at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.solvers.network import Network
from gpgraph.solvers.tangent import Tangent


class Response(NamedTuple):
    """The laws at given potentials: ``E x n`` fluxes, their slopes, and the slopes' floor in ``Tangent.stable``."""

    fluxes: Tensor
    slopes: Tensor
    floor: Tensor


Law = Callable[[Tensor], Response]  # of the ``V x n`` potentials

_TOLERANCE = 1e-9
_MAX_STEPS = 100
_MAX_BACKTRACKS = 30


@dataclass(frozen=True)
class Flow:
    """``V x n`` potentials, ``E x n`` fluxes that balance to rounding, and which snapshots obey the laws too."""

    potentials: Tensor
    fluxes: Tensor
    converged: Tensor


def solve_flow(network: Network, law: Law, start: Tensor, sources: Tensor) -> Flow:
    """Find the inner potentials at which outflow minus inflow equals each vertex's source.

    Args:
        network: The graph.
        law: The edges' laws.
        start: ``V x n`` potentials: imposed on the boundary, and a first guess elsewhere.
        sources: ``V x n`` injections; the boundary's rows are ignored.
    """
    potentials = start
    response = law(potentials)
    tangent = None
    for _ in range(_MAX_STEPS):
        excess = network.outflow(response.fluxes) - sources
        # The last factorisation is good enough to confirm convergence, which saves one in every solve.
        if tangent is not None:
            step, converged = _newton_step(tangent, potentials, excess)
            if converged.all():
                break
        tangent = Tangent.stable(network, response.slopes, response.floor)
        step, converged = _newton_step(tangent, potentials, excess)
        if converged.all():
            break
        potentials, response = _line_search(network, law, potentials, step, sources, excess, converged)
    assert tangent is not None

    # Linear corrections balance the fluxes even where Newton failed; the second removes the rounding of the first.
    fluxes = response.fluxes
    for _ in range(2):
        correction = -tangent.solve((network.outflow(fluxes) - sources).unsqueeze(-1))
        potentials, fluxes = potentials + correction[..., 0], fluxes + tangent.flux_change(correction)[..., 0]
    return Flow(potentials, fluxes, converged)


def solve_linear(network: Network, conductances: Tensor, start: Tensor, sources: Tensor, lifts: Tensor) -> Flow:
    """The flow under ``flux = conductance * (drop + lift)``, with one conductance and lift for each edge."""
    slopes = conductances[:, None, None].expand(-1, start.shape[1], 1)

    def law(potentials: Tensor) -> Response:
        return Response(slopes[..., 0] * (network.drops(potentials) + lifts[:, None]), slopes, slopes)

    return solve_flow(network, law, start, sources)


def _newton_step(tangent: Tangent, potentials: Tensor, excess: Tensor) -> tuple[Tensor, Tensor]:
    step = -tangent.solve(excess.unsqueeze(-1))[..., 0]
    return step, step.abs().amax(0) <= _TOLERANCE * (potentials.abs().amax(0) + 1e-3)


def _line_search(
    network: Network, law: Law, potentials: Tensor, step: Tensor, sources: Tensor, excess: Tensor, settled: Tensor
) -> tuple[Tensor, Response]:
    """Shorten each snapshot's step until it no longer overshoots.

    The excess is the gradient of the energy that the flow minimises, so ``step . excess`` is the energy's slope along
    the step. Unlike the norm of the excess, it leads downhill even where a learned law is not monotone.
    """
    descent = -(step * excess).sum(0)
    length = torch.ones_like(descent)
    for _ in range(_MAX_BACKTRACKS):
        trial = potentials + length * step
        response = law(trial)
        ascent = (step * (network.outflow(response.fluxes) - sources)).sum(0)
        overshot = ~(ascent <= 0.3 * descent.abs()) & ~settled
        if not overshot.any():
            break
        secant = (descent / (descent + ascent)).nan_to_num(0.0).clamp(0.1, 0.9)
        length = torch.where(overshot, length * secant, length)
    return trial, response
