r"""Heavy tails: finding the few edges that are far from their guess.

Each edge's log conductance has its usual normal prior or, rarely, a far wider one. No gradient leads to a throttled
valve, since as guessed it loses nothing. But every change of one edge moves the readings along the same pattern, so the
linear model tells the size :math:`\beta` that each pattern wants, and the rest of the network, taken as linear, tells
which conductance gives it. With :math:`p` the law's local exponent and :math:`\rho` the edge's share of the
conductance between its ends, a drop that grows by the factor :math:`\xi` has :math:`\beta = -p (\xi - 1) / \rho`.
"""

import torch
from torch import Tensor

from gpgraph.laws.mean import OUTLIER_STD, PowerLawMean
from gpgraph.linalg.evidence import ReadingFactor
from gpgraph.steady.linearisation import Linearisation

_CANDIDATES = 64
_HYSTERESIS = 1.0
_EXPECTED = 0.1  # the prior number of far edges in a network
# the most that one change may open or shut an edge, as factors
_LEAST_DROP = 1e-2
_LEAST_FLUX = 1e-2


@torch.no_grad()
def admit(at: Linearisation, factor: ReadingFactor, residual: Tensor) -> bool:
    """Let the one edge jump that the evidence favours most. Returns whether any has."""
    mean = at.power_law
    (usual, wanted, error, odds) = _asked(at, factor, residual)
    as_usual = _log_normal(wanted, usual + error) + error.log() / 2
    hope = (odds - as_usual).where(~mean.far & ~mean.active & (error < 1e200), -torch.inf)
    if hope.max() <= 0:
        return False
    edges = hope.topk(min(_CANDIDATES, int((hope > 0).sum()))).indices
    now = mean.deviation[edges]
    change, reached, slope = _jump(mean, at, edges, wanted[edges] - now, error[edges].sqrt())
    width = error[edges] / slope.square()
    gain = hope[edges] - (wanted[edges] - now - reached).square() / (2 * error[edges])
    gain = gain + _log_normal(now + change, OUTLIER_STD**2 + width) + width.log() / 2
    best = gain.nan_to_num(-1.0).argmax()
    if not gain[best] > 0:
        return False
    mean.far[edges[best]] = True
    mean.deviation[edges[best]] += change[best]
    return True


@torch.no_grad()
def dismiss(at: Linearisation, factor: ReadingFactor, residual: Tensor) -> bool:
    """Take the far edge that is least needed back to its guess, if the evidence favours that. Returns whether it did.

    While the errors' spreads are still large, the linear model lets them stand in for a drop that would be gone.
    """
    mean = at.power_law
    edges = mean.far.nonzero()[:, 0]
    if not len(edges):
        return False
    usual, wanted, error, odds = (part[edges] for part in _asked(at, factor, residual))
    now = mean.deviation[edges]
    (bypass, power, _) = _surroundings(mean, at, edges)
    back = 1 / (1 / (-now).expm1() + (1 - bypass) / power)
    as_guessed = _log_normal(wanted - now - back, usual * (back / now).square() + error)
    gain = as_guessed - _log_normal(wanted, OUTLIER_STD**2 + error) - odds
    if not gain.max() > _HYSTERESIS:
        return False
    mean.far[edges[gain.argmax()]] = False
    mean.deviation[edges[gain.argmax()]] = 0.0
    return True


def _asked(at: Linearisation, factor: ReadingFactor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each edge: its usual variance, the deviation that the readings ask for, that one's variance, and the log
    prior odds of its being far."""
    mean = at.power_law
    (precision, projected) = at.edge_patterns(factor, residual)
    usual = mean.usual_std().square()
    precision = precision.clamp_min(1e-300)
    # Without the edge's own prior, which the factor holds.
    kept = (1 - usual.clamp_min(OUTLIER_STD**2).where(mean.far, usual) * precision).clamp_min(1e-12)
    return usual, projected / precision, kept / precision, (_EXPECTED * usual / usual[~mean.active].sum()).log()


def _jump(
    mean: PowerLawMean, linearisation: Linearisation, edges: Tensor, wanted: Tensor, error: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    r"""The change of log conductance that comes nearest to the wanted :math:`\beta`, that :math:`\beta`, its slope."""
    (bypass, power, squared) = _surroundings(mean, linearisation, edges)
    exponent = mean.edge_exponent[edges]
    diverted = power * bypass / (1 - bypass)  # the share of the flux that each further drop sends round the edge
    growth = 1 - (wanted - wanted.clamp(-error, error)) * (1 - bypass) / power
    growth = growth.clamp_min(_LEAST_DROP).minimum(1 + (1 - _LEAST_FLUX) / diverted)
    flux = 1 - diverted * (growth - 1)
    smoothing = mean.smoothing[edges]
    law = growth.log() + (exponent - 1) / 2 * ((squared * growth**2 + smoothing) / (squared + smoothing)).log()
    slope = (
        power / (1 - bypass) / (diverted / flux + _local_exponent(exponent, squared * growth**2 / smoothing) / growth)
    )
    return flux.log() - law, -power * (growth - 1) / (1 - bypass), slope


def _surroundings(mean: PowerLawMean, linearisation: Linearisation, edges: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    r"""The edges' :math:`1 - \rho`, their :math:`p`, and their mean squared drops."""
    network = linearisation.data.network
    flow = linearisation.flow
    weights = flow.fluxes[edges].square() + 1e-300
    own = linearisation.tangent.sensitivities(network.vertex_count + edges)[edges, :, torch.arange(len(edges))]
    bypass = ((own * weights).sum(-1) / weights.sum(-1)).clamp(1e-12, 1 - 1e-9)
    squared = network.drops(flow.potentials, edges).square().mean(-1)
    return bypass, _local_exponent(mean.edge_exponent[edges], squared / mean.smoothing[edges]), squared


def _local_exponent(exponent: Tensor, over_smoothing: Tensor) -> Tensor:
    return exponent - (exponent - 1) / (over_smoothing + 1)


def _log_normal(value: Tensor, variance: Tensor) -> Tensor:
    """The log density of a centred normal, without its constant."""
    return -(value.square() / variance + variance.log()) / 2
