"""The sensors' noise."""

import torch
from torch import Tensor

from gpgraph.laws.priors import between, log_normal
from gpgraph.linalg.model_output import ModelLikelihood


class SensorLikelihood(ModelLikelihood):
    """Noise with a part in proportion to each sensor's RMS reading, and a part that is the same for all.

    ``noise`` is ``2 x 2 x 1``, in scaled units: the proportional and the constant variance, each for fluxes and for
    potentials. Without the constant part, a meter on a still pipe would count as 100% noise.

    Each part is at most 50% in standard deviation. Readings that miss by more say that the laws do not hold, and that
    must go to the edges' nugget, where it widens the bands.

    Args:
        starts_even: Whether the two parts start alike. A step by gradients never finds a part that starts far smaller.
    """

    def __init__(self, starts_even: bool = False) -> None:
        prior = log_normal(1e-7, 6.0)
        constraint = between(1e-18, 0.5**2)
        super().__init__(prior, constraint, torch.Size([2, 2]))
        self.double()

        proportional = 1e-4
        constant = proportional if starts_even else 1e-7
        self.noise = torch.tensor([proportional, constant], dtype=torch.float64).view(2, 1, 1).expand(2, 2, 1)


def noise_variance(noise: Tensor, is_potential: Tensor, scale: Tensor) -> Tensor:
    """The ``m x 1`` noise variances of ``m`` sensors.

    Args:
        noise: That of a :class:`SensorLikelihood`, or the single one of a stock likelihood, which is proportional.
        is_potential: Which sensors read a potential, and not a flux.
        scale: Their ``m x 1`` RMS readings.
    """
    if noise.numel() == 1:
        return noise * scale.square()
    proportional, constant = noise[:, is_potential.long()]
    return proportional * scale.square() + constant
