"""The sensors' noise."""

import torch
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from gpgraph.edges.priors import between, log_normal


class SensorLikelihood(GaussianLikelihood):
    """Noise with a part in proportion to each sensor's RMS reading, and a part that is the same for all.

    ``noise`` is ``2 x 2 x 1``, in scaled units: the proportional and the constant variance, each for fluxes and for
    potentials. Without the constant part, a meter on a still pipe would count as 100% noise.

    Each part is at most 50% in standard deviation. Readings that miss by more say that the laws do not hold, and that
    must go to the edges' nugget, where it widens the bands.
    """

    def __init__(self) -> None:
        super().__init__(log_normal(1e-7, 6.0), between(1e-18, 0.25), torch.Size([2, 2]))
        self.double()
        self.noise = torch.tensor([1e-4, 1e-7], dtype=torch.float64).view(2, 1, 1).expand(2, 2, 1)


def noise_variance(
    likelihood: GaussianLikelihood,
    is_potential: Tensor,
    scale: Tensor,
    known: Tensor,
    floor: Tensor,
    factors: Tensor | float = 1.0,
) -> Tensor:
    """The ``m x n`` noise variances of sensors with ``m x 1`` RMS readings ``scale``.

    They are ``known``, or the learned ones times ``factors`` where that is NaN, plus those of a noise ``floor``.
    """
    if isinstance(likelihood, SensorLikelihood):
        proportional, constant = likelihood.noise[:, is_potential.long()]
        learned = proportional * scale.square() + constant
    else:
        learned = likelihood.noise * scale.square()
    return torch.where(known.isnan(), factors * learned, known) + floor.square()
