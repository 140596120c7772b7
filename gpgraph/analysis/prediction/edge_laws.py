"""One edge's law, in the user's units."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from scipy.special import ndtri
from torch import Tensor

from gpgraph.analysis.prediction.draws import Sampler, band, count_for
from gpgraph.data.arguments import as_tensor
from gpgraph.data.graph import layout_of
from gpgraph.exceptions import InputError
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.timed import TimePosterior
from gpgraph.steady.posterior.member import SteadyMember, steady
from gpgraph.utils.chunks import VALUES_PER_BATCH


@torch.no_grad()
def law_table(
    posterior: Posterior, sampler: Sampler | None, name: Hashable, drops: ArrayLike, level: float | None
) -> pd.DataFrame:
    """See :meth:`ConservedGraphGP.edge_law`."""
    units = posterior.data.units
    edge = layout_of(posterior.problem.graph).edge_position(name)
    inputs = units.law_inputs(drops)
    if isinstance(posterior, TimePosterior) and units.ends == 1:
        flux, std = posterior.steady_law(edge, inputs[:, 0] * units.potential)
    else:
        flux, std = _of_gp(steady(posterior, "A law of both end potentials"), edge, inputs)
    values = [as_tensor(drops, "drops").reshape(inputs.shape), flux, std]
    table = pd.DataFrame(torch.column_stack(values).numpy(force=True), columns=[*units.law_columns, "flux", "flux_std"])
    if level is None:
        return table
    draws = count_for(level, None)
    if sampler is None:
        half = ndtri((1 + level) / 2) * table.flux_std
        return table.assign(low=table.flux - half, high=table.flux + half)
    low, high = band(sampler.edge_law(name, drops, draws, 0), level, 0)
    return table.assign(low=low, high=high)


@torch.no_grad()
def impedance_table(posterior: Posterior, name: Hashable, frequencies: ArrayLike, level: float) -> pd.DataFrame:
    """See :meth:`ConservedGraphGP.edge_impedance`."""
    if not isinstance(posterior, TimePosterior):
        raise InputError("An impedance needs terms in time, and this model has steady laws. Use edge_law.")
    count_for(level, None)
    edge = layout_of(posterior.problem.graph).edge_position(name)
    values = as_tensor(frequencies, "frequencies")
    if not values.numel() or not ((values >= 0) & values.isfinite()).all():
        raise InputError("frequencies must hold at least one finite number, and none below 0.")
    impedance, stds = (part.numpy(force=True) for part in posterior.impedance(edge, values.flatten()))
    modulus = np.abs(impedance)
    phase = np.angle(impedance)
    (factor, half) = ndtri((1 + level) / 2) * stds
    factor = np.exp(factor.clip(max=30))
    return pd.DataFrame(
        {"frequency": values.flatten().numpy(force=True), "modulus": modulus, "low": modulus / factor}
        | {"high": modulus * factor, "phase": phase}
        | {"phase_low": (phase - half).clip(min=0), "phase_high": (phase + half).clip(max=np.pi / 2)}
    )


def _of_gp(posterior: SteadyMember, edge: int, inputs: Tensor) -> tuple[Tensor, Tensor]:
    unit = posterior.data.units.flux
    (count, inducing_points, _) = posterior.laws.expansion.inducing_points.shape
    parts = [part.expand(count, -1, -1) for part in inputs.split(max(1, VALUES_PER_BATCH // (count * inducing_points)))]
    flux = torch.cat([posterior.laws(part).fluxes[edge] for part in parts])
    variance = torch.cat([posterior.covariance(part, slice(edge, edge + 1)).diagonal()[0] for part in parts])
    return flux * unit, variance.sqrt() * unit
