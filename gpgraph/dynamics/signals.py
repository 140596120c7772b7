"""An imposed signal that has gaps or noise, as a Gaussian process in time.

Its third derivative is white, at the level that the evidence favours: a Whittaker smoother. Every matrix is then
banded, and what remains unknown of the signal is smooth, so that a few patterns describe it however many frames there
are.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from gpgraph.dynamics.timeline import Timeline

_ORDER = 3  # of the derivative that is white
_MOST_PATTERNS = 128  # the rank of a signal's posterior covariance
_UNSEEN_SMOOTHNESS = 2.0  # in frames, of a signal that is missing throughout
_LEAST_FRAMES = 24  # with fewer, noise is not told from the signal
_LEAST_NOISE = 1e-3  # scaled; less counts as none
_LOW_ORDER = 5  # of differences in which a smooth signal may still show
_HIGH_ORDER = 8  # of differences in which only noise is left
_LEVELS_OFF = 0.7  # the least ratio of the high differences to the low ones, which is 1 for white noise
_UNEVEN = 1.5  # the RMS of differences over their robust size, from which they count as bursts or steps
_ALL_NOISE = 0.5  # of a signal's standard deviation; with more noise it is not smooth
_QUARTILE = 0.6745  # the median absolute value of a standard normal


class Signal(NamedTuple):
    """A signal's posterior: ``t`` most probable values, and the ``k x t`` errors that standard normal weights make."""

    values: np.ndarray
    patterns: np.ndarray


class _Smoothed(NamedTuple):
    """A signal under one stiffness of the prior.

    Attributes:
        deviance: Minus twice the log evidence, up to a constant.
        precision: The factorised posterior precision of the values that are not exact.
        change: What is added to the given values.
    """

    deviance: float
    precision: SuperLU
    change: np.ndarray


def inferred(timeline: Timeline, given: np.ndarray, std: np.ndarray, gap_std: np.ndarray) -> Signal:
    """The posterior of one signal. Each array has a value for each frame, in the order of time.

    Args:
        timeline: The frames.
        given: The logged values.
        std: Their noise; 0 where they are exact.
        gap_std: Where it is not 0, ``given`` is only a guess with this error.
    """
    is_gap = gap_std > 0
    std = np.where(is_gap, gap_std, std)
    free = np.flatnonzero(std > 0)
    precisions = std[free] ** -2.0

    knots = timeline.knots / timeline.step
    derivative = _differences(knots[:-1], _ORDER, knots[-1] if timeline.is_periodic else None)
    rank = derivative.shape[0] - 1 if timeline.is_periodic else derivative.shape[0]
    roughness = (derivative.T @ derivative).tocsc()
    free_roughness = roughness[free][:, free]
    pull = (roughness @ given)[free]

    def smoothed(stiffness: float) -> _Smoothed:
        factor = splu((stiffness * free_roughness + sp.diags_array(precisions)).tocsc())
        change = np.zeros(len(given))
        change[free] = -stiffness * factor.solve(pull)
        misfit = stiffness * np.square(derivative @ (given + change)).sum() + precisions @ change[free] ** 2
        log_determinant = np.log(np.abs(factor.U.diagonal())).sum()
        return _Smoothed(misfit + log_determinant - rank * np.log(stiffness), factor, change)

    if (~is_gap).sum() <= _ORDER:
        best = smoothed(_UNSEEN_SMOOTHNESS ** (2 * _ORDER) * precisions.min())
    else:
        stiffnesses = precisions.max() * np.logspace(-4, 12, 33)
        best = min(map(smoothed, stiffnesses), key=lambda each: each.deviance)

    root = _covariance_root(best.precision)
    patterns = np.zeros((root.shape[1], len(given)))
    patterns[:, free] = root.T
    return Signal(given + best.change, patterns)


def _covariance_root(precision: SuperLU) -> np.ndarray:
    """A low-rank root of the inverse, by subspace iteration. It is exact if there are no more errors than patterns."""
    size = precision.shape[0]
    basis = np.random.default_rng(0).standard_normal((size, min(size, _MOST_PATTERNS)))
    for _ in range(3):
        basis = np.linalg.qr(precision.solve(basis)).Q
    variances, directions = np.linalg.eigh(basis.T @ precision.solve(basis))
    return basis @ directions * np.sqrt(variances.clip(0))


def visible_noise(timeline: Timeline, signals: np.ndarray, is_potential: np.ndarray) -> np.ndarray:
    """The white noise on each of ``k x t`` scaled signals, which are NaN in their gaps; 0 where none shows.

    Differences of a smooth signal shrink as their order rises, and those of noise do not. What comes in bursts or
    steps, or what two potentials share, is no gauge's noise. Nor is there any if nothing is smooth, for then the frames
    do not resolve the signals.
    """
    if signals.shape[1] < _LEAST_FRAMES:
        return np.zeros(len(signals))
    times = timeline.knots[:-1] / timeline.step
    low_differences = unit_differences(times, _LOW_ORDER)
    high_differences = unit_differences(times, _HIGH_ORDER)

    def white_noise(rows: np.ndarray) -> np.ndarray:
        low = _robust_std(low_differences @ rows.T)
        differences = high_differences @ rows.T
        high = _robust_std(differences)
        rms = np.ma.sqrt((np.ma.masked_invalid(differences) ** 2).mean(0)).filled(0.0)
        is_noise = (high > _LEVELS_OFF * low) & (high > _LEAST_NOISE) & (rms < _UNEVEN * high)
        return np.where(is_noise, high, 0.0)

    noise = white_noise(signals)
    std = np.ma.masked_invalid(signals).std(1).filled(0.0)
    if not (noise < _ALL_NOISE * std).any():
        return np.zeros(len(signals))

    is_well_logged = np.isfinite(signals).mean(1) > 0.9
    for row in np.flatnonzero(is_potential & (noise > 0)):
        others = is_potential & is_well_logged & (np.arange(len(noise)) != row)
        if others.any():
            noise[row] = min(noise[row], white_noise(signals[others] - signals[row]).min())
    return noise


def unit_differences(times: np.ndarray, order: int) -> sp.csr_array:
    """The matrix of divided differences, with rows of unit length, so that white noise keeps its size."""
    differences = _differences(times, order)
    return sp.diags_array(differences.power(2).sum(1) ** -0.5) @ differences


def _robust_std(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation about 0, from the median absolute value of its finite entries."""
    return np.ma.median(np.ma.masked_invalid(np.abs(values)), 0).filled(0.0) / _QUARTILE


def _differences(times: np.ndarray, order: int, cycle: float | None = None) -> sp.csr_array:
    """The matrix that estimates a derivative by divided differences. They go round the cycle if there is one."""
    count = len(times) if cycle is None else len(times) + order
    turns, places = np.divmod(np.arange(count), len(times))
    unrolled = times[places] + turns * (cycle or 0.0)
    matrix = sp.eye_array(len(times), format="csr")[places]
    for span in range(1, order + 1):
        matrix = sp.diags_array(span / (unrolled[span:] - unrolled[:-span])) @ (matrix[1:] - matrix[:-1])
    return matrix
