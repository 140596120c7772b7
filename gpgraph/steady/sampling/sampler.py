"""Two starts for each draw, and the rule between them."""

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.inference.ensemble import MOST_MISFIT
from gpgraph.inference.report import progress_bar
from gpgraph.laws.mean import NEAR_LINEAR
from gpgraph.laws.stock_mean import power_law_of
from gpgraph.steady.posterior.laplace import LaplaceMember
from gpgraph.steady.sampling.ensemble import SteadyEnsemble
from gpgraph.steady.sampling.parameters import Mode, Priors
from gpgraph.steady.sampling.readings import Readings
from gpgraph.steady.sampling.refit import refit, some, updated
from gpgraph.utils.chunks import VALUES_PER_BATCH
from gpgraph.utils.random_numbers import RandomNumbers

_HOT_STEPS = 40
_COLD_STEPS = 15
# Where flows meet in a loop of nonlinear laws is a choice of mode, which only a floor as large as the readings undoes.
_LINEAR_TEMPERING = 0.05
_NONLINEAR_TEMPERING = 0.5


@torch.no_grad()
def draw(posterior: LaplaceMember, count: int, rng: RandomNumbers, new: Rows | None) -> SteadyEnsemble:
    """``count`` draws that agree with the training readings, and with those of any ``new`` rows."""
    mode = Mode(posterior, Readings(posterior, new))
    priors = mode.priors(count + 2 + count // 4, rng)
    sensors = len(mode.readings.sites)
    size = max(1, 4 * VALUES_PER_BATCH // mode.unknowns.floats(sensors))
    parts = []
    taken = 0
    with progress_bar(None, "draws", "drawing", count) as bar:
        wanted = count
        while wanted := min(wanted, len(priors.std) - taken):  # spares stand in for draws that miss the readings
            chunk = torch.arange(taken, taken + wanted).tensor_split(-(-wanted // size))[0]
            parts.append(_fit(mode, some(priors, chunk)))
            bar.update(int((parts[-1][2] <= MOST_MISFIT).sum()))
            wanted = count - sum(int((part[2] <= MOST_MISFIT).sum()) for part in parts)
            taken = taken + len(chunk)
    values, squares, excess, lags = map(torch.cat, zip(*parts, strict=True))
    kept = excess.where(excess > MOST_MISFIT, 0.0).argsort(stable=True)[:count]
    priors = some(priors, kept)
    (values, squares, excess, lags) = (x[kept] for x in (values, squares, excess, lags))
    systematic = mode.error_values(values, 1, only_systematic=True)
    prior_scales = mode.prior_scales(priors)
    nugget = priors.nugget * squares
    return SteadyEnsemble(posterior, mode.laws(values), mode.errors, systematic, prior_scales, nugget, excess, lags)


def _fit(mode: Mode, priors: Priors) -> tuple[Tensor, ...]:
    """Each draw's unknowns, mean squared fluxes and excess misfit, and whether it has stopped short.

    Under a high noise floor a draw forgets the fitted mode, and anneals into whichever is nearest its own centre. With
    precise readings that may be one that does not fit them. It then starts again without a floor, and so stays in the
    fitted mode; but along a curved valley it may not get far, and a draw that misses by a little is then the safer one.
    """
    exponents = power_law_of(mode.posterior.edges.mean_module).edge_exponent
    floor = _LINEAR_TEMPERING if ((exponents - 1).abs() < NEAR_LINEAR).all() else _NONLINEAR_TEMPERING
    point, hot = refit(mode, priors, floor, _HOT_STEPS)
    count = int(mode.readings.seen.sum())
    limit = hot.chi_squared.quantile(0.25).clamp(count, 2 * count) + 5 * (2 * count) ** 0.5 + 5
    excess = hot.excess.where(hot.chi_squared > limit, 0.0)
    lags = torch.zeros_like(hot.finished)
    again = (hot.chi_squared > limit).nonzero()[:, 0]
    if len(again):
        nearby, cold = refit(mode, some(priors, again), 0.0, _COLD_STEPS)
        fits = cold.chi_squared <= limit
        wins = (cold.finished & fits) | (
            (hot.excess[again] > MOST_MISFIT) & (cold.chi_squared < hot.chi_squared[again])
        )
        point = updated(point, again[wins], some(nearby, wins))
        excess[again[wins]], lags[again[wins]] = cold.excess.where(~fits, 0.0)[wins], ~cold.finished[wins]
    return point.values, point.squares, excess, lags
