"""A factorised Laplacian with a few edges' slopes changed, by Woodbury's identity."""

from functools import cached_property

import torch
from torch import Tensor

from gpgraph.flow.pattern import Factor
from gpgraph.utils import lu


class TiltedFactor:
    r""":math:`J + A T^\top`. Regulators make the Laplacian unsymmetric, and this keeps the quick symmetric factor.

    Args:
        base: The factor of :math:`J`.
        ends: The ``2 x r`` vertices of the edges.
        tilt: ``r x n x 2``: what is added to their slopes, at the source and at the target.
        vertex_count: ``V``.

    Attributes:
        incidence: :math:`A`, as ``V x n x r``.
        tilts: :math:`T`, likewise.
    """

    def __init__(self, base: Factor, ends: Tensor, tilt: Tensor, vertex_count: int):
        self.base = base
        self._ends = ends
        self._tilt = tilt
        self.incidence, self.tilts = (self._columns(part, vertex_count) for part in (torch.ones_like(tilt), tilt))
        self._moved = base.solve(self.incidence, False)
        capacitance = self._read(tilt, self._moved) + torch.eye(len(tilt)).to(tilt)
        try:
            self._inverse = lu.inverse(capacitance)
        except torch.linalg.LinAlgError:
            self._inverse = torch.linalg.pinv(capacitance.nan_to_num(0.0))

    def solve(self, loads: Tensor, transpose: bool) -> Tensor:
        solved = self.base.solve(loads, transpose)
        if transpose:
            moved = self._moved_back
            weights = self._inverse.mT @ self._read(torch.ones_like(self._tilt), solved)
        else:
            moved = self._moved
            weights = self._inverse @ self._read(self._tilt, solved)
        for place in range(weights.shape[1]):
            solved.addcmul_(moved[..., place, None], weights[:, place], value=-1)
        return solved

    def is_positive(self) -> Tensor:
        return self.base.is_positive()

    @cached_property
    def _moved_back(self) -> Tensor:
        return self.base.solve(self.tilts, True)

    def _columns(self, slopes: Tensor, vertex_count: int) -> Tensor:
        columns = slopes.new_zeros(vertex_count, slopes.shape[1], len(slopes))
        each = torch.arange(len(slopes))
        columns[self._ends[0], :, each] = slopes[..., 0]
        columns[self._ends[1], :, each] = -slopes[..., 1]
        return columns

    def _read(self, slopes: Tensor, potentials: Tensor) -> Tensor:
        """``n x r x k`` fluxes through these slopes."""
        return (slopes[..., :1] * potentials[self._ends[0]] - slopes[..., 1:] * potentials[self._ends[1]]).transpose(
            0, 1
        )
