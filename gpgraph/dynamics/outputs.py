"""Chosen sites of a time series, jointly over the frames of each run in a batch."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from gpgraph.inference.outputs import Outputs
from gpgraph.utils.derivatives import up_to_order

_ROUNDING = 1e-9  # of the largest variance in a run


class DynamicOutputs(Outputs):
    """From each run's ``m x t`` means and scaled ``m x t x m x t`` covariance, and the ``batch`` shape of the runs."""

    def __init__(self, runs: Sequence[tuple[Tensor, Tensor]], batch: torch.Size, unit: Tensor):
        means = torch.stack([mean.mT for mean, _ in runs])
        covariances = torch.stack([covariance.permute(1, 0, 3, 2).flatten(0, 1).flatten(1) for _, covariance in runs])
        self.mean = up_to_order(means.view(*batch, *means.shape[1:]), 2)
        self.unit = unit
        self._covariance = up_to_order(covariances.view(*batch, *covariances.shape[1:]), 2)

    def covariance(self, other: Self) -> Tensor:
        assert other is self, "A time series has no fantasies."
        return self._covariance

    @property
    def rounding(self) -> Tensor:
        variances = self._covariance.detach().diagonal(dim1=-2, dim2=-1)
        return variances + _ROUNDING * variances.amax(-1, keepdim=True) + 1e-30
