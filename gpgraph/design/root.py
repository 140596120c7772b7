"""The posterior of the whole state in several scenarios, as a linear function of independent standard normals."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpgraph.algebra import gaussian
from gpgraph.algebra.belief import Belief
from gpgraph.algebra.variances import COLUMNS_PER_SOLVE
from gpgraph.inference.steady.posterior import SteadyPosterior
from gpgraph.inference.steady.scene import Scene
from gpgraph.inference.timed import TimePosterior
from gpgraph.inputs.rows import Rows
from gpgraph.runtime import chunks

_NEGLIGIBLE = 1e-5  # a scaled error below the least noise of any reading
_WORK, _LEAST_COLUMNS = 3e9, 384  # rows times squared columns; past it, a random subspace stands for the whole


@dataclass(frozen=True)
class StateRoot:
    """``sites x t`` scaled means, and a root of the joint covariance with ``k`` columns.

    Its rows are the sites in each scenario, ``site * t + scenario``, and then each edge's own log conductance.
    For a time series the latter are 0, and ``passing`` is the variance of the sites' rows that the root leaves out.
    """

    mean: Tensor
    root: Tensor
    passing: Tensor | None = None


@torch.no_grad()
def run_root(posterior: TimePosterior, frames: Rows, installed: tuple[Tensor, Tensor] | None) -> StateRoot:
    """:func:`state_root` for the frames of one run."""
    found = posterior.root(replace(frames, sites=frames.sites[:0], Y=frames.Y[:, :0], Yvar=frames.Yvar[:, :0]))
    root, passing = (
        torch.nn.functional.pad(found.root, (0, 0, 0, posterior.data.network.edge_count)),
        found.passing.flatten(),
    )
    if installed is not None:
        rows, noise = (part.flatten() for part in installed)
        root = Belief(root[rows] / (noise + passing[rows]).sqrt().unsqueeze(-1)).root(root.mT).mT
    return StateRoot(found.mean, root, passing)


@torch.no_grad()
def state_root(
    posterior: SteadyPosterior, scenarios: Rows, installed: tuple[Tensor, Tensor] | None = None
) -> StateRoot:
    """The root that is left once the ``installed`` rows have been read, with the noise variances beside them."""
    network, count, scene = posterior.data.network, len(scenarios.X), posterior.scene(scenarios)
    flow, sites_each = scene.flow, posterior.problem.sites.count
    inputs, tangent = scene.linearise(flow.potentials, flow.modes)
    (edge, basis, shared, learned), errors = posterior.expansion(inputs), _ErrorWeights(scene)
    sizes = [len(edge), shared.shape[-1], errors.count]
    learned = torch.cat([learned, *errors.taught])
    remaining, weights = gaussian.remaining_root(learned), _columns(sum(sizes), sites_each * count)

    def after_training(columns: Tensor) -> Tensor:  # the passing errors come last, and training tells nothing of them
        return torch.cat([remaining(columns[: len(learned)]), columns[len(learned) :]])

    if installed is not None:
        # Among all weights: many readings would use up a random subspace, and leave no variance anywhere.
        rows, noise = (part.flatten() for part in installed)
        sites, site = (rows // count).unique(return_inverse=True)
        scenario, (sensitivities, on_loads) = rows % count, tangent.influences(sites, scene.loads, read=True)
        on_shared = torch.einsum("ets,etk->kts", sensitivities, shared)[:, scenario, site]
        on_own = sensitivities[:, scenario, site][edge] * basis[:, scenario]
        read = torch.cat([on_own, on_shared, *errors.derivatives(on_loads, scenario, site)])
        weights = Belief((after_training(read) / noise.sqrt()).mT).root(weights)
    weights = after_training(weights)

    root = chunks.allocate(inputs, sites_each * count + network.edge_count, weights.shape[1])
    relative = flow.fluxes / (flow.fluxes.square().sum(-1, keepdim=True) + 1e-12)
    for first in range(0, weights.shape[1], COLUMNS_PER_SOLVE):
        columns = slice(first, first + COLUMNS_PER_SOLVE)
        of_own, of_shared, of_errors = weights[:, columns].split(sizes)
        changes = shared @ of_shared
        own = torch.zeros_like(changes).index_add_(0, edge, basis[..., None] * of_own[:, None])
        response = tangent.respond(changes.add_(own), errors.imposed(of_errors))
        root[: -network.edge_count, columns] = response.flatten(0, 1)
        root[-network.edge_count :, columns] = (relative.unsqueeze(1) @ own)[:, 0]
    return StateRoot(network.state(flow.potentials, flow.fluxes), root)


class _ErrorWeights:
    """The conditions' errors as standard normal weights: the lasting ones, then the passing ones of each scenario."""

    def __init__(self, scene: Scene):
        self.scene, self.parts, self.taught = scene, [], []
        for name, root in sorted(scene.roots().items(), key=lambda item: not scene.groups[item[0]].lasting):
            group, used = scene.groups[name], root.abs().amax(-1) > _NEGLIGIBLE
            if used.any():
                shape = 1 if group.common else int(used.sum()), 1 if group.lasting else root.shape[1]
                self.parts.append((replace(group, rows=group.rows[used], pattern=root[used]), shape))
                if group.lasting:
                    self.taught.append(scene.posterior.taught(name)[slice(None) if group.common else used])
        self.count = sum(math.prod(shape) for _, shape in self.parts)

    def imposed(self, weights: Tensor) -> Tensor | None:
        """The ``V x t x k`` changes of what is imposed, for ``count x k`` weights."""
        if not self.parts:
            return None
        loads = self.scene.loads
        changes = weights.new_zeros(len(loads), self.scene.datums.shape[1], weights.shape[1])
        for (group, shape), part in zip(self.parts, weights.split([math.prod(s) for _, s in self.parts]), strict=True):
            changes.index_add_(0, loads.places(group.rows), group.pattern.unsqueeze(-1) * part.unflatten(0, shape))
        return loads.at_vertices(changes)

    def derivatives(self, on_loads: Tensor, scenario: Tensor, site: Tensor) -> Iterator[Tensor]:
        """Those of ``r`` readings in each group's weights, from the sites' ``loads x t x m`` derivatives."""
        for group, (_, scenarios) in self.parts:
            influence = group.influence(on_loads[self.scene.loads.places(group.rows)])[:, None, scenario, site]
            yield (influence * (group.lasting or torch.arange(scenarios).unsqueeze(-1) == scenario)).flatten(0, 1)


def _columns(weights: int, rows: int) -> Tensor:
    count = max(_LEAST_COLUMNS, int((_WORK / rows) ** 0.5))
    if weights <= count:
        return torch.eye(weights, dtype=torch.float64)
    draws = torch.randn(weights, count, dtype=torch.float64, generator=torch.Generator().manual_seed(0), device="cpu")
    return torch.linalg.qr(draws.to(torch.get_default_device())).Q * (weights / count) ** 0.5
