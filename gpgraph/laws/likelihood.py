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
        super().__init__(log_normal(1e-7, 6.0), between(1e-18, 0.25), torch.Size([2, 2]))
        self.double()
        self.noise = (
            torch.tensor([1e-4, 1e-4 if starts_even else 1e-7], dtype=torch.float64).view(2, 1, 1).expand(2, 2, 1)
        )


def noise_variance(noise: Tensor, is_potential: Tensor, scale: Tensor) -> Tensor:
    """The ``m x 1`` variances of sensors with those RMS readings, given the ``noise`` of this or a stock likelihood."""
    if noise.numel() == 1:
        return noise * scale.square()
    proportional, constant = noise[:, is_potential.long()]
    return proportional * scale.square() + constant
