"""Refits that share the fitted Jacobian, and its factor, where the network is nearly linear in its laws.

Each draw then costs a few solves of the flow, and no linearisation of its own. This is the chord method. A draw for
which it does not settle takes the full refit.
"""

import torch
from torch import Tensor

from gpgraph.inference.forward import Solution
from gpgraph.steady.sampling import forward
from gpgraph.steady.sampling.forward import DrawsForwardModel
from gpgraph.steady.sampling.parameters import DrawParameters, Priors
from gpgraph.steady.sampling.refit import Refits

_NEARLY_LINEAR = 0.35  # the prior standard deviation of a typical log conductance
_MANY_EDGES = 500  # whose departures average out, even if they are larger
_MOST_STEPS = 8
_SETTLED = 0.02  # the chi-squared of a step's effect, for each reading


def may_share(parameters: DrawParameters) -> bool:
    at = parameters.member.linearisation
    stds = at.stds.per_edge[:, 0]
    is_well_guessed = at.power_law.has_absolute and stds.median() < _NEARLY_LINEAR
    return bool(is_well_guessed or (len(stds) > _MANY_EDGES and stds.median() < 1))


def refit_by_chords(parameters: DrawParameters, priors: Priors, fitted: Solution) -> Refits:
    """For draws that have the same variances, from the solution at the ``fitted`` values."""
    count = len(priors.std)
    linear = DrawsForwardModel(parameters, priors.select(torch.tensor([0])), fitted, priors.std.new_zeros(1))
    gain = linear.gain(priors.std.new_ones(1), None)
    perturbation = linear.perturbation_of(priors)
    limit = _SETTLED * float(parameters.readings.seen.sum())

    solution: Solution = fitted.select(torch.zeros(count, dtype=torch.int64))
    is_finished = torch.zeros(count, dtype=torch.bool)
    active = torch.arange(count)
    last_size: Tensor = torch.full_like(priors.std[:, 0], torch.inf)
    for step in range(_MOST_STEPS + 1):
        now = solution.select(active)
        away = now.values - priors.centre[active]
        move = gain(now.misfit + perturbation[active] + linear.jacobian_times(away)) - away
        size = linear.chi_squared(linear.jacobian_times(move))
        is_finished[active] = (size < limit) & now.is_solved & (step > 0)
        goes_on = ~is_finished[active] & now.is_solved & ((size < last_size) | (step < 2))
        active, last_size = active[goes_on], size[goes_on]
        if not len(active) or step == _MOST_STEPS:
            break
        near = [solution.flows[index] for index in active.tolist()]
        solution = solution.updated(active, forward.solve(parameters, (now.values + move)[goes_on], near))
    return Refits(solution, is_finished, *linear.misfit_of(solution, priors.persistent))
