"""The Kalman filter and smoother, for readings of a linear system whose inputs have an exponential kernel.

Such inputs are Ornstein-Uhlenbeck processes, so they join the state, and the cost is linear in the ``t`` frames.
"""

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
        variance: The variance of the process noise :math:`w`, ``t x q``.
        places: Where in the chain each of the caller's frames is.
    """

    carried: Tensor
    entering: Tensor
    memory: Tensor
    variance: Tensor
    places: Tensor

    @cached_property
    def transitions(self) -> Tensor:
        """The ``t x n x n`` transition matrices, with the inputs' memory folded in."""
        of_inputs = self.entering * self.memory.detach().unsqueeze(1)
        other_entries = self.carried.shape[1] - of_inputs.shape[2]
        return self.carried + pad(of_inputs, (other_entries, 0))

    def scatter(self, values: Tensor, fill: Tensor | float = 0.0) -> Tensor:
        """Values in the caller's frames, placed in the chain's. Its other frames get ``fill``."""
        filled = values.new_zeros(len(self.carried), *values.shape[1:]) + fill
        return filled.index_copy_(0, self.places, values)

    def pull(self, forces: Tensor) -> Tensor:
        """The transpose of :meth:`driven`: from ``t x n x c`` weights on the states to ``t x q x c`` on :math:`w`."""
        return self.entering.mT @ scan(self.transitions, forces, backwards=True)

    def driven(self, shocks: Tensor) -> Tensor:
        """The ``t x n x c`` states for ``t x q x c`` values of :math:`w`."""
        return scan(self.transitions, self.entering @ shocks)

    def covary(self, forces: Tensor) -> Tensor:
        """The states' prior covariance times ``t x n x c`` columns."""
        return self.driven(self.variance.detach().unsqueeze(-1) * self.pull(forces))


class ChainCovariance(LinearOperator):
    """The covariance of readings of a chain's states. Its gradient comes from :meth:`Filter.gradient_surrogate`.

    Args:
        sensing: The ``m x n`` weights by which the states are read.
        seen: ``m x frames``: which readings there are.
        chain: The states.
    """

    def __init__(self, sensing: Tensor, seen: Tensor, chain: Chain):
        super().__init__(sensing, seen, chain=chain)
        self._sensing = sensing
        self._seen = seen
        self._chain = chain

    def _matmul(self, rhs: Tensor) -> Tensor:
        table = rhs.new_zeros(*self._seen.shape, rhs.numel() // len(rhs))
        table[self._seen] = rhs.reshape(len(rhs), -1)

        chain = self._chain
        on_states = chain.scatter(self._sensing.mT @ table.transpose(0, 1))
        states = chain.covary(on_states)[chain.places]
        readings = (self._sensing @ states).transpose(0, 1)
        return readings[self._seen].view_as(rhs)

    def _size(self) -> torch.Size:
        count = int(self._seen.sum())
        return torch.Size([count, count])

    def _transpose_nonbatch(self) -> LinearOperator:
        return self


class Filter(Whitening):
    r"""The Kalman filter, as a whitening of readings of a chain's states that have errors of their own too.

    With transitions :math:`T_k` and readings :math:`y_k` of :math:`H_k x_k`, the whitened innovations are
    :math:`e_k = W_k (y_k - H_k T_k \hat x_{k-1})`, and the filtered means are
    :math:`\hat x_k = T_k \hat x_{k-1} + G_k e_k`. Smoothing is by the modified Bryson-Frazier recursion, which inverts
    no covariance of the states.

    Args:
        chain: The states.
        sensing: The ``m x n`` weights by which they are read.
        seen: Which readings there are, for each of the caller's frames.
        errors: Whitens by the readings' own errors.
    """

    def __init__(self, chain: Chain, sensing: Tensor, seen: Tensor, errors: BlockWhitening):
        from gpgraph.linalg import kalman_kernels  # late, so that what filters nothing never waits for Numba

        self.chain = chain
        self._sensing = sensing
        sensor_count, state_size = sensing.shape
        eye = torch.eye(sensor_count).to(sensing)
        sensing_by_frame = chain.scatter(seen.unsqueeze(-1) * sensing)
        process_noise = (chain.entering * chain.variance.detach().unsqueeze(1)) @ chain.entering.mT
        reading_noise = chain.scatter(errors.lower @ errors.lower.mT, eye)

        # The recursion overwrites these two.
        covariances = _copied(process_noise)
        rows = _copied(pad(eye, (0, state_size)).expand(len(reading_noise), -1, -1))
        system = map(as_array, (chain.transitions, sensing_by_frame, reading_noise))
        kalman_kernels.riccati(*system, covariances, rows)
        whitening, gain_transposed = torch.from_numpy(rows).to(eye).split([sensor_count, state_size], -1)

        self._filtered = torch.from_numpy(covariances).to(eye)  # the covariances, given the readings so far
        self._whitening = whitening  # W
        self._gain = gain_transposed.mT  # G
        self._white_sensing = whitening @ sensing_by_frame  # W H
        self._white_forecast = self._white_sensing @ chain.transitions  # W H T
        self._closed_loop = chain.transitions - self._gain @ self._white_forecast  # T - G W H T

    def whiten(self, columns: Tensor) -> Tensor:
        white = self._whitening @ self.chain.scatter(columns)
        filtered_means = scan(self._closed_loop, self._gain @ white)
        innovations = white - self._white_forecast @ _earlier(filtered_means)
        return innovations[self.chain.places]

    def back(self, columns: Tensor) -> Tensor:
        columns = self.chain.scatter(columns)
        adjoints = scan(self._closed_loop, _later(self._white_forecast.mT @ columns), backwards=True)
        on_readings = self._whitening.mT @ (columns - self._gain.mT @ adjoints)
        return on_readings[self.chain.places]

    @property
    def half_log_det(self) -> Tensor:
        return -self._whitening.diagonal(dim1=-2, dim2=-1).log().sum()

    @cached_property
    def precisions(self) -> Tensor:
        kalman_gain = self._gain @ self._whitening
        precisions = self._whitening.mT @ self._whitening + kalman_gain.mT @ self._information @ kalman_gain
        return precisions[self.chain.places]

    @property
    def covariances(self) -> Tensor:
        """The smoothed ``n x n`` covariance of the state in each of the caller's frames, given all readings."""
        smoothed = self._filtered - self._filtered @ self._information @ self._filtered
        return smoothed[self.chain.places]

    def states(self, solved: Tensor) -> Tensor:
        """The states' smoothed ``n x c`` means in each of the caller's frames, given :meth:`solve` of the readings."""
        on_states = self.chain.scatter(self._sensing.mT @ solved)
        return self.chain.covary(on_states)[self.chain.places]

    def gradient_surrogate(self, columns: Tensor) -> Tensor:
        r"""A surrogate with the gradient of :math:`(\sum_c c^\top D c - \log \det D) / 2` in memory and variance.

        :math:`D` is the readings' covariance, and :math:`c` are the columns. The gradient comes in closed form from the
        disturbance smoother, and the surrogate is linear in the chain's memory and variance.
        """
        chain = self.chain
        input_count = chain.memory.shape[1]

        # The quadratic form's part.
        on_shocks = chain.pull(chain.scatter(self._sensing.mT @ columns))
        shocks = chain.variance.detach().unsqueeze(-1) * on_shocks
        inputs = scan(chain.memory.detach().diag_embed(), shocks)

        # The log determinant's part. A shock shows in its own frame's innovation, and what the filter misses of it
        # there shows in the later ones.
        sensed = self._white_sensing @ chain.entering
        missed = chain.entering - self._gain @ sensed
        informed = self._information @ missed
        with_last_inputs = _earlier(self._filtered)[..., -input_count:]  # the last state's covariance with its inputs
        through_own_frame = (sensed * (self._white_forecast @ with_last_inputs)).sum(1)
        through_later_frames = (informed * (self._closed_loop @ with_last_inputs)).sum(1)

        on_variance = on_shocks.square().sum(-1) - sensed.square().sum(1) - (missed * informed).sum(1)
        on_memory = (on_shocks * _earlier(inputs)).sum(-1) - (through_own_frame + through_later_frames)
        return (on_variance * chain.variance).sum() / 2 + (on_memory * chain.memory).sum()

    @cached_property
    def _information(self) -> Tensor:
        """The ``t x n x n`` information that the later innovations hold about each state."""
        from gpgraph.linalg import kalman_kernels

        information = _copied(_later(self._white_forecast.mT @ self._white_forecast))
        kalman_kernels.accumulate_information(as_array(self._closed_loop), information)
        return torch.from_numpy(information).to(self._closed_loop)


def scan(transitions: Tensor, values: Tensor, backwards: bool = False) -> Tensor:
    """``x[k] = transitions[k] @ x[k - 1] + values[k]``, or the transpose of that map. It has no gradient."""
    from gpgraph.linalg import kalman_kernels

    states = _copied(values)
    kalman_kernels.scan(as_array(transitions), states, backwards)
    return torch.from_numpy(states).to(values)


def _earlier(values: Tensor) -> Tensor:
    """In each frame, the matrix of the frame before; 0 in the first."""
    return pad(values[:-1], (0, 0, 0, 0, 1, 0))


def _later(values: Tensor) -> Tensor:
    """In each frame, the matrix of the frame after; 0 in the last."""
    return pad(values[1:], (0, 0, 0, 0, 0, 1))


def _copied(values: Tensor) -> np.ndarray:
    """A copy that a compiled recursion may overwrite."""
    return np.array(values.numpy(force=True), order="C")
