"""What a fit gives back: weighted members. Whatever uses it need not know which method or forward model made it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.inference.member import Member, Projection, States, Storage
from gpgraph.inference.outputs import MixedOutputs, Outputs, Query
from gpgraph.inference.root import Installed, StateRoot


class Posterior:
    """A mixture of Gaussian members, which answers with the mixture's own means and covariances.

    Args:
        members: Of one problem.
        weights: Theirs, up to a common factor; by default equal.

    Attributes:
        members: From the heaviest down.
        weights: Which add up to 1.
        best: The heaviest. It answers what needs a single linearisation, such as diagnosis and coupling.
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
        """The flow under the rows' conditions and given their readings. Its flags and bounds are the best member's."""
        each = [member.states(rows, projection) for member in self.members]
        if len(each) == 1:
            return each[0]
        mean, std = self._with_std([(found.mean, found.std) for found in each])
        sources, sources_std = self._with_std([(found.sources, found.sources_std) for found in each])
        stored = [found.storage for found in each if found.storage is not None]
        return each[0]._replace(
            mean=mean,
            std=std,
            sources=sources,
            sources_std=sources_std,
            converged=torch.stack([found.converged for found in each]).all(0),
            storage=Storage(*self._with_std(stored)) if stored else None,
        )

    def means(self, rows: Rows) -> tuple[Tensor, Tensor] | None:
        """``States.mean`` and ``converged``, if they can be had without the rest."""
        each = [found for member in self.members if (found := member.means(rows)) is not None]
        if len(each) < len(self.members):
            return None
        means, converged = zip(*each, strict=True)
        return self._mean(means), torch.stack(converged).all(0)

    def at_sites(self, rows: Rows, sites: Tensor, read: bool) -> tuple[Tensor, Tensor]:
        """See :meth:`Member.at_sites`."""
        return self._with_variance([member.at_sites(rows, sites, read) for member in self.members])

    def edge_law(self, edge: int, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """See :meth:`Member.edge_law`."""
        return self._with_std([member.edge_law(edge, inputs) for member in self.members])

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

    def _mean(self, values: Sequence[Tensor]) -> Tensor:
        """About the best member's, so that what all members share comes back without rounding."""
        first = values[0]
        return sum(
            (weight * (value - first) for weight, value in zip(self.weights[1:], values[1:], strict=True)), first
        )

    def _with_variance(self, each: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        """By the law of total variance, from each member's means and variances."""
        mean = self._mean([own for own, _ in each])
        return mean, self._mean([variance + (own - mean).square() for own, variance in each])

    def _with_std(self, each: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        mean, variance = self._with_variance([(own, std.square()) for own, std in each])
        return mean, variance.sqrt()
