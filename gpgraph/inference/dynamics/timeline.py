"""Frames at any times, as one cycle of a periodic signal."""

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from gpgraph.base.errors import InputError

_LEAST_FRAMES = 4
_REFINEMENT = 4


class Timeline:
    """Maps between frames and Fourier coefficients.

    Uneven frames are interpolated by a periodic spline. A stretch without a period is closed by a short gap. What
    happens in the gap is unknown, and amounts to one kick on each edge, which sets its starting flux.

    Args:
        times: ``t`` distinct times, in any order.
        period: The cycle's duration, or NaN.

    Attributes:
        rates: ``F`` complex frequencies, the factor of a time derivative.
        kick: The ``F`` coefficients of a unit impulse in the gap, or None.
    """

    def __init__(self, times: Tensor, period: float):
        if len(times) < _LEAST_FRAMES:
            raise InputError(f"A time series needs at least {_LEAST_FRAMES} frames, not {len(times)}.")
        self._order = times.argsort()
        elapsed = (times[self._order] - times.min()).numpy(force=True)
        step, is_periodic = float(np.median(np.diff(elapsed))), not np.isnan(period)
        gap = max(0.05 * elapsed[-1], 4 * step)
        self.cycle = period if is_periodic else elapsed[-1] + gap
        self._knots, self._size = np.append(elapsed, self.cycle), len(times)
        self._is_even = is_periodic and np.allclose(np.diff(self._knots), self.cycle / len(times), rtol=1e-4)
        if not self._is_even:
            self._size = min(int(_REFINEMENT * self.cycle / step), 16 * len(times)) | 1
        frequencies = 2 * torch.pi * torch.arange(self._size // 2 + 1, dtype=torch.float64) / self.cycle
        self.rates = 1j * frequencies
        self.kick = None
        if not is_periodic:
            self.kick = (-self.rates * (self.cycle - gap / 2) - (frequencies * gap / 9) ** 2 / 2).exp() / self.cycle
        # The frames' values are the real part of this matrix times the coefficients.
        self._synthesis = 2 * torch.outer(times - times.min(), self.rates).exp()
        self._synthesis[:, [0, -1] if self._size % 2 == 0 else 0] /= 2

    def spectrum(self, values: Tensor) -> Tensor:
        """``k x t`` values to ``k x F`` coefficients."""
        values = values[:, self._order]
        if not self._is_even:
            spline = CubicSpline(
                self._knots, torch.cat([values, values[:, :1]], 1).numpy(force=True), axis=1, bc_type="periodic"
            )
            values = torch.tensor(spline(np.arange(self._size) * self.cycle / self._size))
        return torch.fft.rfft(values, norm="forward")

    def frames(self, coefficients: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        """``k x F x ...`` coefficients to ``k x t x ...`` values at the chosen frames."""
        synthesis = self._synthesis[rows]
        parts = torch.cat([coefficients.real, coefficients.imag], 1)
        return torch.einsum("tf,kf...->kt...", torch.cat([synthesis.real, -synthesis.imag], 1), parts)
