"""A factorised Laplacian with a few edges' slopes changed, by the Woodbury identity."""

from functools import cached_property

import torch
from torch import Tensor

from gpgraph.flow.pattern import Factor
from gpgraph.utils import lu


class TiltedFactor:
    r"""Solves with :math:`J + A T^\top`, from a factor of :math:`J`.

    Regulators make the Laplacian unsymmetric, and this keeps the quick symmetric factor. With the ``r x r``
    capacitance matrix :math:`C = I + T^\top J^{-1} A`, the inverse is :math:`J^{-1} - J^{-1} A C^{-1} T^\top J^{-1}`.

    Args:
        base: The factor of :math:`J`.
        ends: The ``2 x r`` vertices of the edges.
        tilt: ``r x n x 2``: what is added to their slopes, at the source and at the target.
        vertex_count: ``V``.

    Attributes:
        incidence: :math:`A`, as ``V x n x r``.
        tilts: :math:`T`, as ``V x n x r``.
    """

    def __init__(self, base: Factor, ends: Tensor, tilt: Tensor, vertex_count: int):
        self.base = base
        self._ends = ends
        self._tilt = tilt
        self.incidence = self._as_columns(torch.ones_like(tilt), vertex_count)
        self.tilts = self._as_columns(tilt, vertex_count)

        self._solved_incidence = base.solve(self.incidence, transpose=False)
        capacitance = self._fluxes(tilt, self._solved_incidence) + torch.eye(len(tilt)).to(tilt)
        try:
            self._inverse_capacitance = lu.inverse(capacitance)
        except torch.linalg.LinAlgError:
            self._inverse_capacitance = torch.linalg.pinv(capacitance.nan_to_num(0.0))

    def solve(self, loads: Tensor, transpose: bool) -> Tensor:
        """The solutions for ``V x n x k`` loads."""
        solved = self.base.solve(loads, transpose)
        if transpose:
            corrections = self._solved_tilts
            weights = self._inverse_capacitance.mT @ self._fluxes(torch.ones_like(self._tilt), solved)
        else:
            corrections = self._solved_incidence
            weights = self._inverse_capacitance @ self._fluxes(self._tilt, solved)

        for edge in range(weights.shape[1]):
            solved.addcmul_(corrections[..., edge, None], weights[:, edge], value=-1)
        return solved

    def is_positive(self) -> Tensor:
        """Whether each :math:`J` is positive definite. The tilt does not count."""
        return self.base.is_positive()

    @cached_property
    def _solved_tilts(self) -> Tensor:
        r""":math:`J^{-\top} T`."""
        return self.base.solve(self.tilts, transpose=True)

    def _as_columns(self, slopes: Tensor, vertex_count: int) -> Tensor:
        """The ``V x n x r`` derivatives of the edges' fluxes in all potentials, from ``r x n x 2`` slopes."""
        columns = slopes.new_zeros(vertex_count, slopes.shape[1], len(slopes))
        edges = torch.arange(len(slopes))
        columns[self._ends[0], :, edges] = slopes[..., 0]
        columns[self._ends[1], :, edges] = -slopes[..., 1]
        return columns

    def _fluxes(self, slopes: Tensor, potentials: Tensor) -> Tensor:
        """The ``n x r x k`` fluxes that ``V x n x k`` potentials cause through ``r x n x 2`` slopes."""
        at_source = slopes[..., :1] * potentials[self._ends[0]]
        at_target = slopes[..., 1:] * potentials[self._ends[1]]
        return (at_source - at_target).transpose(0, 1)
