"""Refitting many draws at once, each with a tempering and a damping of its own."""

from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.inference import gauss_newton
from gpgraph.inference.forward import Solution
from gpgraph.steady.sampling import forward
from gpgraph.steady.sampling.forward import DrawsForwardModel
from gpgraph.steady.sampling.parameters import Mode, Priors

_LEAST_GAIN = 0.05  # a fall in cost that is not worth solving a draw for
_FALL = 0.3  # of the tempering, and its square where the linear model was all but exact
# The lag is what is left to gain, as a share of the cost. A draw must have come far towards its centre while the
# tempering is high, since later the valley is too narrow to travel. So the lag allowed grows as the tempering falls.
_LAG_TIMES_TEMPERING = 0.01
_MOST_LAG = 2.0
_LAST_LAG = 0.02


class Refits(NamedTuple):
    """Where ``D`` draws have arrived.

    Attributes:
        solution: Their parameters and flows.
        is_finished: Whether there was no more to gain.
        chi_squared: Of the readings as they were taken, without the tempering.
        excess: The RMS misfit that their noise does not explain, relative to the sensors' RMS readings.
    """

    solution: Solution
    is_finished: Tensor
    chi_squared: Tensor
    excess: Tensor


def refit(mode: Mode, priors: Priors, first_tempering: float, max_steps: int) -> Refits:
    """Move each draw from the fitted values to where its perturbed readings and its own centre put it."""
    count = len(priors.std)
    solution = forward.solve(mode, mode.values, None).select(torch.zeros(count, dtype=torch.int64))
    damping = priors.std.new_ones(count)
    tempering = first_tempering * damping
    is_finished = torch.zeros(count, dtype=torch.bool)
    chi_squared = torch.full_like(damping, torch.inf)
    excess = chi_squared.clone()
    for _ in range(max_steps):
        active = (~is_finished).nonzero()[:, 0]
        if not len(active):
            break
        problems = DrawsForwardModel(mode, priors.select(active), solution.select(active), tempering[active])
        taken = gauss_newton.step(problems, damping[active], tolerance=_LEAST_GAIN)
        reached = problems.unperturbed(taken.solution)
        solution = solution.updated(active, reached)
        chi_squared[active], excess[active] = problems.misfit_of(reached)

        lag = (taken.promised * (damping[active] / taken.length).sqrt() - taken.gain) / (taken.cost + 10)
        is_finished[active] = (lag < _LAST_LAG) & (tempering[active] == 0)
        is_linear = (taken.gain > 0.95 * taken.promised) & (damping[active] == 1)
        tempering[active] = _annealed(tempering[active], lag, is_linear, problems.tempering_over_noise())
        damping[active] = taken.damping
    return Refits(solution, is_finished, chi_squared, excess)


def _annealed(tempering: Tensor, lag: Tensor, is_linear: Tensor, over_noise: Tensor) -> Tensor:
    """Lower where a draw has caught up, and 0 where it would then be less than the noise of every reading."""
    fall = torch.full_like(tempering, _FALL).masked_fill(is_linear, _FALL**2)
    lowered = (tempering * fall).where(fall * over_noise > 1, 0.0)
    has_caught_up = lag < (_LAG_TIMES_TEMPERING / tempering).clamp_max(_MOST_LAG)
    return lowered.where(has_caught_up, tempering)
