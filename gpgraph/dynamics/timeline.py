"""Frames at any times, as one cycle of a periodic signal."""

from functools import cached_property

import numpy as np
import scipy
import torch
from torch import Tensor

_MOST_BY_MATRICES = 200  # frames; matrices are quicker than Fourier transforms until then, but quadratic
_WIDE_GAP = 9  # steps; across a narrower gap, the way from the last frame back to the first is steep
_STENCIL = 8  # points of the even grid from which an uneven frame is interpolated


class Timeline:
    """Maps between values at the frames and their Fourier coefficients.

    Uneven frames are resampled on an even grid by a periodic cubic spline. An open run is closed by a short gap.

    Args:
        times: ``t`` distinct times, in any order.
        period: The cycle's duration, or NaN.
        refinement: How much finer than the frames the spline is sampled; half of that for a long run.

    Attributes:
        order: Sorts the frames by time.
        step: The median time between frames.
        cycle: The period, or the duration of an open run with its gap.
        knots: The sorted times since the first, and then the cycle's end.
        rates: ``F`` complex frequencies, the factor of a time derivative.
    """

    def __init__(self, times: Tensor, period: float, refinement: float = 4.0):
        frame_count = len(times)
        self.order = times.argsort()
        self._elapsed = times - times.min()
        elapsed = self._elapsed[self.order].numpy(force=True)
        self.is_periodic = not np.isnan(period)
        self.step = float(np.median(np.diff(elapsed))) if frame_count > 1 else period

        steps = np.diff(elapsed, append=period) if self.is_periodic else np.diff(elapsed)
        self._is_short = frame_count <= _MOST_BY_MATRICES
        self._is_on_grid = self._is_even(steps)
        self._is_whole_grid = self._is_on_grid and self.is_periodic

        self._grid_size = frame_count
        self._points_per_step = 1
        gap = max(0.05 * elapsed[-1], 4 * self.step)
        if self._is_on_grid and not self.is_periodic:  # a gap of whole steps keeps the frames on the grid
            step_count = frame_count - 1 + max(4, frame_count // 20)
            self._points_per_step = 1 if step_count - frame_count >= _WIDE_GAP else 2
            if not self._is_short:
                step_count = scipy.fft.next_fast_len(step_count, real=True)
            self._grid_size = step_count * self._points_per_step
            gap = step_count * steps.mean() - elapsed[-1]
        self.cycle = period if self.is_periodic else elapsed[-1] + gap
        self.knots = np.append(elapsed, self.cycle)
        self._has_steep_gap = self._is_steep(gap)

        if not self._is_on_grid:
            self._grid_size = self._refined_size(refinement)
        frequencies = 2 * torch.pi * torch.arange(self._grid_size // 2 + 1, dtype=torch.float64) / self.cycle
        self.rates = 1j * frequencies

    def spectrum(self, values: Tensor) -> Tensor:
        """The ``k x F`` Fourier coefficients of ``k x t`` values at the frames."""
        values = values[:, self.order]
        if self._is_whole_grid:
            return torch.fft.rfft(values, norm="forward")
        if self._is_short or values.requires_grad:
            return torch.view_as_complex((values @ self._analysis).unflatten(-1, (-1, 2)))
        return torch.fft.rfft(self._resample(values), norm="forward")

    def frames(self, coefficients: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """The ``k x t x ...`` values of ``k x F x ...`` Fourier coefficients at the chosen frames."""
        coefficients = coefficients.movedim(1, -1)
        if self._is_short or len(self._elapsed[rows]) <= _MOST_BY_MATRICES // 4:
            real_and_imaginary = torch.view_as_real(coefficients.resolve_conj().contiguous()).flatten(-2)
            synthesis = self._synthesis[:, rows] if self._is_short else self._synthesis_at(rows)
            return (real_and_imaginary @ synthesis).movedim(-1, 1)

        on_grid = torch.fft.irfft(coefficients, self._grid_size, norm="forward")
        if self._is_on_grid:
            return on_grid[..., self._points_per_step * self.order.argsort()[rows]].movedim(-1, 1)

        places, weights = (part[rows].mT for part in self._stencils)
        by_point = on_grid.flatten(0, -2).mT.contiguous()
        values = sum(by_point[place] * weight[:, None] for place, weight in zip(places, weights, strict=True))
        return torch.as_tensor(values).view(-1, *on_grid.shape[:-1]).movedim(0, 1)

    def _is_even(self, steps: np.ndarray) -> bool:
        return np.allclose(steps, steps.mean(), rtol=1e-4, atol=0)

    def _is_steep(self, gap: float) -> bool:
        return not self.is_periodic and gap < _WIDE_GAP * self.step

    def _refined_size(self, refinement: float) -> int:
        """The number of grid points for uneven frames: odd for matrices, and one that suits the FFT otherwise."""
        frame_count = len(self.order)
        size = min(int(refinement * self.cycle / self.step), 16 * frame_count)
        if self._is_short:
            return size | 1
        return scipy.fft.next_fast_len(max(size // 2, frame_count), real=True)

    def _resample(self, values: Tensor) -> Tensor:
        """``k x t`` values in the order of time, on the even grid."""
        given = values.numpy(force=True).T
        grid = np.arange(self._grid_size) * self.cycle / self._grid_size
        if not self._has_steep_gap:
            spline = scipy.interpolate.CubicSpline(self.knots, np.r_[given, given[:1]], bc_type="periodic")
            return torch.tensor(spline(grid).T)

        # One spline through the gap as well would bend the first frames' intervals towards the last frame.
        # So a quintic Hermite polynomial bridges it.
        spline = scipy.interpolate.CubicSpline(self.knots[:-1], given)
        last = self.knots[-2]
        end_derivatives = [[spline(end, order) for order in range(3)] for end in (last, 0)]
        bridge = scipy.interpolate.BPoly.from_derivatives(self.knots[-2:], end_derivatives)
        return torch.tensor(np.r_[spline(grid[grid <= last]), bridge(grid[grid > last])].T)

    def _synthesis_at(self, rows: Tensor | slice) -> Tensor:
        """The ``2 F x t`` matrix from the coefficients' real and imaginary parts to the chosen frames."""
        waves = 2 * torch.outer(self.rates, self._elapsed[rows]).exp()
        waves[0] /= 2  # the mean has no conjugate
        if self._grid_size % 2 == 0:
            waves[-1] /= 2  # nor has the Nyquist frequency
        return torch.stack([waves.real, -waves.imag], 1).flatten(0, 1)

    @cached_property
    def _synthesis(self) -> Tensor:
        return self._synthesis_at(slice(None))

    @cached_property
    def _analysis(self) -> Tensor:
        """The ``t x 2 F`` matrix from sorted frames to the coefficients' real and imaginary parts."""
        identity = torch.eye(len(self.order), dtype=torch.float64)
        spectra = torch.fft.rfft(self._resample(identity), norm="forward")
        return torch.view_as_real(spectra).flatten(1)

    @cached_property
    def _stencils(self) -> tuple[Tensor, Tensor]:
        """The grid points from which each frame is interpolated, and their weights."""
        grid = np.arange(self._grid_size + 1) * self.cycle / self._grid_size
        points = self._elapsed.numpy(force=True)
        return stencils(grid, points, nearest_knots(grid, points, _STENCIL))


def nearest_knots(knots: np.ndarray, points: np.ndarray, width: int) -> np.ndarray:
    """The ``points x width`` numbers of the knots around each point. They are counted on past either end."""
    return np.searchsorted(knots, points, "right")[:, None] + np.arange(width) - width // 2


def stencils(knots: np.ndarray, points: np.ndarray, near: np.ndarray) -> tuple[Tensor, Tensor]:
    """Lagrange interpolation in a cycle that ends at the last knot: the ``near`` knots' places, and their weights."""
    turns, places = np.divmod(near, len(knots) - 1)
    weights = lagrange(knots[places] + turns * knots[-1], points)
    return torch.tensor(places), torch.tensor(weights)


def lagrange(knots: np.ndarray, points: np.ndarray) -> np.ndarray:
    r"""The weights :math:`\prod_{j \ne i} (x - x_j) / (x_i - x_j)` of each point's row of ``points x width`` knots."""
    is_diagonal = np.eye(knots.shape[1], dtype=bool)
    spacings = knots[:, :, None] - knots[:, None] + is_diagonal
    factors = (points[:, None] - knots)[:, None] / spacings
    return np.where(is_diagonal, 1.0, factors).prod(-1)
