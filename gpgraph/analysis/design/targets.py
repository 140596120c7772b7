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
_MOST_LEVELS = 8
_MOST_DECISIONS = 256
_SITES_AT_ONCE = 128


class Targets:
    """Sites in the first so many ``scenarios``, and edges' log conductances.

    Potentials, fluxes and conductances count equally before their weights, the first two relative to their RMS over the
    whole network.
    """

    def __init__(self, problem: Problem, given: Wanted, thresholds: Mapping[Site, float] | None, scenarios: int):
        self._problem = problem
        self._scenarios = scenarios
        self._thresholds = thresholds
        self._are_stated = given is not None
        given = (thresholds or problem.sites.inside()) if given is None else given
        weights = _weights(given) if isinstance(given, Mapping) and given is not thresholds else None
        weights = (
            dict.fromkeys((tuple(x) if isinstance(x, list) else x for x in given), 1.0) if weights is None else weights
        )
        self._grams: dict[StateRoot, Tensor] = {}
        if not weights:
            raise InputError("targets must name at least one site.")
        edges = [
            each for each in weights if isinstance(each, tuple) and each[:1] == ("conductance",) and len(each) == 2
        ]
        self._named = [each for each in weights if each not in edges]
        self._sites = torch.tensor(problem.sites.locate(self._named, "targets"))
        self._edges = torch.tensor(
            layout_of(problem.graph).edge_positions((name for _, name in edges), "targets")
        ).long()
        self._weights = torch.tensor([weights[each] for each in (*self._named, *edges)], dtype=torch.float64)

    def goal(self, criterion: str, state: StateRoot) -> Callable[[Tensor], Goal]:
        """It takes the candidates' whitened readings."""
        if (criterion == "threshold") != (self._thresholds is not None):
            raise InputError("thresholds and criterion='threshold' need each other.")
        if criterion == "threshold":
            decisions = self.decisions(state)
            return lambda readings: Decisions(readings, *decisions)
        if criterion == "variance":
            return lambda readings: Variance(readings, self.gram(state))
        if not self._are_stated:
            return Information
        rows = self._rows(state)
        weights = self._by_row(self._weights / self._weights.max())
        if len(weights.unique()) > _MOST_LEVELS:
            weights = weights.log2().round().clamp_min(1 - _MOST_LEVELS).exp2()
        # By the chain rule, each target adds what it does not share with weightier ones, times its weight.
        rows = rows / (_RESOLUTION * rows.norm(dim=1, keepdim=True)).clamp_min(1e-12)
        levels = weights.unique()
        steps = zip(levels.diff(prepend=levels.new_zeros(1)).tolist(), levels, strict=True)
        known = [(-step, BayesianRegression(rows[weights >= level])) for step, level in steps]

        def about_them(readings: Tensor) -> Goal:
            columns = readings.flatten(0, 1).mT
            unrelated = [(step, Information(belief.root(columns).mT.reshape_as(readings))) for step, belief in known]
            return Sum([(1.0, Information(readings)), *unrelated])

        return about_them

    def gram(self, state: StateRoot) -> Tensor:
        """``k x k``, whose trace is the squared relative error."""
        if state not in self._grams:
            of_sites, of_edges = self._shares(state).sqrt().tensor_split([len(self._sites)])
            rows = self._of_conductances(state) * of_edges.unsqueeze(-1)
            self._grams[state] = rows.mT @ rows
            for sites, sizes in zip(self._sites.split(_SITES_AT_ONCE), of_sites.split(_SITES_AT_ONCE), strict=True):
                rows = state.at(sites)[:, : self._scenarios].mul_(sizes[:, None, None])
                self._grams[state] += gaussian.gram(rows.flatten(0, 1).mT)
        return self._grams[state]

    def _shares(self, state: StateRoot) -> Tensor:
        span = self._problem.sites.span
        is_flux = self._sites >= self._problem.network.vertex_count
        potentials, fluxes = (state.mean[span[kind], : self._scenarios] for kind in ("potential", "flux"))
        squares = [float(values.square().mean()) or 1.0 for values in (potentials - potentials.mean(0), fluxes)]
        kinds = torch.cat([is_flux.long(), torch.full_like(self._edges, 2)])
        shares = self._weights / kinds.bincount()[kinds]
        shares = shares / shares.sum() / shares.new_tensor([*squares, 1.0])[kinds]
        shares[: len(self._sites)] /= self._scenarios
        return shares

    def decisions(self, state: StateRoot) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The arguments of :class:`Decisions`, for those that are most in doubt."""
        assert self._thresholds is not None
        odd = set(self._thresholds) ^ {*self._named, *(["a conductance"] * bool(len(self._edges)))}
        if odd:
            raise InputError(f"Each target needs a threshold, and each threshold a site, unlike {listing(odd)}.")
        bad = [site for site, x in self._thresholds.items() if not (isinstance(x, Real) and abs(x) < torch.inf)]
        if bad:
            raise InputError(f"The thresholds of {listing(bad)} are no finite numbers.")
        limits = state.mean.new_tensor([self._thresholds[site] for site in self._named]).unsqueeze(-1)
        margins = self._problem.network.read(state.mean, self._sites) - state.given.scale(self._sites, limits)
        rows = self._rows(state)
        margins = margins[:, : self._scenarios].abs().flatten()
        variances = rows.square().sum(1) + state.random_at(self._sites)[:, : self._scenarios].flatten()
        weights = self._by_row(self._weights / self._weights.sum()) / self._scenarios
        doubt = weights * torch.special.ndtr(-margins / variances.sqrt().clamp_min(1e-300))
        kept = doubt.topk(min(len(doubt), _MOST_DECISIONS)).indices
        return rows[kept], margins[kept], variances[kept], weights[kept]

    def _rows(self, state: StateRoot) -> Tensor:
        return torch.cat([state.at(self._sites)[:, : self._scenarios].flatten(0, 1), self._of_conductances(state)])

    def _of_conductances(self, state: StateRoot) -> Tensor:
        if state.conductances is None and len(self._edges):
            raise InputError("Conductances as targets need steady laws.")
        return (state.own if state.conductances is None else state.conductances)[self._edges]

    def _by_row(self, values: Tensor) -> Tensor:
        of_sites, of_edges = values.tensor_split([len(self._sites)])
        return torch.cat([of_sites.repeat_interleave(self._scenarios), of_edges])


def remaining(
    problem: Problem, state: StateRoot, targets: Targets, learned: Sequence[Tensor], count: int
) -> list[dict]:
    """What is left in the first ``count`` scenarios at first, and after each further part of what is ``learned``: the
    targets' relative error, and RMS deviations."""
    units = problem.data.units
    whole = torch.cat([state.root.new_zeros(state.root.shape[-1], 0), *learned], 1)
    ends = torch.tensor([0, *(part.shape[1] for part in learned)]).cumsum(0)

    gram = targets.gram(state)

    def cumulative(by_column: Tensor) -> Tensor:
        return torch.nn.functional.pad(by_column.cumsum(-1), (1, 0))[..., ends]

    def variances(rows: Tensor) -> Tensor:
        """The mean of each's ``t x k`` rows."""
        taken = cumulative(torch.linalg.vector_norm(rows @ whole, dim=1).square())
        return (torch.linalg.vector_norm(rows, dim=(1, 2)).square().unsqueeze(-1) - taken).clamp_min(0) / rows.shape[1]

    # A network's response to one edge's log conductance is a logistic curve, so its tangent overstates the effect of
    # conductances that stay very uncertain. This is the probit correction, at the variance that matters most.
    unknown = variances(state.own.unsqueeze(1))
    of_sites = variances(state.root[:, :count])
    saturation = 1 / (1 + torch.pi / 8 * unknown.square().sum(0) / unknown.sum(0).clamp_min(1e-300))
    found = {
        "uncertainty": (gram.trace() - cumulative((whole * (gram @ whole)).sum(0))).clamp_min(0),
        "potential_std": of_sites[problem.network.inner].mean(0).nan_to_num(0.0) * units.potential**2,
        "flux_std": of_sites[problem.sites.span["flux"]].mean(0) * units.flux**2,
    }
    return [{name: float(saturation[at] * x[at]) ** 0.5 for name, x in found.items()} for at in range(len(ends))]


def _weights(given: Mapping[Site, float]) -> dict[Site, float]:
    bad = [site for site, weight in given.items() if not (isinstance(weight, Real) and 0 <= weight < torch.inf)]
    if bad:
        raise InputError(f"The weights of the targets {listing(bad)} must be numbers of at least 0.")
    return {site: float(weight) for site, weight in given.items() if weight}
