"""One edge's law, in the user's units."""

import pandas as pd
import torch
from numpy.typing import ArrayLike

from gpgraph.base.errors import InputError, listing
from gpgraph.inference.steady.posterior import SteadyPosterior
from gpgraph.inputs.arguments import as_tensor
from gpgraph.runtime.chunks import VALUES_PER_BATCH


@torch.no_grad()
def law_table(posterior: SteadyPosterior, edge: int, drops: ArrayLike) -> pd.DataFrame:
    """Its flux and that flux's standard deviation at the given inputs."""
    units, values = posterior.data.units, as_tensor(drops, "drops")
    columns = ["drop"] if units.ends == 1 else ["source", "target"]
    values = values.reshape(-1, 1) if units.ends == 1 else torch.atleast_2d(values)
    if not len(values) or values.shape[1:] != (units.ends,) or not values.isfinite().all():
        raise InputError(f"drops must hold at least one row of finite values for {listing(columns)}.")
    count, anchors, _ = posterior.laws.expansion.anchors.shape
    inputs = (values - (units.origin or 0.0)) / units.potential
    parts = [part.expand(count, -1, -1) for part in inputs.split(max(1, VALUES_PER_BATCH // (count * anchors)))]
    flux = torch.cat([posterior.laws(part).fluxes[edge] for part in parts])
    variance = torch.cat([posterior.covariance(part, slice(edge, edge + 1)).diagonal()[0] for part in parts])
    table = torch.column_stack([values, flux * units.flux, variance.sqrt() * units.flux])
    return pd.DataFrame(table.numpy(force=True), columns=[*columns, "flux", "flux_std"])
