"""The kernel's part of the laws as a finite sum of functions, for laws that are drawn and not averaged."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from gpgraph.laws.gp import EdgeGP
from gpgraph.laws.law_table import LEAST_DROP
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.posterior_mean import Laws
from gpgraph.utils import lu
from gpgraph.utils.devices import as_array

# By the number of ends: the knots along each axis, and their spacing in asinh(input / _EVEN).
_KNOTS = {1: 37, 2: 15}
_SPACING = {1: 0.15, 2: 0.27}
_EVEN = 2.0  # up to this many RMS inputs, the knots are about evenly spread
_LOG_SPACING = 0.42  # for a residual on the logarithm, whose knots are even only up to LEAST_DROP
_LEAST_SHARE = 0.02  # of the first function's size, above which a function is kept for the sake of extrapolation
_MOST_FALL = 0.8  # the share of the mean's rise that the residual may take back


class KernelSplines:
    """Cubic splines through each edge's principal functions, so that standard normal weights give the kernel's prior.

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

    def __init__(self, edges: EdgeGP, laws: Laws, negligible: float):
        kernel = edges.covar_module
        ends = edges.covar_module.ends
        on_log = kernel.on_log[:, None, None]
        self.count = _KNOTS[ends]
        self.spacing = torch.full_like(on_log, _SPACING[ends], dtype=torch.float64).masked_fill(on_log, _LOG_SPACING)
        rms = kernel.input_scale[:, None, None]
        self.scale = (LEAST_DROP * rms).where(on_log, _EVEN * rms)
        self.centre = edges.inputs[..., :ends].mean(1, keepdim=True) * (ends - 1)
        line = torch.arange(self.count).to(edges.inputs) - self.count // 2
        knots = self.centre + self.scale * torch.sinh(
            self.spacing * torch.cartesian_prod(*[line] * ends).view(-1, ends)
        )
        stateless = kernel.unit / kernel.amplitude(knots)  # the state's factor is applied to each draw's values
        variances, shapes = torch.linalg.eigh(kernel.forward(knots, knots, gains=(stateless, stateless)))
        sizes = variances.clamp_min(1e-300).sqrt()
        typical = (sizes / kernel.unit).amax(0)
        rank = max(1, int((typical > min(negligible, _LEAST_SHARE * float(typical[-1]))).sum()))
        shapes = shapes[..., -rank:]
        sizes = sizes[:, None, -rank:]
        mean = edges.mean_module(knots)
        self.fitted = (laws.evaluate(knots)[1].unsqueeze(1) @ (shapes / sizes))[:, 0]

        # Readings that insist on an uphill flow, as through an undeclared pump, get it.
        trained = laws(edges.inputs)
        is_downhill = (trained.fluxes * edges.inputs[..., 0]).sum(-1) >= 0
        is_pinned = kernel.pinned & is_downhill & isinstance(edges.mean_module, PowerLawMean)
        self.is_relative = kernel.on_log | is_pinned
        values = shapes * sizes
        self._sums = torch.eye(knots.shape[1]).to(line)
        self._least = torch.full_like(mean, -1e100)
        if self.is_relative.any():
            zero = self.count // 2
            place = torch.arange(self.count) - self.count // 2
            unit = kernel.output_scale.unsqueeze(-1) * mean / edges.mean_module(rms)
            shares = values / unit.unsqueeze(-1)
            shares[:, zero] = (shares[:, zero - 1] + shares[:, zero + 1]) / 2
            values = shares.where(is_pinned[:, None, None], values)
            self._sums = ((place * place[:, None] >= 0) & (place.abs() <= place.abs()[:, None])).to(line)
            inward = zero + place - place.sign()
            rise = (mean / mean[:, inward]).log().fmax(0.05 * (knots / knots[:, inward])[..., 0].log())
            is_rising = self.is_relative & (trained.slopes > 0).flatten(1).all(-1)
            self._least = (-_MOST_FALL * rise).where(is_rising.unsqueeze(-1) & (place.abs() > 1), self._least)
        at_knots = torch.eye(self.count).to(line)
        at_knots[1:-1] = (at_knots[:-2] + 4 * at_knots[1:-1] + at_knots[2:]) / 6
        # The splines' coefficients are the sums, outwards from 0, of these.
        self._steps = lu.inverse(reduce(torch.kron, [at_knots] * ends) @ self._sums) @ values

    def combine(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The ``E x D x G`` coefficients for ``D x E x rank`` weights, and how free of its limit each step is."""
        steps = weights.transpose(0, 1) @ self._steps.mT
        half = self._least.unsqueeze(1) / 2
        beyond = (steps / half - 1).clamp_min(0)
        return (steps - half * beyond.square() / (1 + beyond)) @ self._sums.mT, (1 + beyond).pow(-2)

    def tabulated(self, coefficients: Tensor) -> dict[str, Any]:
        """The residual's part of a ``LawTable``."""
        found = {"on_log": self.is_relative, "input_scale": self.scale[:, 0, 0], "spacing": self.spacing[:, 0, 0]}
        return {name: as_array(value) for name, value in (found | {"splines": coefficients}).items()}

    def __call__(self, x: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """``E x D x t`` values and their gradients, at ``E x D x t x ends`` inputs."""
        first, within, slopes = self._locate(x)

        def from_axis(axis: int, offset: int) -> list[Tensor]:
            """The value, then the derivatives along this axis and the later ones."""
            if axis == x.shape[-1]:
                return [coefficients[..., offset:].gather(-1, first)]
            rows = [from_axis(axis + 1, offset * self.count + place) for place in range(4)]
            own, *others = (_cubic(within[..., axis], *part) for part in zip(*rows, strict=True))
            return [*own, *(value for value, _ in others)]

        value, *derivatives = from_axis(0, 0)
        return value, torch.stack(derivatives, -1) * slopes

    def features(self, x: Tensor, freedom: Tensor) -> Tensor:
        """The values' ``E x D x t x rank`` derivatives in the weights."""
        first, within, _ = self._locate(x)
        weights = _cubic(within.unsqueeze(-1), *torch.eye(4).to(x))[0].unbind(-2)
        offsets = torch.arange(4, device=x.device)
        if len(weights) == 2:
            offsets = (self.count * offsets.unsqueeze(-1) + offsets).flatten()
            weights = ((weights[0].unsqueeze(-1) * weights[1].unsqueeze(-2)).flatten(-2),)
        basis = x.new_zeros(*first.shape, len(self._sums)).scatter_(-1, first.unsqueeze(-1) + offsets, weights[0])
        return ((basis @ self._sums).mul_(freedom.unsqueeze(2)).flatten(1, 2) @ self._steps).unflatten(1, x.shape[1:3])

    def _locate(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first spline that is not 0 at each input, the place within its cell, and that place's derivative."""
        scale = self.scale.unsqueeze(1)
        spacing = self.spacing.unsqueeze(1)
        relative = ((x - self.centre.unsqueeze(1)) / scale).clamp(-1e4, 1e4)
        root = (1 + relative.square()).sqrt()
        free = (relative + root).log() / spacing + (self.count // 2 - 1)  # asinh itself is far slower
        place = free.nan_to_num(0.0).clamp(0, self.count - 3)
        cell = place.detach().floor().clamp_max(self.count - 4)
        first = cell[..., 0] if x.shape[-1] == 1 else self.count * cell[..., 0] + cell[..., 1]
        return first.long(), place - cell, (place == free) / (spacing * scale * root)


def _cubic(t: Tensor, before: Tensor, left: Tensor, right: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
    """The sum of four cubic B-splines with these coefficients, and its derivative."""
    slope = (right - before) / 2
    bend = (right + before).sub(left, alpha=2)
    twist = (after - before).sub(right - left, alpha=3) * t
    value = left.add(bend, alpha=1 / 6).addcmul(t, slope.addcmul(t, bend.add(twist, alpha=1 / 3), value=0.5))
    return value, slope.addcmul(t, bend.add(twist, alpha=0.5))
