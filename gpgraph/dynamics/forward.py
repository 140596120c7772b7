"""Levenberg-Marquardt steps on the weights of a run."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.linalg import gaussian

_GROWTH = 5.0
_ATTEMPTS = 16
_LONGEST = 1.5
_FAIR_SHARE = 0.25  # of the gain that the linear model promises


class Point(NamedTuple):
    """Standard normal weights, their run, and its whitened misfit."""

    weights: Tensor
    run: Trajectory
    misfit: Tensor

    @property
    def cost(self) -> float:
        return float(self.weights.square().sum() + self.misfit.square().sum()) / 2 if self.run.converged else torch.inf


class Descent:
    """Steps with one Jacobian.

    Args:
        design: The whitened readings' derivatives in the standard normal weights.
        reach: For each weight, how far a unit step takes a logarithm.
        evaluate: Solves a run.
        damping: What an earlier step needed, 1 for none.
    """

    def __init__(self, design: Tensor, reach: Tensor, evaluate: Callable[[Tensor], Point], damping: float = 1.0):
        self._design = design
        self._reach = reach
        self._evaluate = evaluate
        self.damping = damping
        self._is_wide = len(design) < design.shape[1]
        self._gram = design @ design.mT if self._is_wide else design.mT @ design

    def step(self, start: Point, attempts: int = _ATTEMPTS) -> Point:
        """A point of lower cost, or else the start."""
        self.damping = max(1.0, self.damping / _GROWTH)
        for _ in range(_ATTEMPTS):
            factor = gaussian.factorise(self._gram, self._gram.new_tensor(self.damping))
            step = self._solve(factor, start.misfit, start.weights)
            if (step * self._reach).abs().max() <= _LONGEST:
                found = self._evaluate(start.weights + step)
                expected = start.misfit - self._design @ step
                promised = start.cost - float(expected.square().sum() + found.weights.square().sum()) / 2
                if not start.cost - found.cost > _FAIR_SHARE * promised and found.cost < torch.inf:
                    # The valleys are curved: go back to the readings that were aimed at.
                    bend = self._solve(factor, found.misfit - expected, torch.zeros_like(step))
                    if (bend * self._reach).abs().max() <= _LONGEST:
                        found = min(found, self._evaluate(found.weights + bend), key=lambda point: point.cost)
                if found.cost < start.cost:
                    return found
                attempts = attempts - 1
                if not attempts or promised < 1e-3:
                    break
            self.damping *= _GROWTH
        return start

    def _solve(self, factor: Tensor, misfit: Tensor, weights: Tensor) -> Tensor:
        design = self._design
        pull = weights / self.damping
        if self._is_wide:
            return gaussian.solve(factor, misfit + design @ pull) @ design - pull
        return gaussian.solve(factor, misfit @ design - weights)
