"""Frames at any times, as one cycle of a periodic signal."""

from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor

_MOST_BY_MATRICES = 200  # frames; matrices are quicker than Fourier transforms until then, but quadratic
_WIDE_GAP = 9  # steps
_STENCIL = 8


class Timeline:
    """Maps between frames and Fourier coefficients.

    Uneven frames are interpolated by a periodic spline. A stretch without a period is closed by a short gap.

    Args:
        times: ``t`` distinct times, in any order.
        period: The cycle's duration, or NaN.
        refinement: How much finer than the frames the spline is sampled; half of that for a long run.

    Attributes:
        order: Sorts the frames by time.
        knots: The sorted times since the first, and then the cycle's end.
        rates: ``F`` complex frequencies, the factor of a time derivative.
    """

    def __init__(self, times: Tensor, period: float, refinement: float = 4.0):
        self.order = times.argsort()
        self._elapsed = times - times.min()
        elapsed = self._elapsed[self.order].numpy(force=True)
        self.is_periodic = not np.isnan(period)
        self.step = float(np.median(np.diff(elapsed))) if len(times) > 1 else period
        self._is_short = len(times) <= _MOST_BY_MATRICES
        self._size = len(times)
        self._between = 1
        gap = max(0.05 * elapsed[-1], 4 * self.step)
        steps = np.diff(elapsed, append=period) if self.is_periodic else np.diff(elapsed)
        self._is_on_grid = self._is_even(steps)
        if self._is_on_grid and not self.is_periodic:
            count = len(times) - 1 + max(4, len(times) // 20)
            self._between = 1 if count - len(times) >= _WIDE_GAP else 2
            count = count if self._is_short else scipy.fft.next_fast_len(count, real=True)
            self._size = count * self._between
            gap = count * steps.mean() - elapsed[-1]
        self.cycle = period if self.is_periodic else elapsed[-1] + gap
        self.knots = np.append(elapsed, self.cycle)
        self._is_whole = self._is_on_grid and self.is_periodic
        if not self._is_on_grid:
            size = min(int(refinement * self.cycle / self.step), 16 * len(times))
            self._size = size | 1 if self._is_short else scipy.fft.next_fast_len(max(size // 2, len(times)), real=True)
        self._has_steep_gap = self._is_steep(gap)
        frequencies = 2 * torch.pi * torch.arange(self._size // 2 + 1, dtype=torch.float64) / self.cycle
        self.rates = 1j * frequencies

    def spectrum(self, values: Tensor) -> Tensor:
        """``k x t`` values to ``k x F`` coefficients."""
        values = values[:, self.order]
        if not self._is_whole and (self._is_short or values.requires_grad):
            return torch.view_as_complex((values @ self._analysis).unflatten(-1, (-1, 2)))
        return torch.fft.rfft(values if self._is_whole else self._resample(values), norm="forward")

    def frames(self, coefficients: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """``k x F x ...`` coefficients to ``k x t x ...`` values at the chosen frames."""
        coefficients = coefficients.movedim(1, -1)
        if self._is_short or len(self._elapsed[rows]) <= _MOST_BY_MATRICES // 4:
            parts = torch.view_as_real(coefficients.resolve_conj().contiguous()).flatten(-2)
            return (parts @ (self._synthesis[:, rows] if self._is_short else self._waves(rows))).movedim(-1, 1)
        values = torch.fft.irfft(coefficients, self._size, norm="forward")
        if self._is_on_grid:
            return values[..., self._between * self.order.argsort()[rows]].movedim(-1, 1)
        places, weights = (part[rows] for part in self._stencils)
        grid = values.flatten(0, -2).mT.contiguous()
        found = sum(grid[place] * weight[:, None] for place, weight in zip(places.mT, weights.mT, strict=True))
        return torch.as_tensor(found).view(-1, *values.shape[:-1]).movedim(0, 1)

    def _is_even(self, steps: np.ndarray) -> bool:
        return np.allclose(steps, steps.mean(), 1e-4, 0)

    def _is_steep(self, gap: float) -> bool:
        return not self.is_periodic and gap < _WIDE_GAP * self.step

    def _resample(self, values: Tensor) -> Tensor:
        given = values.numpy(force=True).T
        grid = np.arange(self._size) * self.cycle / self._size
        if not self._has_steep_gap:
            return torch.tensor(
                scipy.interpolate.CubicSpline(self.knots, np.r_[given, given[:1]], bc_type="periodic")(grid).T
            )
        # One spline through the gap as well would bend the first frames' intervals towards the last frame.
        spline = scipy.interpolate.CubicSpline(self.knots[:-1], given)
        last = self.knots[-2]
        bridge = scipy.interpolate.BPoly.from_derivatives(
            self.knots[-2:], [[spline(end, order) for order in range(3)] for end in (last, 0)]
        )
        return torch.tensor(np.r_[spline(grid[grid <= last]), bridge(grid[grid > last])].T)

    def _waves(self, rows: Tensor | slice) -> Tensor:
        """The ``2 F x t`` weights of the coefficients' real and imaginary parts."""
        waves = 2 * torch.outer(self.rates, self._elapsed[rows]).exp()
        waves[[0, -1] if self._size % 2 == 0 else 0] /= 2
        return torch.stack([waves.real, -waves.imag], 1).flatten(0, 1)

    @cached_property
    def _synthesis(self) -> Tensor:
        return self._waves(slice(None))

    @cached_property
    def _analysis(self) -> Tensor:
        spectra = torch.fft.rfft(self._resample(torch.eye(len(self.order), dtype=torch.float64)), norm="forward")
        return torch.view_as_real(spectra).flatten(1)

    @cached_property
    def _stencils(self) -> tuple[Tensor, Tensor]:
        grid = np.arange(self._size + 1) * self.cycle / self._size
        points = self._elapsed.numpy(force=True)
        return stencils(grid, points, nearest_knots(grid, points, _STENCIL))


def nearest_knots(knots: np.ndarray, points: np.ndarray, width: int) -> np.ndarray:
    """The numbers of so many for each point. They are counted on past either end."""
    return np.searchsorted(knots, points, "right")[:, None] + np.arange(width) - width // 2


def stencils(knots: np.ndarray, points: np.ndarray, near: np.ndarray) -> tuple[Tensor, Tensor]:
    """For Lagrange's interpolation in a cycle that ends at the last knot: the ``near`` knots' places, and weights."""
    turns, places = np.divmod(near, len(knots) - 1)
    return torch.tensor(places), torch.tensor(lagrange(knots[places] + turns * knots[-1], points))


def lagrange(at: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The weights of each point's own knots."""
    is_own = np.eye(at.shape[1], dtype=bool)
    factors = (points[:, None] - at)[:, None] / (at[:, :, None] - at[:, None] + is_own)
    return np.where(is_own, 1.0, factors).prod(-1)
