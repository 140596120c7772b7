"""A run whose laws are not linear or change with time, solved on a fine grid of times, all at once.

Each edge is a chain of cells, which have their capacity at their ends. The unknowns are the potentials of all nodes
and then the fluxes of all cells.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from gpgraph.inference.dynamics.cell_laws import SHUT, CellLaws
from gpgraph.inference.dynamics.run import Run

_CELLS = 3
_TOLERANCE, _FLUTTER, _MAX_STEPS, _BACKTRACKS = 1e-10, 1e-7, 100, 5
_TURN, _CONTRACTION, _PIVOT = 1e-4, 0.7, 1e-4
_LEAKY = (1.0, 4.0, 16.0, 16.0, 64.0, 64.0, 256.0, 1e3)


class Stepping(Run):
    """Arrays are ``rows x N x k``."""

    def _solve(self) -> None:
        network, drive, self._grid = self.network, self.drive, self.drive.grid
        self._cells = cells = _CELLS if self.has_storage else 1
        between = network.vertex_count + torch.arange((cells - 1) * network.edge_count).view(-1, network.edge_count)
        chain = torch.cat([network.source[None], between, network.target[None]])
        self._from, self._to, self._nodes = (
            chain[:-1].flatten(),
            chain[1:].flatten(),
            network.vertex_count + between.numel(),
        )
        self._laws = CellLaws(self, self._grid.latest, cells)
        self._masses = self._masses_of(self.inertia, self.capacity, self.store)
        self._starts = self._starts_of(self.quantities, 1)
        imposed = self.conditions.potentials + drive.level.index_fill(0, network.inner, 0.0) + self.sources
        self._loads = self._padded(self._grid.spread(imposed.unsqueeze(-1)))
        with torch.no_grad():
            found = self._by_factor(drive.guess, drive.factor)
            found = self._newton() if found is None else found
        self._solution = found
        for _ in range(2 * self._loads.requires_grad):  # each further step makes one more order of derivative right
            found = found - _Solve.apply(
                self._factor, None, (residual := self._residual(found)) - residual.detach(), "N"
            )
        self._unknowns, self._rates = found, self._grid.rate(found)
        state = self._state(found, self._rates, self.capacity, self.store, slice(None))[..., 0]
        self.state = torch.cat([state[: network.vertex_count] - drive.level, state[network.vertex_count :]])

    def _respond(self, changes: dict[str, Tensor], imposed: Tensor | None, frames: Tensor | slice) -> Tensor:
        grid, fluxes = self._grid, self._unknowns[self._nodes :]
        columns = (next(iter(changes.values())) if imposed is None else imposed).shape[-1]
        inertia, capacity, store = (
            value * changes.get(name, value.new_zeros(1, columns))
            for name, value in (("inertia", self.inertia), ("capacity", self.capacity), ("store", self.store))
        )
        forcing = self._masses_of(inertia, capacity, store) * (self._rates - self._starts * grid.impulse)
        forcing = forcing - self._masses * self._starts_of(changes, columns) * grid.impulse
        forcing = forcing + self._of_cells(self._laws.change(self._derivatives, changes, columns))
        forcing = forcing if imposed is None else forcing - self._padded(grid.spread(imposed))
        slopes = self._of_cells(self._laws(fluxes)[1]) if fluxes.requires_grad else None
        found = -_Solve.apply(self._factor, slopes, forcing, "N")
        state = self._state(found, grid.rate(found), self.capacity, self.store, frames)
        return state + self._state(0 * found, self._rates, capacity, store, frames) if self.has_storage else state

    @cached_property
    def _derivatives(self) -> dict[str, Tensor]:
        return self._laws.derivatives(self._unknowns[self._nodes :])

    @cached_property
    def _factor(self) -> SuperLU:
        """The Jacobian at the solution."""
        self.drive.guess = self._solution
        self.drive.factor = self._factorise(self._laws(self._solution[self._nodes :])[1])
        return self.drive.factor

    def _factorise(self, slopes: Tensor) -> SuperLU:
        jacobian = self._linear_part + sp.diags_array(self._of_cells(slopes).numpy(force=True).ravel())
        return splu(jacobian.tocsc(), "MMD_AT_PLUS_A", _PIVOT, options={"SymmetricMode": True})

    def _by_factor(self, found: Tensor | None, factor: SuperLU | None) -> Tensor | None:
        """The solution, if steps with a Jacobian from nearby reach it. A new one costs as much as a hundred."""
        if found is None or factor is None or self.impedance.fixed.one_way.any():
            return None
        last = torch.inf
        while (size := float((step := _solved(factor, self._residual(found))).abs().max())) < _CONTRACTION * last:
            if size <= _TOLERANCE * (found := found - step).abs().max():
                return found
            last = size
        return None

    def _newton(self) -> Tensor:
        """Damped Newton. A step is kept when the next one, with the same Jacobian, is shorter."""
        found = self.drive.guess
        is_first = found is None
        found = torch.zeros_like(self._loads) if found is None else found
        self.converged, still, before = False, 0, found[self._nodes :]
        # A check valve that is tight from the start would move by one step of time in each step of the method.
        leaky = _LEAKY if self.impedance.fixed.one_way.any() else ()
        for count in range(_MAX_STEPS):
            self._laws.tightness = leaky[count] if count < len(leaky) else SHUT
            fluxes = found[self._nodes :]
            slopes = self._laws(fluxes + is_first)[1]  # no law is flat at a unit flux
            # Where a law is steepest at zero, tangents overshoot it from side to side, and a secant does not.
            has_turned = (fluxes * before < 0) & ((fluxes - before).abs() > _TURN)
            if has_turned.any():
                secants = (self._laws(fluxes)[0] - self._laws(0 * fluxes)[0]) / fluxes
                slopes = slopes.maximum(secants).where(has_turned, slopes)
            factor, before = self._factorise(slopes), fluxes
            step = _solved(factor, self._residual(found))
            was_blocked = self._laws.is_blocked(fluxes)
            for length in (*(0.5**cuts for cuts in range(_BACKTRACKS)), 1.0):
                following = _solved(factor, self._residual(trial := found - length * step))
                # Once a check valve has moved, this Jacobian is no yardstick.
                is_fresh = is_first or not torch.equal(self._laws.is_blocked(trial[self._nodes :]), was_blocked)
                if is_fresh or following.norm() <= (1 - length / 4) * step.norm():
                    break
            found, is_first = trial, False
            # A valve with no drop may flutter for ever, but one that is opening shows it in the step after.
            still = (still + 1) * bool(step.abs().max() <= _FLUTTER * found.abs().max())
            if count >= len(leaky) and (
                still > 1 if is_fresh else following.abs().max() <= _TOLERANCE * found.abs().max()
            ):
                self.converged, self.drive.guess = True, found - following
                return found - following
            if not is_fresh and (rest := self._by_factor(found, factor)) is not None:
                self.converged, self.drive.guess = True, rest
                return rest
        return found

    def _residual(self, unknowns: Tensor) -> Tensor:
        potentials, fluxes, boundary = unknowns[: self._nodes], unknowns[self._nodes :], self.network.boundary
        outflow = torch.zeros_like(potentials).index_add(0, self._from, fluxes).index_add(0, self._to, -fluxes)
        excess = self._laws(fluxes)[0] - potentials[self._from] + potentials[self._to]
        stored = self._masses * (self._grid.rate(unknowns) - self._starts * self._grid.impulse)
        return torch.cat([outflow.index_copy(0, boundary, potentials[boundary]), excess]) + stored - self._loads

    @cached_property
    def _linear_part(self) -> sp.csr_array:
        ends, masses = (x.numpy(force=True) for x in (torch.stack([self._from, self._to]), self._masses.flatten()))
        nodes, rate = sp.eye_array(self._nodes, format="csr"), self._grid.matrix
        drops, is_held = (
            nodes[ends[0]] - nodes[ends[1]],
            np.isin(np.arange(self._nodes), self.network.boundary.tolist()),
        )
        ties = sp.block_array(
            [[sp.diags_array(1.0 * is_held), sp.diags_array(1.0 - is_held) @ drops.T], [-drops, None]]
        )
        return sp.kron(ties, sp.eye_array(rate.shape[0]), "csr") + sp.kron(sp.diags_array(masses), rate, "csr")

    def _masses_of(self, inertia: Tensor, capacity: Tensor, store: Tensor) -> Tensor:
        """What multiplies each unknown's derivative."""
        halves = capacity.repeat(self._cells, 1) / (2 * self._cells)
        held = torch.cat([store, store.new_zeros(self._nodes - len(store), store.shape[1])])
        held = held.index_add(0, self._from, halves).index_add(0, self._to, halves)
        return torch.cat(
            [held.index_fill(0, self.network.boundary, 0.0), inertia.repeat(self._cells, 1) / self._cells]
        )[:, None]

    def _starts_of(self, quantities: dict[str, Tensor], columns: int) -> Tensor:
        """How far the gap moves each unknown. Between an edge's ends, its potentials move with theirs."""
        network, zero = self.network, self.store.new_zeros(1, columns)
        charge = quantities.get("charge", zero.expand(network.vertex_count, -1))
        between = [
            charge[network.source].lerp(charge[network.target], at / self._cells) for at in range(1, self._cells)
        ]
        kicks = quantities.get("kick", zero.expand(network.edge_count, -1)).repeat(self._cells, 1)
        return torch.cat([charge, *between, kicks])[:, None]

    def _state(
        self, unknowns: Tensor, rates: Tensor, capacity: Tensor, store: Tensor, frames: Tensor | slice
    ) -> Tensor:
        network, times = self.network, self._grid.frames[frames]
        potentials, rates = unknowns[: network.vertex_count, times], rates[: network.vertex_count, times]
        fluxes = unknowns[self._nodes :, times].unflatten(0, (self._cells, -1))
        if not self.has_storage:
            return network.state(potentials, fluxes[0])
        half = capacity.unsqueeze(1) / (2 * self._cells)
        at_source, at_target = fluxes[0] + half * rates[network.source], fluxes[-1] - half * rates[network.target]
        inflows = network.at_boundary(at_source[network.outer_edges], -at_target[network.outer_edges])
        return torch.cat(
            [potentials, fluxes[self._cells // 2], inflows, at_source, at_target, store.unsqueeze(1) * rates]
        )

    def _padded(self, of_vertices: Tensor) -> Tensor:
        return torch.nn.functional.pad(of_vertices, (0, 0, 0, 0, 0, len(self._masses) - len(of_vertices)))

    def _of_cells(self, values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values, (0, 0, 0, 0, self._nodes, 0))


def _solved(factor: SuperLU, loads: Tensor, transpose: str = "N") -> Tensor:
    found = factor.solve(loads.flatten(0, 1).numpy(force=True), transpose)
    return torch.tensor(found, device=loads.device).reshape(loads.shape)


class _Solve(torch.autograd.Function):
    """Differentiated in the loads, and in the slopes on the factor's diagonal."""

    @staticmethod
    def forward(ctx: Any, factor: SuperLU, slopes: Tensor | None, loads: Tensor, transpose: str) -> Tensor:
        ctx.factor, ctx.other = factor, "N" if transpose == "T" else "T"
        ctx.save_for_backward(slopes, solution := _solved(factor, loads, transpose))
        return solution

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor | None, Tensor, None]:
        slopes, solution = ctx.saved_tensors
        adjoint = _Solve.apply(ctx.factor, slopes, gradient, ctx.other)
        return None, -(adjoint * solution).sum(-1, True) if ctx.needs_input_grad[1] else None, adjoint, None
