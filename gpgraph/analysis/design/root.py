"""The posterior of the whole state in several scenarios, as a linear function of independent standard normals."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.data.scaled import Conditions
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.timed import TimePosterior
from gpgraph.linalg import gaussian
from gpgraph.linalg.regression import BayesianRegression
from gpgraph.linalg.variances import COLUMNS_PER_SOLVE
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.steady.posterior.operating_point import OperatingPoint
from gpgraph.utils import chunks

_NEGLIGIBLE = 1e-5  # a scaled error below the least noise of any reading
_ALIKE = 0.1  # of the training conditions' spread
# rows times squared columns; past it, a random subspace stands for the whole
_WORK = 3e9
_LEAST_COLUMNS = 384


class Installed(NamedTuple):
    """Readings that are taken in any case: one-dimensional, with their noise variances."""

    sites: Tensor
    scenarios: Tensor
    noise: Tensor


@dataclass(frozen=True, eq=False)
class StateRoot:
    """All is scaled, and a root has ``k`` columns.

    Attributes:
        given: The ``t`` conditions.
        mean: ``sites x t``.
        root: ``sites x t x k``.
        own: ``E x k``: of the part of each log conductance that is the edge's own; 0 for a time series.
        conductances: Likewise, of the whole; None for a time series.
        random: Of a time series: the ``sites x t`` variance that the root leaves out.
    """

    given: Conditions
    mean: Tensor
    root: Tensor
    own: Tensor
    conductances: Tensor | None = None
    random: Tensor | None = None

    def at(self, sites: Tensor) -> Tensor:
        return self.given.network.read(self.root, sites)

    def random_at(self, sites: Tensor) -> Tensor:
        """The ends of a difference count as independent."""
        if self.random is None:
            return self.mean.new_zeros(len(sites), self.mean.shape[1])
        first, second = self.given.network.ends(sites)
        return self.random[first] + self.random[second] * (sites < 0).unsqueeze(-1)


@torch.no_grad()
def run_root(posterior: TimePosterior, frames: Rows, installed: Installed | None) -> StateRoot:
    """:func:`state_root` for the frames of one run."""
    frames = frames.without_readings()
    found = posterior.root(frames)
    own = found.root.new_zeros(posterior.data.network.edge_count, found.root.shape[1])
    state = StateRoot(
        posterior.data.imposing(frames), found.mean, found.root.unflatten(0, found.mean.shape), own, None, found.random
    )
    if installed is None:
        return state
    sites, site = installed.sites.unique(return_inverse=True)
    noise = installed.noise + state.random_at(sites)[site, installed.scenarios]
    read = (
        state.at(sites)[site, installed.scenarios]
        * (_novelty(posterior, state.given, installed) / noise).sqrt()[:, None]
    )
    return replace(state, root=BayesianRegression(read).root(found.root.mT).mT.reshape_as(state.root))


@torch.no_grad()
def state_root(
    posterior: SteadyMember,
    scenarios: Rows,
    installed: Installed | None = None,
    asked: Conditions | None = None,
    only_random: bool = False,
) -> StateRoot:
    """The root that is left once the installed sensors have been read.

    The scenarios may be a draw about those that were ``asked``. With ``only_random``, what lasts is known.
    """
    network = posterior.data.network
    count = len(scenarios.X)
    operating_point = posterior.operating_point(scenarios)
    flow = operating_point.flow
    sites_each = posterior.problem.sites.count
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

    if installed is not None:
        # Among all weights: many readings would use up a random subspace, and leave no variance anywhere.
        (sites, site) = installed.sites.unique(return_inverse=True)
        scenario = installed.scenarios
        sensitivities, on_loads = tangent.influences(sites, operating_point.loads, read=True)
        on_shared = torch.einsum("ets,etk->kts", sensitivities, shared)[:, scenario, site]
        on_own = sensitivities[:, scenario, site][edge] * basis[:, scenario]
        read = torch.cat([on_own, on_shared, *errors.derivatives(on_loads, scenario, site)])
        read = (after_training(read) / installed.noise.sqrt()).mT
        weights = _given(
            read.tensor_split([len(learned)], 1),
            _novelty(posterior, asked or operating_point.given, installed),
            weights,
        )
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


def _novelty(posterior: Posterior, scenarios: Conditions, installed: Installed) -> Tensor:
    """How much of each reading is news about what lasts: none if training has read that site under those conditions."""
    data = posterior.data
    found = torch.ones_like(installed.noise)
    old, new = (_as_points(each) for each in (data.conditions, scenarios))
    near = _ALIKE * (old.var(0, correction=0).sum().sqrt() + _NEGLIGIBLE * old.norm(dim=1).mean()).clamp_min(1e-12)
    apart = torch.cdist(new, old, compute_mode="donot_use_mm_for_euclid_dist") / near
    for sensor, seen in zip(data.sensors, data.seen, strict=True):
        if seen.any() and (is_own := installed.sites == sensor).any():
            found[is_own] = -(-apart[:, seen].amin(1).square()).expm1()[installed.scenarios[is_own]]
    return found


def _as_points(conditions: Conditions) -> Tensor:
    speeds = conditions.network.normal_speeds[:, None] if conditions.states is None else conditions.states[..., 0]
    speeds = speeds if conditions.factors is None else speeds * conditions.factors
    return torch.cat([conditions.potentials + conditions.sources, speeds.expand(-1, conditions.sources.shape[1])]).mT


def _given(read: tuple[Tensor, ...], novelty: Tensor, columns: Tensor) -> Tensor:
    """A root of the weights' covariance times the columns, given whitened readings of the lasting and random ones.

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
        self.operating_point = operating_point
        self.parts = []
        self.downdate = []
        for name, root in sorted(
            operating_point.roots().items(), key=lambda item: not operating_point.groups[item[0]].systematic
        ):
            group = operating_point.groups[name]
            used = root.abs().amax(-1) > _NEGLIGIBLE
            if used.any():
                shape = 1 if group.common else int(used.sum()), 1 if group.systematic else root.shape[1]
                self.parts.append((replace(group, rows=group.rows[used], pattern=root[used]), shape))
                if group.systematic:
                    self.downdate.append(
                        operating_point.posterior.downdate(name)[slice(None) if group.common else used]
                    )
        self.count = sum(math.prod(shape) for _, shape in self.parts)

    def imposed(self, weights: Tensor) -> Tensor | None:
        """The ``V x t x k`` changes of what is imposed, for ``count x k`` weights."""
        if not self.parts:
            return None
        loads = self.operating_point.loads
        changes = weights.new_zeros(len(loads), self.operating_point.datums.shape[1], weights.shape[1])
        for (group, shape), part in zip(self.parts, weights.split([math.prod(s) for _, s in self.parts]), strict=True):
            changes.index_add_(0, loads.places(group.rows), group.pattern.unsqueeze(-1) * part.unflatten(0, shape))
        return loads.at_vertices(changes)

    def derivatives(self, on_loads: Tensor, scenario: Tensor, site: Tensor) -> Iterator[Tensor]:
        """Those of ``r`` readings in each group's weights, from the sites' ``loads x t x m`` derivatives."""
        for group, (_, scenarios) in self.parts:
            influence = group.influence(on_loads[self.operating_point.loads.places(group.rows)])[
                :, None, scenario, site
            ]
            yield (influence * (group.systematic or torch.arange(scenarios).unsqueeze(-1) == scenario)).flatten(0, 1)


def _columns(weights: int, rows: int) -> Tensor:
    count = max(_LEAST_COLUMNS, int((_WORK / rows) ** 0.5))
    if weights <= count:
        return torch.eye(weights, dtype=torch.float64)
    draws = torch.randn(weights, count, dtype=torch.float64, generator=torch.Generator().manual_seed(0), device="cpu")
    return torch.linalg.qr(draws.to(torch.get_default_device())).Q * (weights / count) ** 0.5
