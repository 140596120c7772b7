"""An imposed signal that has gaps or noise, as a Gaussian process in time.

Its third derivative is white, at the level that the evidence favours. Every matrix is then banded, and what remains
unknown of the signal is smooth, so that a few patterns describe it however many frames there are.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from gpgraph.dynamics.timeline import Timeline

_ORDER = 3
_MOST_PATTERNS = 128
_UNSEEN_SMOOTHNESS = 2.0  # in frames, of a signal that is missing throughout
_LEAST_FRAMES = 24
_LEAST_NOISE = 1e-3
_LEVELS_OFF = 0.7
_UNEVEN = 1.5
_ALL_NOISE = 0.5
_LOW = 5
_HIGH = 8
_QUARTILE = 0.6745


class Signal(NamedTuple):
    """``t`` most probable values, and ``k x t`` errors of them for standard normal weights."""

    values: np.ndarray
    patterns: np.ndarray


def inferred(timeline: Timeline, given: np.ndarray, std: np.ndarray, width: np.ndarray) -> Signal:
    """All are in the order of time. Where ``width`` is not 0, ``given`` is only a guess with that error."""
    is_gap = width > 0
    std = np.where(is_gap, width, std)
    free = np.flatnonzero(std > 0)
    steps = timeline.knots / timeline.step
    bends = _differences(steps[:-1], _ORDER, steps[-1] if timeline.is_periodic else None)
    roughness = (bends.T @ bends).tocsc()
    weights = std[free] ** -2.0
    among_free = roughness[free][:, free]
    pull = (roughness @ given)[free]

    def solved(stiffness: float) -> tuple[float, SuperLU, np.ndarray]:
        factor = splu((stiffness * among_free + sp.diags_array(weights)).tocsc())
        change = np.zeros(len(given))
        change[free] = -stiffness * factor.solve(pull)
        misfit = stiffness * np.square(bends @ (given + change)).sum() + weights @ change[free] ** 2
        rank = bends.shape[0] - timeline.is_periodic
        return misfit + np.log(np.abs(factor.U.diagonal())).sum() - rank * np.log(stiffness), factor, change

    if (~is_gap).sum() <= _ORDER:
        _, factor, change = solved(_UNSEEN_SMOOTHNESS ** (2 * _ORDER) * weights.min())
    else:
        _, factor, change = min(map(solved, weights.max() * np.logspace(-4, 12, 33)), key=lambda found: found[0])
    # Subspace iteration, which is exact if there are no more errors than patterns.
    basis = np.random.default_rng(0).standard_normal((len(free), min(len(free), _MOST_PATTERNS)))
    for _ in range(3):
        basis = np.linalg.qr(factor.solve(basis)).Q
    variances, directions = np.linalg.eigh(basis.T @ factor.solve(basis))
    patterns = np.zeros((len(variances), len(given)))
    patterns[:, free] = (basis @ directions * np.sqrt(variances.clip(0))).T
    return Signal(given + change, patterns)


def visible_noise(timeline: Timeline, signals: np.ndarray, is_potential: np.ndarray) -> np.ndarray:
    """The white noise on each of ``k x t`` scaled signals, which are NaN in their gaps; 0 where none shows.

    Differences of a smooth signal shrink as their order rises, and those of noise do not. What comes in bursts or
    steps, or what two potentials share, is no gauge's noise. Nor is there any if nothing is smooth, for then the frames
    do not resolve the signals.
    """
    noise = np.zeros(len(signals))
    if signals.shape[1] < _LEAST_FRAMES:
        return noise
    times = timeline.knots[:-1] / timeline.step
    operators = [unit_differences(times, order) for order in (_LOW, _HIGH)]

    def level(rows: np.ndarray) -> np.ndarray:
        low, high = (_level(each, rows) for each in operators)
        is_even = np.ma.sqrt((np.ma.masked_invalid(operators[1] @ rows.T) ** 2).mean(0)).filled(0.0) < _UNEVEN * high
        return high * ((high > _LEVELS_OFF * low) & (high > _LEAST_NOISE) & is_even)

    noise = level(signals)
    std = np.ma.masked_invalid(signals).std(1).filled(0.0)
    if not (noise < _ALL_NOISE * std).any():
        return 0 * noise
    for row in np.flatnonzero(is_potential & (noise > 0)):
        others = is_potential & (np.arange(len(noise)) != row) & (np.isfinite(signals).mean(1) > 0.9)
        if others.any():
            noise[row] = min(noise[row], level(signals[others] - signals[row]).min())
    return noise


def unit_differences(times: np.ndarray, order: int) -> sp.csr_array:
    """Differences that leave white noise its size."""
    found = _differences(times, order)
    return sp.diags_array(found.power(2).sum(1) ** -0.5) @ found


def _level(operator: sp.csr_array, signals: np.ndarray) -> np.ndarray:
    return np.ma.median(np.ma.masked_invalid(np.abs(operator @ signals.T)), 0).filled(0.0) / _QUARTILE


def _differences(times: np.ndarray, order: int, cycle: float | None = None) -> sp.csr_array:
    """Divided differences, which go round the cycle if there is one."""
    turns, places = np.divmod(np.arange(len(times) + order * (cycle is not None)), len(times))
    at = times[places] + turns * (cycle or 0.0)
    found = sp.eye_array(len(times), format="csr")[places]
    for count in range(1, order + 1):
        found = sp.diags_array(count / (at[count:] - at[:-count])) @ (found[1:] - found[:-1])
    return found
