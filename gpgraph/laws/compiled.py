"""Between tensors and the compiled loops. It is imported late, so that what solves nothing never waits for Numba."""

from functools import partial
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

_GRAPHS: WeakKeyDictionary[Pattern, flow_kernels.GraphArrays] = WeakKeyDictionary()


def respond(laws: LawTable, inputs: Tensor) -> tuple[Response, Tensor]:
    """The response to ``E x n x d`` inputs, and the residuals' values."""
    factors = _factors(inputs)
    drops = as_array(inputs[..., 0].mT) / factors[:, 1]
    found = np.empty((4, *inputs.shape[:2]))
    on_all_cores(partial(law_kernels.respond_in_all, laws, drops, factors, found), *drops.shape)
    fluxes, slopes, floor, residuals = torch.from_numpy(found)
    return Response(fluxes, slopes.unsqueeze(-1), floor.unsqueeze(-1)), residuals


def balance(
    laws: LawTable,
    conditions: Conditions,
    strays: Tensor | float,
    start: tuple[Tensor, Tensor, Tensor],
    tolerance: float,
) -> list[Tensor]:
    """The flow from the potentials, modes and drops of ``start``, with those modes held.

    Returns:
        Its potentials and fluxes, the drops at which to linearise next, each snapshot's last relative change, and the
        ``R x n`` fluxes that the regulators' laws give.
    """
    (potentials, modes, drops) = start
    regulation = conditions.regulation
    network = conditions.network
    (edges, count) = drops.shape
    sides = 1
    regulators = np.zeros(0, np.int64)
    lines = np.zeros((count, 0, 4))
    if regulation is not None:
        regulators = as_array(regulation.devices.edges)
        lines = as_array(regulation.lines(potentials, modes).transpose(0, 1))
        sides += len(regulation.devices.springs) > 0
    rows = flow_kernels.SnapshotArrays(
        _factors(drops.unsqueeze(-1) if conditions.states is None else conditions.edge_inputs(potentials)),
        as_array(strays.mT) if isinstance(strays, Tensor) else np.full((1, edges), strays),
        as_array(conditions.sources.mT),
        regulators,
        lines,
        *(part.detach().numpy().T.copy() for part in (potentials, drops)),
        *(np.empty(shape) for shape in ((count, edges), (count, len(regulators)), count)),
    )
    on_all_cores(partial(flow_kernels.balance, laws, _graph(network), rows, sides, tolerance), count, 5 * edges)
    parts = rows.potentials, rows.fluxes, rows.drops, rows.change, rows.by_law
    return [torch.from_numpy(np.ascontiguousarray(part.T)) for part in parts]


def _factors(inputs: Tensor) -> np.ndarray:
    return np.ones((1, 2, len(inputs))) if inputs.shape[-1] == 1 else as_array(inputs[..., 1:3].permute(1, 2, 0))


def _graph(network: Network) -> flow_kernels.GraphArrays:
    if network.pattern not in _GRAPHS:
        analysis = network.pattern.analysis
        ends = np.stack([network.source.numpy(), network.target.numpy()])
        places = analysis.structure.places
        unknown = np.full(network.vertex_count, len(places))
        unknown[places] = np.arange(len(places))
        between = np.append(analysis.positions, 0)[network.entries[1].numpy()]
        ends, unknown, between = (part.astype(places.dtype) for part in (ends, unknown[ends], between))
        _GRAPHS[network.pattern] = flow_kernels.GraphArrays(ends, unknown, between, analysis.structure)
    return _GRAPHS[network.pattern]
