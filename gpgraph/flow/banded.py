"""Factorisation in torch alone, on the device and in the dtype of the values.

In reverse Cuthill-McKee order a sparse matrix is block tridiagonal, and its elimination is a short chain of batched
dense operations, which is the work that a GPU is good at.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from gpgraph.utils import lu

_LEAST_WIDTH = 64  # narrower blocks would only lengthen the chain


class Bands:
    """Where each entry of a symmetric pattern lies among the blocks.

    Args:
        labels: The pattern, whose data number its entries from 1.
        places: The row of the loads that belongs to each unknown.

    Attributes:
        widths: Of the blocks on the diagonal.
        shapes: Of all blocks, as they are stored: for each step, on the diagonal, above it and below it.
    """

    def __init__(self, labels: sp.csc_array, places: np.ndarray):
        size = len(places)
        order = reverse_cuthill_mckee(labels, symmetric_mode=True) if size else places
        entries = labels[order][:, order].tocoo()
        reach = np.arange(size)
        np.maximum.at(reach, entries.col, entries.row)
        reach = np.maximum.accumulate(reach) + 1
        ends = [0, min(size, _LEAST_WIDTH)]
        while ends[-1] < size:
            ends.append(min(size, max(int(reach[ends[-1] - 1]), ends[-1] + _LEAST_WIDTH)))
        self.widths = np.diff(ends).tolist()
        self.shapes = [shape for a, b in pairwise([*self.widths, 0]) for shape in ((a, a), (a, b), (b, a))]

        row, column = (np.searchsorted(ends, index, "right") - 1 for index in (entries.row, entries.col))
        block = 3 * np.minimum(row, column) + (column - row) % 3
        firsts = np.array(ends)
        offsets = np.r_[0, np.prod(self.shapes, axis=1).cumsum()]
        within = (entries.row - firsts[row]) * np.array(self.widths)[column] + entries.col - firsts[column]
        self.positions = (offsets[block] + within)[np.argsort(entries.data)]
        self.places = places[order]
        self.sizes = np.diff(offsets).tolist()


class BandedFactor:
    """Block LU of ``entries x n`` values, which pivots within the blocks."""

    def __init__(self, bands: Bands, values: Tensor):
        self.widths = bands.widths
        self.places = torch.tensor(bands.places, device=values.device)
        stored = values.new_zeros(values.shape[1], sum(bands.sizes))
        stored[:, torch.tensor(bands.positions, device=values.device)] = values.mT
        blocks = [
            part.unflatten(1, shape) for part, shape in zip(stored.split(bands.sizes, 1), bands.shapes, strict=True)
        ]
        self.pivots = blocks[::3]
        self.above = blocks[1::3]
        self.below = blocks[2::3]
        self.factors = []
        for step, pivot in enumerate(self.pivots):
            if step:
                pivot -= self.below[step - 1] @ self._divide(step - 1, self.above[step - 1], False)
            self.factors.append(lu.factor(pivot)[:2])
        diagonal = torch.cat([factor.diagonal(dim1=-2, dim2=-1) for factor, _ in self.factors], -1)
        if not (diagonal.isfinite() & (diagonal != 0)).all():
            raise np.linalg.LinAlgError("A pivot is zero.")

    def solve(self, loads: Tensor, transpose: bool) -> Tensor:
        above = self.above
        below = self.below
        if transpose:
            above, below = [block.mT for block in below], [block.mT for block in above]
        parts = list(loads[self.places].transpose(0, 1).split(self.widths, 1))
        for step, part in enumerate(parts):
            parts[step] = self._divide(step, part - below[step - 1] @ parts[step - 1] if step else part, transpose)
        for step in reversed(range(len(parts) - 1)):
            parts[step] = parts[step] - self._divide(step, above[step] @ parts[step + 1], transpose)
        return loads.new_zeros(loads.shape).index_copy_(0, self.places, torch.cat(parts, 1).transpose(0, 1))

    def is_positive(self) -> Tensor:
        return torch.stack([torch.linalg.cholesky_ex(pivot + pivot.mT).info == 0 for pivot in self.pivots]).all(0)

    def _divide(self, step: int, columns: Tensor, transpose: bool) -> Tensor:
        if transpose:
            return torch.linalg.lu_solve(*self.factors[step], columns.mT, left=False).mT
        return torch.linalg.lu_solve(*self.factors[step], columns)
