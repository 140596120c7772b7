"""The root of a steady network's state: from the laws' expansion and the conditions' errors, through its tangent."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from gpgraph.inference.error_groups import Group, propagate
from gpgraph.inference.root import NEGLIGIBLE, Installed, StateRoot
from gpgraph.linalg import gaussian
from gpgraph.linalg.regression import BayesianRegression
from gpgraph.linalg.variances import COLUMNS_PER_SOLVE
from gpgraph.steady.posterior.operating_point import OperatingPoint
from gpgraph.utils import chunks

_WORK = 3e9  # rows times squared columns; past it, a random subspace stands for the whole
_LEAST_COLUMNS = 384  # of that subspace


@torch.no_grad()
def state_root(
    operating_point: OperatingPoint,
    installed: Installed | None = None,
    novelty: Tensor | None = None,
    only_random: bool = False,
) -> StateRoot:
    """The root that is left once the installed sensors have been read.

    Args:
        operating_point: The scenarios.
        installed: Readings in them.
        novelty: Theirs.
        only_random: Whether to take the laws and the systematic errors as known.
    """
    posterior = operating_point.posterior
    network = operating_point.network
    count = operating_point.datums.shape[1]
    flow = operating_point.flow
    sites_each = network.vertex_count + network.edge_count + len(network.boundary)
    inputs, tangent = operating_point.linearise(flow.potentials, flow.modes)
    (edge, basis, shared, learned) = posterior.expansion(inputs)
    errors = _ErrorWeights(operating_point)
    sizes = [len(edge), shared.shape[-1], errors.count]
    learned = torch.cat([learned, *errors.downdate])
    remaining = gaussian.remaining_root(learned)
    known = len(learned) * only_random
    weights = torch.nn.functional.pad(_columns(sum(sizes) - known, sites_each * count), (0, int(only_random), known, 0))

    def after_training(columns: Tensor) -> Tensor:  # the random errors come last, and training tells nothing of them
        return torch.cat([remaining(columns[: len(learned)]), columns[len(learned) :]])

    if installed is not None and novelty is not None:
        # Among all weights: many readings would use up a random subspace, and leave no variance anywhere.
        (sites, site) = installed.sites.unique(return_inverse=True)
        scenario = installed.scenarios
        sensitivities, on_errors = propagate(tangent, errors.groups, sites, read=True)
        on_shared = torch.einsum("ets,etk->kts", sensitivities, shared)[:, scenario, site]
        on_own = sensitivities[:, scenario, site][edge] * basis[:, scenario]
        read = torch.cat([on_own, on_shared, *errors.derivatives(on_errors, scenario, site)])
        read = (after_training(read) / installed.noise.sqrt()).mT
        weights = _given(read.tensor_split([len(learned)], 1), novelty, weights)
    weights = after_training(weights)

    root = chunks.allocate(inputs, sites_each, count, weights.shape[1])
    relative = (flow.fluxes / (flow.fluxes.square().sum(-1, keepdim=True) + 1e-12)).unsqueeze(1)
    own, conductances = inputs.new_empty(2, network.edge_count, weights.shape[1])
    for first in range(0, weights.shape[1], COLUMNS_PER_SOLVE):
        columns = slice(first, first + COLUMNS_PER_SOLVE)
        of_own, of_shared, of_errors = weights[:, columns].split(sizes)
        changes = inputs.new_zeros(*flow.fluxes.shape, of_own.shape[1]).index_add_(
            0, edge, basis[..., None] * of_own[:, None]
        )
        own[:, columns] = (relative @ changes)[:, 0]
        conductances[:, columns] = (relative @ changes.add_(shared @ of_shared))[:, 0]
        root[..., columns] = tangent.respond(changes, errors.imposed(of_errors))
    return StateRoot(operating_point.given, network.state(flow.potentials, flow.fluxes), root, own, conductances)


def _given(read: tuple[Tensor, ...], novelty: Tensor, columns: Tensor) -> Tensor:
    """A root of the weights' covariance times the columns, given whitened readings of the systematic and random ones.

    Even a reading that is no news tells what was drawn anew in its scenario.
    """
    on_systematic, on_random = read
    systematic, random = columns.tensor_split([on_systematic.shape[1]])
    news = BayesianRegression(on_random.mT).root(novelty.sqrt().unsqueeze(-1) * on_systematic)
    systematic = BayesianRegression(news).root(systematic)
    anew = BayesianRegression(on_random)
    return torch.cat([systematic, anew.root(random) - anew.mean(on_systematic @ systematic)])


class _ErrorWeights:
    """The conditions' errors as standard normal weights: the systematic ones, then the random ones of each scenario."""

    def __init__(self, operating_point: OperatingPoint):
        self._loads = operating_point.loads
        self._scenarios = operating_point.datums.shape[1]
        self.groups: dict[str, Group] = {}
        self.downdate: list[Tensor] = []
        self._shapes: list[tuple[int, int]] = []
        roots = operating_point.roots()
        for name in sorted(roots, key=lambda name: not operating_point.groups[name].systematic):
            group = operating_point.groups[name]
            used = roots[name].abs().amax(-1) > NEGLIGIBLE
            if not used.any():
                continue
            self.groups[name] = replace(group, rows=group.rows[used], pattern=roots[name][used])
            self._shapes.append((1 if group.common else int(used.sum()), 1 if group.systematic else self._scenarios))
            if group.systematic:
                self.downdate.append(operating_point.posterior.downdate(name)[slice(None) if group.common else used])
        self.count = sum(map(math.prod, self._shapes))

    def imposed(self, weights: Tensor) -> Tensor | None:
        """The ``V x t x k`` changes of what is imposed, for ``count x k`` weights."""
        if not self.groups:
            return None
        changes = weights.new_zeros(len(self._loads), self._scenarios, weights.shape[1])
        parts = weights.split(list(map(math.prod, self._shapes)))
        for group, shape, part in zip(self.groups.values(), self._shapes, parts, strict=True):
            changes.index_add_(
                0, self._loads.places(group.rows), group.pattern.unsqueeze(-1) * part.unflatten(0, shape)
            )
        return self._loads.at_vertices(changes)

    def derivatives(self, on_errors: dict[str, Tensor], scenario: Tensor, site: Tensor) -> Iterator[Tensor]:
        """Those of ``r`` readings in each group's weights, from the sites' ``k x t x m`` derivatives."""
        is_in_scenario = torch.arange(self._scenarios).unsqueeze(-1) == scenario
        for name, group in self.groups.items():
            on_variables = on_errors[name][:, None, scenario, site]
            yield (on_variables if group.systematic else on_variables * is_in_scenario).flatten(0, 1)


def _columns(weights: int, rows: int) -> Tensor:
    count = max(_LEAST_COLUMNS, int((_WORK / rows) ** 0.5))
    if weights <= count:
        return torch.eye(weights, dtype=torch.float64)
    draws = torch.randn(weights, count, dtype=torch.float64, generator=torch.Generator().manual_seed(0), device="cpu")
    return torch.linalg.qr(draws.to(torch.get_default_device())).Q * (weights / count) ** 0.5
