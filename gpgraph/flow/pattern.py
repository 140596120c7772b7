"""Batches of sparse matrices with one pattern, and the choice of how to factorise them."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gpgraph import settings
from gpgraph.flow.banded import BandedFactor, Bands
from gpgraph.flow.superlu import SuperLUFactor

if TYPE_CHECKING:
    from gpgraph.flow.ldl import Analysis

_WORTH_COMPILING_REAL = 0  # entries in a batch, above which the compiled factorisation is used
_WORTH_COMPILING_COMPLEX = 100_000  # entries in a complex batch; more, since a time series takes few factors


class Factor(Protocol):
    """A batch of ``n`` factorised matrices."""

    def solve(self, loads: Tensor, transpose: bool) -> Tensor:
        """The solutions for ``rows x n x k`` loads. Rows that belong to no unknown are ignored, and come out as 0."""

    def is_positive(self) -> Tensor:
        """Whether each matrix is positive definite, if it was factorised without pivoting."""


class Pattern:
    """What can be worked out about the matrices before their values are known.

    Args:
        structure: A symmetric pattern in a fill-reducing order. Values are given in the order of its entries.
        places: The row of the loads that belongs to each unknown.

    Attributes:
        labels: The pattern, with data that number its entries from 1, so that they can be traced through a reordering.
    """

    def __init__(self, structure: sp.csc_array, places: np.ndarray):
        indices = structure.indices.astype(np.int32)
        starts = structure.indptr.astype(np.int32)
        self.labels = sp.csc_array((np.arange(1, len(indices) + 1), indices, starts), structure.shape)
        self.places = places

    def factorise(self, values: Tensor, symmetric: bool = True, pivot: bool = False) -> Factor:
        """Factorise ``entries x n`` values. A zero pivot raises NumPy's ``LinAlgError``."""
        if not is_sparse_path(values.device):
            return BandedFactor(self._bands, values, may_be_definite=symmetric and not pivot)
        worth_compiling = _WORTH_COMPILING_COMPLEX if values.is_complex() else _WORTH_COMPILING_REAL
        if symmetric and not pivot and values.numel() > worth_compiling:
            return self.analysis.factorise(values)
        return SuperLUFactor(self.labels, self.places, values, pivot)

    def selected_inverse(self, values: Tensor) -> Tensor:
        """The inverses' ``entries x n`` values at the matrices' own entries. They must be symmetric."""
        if not is_sparse_path(values.device):
            return BandedFactor(self._bands, values).selected_inverse()
        return self.analysis.selected_inverse(values)

    @property
    def banded_size(self) -> int:
        """How many values the path in torch stores for one matrix."""
        return sum(self._bands.sizes)

    @cached_property
    def analysis(self) -> Analysis:
        """The symbolic factorisation for the compiled path."""
        from gpgraph.flow.ldl import Analysis  # late, so that what solves nothing never waits for Numba

        return Analysis(self.labels, self.places)

    @cached_property
    def _bands(self) -> Bands:
        return Bands(self.labels, self.places)


def is_sparse_path(device: torch.device) -> bool:
    """Whether matrices on this device go to the sparse solvers, and not to the banded one in torch."""
    return device.type == "cpu" and settings.torch_only.off()
