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

_MOST_LOG_FACTOR = 30  # between a modulus and the ends of its band, which keeps them finite


@torch.no_grad()
def law_table(
    posterior: Posterior, sampler: Sampler | None, name: Hashable, drops: ArrayLike, level: float | None
) -> pd.DataFrame:
    """The edge's flux at the drops, with a band if a ``level`` is given. See :meth:`ConservedGraphGP.edge_law`."""
    units = posterior.data.units
    edge = layout_of(posterior.problem.graph).edge_position(name)
    inputs = units.law_inputs(drops)
    flux, std = posterior.edge_law(edge, inputs)
    given = as_tensor(drops, "drops").reshape(inputs.shape)
    values = torch.column_stack([given, flux, std])
    table = pd.DataFrame(values.numpy(force=True), columns=[*units.law_columns, "flux", "flux_std"])
    if level is None:
        return table

    count = count_for(level, None)
    if sampler is None:
        half_width = ndtri((1 + level) / 2) * table.flux_std
        return table.assign(low=table.flux - half_width, high=table.flux + half_width)
    drawn = sampler.edge_law(name, drops, count, seed=0)
    low, high = band(drawn, level, axis=0)
    return table.assign(low=low, high=high)


@torch.no_grad()
def impedance_table(posterior: Posterior, name: Hashable, frequencies: ArrayLike, level: float) -> pd.DataFrame:
    """The edge's modulus and phase, with normal bands in the log modulus and in the phase.

    See :meth:`ConservedGraphGP.edge_impedance`.
    """
    count_for(level, None)  # checks the level
    edge = layout_of(posterior.problem.graph).edge_position(name)
    values = as_tensor(frequencies, "frequencies").flatten()
    if not values.numel() or not ((values >= 0) & values.isfinite()).all():
        raise InputError("frequencies must hold at least one finite number, and none below 0.")

    impedance, stds = (part.numpy(force=True) for part in posterior.best.impedance(edge, values))
    modulus = np.abs(impedance)
    phase = np.angle(impedance)
    log_factor, phase_half_width = ndtri((1 + level) / 2) * stds
    factor = np.exp(log_factor.clip(max=_MOST_LOG_FACTOR))
    return pd.DataFrame(
        {
            "frequency": values.numpy(force=True),
            "modulus": modulus,
            "low": modulus / factor,
            "high": modulus * factor,
            "phase": phase,
            "phase_low": (phase - phase_half_width).clip(min=0),
            "phase_high": (phase + phase_half_width).clip(max=np.pi / 2),
        }
    )
