"""A run that is solved on a fine grid of times.

Each edge is a chain of cells, which have their capacity at their ends. The unknowns are the potentials of all nodes
and then the fluxes of all cells.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.dynamics.grid import CycleGrid
from gpgraph.dynamics.open_forcing import OpenForcing
from gpgraph.dynamics.trajectory import Trajectory, unit_columns
from gpgraph.flow.network import Network

_CELLS = 3
_VALUES_AT_ONCE = 2**22
_CUT: WeakKeyDictionary[Network, Network] = WeakKeyDictionary()


class CellJacobian(Protocol):
    def solve(self, loads: Tensor, transpose: bool) -> Tensor: ...


class Cells(Trajectory):
    """Arrays are ``rows x N x k``.

    Attributes:
        masses: What multiplies each unknown's derivative.
    """

    _unknowns: Tensor

    def stiffness(self) -> sp.csc_array:
        """The derivative of the equations in the unknowns, with each cell at its mean conductance."""
        slopes = self._of_cells(self._slopes(self._unknowns[self._nodes :]).reciprocal().mean(1, True).reciprocal())
        return (self._ties() + sp.diags_array(slopes.numpy(force=True).ravel())).tocsc()

    def state_of(self, unknowns: Tensor, rates: Tensor) -> Tensor:
        """The ``rows x t x k`` state, from the unknowns and their derivatives at those frames."""
        return self._state(unknowns, rates, self.capacity, self.store)

    def respond_to_conditions(self, changes: Tensor, as_latent: bool = False) -> Tensor:
        return self._at_frames(self._solved(self._placed(*self.forcing.interpolate(changes, as_latent))))

    def _slopes(self, fluxes: Tensor) -> Tensor:
        """The derivatives of the cells' drops."""
        raise NotImplementedError

    def _law_features(self, fluxes: Tensor) -> dict[str, Tensor]:
        """Those in the edges' quantities, with a column for each of an edge's."""
        raise NotImplementedError

    def _prepare(self) -> None:
        forcing = self.forcing
        network = self.network
        self._grid = self.forcing.grid
        is_cut = self.has_storage and (isinstance(self._grid, CycleGrid) or bool(self.capacity.any()))
        self._cells, self._chain = (_CELLS, _cut(network)) if is_cut else (1, network)
        self._nodes = self._chain.vertex_count
        self.masses = self._masses_of(self.inertia, self.capacity, self.store)
        self._imposed = self.conditions.potentials + forcing.level.index_fill(0, network.inner, 0.0) + self.sources
        self._kicks = self._starts_of(self.quantities, 1) * self._grid.impulse
        self._loads = self._placed(*forcing.loads(self._imposed.unsqueeze(-1), self.quantities.get("lag")))
        self._loads = self._loads + self.masses * self._kicks

    def _accept(self, unknowns: Tensor) -> None:
        self._unknowns = unknowns
        count = self.network.vertex_count
        state = self._at_frames(unknowns)[..., 0]
        self.state = torch.cat([state[:count] - self.forcing.level, state[count:]])

    def _factorise(self, slopes: Tensor) -> CellJacobian:
        from gpgraph.flow.marching import CycleFactor, MarchingFactor  # late, so that waves never wait for Numba

        factor = CycleFactor if isinstance(self._grid, CycleGrid) else MarchingFactor
        return factor(self._chain, self.masses.flatten(), slopes[..., 0].detach(), self._grid.weights)

    @cached_property
    def _factor(self) -> CellJacobian:
        """At the solution."""
        return self._factorise(self._slopes(self._unknowns[self._nodes :].detach()))

    def _solved(self, loads: Tensor) -> Tensor:
        fluxes = self._unknowns[self._nodes :]
        return solved(self._factor, self._of_cells(self._slopes(fluxes)) if fluxes.requires_grad else None, loads)

    def respond(self, changes: Tensor) -> Tensor:
        whole = super().respond
        return torch.cat([whole(part) for part in changes.split(self._width, 1)], -1)

    def _respond(self, changes: dict[str, Tensor], imposed: Tensor | None) -> Tensor:
        loads = self._features[1] @ self._amounts(changes)
        loads = loads if imposed is None else loads.index_add_(0, *self.forcing.interpolate(imposed))
        state = self._at_frames(self._solved(loads))
        return state + self._by_capacities(changes, self._grid.rate(self._unknowns, self._grid.frames))

    def _design(self, sites: Tensor, frames: Tensor) -> Tensor:
        """By a solve for each weight, or by a transposed one for each reading."""
        frames = torch.arange(self.state.shape[1])[frames]
        count = len(self.weights)
        if self._unknowns.requires_grad or len(sites) * len(frames) > count:
            return torch.cat(
                [self.network.read(self.respond(part), sites)[:, frames] for part in unit_columns(count)], -1
            )
        times, order = self._grid.frames[frames].sort()
        with torch.enable_grad():
            inputs = [self.state.new_zeros(len(self.masses), 1, len(sites), requires_grad=True) for _ in range(2)]
            read = self.network.read(self.state_of(*inputs)[:, 0], sites).diagonal().sum()
            on_values, on_rates = torch.autograd.grad(read, inputs, materialize_grads=True)
            found = [
                self._adjoint(sites, on_values, on_rates, some) for some in times.split(1 + self._width // len(sites))
            ]
        return torch.cat(found)[order.argsort()].transpose(0, 1)

    def _adjoint(self, sites: Tensor, on_values: Tensor, on_rates: Tensor, times: Tensor) -> Tensor:
        """``times x m x P``, given the sites' ``rows x 1 x m`` derivatives in the unknowns and in their rates."""
        grid = self._grid
        each = torch.arange(len(times))
        count = len(grid.latest) if isinstance(grid, CycleGrid) else int(times.max()) + 1  # nothing later matters
        loads = on_values.new_zeros(len(on_values), count, len(times), len(sites))
        for lag, weights in enumerate(grid.weights[:, times]):
            loads[:, times - lag, each] = on_rates * weights.unsqueeze(-1) + on_values * (lag == 0)
        multipliers = self._factor.solve(loads.flatten(2), True)
        changes = loads.new_zeros(len(self.weights), multipliers.shape[2], requires_grad=True)
        quantities = self.weights.quantities(changes)
        total = ((self._features[1][:, :count].mT @ multipliers) * self._amounts(quantities)).sum()
        imposed = self.forcing.imposed(quantities)
        if imposed is not None:
            vertices, values = self.forcing.interpolate(imposed)
            total = total + (multipliers[vertices] * values[:, :count]).sum()
        if self.has_storage:
            rates = grid.rate(self._unknowns, times).mT.repeat_interleave(len(sites), -1)
            direct = torch.as_tensor(self._by_capacities(quantities, rates))
            total = total + self.network.read(direct[:, 0], sites.repeat(len(times))).diagonal().sum()
        return torch.autograd.grad(total, changes)[0].mT.unflatten(0, (len(times), len(sites)))

    def _amounts(self, changes: dict[str, Tensor]) -> Tensor:
        """How much of each of the ``_features`` the changes make, ``rows x features x k``."""
        columns = changes["resistance"].shape[-1]
        amounts = [self._masses_of(*self._changed_masses(changes)), self.masses * self._starts_of(changes, columns)]
        for name in self._features[0]:
            if name == "lag":
                amounts.append(self._placed(torch.arange(self.network.vertex_count), changes[name].unsqueeze(1)))
            else:
                by_edge = changes[name].unflatten(0, (-1, self.network.edge_count)).transpose(0, 1)
                amounts.append(self._of_cells(by_edge.repeat(self._cells, 1, 1)))
        return torch.cat(amounts, 1)

    def _changed_masses(self, changes: dict[str, Tensor]) -> list[Tensor]:
        nothing = torch.zeros_like(changes["resistance"][:1])
        return [getattr(self, name) * changes.get(name, nothing) for name in ("inertia", "capacity", "store")]

    def _by_capacities(self, changes: dict[str, Tensor], rates: Tensor) -> Tensor | float:
        """What other capacities store at the same rates."""
        if not self.has_storage:
            return 0.0
        _, capacity, store = self._changed_masses(changes)
        return self._state(rates.new_zeros(*rates.shape[:2], store.shape[1]), rates, capacity, store)

    @property
    def _width(self) -> int:
        return max(8, _VALUES_AT_ONCE // self._unknowns.numel())

    @cached_property
    def _features(self) -> tuple[list[str], Tensor]:
        """The loads that unit changes of the masses, of the start and of the named quantities amount to."""
        grid = self._grid
        unknowns = self._unknowns
        laws = self._law_features(unknowns[self._nodes :])
        named = {name: -self._of_cells(feature) for name, feature in laws.items() if name in self.weights}
        if "lag" in self.weights and isinstance(self.forcing, OpenForcing):
            lateness = self.forcing.lateness(self._imposed)
            named["lag"] = self._placed(torch.arange(len(lateness)), lateness.unsqueeze(-1))
        return list(named), torch.cat(
            [self._kicks - grid.rate(unknowns), grid.impulse.expand_as(unknowns), *named.values()], -1
        )

    def _ties(self) -> sp.csr_array:
        chain = self._chain
        nodes = sp.eye_array(self._nodes, format="csr")
        drops = nodes[chain.source.numpy(force=True)] - nodes[chain.target.numpy(force=True)]
        is_held = np.isin(np.arange(self._nodes), chain.boundary.tolist())
        return sp.block_array(
            [[sp.diags_array(1.0 * is_held), sp.diags_array(1.0 - is_held) @ drops.T], [-drops, None]]
        )

    def _masses_of(self, inertia: Tensor, capacity: Tensor, store: Tensor) -> Tensor:
        halves = capacity.repeat(self._cells, 1) / (2 * self._cells)
        chain = self._chain
        held = pad(store, (0, 0, 0, self._nodes - len(store))).index_add(0, chain.source, halves)
        held = held.index_add(0, chain.target, halves).index_fill(0, chain.boundary, 0.0)
        return torch.cat([held, inertia.repeat(self._cells, 1) / self._cells])[:, None]

    def _starts_of(self, quantities: dict[str, Tensor], columns: int) -> Tensor:
        """How far the start moves each unknown. Between an edge's ends, its potentials move with theirs."""
        network = self.network
        zero = self.store.new_zeros(1, columns)
        charge = quantities.get("initial_potential", zero.expand(network.vertex_count, -1))
        between = [
            charge[network.source].lerp(charge[network.target], at / self._cells) for at in range(1, self._cells)
        ]
        kicks = quantities.get("initial_flux", zero.expand(network.edge_count, -1)).repeat(self._cells, 1)
        return torch.cat([charge, *between, kicks])[:, None]

    def _at_frames(self, unknowns: Tensor) -> Tensor:
        rates = self._grid.rate(unknowns[: self.network.vertex_count], self._grid.frames)
        return self.state_of(unknowns.index_select(1, self._grid.frames), rates)

    def _state(self, unknowns: Tensor, rates: Tensor, capacity: Tensor, store: Tensor) -> Tensor:
        network = self.network
        potentials = unknowns[: network.vertex_count]
        rates = rates[: network.vertex_count]
        fluxes = unknowns[self._nodes :].unflatten(0, (self._cells, -1))
        if not self.has_storage:
            return network.state(potentials, fluxes[0])
        half = capacity.unsqueeze(1) / (2 * self._cells)
        at_source = fluxes[0] + half * rates[network.source]
        at_target = fluxes[-1] - half * rates[network.target]
        inflows = network.at_boundary(at_source[network.outer_edges], -at_target[network.outer_edges])
        return torch.cat(
            [potentials, fluxes[self._cells // 2], inflows, at_source, at_target, store.unsqueeze(1) * rates]
        )

    def _placed(self, vertices: Tensor, values: Tensor) -> Tensor:
        return values.new_zeros(len(self.masses), *values.shape[1:]).index_copy(0, vertices, values)

    def _of_cells(self, values: Tensor) -> Tensor:
        return pad(values, (0, 0, 0, 0, self._nodes, 0))


def _cut(network: Network) -> Network:
    """With the cells for edges: first all that begin an edge. The nodes between them come after the vertices."""
    if network not in _CUT:
        between = network.vertex_count + torch.arange((_CELLS - 1) * network.edge_count).view(-1, network.edge_count)
        chain = torch.cat([network.source[None], between, network.target[None]])
        component = torch.cat([network.component, network.component[network.source].repeat(_CELLS - 1)])
        parts = (
            chain[:-1].flatten(),
            chain[1:].flatten(),
            network.boundary,
            component,
            network.normal_speeds.repeat(_CELLS),
        )
        _CUT[network] = Network(*(part.numpy(force=True) for part in parts))
    return _CUT[network]


def solved(factor: CellJacobian, slopes: Tensor | None, loads: Tensor) -> Tensor:
    """Differentiable in the loads, and in the slopes on the factor's diagonal."""
    return _CellSolve.apply(factor, slopes, loads, False)


class _CellSolve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, factor: CellJacobian, slopes: Tensor | None, loads: Tensor, transpose: bool) -> Tensor:
        ctx.factor = factor
        ctx.other = not transpose
        solution = factor.solve(loads, transpose)
        ctx.save_for_backward(slopes, solution)
        return solution

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor | None, Tensor, None]:
        slopes, solution = ctx.saved_tensors
        adjoint = _CellSolve.apply(ctx.factor, slopes, gradient, ctx.other)
        return None, -(adjoint * solution).sum(-1, True) if ctx.needs_input_grad[1] else None, adjoint, None
