"""Many rows as a few: each group is stood for by one of its rows, whose readings are moved by the group's mean misfit.

Averaging the misfits, and not the readings, keeps the nonlinear response to each row's own conditions exact.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.linalg import gaussian
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.utils import lu
from gpgraph.utils.chunks import values_per_batch

_WILD = 8.0  # robust standard deviations, to which a misfit is cut
_Z90 = 1.645  # the standard deviations within which nine tenths of a normal lie


@torch.no_grad()
def misfits(member: SteadyMember, rows: Rows, done: Callable[[int], object] = lambda _: None) -> Tensor:
    """The ``t x m`` readings less their forecast, in the user's units; NaN where there is none or no flow was found.

    ``done`` is called with the number of rows of each batch that has been solved.
    """
    network = member.data.network
    batch_size = max(1, values_per_batch() // (16 * network.edge_count))
    parts = []
    for batch in rows.split(batch_size):
        at = member.operating_point(batch)
        state = network.state(at.flow.potentials, at.flow.fluxes)
        scaled = network.read(state, rows.sites) + network.at_gauges(at.datums, rows.sites)
        expected = at.given.unscale(rows.sites, scaled).where(at.flow.converged, torch.nan)
        parts.append(batch.Y - expected.mT)
        done(len(batch.X))
    return torch.cat(parts)


def averaged(misfit: Tensor, X: Tensor, group: Tensor, representatives: Tensor, roots: Tensor) -> tuple[Tensor, Tensor]:
    """Average the misfits within each of ``k`` groups of rows.

    A row that lacks a condition which its representative has is left out, since its misfit is mostly that gap's.

    Args:
        misfit: ``t x m``, with NaN in the gaps.
        X: The ``t x d`` conditions.
        group: Each row's group.
        representatives: The row that stands for each group.
        roots: The ``k x m x m`` Cholesky factors of the representatives' random errors.

    Returns:
        What to add to the representatives' ``k x m`` readings, and how many rows each is then worth.
    """
    lacks_condition = (X.isnan() & ~X[representatives[group]].isnan()).any(1, keepdim=True)
    misfit = misfit.masked_fill(lacks_condition, torch.nan)
    rows_by_group = group.argsort(stable=True).split(group.bincount().tolist())

    shifts = torch.zeros_like(misfit[representatives])
    worth = misfit.new_ones(len(representatives))
    for place, rows in enumerate(rows_by_group):
        of_representative = misfit[representatives[place]]
        is_read = of_representative.isfinite()
        differences = (misfit[rows] - of_representative)[:, is_read]
        differences = differences[differences.isfinite().any(1)]
        if len(differences) <= 1:
            continue
        root = roots[place, is_read]
        mean, count = _mean_and_worth(differences, root @ root.mT)
        if count > 1:
            shifts[place, is_read] = mean
            worth[place] = count
    return shifts, worth


def _mean_and_worth(table: Tensor, covariance: Tensor) -> tuple[Tensor, float]:
    """The mean of a ``t x m`` table with gaps whose rows have this covariance, and how many rows it is worth.

    By generalised least squares, since simple means over different rows would tear correlated sensors apart.
    """
    patterns, pattern_of_row, sizes = table.isfinite().unique(dim=0, return_inverse=True, return_counts=True)
    rows_by_pattern = table.nan_to_num(0.0)[pattern_of_row.argsort()].split(sizes.tolist())

    def with_precisions() -> Iterator[tuple[Tensor, Tensor]]:
        """The rows of each pattern of gaps, and their ``m x m`` precision with 0 in the gaps."""
        for rows, seen in zip(rows_by_pattern, patterns, strict=True):
            both_seen = seen.outer(seen)
            lower = gaussian.factorise(covariance * both_seen, (~seen).to(table))
            yield rows, torch.cholesky_inverse(lower) * both_seen

    total_precision = torch.zeros_like(covariance)
    weighted_sum = torch.zeros_like(table[0])
    for rows, precision in with_precisions():
        total_precision = total_precision + len(rows) * precision
        weighted_sum = weighted_sum + precision @ rows.sum(0)
    mean = lu.solve(total_precision, weighted_sum)

    # Rows unlike their representative scatter where it does not. Chance alone reaches the Marchenko-Pastur edge.
    root = gaussian.factorise(covariance, table.new_zeros(()))
    whitened = torch.cat([(rows - mean) @ precision @ root for rows, precision in with_precisions()])
    by_chance = (len(table) - 1) ** 0.5 + len(mean) ** 0.5
    scatter = torch.linalg.matrix_norm(whitened, 2) / by_chance
    typical_count = table.isfinite().sum(0).median()
    return mean, float(typical_count / scatter.square().clamp_min(1))


def winsorised(misfit: Tensor) -> Tensor:
    """The ``t x m`` misfits, winsorised: each sensor's wild ones are clipped about its median."""
    centre = misfit.nanmedian(0).values
    distance = (misfit - centre).abs()
    # The upper decile, since a meter on a pump that mostly stands still has a median of nothing.
    limit = _WILD * distance.nanquantile(0.9, 0) / _Z90
    return misfit.clamp(centre - limit, centre + limit)


def autocorrelation_time(misfit: Tensor) -> float:
    """How many successive rows count as one.

    It is the longest integrated autocorrelation time of any sensor's ``t x m`` misfits, or of a principal component.
    """
    centred = (misfit - misfit.nanmean(0)).nan_to_num(0.0)
    centred = centred / centred.norm(dim=0).clamp_min(1e-300)
    components, singular_values, _ = torch.linalg.svd(centred, full_matrices=False)
    series = torch.cat([centred, components[:, singular_values > 1e-6]], 1)

    # The autocorrelation from the power spectrum (Wiener-Khinchin), summed up to the first lag that chance explains.
    power = torch.fft.rfft(series, 2 * len(series), dim=0).abs().square()
    correlation = torch.fft.irfft(power, dim=0)[1 : len(series) // 2]
    is_significant = (correlation > 3 / len(series) ** 0.5).cumprod(0)
    return 1 + 2 * float((correlation * is_significant).sum(0).max())
