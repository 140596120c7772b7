"""Readings of a linear system that is driven by inputs with an exponential kernel, by Kalman's filter."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from linear_operator.operators import LinearOperator
from torch import Tensor
from torch.nn.functional import pad

from gpgraph.linalg.whitening import BlockWhitening, Whitening
from gpgraph.utils.devices import as_array


@dataclass(frozen=True)
class Chain:
    r"""States :math:`x_k = A_k x_{k-1} + J_k s_k` with inputs :math:`s_k = \phi_k s_{k-1} + w_k`, in the order of time.

    The last ``q`` of a state's ``n`` entries are the inputs themselves.

    Attributes:
        carried: :math:`A`, ``t x n x n``; 0 where a run starts.
        entering: :math:`J`, ``t x n x q``.
        memory: :math:`\phi`, ``t x q``; 0 where a run starts.
        variance: That of :math:`w`, ``t x q``.
        places: Where in the chain each of the caller's frames is.
    """

    carried: Tensor
    entering: Tensor
    memory: Tensor
    variance: Tensor
    places: Tensor

    @cached_property
    def transitions(self) -> Tensor:
        kept = self.entering * self.memory.detach().unsqueeze(1)
        return self.carried + pad(kept, (self.carried.shape[1] - kept.shape[2], 0))

    def scatter(self, values: Tensor, fill: Tensor | float = 0.0) -> Tensor:
        """From the caller's frames to the chain's."""
        return (values.new_zeros(len(self.carried), *values.shape[1:]) + fill).index_copy_(0, self.places, values)

    def pull(self, forces: Tensor) -> Tensor:
        """The ``t x q x c`` derivatives in :math:`w` of the ``t x n x c`` forces' products with the states."""
        return self.entering.mT @ scan(self.transitions, forces, backwards=True)

    def driven(self, shocks: Tensor) -> Tensor:
        """The ``t x n x c`` states for values of :math:`w`."""
        return scan(self.transitions, self.entering @ shocks)

    def covary(self, forces: Tensor) -> Tensor:
        """The states' prior covariance times the forces."""
        return self.driven(self.variance.detach().unsqueeze(-1) * self.pull(forces))


class ChainCovariance(LinearOperator):
    """That of readings of a chain's states by ``m x n`` weights, where the ``m x frames`` flags are set. It has no
    gradient, since :meth:`Filter.stand_in` gives that."""

    def __init__(self, sensing: Tensor, seen: Tensor, chain: Chain):
        super().__init__(sensing, seen, chain=chain)
        self._sensing = sensing
        self._seen = seen
        self._chain = chain

    def _matmul(self, rhs: Tensor) -> Tensor:
        table = rhs.new_zeros(*self._seen.shape, rhs.numel() // len(rhs))
        chain = self._chain
        table[self._seen] = rhs.reshape(len(rhs), -1)
        states = chain.covary(chain.scatter(self._sensing.mT @ table.transpose(0, 1)))[chain.places]
        return (self._sensing @ states).transpose(0, 1)[self._seen].view_as(rhs)

    def _size(self) -> torch.Size:
        return torch.Size([int(self._seen.sum())] * 2)

    def _transpose_nonbatch(self) -> LinearOperator:
        return self


class Filter(Whitening):
    """Whitens readings of a chain's states that have errors of their own too.

    Args:
        chain: The states.
        sensing: The ``m x n`` weights by which they are read.
        seen: Which readings there are, for each of the caller's frames.
        errors: The readings' own.
    """

    def __init__(self, chain: Chain, sensing: Tensor, seen: Tensor, errors: BlockWhitening):
        from gpgraph.linalg import (
            kalman_kernels as kernels,
        )  # late, so that what filters nothing never waits for Numba

        self.chain = chain
        self._sensing = sensing
        (width, size) = sensing.shape
        eye = torch.eye(width).to(sensing)
        sensing = chain.scatter(seen.unsqueeze(-1) * sensing)
        entered = (chain.entering * chain.variance.detach().unsqueeze(1)) @ chain.entering.mT
        noise = chain.scatter(errors.lower @ errors.lower.mT, eye)
        covariances = _copied(entered)
        rows = _copied(pad(eye, (0, size)).expand(len(noise), -1, -1))
        kernels.riccati(*map(as_array, (chain.transitions, sensing, noise)), covariances, rows)
        self._filtered = torch.from_numpy(covariances).to(eye)
        self._whitening, gain = torch.from_numpy(rows).to(eye).split([width, size], -1)
        self._gain = gain.mT
        self._sensed = self._whitening @ sensing
        self._expected = self._sensed @ chain.transitions
        self._closed = chain.transitions - self._gain @ self._expected

    def whiten(self, columns: Tensor) -> Tensor:
        white = self._whitening @ self.chain.scatter(columns)
        return (white - self._expected @ _earlier(scan(self._closed, self._gain @ white)))[self.chain.places]

    def back(self, columns: Tensor) -> Tensor:
        columns = self.chain.scatter(columns)
        later = scan(self._closed, _later(self._expected.mT @ columns), backwards=True)
        return (self._whitening.mT @ (columns - self._gain.mT @ later))[self.chain.places]

    @property
    def log_root(self) -> Tensor:
        return -self._whitening.diagonal(dim1=-2, dim2=-1).log().sum()

    @cached_property
    def precisions(self) -> Tensor:
        root = self._whitening
        gain = self._gain @ self._whitening
        return (root.mT @ root + gain.mT @ self._information @ gain)[self.chain.places]

    @property
    def covariances(self) -> Tensor:
        """The ``n x n`` covariance of the state in each of the caller's frames, given all readings."""
        return (self._filtered - self._filtered @ self._information @ self._filtered)[self.chain.places]

    def states(self, solved: Tensor) -> Tensor:
        """Their ``n x c`` means in each of the caller's frames, given :meth:`solve` of the readings."""
        return self.chain.covary(self.chain.scatter(self._sensing.mT @ solved))[self.chain.places]

    def stand_in(self, columns: Tensor) -> Tensor:
        r"""Something with the gradient of :math:`(\sum_c c^\top D c - \log \det D) / 2` in memory and variance."""
        chain = self.chain
        count = self.chain.memory.shape[1]
        pull = chain.pull(chain.scatter(self._sensing.mT @ columns))
        inputs = scan(chain.memory.detach().diag_embed(), chain.variance.detach().unsqueeze(-1) * pull)
        sensed = self._sensed @ chain.entering
        before = _earlier(self._filtered)[..., -count:]
        left = chain.entering - self._gain @ sensed
        informed = self._information @ left
        on_variance = pull.square().sum(-1) - sensed.square().sum(1) - (left * informed).sum(1)
        lost = (sensed * (self._expected @ before)).sum(1) + (informed * (self._closed @ before)).sum(1)
        on_memory = (pull * _earlier(inputs)).sum(-1) - lost
        return (on_variance * chain.variance).sum() / 2 + (on_memory * chain.memory).sum()

    @cached_property
    def _information(self) -> Tensor:
        """What the later innovations tell of each state."""
        from gpgraph.linalg import kalman_kernels as kernels

        kernels.gather(as_array(self._closed), found := _copied(_later(self._expected.mT @ self._expected)))
        return torch.from_numpy(found).to(self._closed)


def scan(transitions: Tensor, values: Tensor, backwards: bool = False) -> Tensor:
    """``x[k] = transitions[k] @ x[k - 1] + values[k]``, or the transpose of that map. It has no gradient."""
    from gpgraph.linalg import kalman_kernels as kernels

    kernels.scan(as_array(transitions), found := _copied(values), backwards)
    return torch.from_numpy(found).to(values)


def _earlier(values: Tensor) -> Tensor:
    return pad(values[:-1], (0, 0, 0, 0, 1, 0))


def _later(values: Tensor) -> Tensor:
    return pad(values[1:], (0, 0, 0, 0, 0, 1))


def _copied(values: Tensor) -> np.ndarray:
    return np.array(values.numpy(force=True), order="C")
