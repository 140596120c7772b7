r"""Heavy tails: finding the outliers, the few edges that are far from their guess.

Each edge's log conductance has its usual normal prior or, rarely, a far wider one. No gradient leads to a throttled
valve, since as guessed it loses nothing. But every change of one edge moves the readings along the same pattern, so the
linear model tells the size :math:`\beta` that each pattern wants, and the rest of the network, taken as linear, tells
which conductance gives it. With :math:`p` the law's local exponent and :math:`\rho` the edge's share of the
conductance between its ends, a drop that grows by the factor :math:`\xi` has :math:`\beta = -p (\xi - 1) / \rho`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpgraph.laws.guesses import OUTLIER_STD
from gpgraph.linalg.evidence import ReadingFactor
from gpgraph.steady.hypotheses import edge_log_odds
from gpgraph.steady.linearisation import Linearisation

_SHORTLIST = 64  # edges whose jump is worked out, at an adjoint solve each
_HYSTERESIS = 1.0  # the log evidence that dismissing an outlier must gain, so that it does not come and go
_LEAST_DROP = 1e-2  # the least factor on an edge's drop, which limits how far one jump may open it
_LEAST_FLUX = 1e-2  # the least factor on an edge's flux, which limits how far one jump may shut it


class _Deviations(NamedTuple):
    """What prior and readings say of each edge's deviation: its log conductance less its guess.

    Attributes:
        usual_variance: The prior variance of an edge that is no outlier.
        estimate: The deviation that the readings ask for, by generalised least squares.
        variance: The variance of that estimate.
    """

    usual_variance: Tensor
    estimate: Tensor
    variance: Tensor


class Jumps(NamedTuple):
    """Some ``edges``, the ``rise`` in log evidence if each were an outlier, and the ``change`` of its deviation.

    Its ``shift`` is that change over the deviation's present standard deviation.
    """

    edges: Tensor
    rise: Tensor
    change: Tensor
    shift: Tensor


@torch.no_grad()
def admit(at: Linearisation, factor: ReadingFactor, residual: Tensor) -> bool:
    """Let the one edge jump to being an outlier that the evidence favours most. Returns whether any has.

    ``factor`` is that of the readings' covariance, and ``residual`` is the readings less their prior mean.
    """
    mean = at.power_law
    log_odds = edge_log_odds(mean)
    edges, rise, change, _ = jumps(at, factor, residual, needed=-log_odds)
    gain = rise + log_odds[edges]
    if not (gain > 0).any():
        return False
    best = gain.argmax()
    mean.far[edges[best]] = True
    mean.deviation[edges[best]] += change[best]
    return True


@torch.no_grad()
def jumps(at: Linearisation, factor: ReadingFactor, residual: Tensor, needed: Tensor | float) -> Jumps:
    """The best jumps among those that might raise the log evidence by what is ``needed``."""
    mean = at.power_law
    usual_variance, estimate, variance = _deviations(at, factor, residual)

    # The rise if a jump could give all that the readings ask for, and cost nothing.
    most_rise = -_log_normal(estimate, usual_variance + variance) - variance.log() / 2
    is_eligible = ~mean.far & ~mean.active & (variance < 1e200)
    surplus = (most_rise - needed).where(is_eligible, -torch.inf)
    edges = surplus.topk(min(_SHORTLIST, int((surplus > 0).sum()))).indices
    if not len(edges):
        return Jumps(edges, *[estimate[edges]] * 3)

    # Less the misfit that the jump leaves, and its cost under the wide prior, by Laplace's approximation.
    present = mean.deviation[edges]
    wanted = estimate[edges] - present
    variance = variance[edges]
    change, reached, slope = _jump(at, edges, wanted, variance.sqrt())
    change_variance = variance / slope.square()
    rise = most_rise[edges] - (wanted - reached).square() / (2 * variance)
    rise = rise + _log_normal(present + change, OUTLIER_STD**2 + change_variance) + change_variance.log() / 2
    shift = wanted.abs().maximum(change.abs()) * (1 / variance + 1 / usual_variance[edges]).sqrt()
    return Jumps(edges, rise.nan_to_num(-torch.inf), change, shift)


@torch.no_grad()
def as_guessed(at: Linearisation, edges: Tensor) -> tuple[Tensor, Tensor]:
    """What takes these outliers back to their guess in the linear model.

    Returns:
        The ``E`` factors on the prior variances of the log conductances, and what the readings' prior mean gains.
    """
    mean = at.power_law
    factors = torch.ones_like(mean.deviation)
    if not len(edges):
        return factors, torch.zeros_like(at.data.readings)
    present = mean.deviation[edges]
    back = _way_back(at, edges)
    slope = (back / (2 * (present / 2).sinh())).square()  # of beta, at the guess
    factors[edges] = (mean.usual_std()[edges] * slope / at.stds.per_edge[edges, 0]).square()
    beyond_linear = torch.zeros_like(factors).index_copy(0, edges, present + back)
    return factors, at.effect((at.law_fluxes * beyond_linear.unsqueeze(-1)).unsqueeze(-1))[:, 0]


@torch.no_grad()
def dismiss(at: Linearisation, factor: ReadingFactor, residual: Tensor) -> bool:
    """Take the outlier that is least needed back to its guess, if the evidence favours that. Returns whether it did.

    While the errors' prior scales are still large, the linear model lets them stand in for a drop that would be gone.
    """
    mean = at.power_law
    edges = mean.far.nonzero()[:, 0]
    if not len(edges):
        return False
    usual_variance, estimate, variance = (part[edges] for part in _deviations(at, factor, residual))

    present = mean.deviation[edges]
    back = _way_back(at, edges)
    as_usual = _log_normal(estimate - present - back, usual_variance * (back / present).square() + variance)
    as_outlier = _log_normal(estimate, OUTLIER_STD**2 + variance)
    gain = as_usual - as_outlier - edge_log_odds(mean)[edges]

    if not gain.max() > _HYSTERESIS:
        return False
    edge = edges[gain.argmax()]
    mean.far[edge] = False
    mean.deviation[edge] = 0.0
    return True


def _deviations(at: Linearisation, factor: ReadingFactor, residual: Tensor) -> _Deviations:
    mean = at.power_law
    precision, projected = at.edge_score_terms(factor, residual)
    precision = precision.clamp_min(1e-300)
    usual_variance = mean.usual_std().square()

    # The factor holds the edge's own prior, which the Sherman-Morrison formula takes out of the estimate's variance.
    prior_variance = usual_variance.clamp_min(OUTLIER_STD**2).where(mean.far, usual_variance)
    variance = (1 - prior_variance * precision).clamp_min(1e-12) / precision
    return _Deviations(usual_variance, projected / precision, variance)


def _way_back(at: Linearisation, edges: Tensor) -> Tensor:
    r"""The :math:`\beta` of each edge's return to its guess."""
    bypass, power, _ = _surroundings(at, edges)
    return 1 / (1 / (-at.power_law.deviation[edges]).expm1() + (1 - bypass) / power)


def _jump(at: Linearisation, edges: Tensor, wanted: Tensor, std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    r"""The jump of each edge towards the ``wanted`` :math:`\beta`, short of it by that one's ``std``.

    Returns:
        The change of log conductance, the :math:`\beta` that it reaches, and the slope of :math:`\beta` there.
    """
    exponent = at.power_law.edge_exponent[edges]
    smoothing = at.power_law.smoothing[edges]
    bypass, power, squared_drop = _surroundings(at, edges)
    rho = 1 - bypass
    diverted = power * bypass / rho  # the fraction of the flux that each further drop sends round the edge

    aim = wanted - wanted.clamp(-std, std)
    growth = 1 - aim * rho / power  # xi, the factor on the drop
    growth = growth.clamp_min(_LEAST_DROP).minimum(1 + (1 - _LEAST_FLUX) / diverted)
    flux_factor = 1 - diverted * (growth - 1)

    # The conductance makes up the difference between that flux and what the unchanged law gives at the new drop.
    new_squared_drop = squared_drop * growth**2
    smoothed_ratio = (new_squared_drop + smoothing) / (squared_drop + smoothing)
    log_law_factor = growth.log() + (exponent - 1) / 2 * smoothed_ratio.log()
    change = flux_factor.log() - log_law_factor

    reached = -power * (growth - 1) / rho
    new_power = _local_exponent(exponent, new_squared_drop / smoothing)
    slope = power / rho / (diverted / flux_factor + new_power / growth)
    return change, reached, slope


def _surroundings(at: Linearisation, edges: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    r"""The edges' :math:`1 - \rho`, their :math:`p`, and their mean squared drops."""
    mean = at.power_law
    network = at.data.network
    weights = at.flow.fluxes[edges].square() + 1e-300
    on_itself = at.tangent.sensitivities(network.vertex_count + edges)[edges, :, torch.arange(len(edges))]
    bypass = ((on_itself * weights).sum(-1) / weights.sum(-1)).clamp(1e-12, 1 - 1e-9)

    squared_drop = network.drops(at.flow.potentials, edges).square().mean(-1)
    power = _local_exponent(mean.edge_exponent[edges], squared_drop / mean.smoothing[edges])
    return bypass, power, squared_drop


def _local_exponent(exponent: Tensor, over_smoothing: Tensor) -> Tensor:
    """The slope of log flux in log drop, given the squared drop over the smoothing. It is 1 where a law is straight."""
    return exponent - (exponent - 1) / (over_smoothing + 1)


def _log_normal(value: Tensor, variance: Tensor) -> Tensor:
    """The log density of a centred normal, without its constant."""
    return -(value.square() / variance + variance.log()) / 2
