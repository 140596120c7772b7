"""A network with inertia and storage, solved forwards in time by the backward differentiation formula (BDF2)."""

import numpy as np
import torch
from torch import Tensor

from gpgraph.flow import ldl_kernels as kernels
from gpgraph.flow.network import Network
from gpgraph.utils import lu
from gpgraph.utils.compiling import compiled, on_all_cores
from gpgraph.utils.devices import as_array

Array = np.ndarray

_VALUES_AT_ONCE = 2**22  # bounds the memory of the columns that are marched together to close a cycle


class MarchingFactor:
    """Solves the linearised equations of ``N`` times, one time after another.

    A time's equations are the balance of every inner vertex, the boundary's potentials, and every edge's law. Its
    unknowns are the potentials and then the fluxes. With the fluxes eliminated, a step is one Laplacian, and steps that
    are alike share its factor.

    Args:
        network: The graph.
        masses: What multiplies each unknown's derivative: capacities, 0 on the boundary, and then inertias.
        slopes: ``E x N`` derivatives of the drops in the fluxes, or ``E x 1``.
        weights: ``3 x N``: a derivative's weights on the present value and on the two before it.
    """

    def __init__(self, network: Network, masses: Tensor, slopes: Tensor, weights: Tensor):
        rates = weights[0]
        factor_of_time = torch.arange(weights.shape[1])
        if slopes.shape[1] == 1:  # then steps differ only in their rate
            factor_of_time = rates.log().round(decimals=11).unique(return_inverse=True)[1]
            factor_count = int(factor_of_time.max()) + 1
            rates = rates.new_zeros(factor_count).index_copy(0, factor_of_time, rates)

        stored, inertial = (masses.unsqueeze(-1) * rates).tensor_split([network.vertex_count])
        conductances = 1 / (slopes + inertial)
        laplacians = network.laplacian(conductances.unsqueeze(-1), stored).detach().cpu()
        factor = network.pattern.analysis.factorise(laplacians)

        tensors = network.source, network.target, network.boundary, masses, weights, conductances.mT, factor_of_time
        self._arrays = factor.structure, factor.lower, *map(as_array, tensors)  # the first arguments of _march

    def solve(self, loads: Tensor, transpose: bool) -> Tensor:
        """The solutions for ``(V + E) x N x k`` loads."""
        values = np.array(loads.numpy(force=True), order="C")

        def march(columns: Array) -> None:
            _march(*self._arrays, values, columns[0], len(columns), transpose)

        on_all_cores(march, values.shape[2], values[..., 0].size)
        return torch.from_numpy(values).to(loads.device)


class CycleFactor:
    """As :class:`MarchingFactor`, for times that go round a cycle: the first two steps look back to the last two.

    It is the Woodbury identity on the open march. What the cycle hands on to itself is one small dense system, over the
    last two values of the ``M`` unknowns that have a mass.
    """

    def __init__(self, network: Network, masses: Tensor, slopes: Tensor, weights: Tensor):
        self._open = MarchingFactor(network, masses, slopes, weights)
        self._shape = (len(masses), weights.shape[1])
        self._mass_rows = masses.nonzero()[:, 0]

        # M x 2 x 2: from the last two values to the first two loads.
        of_first_step = weights[[2, 1], 0]
        of_second_step = weights[2, 1] * weights.new_tensor([0.0, 1.0])
        self._wrap = -masses[self._mass_rows, None, None] * torch.stack([of_first_step, of_second_step])

        # The monodromy matrix says what one round of the cycle makes of each value that is handed on.
        eye = torch.eye(2 * len(self._mass_rows)).to(masses)
        columns_at_once = 1 + _VALUES_AT_ONCE // (len(masses) * weights.shape[1])
        monodromy = [eye[:, :0]]
        for first in range(0, len(eye), columns_at_once):
            loads = self._loads_of(eye[:, first : first + columns_at_once], transpose=False)
            monodromy.append(self._handed_on(self._open.solve(loads, transpose=False), transpose=False))
        self._closing = lu.factor(eye - torch.cat(monodromy, 1))[:2]

    def solve(self, loads: Tensor, transpose: bool) -> Tensor:
        """The periodic solutions for ``(V + E) x N x k`` loads."""
        from_rest = self._handed_on(self._open.solve(loads, transpose), transpose)
        periodic = torch.linalg.lu_solve(*self._closing, from_rest, adjoint=transpose)
        return self._open.solve(self._loads_of(periodic, transpose).add_(loads), transpose)

    def _handed_on(self, solution: Tensor, transpose: bool) -> Tensor:
        """The ``2 M x k`` values that an open march hands on to the next round."""
        if transpose:
            return (self._wrap.mT @ solution[self._mass_rows, :2]).flatten(0, 1)
        return solution[self._mass_rows, -2:].flatten(0, 1)

    def _loads_of(self, handed_on: Tensor, transpose: bool) -> Tensor:
        """The ``(V + E) x N x k`` loads by which ``2 M x k`` values from the round before enter an open march."""
        loads = handed_on.new_zeros(*self._shape, handed_on.shape[1])
        pairs = handed_on.unflatten(0, (len(self._mass_rows), 2))
        if transpose:
            loads[self._mass_rows, -2:] = pairs
        else:
            loads[self._mass_rows, :2] = self._wrap @ pairs
        return loads


@compiled
def _march(
    structure: kernels.Structure,
    factors: Array,
    source: Array,
    target: Array,
    boundary: Array,
    masses: Array,
    weights: Array,
    conductances: Array,
    factor_of_time: Array,
    values: Array,
    first: int,
    width: int,
    transpose: bool,
) -> None:
    """Turn ``width`` columns of ``values``, from ``first`` on, from loads into solutions.

    The transpose runs backwards, with the fluxes' sign turned.
    """
    rows, count = values.shape[:2]
    vertices = rows - len(source)
    sign = -1.0 if transpose else 1.0
    batch_of_one = np.zeros(1, np.int64)
    recent = np.zeros((3, rows, width))  # a ring buffer of this step and the two before it
    potentials = np.zeros((vertices, 1, width))
    for step in range(count):
        now = count - 1 - step if transpose else step
        loads = recent[step % 3]
        last = recent[(step + 2) % 3]
        before = recent[(step + 1) % 3]

        # Move the known part of each derivative to the loads.
        on_last = weights[1, min(now + 1, count - 1) if transpose else now]
        on_before = weights[2, min(now + 2, count - 1) if transpose else now]
        for row in range(rows):
            given = values[row, now, first:]
            mass = masses[row]
            for k in range(width):
                loads[row, k] = given[k] - mass * (on_last * last[row, k] + on_before * before[row, k])
        potentials[:] = 0.0
        if not transpose:
            for vertex in boundary:
                for k in range(width):
                    potentials[vertex, 0, k] = loads[vertex, k]

        # Eliminate the fluxes, and solve for the inner potentials.
        index = factor_of_time[now]
        for edge in range(len(source)):
            a = source[edge]
            b = target[edge]
            conductance = conductances[index, edge]
            for k in range(width):
                flux = conductance * (sign * loads[vertices + edge, k] + potentials[a, 0, k] - potentials[b, 0, k])
                loads[a, k] -= flux
                loads[b, k] += flux
        balances = loads[:vertices].reshape(vertices, 1, width)
        kernels.solve(structure, factors[index : index + 1], balances, potentials, batch_of_one)

        # Recover the fluxes.
        for edge in range(len(source)):
            a = source[edge]
            b = target[edge]
            conductance = conductances[index, edge]
            for k in range(width):
                of_drop = conductance * (potentials[a, 0, k] - potentials[b, 0, k])
                loads[vertices + edge, k] = conductance * loads[vertices + edge, k] + sign * of_drop
                loads[a, k] -= of_drop
                loads[b, k] += of_drop
        if transpose:  # what is left of a boundary vertex's balance is its multiplier
            for vertex in boundary:
                for k in range(width):
                    potentials[vertex, 0, k] = loads[vertex, k]

        # The solution replaces the loads, in the ring and in the values.
        for row in range(rows):
            solution = values[row, now, first:]
            for k in range(width):
                if row < vertices:
                    loads[row, k] = potentials[row, 0, k]
                solution[k] = loads[row, k]
