"""A network with inertia and storage, solved forwards in time by backward differences."""

import numpy as np
import torch
from torch import Tensor

from gpgraph.flow import ldl_kernels as kernels
from gpgraph.flow.network import Network
from gpgraph.utils import lu
from gpgraph.utils.compiling import compiled, on_all_cores
from gpgraph.utils.devices import as_array

Array = np.ndarray
_VALUES_AT_ONCE = 2**22


class MarchingFactor:
    """For each of ``N`` times, the balance of every inner vertex, the boundary's potentials, and every edge's law.

    The unknowns are the potentials and then the fluxes. With the fluxes eliminated, a step is one Laplacian, and steps
    that are alike share its factor.

    Args:
        network: The graph.
        masses: What multiplies each unknown's derivative: capacities, 0 on the boundary, and then inertias.
        slopes: ``E x N`` derivatives of the drops in the fluxes, or ``E x 1``.
        weights: ``3 x N``: a derivative's weights on the present value and on the two before it.
    """

    def __init__(self, network: Network, masses: Tensor, slopes: Tensor, weights: Tensor):
        rates = weights[0]
        which = torch.arange(weights.shape[1])
        if slopes.shape[1] == 1:
            which = rates.log().round(decimals=11).unique(return_inverse=True)[1]
            rates = rates.new_zeros(int(which.max()) + 1).index_copy(0, which, rates)
        stored, inertial = (masses.unsqueeze(-1) * rates).tensor_split([network.vertex_count])
        conductances = 1 / (slopes + inertial)
        factor = network.pattern.analysis.factorise(
            network.laplacian(conductances.unsqueeze(-1), stored).detach().cpu()
        )
        arrays = network.source, network.target, network.boundary, masses, weights, conductances.mT, which
        self._arrays = factor.structure, factor.lower, *map(as_array, arrays)

    def solve(self, loads: Tensor, transpose: bool) -> Tensor:
        """For ``rows x N x k`` loads."""
        found = np.array(loads.numpy(force=True), order="C")

        def march(batch: Array) -> None:
            _march(*self._arrays, found, batch[0], len(batch), transpose)

        on_all_cores(march, found.shape[2], found[..., 0].size)
        return torch.from_numpy(found).to(loads.device)


class CycleFactor:
    """The same for times that go round a cycle, so that the first two steps look back to the last two.

    What the cycle hands on to itself is one small dense system, over the unknowns that have a mass.
    """

    def __init__(self, network: Network, masses: Tensor, slopes: Tensor, weights: Tensor):
        self._open = MarchingFactor(network, masses, slopes, weights)
        self._rows = masses.nonzero()[:, 0]
        # From the last two values to the first two loads.
        back = torch.stack([weights[[2, 1], 0], weights[2, 1] * weights.new_tensor([0.0, 1.0])])
        self._back = -masses[self._rows, None, None] * back
        eye = torch.eye(2 * len(self._rows)).to(masses)
        self._shape = (len(masses), weights.shape[1])
        handed = [eye[:, :0]]
        for part in eye.split(1 + _VALUES_AT_ONCE // (len(masses) * weights.shape[1]), 1) if len(eye) else ():
            handed.append(self._taken(self._open.solve(self._given(part, False), False), False))
        self._closing = lu.factor(eye - torch.cat(handed, 1))[:2]

    def solve(self, loads: Tensor, transpose: bool) -> Tensor:
        taken = self._taken(self._open.solve(loads, transpose), transpose)
        handed = torch.linalg.lu_solve(*self._closing, taken, adjoint=transpose)
        return self._open.solve(self._given(handed, transpose).add_(loads), transpose)

    def _taken(self, found: Tensor, transpose: bool) -> Tensor:
        return (self._back.mT @ found[self._rows, :2] if transpose else found[self._rows, -2:]).flatten(0, 1)

    def _given(self, handed: Tensor, transpose: bool) -> Tensor:
        loads = handed.new_zeros(*self._shape, handed.shape[1])
        handed = handed.unflatten(0, (len(self._rows), 2))
        loads[self._rows, slice(-2, None) if transpose else slice(2)] = handed if transpose else self._back @ handed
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
    which: Array,
    values: Array,
    first: int,
    width: int,
    transpose: bool,
) -> None:
    """Turn ``width`` columns of loads into solutions. The transpose runs backwards, with the fluxes' sign turned."""
    rows, count = values.shape[:2]
    vertices = rows - len(source)
    sign = -1.0 if transpose else 1.0
    only = np.zeros(1, np.int64)
    recent = np.zeros((3, rows, width))
    potentials = np.zeros((vertices, 1, width))
    for step in range(count):
        now = count - 1 - step if transpose else step
        loads = recent[step % 3]
        last = recent[(step + 2) % 3]
        before = recent[(step + 1) % 3]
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
        index = which[now]
        for edge in range(len(source)):
            a = source[edge]
            b = target[edge]
            conductance = conductances[index, edge]
            for k in range(width):
                flux = conductance * (sign * loads[vertices + edge, k] + potentials[a, 0, k] - potentials[b, 0, k])
                loads[a, k] -= flux
                loads[b, k] += flux
        kernels.solve(
            structure, factors[index : index + 1], loads[:vertices].reshape(vertices, 1, width), potentials, only
        )
        for edge in range(len(source)):
            a = source[edge]
            b = target[edge]
            conductance = conductances[index, edge]
            for k in range(width):
                driven = conductance * (potentials[a, 0, k] - potentials[b, 0, k])
                loads[vertices + edge, k] = conductance * loads[vertices + edge, k] + sign * driven
                loads[a, k] -= driven
                loads[b, k] += driven
        if transpose:  # what is left of a boundary vertex's balance is its multiplier
            for vertex in boundary:
                for k in range(width):
                    potentials[vertex, 0, k] = loads[vertex, k]
        for row in range(rows):
            found = values[row, now, first:]
            for k in range(width):
                if row < vertices:
                    loads[row, k] = potentials[row, 0, k]
                found[k] = loads[row, k]
