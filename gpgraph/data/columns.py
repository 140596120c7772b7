"""The columns of an edge GP's input.

First comes the drop, or both end potentials. If edges have states, the next two columns are the factors that the state
puts on the flux and on the drop, and the rest are standardised covariates. Without them, the state is normal.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_SHUT = 1e-9  # not 0, so that a vertex between two closed edges keeps a potential


class Inputs(NamedTuple):
    """``... x n x ends`` potentials, ``... x n`` factors and ``... x n x k`` covariates."""

    potentials: Tensor
    flux_factor: Tensor | float
    drop_factor: Tensor | float
    covariates: Tensor | None


def split(x: Tensor, ends: int) -> Inputs:
    if x.shape[-1] == ends:
        return Inputs(x, 1.0, 1.0, None)
    return Inputs(x[..., :ends], x[..., ends], x[..., ends + 1], x[..., ends + 2 :])


def with_states(potentials: Tensor, speeds: Tensor, covariates: Tensor, factors: Tensor | None = None) -> Tensor:
    """By the affinity laws, an edge at speed ``s`` carries ``s * law(drop / s^2)``. Speed 0 is closed."""
    drop_factor = torch.where(speeds > 0, speeds, 1.0).pow(-2).unsqueeze(-1)
    flux_factor = (speeds if factors is None else speeds * factors).clamp_min(_SHUT)
    return torch.cat([potentials * drop_factor, flux_factor.unsqueeze(-1), drop_factor, covariates], -1)


def column(factor: Tensor | float) -> Tensor | float:
    return factor.unsqueeze(-1) if isinstance(factor, Tensor) else factor
