"""The root of a steady network's state: from the laws' expansion and the conditions' errors, through its tangent."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from gpgraph.flow.tangent import Tangent
from gpgraph.inference.error_groups import Group, propagate
from gpgraph.inference.root import NEGLIGIBLE, Installed, StateRoot
from gpgraph.linalg import gaussian
from gpgraph.linalg.regression import BayesianRegression
from gpgraph.steady.posterior.laws import Expansion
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
    """A root of the state's covariance, given the training readings and those of any installed sensors.

    The state is linear in standard normal weights: the laws' per-edge and shared ones, then the errors'. So a root of
    the weights' posterior covariance is found first, and its columns are then carried through the network.

    Args:
        operating_point: The scenarios.
        installed: Readings in them.
        novelty: How much of each of those readings is news; see :meth:`Installed.novelty`.
        only_random: Whether to take the laws and the systematic errors as known.
    """
    flow = operating_point.flow
    inputs, tangent = operating_point.linearise(flow.potentials, flow.modes)
    expansion = operating_point.law_posterior.expansion(inputs)
    if operating_point.curvature_root is not None:
        expansion = expansion.with_shared(operating_point.curvature_root)
    errors = _ErrorWeights(operating_point)

    # The random errors come last, and training tells nothing of them. All other weights are systematic.
    downdate = torch.cat([expansion.downdate, *errors.downdates])
    expansion = expansion._replace(downdate=downdate[: len(expansion.downdate)])  # a view, which frees the original
    systematic_count = len(downdate)
    remaining = gaussian.remaining_root(downdate)

    def after_training(columns: Tensor) -> Tensor:
        return torch.cat([remaining(columns[:systematic_count]), columns[systematic_count:]])

    weight_count = len(expansion.edge) + expansion.shared.shape[-1] + errors.count
    value_count = _site_count(operating_point) * errors.scenarios
    if only_random:
        weights = _prior_root(weight_count - systematic_count, value_count)
        # With a column of zeros, so that there is one even without random errors.
        weights = torch.nn.functional.pad(weights, (0, 1, systematic_count, 0))
    else:
        weights = _prior_root(weight_count, value_count)

    if installed is not None and novelty is not None:
        # In all weights: many readings would use up a random subspace, and leave no variance anywhere.
        design = _derivatives(installed, tangent, expansion, errors)
        design = (after_training(design) / installed.noise.sqrt()).mT
        on_systematic, on_random = design.tensor_split([systematic_count], 1)
        weights = _after_readings(on_systematic, on_random, novelty, weights)
    weights = after_training(weights)
    return _through_network(operating_point, tangent, expansion, errors, weights)


class _ErrorWeights:
    """The conditions' errors as standard normal weights: the systematic ones, then the random ones of each scenario.

    Attributes:
        scenarios: The number of scenarios.
        groups: The groups without their negligible rows, and with their prior scales taken into their patterns.
        downdates: Each systematic group's rows of the downdate.
        count: The number of weights.
    """

    def __init__(self, operating_point: OperatingPoint):
        self._loads = operating_point.loads
        self.scenarios = operating_point.datums.shape[1]
        self.groups: dict[str, Group] = {}
        self.downdates: list[Tensor] = []
        self._shapes: list[tuple[int, int]] = []  # of each group's weights: variables by scenarios

        roots = operating_point.roots()
        for name in sorted(roots, key=lambda name: not operating_point.groups[name].systematic):
            group = operating_point.groups[name]
            is_used = roots[name].abs().amax(-1) > NEGLIGIBLE
            if not is_used.any():
                continue
            self.groups[name] = replace(group, rows=group.rows[is_used], pattern=roots[name][is_used])
            variables = 1 if group.common else int(is_used.sum())
            self._shapes.append((variables, 1 if group.systematic else self.scenarios))
            if group.systematic:
                downdate = operating_point.law_posterior.downdate(name)
                self.downdates.append(downdate if group.common else downdate[is_used])
        self._sizes = [math.prod(shape) for shape in self._shapes]
        self.count = sum(self._sizes)

    def imposed(self, weights: Tensor) -> Tensor | None:
        """The ``V x t x k`` changes of what is imposed, for ``count x k`` weights."""
        if not self.groups:
            return None
        changes = weights.new_zeros(len(self._loads), self.scenarios, weights.shape[1])
        for group, shape, part in zip(self.groups.values(), self._shapes, weights.split(self._sizes), strict=True):
            of_group = group.pattern.unsqueeze(-1) * part.unflatten(0, shape)
            changes.index_add_(0, self._loads.places(group.rows), of_group)
        return self._loads.at_vertices(changes)

    def derivatives(self, on_errors: dict[str, Tensor], scenario: Tensor, site: Tensor) -> Iterator[Tensor]:
        """For each group, the ``weights x r`` derivatives of ``r`` readings, from the sites' ``k x t x m`` ones."""
        is_in_scenario = torch.arange(self.scenarios).unsqueeze(-1) == scenario
        for name, group in self.groups.items():
            on_variables = on_errors[name][:, None, scenario, site]
            yield (on_variables if group.systematic else on_variables * is_in_scenario).flatten(0, 1)


def _prior_root(weight_count: int, value_count: int) -> Tensor:
    """A root of the weights' prior covariance, for a state of so many values.

    It is the identity, or if that is too large, a random orthogonal sketch whose square is the identity on average.
    """
    columns = max(_LEAST_COLUMNS, int((_WORK / value_count) ** 0.5))
    if weight_count <= columns:
        return torch.eye(weight_count, dtype=torch.float64)
    generator = torch.Generator().manual_seed(0)
    normals = torch.randn(weight_count, columns, dtype=torch.float64, generator=generator, device="cpu")
    basis = torch.linalg.qr(normals.to(torch.get_default_device())).Q
    return basis * (weight_count / columns) ** 0.5


def _derivatives(installed: Installed, tangent: Tangent, expansion: Expansion, errors: _ErrorWeights) -> Tensor:
    """The ``weights x r`` derivatives of the installed sensors' readings."""
    sites, site = installed.sites.unique(return_inverse=True)
    scenario = installed.scenarios
    sensitivities, on_errors = propagate(tangent, errors.groups, sites, read=True)
    on_shared = torch.einsum("ets,etk->kts", sensitivities, expansion.shared)[:, scenario, site]
    on_per_edge = sensitivities[:, scenario, site][expansion.edge] * expansion.values[:, scenario]
    return torch.cat([on_per_edge, on_shared, *errors.derivatives(on_errors, scenario, site)])


def _after_readings(on_systematic: Tensor, on_random: Tensor, novelty: Tensor, columns: Tensor) -> Tensor:
    """A root of the weights' covariance given ``r`` readings, times the columns; by Bayesian linear regression.

    The systematic weights are conditioned first, with the random ones as further noise, and then the random ones given
    those. Even a reading that is no news tells what was drawn anew in its scenario.

    Args:
        on_systematic: The readings' whitened ``r x weights`` derivatives in the systematic weights.
        on_random: Their whitened derivatives in the random weights.
        novelty: How much of each reading is news about the systematic weights.
        columns: With a row for each systematic weight, and then for each random one.
    """
    systematic, random = columns.tensor_split([on_systematic.shape[1]])
    news = BayesianRegression(on_random.mT).root(novelty.sqrt().unsqueeze(-1) * on_systematic)
    systematic = BayesianRegression(news).root(systematic)

    of_random = BayesianRegression(on_random)
    random = of_random.root(random) - of_random.mean(on_systematic @ systematic)
    return torch.cat([systematic, random])


def _through_network(
    operating_point: OperatingPoint, tangent: Tangent, expansion: Expansion, errors: _ErrorWeights, weights: Tensor
) -> StateRoot:
    """Carry each column of a root of the weights' covariance to the state and to the log conductances."""
    network = operating_point.network
    flow = operating_point.flow
    column_count = weights.shape[1]
    sizes = [len(expansion.edge), expansion.shared.shape[-1], errors.count]
    root = chunks.allocate(flow.fluxes, _site_count(operating_point), errors.scenarios, column_count)
    per_edge, conductances = flow.fluxes.new_empty(2, network.edge_count, column_count)

    # From a change of an edge's fluxes to the change of its log conductance that comes nearest, by least squares.
    to_log_conductance = (flow.fluxes / (flow.fluxes.square().sum(-1, keepdim=True) + 1e-12)).unsqueeze(1)
    at_once = chunks.columns_per_solve(flow.fluxes.numel())
    for first in range(0, column_count, at_once):
        columns = slice(first, first + at_once)
        of_per_edge, of_shared, of_errors = weights[:, columns].split(sizes)

        flux_changes = flow.fluxes.new_zeros(*flow.fluxes.shape, of_per_edge.shape[1])
        flux_changes.index_add_(0, expansion.edge, expansion.values[..., None] * of_per_edge[:, None])
        per_edge[:, columns] = (to_log_conductance @ flux_changes)[:, 0]

        flux_changes.add_(expansion.shared @ of_shared)
        conductances[:, columns] = (to_log_conductance @ flux_changes)[:, 0]
        root[..., columns] = tangent.respond(flux_changes, errors.imposed(of_errors))
    return StateRoot(operating_point.given, network.state(flow.potentials, flow.fluxes), root, per_edge, conductances)


def _site_count(operating_point: OperatingPoint) -> int:
    """How many potentials, fluxes and inflows one scenario has."""
    network = operating_point.network
    return network.vertex_count + network.edge_count + len(network.boundary)
