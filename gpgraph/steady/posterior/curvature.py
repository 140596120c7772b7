"""What the tangent misses of the state along the posterior's curved valley.

Half the difference between a pair of opposite refits is what the tangent gives. Their mean, less the fitted state, is
the rest: the even part. It is uncorrelated with the odd part, so its mean square adds to the variance.

It is kept as errors of the edges' fluxes that would cause it, and so passes through nowcasts and placement like any
other part of the laws' covariance.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpgraph.data.scaled import Conditions
from gpgraph.flow.newton import Flow
from gpgraph.flow.tangent import Tangent
from gpgraph.laws.balance import FluxLaws
from gpgraph.laws.implicit import differentiable
from gpgraph.linalg import gaussian
from gpgraph.steady.posterior.valley import with_factors

_LEAST_FLUX = 1e-3  # scaled; even an edge that carries nothing may take a correction


@dataclass(frozen=True)
class Curvature:
    """The ``laws`` as fitted, the ``2 x H x E`` log factors of the ``pairs``, and the ``sensors`` that all agree on."""

    laws: FluxLaws
    pairs: Tensor
    sensors: Tensor

    def root(self, conditions: Conditions, flow: Flow, tangent: Tangent) -> Tensor:
        """The ``E x t x H`` root of those errors' second moment, about the fitted ``flow`` and its ``tangent``."""
        count = self.pairs.shape[1]
        repeated = with_factors(conditions, self.pairs.flatten(0, 1))
        with torch.no_grad():
            solved = self.laws.solve(repeated, flow.potentials.repeat(1, 2 * count))
        is_solved = solved.converged.view(2, count, -1).all(0).mT

        def even_part(of_pairs: Tensor, fitted: Tensor) -> Tensor:
            mean = of_pairs.unflatten(1, (2, count, -1)).mean(1).mT
            return (mean - fitted.unsqueeze(-1)).where(is_solved, 0.0)

        potentials, fluxes = map(even_part, differentiable(self.laws, repeated, solved), (flow.potentials, flow.fluxes))
        errors = fluxes - tangent.flux_change(potentials)
        return _unseen(errors, tangent.sensitivities(self.sensors), flow.fluxes) / count**0.5


def _unseen(errors: Tensor, sensitivities: Tensor, fluxes: Tensor) -> Tensor:
    """The ``E x t x H`` errors, corrected by the least relative change after which no sensor sees them.

    The refits stop short of the readings' own precision, and what they leave there is no doubt of the posterior's.
    """
    on_sensors = sensitivities.permute(1, 2, 0)
    weighted = on_sensors * (fluxes.square() + _LEAST_FLUX**2).mT.unsqueeze(1)
    factor = gaussian.factorise(weighted @ on_sensors.mT, fluxes.new_tensor(1e-24))
    multipliers = gaussian.solve_columns(factor, on_sensors @ errors.transpose(0, 1))
    return errors - (weighted.mT @ multipliers).transpose(0, 1)
