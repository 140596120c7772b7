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
        given = values[late if backwards else late - 1]
        changed = values[late - 1 if backwards else late]
        for i in range(size):
            for j in range(size):
                entry = transitions[late, j, i] if backwards else transitions[late, i, j]
                for k in range(width):
                    changed[i, k] += entry * given[j, k]


@compiled
def accumulate_information(transitions: Array, information: Array) -> None:
    """The smoother's backward pass: add to each frame's information that of the next, carried back."""
    for late in range(len(information) - 1, 0, -1):
        information[late - 1] += transitions[late].T @ (information[late] @ transitions[late])


@compiled
def riccati(transitions: Array, sensing: Array, noise: Array, covariances: Array, rows: Array) -> None:
    """The Kalman filter's Riccati recursion for the covariances, which does not depend on the readings' values.

    Args:
        transitions: ``t x n x n``.
        sensing: The ``t x m x n`` weights by which the states are read.
        noise: The ``t x m x m`` covariances of the readings' own errors.
        covariances: The ``t x n x n`` covariances of what enters the states. They become those of the filtered states.
        rows: ``t x m x (m + n)``, which begin with the identity. They receive the matrix that whitens the innovations,
            and the whitened innovations' covariance with the state.
    """
    width = noise.shape[1]
    for frame in range(len(covariances)):
        covariance = covariances[frame]
        augmented = rows[frame]

        # Predict.
        if frame:
            carried = transitions[frame] @ covariances[frame - 1] @ transitions[frame].T
            covariance += (carried + carried.T) / 2
        cross_covariance = sensing[frame] @ covariance
        innovation_covariance = cross_covariance @ sensing[frame].T + noise[frame]
        for i in range(width):
            for k in range(len(covariance)):
                augmented[i, width + k] = cross_covariance[i, k]

        # Update by one reading at a time: Cholesky's elimination of the innovations' covariance, applied to the rows.
        for i in range(width):
            pivot = np.sqrt(max(innovation_covariance[i, i], 1e-14 * noise[frame, i, i]))
            for k in range(augmented.shape[1]):
                augmented[i, k] /= pivot
            for j in range(i + 1, width):
                multiple = innovation_covariance[i, j] / pivot
                for k in range(augmented.shape[1]):
                    augmented[j, k] -= multiple * augmented[i, k]
                for k in range(j, width):
                    innovation_covariance[j, k] -= multiple * innovation_covariance[i, k] / pivot
            for j in range(len(covariance)):
                for k in range(len(covariance)):
                    covariance[j, k] -= augmented[i, width + j] * augmented[i, width + k]
