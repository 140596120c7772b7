"""New readings beside what a fitted model expects of them, with all that it is unsure of."""

from functools import cached_property

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.linalg import gaussian
from gpgraph.steady.posterior.averages import averaged, misfits
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.steady.posterior.outputs import SteadyOutputs

_MOST_READINGS = 1000
_LEAST_SPELLS = 6
_MOST_SPELLS = 48
_MOST_PERSISTENCE = 0.95


class Watch:
    """The rows as ``t`` spells of successive ones, each averaged and stood for by its most complete middle row.

    Attributes:
        first_rows: Where each spell begins.
        rows: Those that stand for them, with the averaged readings.
        outputs: The readings' linear model.
        residual: ``t x m``, scaled; 0 in the gaps.
        seen: Where there is no gap.
        covariance: That of the residual, ``t m x t m``.
    """

    def __init__(self, member: SteadyMember, rows: Rows):
        self.member = member
        count = len(rows.X)
        sensors = len(rows.sites)
        spells = min(count, max(_LEAST_SPELLS, min(_MOST_SPELLS, _MOST_READINGS // sensors)))
        group = torch.arange(count) * spells // count
        misfit = misfits(member, rows)
        self.first_rows = torch.searchsorted(group, torch.arange(spells))
        middle = (group + 0.5) * count / spells - 0.5
        badness = (torch.arange(count) - middle).abs() + count * (misfit.isnan().sum(1) + rows.X.isnan().sum(1))
        representatives = (
            torch.stack([part.argmin() for part in badness.split(group.bincount().tolist())]) + self.first_rows
        )
        self.rows = rows[representatives]
        self.outputs = outputs = SteadyOutputs(
            member.operating_point(self.rows), torch.Size([spells]), rows.sites, read=True
        )
        roots = outputs.random_roots(member.noise_of(self.rows))
        shifts, counts = averaged(misfit / outputs.unit, rows.X, group, representatives, roots)
        self.rows.Y.add_(shifts * outputs.unit)
        residual = misfit[representatives] / outputs.unit + shifts
        self.seen = residual.isfinite()
        self.residual = residual.nan_to_num(0.0)

        lags = torch.arange(count, dtype=torch.float64)
        alike = _between_spells(_persistence(misfit / outputs.unit, roots[len(roots) // 2]) ** lags, self.first_rows)
        scale = (group.bincount() / counts).sqrt()
        alike = alike * scale.outer(scale)
        random = torch.einsum("st,sik,tjk->sitj", alike, roots, roots).flatten(2).flatten(0, 1)
        datums = member.errors.unknown_datum_variance(rows.sites)[:, 0].diag().repeat(spells, spells)
        systematic = outputs.systematic_covariance(outputs)
        self._rounding = systematic.diagonal() + random.diagonal()
        self.covariance = systematic - outputs.explained @ outputs.explained.mT + datums + random

    @cached_property
    def precision(self) -> Tensor:
        """``t x m x t x m``, with 0 in the gaps."""
        seen = self.seen.flatten()
        both = seen.unsqueeze(-1) & seen
        factor = gaussian.factorise(self.covariance * both, (~seen).to(self.residual), self._rounding)
        return (torch.cholesky_inverse(factor) * both).view(*self.seen.shape, *self.seen.shape)

    def ignore(self, readings: Tensor) -> None:
        self.seen = self.seen & ~readings
        vars(self).pop("precision", None)

    def since(self, patterns: Tensor) -> tuple[Tensor, Tensor]:
        r"""For ``h x t x m x k`` patterns that begin at each spell: ``h x t`` times :math:`A^\top S^{-1} A`, and
        times :math:`A^\top S^{-1} y`."""
        weighted = torch.einsum("hsik,sitj->hsktj", patterns, self.precision)
        gram = torch.einsum("hsktj,htjl->hklst", weighted, patterns).flip(-2, -1).cumsum(-1).cumsum(-2)
        projected = torch.einsum("hsktj,tj->hsk", weighted, self.residual)
        return gram.diagonal(0, -2, -1).flip(-1).movedim(-1, 1), projected.flip(1).cumsum(1).flip(1)


def _persistence(misfit: Tensor, root: Tensor) -> float:
    """The correlation of successive errors, from how differences grow with the lag. A fault's step hardly shows."""
    order = misfit.isnan().sum(0).argsort(stable=True)  # a gap spoils the whitened values of all later sensors
    misfit = misfit[:, order].mT
    root = gaussian.factorise(root[order] @ root[order].mT, root.new_zeros(()))
    whitened = gaussian.whiten(root, misfit.nan_to_num(0.0)).masked_fill(misfit.isnan().cumsum(0) > 0, torch.nan)
    near, far = ((whitened[:, lag:] - whitened[:, :-lag]).abs().nanmean() for lag in (1, 2))
    return float(((far / near) ** 2 - 1).nan_to_num(0.0).clamp(0, _MOST_PERSISTENCE)) if misfit.shape[1] > 5 else 0.0


def _between_spells(by_lag: Tensor, first_rows: Tensor) -> Tensor:
    """The ``t x t`` covariance of the spells' means, for errors of unit variance with this autocorrelation."""
    # The variance of a sum of k successive errors, whose second differences give any two sums' covariance.
    totals = torch.cat([by_lag.new_zeros(1), (2 * by_lag.cumsum(0) - 1).cumsum(0)])
    ends = torch.cat([first_rows, first_rows.new_tensor([len(by_lag)])])
    sizes = ends.diff()
    return -totals[(ends.unsqueeze(-1) - ends).abs()].diff(dim=0).diff(dim=1) / 2 / sizes.outer(sizes)
