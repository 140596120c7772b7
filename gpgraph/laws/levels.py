"""How a law depends on its level: the mean of the potentials at its two ends."""

from typing import NamedTuple

import gpytorch
import torch
from torch import Tensor
from torch.nn import Parameter

from gpgraph.data.scaled import TrainingData
from gpgraph.laws.priors import add_buffers, add_positive, positive, scalar

_BUMPS = torch.linspace(-2, 2, 5, dtype=torch.float64, device="cpu")  # in standard deviations of the level
_MOST_EFFECT = 6.0  # on the log conductance, which keeps the flow well posed however far the level goes
_DEGREE = 6  # of the series; precise readings fix the first three or four terms, and the rest must make the bands
_HIGHER = 1.5  # a higher term's prior scale over that power of the slope's; 1 suits a law in proportion to its level
_LEAST_POTENTIAL = 1e-3  # scaled; below it, a power of the potential is smoothed
# Three-point Gauss-Legendre quadrature from one end to the other, which is exact for whole powers up to the sixth.
_NODES = torch.tensor([-1.0, 0.0, 1.0], dtype=torch.float64, device="cpu") * 0.6**0.5 / 2
_NODE_WEIGHTS = torch.tensor([5.0, 8.0, 5.0], dtype=torch.float64, device="cpu") / 18


class Secant(NamedTuple):
    """The ``E x n`` log of a power's secant, and its derivatives in the level and in the log of the drop."""

    log: Tensor
    by_level: Tensor
    by_log_drop: Tensor


class LevelEffect(gpytorch.Module):
    """A learned term of the log conductance for each kind: a power series and a few bumps.

    The bumps fade beyond the training's levels. The higher terms keep their prior there, and so make the bands grow.

    Args:
        data: Gives the levels that are usual.
        is_free: The edges that may have the term.
        kinds: How many kinds there are.

    Attributes:
        centre: The mean of the scaled potentials that were imposed or read.
        width: Their standard deviation.
        usual: Each edge's mean level in training, at which a law of the drop alone is taken.
        weights: Flattened from ``kinds x functions``.
        is_on: Whether the laws have the term.
    """

    centre: Tensor
    width: Tensor
    usual: Tensor
    is_free: Tensor
    is_on: Tensor

    def __init__(self, data: TrainingData, is_free: Tensor, kinds: int):
        super().__init__()
        centre, width = usual_levels(data)
        add_buffers(self, centre=centre, width=width, usual=centre.repeat(len(is_free)), is_on=torch.tensor(False))
        self.register_buffer("is_free", is_free, persistent=False)
        self.weights = Parameter(centre.new_zeros(kinds * (_DEGREE + len(_BUMPS))), requires_grad=False)
        add_positive(self, "slope_spread", start=0.2, least=1e-3, log_std=1.5)
        add_positive(self, "bump_spread", start=0.02, least=1e-4, log_std=2.0)

    def std(self) -> Tensor:
        """The prior standard deviation of each of the ``weights``."""
        slope = positive("slope_spread", self)
        higher = [_HIGHER * slope**power for power in range(2, _DEGREE + 1)]
        of_one_kind = torch.cat([slope, *higher, positive("bump_spread", self).repeat(len(_BUMPS))])
        return of_one_kind.repeat(len(self.weights) // len(of_one_kind))

    def term(self, levels: Tensor, kind: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At ``E x n`` levels: the term, its derivative in them, and its ``E x n x k`` ones in its kind's weights."""
        values, slopes = level_functions((levels - self.centre) / self.width)
        weights = self.weights.view(-1, 1, values.shape[-1])[kind]
        is_free = self.is_free.unsqueeze(-1)
        bounded = ((values * weights).sum(-1) / _MOST_EFFECT).tanh() * is_free
        gain = (1 - bounded.square()) * is_free
        return _MOST_EFFECT * bounded, gain * (slopes * weights).sum(-1) / self.width, gain.unsqueeze(-1) * values


def level_functions(scores: Tensor) -> tuple[Tensor, Tensor]:
    """The ``... x k`` functions of standardised levels, and their slopes."""
    scores = scores.unsqueeze(-1)
    apart = scores - _BUMPS.to(scores)
    bumps = (-apart.square() / 2).exp()
    powers = torch.arange(1, _DEGREE + 1).to(scores)
    slopes = torch.cat([torch.ones_like(scores), scores ** powers[:-1]], -1)
    return torch.cat([slopes * scores / powers, bumps], -1), torch.cat([slopes, -apart * bumps], -1)


def usual_levels(data: TrainingData) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of the boundary's and the gauges' potentials, scaled but not centred."""
    network = data.network
    conditions = data.conditions
    is_gauge = network.is_potential(data.sensors)
    gauges = data.table[is_gauge] + conditions.datum(data.sensors[is_gauge]) / data.units.potential
    known = torch.cat([conditions.absolute(conditions.potentials)[network.boundary], gauges])
    centre = known.nanmean()
    width = (known - centre).square().nanmean().sqrt()
    return centre, width.maximum(scalar(0.1))


def power_secant(levels: Tensor, drops: Tensor, powers: Tensor) -> Secant:
    """The difference of the end potentials to the ``E x 1`` powers, over that of the potentials themselves."""
    offsets = drops.unsqueeze(-1) * _NODES.to(drops)
    potentials = levels.unsqueeze(-1) + offsets
    squares = potentials.square() + _LEAST_POTENTIAL**2
    lower = (powers - 1).unsqueeze(-1)
    parts = _NODE_WEIGHTS.to(drops) * squares ** (lower / 2)
    total = parts.sum(-1)
    slopes = parts * lower * potentials / squares / total.unsqueeze(-1)
    return Secant((powers * total).log(), slopes.sum(-1), (slopes * offsets).sum(-1))
