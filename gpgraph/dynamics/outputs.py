"""Chosen sites of a time series, jointly over the frames of each run in a batch."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from gpgraph.inference.outputs import Outputs
from gpgraph.utils.derivatives import up_to_order

_ROUNDING = 1e-9  # of the largest variance in a run


class DynamicOutputs(Outputs):
    """The joint posterior of ``m`` sites, with a run's frames as its points.

    Args:
        runs: Each run's ``m x t`` means and scaled ``m x t x m x t`` covariance.
        batch: The batch shape of the runs.
        unit: The sites' ``m`` units.
    """

    def __init__(self, runs: Sequence[tuple[Tensor, Tensor]], batch: torch.Size, unit: Tensor):
        means = torch.stack([mean.mT for mean, _ in runs])
        by_frame = [covariance.permute(1, 0, 3, 2) for _, covariance in runs]  # t x m x t x m
        covariances = torch.stack([covariance.flatten(0, 1).flatten(1) for covariance in by_frame])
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
