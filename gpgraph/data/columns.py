"""The columns of an edge GP's input.

First comes the drop, or both end potentials. If edges have states, the next two columns are the factors that the state
puts on the flux and on the drop, and the rest are standardised covariates. Without them, the state is normal. Laws
that depend on their level have the states, and that level as a last column.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_SHUT = 1e-9  # a closed edge's flux factor; not 0, so that a vertex between two closed edges keeps a potential


class Inputs(NamedTuple):
    """An edge GP's input, taken apart.

    Attributes:
        potentials: ``... x n x ends``: the drop or both end potentials, already times the drop factor.
        flux_factor: ``... x n`` factors on the law's flux; 1 without states.
        drop_factor: ``... x n`` factors on the drop; 1 without states.
        covariates: ``... x n x k``; None without states.
    """

    potentials: Tensor
    flux_factor: Tensor | float
    drop_factor: Tensor | float
    covariates: Tensor | None


def split(x: Tensor, ends: int) -> Inputs:
    """Take apart ``... x n x d`` inputs whose first ``ends`` columns, 1 or 2, are the drop or the potentials."""
    if x.shape[-1] == ends:
        return Inputs(x, 1.0, 1.0, None)
    return Inputs(x[..., :ends], x[..., ends], x[..., ends + 1], x[..., ends + 2 :])


def take_level(x: Tensor) -> tuple[Tensor, Tensor | None]:
    """The other columns and the ``... x n`` levels, for laws that depend on those. Bare drops have none."""
    return (x, None) if x.shape[-1] == 1 else (x[..., :-1], x[..., -1])


def with_states(potentials: Tensor, speeds: Tensor, covariates: Tensor, factors: Tensor | None = None) -> Tensor:
    """The ``... x n x (ends + 2 + k)`` inputs of edges that have states.

    By the affinity laws, an edge at speed ``s`` carries ``s * law(drop / s^2)``. Speed 0 is closed. Any ``factors``
    multiply that flux.
    """
    drop_factor = torch.where(speeds > 0, speeds, 1.0).pow(-2).unsqueeze(-1)
    flux_factor = speeds if factors is None else speeds * factors
    flux_factor = flux_factor.clamp_min(_SHUT).unsqueeze(-1)
    return torch.cat([potentials * drop_factor, flux_factor, drop_factor, covariates], -1)


def column(factor: Tensor | float) -> Tensor | float:
    """A ``... x n`` factor as ``... x n x 1``. A number stays as it is."""
    return factor.unsqueeze(-1) if isinstance(factor, Tensor) else factor
