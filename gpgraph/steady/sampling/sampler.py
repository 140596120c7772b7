"""Randomised maximum likelihood: each draw is the mode of a problem with perturbed readings and prior means."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.inference.ensemble import MOST_MISFIT
from gpgraph.inference.report import progress_bar
from gpgraph.laws.guesses import NEAR_LINEAR
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.steady.posterior.laplace import LaplaceMember
from gpgraph.steady.sampling import forward
from gpgraph.steady.sampling.ensemble import SteadyEnsemble
from gpgraph.steady.sampling.forward import mean_squared_fluxes
from gpgraph.steady.sampling.parameters import DrawParameters, Priors
from gpgraph.steady.sampling.readings import Readings
from gpgraph.steady.sampling.refit import refit
from gpgraph.steady.sampling.sharing import may_share, refit_by_chords
from gpgraph.utils.chunks import values_per_batch
from gpgraph.utils.random_numbers import RandomNumbers

_SHARED_VARIANCES = 20  # draws of the learned variances among refits by chords, which take a factorisation for each
_HOT_STEPS = 40  # the most steps of a refit that starts with tempering
_COLD_STEPS = 15  # the most steps of one without
# Where flows meet in a loop of nonlinear laws is a choice of mode, which only a tempering of the readings' size undoes.
_LINEAR_TEMPERING = 0.05  # the first tempering for linear laws
_NONLINEAR_TEMPERING = 0.5  # the first tempering for all others


class _Fitted(NamedTuple):
    """``D`` draws after their refits.

    Attributes:
        values: ``D x P`` parameters.
        squared_fluxes: ``D x E`` mean squared fluxes, against which the nugget is measured.
        excess: The relative RMS misfit beyond the noise; 0 if chance explains it.
        stopped_short: Whether the refit ended while there was more to gain.
    """

    values: Tensor
    squared_fluxes: Tensor
    excess: Tensor
    stopped_short: Tensor


@torch.no_grad()
def draw(member: LaplaceMember, count: int, rng: RandomNumbers, new: Rows | None) -> SteadyEnsemble:
    """``count`` draws that agree with the training readings, and with those of any ``new`` rows."""
    parameters = DrawParameters(member, Readings(member, new))
    spares = 2 + count // 4  # they stand in for draws that miss the readings
    priors = parameters.priors(count + spares, rng, _SHARED_VARIANCES if may_share(parameters) else count + spares)
    priors, fitted = _fit_all(parameters, priors, count)

    # Those that agree, in their order, and then those that miss least.
    miss = fitted.excess.where(fitted.excess > MOST_MISFIT, 0.0)
    kept = miss.argsort(stable=True)[:count]
    fitted = _Fitted(*(field[kept] for field in fitted))
    priors = priors.select(kept)
    laws = parameters.laws(fitted.values)
    laws.keep_splines()
    return SteadyEnsemble(
        member=member,
        laws=laws,
        errors=parameters.errors,
        systematic=parameters.error_values(fitted.values, snapshots=1, only_systematic=True),
        prior_scales=parameters.prior_scales(priors),
        nugget=priors.nugget * fitted.squared_fluxes,
        misfit=fitted.excess,
        unconverged=fitted.stopped_short,
    )


def _fit_all(parameters: DrawParameters, priors: Priors, count: int) -> tuple[Priors, _Fitted]:
    """The draws that were tried, with their refits: by chords where that settles, and otherwise in full."""
    if not may_share(parameters):
        return priors, _fit_until_enough(parameters, priors, count)

    start = forward.solve(parameters, parameters.values, near=None)
    reading_count = int(parameters.readings.seen.sum())
    at_once = max(1, values_per_batch() // (2 * start.flows[0].iterate.fluxes.numel()))
    numbers = []
    parts = []
    for variances in priors.variances[:count].unique():
        for group in (priors.variances[:count] == variances).nonzero()[:, 0].split(at_once):
            refits = refit_by_chords(parameters, priors.select(group), start)
            is_good = refits.is_finished & (refits.chi_squared < _most_chi_squared(1.5 * reading_count, reading_count))
            none = torch.zeros_like(refits.excess)
            found = _Fitted(refits.solution.values, mean_squared_fluxes(refits.solution), none, none.bool())
            numbers.append(group[is_good])
            parts.append(_Fitted(*(field[is_good] for field in found)))

    everyone = torch.arange(len(priors.std))
    settled = torch.cat(numbers)
    rest = everyone[~torch.isin(everyone, settled)]
    if len(settled) < count:
        parts.append(_fit_until_enough(parameters, priors.select(rest), count - len(settled)))
    fitted = _Fitted(*map(torch.cat, zip(*parts, strict=True)))
    tried, order = torch.cat([settled, rest])[: len(fitted.values)].sort()
    return priors.select(tried), _Fitted(*(field[order] for field in fitted))


def _most_chi_squared(usual: Tensor | float, reading_count: int) -> Tensor | float:
    """Five standard deviations above the usual."""
    return usual + 5 * (2 * reading_count) ** 0.5 + 5


def _fit_until_enough(parameters: DrawParameters, priors: Priors, count: int) -> _Fitted:
    """Refit the draws in their order and in batches, until ``count`` agree with the readings or none is left."""
    batch_size = max(1, 4 * values_per_batch() // parameters.blocks.floats(len(parameters.readings.sites)))
    available = len(priors.std)
    batches: list[_Fitted] = []
    taken = 0
    wanted = count
    with progress_bar(None, "draws", "drawing", count) as bar:
        while wanted and taken < available:
            pending = torch.arange(taken, min(taken + wanted, available))
            batch = pending.tensor_split(math.ceil(len(pending) / batch_size))[0]  # the first of even batches
            fitted = _fit(parameters, priors.select(batch))
            batches.append(fitted)

            agreeing = int((fitted.excess <= MOST_MISFIT).sum())
            bar.update(agreeing)
            wanted -= agreeing
            taken += len(batch)
    return _Fitted(*map(torch.cat, zip(*batches, strict=True)))


def _fit(parameters: DrawParameters, priors: Priors) -> _Fitted:
    """Refit draws from a hot start, and those that then miss the readings from a cold one.

    Under a high tempering a draw forgets the fitted mode, and anneals into whichever is nearest its own centre. With
    precise readings that may be one that does not fit them. It then starts again without tempering, and so stays in the
    fitted mode; but along a curved valley it may not get far, and a draw that misses by a little is then the safer one.
    """
    exponents = power_law_of(parameters.member.edges.mean_module).edge_exponent
    is_linear = ((exponents - 1).abs() < NEAR_LINEAR).all()
    hot = refit(parameters, priors, _LINEAR_TEMPERING if is_linear else _NONLINEAR_TEMPERING, _HOT_STEPS)

    # A draw misses if its chi-squared is five standard deviations above that of the better draws.
    reading_count = int(parameters.readings.seen.sum())
    usual = hot.chi_squared.quantile(0.25).clamp(reading_count, 2 * reading_count)
    limit = _most_chi_squared(usual, reading_count)
    misses = hot.chi_squared > limit

    solution = hot.solution
    excess = hot.excess.where(misses, 0.0)
    stopped_short = torch.zeros_like(hot.is_finished)
    retried = misses.nonzero()[:, 0]
    if len(retried):
        cold = refit(parameters, priors.select(retried), 0.0, _COLD_STEPS)
        fits = cold.chi_squared <= limit
        misses_less = (hot.excess[retried] > MOST_MISFIT) & (cold.chi_squared < hot.chi_squared[retried])
        wins = ((cold.is_finished & fits) | misses_less).nonzero()[:, 0]

        replaced = retried[wins]
        solution = solution.updated(replaced, cold.solution.select(wins))
        excess[replaced] = cold.excess.where(~fits, 0.0)[wins]
        stopped_short[replaced] = ~cold.is_finished[wins]
    return _Fitted(solution.values, mean_squared_fluxes(solution), excess, stopped_short)
