"""What a fit gives back: weighted members. Whatever uses it need not know which method or forward model made it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.inference.member import BoundaryResponse, Learned, Member, Projection, States, Storage
from gpgraph.inference.outputs import MixedOutputs, Outputs, Query
from gpgraph.inference.root import Installed, StateRoot
from gpgraph.utils.metrics import Z95

_BISECTIONS = 40  # for a mixture's quantile
Weights = Sequence[float] | Sequence[Tensor]  # one for each member, or one for each member in each snapshot


class Posterior:
    """A mixture of Gaussian members, which answers with the mixture's own means and covariances.

    Args:
        members: Of one problem.
        weights: Theirs, up to a common factor; by default equal.

    Attributes:
        members: From the heaviest down.
        weights: Which add up to 1.
        best: The heaviest. It answers what needs a single linearisation, such as the tests for faults.
    """

    def __init__(self, members: Sequence[Member], weights: Sequence[float] | None = None):
        weights = [1.0] * len(members) if weights is None else weights
        order = sorted(range(len(members)), key=lambda index: -weights[index])
        self.members = [members[index] for index in order]
        self.weights = [weights[index] / sum(weights) for index in order]
        self.best = self.members[0]
        self.problem = self.best.problem
        self.data = self.best.data

    def states(self, rows: Rows, projection: Projection | None = None) -> States:
        """The flow under the rows' conditions and given their readings, which also weigh the members anew in each."""
        each = [member.states(rows, projection) for member in self.members]
        best = each[0]
        if len(each) == 1:
            return best
        weights = self._given(each)
        mean, std = _with_std([(found.mean, found.std) for found in each], weights)
        sources, sources_std = _with_std([(found.sources, found.sources_std) for found in each], weights)
        stored = [found.storage for found in each if found.storage is not None]
        flux_std = std[self.problem.sites.span["flux"]]
        return best._replace(
            mean=mean,
            std=std,
            sources=sources,
            sources_std=sources_std,
            converged=torch.stack([found.converged for found in each]).all(0),
            contradicted=torch.stack([found.contradicted for found in each]).all(0),
            power=best.power.maximum(flux_std),
            storage=Storage(*_with_std(stored, weights)) if stored else None,
        )

    def means(self, rows: Rows) -> tuple[Tensor, Tensor] | None:
        """``States.mean`` and ``converged``, if they can be had without the rest."""
        each = [found for member in self.members if (found := member.means(rows)) is not None]
        if len(each) < len(self.members):
            return None
        means, converged = zip(*each, strict=True)
        return _mean(means, self.weights), torch.stack(converged).all(0)

    def at_sites(self, rows: Rows, sites: Tensor, read: bool) -> tuple[Tensor, Tensor]:
        """See :meth:`Member.at_sites`."""
        is_reweighed = len(self.members) > 1 and len(rows.sites)
        weights = self._given([member.states(rows) for member in self.members]) if is_reweighed else self.weights
        return _with_variance([member.at_sites(rows, sites, read) for member in self.members], weights)

    def edge_law(self, edge: int, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """See :meth:`Member.edge_law`."""
        return _with_std([member.edge_law(edge, inputs) for member in self.members], self.weights)

    def outputs(self, query: Query) -> Outputs:
        each = [member.outputs(query) for member in self.members]
        return each[0] if len(each) == 1 else MixedOutputs(each, self.weights)

    @torch.no_grad()
    def root(self, scenarios: Rows, installed: Installed | None = None) -> StateRoot:
        """See :meth:`Member.root`. The installed sensors also tell the members apart."""
        if len(self.members) == 1:
            return self.best.root(scenarios, installed)
        mixed = StateRoot.mixed([member.root(scenarios) for member in self.members], self.weights)
        return mixed.after(installed, self.data)

    def boundary_response(self, rows: Rows, places: Tensor) -> BoundaryResponse:
        """See :meth:`Member.boundary_response`."""
        states, converged, derivatives = zip(
            *(each.boundary_response(rows, places) for each in self.members), strict=True
        )
        all_converged = torch.stack(converged).all(0)
        return BoundaryResponse(_mean(states, self.weights), all_converged, _mean(derivatives, self.weights))

    def with_inflows(self, rows: Rows) -> Tensor:
        """See :meth:`Member.with_inflows`."""
        within = _mean([member.with_inflows(rows) for member in self.members], self.weights)
        if len(self.members) == 1:
            return within
        states = [member.boundary_response(rows, rows.sites[:0]).state for member in self.members]
        offsets = [state - _mean(states, self.weights) for state in states]
        inflows = self.problem.sites.span["inflow"]
        return within + _mean([offset.unsqueeze(-1) * offset[inflows].mT for offset in offsets], self.weights)

    def systematic_errors(self) -> tuple[Tensor, Tensor]:
        """See :meth:`Member.systematic_errors`."""
        return _with_variance([member.systematic_errors() for member in self.members], self.weights)

    def learned(self) -> Learned:
        """The best member's parameters, with intervals that hold those of the others too."""
        each = [member.learned() for member in self.members]
        best = each[0]
        if len(each) == 1:
            return best
        edges = best.edges | _log_normal_ends([found.edges for found in each], self.weights)
        edges["identified"] = torch.stack([found.edges["identified"] for found in each]).all(0)
        exponents = best.exponents | _log_normal_ends([found.exponents for found in each], self.weights)
        return best._replace(edges=edges, exponents=exponents)

    def _given(self, each: Sequence[States]) -> Weights:
        """The members' weights in each snapshot, by Bayes' rule from its readings."""
        likelihoods = [found.log_likelihood for found in each if found.log_likelihood is not None]
        if not likelihoods:
            return self.weights
        log_priors = likelihoods[0].new_tensor(self.weights).log().unsqueeze(-1)
        return (log_priors + torch.stack(likelihoods)).softmax(0).unbind()


def _mean(values: Sequence[Tensor], weights: Weights) -> Tensor:
    """About the best member's, so that what all members share comes back without rounding."""
    first = values[0]
    return sum((weights[index] * (values[index] - first) for index in range(1, len(values))), first)


def _with_variance(each: Sequence[tuple[Tensor, Tensor]], weights: Weights) -> tuple[Tensor, Tensor]:
    """By the law of total variance, from each member's means and variances."""
    mean = _mean([own for own, _ in each], weights)
    return mean, _mean([variance + (own - mean).square() for own, variance in each], weights).clamp_min(0)


def _with_std(each: Sequence[tuple[Tensor, Tensor]], weights: Weights) -> tuple[Tensor, Tensor]:
    mean, variance = _with_variance([(own, std.square()) for own, std in each], weights)
    return mean, variance.sqrt()


def _log_normal_ends(intervals: Sequence[dict[str, Tensor]], weights: Sequence[float]) -> dict[str, Tensor]:
    """The ``low`` and ``high`` of a mixture, by bisection, from those of its members' log-normal 95% intervals."""
    lows, highs = (torch.stack([interval[end] for interval in intervals], -1).log() for end in ("low", "high"))
    centres = (lows + highs) / 2
    stds = ((highs - lows) / (2 * Z95)).clamp_min(1e-300)
    ends = {}
    for end, bounds, probability in (("low", lows, 0.025), ("high", highs, 0.975)):
        below, above = bounds.aminmax(dim=-1)
        for _ in range(_BISECTIONS):
            middle = (below + above) / 2
            is_past = (
                torch.special.ndtr((middle.unsqueeze(-1) - centres) / stds) @ centres.new_tensor(weights) > probability
            )
            below = below.where(is_past, middle)
            above = middle.where(is_past, above)
        ends[end] = above.exp()
    return ends
