"""Many rows as a few: each group is stood for by one of its rows, whose readings are moved by the group's mean misfit.

Averaging the misfits, and not the readings, keeps the nonlinear response to each row's own conditions exact.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpgraph.inference.steady.posterior import SteadyPosterior
from gpgraph.inputs.rows import Rows
from gpgraph.runtime.chunks import VALUES_PER_BATCH

_WILD = 8.0  # robust standard deviations, to which a misfit is cut


@torch.no_grad()
def misfits(posterior: SteadyPosterior, rows: Rows, done: Callable[[int], object] = lambda _: None) -> Tensor:
    """The ``t x m`` readings less their forecast, in the user's units; NaN where there is none or no flow was found."""
    network, parts = posterior.data.network, []
    for batch in rows.split(max(1, VALUES_PER_BATCH // (16 * network.edge_count))):
        scene = posterior.scene(batch)
        state = network.state(scene.flow.potentials, scene.flow.fluxes)[rows.sites]
        expected = scene.given.unscale(rows.sites, state + network.at_gauges(scene.datums, rows.sites))
        parts.append(batch.Y - expected.where(scene.flow.converged, torch.nan).mT)
        done(len(batch.X))
    return torch.cat(parts)


def averaged(misfit: Tensor, X: Tensor, group: Tensor, leaders: Tensor) -> tuple[Tensor, Tensor]:
    """What to add to the ``k x m`` readings of the groups' ``leaders``, and how many rows each then stands for.

    A row that lacks a condition which its leader has is left out, since its misfit is mostly that gap's.
    """
    misfit = misfit.masked_fill((X.isnan() & ~X[leaders[group]].isnan()).any(1, keepdim=True), torch.nan)
    seen = misfit.isfinite()
    totals, counts = (
        misfit.new_zeros(len(leaders), x.shape[1]).index_add_(0, group, x)
        for x in (misfit.nan_to_num(0.0), seen.to(misfit))
    )
    counts = counts.where(seen[leaders], torch.nan)
    return (totals / counts - misfit[leaders]).nan_to_num(0.0), counts.nanmedian(1).values.nan_to_num(1.0)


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
