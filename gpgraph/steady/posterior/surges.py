"""Vertices that take far more in one snapshot than their estimates allow: a factory, a hydrant or a burst."""

import torch
from torch import Tensor

from gpgraph.linalg import gaussian
from gpgraph.linalg.covariance import Projected

_SURPRISING = 5.0**2  # the fall in chi-squared that a surge must bring
_CLEARLY_BETTER = 3.0**2  # by how much that fall must exceed the one from a single wrong reading
_ALLOWED_EACH = 4  # the chi-squared for each reading that a wrong one may leave
_TOLERATED = 0.02  # and the share of all
_MOST_PAIRED = 300  # sources, among which pairs are tried


def surge_variances(
    projected: Projected, inner: Tensor, seen: Tensor, factor: Tensor, innovation: Tensor
) -> Tensor | None:
    """Score tests of whether one uncertain source, or two, explain a snapshot's readings.

    They must do so clearly better than a wrong reading, which looks much the same at a dead end.

    Args:
        projected: The covariance of the ``C`` causes, as the ``m`` sensors see it.
        inner: The inner vertices.
        seen: ``t x m``: where there is a reading.
        factor: The ``t x m x m`` Cholesky factors of the innovation's covariance.
        innovation: ``t x m x 1``: the readings less their forecast.

    Returns:
        What to add to the causes' ``C x t`` variances, or None if no snapshot has a surge.
    """
    covariance = projected.covariance
    loads = covariance.loads
    whitened = gaussian.whiten(factor, innovation)
    if not loads or whitened.square().sum((1, 2)).max() < _SURPRISING:
        return None
    first_load = len(covariance.local) - len(loads)
    sources = first_load + torch.isin(loads.vertices, inner).nonzero()[:, 0]  # their places among the causes
    count = len(sources)
    if not count:
        return None

    # The whitened patterns of a unit demand at each source, and then of a unit error of each reading.
    identity = torch.eye(factor.shape[-1]).to(factor).expand_as(factor)
    of_readings = gaussian.whiten(factor, identity)
    of_demands = -(of_readings * seen.unsqueeze(1)) @ projected.columns[:, sources].mT
    patterns = torch.cat([of_demands, of_readings], -1)

    # Each pattern's least-squares size, and the fall in chi-squared that it brings.
    precisions = patterns.square().sum(1).clamp_min(1e-300)
    projections = (patterns * whitened).sum(1)
    sizes = (projections / precisions)[:, :count]
    falls = projections.square() / precisions
    chi_squared = whitened.square().sum((1, 2))

    # A reading's pattern is exact, so one that leaves much is refuted. A surge's is of first order, and a
    # large one fits only once the tangent has been renewed.
    by_wrong_reading = falls[:, count:].amax(1)
    is_refuted = chi_squared - by_wrong_reading > _SURPRISING + seen.sum(1) * _ALLOWED_EACH + _TOLERATED * chi_squared
    by_wrong_reading = by_wrong_reading * ~is_refuted
    is_uncertain = covariance.local[sources].mT > 0
    by_surge = falls[:, :count] * (sizes > 0) * is_uncertain
    is_surge = by_surge.amax(1) > (by_wrong_reading + _CLEARLY_BETTER).clamp_min(_SURPRISING)
    added = _shared(by_surge, precisions[:, :count], sizes.square()).where(is_surge.unsqueeze(-1), 0.0)

    is_unexplained = chi_squared - by_surge.amax(1).maximum(by_wrong_reading) > _SURPRISING
    for row in is_unexplained.nonzero()[:, 0].tolist():
        candidates = (falls[row, :count] + 1).mul(is_uncertain[row]).argsort(descending=True)
        candidates = candidates[: min(_MOST_PAIRED, int(is_uncertain[row].sum()))]
        needed = by_surge[row].max().maximum(by_wrong_reading[row]) + _SURPRISING
        of_pairs = _of_pairs(of_demands[row][:, candidates], whitened[row, :, 0], needed)
        if of_pairs is not None:
            added[row] = torch.zeros_like(added[row]).index_copy(0, candidates, of_pairs)
    return torch.zeros_like(covariance.local).index_copy_(0, sources, added.mT) if added.any() else None


def _of_pairs(patterns: Tensor, whitened: Tensor, needed: Tensor) -> Tensor | None:
    """What two surges add to the variance of each of the ``m x k`` patterns, if they lower chi-squared by so much."""
    gram = patterns.mT @ patterns
    own = gram.diagonal()
    projections = whitened @ patterns
    determinants = own.outer(own) - gram.square()
    # Entry [i, j] is the least-squares size of the surge at i, beside one at j.
    sizes = (projections.outer(own) - gram * projections) / determinants
    is_pair = (determinants > 1e-9 * own.outer(own)) & (sizes > 0) & (sizes.mT > 0)
    falls = sizes * projections.unsqueeze(-1)
    falls = (falls + falls.mT).where(is_pair, 0.0)
    if not (falls > needed).any():
        return None
    each = _shared(*(part.flatten().unsqueeze(0) for part in (falls, determinants, sizes.square())))
    return 2 * each.view_as(gram).sum(1)


def _shared(falls: Tensor, precisions: Tensor, squared_sizes: Tensor) -> Tensor:
    """Each rival surge's squared size times its probability, so that the bands cover all that look alike.

    The patterns are of first order, so a larger surge is placed no more sharply than one that is just surprising. A
    smaller one is the likelier.
    """
    capped = falls * _SURPRISING / falls.amax(1, keepdim=True)
    log_odds = (capped + precisions.log()) / 2
    probabilities = log_odds.masked_fill(falls < _SURPRISING / 2, -torch.inf).softmax(1)
    return (probabilities * squared_sizes).where(probabilities > 0, 0.0)
