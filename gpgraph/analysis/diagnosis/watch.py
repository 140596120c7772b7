"""New readings beside what a fitted model expects of them, with the joint covariance of the difference."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from gpgraph.analysis.diagnosis.faults import BEYOND_DOUBT
from gpgraph.data.rows import Rows
from gpgraph.linalg import gaussian
from gpgraph.steady.posterior.averages import averaged, misfits, winsorised
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.steady.posterior.outputs import SteadyOutputs

_MOST_READINGS = 1000  # windows times sensors, since their covariance is dense
_LEAST_WINDOWS = 6  # even with many sensors
_MOST_WINDOWS = 48  # even with few sensors
_MOST_PERSISTENCE = 0.95  # a cap on the correlation of successive rows' random errors
_LEAST_ROWS_FOR_PERSISTENCE = 6  # fewer count as independent


class Watch:
    """New rows as ``t`` windows of successive ones, each averaged and represented by its most complete middle row.

    Args:
        member: The fitted model.
        rows: In the order of time.
        about_nowcast: Whether to linearise where the readings put the sources, and not where they are estimated. That
            is right if nothing has happened, and so confirms an alarm; but it blurs the place of a large event.

    Attributes:
        first_rows: The row at which each window begins.
        representatives: The row that stands for each.
        rows: Those rows, with the averaged readings.
        spikes: The mask of single wild readings among all rows, which no window includes.
        outputs: The readings' linear model.
        residual: ``t x m`` readings less their forecast, scaled; 0 in the gaps.
        seen: ``t x m``: where there is no gap.
        covariance: The ``tm x tm`` covariance :math:`S` of the residual.
    """

    def __init__(self, member: SteadyMember, rows: Rows, about_nowcast: bool = False):
        self.member = member
        row_count = len(rows.X)
        window_count = _window_count(rows)
        window = torch.arange(row_count) * window_count // row_count  # of each row
        self.first_rows = torch.searchsorted(window, torch.arange(window_count))

        misfit = misfits(member, rows)
        self.spikes = torch.zeros_like(misfit, dtype=torch.bool)
        if window_count < row_count:  # in a mean, a spike would pass for scatter
            self.spikes = _spikes(member, rows, misfit)
            misfit = misfit.masked_fill(self.spikes, torch.nan)
            rows = replace(rows, Y=rows.Y.masked_fill(self.spikes, torch.nan))

        gap_counts = misfit.isnan().sum(1) + rows.X.isnan().sum(1)
        representatives = _representatives(window, self.first_rows, gap_counts)
        self.representatives = representatives
        self.rows = rows[representatives]
        outputs = SteadyOutputs(member.operating_point(self.rows), torch.Size([window_count]), rows.sites, read=True)

        # Move each representative's readings by its window's mean misfit.
        misfit = misfit / outputs.unit
        roots = outputs.random_roots(member.noise_of(self.rows))
        shifts, effective_counts = averaged(misfit, rows.X, window, representatives, roots)
        self.rows.Y.add_(shifts * outputs.unit)
        residual = misfit[representatives] + shifts
        if about_nowcast:
            outputs, residual = _about_nowcast(member, self.rows, outputs, residual)
            roots = outputs.random_roots(member.noise_of(self.rows))
        self.outputs = outputs
        self.seen = residual.isfinite()
        self.residual = residual.nan_to_num(0.0)

        # The random errors follow an AR(1) process from row to row.
        persistence = _persistence(misfit, roots, window)
        autocorrelation = persistence ** torch.arange(row_count, dtype=torch.float64)
        inflation = (window.bincount() / effective_counts).sqrt()
        between = _between_windows(autocorrelation, self.first_rows) * inflation.outer(inflation)
        random = torch.einsum("st,sik,tjk->sitj", between, roots, roots).flatten(2).flatten(0, 1)

        datum_variances = member.errors.unknown_datum_variance(rows.sites)[:, 0]
        datums = datum_variances.diag().repeat(window_count, window_count)
        systematic = outputs.systematic_covariance(outputs)
        self._prior_variances = systematic.diagonal() + random.diagonal()  # the rounding error goes with these
        self.covariance = systematic - outputs.explained @ outputs.explained.mT + datums + random

    @cached_property
    def precision(self) -> Tensor:
        """:math:`S^{-1}` as ``t x m x t x m``, with 0 in the gaps."""
        seen = self.seen.flatten()
        both_seen = seen.unsqueeze(-1) & seen
        ones_in_gaps = (~seen).to(self.residual)
        factor = gaussian.factorise(self.covariance * both_seen, ones_in_gaps, self._prior_variances)
        precision = torch.cholesky_inverse(factor) * both_seen
        return precision.view(*self.seen.shape, *self.seen.shape)

    def ignore(self, readings: Tensor) -> None:
        """Treat the ``t x m`` flagged readings as gaps."""
        self.seen = self.seen & ~readings
        vars(self).pop("precision", None)

    def normal_equations(self, patterns: Tensor) -> tuple[Tensor, Tensor]:
        r"""The terms of generalised least squares for ``h x t x m x k`` patterns, for each window as their onset.

        With :math:`A` the ``k`` patterns, set to 0 before the onset, and :math:`y` the residual, these are the
        ``h x t x k x k`` matrices :math:`A^\top S^{-1} A` and the ``h x t x k`` vectors :math:`A^\top S^{-1} y`.
        """
        weighted = torch.einsum("hsik,sitj->hsktj", patterns, self.precision)
        gram_by_pair = torch.einsum("hsktj,htjl->hklst", weighted, patterns)
        projected_by_window = torch.einsum("hsktj,tj->hsk", weighted, self.residual)

        # Cumulative sums from the last window backwards give all onsets at once.
        backwards = gram_by_pair.flip(-2, -1).cumsum(-1).cumsum(-2)
        gram = backwards.diagonal(0, -2, -1).flip(-1).movedim(-1, 1)
        projected = projected_by_window.flip(1).cumsum(1).flip(1)
        return gram, projected


def _about_nowcast(
    member: SteadyMember, rows: Rows, outputs: SteadyOutputs, residual: Tensor
) -> tuple[SteadyOutputs, Tensor]:
    """The linear model about the rows' nowcast sources, and the ``t x m`` readings less its forecast."""
    at = outputs.operating_point
    network = at.network
    changes = member.estimate(at, rows).sources - at.conditions.sources
    if network.devices is not None:  # what leaves at an outlet follows from its potential
        changes = changes.index_fill(0, network.devices.outlets, 0.0)
    moved = SteadyOutputs(at.with_sources(changes), residual.shape[:1], rows.sites, read=True)

    _, on_sources = moved.tangent.adjoint(rows.sites)
    forecast = (moved.mean - outputs.mean) / outputs.unit - (on_sources * changes.unsqueeze(-1)).sum(0)
    return moved, residual - forecast


def _window_count(rows: Rows) -> int:
    affordable = min(_MOST_WINDOWS, _MOST_READINGS // len(rows.sites))
    return min(len(rows.X), max(_LEAST_WINDOWS, affordable))


def _spikes(member: SteadyMember, rows: Rows, misfit: Tensor) -> Tensor:
    """The ``t x m`` mask of readings that are wild for their sensor, and far from their row's nowcast without them.

    Wild readings of several sensors in one row, or of one in more than two successive rows, are left to the events.
    """
    is_wild = (misfit - winsorised(misfit)).abs() > 0
    is_wild &= is_wild.sum(1, keepdim=True) == 1
    in_threes = is_wild[2:] & is_wild[1:-1] & is_wild[:-2]
    for shift in range(3):
        is_wild[shift : shift + len(in_threes)] &= ~in_threes

    is_doubted = is_wild.any(1)
    if not is_doubted.any():
        return is_wild
    doubted = rows[is_doubted]
    others = replace(doubted, Y=doubted.Y.masked_fill(is_wild[is_doubted], torch.nan))
    mean, variance = member.expected_readings(others)
    is_wild[is_doubted] &= (doubted.Y - mean).square() > BEYOND_DOUBT * variance
    return is_wild


def _representatives(window: Tensor, first_rows: Tensor, gap_counts: Tensor) -> Tensor:
    """In each window, the row nearest the middle among those with the fewest gaps."""
    row_count = len(window)
    middle = (window + 0.5) * row_count / len(first_rows) - 0.5
    distance = (torch.arange(row_count) - middle).abs()
    penalty = distance + row_count * gap_counts
    best = [part.argmin() for part in penalty.split(window.bincount().tolist())]
    return torch.stack(best) + first_rows


def _persistence(misfit: Tensor, roots: Tensor, window: Tensor) -> float:
    r"""The correlation :math:`\rho` of successive errors, from their variogram, in which a fault's step hardly shows.

    In an AR(1) process, differences at lag 2 have :math:`1 + \rho` times the variance of those at lag 1.

    Args:
        misfit: ``rows x m``, scaled; NaN in the gaps.
        roots: ``t x m x m``, of the covariances of a row's random errors in each window.
        window: Each row's.
    """
    if len(misfit) < _LEAST_ROWS_FOR_PERSISTENCE:
        return 0.0

    # A gap spoils the whitened values of all later sensors, so the most complete ones go first.
    order = misfit.isnan().sum(0).argsort(stable=True)
    misfit = misfit[:, order]
    factors = gaussian.factorise(roots[:, order] @ roots[:, order].mT, roots.new_zeros(()))
    by_window = misfit.nan_to_num(0.0).mT.split(window.bincount().tolist(), 1)
    whitened = torch.cat(list(map(gaussian.whiten, factors, by_window)), 1)
    whitened = whitened.masked_fill(misfit.isnan().cumsum(1).mT > 0, torch.nan)

    at_lag_1 = (whitened[:, 1:] - whitened[:, :-1]).abs().nanmean()
    at_lag_2 = (whitened[:, 2:] - whitened[:, :-2]).abs().nanmean()
    correlation = (at_lag_2 / at_lag_1) ** 2 - 1
    return float(correlation.nan_to_num(0.0).clamp(0, _MOST_PERSISTENCE))


def _between_windows(autocorrelation: Tensor, first_rows: Tensor) -> Tensor:
    """The ``t x t`` covariance of the windows' means, for errors of unit variance with this autocorrelation by lag."""
    # The variance of a sum of k successive errors, whose second differences give any two sums' covariance.
    increments = 2 * autocorrelation.cumsum(0) - 1
    sum_variances = torch.cat([autocorrelation.new_zeros(1), increments.cumsum(0)])

    bounds = torch.cat([first_rows, first_rows.new_tensor([len(autocorrelation)])])
    spans = (bounds.unsqueeze(-1) - bounds).abs()
    between_sums = -sum_variances[spans].diff(dim=0).diff(dim=1) / 2
    sizes = bounds.diff()
    return between_sums / sizes.outer(sizes)
