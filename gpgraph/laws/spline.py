"""The kernel's part of the laws as a finite sum of functions, for laws that are drawn and not averaged."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.kernel import EdgeKernel
from gpgraph.laws.law_table import LEAST_DROP
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.posterior_mean import Laws
from gpgraph.utils import lu
from gpgraph.utils.devices import as_array
from gpgraph.utils.random_numbers import RandomNumbers

_KNOTS = {1: 37, 2: 15}  # along each axis, by the number of ends
_SPACING = {1: 0.15, 2: 0.27}  # of the knots in asinh(input / _EVEN), by the number of ends
_EVEN = 2.0  # up to this many RMS inputs, the knots are about evenly spaced
_LOG_SPACING = 0.42  # for a residual on the logarithm, whose knots are even only up to LEAST_DROP
_LEAST_SIZE = 0.02  # of the largest function's size, above which a function is kept for the sake of extrapolation
_MOST_FALL = 0.8  # the fraction of the mean's rise that the residual may take back
_ROUNDING = 1e-6  # of an edge's largest eigenfunction: the size below which one is rounding error
_NO_LIMIT = -1e100  # as the least increment of a spline


class KernelSplines:
    """Cubic B-splines through the leading eigenfunctions of each edge's kernel: a truncated Karhunen-Loeve expansion.

    Standard normal weights on these functions give the kernel's prior.

    A spline costs the same to evaluate whatever the kernel is, and is constant beyond twelve RMS inputs. On a passive
    edge it is the log of a factor on the mean: the same law to first order, but one that cannot flow uphill. Where the
    fitted law rises, a fall of the spline is softly limited, so that the drawn ones rise too and have one flow.

    Args:
        edges: Gives the kernel.
        laws: As fitted.
        negligible: The size, relative to an edge's RMS flux, of a function that no reading could show.

    Attributes:
        is_relative: Which edges' splines are such logs. The others' are fluxes.
        fitted: The ``E x rank`` weights of the fitted laws, to first order.
    """

    _count: int  # of knots along each axis
    _centre: Tensor  # each edge's input at its middle knot
    _scale: Tensor  # each edge's unit of input, within the asinh
    _spacing: Tensor  # of each edge's knots, in that asinh

    def __init__(self, edges: EdgeGP, laws: Laws, negligible: float):
        kernel = edges.covar_module
        knots = self._place_knots(edges)
        eigenvectors, sizes = _leading_eigenfunctions(kernel, knots, negligible)
        fitted_residuals = laws.evaluate(knots)[1]
        turn = _canonical_turn(eigenvectors * sizes)
        is_resolved = sizes > _ROUNDING * sizes[..., -1:]  # an edge may need fewer functions than the others
        self.fitted = (fitted_residuals.unsqueeze(1) @ (eigenvectors / sizes * is_resolved) @ turn)[:, 0]

        # Readings that insist on an uphill flow, as through an undeclared pump, get it.
        trained = laws(edges.inputs)
        is_downhill = (trained.fluxes * edges.inputs[..., 0]).sum(-1) >= 0
        is_pinned = kernel.pinned & is_downhill & isinstance(edges.mean_module, PowerLawMean)
        self.is_relative = kernel.on_log | is_pinned

        # A spline's coefficients are sums of increments, outwards from 0, so that its fall can be limited.
        values = eigenvectors * sizes @ turn
        mean = edges.mean_module(knots)
        self._sums = torch.eye(knots.shape[1]).to(knots)
        self._least_increments = torch.full_like(mean, _NO_LIMIT)
        if self.is_relative.any():
            values = _relative_to_mean(values, mean, edges).where(is_pinned[:, None, None], values)
            is_rising = self.is_relative & (trained.slopes > 0).flatten(1).all(-1)
            self._sums = _outward_sums(self._count).to(knots)
            self._least_increments = _least_increments(knots, mean, is_rising)

        # Interpolation: the increments with which the splines pass through each function's values at the knots.
        at_knots = torch.eye(self._count).to(knots)
        at_knots[1:-1] = (at_knots[:-2] + 4 * at_knots[1:-1] + at_knots[2:]) / 6
        on_grid = reduce(torch.kron, [at_knots] * kernel.ends)
        self._increments = lu.inverse(on_grid @ self._sums) @ values

    def coefficients(self, weights: Tensor) -> Tensor:
        """The B-splines' ``E x D x G`` coefficients for ``D x E x rank`` weights."""
        increments, half, beyond = self._unlimited(weights)
        if beyond is not None:
            increments = increments.addcmul_(half * beyond, beyond / (1 + beyond), value=-1)
        return increments @ self._sums.mT

    def freedom(self, weights: Tensor) -> Tensor | None:
        """The ``E x D x G`` derivatives of the limited increments in the unlimited ones; None if all are 1."""
        beyond = self._unlimited(weights)[2]
        return None if beyond is None else (1 + beyond).square_().reciprocal_()

    def _unlimited(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """The increments, half their limits, and how far they are beyond that, where they bend; None if none is."""
        increments = weights.transpose(0, 1) @ self._increments.mT
        half = self._least_increments.unsqueeze(1) / 2
        if not (increments.amin(1, keepdim=True) < half).any():
            return increments, half, None
        return increments, half, (increments / half - 1).clamp_min_(0)

    def tabulated(self, coefficients: Tensor) -> dict[str, Any]:
        """The fields of a ``LawTable`` that describe the residual, for ``E x D x G`` coefficients."""
        return {
            "on_log": as_array(self.is_relative),
            "input_scale": as_array(self._scale[:, 0, 0]),
            "spacing": as_array(self._spacing[:, 0, 0]),
            "splines": as_array(coefficients),
        }

    def __call__(self, x: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """``E x D x t`` values and their gradients, at ``E x D x t x ends`` inputs."""
        first, within, slopes = self._locate(x)

        def from_axis(axis: int, offset: int) -> list[Tensor]:
            """The value, then the derivatives along this axis and the later ones."""
            if axis == x.shape[-1]:
                return [coefficients[..., offset:].gather(-1, first)]
            at_four_knots = [from_axis(axis + 1, offset * self._count + knot) for knot in range(4)]
            interpolated = [_cubic(within[..., axis], *part) for part in zip(*at_four_knots, strict=True)]
            value, along_this_axis = interpolated[0]
            along_later_axes = [derivative for derivative, _ in interpolated[1:]]
            return [value, along_this_axis, *along_later_axes]

        value, *derivatives = from_axis(0, 0)
        return value, torch.stack(derivatives, -1) * slopes

    def features(self, x: Tensor, freedom: Tensor | None) -> Tensor:
        """The values' ``E x D x t x rank`` derivatives in the weights, for a :meth:`freedom`."""
        first, within, _ = self._locate(x)

        # The B-splines that are not 0 at each input: four, or with two axes their sixteen products.
        by_axis, _ = _cubic(within.unsqueeze(-1), *torch.eye(4).to(x))
        offsets = torch.arange(4, device=x.device)
        if x.shape[-1] == 1:
            nonzero = by_axis[..., 0, :]
        else:
            offsets = (self._count * offsets.unsqueeze(-1) + offsets).flatten()
            nonzero = (by_axis[..., 0, :, None] * by_axis[..., 1, None, :]).flatten(-2)
        by_coefficient = x.new_zeros(*first.shape, len(self._sums))
        by_coefficient.scatter_(-1, first.unsqueeze(-1) + offsets, nonzero)

        if freedom is None:
            return (by_coefficient.flatten(1, 2) @ (self._sums @ self._increments)).unflatten(1, x.shape[1:3])
        by_increment = (by_coefficient @ self._sums).mul_(freedom.unsqueeze(2))
        return (by_increment.flatten(1, 2) @ self._increments).unflatten(1, x.shape[1:3])

    def _place_knots(self, edges: EdgeGP) -> Tensor:
        """Set up each edge's grid, which is even in the asinh of the input. Returns its ``E x G x ends`` knots."""
        kernel = edges.covar_module
        ends = kernel.ends
        on_log = kernel.on_log[:, None, None]
        rms = kernel.input_scale[:, None, None]
        self._count = _KNOTS[ends]
        self._spacing = torch.full_like(on_log, _SPACING[ends], dtype=torch.float64).masked_fill(on_log, _LOG_SPACING)
        self._scale = (LEAST_DROP * rms).where(on_log, _EVEN * rms)
        # End potentials have no natural zero, as a drop has.
        self._centre = torch.zeros_like(rms) if ends == 1 else edges.inputs[..., :ends].mean(1, keepdim=True)

        line = torch.arange(self._count).to(edges.inputs) - self._count // 2
        grid = torch.cartesian_prod(*[line] * ends).view(-1, ends)
        return self._centre + self._scale * torch.sinh(self._spacing * grid)

    def _locate(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first B-spline that is not 0 at each input, the place within its cell, and that place's derivative."""
        scale = self._scale.unsqueeze(1)
        spacing = self._spacing.unsqueeze(1)
        relative = ((x - self._centre.unsqueeze(1)) / scale).clamp(-1e4, 1e4)
        root = (1 + relative.square()).sqrt()
        asinh = (relative + root).log()  # torch's own is far slower
        unclamped = asinh / spacing + (self._count // 2 - 1)
        position = unclamped.nan_to_num(0.0).clamp(0, self._count - 3)

        cell = position.detach().floor().clamp_max(self._count - 4)
        first = cell[..., 0] if x.shape[-1] == 1 else self._count * cell[..., 0] + cell[..., 1]
        is_inside = position == unclamped
        return first.long(), position - cell, is_inside / (spacing * scale * root)


def _leading_eigenfunctions(kernel: EdgeKernel, knots: Tensor, negligible: float) -> tuple[Tensor, Tensor]:
    """The kernel's ``E x G x rank`` eigenvectors at the knots, and the ``E x 1 x rank`` roots of their eigenvalues."""
    stateless = kernel.unit / kernel.amplitude(knots)  # the state's factor is applied to each draw's values
    variances, eigenvectors = torch.linalg.eigh(kernel.forward(knots, knots, gains=(stateless, stateless)))
    sizes = variances.clamp_min(1e-300).sqrt()

    relative_sizes = (sizes / kernel.unit).amax(0)
    threshold = min(negligible, _LEAST_SIZE * float(relative_sizes[-1]))
    rank = max(1, int((relative_sizes > threshold).sum()))
    return eigenvectors[..., -rank:], sizes[:, None, -rank:]


def _canonical_turn(functions: Tensor) -> Tensor:
    """A rotation of the weights that undoes the signs which a library happens to give, so a seed gives one draw."""
    fixed = RandomNumbers([0]).normal(*functions.shape[-2:])
    left, _, right = torch.linalg.svd(functions.mT @ fixed)
    return left @ right


def _relative_to_mean(values: Tensor, mean: Tensor, edges: EdgeGP) -> Tensor:
    """``E x G x rank`` fluxes at the knots as fractions of the mean, scaled to have the RMS flux at the RMS drop."""
    kernel = edges.covar_module
    unit = kernel.output_scale.unsqueeze(-1) * mean / edges.mean_module(kernel.input_scale[:, None, None])
    fractions = values / unit.unsqueeze(-1)
    middle = values.shape[1] // 2  # where both are 0
    fractions[:, middle] = (fractions[:, middle - 1] + fractions[:, middle + 1]) / 2
    return fractions


def _outward_sums(count: int) -> Tensor:
    """The ``count x count`` mask whose row for a knot picks all from the middle one out to that knot."""
    place = torch.arange(count) - count // 2
    is_same_side = place * place[:, None] >= 0
    return is_same_side & (place.abs() <= place.abs()[:, None])


def _least_increments(knots: Tensor, mean: Tensor, is_rising: Tensor) -> Tensor:
    """The ``E x G`` limits, from the next knot inwards, that keep the rising laws from falling."""
    count = knots.shape[1]
    place = torch.arange(count) - count // 2
    inward = torch.arange(count) - place.sign()
    least_rise = 0.05 * (knots / knots[:, inward])[..., 0].log()
    rise = (mean / mean[:, inward]).log().fmax(least_rise)
    is_limited = is_rising.unsqueeze(-1) & (place.abs() > 1)
    return (-_MOST_FALL * rise).where(is_limited, _NO_LIMIT)


def _cubic(t: Tensor, before: Tensor, left: Tensor, right: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
    """The sum of four uniform cubic B-splines with these coefficients at ``t`` in [0, 1], and its derivative."""
    slope = (right - before) / 2
    bend = (right + before).sub(left, alpha=2)
    twist = (after - before).sub(right - left, alpha=3) * t

    # left + bend / 6 + t (slope + t (bend + twist / 3) / 2), in fused operations.
    secant = slope.addcmul(t, bend.add(twist, alpha=1 / 3), value=0.5)
    value = left.add(bend, alpha=1 / 6).addcmul(t, secant)
    derivative = slope.addcmul(t, bend.add(twist, alpha=0.5))
    return value, derivative
