"""One edge's law, in the user's units."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from scipy.special import ndtri

from gpgraph.analysis.prediction.draws import Sampler, band, count_for
from gpgraph.data.arguments import as_tensor
from gpgraph.data.graph import layout_of
from gpgraph.exceptions import InputError
from gpgraph.inference.posterior import Posterior


@torch.no_grad()
def law_table(
    posterior: Posterior, sampler: Sampler | None, name: Hashable, drops: ArrayLike, level: float | None
) -> pd.DataFrame:
    """See :meth:`ConservedGraphGP.edge_law`."""
    units = posterior.data.units
    edge = layout_of(posterior.problem.graph).edge_position(name)
    inputs = units.law_inputs(drops)
    flux, std = posterior.edge_law(edge, inputs)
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
    count_for(level, None)
    edge = layout_of(posterior.problem.graph).edge_position(name)
    values = as_tensor(frequencies, "frequencies")
    if not values.numel() or not ((values >= 0) & values.isfinite()).all():
        raise InputError("frequencies must hold at least one finite number, and none below 0.")
    impedance, stds = (part.numpy(force=True) for part in posterior.best.impedance(edge, values.flatten()))
    modulus = np.abs(impedance)
    phase = np.angle(impedance)
    (factor, half) = ndtri((1 + level) / 2) * stds
    factor = np.exp(factor.clip(max=30))
    return pd.DataFrame(
        {"frequency": values.flatten().numpy(force=True), "modulus": modulus, "low": modulus / factor}
        | {"high": modulus * factor, "phase": phase}
        | {"phase_low": (phase - half).clip(min=0), "phase_high": (phase + half).clip(max=np.pi / 2)}
    )
