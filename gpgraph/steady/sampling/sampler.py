"""Randomised maximum likelihood: each draw is the mode of a problem with perturbed readings and prior means."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.inference.ensemble import MOST_MISFIT
from gpgraph.inference.report import progress_bar
from gpgraph.laws.mean import NEAR_LINEAR
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.steady.posterior.laplace import LaplaceMember
from gpgraph.steady.sampling.ensemble import SteadyEnsemble
from gpgraph.steady.sampling.forward import mean_squared_fluxes
from gpgraph.steady.sampling.parameters import Mode, Priors
from gpgraph.steady.sampling.readings import Readings
from gpgraph.steady.sampling.refit import refit
from gpgraph.utils.chunks import VALUES_PER_BATCH
from gpgraph.utils.random_numbers import RandomNumbers

_HOT_STEPS = 40
_COLD_STEPS = 15
# Where flows meet in a loop of nonlinear laws is a choice of mode, which only a tempering of the readings' size undoes.
_LINEAR_TEMPERING = 0.05
_NONLINEAR_TEMPERING = 0.5


class _Fitted(NamedTuple):
    """Of each draw: its parameters, its mean squared fluxes, the misfit beyond its noise, and how its refit ended."""

    values: Tensor
    squares: Tensor
    excess: Tensor
    stopped_short: Tensor


@torch.no_grad()
def draw(member: LaplaceMember, count: int, rng: RandomNumbers, new: Rows | None) -> SteadyEnsemble:
    """``count`` draws that agree with the training readings, and with those of any ``new`` rows."""
    mode = Mode(member, Readings(member, new))
    priors = mode.priors(count + 2 + count // 4, rng)
    sensors = len(mode.readings.sites)
    size = max(1, 4 * VALUES_PER_BATCH // mode.unknowns.floats(sensors))
    parts: list[_Fitted] = []
    taken = 0
    wanted = count
    with progress_bar(None, "draws", "drawing", count) as bar:
        while wanted and taken < len(priors.std):  # spares stand in for draws that miss the readings
            left = torch.arange(taken, min(taken + wanted, len(priors.std)))
            chunk = left.tensor_split(math.ceil(len(left) / size))[0]
            parts.append(_fit(mode, priors.select(chunk)))
            agreeing = int((parts[-1].excess <= MOST_MISFIT).sum())
            bar.update(agreeing)
            wanted -= agreeing
            taken += len(chunk)

    fitted = _Fitted(*map(torch.cat, zip(*parts, strict=True)))
    kept = fitted.excess.where(fitted.excess > MOST_MISFIT, 0.0).argsort(stable=True)[:count]
    fitted = _Fitted(*(part[kept] for part in fitted))
    priors = priors.select(kept)
    return SteadyEnsemble(
        member,
        mode.laws(fitted.values),
        mode.errors,
        mode.error_values(fitted.values, 1, only_systematic=True),
        mode.prior_scales(priors),
        priors.nugget * fitted.squares,
        fitted.excess,
        fitted.stopped_short,
    )


def _fit(mode: Mode, priors: Priors) -> _Fitted:
    """From a hot start, and for those that then miss the readings, from a cold one.

    Under a high tempering a draw forgets the fitted mode, and anneals into whichever is nearest its own centre. With
    precise readings that may be one that does not fit them. It then starts again without tempering, and so stays in the
    fitted mode; but along a curved valley it may not get far, and a draw that misses by a little is then the safer one.
    """
    exponents = power_law_of(mode.member.edges.mean_module).edge_exponent
    is_linear = ((exponents - 1).abs() < NEAR_LINEAR).all()
    hot = refit(mode, priors, _LINEAR_TEMPERING if is_linear else _NONLINEAR_TEMPERING, _HOT_STEPS)
    count = int(mode.readings.seen.sum())
    limit = hot.chi_squared.quantile(0.25).clamp(count, 2 * count) + 5 * (2 * count) ** 0.5 + 5
    solution = hot.solution
    excess = hot.excess.where(hot.chi_squared > limit, 0.0)
    stopped_short = torch.zeros_like(hot.is_finished)
    again = (hot.chi_squared > limit).nonzero()[:, 0]
    if len(again):
        cold = refit(mode, priors.select(again), 0.0, _COLD_STEPS)
        fits = cold.chi_squared <= limit
        misses_less = (hot.excess[again] > MOST_MISFIT) & (cold.chi_squared < hot.chi_squared[again])
        wins = ((cold.is_finished & fits) | misses_less).nonzero()[:, 0]
        solution = solution.updated(again[wins], cold.solution.select(wins))
        excess[again[wins]] = cold.excess.where(~fits, 0.0)[wins]
        stopped_short[again[wins]] = ~cold.is_finished[wins]
    return _Fitted(solution.values, mean_squared_fluxes(solution), excess, stopped_short)
