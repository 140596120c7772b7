r"""What a term with normal weights does to the log evidence, in the linear model.

It adds :math:`\sigma^2 U U^\top` to the readings' covariance :math:`S`. With the eigenvalues :math:`\lambda_i` of
:math:`U^\top S^{-1} U`, and the parts :math:`b_i` of :math:`U^\top S^{-1} y` along its eigenvectors, that raises the
log evidence by

.. math:: \frac{1}{2} \sum_i \frac{\sigma^2 b_i^2}{1 + \sigma^2 \lambda_i} - \log (1 + \sigma^2 \lambda_i).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.linalg.evidence import ReadingFactor

# The grid on which the first prior scale of a new term is chosen.
_FIRST_PRIOR_SCALES = 0.003 * 1.6 ** torch.arange(12, dtype=torch.float64, device="cpu")


class Spectrum(NamedTuple):
    r"""The :math:`\lambda_i` and the :math:`b_i^2`."""

    eigenvalues: Tensor
    squared_scores: Tensor


def spectrum(factor: ReadingFactor, effects: Tensor, residual: Tensor) -> Spectrum:
    """For the ``readings x k`` effects :math:`U`."""
    whitened = factor.whiten(torch.cat([effects, residual.unsqueeze(-1)], -1))
    gram = whitened.mT @ whitened
    eigenvalues, eigenvectors = torch.linalg.eigh(gram[:-1, :-1])
    return Spectrum(eigenvalues.clamp_min(0), (gram[-1, :-1] @ eigenvectors).square())


def best_scale(of_term: Spectrum) -> tuple[Tensor, Tensor]:
    r"""The greatest rise that a term would bring, and the :math:`\sigma` with which it does."""
    prior_scales = _FIRST_PRIOR_SCALES.to(of_term.eigenvalues)
    variances = prior_scales.square().unsqueeze(-1)
    signal = variances * of_term.eigenvalues
    gains = (variances * of_term.squared_scores / (1 + signal) - signal.log1p()).sum(-1) / 2
    return gains.max(), prior_scales[gains.argmax()]


def loss_without(of_term: Spectrum, variance: Tensor | float) -> Tensor:
    """For a term that :math:`S` already holds: minus the rise at minus its variance."""
    remaining = (1 - variance * of_term.eigenvalues).clamp_min(1e-14)
    return (variance * of_term.squared_scores / remaining + remaining.log()).sum() / 2
