"""The posterior of the whole state in several scenarios, as a linear function of independent standard normals."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from gpgraph.algebra import gaussian
from gpgraph.inputs.arguments import check_method
from gpgraph.inputs.graph import FlowGraph
from gpgraph.inputs.scaled import Conditions
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.laplace.posterior import LaplacePosterior
from gpgraph.model import ConservedGraphGP
from gpgraph.prediction.variances import COLUMNS_PER_SOLVE
from gpgraph.runtime import chunks
from gpgraph.solvers.tangent import Tangent

_WORK, _LEAST_COLUMNS = 3e9, 384  # rows times squared columns; past it, a random subspace stands for the whole


@dataclass(frozen=True)
class StateRoot:
    """``sites x t`` scaled means, and a root of the joint covariance with ``k`` columns.

    Its rows are the sites in each scenario, ``site * t + scenario``, and then each edge's own log conductance.
    """

    mean: Tensor
    root: Tensor


def model_or_prior(model: ConservedGraphGP | FlowGraph, scenarios: Snapshots) -> ConservedGraphGP:
    """The model itself, or for a graph, one that has learned nothing."""
    if isinstance(model, FlowGraph):
        if not isinstance(scenarios, Snapshots):
            ConservedGraphGP.from_snapshots(scenarios)  # raises, with the usual message
        X = torch.tensor(scenarios._imposed())
        # A reading that says nothing keeps the scenarios as the model's snapshots, which set its scales.
        nothing = X.new_zeros(len(X), 1)
        model = ConservedGraphGP(
            model, X, nothing, nothing + 1e100, sensors=[("potential", scenarios.graph.boundary[0])]
        )
        model.inference.noise_floor.fill_(1e-5)
        model.sensors = []
    check_method(model, "laplace", "Choosing what to measure")
    model._check_snapshots(scenarios)
    return model


@torch.no_grad()
def state_root(
    model: ConservedGraphGP, X: Tensor, states: Tensor, installed: tuple[Tensor, Tensor] | None = None
) -> StateRoot:
    """The root that is left once the ``installed`` rows have been read, with the noise variances beside them."""
    network, posterior = model.network, model._law_posterior()
    assert isinstance(posterior, LaplacePosterior)
    conditions = Conditions(network, X, model.data.units, model.records.standardised(states))
    flow = posterior.solve(conditions)
    inputs = conditions.edge_inputs(flow.potentials)
    tangent = Tangent.of(network, posterior.laws(inputs))
    edge, basis, learned = posterior.expansion(inputs)
    shared = posterior.coefficient_roots(inputs)[1]
    remaining, weights = gaussian.remaining_root(learned), _columns(len(learned), model.sites.count * len(X))
    if installed is not None:
        # Among all weights: many readings would use up a random subspace, and leave no variance anywhere.
        rows, noise = (part.flatten() for part in installed)
        sites, site = (rows // len(X)).unique(return_inverse=True)
        scenario, sensitivities = rows % len(X), tangent.sensitivities(sites)
        on_shared = torch.einsum("ets,etk->kts", sensitivities, shared)[:, scenario, site]
        on_own = sensitivities[:, scenario, site][edge] * basis[:, scenario]
        weights = _after_reading(weights, remaining(torch.cat([on_own, on_shared])) / noise.sqrt())
    weights = remaining(weights)

    root = chunks.allocate(X, model.sites.count * len(X) + network.edge_count, weights.shape[1])
    relative = flow.fluxes / (flow.fluxes.square().sum(-1, keepdim=True) + 1e-12)
    for first in range(0, weights.shape[1], COLUMNS_PER_SOLVE):
        columns = slice(first, first + COLUMNS_PER_SOLVE)
        part = weights[:, columns]
        changes = shared @ part[len(edge) :]
        own = torch.zeros_like(changes).index_add_(0, edge, basis[..., None] * part[: len(edge), None])
        root[: -network.edge_count, columns] = tangent.respond(changes.add_(own)).flatten(0, 1)
        root[-network.edge_count :, columns] = (relative.unsqueeze(1) @ own)[:, 0]
    return StateRoot(network.state(flow.potentials, flow.fluxes), root)


def _after_reading(columns: Tensor, readings: Tensor) -> Tensor:
    """The root of the weights' covariance times ``columns``, given ``weights x r`` readings with unit noise."""
    directions, strengths, _ = torch.linalg.svd(readings, full_matrices=False)
    return columns + directions * ((1 + strengths.square()).rsqrt() - 1) @ (directions.mT @ columns)


def _columns(weights: int, rows: int) -> Tensor:
    count = max(_LEAST_COLUMNS, int((_WORK / rows) ** 0.5))
    if weights <= count:
        return torch.eye(weights, dtype=torch.float64)
    draws = torch.randn(weights, count, dtype=torch.float64, generator=torch.Generator().manual_seed(0), device="cpu")
    return torch.linalg.qr(draws.to(torch.get_default_device())).Q * (weights / count) ** 0.5
