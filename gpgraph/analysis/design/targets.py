"""What is to be known, and the goal that a criterion makes of it."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import torch
from torch import Tensor

from gpgraph.analysis.design.goals import Decisions, Goal, Information, Sum, Variance
from gpgraph.data.graph import layout_of
from gpgraph.data.sites import Site
from gpgraph.exceptions import InputError, listing
from gpgraph.inference.problem import Problem
from gpgraph.inference.root import StateRoot
from gpgraph.linalg import gaussian
from gpgraph.linalg.regression import BayesianRegression

Wanted: TypeAlias = Sequence[Site] | Mapping[Site, float] | None
_RESOLUTION = 1e-3  # of a target's standard deviation; what would be learned of it beyond that is no gain
_MOST_LEVELS = 8  # distinct weights under "information", each of which costs a goal; more are rounded to powers of 2
_MOST_DECISIONS = 256  # only so many count, those most in doubt
_SITES_AT_ONCE = 128  # which bounds the memory for the Gram matrix
_TINY = 1e-300  # the least divisor


class Targets:
    """The weighted quantities that are to be known: sites in each scenario, and edges' log conductances.

    Potentials, fluxes and conductances count equally before their weights, the first two relative to their RMS over the
    whole network.

    Args:
        problem: The model's graph and data.
        given: The user's targets, or a mapping from them to their weights.
        thresholds: By site, in the user's units.
        scenario_count: The scenarios are the first so many of a state's rows.
    """

    def __init__(self, problem: Problem, given: Wanted, thresholds: Mapping[Site, float] | None, scenario_count: int):
        self._problem = problem
        self._scenario_count = scenario_count
        self._thresholds = thresholds
        self._are_stated = given is not None
        self._grams: dict[StateRoot, Tensor] = {}

        if given is None:
            given = thresholds or problem.sites.inside()
        if isinstance(given, Mapping) and given is not thresholds:
            weights = _checked_weights(given)
        else:
            weights = {tuple(target) if isinstance(target, list) else target: 1.0 for target in given}
        if not weights:
            raise InputError("targets must name at least one site.")

        conductances = [target for target in weights if _is_conductance(target)]
        self._named_sites = [target for target in weights if not _is_conductance(target)]
        self._sites = torch.tensor(problem.sites.locate(self._named_sites, "targets"))
        edges = layout_of(problem.graph).edge_positions((name for _, name in conductances), "targets")
        self._edges = torch.tensor(edges).long()
        in_order = [*self._named_sites, *conductances]
        self._weights = torch.tensor([weights[target] for target in in_order], dtype=torch.float64)

    def goal_factory(self, criterion: str, state: StateRoot) -> Callable[[Tensor], Goal]:
        """A function from the candidates' ``c x r x k`` whitened readings to the criterion's goal."""
        if (criterion == "threshold") != (self._thresholds is not None):
            raise InputError("thresholds and criterion='threshold' need each other.")
        if criterion == "threshold":
            decisions = self.decisions(state)
            return lambda readings: Decisions(readings, *decisions)
        if criterion == "variance":
            return lambda readings: Variance(readings, self.gram(state))
        return self._information_factory(state) if self._are_stated else Information

    def gram(self, state: StateRoot) -> Tensor:
        """The ``k x k`` Gram matrix of the targets' weighted roots, whose trace is their squared relative error."""
        if state in self._grams:
            return self._grams[state]

        site_scales, edge_scales = self._variance_weights(state).sqrt().tensor_split([len(self._sites)])
        rows = self._conductance_rows(state) * edge_scales.unsqueeze(-1)
        gram = rows.mT @ rows
        for sites, scales in zip(self._sites.split(_SITES_AT_ONCE), site_scales.split(_SITES_AT_ONCE), strict=True):
            rows = state.at(sites)[:, : self._scenario_count].mul_(scales[:, None, None])
            gram += gaussian.gram(rows.flatten(0, 1).mT)
        self._grams[state] = gram
        return gram

    def decisions(self, state: StateRoot) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The arguments of :class:`Decisions` after its readings, for the decisions that are most in doubt."""
        scenarios = slice(self._scenario_count)
        thresholds = state.mean.new_tensor(self._checked_thresholds()).unsqueeze(-1)
        means = self._problem.network.read(state.mean, self._sites)
        margins = means - state.given.scale(self._sites, thresholds)
        margins = margins[:, scenarios].abs().flatten()

        rows = self._rows(state)
        variances = rows.square().sum(1) + state.random_at(self._sites)[:, scenarios].flatten()
        weights = self._by_row(self._weights / self._weights.sum()) / self._scenario_count
        doubt = weights * torch.special.ndtr(-margins / variances.sqrt().clamp_min(_TINY))
        kept = doubt.topk(min(len(doubt), _MOST_DECISIONS)).indices
        return rows[kept], margins[kept], variances[kept], weights[kept]

    def _information_factory(self, state: StateRoot) -> Callable[[Tensor], Goal]:
        """Information about the targets: that about all weights, less what is left of it once the targets are known.

        By the chain rule, each target adds what it does not share with weightier ones, times its weight. So there is a
        term for each level of weight, in which the targets from that level up are known.
        """
        rows = self._rows(state)
        rows = rows / (_RESOLUTION * rows.norm(dim=1, keepdim=True)).clamp_min(1e-12)
        weights = self._by_row(self._weights / self._weights.max())
        if len(weights.unique()) > _MOST_LEVELS:
            weights = weights.log2().round().clamp_min(1 - _MOST_LEVELS).exp2()
        levels = weights.unique()
        rises = levels.diff(prepend=levels.new_zeros(1)).tolist()
        given_targets = [BayesianRegression(rows[weights >= level]) for level in levels]

        def make_goal(readings: Tensor) -> Goal:
            columns = readings.flatten(0, 1).mT
            terms = [(1.0, Information(readings))]
            for rise, regression in zip(rises, given_targets, strict=True):
                unrelated = regression.root(columns).mT.reshape_as(readings)
                terms.append((-rise, Information(unrelated)))
            return Sum(terms)

        return make_goal

    def _variance_weights(self, state: StateRoot) -> Tensor:
        """The factor on each target's variance, in each scenario for a site. The sites come before the edges."""
        span = self._problem.sites.span
        potentials = state.mean[span["potential"], : self._scenario_count]
        fluxes = state.mean[span["flux"], : self._scenario_count]
        potential_square = float((potentials - potentials.mean(0)).square().mean()) or 1.0
        flux_square = float(fluxes.square().mean()) or 1.0

        # The kinds are 0 for a potential, 1 for a flux and 2 for a log conductance, which is relative already.
        is_flux = self._sites >= self._problem.network.vertex_count
        kinds = torch.cat([is_flux.long(), torch.full_like(self._edges, 2)])
        mean_squares = self._weights.new_tensor([potential_square, flux_square, 1.0])
        weights = self._weights / kinds.bincount()[kinds]
        weights = weights / weights.sum() / mean_squares[kinds]
        weights[: len(self._sites)] /= self._scenario_count
        return weights

    def _checked_thresholds(self) -> list[float]:
        """The threshold of each site, in the user's units."""
        thresholds = self._thresholds
        assert thresholds is not None
        targets: set[Site | str] = set(self._named_sites)
        if len(self._edges):
            targets.add("a conductance")
        unmatched = sorted(set(thresholds) ^ targets, key=str)
        if unmatched:
            raise InputError(f"Each target needs a threshold, and each threshold a site, unlike {listing(unmatched)}.")
        bad = [site for site, value in thresholds.items() if not (isinstance(value, Real) and abs(value) < torch.inf)]
        if bad:
            raise InputError(f"The thresholds of {listing(bad)} are no finite numbers.")
        return [thresholds[site] for site in self._named_sites]

    def _rows(self, state: StateRoot) -> Tensor:
        """The targets' root, with ``k`` columns: a row for each site in each scenario, and then for each edge."""
        site_rows = state.at(self._sites)[:, : self._scenario_count].flatten(0, 1)
        return torch.cat([site_rows, self._conductance_rows(state)])

    def _conductance_rows(self, state: StateRoot) -> Tensor:
        """The ``edges x k`` root of the log conductances that are targets."""
        if state.conductances is not None:
            return state.conductances[self._edges]
        if len(self._edges):
            raise InputError("Conductances as targets need steady laws.")
        return state.own[:0]

    def _by_row(self, values: Tensor) -> Tensor:
        """A value for each target, repeated to match :meth:`_rows`."""
        of_sites, of_edges = values.tensor_split([len(self._sites)])
        return torch.cat([of_sites.repeat_interleave(self._scenario_count), of_edges])


def remaining_uncertainty(
    problem: Problem, state: StateRoot, targets: Targets, learned: Sequence[Tensor], scenario_count: int
) -> list[dict[str, float]]:
    """What is still uncertain at each stage: before any candidate is read, and after each in turn.

    Args:
        problem: The model's graph and data.
        state: The posterior before any is read.
        targets: What is to be known.
        learned: Each candidate's ``k x r`` columns, from :func:`learned_by_each`.
        scenario_count: The scenarios are the first so many of the state's rows.

    Returns:
        For each stage, the targets' relative error ``uncertainty``, and the RMS standard deviations ``potential_std``
        and ``flux_std`` in the user's units.
    """
    no_columns = state.root.new_zeros(state.root.shape[-1], 0)
    columns = torch.cat([no_columns, *learned], 1)
    stage_ends = torch.tensor([0, *(part.shape[1] for part in learned)]).cumsum(0)

    def up_to_stage(by_column: Tensor) -> Tensor:
        return torch.nn.functional.pad(by_column.cumsum(-1), (1, 0))[..., stage_ends]

    def variances(roots: Tensor) -> Tensor:
        """``m x stages``, for ``m x t x k`` roots and as a mean over their ``t`` scenarios."""
        initial = torch.linalg.vector_norm(roots, dim=(1, 2)).square().unsqueeze(-1)
        explained = up_to_stage(torch.linalg.vector_norm(roots @ columns, dim=1).square())
        return (initial - explained).clamp_min(0) / roots.shape[1]

    gram = targets.gram(state)
    explained_of_targets = up_to_stage((columns * (gram @ columns)).sum(0))
    of_sites = variances(state.root[:, :scenario_count])
    units = problem.data.units
    squares = {
        "uncertainty": (gram.trace() - explained_of_targets).clamp_min(0),
        "potential_std": of_sites[problem.network.inner].mean(0).nan_to_num(0.0) * units.potential**2,
        "flux_std": of_sites[problem.sites.span["flux"]].mean(0) * units.flux**2,
    }
    saturation = _saturation(variances(state.own.unsqueeze(1)))
    return [
        {name: float(saturation[stage] * square[stage]) ** 0.5 for name, square in squares.items()}
        for stage in range(len(stage_ends))
    ]


def _saturation(variances: Tensor) -> Tensor:
    r"""A factor on each stage's variances, from the ``E x stages`` variances of the edges' own log conductances.

    A network's response to one edge's log conductance is a logistic curve, so its tangent overstates the effect of
    conductances that stay very uncertain. This is the probit correction :math:`1 / (1 + \pi v / 8)`, at the variance
    that matters most: :math:`v = \sum v_e^2 / \sum v_e`.
    """
    return 1 / (1 + torch.pi / 8 * variances.square().sum(0) / variances.sum(0).clamp_min(_TINY))


def _is_conductance(target: object) -> bool:
    return isinstance(target, tuple) and len(target) == 2 and target[0] == "conductance"


def _checked_weights(given: Mapping[Site, float]) -> dict[Site, float]:
    """The targets' weights, without those of 0."""
    bad = [site for site, weight in given.items() if not (isinstance(weight, Real) and 0 <= weight < torch.inf)]
    if bad:
        raise InputError(f"The weights of the targets {listing(bad)} must be numbers of at least 0.")
    return {site: float(weight) for site, weight in given.items() if weight}
