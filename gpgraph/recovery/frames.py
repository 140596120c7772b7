r"""A new frame's hidden potentials, as those that add least to the training objective.

With each edge's conditional mean :math:`\mu` and variance :math:`v` at its input, a frame adds
:math:`r^\top (D V D^\top)^{-1} r + \sum \log v`, where :math:`r` is what the means leave unbalanced. A root of
:math:`r` need not exist, but a minimum does.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.data.scaled import Conditions
from gpgraph.flow.newton import Flow, balanced
from gpgraph.laws.posterior_mean import Laws
from gpgraph.utils import lu

_MAX_STEPS = 1000  # of Levenberg-Marquardt
_SETTLED = 1e-3  # nats for each edge; a frame has settled once a lightly damped step gains less
_LEAST_VARIANCE = 1e-10  # of the greatest, which keeps D V D' positive in rounding


class _Evaluation(NamedTuple):
    """``t`` frames at given potentials.

    Attributes:
        value: Each one's objective.
        fluxes: The ``E x t`` fluxes that balance at least cost.
        slopes: The laws', as a ``Response`` has them.
        factor: The ``t x inner x inner`` Cholesky factors of ``D V D'``.
    """

    value: Tensor
    fluxes: Tensor
    slopes: Tensor
    factor: Tensor


@dataclass(frozen=True)
class FrameObjective:
    """What each of ``t`` new frames adds to the training objective, as a function of their ``V x t`` potentials.

    Attributes:
        laws: The edges' conditional means.
        variance: From the laws' inputs to the ``E x t`` conditional variances.
        conditions: The frames'.
    """

    laws: Laws
    variance: Callable[[Tensor], Tensor]
    conditions: Conditions

    def __call__(self, potentials: Tensor) -> Tensor:
        return self._evaluate(potentials).value

    def minimise(self, start: Tensor, bounds: tuple[Tensor, Tensor], is_root: Tensor) -> Flow:
        """By Levenberg-Marquardt, projected onto the ``V x t`` bounds. Frames that start at a root stay there."""
        network = self.conditions.network
        potentials = start.clamp(*bounds)
        is_settled = is_root.clone()
        damping = torch.ones_like(start[0])
        for _ in range(_MAX_STEPS):
            active = (~is_settled).nonzero()[:, 0]
            if not len(active):
                break
            objective = FrameObjective(self.laws, self.variance, self.conditions.at(active))
            low, high = (bound[..., active] for bound in bounds)
            before = potentials[:, active]

            value, step = objective._step(before, damping[active], low, high)
            trial = before.index_add(0, network.inner, step).clamp(low, high)
            gain = value - objective(trial)
            potentials[:, active] = trial.where(gain > 0, before)

            is_flat = gain.abs() < _SETTLED * network.edge_count / (1 + damping[active])
            is_stuck = step.abs().amax(0) < 1e-9
            is_settled[active] = is_flat | is_stuck
            damping[active] = damping[active] * torch.where(gain > 0, 1 / 3, 4.0)

        fluxes = self._evaluate(potentials).fluxes
        return Flow(potentials, balanced(network, fluxes, self.conditions.sources), is_settled)

    def _evaluate(self, potentials: Tensor) -> _Evaluation:
        network = self.conditions.network
        inputs = self.conditions.edge_inputs(potentials)
        response = self.laws(inputs)
        variance = self.variance(inputs)
        variance = variance + _LEAST_VARIANCE * variance.detach().amax(0)

        # The Lagrange multipliers of the balance, and their drop along each edge.
        excess = (network.outflow(response.fluxes) - self.conditions.sources)[network.inner].mT
        factor = torch.linalg.cholesky(self._laplacian(variance.detach().unsqueeze(-1)))
        multipliers = torch.cholesky_solve(excess.detach().unsqueeze(-1), factor)[..., 0]
        pull = network.drops(torch.zeros_like(potentials).index_copy(0, network.inner, multipliers.mT))

        # At the optimal multipliers this is the objective, and so is its gradient with them held fixed.
        value = 2 * (multipliers * excess).sum(-1) + (variance.log() - variance * pull.square()).sum(0)
        return _Evaluation(value, response.fluxes - variance * pull, response.slopes, factor)

    def _step(self, potentials: Tensor, damping: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        """The objective, and the ``inner x t`` damped Gauss-Newton step. Potentials that press on a bound are held."""
        inner = self.conditions.network.inner
        with torch.enable_grad():
            leaf = potentials.detach().requires_grad_()
            value, _, slopes, factor = self._evaluate(leaf)
            gradient = torch.autograd.grad(value.sum(), leaf)[0]

        presses_low = (potentials <= low) & (gradient > 0)
        presses_high = (potentials >= high) & (gradient < 0)
        is_free = ~(presses_low | presses_high)[inner].mT

        # The curvature is 2 J' (D V D')^-1 J, with J the Jacobian of the imbalance.
        jacobian = self._laplacian(slopes.detach())
        whitened = torch.linalg.solve_triangular(factor, jacobian, upper=False) * is_free.unsqueeze(1)
        curvature = 2 * whitened.mT @ whitened
        diagonal = curvature.diagonal(dim1=-2, dim2=-1)
        diagonal += damping.unsqueeze(-1) * (diagonal + 1) + 1e-12 * diagonal
        return value.detach(), -lu.solve(curvature, gradient[inner].mT * is_free).mT

    def _laplacian(self, weights: Tensor) -> Tensor:
        """Dense ``t x inner x inner`` Laplacians of ``E x t x 1`` weights, or ``E x t x 2`` with one for each end."""
        source, target = self._ends
        at_source = weights[..., 0]
        at_target = weights[..., -1]
        rows = torch.cat([source, source, target, target])
        columns = torch.cat([source, target, source, target])
        entries = torch.cat([at_source, -at_target, -at_source, at_target])

        size = len(self.conditions.network.inner) + 1
        matrix = weights.new_zeros(size * size, weights.shape[1])
        matrix.index_add_(0, rows * size + columns, entries)
        return matrix.mT.reshape(-1, size, size)[:, :-1, :-1]

    @cached_property
    def _ends(self) -> Tensor:
        """The ``2 x E`` places of the edges' ends among the inner vertices, with one more for all of the boundary."""
        network = self.conditions.network
        place = torch.full((network.vertex_count,), len(network.inner))
        place[network.inner] = torch.arange(len(network.inner))
        return place[torch.stack([network.source, network.target])]
