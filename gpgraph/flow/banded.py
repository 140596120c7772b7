"""Block tridiagonal elimination in torch alone, on the device and in the dtype of the values.

In reverse Cuthill-McKee order a sparse matrix is block tridiagonal, and its elimination (the block Thomas algorithm) is
a short chain of batched dense operations, which is the work that a GPU is good at. A small network is one block.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from gpgraph.utils import lu

_LEAST_WIDTH = 640  # rows of a block; a GPU takes about as long for narrower ones, which only lengthen the chain


class Bands:
    """Where each entry of a symmetric pattern lies among the blocks.

    Args:
        labels: The pattern, whose data number its entries from 1.
        places: The row of the loads that belongs to each unknown.

    Attributes:
        widths: The sizes of the blocks on the diagonal.
        shapes: The shapes of all blocks, as they are stored: for each step, on the diagonal, above it and below it.
        sizes: How many values each of those blocks holds.
        positions: Where each entry of the pattern lies when the blocks are flattened and joined.
        places: The argument, in the new order of the unknowns.
    """

    def __init__(self, labels: sp.csc_array, places: np.ndarray):
        order = reverse_cuthill_mckee(labels, symmetric_mode=True) if len(places) else places
        entries = labels[order][:, order].tocoo()
        self.places = places[order]

        borders = _block_borders(entries, len(places))
        widths = np.diff(borders)
        self.widths = widths.tolist()
        self.shapes: list[tuple[int, int]] = []
        for width, next_width in pairwise([*self.widths, 0]):
            self.shapes += [(width, width), (width, next_width), (next_width, width)]
        offsets = np.r_[0, np.prod(self.shapes, axis=1).cumsum()]
        self.sizes = np.diff(offsets).tolist()

        block_row = np.searchsorted(borders, entries.row, "right") - 1
        block_column = np.searchsorted(borders, entries.col, "right") - 1
        side = (block_column - block_row) % 3  # 0 on the diagonal, 1 above it and 2 below it
        block = 3 * np.minimum(block_row, block_column) + side
        row_in_block = entries.row - borders[block_row]
        column_in_block = entries.col - borders[block_column]
        positions = offsets[block] + row_in_block * widths[block_column] + column_in_block
        self.positions = positions[np.argsort(entries.data)]
        self._on_devices: dict[torch.device, tuple[Tensor, Tensor]] = {}

    def on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The ``places`` and the ``positions``, which are sent there once."""
        if device not in self._on_devices:
            self._on_devices[device] = (
                torch.tensor(self.places, device=device),
                torch.tensor(self.positions, device=device),
            )
        return self._on_devices[device]


def _block_borders(entries: sp.coo_array, size: int) -> np.ndarray:
    """The first row of each block, and then ``size``. A block ends no sooner than the entries of the one before it."""
    last_row = np.arange(size)
    np.maximum.at(last_row, entries.col, entries.row)
    envelope = np.maximum.accumulate(last_row) + 1  # past the last row of all columns up to each

    borders = [0, min(size, _LEAST_WIDTH)]
    while borders[-1] < size:
        start = borders[-1]
        end = max(int(envelope[start - 1]), start + _LEAST_WIDTH)
        borders.append(min(size, end))
    return np.array(borders)


class BandedFactor:
    """Of ``entries x n`` values: by Cholesky's method if they ``may_be_definite`` and are, and else by LU."""

    def __init__(self, bands: Bands, values: Tensor, may_be_definite: bool = False):
        self._widths = bands.widths
        self._places, self._positions = bands.on(values.device)
        self._is_definite = may_be_definite and not values.is_complex()
        if self._is_definite and self._eliminate(bands, values):
            return
        self._is_definite = False
        if not self._eliminate(bands, values):
            raise np.linalg.LinAlgError("A pivot is zero.")

    def solve(self, loads: Tensor, transpose: bool) -> Tensor:
        """Forward and back substitution by blocks, for ``rows x n x k`` loads."""
        above = [block.mT for block in self._below] if transpose else self._above
        below = [block.mT for block in self._above] if transpose else self._below
        parts = list(loads[self._places].transpose(0, 1).split(self._widths, 1))

        for step, part in enumerate(parts):
            remainder = part - below[step - 1] @ parts[step - 1] if step else part
            parts[step] = self._solve_pivot(step, remainder, transpose)
        for step in reversed(range(len(parts) - 1)):
            parts[step] = parts[step] - self._solve_pivot(step, above[step] @ parts[step + 1], transpose)

        solution = torch.cat(parts, 1) if len(parts) > 1 else parts[0]
        return loads.new_zeros(loads.shape).index_copy_(0, self._places, solution.transpose(0, 1))

    def is_positive(self) -> Tensor:
        """Whether each matrix is positive definite, which it is if all its pivot blocks are."""
        if self._is_definite:
            return self._places.new_ones(len(self._pivots[0]), dtype=torch.bool)
        by_block = [torch.linalg.cholesky_ex(pivot + pivot.mT).info == 0 for pivot in self._pivots]
        return torch.stack(by_block).all(0)

    def selected_inverse(self) -> Tensor:
        """The inverses of symmetric matrices at their own ``entries x n``, by Takahashi's recurrence on the blocks."""
        blocks: list[Tensor] = []
        for step, pivot in reversed(list(enumerate(self._pivots))):
            identity = torch.eye(pivot.shape[-1], dtype=pivot.dtype, device=pivot.device).expand_as(pivot)
            inverse = self._solve_pivot(step, identity, transpose=False)
            beside = self._above[step]
            if blocks:
                carried = inverse @ beside
                beside = -carried @ blocks[0]
                inverse = inverse - beside @ carried.mT
            blocks = [inverse, beside, beside.mT, *blocks]
        return torch.cat([block.flatten(1) for block in blocks], 1)[:, self._positions].mT

    def _eliminate(self, bands: Bands, values: Tensor) -> bool:
        """Each block on the diagonal becomes the Schur complement that the earlier steps leave. False if one fails."""
        stored = values.new_zeros(values.shape[1], sum(bands.sizes)).index_copy_(1, self._positions, values.mT)
        parts = stored.split(bands.sizes, 1)
        blocks = [part.unflatten(1, shape) for part, shape in zip(parts, bands.shapes, strict=True)]
        self._pivots = blocks[::3]
        self._above = blocks[1::3]
        self._below = blocks[2::3]

        self._factors: list[tuple[Tensor, ...]] = []
        failures = []
        for step, pivot in enumerate(self._pivots):
            if step:
                pivot -= self._below[step - 1] @ self._solve_pivot(step - 1, self._above[step - 1], transpose=False)
            *factor, codes = torch.linalg.cholesky_ex(pivot) if self._is_definite else lu.factor(pivot)
            self._factors.append(tuple(factor))
            failures.append(codes + factor[0].diagonal(dim1=-2, dim2=-1).sum(-1).mul(0).isnan())
        return not torch.stack(failures).any()

    def _solve_pivot(self, step: int, columns: Tensor, transpose: bool) -> Tensor:
        """The inverse of one step's pivot block, or of its transpose, times ``n x width x k`` columns."""
        if self._is_definite:
            (lower,) = self._factors[step]
            whitened = torch.linalg.solve_triangular(lower, columns, upper=False)
            return torch.linalg.solve_triangular(lower.mT, whitened, upper=True)
        factors, pivots = self._factors[step]
        if transpose:
            return torch.linalg.lu_solve(factors, pivots, columns.mT, left=False).mT
        return torch.linalg.lu_solve(factors, pivots, columns)
