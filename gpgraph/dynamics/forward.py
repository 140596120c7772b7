"""The forward model of a time series: from standard normal weights to whitened readings."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.inference.forward import ForwardModel, Gain, Solution
from gpgraph.linalg import gaussian

_TRUST_RADIUS = 1.5  # in the logarithm of an impedance
LEAST_GAIN = 1e-3  # a fall in cost that is not worth solving a trajectory for


class DynamicForwardModel(ForwardModel):
    """A batch of one, since each trajectory has a grid and a factorisation of its own.

    Args:
        start: The present weights, solved.
        design: The whitened readings' ``readings x P`` derivatives in the weights.
        log_scales: How far a unit of each weight moves a logarithm; 0 if it acts linearly.
        solve: Gives the solution for a vector of weights.
    """

    def __init__(self, start: Solution, design: Tensor, log_scales: Tensor, solve: Callable[[Tensor], Solution]):
        self.start = start
        self.variances = design.new_ones(())
        self.trust_radius = _TRUST_RADIUS / log_scales
        self._design = design
        self._solve = solve

    @property
    def away(self) -> Tensor:  # type: ignore[override]
        return self.start.values

    def solve(self, values: Tensor, near: Sequence[Trajectory], which: Tensor) -> Solution:
        return self._solve(values[0])

    def jacobian_times(self, moves: Tensor) -> Tensor:
        return moves @ self._design.mT

    def gain(self, damping: Tensor, restraint: Tensor | None) -> Gain:
        """In weight space or in function space, whichever is smaller."""
        design = self._design
        reading_count, weight_count = design.shape
        if reading_count >= weight_count:
            prior_precision = damping if restraint is None else damping / restraint[0]
            factor = gaussian.factorise(self._gram, prior_precision)
            return lambda misfit: gaussian.solve(factor, misfit @ design)

        restrained = design if restraint is None else design * restraint
        factor = gaussian.factorise(restrained @ design.mT, damping)
        return lambda misfit: gaussian.solve(factor, misfit) @ restrained

    def chi_squared(self, misfit: Tensor) -> Tensor:
        return misfit.square().sum(1)

    @cached_property
    def _gram(self) -> Tensor:
        return self._design.mT @ self._design


def solution_of(weights: Tensor, trajectory: Trajectory, misfit: Tensor) -> Solution:
    """A batch of one, from standard normal weights, their trajectory and its whitened misfit."""
    return Solution(weights.unsqueeze(0), misfit.unsqueeze(0), torch.tensor([trajectory.converged]), [trajectory])


def cost_of(solution: Solution) -> float:
    """The negative log posterior; infinite if the trajectory was not found."""
    squares = solution.values.square().sum() + solution.misfit.square().sum()
    return float(squares) / 2 if solution.is_solved else torch.inf
