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
from gpgraph.utils.chunks import VALUES_PER_BATCH

_WILD = 8.0  # robust standard deviations, to which a misfit is cut


@torch.no_grad()
def misfits(member: SteadyMember, rows: Rows, done: Callable[[int], object] = lambda _: None) -> Tensor:
    """The ``t x m`` readings less their forecast, in the user's units; NaN where there is none or no flow was found."""
    network = member.data.network
    parts = []
    for batch in rows.split(max(1, VALUES_PER_BATCH // (16 * network.edge_count))):
        operating_point = member.operating_point(batch)
        state = network.read(network.state(operating_point.flow.potentials, operating_point.flow.fluxes), rows.sites)
        expected = operating_point.given.unscale(
            rows.sites, state + network.at_gauges(operating_point.datums, rows.sites)
        )
        parts.append(batch.Y - expected.where(operating_point.flow.converged, torch.nan).mT)
        done(len(batch.X))
    return torch.cat(parts)


def averaged(misfit: Tensor, X: Tensor, group: Tensor, representatives: Tensor, roots: Tensor) -> tuple[Tensor, Tensor]:
    """What to add to the ``k x m`` readings of the groups' ``representatives``, and how many rows each is then worth.

    ``roots`` are the ``k x m x m`` Cholesky factors of the leaders' random errors. A row that lacks a condition which
    its leader has is left out, since its misfit is mostly that gap's.
    """
    misfit = misfit.masked_fill((X.isnan() & ~X[representatives[group]].isnan()).any(1, keepdim=True), torch.nan)
    shifts = torch.zeros_like(misfit[representatives])
    worth = misfit.new_ones(len(representatives))
    for place, members in enumerate(group.argsort(stable=True).split(group.bincount().tolist())):
        read = misfit[representatives[place]].isfinite()
        table = (misfit[members] - misfit[representatives[place]])[:, read]
        root = roots[place, read]
        table = table[table.isfinite().any(1)]
        if len(table) > 1:
            mean, count = _mean_and_worth(table, root @ root.mT)
            if count > 1:
                shifts[place, read] = mean
                worth[place] = count
    return shifts, worth


def _mean_and_worth(table: Tensor, covariance: Tensor) -> tuple[Tensor, float]:
    """By generalised least squares, since plain means over different rows would tear correlated sensors apart."""
    patterns, which, sizes = table.isfinite().unique(dim=0, return_inverse=True, return_counts=True)
    parts = table.nan_to_num(0.0)[which.argsort()].split(sizes.tolist())

    def precisions() -> Iterator[Tensor]:
        for seen in patterns:
            both = seen.outer(seen)
            yield torch.cholesky_inverse(gaussian.factorise(covariance * both, (~seen).to(table))) * both

    total = torch.zeros_like(covariance)
    pull = torch.zeros_like(table[0])
    for precision, part in zip(precisions(), parts, strict=True):
        total = total + len(part) * precision
        pull = pull + precision @ part.sum(0)
    mean = lu.solve(total, pull)
    root = gaussian.factorise(covariance, table.new_zeros(()))
    whitened = torch.cat(
        [(part - mean) @ precision @ root for precision, part in zip(precisions(), parts, strict=True)]
    )
    # Rows unlike their leader scatter where it does not. Chance alone reaches Marchenko and Pastur's edge.
    scatter = torch.linalg.matrix_norm(whitened, 2) / ((len(table) - 1) ** 0.5 + len(mean) ** 0.5)
    return mean, float(table.isfinite().sum(0).median() / scatter.square().clamp_min(1))


def tamed(misfit: Tensor) -> Tensor:
    centre = misfit.nanmedian(0).values
    apart = (misfit - centre).abs()
    # The upper decile, since a meter on a pump that mostly stands still has a median of nothing.
    limit = _WILD * apart.nanquantile(0.9, 0) / 1.645
    return misfit.clamp(centre - limit, centre + limit)


def persistence(misfit: Tensor) -> float:
    """How many successive rows count as one: the longest integrated autocorrelation of any sensor or mix of them."""
    centred = (misfit - misfit.nanmean(0)).nan_to_num(0.0)
    centred = centred / centred.norm(dim=0).clamp_min(1e-300)
    parts, sizes, _ = torch.linalg.svd(centred, full_matrices=False)
    series = torch.cat([centred, parts[:, sizes > 1e-6]], 1)
    power = torch.fft.rfft(series, 2 * len(series), dim=0).abs().square()
    correlation = torch.fft.irfft(power, dim=0)[1 : len(series) // 2]
    is_real = (correlation > 3 / len(series) ** 0.5).cumprod(0)
    return 1 + 2 * float((correlation * is_real).sum(0).max())
