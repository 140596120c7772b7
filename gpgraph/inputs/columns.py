"""The columns of an edge GP's input.

First comes the drop, or both end potentials. If edges have states, the next two columns are the factors that the state
puts on the flux and on the drop, and the rest are standardised covariates. Without them, the state is normal.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_SHUT = 1e-9  # not 0, so that a vertex between two closed edges keeps a potential
CUBIC_TERMS, BUMPS, _BUMP_WIDTH = 3, 13, 0.5  # the width is in standard deviations of a covariate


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


def cubic_terms(covariates: Tensor) -> Tensor:
    """The first three powers. Beyond the training range only the linear one goes on growing."""
    bounded = 3 * torch.tanh(covariates / 3)
    return torch.cat([covariates, bounded.square(), bounded.pow(3)], -1)


def covariate_terms(covariates: Tensor, count: int) -> Tensor:
    """The ``count`` functions of them that make up a log conductance. All are 0 at their means.

    After the covariates themselves come bumps, so that far from the data only a straight line is left. A model from
    before format 4 has :func:`cubic_terms`.
    """
    if count == CUBIC_TERMS * covariates.shape[-1]:
        return cubic_terms(covariates)
    centres = _BUMP_WIDTH * (torch.arange(BUMPS).to(covariates) - BUMPS // 2).unsqueeze(-1)
    here, at_mean = (((place - centres) / _BUMP_WIDTH).square().neg().exp() for place in (covariates.unsqueeze(-2), 0))
    return torch.cat([covariates, (here - at_mean).flatten(-2)], -1)
