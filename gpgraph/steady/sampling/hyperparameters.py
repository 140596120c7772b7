"""Drawing the learned variances, so that bands allow for how little a few snapshots tell of them."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import scipy
import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import NormalPrior
from torch.nn import Parameter

from gpgraph.utils.random_numbers import RandomNumbers

T = TypeVar("T")

_FIRST_STEP = 0.3  # along a slice, in the logarithm of a variance
_PROBE = 3.0  # a step in that logarithm, to see whether the evidence depends on it at all
_FURTHEST = 20.0  # from the fitted value, in that logarithm
_DEEPEST = 6.0  # a fall in log density, beyond which a value is ruled out
_FALL_FRACTIONS = (1.0, 0.3, 0.0)  # of a draw's falls, which are tried in turn
_MOST_ENTRIES = 6  # a parameter with more has one for each edge, and they average out


class _Variance(NamedTuple):
    """One entry of a raw parameter whose constrained value is a variance or a standard deviation.

    Attributes:
        parameter: The raw parameter.
        place: The entry's index in the flattened parameter.
        constraint: The map from the raw value.
        is_in_logs: Whether its prior is a density of the logarithm.
    """

    parameter: Parameter
    place: int
    constraint: Interval
    is_in_logs: bool

    @property
    def log_value(self) -> float:
        return float(self.constraint.transform(self.parameter.view(-1)[self.place]).log())

    def assign(self, log_value: float) -> None:
        value = self.parameter.new_tensor(log_value).exp()
        self.parameter.view(-1)[self.place] = self.constraint.inverse_transform(value)


@torch.no_grad()
def under_draws(
    modules: Sequence[Module],
    log_density: Callable[[], tuple[float, float]],
    read: Callable[[], T],
    count: int,
    rng: RandomNumbers,
) -> list[T]:
    """What ``read`` gives under each draw of the modules' variances, which are then put back.

    Each variance is drawn from its own slice of ``log_density`` through the fitted values. Such a slice is flat on one
    side and falls off a cliff on the other, which no normal can stand for. Variances that stand in for each other may
    each vanish, but not all at once, so where the evidence rules a draw out, its falls are shortened.

    Args:
        modules: The modules that hold the variances.
        log_density: Gives the log evidence and the log prior at the variances' present values.
        read: Gives what is wanted of a draw, from the variances' present values.
        count: How many draws.
        rng: The source of their randomness.
    """
    variances = [variance for module in modules for variance in _variances(module)]
    fitted = [variance.parameter.clone() for variance in variances]

    def restore() -> None:
        for variance, value in zip(variances, fitted, strict=True):
            variance.parameter.copy_(value)

    try:
        at_fitted = log_density()

        def rise() -> np.ndarray:
            return np.subtract(log_density(), at_fitted)

        # Latin hypercube sampling: each variance takes one quantile from each of ``count`` equal strata.
        quantiles = []
        for variance in variances:
            quantiles.append(_quantiles(variance, rise, rng.shares(count)))
            restore()
        start = np.array([variance.log_value for variance in variances])
        all_moves = np.reshape(quantiles, (-1, count)).T - start

        results = []
        for moves in all_moves:
            has_several_falls = (moves < 0).sum() >= 2
            for fraction in _FALL_FRACTIONS:
                log_values = start + np.maximum(moves, fraction * moves)
                for variance, log_value in zip(variances, log_values, strict=True):
                    variance.assign(log_value)
                if fraction == 0 or not has_several_falls or log_density()[0] > at_fitted[0] - _DEEPEST:
                    break
            results.append(read())
        return results
    finally:
        restore()


def _variances(module: Module) -> Iterator[_Variance]:
    """The entries of the learned, constrained parameters of a module and of its children, but for kernels."""
    for name, parameter in module.named_parameters(recurse=False):
        constraint = getattr(module, f"{name}_constraint", None)
        if parameter.requires_grad and constraint is not None and parameter.numel() <= _MOST_ENTRIES:
            prior = getattr(module, f"{name.removeprefix('raw_')}_prior", None)
            is_in_logs = prior is None or isinstance(prior, NormalPrior)
            yield from (_Variance(parameter, place, constraint, is_in_logs) for place in range(parameter.numel()))
    for child in module.children():
        if isinstance(child, Module) and not isinstance(child, Kernel):
            yield from _variances(child)


def _quantiles(variance: _Variance, rise: Callable[[], np.ndarray], probabilities: np.ndarray) -> np.ndarray:
    """Quantiles of a variance's logarithm along its slice, by inverting a numerical distribution function.

    ``rise`` gives the log evidence and the log prior, less their fitted values. The variance is left changed.
    """
    start = variance.log_value
    bounds = [float(variance.constraint.lower_bound), float(variance.constraint.upper_bound)]
    low, high = np.log(np.clip(bounds, 1e-300, 1e300)) + np.array([1e-6, -1e-6])

    variance.assign(min(start + _PROBE, high) if start < high - 1 else start - 1)
    if abs(rise()[0]) < 1e-9:  # the model does not use it, or the readings do not see it
        return np.full_like(probabilities, start)

    log_densities = _step_out(variance, rise, start, low, high)
    places = sorted(log_densities)
    peak = max(log_densities.values())
    interpolant = scipy.interpolate.PchipInterpolator(places, [log_densities[place] - peak for place in places])

    grid = np.linspace(places[0], places[-1], 1001)
    density = np.exp(interpolant(grid))
    cumulative = (density.cumsum() - density / 2) / density.sum()
    return np.interp(probabilities, cumulative, grid)


def _step_out(
    variance: _Variance, rise: Callable[[], np.ndarray], start: float, low: float, high: float
) -> dict[float, float]:
    """The log density of a variance's logarithm by place, in growing steps to both sides until it has fallen far."""
    log_densities = {start: 0.0}
    for sign in (-1, 1):
        step = _FIRST_STEP
        while step < _FURTHEST:
            place = float(np.clip(start + sign * step, low, high))
            if place in log_densities:  # it is held at a bound
                break
            variance.assign(place)
            log_jacobian = 0 if variance.is_in_logs else place - start
            log_densities[place] = max(rise().sum() + log_jacobian, -10 * _DEEPEST)
            if log_densities[place] < max(log_densities.values()) - _DEEPEST:
                break
            step *= 2 if log_densities[place] < -0.3 else 4
    return log_densities
