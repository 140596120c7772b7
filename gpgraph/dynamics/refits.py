"""Refits of a time series to perturbed problems, which follow the curved valleys that the readings leave open."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.dynamics.forward import DynamicForwardModel
from gpgraph.dynamics.weight_posterior import WeightPosterior
from gpgraph.inference import gauss_newton
from gpgraph.utils.random_numbers import RandomNumbers

_MAX_STEPS = 40  # of Gauss-Newton, for one refit
_ATTEMPTS = 4  # of a step with a fresh Jacobian; an old one gets a single attempt
_SETTLED = 0.5  # the fall in cost, with a fresh Jacobian, below which a refit is at its mode
_WORTH_KEEPING = 0.05  # a step's gain over the cost before it, for its Jacobian to be used again
_PAIRS = 6


class Refit(NamedTuple):
    """The mode of a perturbed problem.

    Attributes:
        values: The solver's weights.
        misfit: The true readings less what those give for them.
        chi_squared: That of the misfit.
        is_settled: Whether the mode was reached.
    """

    values: Tensor
    misfit: Tensor
    chi_squared: Tensor
    is_settled: bool


@torch.no_grad()
def refit(trained: WeightPosterior, of_centres: Tensor, of_readings: Tensor | float = 0.0) -> Refit:
    """From the fitted mode, with the standardised prior centres and the whitened readings perturbed by so much."""
    model = trained.model
    stds = trained.stds
    centres = model.centres + stds * of_centres
    solve = partial(model.solution, trained.factor, centres, stds, of_readings)
    solution = solve((model.values - centres) / stds, trained.at.trajectory)

    design = trained.whitened_design
    is_fresh = True
    is_settled = False
    damping = stds.new_ones(1)
    for _ in range(_MAX_STEPS):
        forward = DynamicForwardModel(solution, design, stds * model.weights.is_logarithm, solve)
        taken = gauss_newton.step(forward, damping, _ATTEMPTS if is_fresh else 1, tolerance=_SETTLED / 5)
        solution = taken.solution
        damping = taken.damping
        is_settled = is_fresh and bool(taken.gain < _SETTLED)
        if is_settled:
            break

        # A Jacobian costs several trajectories, so it is kept for as long as its steps pay.
        worthwhile = (_WORTH_KEEPING * (taken.cost + taken.gain)).clamp_min(_SETTLED)
        is_fresh = bool(taken.gain < worthwhile)
        if is_fresh:
            design = trained.factor.whiten(model.design(solution.flows[0]) * stds)

    misfit = model.data.readings - model.read(solution.flows[0])
    chi_squared = (solution.misfit - of_readings).square().sum()
    return Refit(centres + stds * solution.values[0], misfit, chi_squared, is_settled)


def antithetic_pairs(trained: WeightPosterior) -> list[tuple[Refit, Refit]]:
    """Refits to opposite priors for the logarithms, in which alone the model is far from linear."""
    is_logarithm = trained.model.weights.is_logarithm
    perturbations = is_logarithm * RandomNumbers([0]).normal(_PAIRS, len(is_logarithm))
    return [(refit(trained, each), refit(trained, -each)) for each in perturbations]
