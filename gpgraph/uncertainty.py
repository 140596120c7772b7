"""Carrying the laws' uncertainty through the network to every potential and flux."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpgraph import gaussian
from gpgraph.solvers.tangent import Tangent

COLUMNS_PER_SOLVE = 64
_MAX_WIDENINGS = 30
_MOST_EDGES_EXACTLY, _SAMPLES = 1500, 512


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

    def diagonal(self) -> Tensor:
        return (self.local + self.shared.square().sum(-1) - self.explained.square().sum(-1)).clamp_min(0)


def state_variance(respond: Callable[[Tensor], Tensor], covariance: LawCovariance) -> Tensor:
    """The ``sites x t`` variances of the state, which ``respond`` gives as :meth:`Tangent.respond` does.

    Exact variances take a solve for every edge, so on a large network they come from seeded posterior samples.
    """

    def squared_response(root: Tensor) -> Tensor:
        return torch.stack([respond(part).square().sum(-1) for part in root.split(COLUMNS_PER_SOLVE, -1)]).sum(0)

    if len(covariance.local) > _MOST_EDGES_EXACTLY:
        return torch.stack([squared_response(part) for part in _samples(covariance)]).sum(0) / _SAMPLES
    std = covariance.local.sqrt()
    prior = squared_response(covariance.shared)
    for edges in torch.arange(len(std)).split(COLUMNS_PER_SOLVE):
        impulses = std.new_zeros(*std.shape, len(edges))
        impulses[edges, :, torch.arange(len(edges))] = std[edges]
        prior += squared_response(impulses)
    return (prior - squared_response(covariance.explained)).clamp_min(0)


def _samples(covariance: LawCovariance) -> Iterator[Tensor]:
    r"""Draws with the covariance, as ``E x t x k`` parts.

    With :math:`F = [L^{1/2}, P]` and :math:`W = F Z`, a root is :math:`F (I - Z Z^\top)^{1/2}`. Sampling the prior
    and subtracting instead would drown the small variances at the sensors.
    """
    std = covariance.local.sqrt().clamp_min(1e-150).mT.unsqueeze(-1)
    shared, explained = (root.transpose(0, 1) / std for root in (covariance.shared, covariance.explained))
    basis, triangle = torch.linalg.qr(shared)
    inside = basis.mT @ explained
    solved = torch.linalg.solve(triangle @ triangle.mT + torch.eye(triangle.shape[-2]), inside)
    Z = torch.cat([explained.baddbmm_(basis, solved - inside), triangle.mT @ solved], -2)
    squares, directions = torch.linalg.eigh(Z.mT @ Z)
    shrink = directions / (1 + (1 - squares).clamp_min(0).sqrt()).unsqueeze(-2) @ directions.mT
    generator, edges = torch.Generator().manual_seed(0), std.shape[1]
    for _ in range(_SAMPLES // COLUMNS_PER_SOLVE):
        signs = torch.randint(2, (Z.shape[1], COLUMNS_PER_SOLVE), generator=generator).to(Z) * 2 - 1
        weights = signs - Z @ (shrink @ (Z.mT @ signs))
        yield (std * (weights[:, :edges] + shared @ weights[:, edges:])).transpose(0, 1)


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
