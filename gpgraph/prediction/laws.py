"""One edge's law, in the user's units."""

from collections.abc import Hashable

import pandas as pd
import torch
from numpy.typing import ArrayLike
from scipy.stats import norm

from gpgraph.inference.steady.posterior import SteadyPosterior
from gpgraph.inputs.arguments import as_tensor
from gpgraph.inputs.graph import layout_of
from gpgraph.prediction.draws import Drawer, band, count_for
from gpgraph.runtime.chunks import VALUES_PER_BATCH


@torch.no_grad()
def law_table(
    posterior: SteadyPosterior, drawer: Drawer | None, name: Hashable, drops: ArrayLike, level: float | None
) -> pd.DataFrame:
    """See :meth:`ConservedGraphGP.edge_law`."""
    units, edge = posterior.data.units, int(layout_of(posterior.problem.graph).edge_positions([name], "name")[0])
    inputs, (count, anchors, _) = units.law_inputs(drops), posterior.laws.expansion.anchors.shape
    parts = [part.expand(count, -1, -1) for part in inputs.split(max(1, VALUES_PER_BATCH // (count * anchors)))]
    flux = torch.cat([posterior.laws(part).fluxes[edge] for part in parts])
    variance = torch.cat([posterior.covariance(part, slice(edge, edge + 1)).diagonal()[0] for part in parts])
    values = [as_tensor(drops, "drops").reshape(inputs.shape), flux * units.flux, variance.sqrt() * units.flux]
    table = pd.DataFrame(torch.column_stack(values).numpy(force=True), columns=[*units.law_columns, "flux", "flux_std"])
    if level is None:
        return table
    draws = count_for(level, None)
    if drawer is None:
        half = norm.ppf((1 + level) / 2) * table.flux_std
        return table.assign(low=table.flux - half, high=table.flux + half)
    low, high = band(drawer.edge_law(name, drops, draws, 0), level, 0)
    return table.assign(low=low, high=high)
