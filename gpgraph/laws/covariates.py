"""The functions of an edge's standardised covariates that make up their effect on its log conductance."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_BUMPS = 13  # for each covariate, centred on its mean
_BUMP_WIDTH = 0.5  # and their spacing, in standard deviations of a covariate


class CovariateBasis(NamedTuple):
    """``m`` terms for each of ``k`` covariates. The first is the covariate itself, and all are 0 at its mean.

    Attributes:
        terms: From ``... x k`` covariates to ``... x m k`` values, term by term.
        stds: The ``m`` prior standard deviations of an edge's own weights on them.
    """

    terms: Callable[[Tensor], Tensor]
    stds: tuple[float, ...]


def bump_terms(covariates: Tensor) -> Tensor:
    """The covariates and Gaussian bumps over them, so that far from the data only a straight line is left."""
    centres = _BUMP_WIDTH * (torch.arange(_BUMPS).to(covariates) - _BUMPS // 2).unsqueeze(-1)

    def bumps(at: Tensor | float) -> Tensor:
        return ((at - centres) / _BUMP_WIDTH).square().neg().exp()

    centred = bumps(covariates.unsqueeze(-2)) - bumps(0)
    return torch.cat([covariates, centred.flatten(-2)], -1)


def cubic_terms(covariates: Tensor) -> Tensor:
    """The first three powers. Beyond the training range only the linear one goes on growing."""
    bounded = 3 * torch.tanh(covariates / 3)
    return torch.cat([covariates, bounded.square(), bounded.pow(3)], -1)


def or_usual(covariates: Tensor | None, usual: Tensor) -> Tensor:
    """The ``E x n x k`` covariates of some inputs or, if those hold none, each edge's ``E x k`` usual ones."""
    if covariates is None or not covariates.shape[-1]:
        return usual.unsqueeze(-2)
    return covariates


BUMP_BASIS = CovariateBasis(bump_terms, (0.05, *[0.15] * _BUMPS))  # the default
