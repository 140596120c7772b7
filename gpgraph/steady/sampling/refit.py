"""Refitting many draws at once, each with a tempering and a damping of its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.inference import gauss_newton
from gpgraph.inference.forward import Solution
from gpgraph.steady.sampling import forward
from gpgraph.steady.sampling.forward import DrawsForwardModel
from gpgraph.steady.sampling.parameters import DrawParameters, Priors

_LEAST_GAIN = 0.05  # a fall in cost that is not worth solving a draw for
_FALL = 0.3  # of the tempering, and its square where the linear model was all but exact
_LINEAR = 0.95  # of the promised gain: a step that delivers more was all but exact

# The lag is what is left to gain, as a fraction of the cost. A draw must have come far towards its centre while the
# tempering is high, since later the valley is too narrow to travel. So the lag allowed grows as the tempering falls.
_LAG_TIMES_TEMPERING = 0.01  # below which the tempering is lowered
_MOST_LAG = 2.0  # at which it is lowered, however small it is
_LAST_LAG = 0.02  # below which a draw without tempering is finished


class Refits(NamedTuple):
    """Where ``D`` draws have arrived.

    Attributes:
        solution: Their parameters and flows.
        is_finished: Whether there was no more to gain.
        chi_squared: Their misfit to the readings as they were taken, without the tempering.
        excess: The RMS misfit that their noise does not explain, relative to the sensors' RMS readings.
    """

    solution: Solution
    is_finished: Tensor
    chi_squared: Tensor
    excess: Tensor


def refit(parameters: DrawParameters, priors: Priors, first_tempering: float, max_steps: int) -> Refits:
    """Move each draw from the fitted values to where its perturbed readings and its own centre put it.

    It takes Levenberg-Marquardt steps, while its tempering is annealed from ``first_tempering`` to 0.
    """
    count = len(priors.std)
    fitted = forward.solve(parameters, parameters.values, near=None)
    solution = fitted.select(torch.zeros(count, dtype=torch.int64))  # a copy for each draw
    damping = priors.std.new_ones(count)
    tempering = torch.full_like(damping, first_tempering)
    is_finished = torch.zeros(count, dtype=torch.bool)
    chi_squared = torch.full_like(damping, torch.inf)
    excess = torch.full_like(damping, torch.inf)

    for _ in range(max_steps):
        active = (~is_finished).nonzero()[:, 0]
        if not len(active):
            break
        problems = DrawsForwardModel(parameters, priors.select(active), solution.select(active), tempering[active])
        taken = gauss_newton.step(problems, damping[active], tolerance=_LEAST_GAIN)
        reached = problems.unperturbed(taken.solution)
        solution = solution.updated(active, reached)
        chi_squared[active], excess[active] = problems.misfit_of(reached, priors.persistent[active])

        # A step that was damped or cut short promises less than there is to gain.
        attainable = taken.promised * (damping[active] / taken.length).sqrt()
        lag = (attainable - taken.gain) / (taken.cost + 10)
        is_finished[active] = (lag < _LAST_LAG) & (tempering[active] == 0)
        is_linear = (taken.gain > _LINEAR * taken.promised) & (damping[active] == 1)
        tempering[active] = _annealed(tempering[active], lag, is_linear, problems.tempering_over_noise())
        damping[active] = taken.damping
    return Refits(solution, is_finished, chi_squared, excess)


def _annealed(tempering: Tensor, lag: Tensor, is_linear: Tensor, over_noise: Tensor) -> Tensor:
    """The next tempering: lower where a draw has caught up, and 0 if it is then below every reading's noise."""
    fall = torch.full_like(tempering, _FALL).masked_fill(is_linear, _FALL**2)
    lowered = (tempering * fall).where(fall * over_noise > 1, 0.0)
    has_caught_up = lag < (_LAG_TIMES_TEMPERING / tempering).clamp_max(_MOST_LAG)
    return lowered.where(has_caught_up, tempering)
