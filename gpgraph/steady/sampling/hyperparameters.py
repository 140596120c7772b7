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
# in the logarithm
_FIRST_STEP = 0.15
_PROBE = 3.0
_FURTHEST = 20.0
_DEEPEST = 6.0  # in log density
_SHARES_OF_A_FALL = (1.0, 0.3, 0.0)
_MOST_ENTRIES = 6  # a parameter with more has one for each edge, and they average out


class _Variance(NamedTuple):
    parameter: Parameter
    place: int
    constraint: Interval
    is_in_logs: bool  # whether its prior is a density of the logarithm

    @property
    def log_value(self) -> float:
        return float(self.constraint.transform(self.parameter.view(-1)[self.place]).log())

    def assign(self, log_value: float) -> None:
        self.parameter.view(-1)[self.place] = self.constraint.inverse_transform(
            self.parameter.new_tensor(log_value).exp()
        )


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
        modules: Hold the parameters.
        log_density: The log evidence and the log prior at their present values.
        read: Reads them.
        count: How many draws.
        rng: Their source.
    """
    entries = [entry for module in modules for entry in _entries(module)]
    fitted = [entry.parameter.clone() for entry in entries]

    def restore() -> None:
        for entry, value in zip(entries, fitted, strict=True):
            entry.parameter.copy_(value)

    try:
        top = log_density()
        columns = []
        for entry in entries:
            columns.append(_quantiles(entry, lambda: np.subtract(log_density(), top), rng.shares(count)))
            restore()
        found = []
        start = np.array([entry.log_value for entry in entries])
        for moves in np.reshape(columns, (-1, count)).T - start:
            for share in _SHARES_OF_A_FALL:
                for entry, log_value in zip(entries, start + np.maximum(moves, share * moves), strict=True):
                    entry.assign(log_value)
                if not share or (moves < 0).sum() < 2 or log_density()[0] > top[0] - _DEEPEST:
                    break
            found.append(read())
        return found
    finally:
        restore()


def _entries(module: Module) -> Iterator[_Variance]:
    for name, parameter in module.named_parameters(recurse=False):
        constraint = getattr(module, f"{name}_constraint", None)
        if parameter.requires_grad and constraint is not None and parameter.numel() <= _MOST_ENTRIES:
            prior = getattr(module, f"{name.removeprefix('raw_')}_prior", None)
            is_in_logs = prior is None or isinstance(prior, NormalPrior)
            yield from (_Variance(parameter, place, constraint, is_in_logs) for place in range(parameter.numel()))
    for child in module.children():
        if isinstance(child, Module) and not isinstance(child, Kernel):
            yield from _entries(child)


def _quantiles(entry: _Variance, rise: Callable[[], np.ndarray], shares: np.ndarray) -> np.ndarray:
    start = entry.log_value
    bounds = entry.constraint.lower_bound, entry.constraint.upper_bound
    low, high = np.log(np.clip([float(bound) for bound in bounds], 1e-300, 1e300)) + np.array([1e-6, -1e-6])
    points = {start: 0.0}
    entry.assign(min(start + _PROBE, high) if start < high - 1 else start - 1)
    if abs(rise()[0]) < 1e-9:  # the model does not use it, or the readings do not see it
        return np.full_like(shares, start)
    for sign in (-1, 1):
        step = _FIRST_STEP
        while step < _FURTHEST and (place := float(np.clip(start + sign * step, low, high))) not in points:
            entry.assign(place)
            points[place] = max(rise().sum() + (0 if entry.is_in_logs else place - start), -10 * _DEEPEST)
            if points[place] < max(points.values()) - _DEEPEST:
                break
            step *= 2 if points[place] < -0.1 else 3
    places = sorted(points)
    grid = np.linspace(places[0], places[-1], 1001)
    density = np.exp(
        scipy.interpolate.PchipInterpolator(places, [points[place] - max(points.values()) for place in places])(grid)
    )
    return np.interp(shares, (density.cumsum() - density / 2) / density.sum(), grid)
