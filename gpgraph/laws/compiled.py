"""Between tensors and the compiled loops. It is imported late, so that what solves nothing never waits for Numba.

Tensors have the snapshots last. The loops take one snapshot at a time, so their arrays have the snapshots first.
"""

from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from gpgraph.data.scaled import Conditions
from gpgraph.flow.network import Network
from gpgraph.flow.pattern import Pattern
from gpgraph.flow.tangent import Response
from gpgraph.laws import flow_kernels, law_kernels
from gpgraph.laws.law_table import LawTable
from gpgraph.utils.compiling import on_all_cores
from gpgraph.utils.devices import as_array

_GRAPHS: WeakKeyDictionary[Pattern, flow_kernels.GraphArrays] = WeakKeyDictionary()  # made once for each network


class CompiledFlow(NamedTuple):
    """Where the compiled steps have arrived.

    Attributes:
        potentials: ``V x n``.
        fluxes: ``E x n``, balanced.
        drops: ``E x n``: where to linearise the laws next.
        change: Each snapshot's relative change in its last step.
        by_law: The ``R x n`` fluxes that the regulators' laws give.
    """

    potentials: Tensor
    fluxes: Tensor
    drops: Tensor
    change: Tensor
    by_law: Tensor


def respond(laws: LawTable, inputs: Tensor) -> tuple[Response, Tensor]:
    """The response to ``E x n x d`` inputs, and the residuals' ``E x n`` values."""
    edge_count, snapshot_count = inputs.shape[:2]
    factors = _state_factors(inputs)
    drops = as_array(inputs[..., 0].mT) / factors[:, law_kernels.ON_DROP]
    responses = np.empty((4, edge_count, snapshot_count))
    work = partial(law_kernels.respond_in_all, laws, drops, factors, responses)
    on_all_cores(work, snapshot_count, edge_count)

    fluxes, slopes, floor, residuals = torch.from_numpy(responses)
    return Response(fluxes, slopes.unsqueeze(-1), floor.unsqueeze(-1)), residuals


def balance(
    laws: LawTable,
    conditions: Conditions,
    strays: Tensor | float,
    potentials: Tensor,
    modes: Tensor,
    drops: Tensor,
    tolerance: float,
) -> CompiledFlow:
    """The flow from ``V x n`` potentials, linearised first at ``E x n`` drops, with the ``R x n`` modes held."""
    edge_count, snapshot_count = drops.shape
    regulation = conditions.regulation
    if regulation is None:
        regulators = np.zeros(0, np.int64)
        lines = np.zeros((snapshot_count, 0, 4))
        sides = 1
    else:
        regulators = as_array(regulation.devices.edges)
        lines = as_array(regulation.lines(potentials, modes).transpose(0, 1))
        sides = 2 if len(regulation.devices.springs) else 1  # a spring makes the Laplacian unsymmetric

    inputs = drops.unsqueeze(-1) if conditions.states is None else conditions.edge_inputs(potentials)
    rows = flow_kernels.SnapshotArrays(
        factors=_state_factors(inputs),
        strays=as_array(strays.mT) if isinstance(strays, Tensor) else np.full((1, edge_count), strays),
        sources=as_array(conditions.sources.mT),
        regulators=regulators,
        lines=lines,
        potentials=potentials.detach().numpy().T.copy(),
        drops=drops.detach().numpy().T.copy(),
        fluxes=np.empty((snapshot_count, edge_count)),
        by_law=np.empty((snapshot_count, len(regulators))),
        change=np.empty(snapshot_count),
    )
    work = partial(flow_kernels.balance, laws, _graph_arrays(conditions.network), rows, sides, tolerance)
    on_all_cores(work, snapshot_count, 5 * edge_count)

    results = rows.potentials, rows.fluxes, rows.drops, rows.change, rows.by_law
    return CompiledFlow(*(torch.from_numpy(np.ascontiguousarray(result.T)) for result in results))


def _state_factors(inputs: Tensor) -> np.ndarray:
    """The ``n x 2 x E`` factors of the edges' states on flux and drop; ``1 x 2 x E`` ones if there are no states."""
    if inputs.shape[-1] == 1:
        return np.ones((1, 2, len(inputs)))
    return as_array(inputs[..., 1:3].permute(1, 2, 0))


def _graph_arrays(network: Network) -> flow_kernels.GraphArrays:
    if network.pattern in _GRAPHS:
        return _GRAPHS[network.pattern]

    analysis = network.pattern.analysis
    places = analysis.structure.places
    ends = np.stack([network.source.numpy(), network.target.numpy()])
    unknown_of_vertex = np.full(network.vertex_count, len(places))
    unknown_of_vertex[places] = np.arange(len(places))
    positions = np.append(analysis.positions, 0)  # edges at the boundary point to a spare entry, after the last

    graph = flow_kernels.GraphArrays(
        ends=ends.astype(places.dtype),
        unknowns=unknown_of_vertex[ends].astype(places.dtype),
        between=positions[network.entries[1].numpy()].astype(places.dtype),
        structure=analysis.structure,
    )
    _GRAPHS[network.pattern] = graph
    return graph
