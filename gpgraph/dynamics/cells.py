r"""A run that is solved on a fine grid of times, by the method of lines.

Each edge is a chain of cells, which have their capacity at their ends. The unknowns :math:`x` are the potentials of all
nodes and then the fluxes of all cells. They obey :math:`M \dot x + a(x) = b`, with diagonal masses :math:`M` and loads
:math:`b`. A node's equation is its balance, or its potential on the boundary; a cell's is its law.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.dynamics.grid import CycleGrid, MeanFlowGrid
from gpgraph.dynamics.open_forcing import OpenForcing
from gpgraph.dynamics.trajectory import Trajectory, unit_columns
from gpgraph.flow.network import Network

_CELLS = 3  # to an edge that may store
_VALUES_AT_ONCE = 2**22  # of the unknowns in one solve, which bounds its memory
_CUT: WeakKeyDictionary[Network, Network] = WeakKeyDictionary()  # a cache, as ordering a network's factor is costly


class CellJacobian(Protocol):
    """The factorised Jacobian of the equations at all times."""

    def solve(self, loads: Tensor, transpose: bool) -> Tensor: ...


class _Features(NamedTuple):
    """The ``unknowns x N x features`` loads that unit changes amount to.

    The first feature is of the masses, the second of the initial state, and the others of the ``quantities``.
    """

    quantities: list[str]
    loads: Tensor


class Cells(Trajectory):
    """What the solvers on a grid share: the equations and their derivatives. Arrays are ``unknowns x N x k``.

    A subclass gives the cells' laws. Its ``_solve`` calls :meth:`_prepare`, and :meth:`_accept` with the solution.

    Attributes:
        masses: ``unknowns x 1 x 1``: what multiplies each unknown's time derivative.
    """

    _unknowns: Tensor

    def stiffness(self) -> sp.csc_array:
        """The derivative of :math:`a` in the unknowns, with each cell at its mean conductance."""
        conductances = self._slopes(self._fluxes_in(self._unknowns)).reciprocal()
        slopes = self._on_cells(conductances.mean(1, keepdim=True).reciprocal())
        return (self._incidence() + sp.diags_array(slopes.numpy(force=True).ravel())).tocsc()

    def state_of(self, unknowns: Tensor, rates: Tensor) -> Tensor:
        """The ``rows x t x k`` state, from the unknowns and their time derivatives at those frames."""
        return self._state(unknowns, rates, self.capacity, self.store)

    def respond(self, changes: Tensor) -> Tensor:
        respond = super().respond
        return torch.cat([respond(columns) for columns in changes.split(self._columns_at_once, 1)], -1)

    def respond_to_conditions(self, changes: Tensor, as_latent: bool = False) -> Tensor:
        loads = self._on_vertices(*self.forcing.interpolate(changes, as_latent))
        return self._state_at_frames(self._tangent_solve(loads))

    # The equations.

    def _slopes(self, fluxes: Tensor) -> Tensor:
        """The derivatives of the cells' drops in their fluxes."""
        raise NotImplementedError

    def _law_features(self, fluxes: Tensor) -> dict[str, Tensor]:
        """The derivatives of the cells' drops in each quantity, with a column for each element that an edge has."""
        raise NotImplementedError

    def _prepare(self) -> None:
        """Cut the edges, and set the masses and the loads."""
        forcing = self.forcing
        network = self.network
        self._grid = forcing.grid
        is_cut = self.has_storage and (isinstance(self._grid, CycleGrid) or bool(self.capacity.any()))
        self._cells = _CELLS if is_cut else 1
        self._cell_network = _cut(network) if is_cut else network
        self._node_count = self._cell_network.vertex_count
        self.masses = self._masses_of(self.inertia, self.capacity, self.store)

        self._imposed = self.conditions.potentials + forcing.level.index_fill(0, network.inner, 0.0) + self.sources
        self._initial_rates = self._initial_jumps(self.quantities, 1) * self._grid.impulse
        of_conditions = self._on_vertices(*forcing.loads(self._imposed.unsqueeze(-1), self.quantities.get("lag")))
        self._loads = of_conditions + self.masses * self._initial_rates

    def _accept(self, unknowns: Tensor) -> None:
        """Take these for the solution, and set the state."""
        self._unknowns = unknowns
        vertex_count = self.network.vertex_count
        state = self._state_at_frames(unknowns)[..., 0]
        self.state = torch.cat([state[:vertex_count] - self.forcing.level, state[vertex_count:]])

    def _masses_of(self, inertia: Tensor, capacity: Tensor, store: Tensor) -> Tensor:
        """Each node's capacity, with half of its cells' and 0 on the boundary; and then each cell's inertia."""
        network = self._cell_network
        halves = capacity.repeat(self._cells, 1) / (2 * self._cells)
        of_nodes = pad(store, (0, 0, 0, self._node_count - len(store)))
        of_nodes = of_nodes.index_add(0, network.source, halves).index_add(0, network.target, halves)
        of_nodes = of_nodes.index_fill(0, network.boundary, 0.0)
        of_cells = inertia.repeat(self._cells, 1) / self._cells
        return torch.cat([of_nodes, of_cells])[:, None]

    def _initial_jumps(self, quantities: dict[str, Tensor], columns: int) -> Tensor:
        """How far the initial state moves each unknown. Between an edge's ends, its potentials move with theirs."""
        network = self.network
        zero = self.store.new_zeros(1, columns)
        potentials = quantities.get("initial_potential", zero.expand(network.vertex_count, -1))
        fluxes = quantities.get("initial_flux", zero.expand(network.edge_count, -1))
        between = [
            potentials[network.source].lerp(potentials[network.target], node / self._cells)
            for node in range(1, self._cells)
        ]
        return torch.cat([potentials, *between, fluxes.repeat(self._cells, 1)])[:, None]

    def _incidence(self) -> sp.csr_array:
        """The part of :meth:`stiffness` that the graph alone gives: the balances, the boundary and the drops."""
        network = self._cell_network
        nodes = sp.eye_array(self._node_count, format="csr")
        drops = nodes[network.source.numpy(force=True)] - nodes[network.target.numpy(force=True)]
        on_boundary = np.isin(np.arange(self._node_count), network.boundary.tolist()).astype(float)
        balances = sp.diags_array(1.0 - on_boundary) @ drops.T
        return sp.block_array([[sp.diags_array(on_boundary), balances], [-drops, None]])

    def _factorise(self, slopes: Tensor) -> CellJacobian:
        from gpgraph.flow.marching import CycleFactor, MarchingFactor  # late, so that waves never wait for Numba

        factor_class = CycleFactor if isinstance(self._grid, CycleGrid) else MarchingFactor
        return factor_class(self._cell_network, self.masses.flatten(), slopes[..., 0].detach(), self._grid.weights)

    # The tangent linear model and its adjoint.

    @cached_property
    def _factor(self) -> CellJacobian:
        """The Jacobian at the solution."""
        return self._factorise(self._slopes(self._fluxes_in(self._unknowns).detach()))

    def _tangent_solve(self, loads: Tensor) -> Tensor:
        """The changes of the unknowns for changes of the loads."""
        fluxes = self._fluxes_in(self._unknowns)
        slopes = self._on_cells(self._slopes(fluxes)) if fluxes.requires_grad else None
        return differentiable_solve(self._factor, slopes, loads)

    def _respond(self, changes: dict[str, Tensor], imposed: Tensor | None) -> Tensor:
        loads = self._features.loads @ self._feature_weights(changes)
        if imposed is not None:
            loads.index_add_(0, *self.forcing.interpolate(imposed))
        state = self._state_at_frames(self._tangent_solve(loads))
        rates = self._grid.logged_rate(self._unknowns)
        return state + self._storage_changes(changes, rates)

    def _design(self, sites: Tensor, frames: Tensor) -> Tensor:
        """By a solve for each weight, or by an adjoint solve for each reading if those are fewer."""
        frames = torch.arange(self.state.shape[1])[frames]
        weight_count = len(self.weights)
        has_adjoint = not (self._unknowns.requires_grad or isinstance(self._grid, MeanFlowGrid))
        if not has_adjoint or len(sites) * len(frames) > weight_count:
            responses = map(self.respond, unit_columns(weight_count))
            return torch.cat([self.network.read(response, sites)[:, frames] for response in responses], -1)

        times, order = self._grid.frames[frames].sort()
        times_at_once = 1 + self._columns_at_once // len(sites)
        with torch.enable_grad():
            on_values, on_rates = self._site_derivatives(sites)
            designs = [self._adjoint(sites, on_values, on_rates, some) for some in times.split(times_at_once)]
        return torch.cat(designs)[order.argsort()].transpose(0, 1)

    def _site_derivatives(self, sites: Tensor) -> tuple[Tensor, ...]:
        """The sites' ``unknowns x 1 x m`` derivatives in the unknowns, and in the unknowns' rates."""
        values = self.state.new_zeros(len(self.masses), 1, len(sites), requires_grad=True)
        rates = torch.zeros_like(values, requires_grad=True)
        total = self.network.read(self.state_of(values, rates)[:, 0], sites).diagonal().sum()
        return torch.autograd.grad(total, [values, rates], materialize_grads=True)

    def _adjoint(self, sites: Tensor, on_values: Tensor, on_rates: Tensor, times: Tensor) -> Tensor:
        """The ``times x m x P`` design, given the :meth:`_site_derivatives`. Each reading has a column of its own."""
        grid = self._grid
        horizon = len(grid.latest) if isinstance(grid, CycleGrid) else int(times.max()) + 1  # nothing later matters
        columns = torch.arange(len(times))
        loads = on_values.new_zeros(len(on_values), horizon, len(times), len(sites))
        for lag, weights in enumerate(grid.weights[:, times]):
            through_rates = on_rates * weights.unsqueeze(-1)
            loads[:, times - lag, columns] = through_rates + on_values if lag == 0 else through_rates
        multipliers = self._factor.solve(loads.flatten(2), True)

        # The readings' changes are linear in those of the weights, so autograd transposes the rest of the map.
        changes = loads.new_zeros(len(self.weights), multipliers.shape[2], requires_grad=True)
        quantities = self.weights.quantities(changes)
        on_features = self._features.loads[:, :horizon].mT @ multipliers
        total = (on_features * self._feature_weights(quantities)).sum()
        imposed = self.forcing.imposed(quantities)
        if imposed is not None:
            vertices, values = self.forcing.interpolate(imposed)
            total = total + (multipliers[vertices] * values[:, :horizon]).sum()
        if self.has_storage:
            rates = grid.rate(self._unknowns, times).mT.repeat_interleave(len(sites), -1)
            direct = torch.as_tensor(self._storage_changes(quantities, rates))
            total = total + self.network.read(direct[:, 0], sites.repeat(len(times))).diagonal().sum()
        (gradient,) = torch.autograd.grad(total, changes)
        return gradient.mT.unflatten(0, (len(times), len(sites)))

    @cached_property
    def _features(self) -> _Features:
        grid = self._grid
        unknowns = self._unknowns
        of_laws = self._law_features(self._fluxes_in(unknowns))
        by_quantity = {name: -self._on_cells(feature) for name, feature in of_laws.items() if name in self.weights}
        if "lag" in self.weights and isinstance(self.forcing, OpenForcing):
            effect = self.forcing.lag_effect(self._imposed)
            by_quantity["lag"] = self._on_vertices(torch.arange(len(effect)), effect.unsqueeze(-1))

        of_masses = self._initial_rates - grid.rate(unknowns)
        of_initial_state = grid.impulse.expand_as(unknowns)
        return _Features(list(by_quantity), torch.cat([of_masses, of_initial_state, *by_quantity.values()], -1))

    def _feature_weights(self, changes: dict[str, Tensor]) -> Tensor:
        """``unknowns x features x k``: how much of each of the ``_features`` the changes of the quantities make."""
        network = self.network
        columns = changes["resistance"].shape[-1]
        of_masses = self._masses_of(*self._mass_changes(changes))
        of_initial_state = self.masses * self._initial_jumps(changes, columns)
        weights = [of_masses, of_initial_state]
        for name in self._features.quantities:
            if name == "lag":
                weights.append(self._on_vertices(torch.arange(network.vertex_count), changes[name].unsqueeze(1)))
            else:
                by_edge = changes[name].unflatten(0, (-1, network.edge_count)).transpose(0, 1)
                weights.append(self._on_cells(by_edge.repeat(self._cells, 1, 1)))
        return torch.cat(weights, 1)

    def _mass_changes(self, changes: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """The changes of the inertias, capacities and stores, from those of their logarithms."""
        zero = torch.zeros_like(changes["resistance"][:1])
        return (
            self.inertia * changes.get("inertia", zero),
            self.capacity * changes.get("capacity", zero),
            self.store * changes.get("store", zero),
        )

    def _storage_changes(self, changes: dict[str, Tensor], rates: Tensor) -> Tensor | float:
        """The direct changes of state: what other capacities store while the unknowns keep their rates."""
        if not self.has_storage:
            return 0.0
        _, capacity, store = self._mass_changes(changes)
        unchanged = rates.new_zeros(*rates.shape[:2], store.shape[1])
        return self._state(unchanged, rates, capacity, store)

    @property
    def _columns_at_once(self) -> int:
        return max(8, _VALUES_AT_ONCE // self._unknowns.numel())

    # The layout of the unknowns and of the state.

    def _state_at_frames(self, unknowns: Tensor) -> Tensor:
        """The ``rows x t x k`` state, from the unknowns on the whole grid."""
        grid = self._grid
        potentials = unknowns[: self._node_count].index_select(1, grid.frames)
        logged = torch.cat([potentials, grid.logged(self._fluxes_in(unknowns))])
        return self.state_of(logged, grid.logged_rate(unknowns[: self.network.vertex_count]))

    def _state(self, unknowns: Tensor, rates: Tensor, capacity: Tensor, store: Tensor) -> Tensor:
        """:meth:`state_of`, for any capacities of the edges and the vertices."""
        network = self.network
        potentials = unknowns[: network.vertex_count]
        rates = rates[: network.vertex_count]
        fluxes = self._fluxes_in(unknowns).unflatten(0, (self._cells, -1))
        if not self.has_storage:
            return network.state(potentials, fluxes[0])

        half_cell = capacity.unsqueeze(1) / (2 * self._cells)
        at_source = fluxes[0] + half_cell * rates[network.source]
        at_target = fluxes[-1] - half_cell * rates[network.target]
        inflows = network.at_boundary(at_source[network.outer_edges], -at_target[network.outer_edges])
        at_middle = fluxes[self._cells // 2]
        stored = store.unsqueeze(1) * rates
        return torch.cat([potentials, at_middle, inflows, at_source, at_target, stored])

    def _fluxes_in(self, unknowns: Tensor) -> Tensor:
        """The cells' rows."""
        return unknowns[self._node_count :]

    def _on_vertices(self, vertices: Tensor, values: Tensor) -> Tensor:
        """Values of some vertices, with a row for each unknown and 0 in the others."""
        return values.new_zeros(len(self.masses), *values.shape[1:]).index_copy(0, vertices, values)

    def _on_cells(self, values: Tensor) -> Tensor:
        """Values of the cells, with a row for each unknown and 0 in the nodes'."""
        return pad(values, (0, 0, 0, 0, self._node_count, 0))


def _cut(network: Network) -> Network:
    """The network with cells for edges: first all that begin an edge. The nodes between them follow the vertices."""
    if network not in _CUT:
        between = network.vertex_count + torch.arange((_CELLS - 1) * network.edge_count).view(-1, network.edge_count)
        nodes = torch.cat([network.source[None], between, network.target[None]])  # along each edge
        source = nodes[:-1].flatten()
        target = nodes[1:].flatten()
        component = torch.cat([network.component, network.component[network.source].repeat(_CELLS - 1)])
        speeds = network.normal_speeds.repeat(_CELLS)
        arrays = (part.numpy(force=True) for part in (source, target, network.boundary, component, speeds))
        _CUT[network] = Network(*arrays)
    return _CUT[network]


def differentiable_solve(factor: CellJacobian, slopes: Tensor | None, loads: Tensor) -> Tensor:
    """A solve that is differentiable in the loads, and in the slopes on the factor's diagonal."""
    return _CellSolve.apply(factor, slopes, loads, False)


class _CellSolve(torch.autograd.Function):
    """The backward pass is the transposed solve, through this same function, so it can be differentiated again."""

    @staticmethod
    def forward(ctx: Any, factor: CellJacobian, slopes: Tensor | None, loads: Tensor, transpose: bool) -> Tensor:
        ctx.factor = factor
        ctx.transpose = transpose
        solution = factor.solve(loads, transpose)
        ctx.save_for_backward(slopes, solution)
        return solution

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor | None, Tensor, None]:
        slopes, solution = ctx.saved_tensors
        adjoint = _CellSolve.apply(ctx.factor, slopes, gradient, not ctx.transpose)
        on_slopes = -(adjoint * solution).sum(-1, keepdim=True) if ctx.needs_input_grad[1] else None
        return None, on_slopes, adjoint, None
