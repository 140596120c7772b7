r"""Damped Gauss-Newton (Levenberg-Marquardt) on a batch of forward models.

It minimises :math:`\|y - G(w)\|^2_{R^{-1}} + \|w - w_0\|^2_{\Sigma^{-1}}`. A fit is a batch of one, and a draw is a
problem with perturbed :math:`y` and :math:`w_0`.

The damping :math:`\lambda \ge 1` divides :math:`\Sigma` and the pull towards :math:`w_0`, or the steps would cycle
along directions that no reading sees. With precise readings the posterior is a narrow, curved valley, which any
straight step leaves. So each trial is brought back to it by second-order corrections, with the factor at hand, before
it is judged.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.inference.forward import Forecast, ForwardModel, Gain, Solution

_ATTEMPTS = 6  # with one Jacobian
_CORRECTIONS = 6  # of one attempt
_WORTH_CORRECTING = 0.1  # of the fall in cost that the attempt promised
_MOST_DAMPING = 1e6
_FASTEST_RELIEF = 0.25  # the least factor on the damping after a good step


class Step(NamedTuple):
    """How one step of ``B`` problems went. Costs are negative log posteriors.

    Attributes:
        solution: Where each has arrived; its start if no attempt lowered its cost.
        cost: The cost there.
        gain: The fall in cost.
        promised: The fall that the linear model foretold for the last attempt.
        length: The share of that attempt's move that the trust radius allowed.
        damping: For the next step. 1 is plain Gauss-Newton.
    """

    solution: Solution
    cost: Tensor
    gain: Tensor
    promised: Tensor
    length: Tensor
    damping: Tensor


def step(forward: ForwardModel, damping: Tensor, attempts: int = _ATTEMPTS, tolerance: float = 1e-6) -> Step:
    """One step of every problem. Those whose cost does not fall try again with more damping.

    Args:
        forward: The problems, linearised.
        damping: Each one's, from its last step.
        attempts: The most tries.
        tolerance: A fall in cost that is not worth another solve.
    """
    before = forward.cost()
    solution = forward.start
    cost = before.clone()
    damping = damping.clone()
    promised = torch.zeros_like(before)
    length = torch.ones_like(before)
    radius = torch.ones_like(before)  # in units of the forward model's own
    restraint = None
    active = torch.arange(len(before))
    for rejections in range(attempts):
        problems = forward if len(active) == len(before) else forward.select(active)
        gain, move = _direction(problems, damping[active], None if restraint is None else restraint[active])
        if not rejections and (restraint := _restraint(problems, move)) is not None:
            gain, move = _direction(problems, damping, restraint)

        move = problems.within_bounds(move)
        forecast = problems.forecast(move)
        overreach = forecast.overreach.abs().amax(1)
        is_cut = overreach > radius[active]
        length[active] = torch.where(is_cut, radius[active] / overreach, 1.0)
        if is_cut.any():
            move = move * length[active].unsqueeze(1)
            forecast = problems.forecast(move)
        promised[active] = before[active] - _cost(problems, forecast.misfit, forecast)

        worthwhile = (_WORTH_CORRECTING * promised[active]).clamp_min(tolerance)
        trial, trial_cost = _corrected(problems, gain, move, forecast, worthwhile)
        is_better = trial_cost < before[active]
        better = is_better.nonzero()[:, 0]
        solution = solution.updated(active[better], trial.select(better))
        cost[active] = trial_cost.where(is_better, before[active])

        goes_on = ~is_better & (promised[active] >= tolerance)
        relief = _relief(before[active] - trial_cost, promised[active])
        factor = torch.where(is_better, relief, torch.where(goes_on, 2.0 ** (rejections + 1), 1.0))
        damping[active] = (damping[active] * factor).clamp(1, _MOST_DAMPING)
        halved = radius[active].minimum(overreach) / 2
        radius[active] = halved if rejections else halved.where(is_cut, radius[active])
        active = active[goes_on]
        if not len(active):
            break
    return Step(solution, cost, before - cost, promised, length, damping)


def _direction(forward: ForwardModel, damping: Tensor, restraint: Tensor | None) -> tuple[Gain, Tensor]:
    """The gain, and the move to the optimum of the damped linear model."""
    gain = forward.gain(damping, restraint)
    pull = forward.away / damping.unsqueeze(1)
    if restraint is not None:
        pull = pull * restraint
    return gain, gain(forward.start.misfit + forward.jacobian_times(pull)) - pull


def _restraint(forward: ForwardModel, move: Tensor) -> Tensor | None:
    """Factors that damp the parameters which want to move too far, so that they do not shorten the others' step.

    An edge that is all but shut, or all but without loss, goes on asking for what no conductance can give.
    """
    excess = move.abs() / forward.trust_radius * forward.is_restrainable
    return excess.clamp_min(1).pow(-2) if excess.max() > 1 else None


def _corrected(
    forward: ForwardModel, gain: Gain, aim: Tensor, aimed: Forecast, worthwhile: Tensor
) -> tuple[Solution, Tensor]:
    """The best of the moves ``aim`` and their second-order corrections, with its cost; infinite if none was solved."""
    best = forward.start
    least = torch.full_like(worthwhile, torch.inf)
    goes_on = torch.ones_like(worthwhile, dtype=torch.bool)
    move = aim
    forecast = aimed
    for _ in range(_CORRECTIONS):
        active = goes_on.nonzero()[:, 0]
        near = [best.flows[index] for index in active.tolist()]
        trial = best.updated(active, forward.solve((forward.start.values + move)[active], near, active))
        cost = _cost(forward, trial.misfit, forecast)
        goes_on &= trial.is_solved & (cost < least)
        better = goes_on.nonzero()[:, 0]
        best = best.updated(better, trial.select(better))
        least = cost.where(goes_on, least)
        goes_on &= cost - _cost(forward, forecast.misfit, forecast) >= worthwhile
        if not goes_on.any():
            break

        curvature = (trial.misfit - forecast.misfit).nan_to_num(0.0, 0.0, 0.0)
        move = forward.within_bounds(aim + gain(curvature))
        forecast = forward.forecast(move)
        goes_on &= cost - _cost(forward, forecast.misfit + curvature, forecast) >= worthwhile
        goes_on &= (forecast.overreach - aimed.overreach).abs().amax(1) <= 1
        if not goes_on.any():
            break
    return best, least


def _cost(forward: ForwardModel, misfit: Tensor, forecast: Forecast) -> Tensor:
    return (forward.chi_squared(misfit) + forecast.squared_norm) / 2


def _relief(gain: Tensor, promised: Tensor) -> Tensor:
    """Nielsen's rule: damp less, the better the linear model foretold the gain."""
    agreement = (gain / promised.clamp_min(1e-300)).clamp_max(1)
    return (1 - (2 * agreement - 1) ** 3).clamp_min(_FASTEST_RELIEF)
