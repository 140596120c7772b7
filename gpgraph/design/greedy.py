"""What each candidate set of readings would teach, kept up to date by low-rank updates."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gpgraph.algebra import gaussian
from gpgraph.base.errors import InputError
from gpgraph.design.root import StateRoot
from gpgraph.inference.problem import Problem
from gpgraph.inputs.arguments import check_choice
from gpgraph.inputs.sites import Site

_CANDIDATES_PER_CHUNK = 256


class Greedy:
    r"""A state :math:`Y w` with :math:`w \sim N(0, \Sigma)`, and candidates that each read some rows :math:`Y_c`.

    Reading a candidate cuts the weighted variance by :math:`\mathrm{tr}((A_c + R_c)^{-1} B_c)`, where
    :math:`A_c = Y_c \Sigma Y_c^\top`, :math:`B_c = Y_c \Sigma G \Sigma Y_c^\top` and :math:`G = Y^\top W Y`. Each
    reading taken is a rank-one update of :math:`\Sigma`, and so of every :math:`A_c` and :math:`B_c`.

    Args:
        root: ``rows x k``, :math:`Y`.
        weights: Each row's weight :math:`W` in the variance.
        rows: ``c x r`` rows that each candidate reads.
        noise: Their ``c x r`` noise variances; infinite where a candidate reads fewer than ``r``.
        criterion: ``"variance"`` or ``"information"``.
        shared: Any ``c x r x r`` covariances of errors that a candidate's readings share, beside their noise.

    Attributes:
        variance: What remains for each row.
        value: The fall in weighted variance so far, as a share of the first, or the information gained in nats.
    """

    def __init__(
        self, root: Tensor, weights: Tensor, rows: Tensor, noise: Tensor, criterion: str, shared: Tensor | None = None
    ):
        check_choice(criterion, ("variance", "information"), "criterion")
        self.root, self.weights, self.rows, self.criterion = root, weights, rows, criterion
        self.used, self.noise = noise.isfinite().unsqueeze(-1), noise.nan_to_num(posinf=1.0)
        self._first_variance = torch.linalg.vector_norm(root, dim=-1).square()
        self._total = float(weights @ self._first_variance) or 1.0
        self._gram = root.new_zeros(root.shape[1], root.shape[1])
        for part, weight in zip(root.split(4096), weights.split(4096), strict=True):
            self._gram.addmm_(part.mT, weight[:, None] * part)
        own, useful = [], []
        for chunk in torch.arange(len(rows)).split(_CANDIDATES_PER_CHUNK):
            read = self._read(chunk)
            own.append(read @ read.mT)
            useful.append(read @ self._gram @ read.mT if criterion == "variance" else own[-1])
        self._first_own, self._first_useful = torch.cat(own), torch.cat(useful)
        self._log_noise = self.noise.log().sum(-1)
        if shared is not None:
            self._first_own = self._first_own + shared
            self._log_noise = 2 * gaussian.factorise(shared, self.noise).diagonal(dim1=-2, dim2=-1).log().sum(-1)
        self.reset()

    def reset(self) -> None:
        self.taken: list[int] = []
        self.variance, self.value = self._first_variance, 0.0
        self._own, self._useful, self._learned = self._first_own, self._first_useful, self.root[:0].mT

    def gains(self, chosen: int | slice = slice(None)) -> Tensor:
        """What each candidate, or the chosen one, would add to :attr:`value`."""
        factor = self._factor(chosen)
        if self.criterion == "information":
            return factor.diagonal(dim1=-2, dim2=-1).log().sum(-1) - self._log_noise[chosen] / 2
        cut = torch.cholesky_solve(self._useful[chosen], factor).diagonal(dim1=-2, dim2=-1).sum(-1)
        return cut.clamp_min(0) / self._total

    def take(self, candidate: int) -> Tensor:
        """Returns the covariance of all rows with its whitened readings."""
        self.value += float(self.gains(candidate))
        read = self._read(candidate)
        update = gaussian.whiten(self._factor(candidate), self._remaining(read.mT).mT).mT
        pulled = self._gram @ update
        both = torch.cat([update, self._remaining(pulled)], -1)
        on_rows, through_gram = (both.mT @ self.root.mT).mT.chunk(2, -1)  # twice as fast as with the tall one first
        a, b = on_rows[self.rows] * self.used, through_gram[self.rows] * self.used
        self._own = self._own - a @ a.mT
        self._useful = self._useful - a @ b.mT - b @ a.mT + a @ (update.mT @ pulled) @ a.mT
        self.variance = (self.variance - on_rows.square().sum(-1)).clamp_min(0)
        self._learned = torch.cat([self._learned, update], -1)
        self.taken.append(candidate)
        return on_rows

    def _read(self, chosen: int | Tensor) -> Tensor:
        return self.root[self.rows[chosen]] * self.used[chosen]

    def _remaining(self, columns: Tensor) -> Tensor:
        return columns - self._learned @ (self._learned.mT @ columns)

    def _factor(self, chosen: int | slice | Tensor) -> Tensor:
        first = self._first_own[chosen].diagonal(dim1=-2, dim2=-1)
        return gaussian.factorise(self._own[chosen], self.noise[chosen], first)


def target_weights(problem: Problem, state: StateRoot, targets: Sequence[Site] | None, scenarios: int) -> Tensor:
    """The weight of each row of the root, for the first ``scenarios`` snapshots.

    Potentials and fluxes count equally, each kind relative to its RMS over the whole network.
    """
    span, weights = problem.sites.span, torch.zeros(problem.sites.count, dtype=torch.float64)
    weights[problem.sites.locate(problem.sites.inside() if targets is None else targets, "targets")] = 1.0
    if not weights.any():
        raise InputError("targets must name at least one site.")
    potentials, fluxes = state.mean[span["potential"], :scenarios], state.mean[span["flux"], :scenarios]
    kinds = [(span["potential"], potentials - potentials.mean(0)), (slice(span["flux"].start, None), fluxes)]
    present = [(sites, values) for sites, values in kinds if weights[sites].any()]
    for sites, values in present:
        weights[sites] /= weights[sites].sum() * len(present) * (float(values.square().mean()) or 1.0)
    by_scenario = (torch.arange(state.mean.shape[1]) < scenarios).to(weights) / scenarios
    return torch.cat([weights.outer(by_scenario).flatten(), weights.new_zeros(problem.network.edge_count)])


def remaining(problem: Problem, greedy: Greedy, scenarios: int) -> dict[str, float]:
    """What is left in the first ``scenarios`` snapshots: the targets' relative error, and RMS deviations."""
    units, edges = problem.data.units, problem.network.edge_count
    # A network's response to one edge's log conductance is a logistic curve, so its tangent overstates the effect of
    # conductances that stay very uncertain. This is the probit correction, at the variance that matters most.
    unknown = greedy.variance[-edges:]
    saturation = 1 / (1 + torch.pi / 8 * float(unknown.square().sum() / unknown.sum().clamp_min(1e-300)))
    variance = saturation * greedy.variance[:-edges].view(problem.sites.count, -1)[:, :scenarios]
    return {
        "uncertainty": (saturation * float(greedy.weights @ greedy.variance)) ** 0.5,
        "potential_std": float(variance[problem.network.inner].mean().nan_to_num(0.0).sqrt()) * units.potential,
        "flux_std": float(variance[problem.sites.span["flux"]].mean().sqrt()) * units.flux,
    }
