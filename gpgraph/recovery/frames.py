r"""A new frame's hidden potentials, as those that add least to the training objective.

With each edge's conditional mean :math:`\mu` and variance :math:`v` at its input, a frame adds
:math:`r^\top (D V D^\top)^{-1} r + \sum \log v`, where :math:`r` is what the means leave unbalanced. A root of
:math:`r` need not exist, but a minimum does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpgraph.data.scaled import Conditions
from gpgraph.flow.newton import Flow, balanced
from gpgraph.laws.posterior_mean import Laws
from gpgraph.utils import lu

_MAX_STEPS = 1000
_SETTLED = 1e-3  # nats for each edge, which a lightly damped step gains at most
_LEAST_VARIANCE = 1e-10  # of the greatest, which keeps D V D' positive in rounding


@dataclass(frozen=True)
class FrameObjective:
    """``variance`` gives the ``E x t`` variances at the laws' inputs. Potentials are ``V x t``."""

    laws: Laws
    variance: Callable[[Tensor], Tensor]
    conditions: Conditions

    @cached_property
    def _ends(self) -> Tensor:
        """``2 x E``: the places among the inner vertices, with one more for all of the boundary."""
        network = self.conditions.network
        place = torch.full((network.vertex_count,), len(network.inner))
        place[network.inner] = torch.arange(len(network.inner))
        return place[torch.stack([network.source, network.target])]

    def __call__(self, potentials: Tensor) -> Tensor:
        return self._at(potentials)[0]

    def minimise(self, start: Tensor, bounds: tuple[Tensor, Tensor], is_root: Tensor) -> Flow:
        """Levenberg and Marquardt's method. Frames that start at a root stay there."""
        inner = self.conditions.network.inner
        edges = self.conditions.network.edge_count
        potentials = start.clamp(*bounds)
        settled = is_root.clone()
        damping = torch.ones_like(start[0])
        for _ in range(_MAX_STEPS):
            open_ = (~settled).nonzero()[:, 0]
            if not len(open_):
                break
            part = FrameObjective(self.laws, self.variance, self.conditions.at(open_))
            low, high = (bound[..., open_] for bound in bounds)
            value, step = part._step(potentials[:, open_], damping[open_], low, high)
            trial = potentials[:, open_].index_add(0, inner, step).clamp(low, high)
            gain = value - part(trial)
            potentials[:, open_] = trial.where(gain > 0, potentials[:, open_])
            is_flat = (gain.abs() < _SETTLED * edges / (1 + damping[open_])) | (step.abs().amax(0) < 1e-9)
            settled[open_], damping[open_] = is_flat, damping[open_] * torch.where(gain > 0, 1 / 3, 4.0)
        fluxes = self._at(potentials)[1]
        return Flow(potentials, balanced(self.conditions.network, fluxes, self.conditions.sources), settled)

    def _at(self, potentials: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The objective, the fluxes that balance at least cost, the laws' slopes and the Cholesky factor of D V D'."""
        network = self.conditions.network
        inputs = self.conditions.edge_inputs(potentials)
        response = self.laws(inputs)
        variance = self.variance(inputs)
        variance = variance + _LEAST_VARIANCE * variance.detach().amax(0)
        excess = (network.outflow(response.fluxes) - self.conditions.sources)[network.inner].mT
        factor = torch.linalg.cholesky(self._laplacian(variance.detach().unsqueeze(-1)))
        multipliers = torch.cholesky_solve(excess.detach().unsqueeze(-1), factor)[..., 0]
        pull = network.drops(torch.zeros_like(potentials).index_copy(0, network.inner, multipliers.mT))
        # At the optimal multipliers this is the objective, and so is its gradient with them held fixed.
        value = 2 * (multipliers * excess).sum(-1) + (variance.log() - variance * pull.square()).sum(0)
        return value, response.fluxes - variance * pull, response.slopes, factor

    def _step(self, potentials: Tensor, damping: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        inner = self.conditions.network.inner
        with torch.enable_grad():
            leaf = potentials.detach().requires_grad_()
            value, _, slopes, factor = self._at(leaf)
            gradient = torch.autograd.grad(value.sum(), leaf)[0]
        is_free = ~(((potentials <= low) & (gradient > 0)) | ((potentials >= high) & (gradient < 0)))[inner].mT
        whitened = torch.linalg.solve_triangular(factor, self._laplacian(slopes.detach()), upper=False)
        whitened = whitened * is_free.unsqueeze(1)
        curvature = 2 * whitened.mT @ whitened
        diagonal = curvature.diagonal(dim1=-2, dim2=-1)
        diagonal += damping.unsqueeze(-1) * (diagonal + 1) + 1e-12 * diagonal
        return value.detach(), -lu.solve(curvature, gradient[inner].mT * is_free).mT

    def _laplacian(self, slopes: Tensor) -> Tensor:
        """``t x inner x inner``, for ``E x t x 1`` weights, or ``E x t x 2`` with one for each end."""
        (source, target) = self._ends
        size = len(self.conditions.network.inner) + 1
        first = slopes[..., 0]
        second = slopes[..., -1]
        places = torch.cat([source, source, target, target]) * size + torch.cat([source, target, source, target])
        matrix = slopes.new_zeros(size * size, slopes.shape[1]).index_add_(
            0, places, torch.cat([first, -second, -first, second])
        )
        return matrix.mT.reshape(-1, size, size)[:, :-1, :-1]
