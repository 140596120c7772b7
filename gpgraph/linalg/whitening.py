"""Errors of the readings that can be whitened a snapshot at a time. Columns are ``n x m x c``, and 0 in the gaps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from gpgraph.linalg import gaussian


class Whitening(ABC):
    r"""A square :math:`W` with :math:`W^\top W = D^{-1}`, for the errors' covariance :math:`D`."""

    @abstractmethod
    def whiten(self, columns: Tensor) -> Tensor:
        """:math:`W Y`."""

    @abstractmethod
    def back(self, columns: Tensor) -> Tensor:
        r""":math:`W^\top Y`."""

    @property
    @abstractmethod
    def half_log_det(self) -> Tensor:
        """Half the log determinant of :math:`D`."""

    @property
    @abstractmethod
    def precisions(self) -> Tensor:
        """The ``n x m x m`` blocks on the diagonal of :math:`D^{-1}`."""

    def solve(self, columns: Tensor) -> Tensor:
        """:math:`D^{-1} Y`."""
        return self.back(self.whiten(columns))


class BlockWhitening(Whitening):
    """Snapshots that are independent, given the ``n x m x m`` Cholesky factors of their covariances."""

    def __init__(self, lower: Tensor):
        self.lower = lower

    @classmethod
    def alike(cls, seen: Tensor, block: Tensor, noise: Tensor) -> BlockWhitening:
        """One ``m x m`` block plus ``n x m`` noise, with the identity where nothing is ``seen``."""
        both_seen = seen.unsqueeze(-1) & seen.unsqueeze(-2)
        return cls(gaussian.factorise(block * both_seen, noise.where(seen, 1.0)))

    def whiten(self, columns: Tensor) -> Tensor:
        return gaussian.whiten(self.lower, columns)

    def back(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.lower.mT, columns, upper=True)

    @property
    def half_log_det(self) -> Tensor:
        return self.lower.diagonal(dim1=-2, dim2=-1).log().sum()

    @cached_property
    def precisions(self) -> Tensor:
        return torch.cholesky_inverse(self.lower)
