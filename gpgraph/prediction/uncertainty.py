"""The laws' uncertainty at given inputs, and what a snapshot's own readings take from it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpgraph.algebra import gaussian
from gpgraph.solvers.tangent import Tangent

_MAX_WIDENINGS = 30


@dataclass(frozen=True)
class LawCovariance:
    r"""The covariance of the edges' fluxes, at given inputs, in each of ``t`` snapshots.

    It is :math:`L + P P^\top - W W^\top`, and is never formed.

    Attributes:
        local: :math:`L`, ``E x t`` prior variances that couple no two edges.
        shared: :math:`P`, ``E x t x k``: the prior of what edges share.
        explained: :math:`W`, ``E x t x r``: what the readings have taught.
    """

    local: Tensor
    shared: Tensor
    explained: Tensor

    def times(self, columns: Tensor) -> Tensor:
        """The product with ``E x t x m`` columns."""

        def low_rank(root: Tensor) -> Tensor:
            return torch.einsum("etk,tkm->etm", root, torch.einsum("etk,etm->tkm", root, columns))

        return self.local.unsqueeze(-1) * columns + low_rank(self.shared) - low_rank(self.explained)

    def of_sites(self, sensitivities: Tensor) -> Tensor:
        """The ``m x t`` variances of sites with ``E x t x m`` sensitivities."""
        shared, explained = (
            torch.einsum("etm,etk->mtk", sensitivities, root).square().sum(-1) for root in (self.shared, self.explained)
        )
        return torch.einsum("etm,et->mt", sensitivities.square(), self.local) + shared - explained

    def diagonal(self) -> Tensor:
        return (self.local + self.shared.square().sum(-1) - self.explained.square().sum(-1)).clamp_min(0)


def condition(
    tangent: Tangent, covariance: LawCovariance, sites: Tensor, misfit: Tensor, noise: Tensor, widen: bool
) -> tuple[Tensor, LawCovariance, Tensor]:
    """Condition each snapshot on its own readings.

    Readings that the model all but rules out have their noise widened until they are plausible; taken at their word,
    they would throw the hidden state off by as many standard deviations.

    Args:
        tangent: The linearised network.
        covariance: The laws' covariance before the readings.
        sites: The ``m`` sites.
        misfit: ``m x t`` readings minus predictions, NaN where there is none.
        noise: ``m x t`` noise variances.
        widen: Whether to widen it.

    Returns:
        The ``sites x t`` change of state, the new covariance, and which snapshots had their noise widened.
    """
    seen = misfit.isfinite().mT
    sensitivities = tangent.sensitivities(sites) * seen
    cross = covariance.times(sensitivities)
    gram = torch.einsum("etm,etk->tmk", sensitivities, cross)
    prior = (sensitivities.square() * covariance.local.unsqueeze(-1)).sum(0)
    noise, misfit = noise.mT.where(seen, 1.0), misfit.mT.nan_to_num(0.0).unsqueeze(-1)
    widened = torch.zeros(len(seen), dtype=torch.bool)
    for _ in range(_MAX_WIDENINGS):
        factor = gaussian.factorise(gram, noise, prior)
        whitened = gaussian.whiten(factor, misfit)
        implausible = whitened.square().sum((-2, -1)) > torch.where(widened, 4, 50) + 4 * seen.sum(-1)
        if not (widen and implausible.any()):
            break
        widened |= implausible
        noise = torch.where(implausible.unsqueeze(-1), 10 * noise, noise)
    gain = gaussian.whiten(factor, cross.permute(1, 2, 0)).permute(2, 0, 1)
    change = tangent.respond(torch.einsum("etm,tmk->etk", gain, whitened))[..., 0]
    return change, replace(covariance, explained=torch.cat([covariance.explained, gain], -1)), widened
