"""The compiled recursions of :mod:`gpgraph.linalg.kalman`. They work in place, with a row for each frame."""

import numpy as np

from gpgraph.utils.compiling import compiled

Array = np.ndarray


@compiled
def scan(transitions: Array, values: Array, backwards: bool) -> None:
    """Add to each frame's values its transition times those before; or backwards, the transpose of that."""
    count, size, width = values.shape
    for step in range(1, count):
        late = count - step if backwards else step
        given, changed = (values[late], values[late - 1]) if backwards else (values[late - 1], values[late])
        for i in range(size):
            for j in range(size):
                entry = transitions[late, j, i] if backwards else transitions[late, i, j]
                for k in range(width):
                    changed[i, k] += entry * given[j, k]


@compiled
def gather(transitions: Array, information: Array) -> None:
    """Add to each frame's information that of the next, carried back."""
    for late in range(len(information) - 1, 0, -1):
        information[late - 1] += transitions[late].T @ (information[late] @ transitions[late])


@compiled
def riccati(transitions: Array, sensing: Array, noise: Array, covariances: Array, rows: Array) -> None:
    """Turn the ``covariances`` of what enters the states into those of the filtered states.

    ``rows`` are ``m x (m + n)``, and begin with the identity. They receive the matrix that whitens the innovations, and
    the whitened innovations' covariance with the state.
    """
    width = noise.shape[1]
    for frame in range(len(covariances)):
        covariance = covariances[frame]
        own = rows[frame]
        if frame:
            carried = transitions[frame] @ covariances[frame - 1] @ transitions[frame].T
            covariance += (carried + carried.T) / 2
        crossed = sensing[frame] @ covariance
        expected = crossed @ sensing[frame].T + noise[frame]
        for i in range(width):
            for k in range(len(covariance)):
                own[i, width + k] = crossed[i, k]
        for i in range(width):
            pivot = np.sqrt(max(expected[i, i], 1e-14 * noise[frame, i, i]))
            for k in range(own.shape[1]):
                own[i, k] /= pivot
            for j in range(i + 1, width):
                share = expected[i, j] / pivot
                for k in range(own.shape[1]):
                    own[j, k] -= share * own[i, k]
                for k in range(j, width):
                    expected[j, k] -= share * expected[i, k] / pivot
            for j in range(len(covariance)):
                for k in range(len(covariance)):
                    covariance[j, k] -= own[i, width + j] * own[i, width + k]
