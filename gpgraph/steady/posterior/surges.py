"""A vertex that takes far more in one snapshot than its estimate allows: a factory, a hydrant or a burst."""

import torch
from torch import Tensor

from gpgraph.linalg import gaussian
from gpgraph.linalg.covariance import Projected

_SURPRISING = 5.0**2  # the fall in chi-squared that a surge must bring
_CLEARLY_BETTER = 3.0**2  # by how much that fall must exceed the one from a single wrong reading


def surge_variances(
    projected: Projected, inner: Tensor, seen: Tensor, factor: Tensor, innovation: Tensor
) -> Tensor | None:
    """Score tests of whether one uncertain source explains a snapshot's readings.

    It must do so clearly better than one wrong reading, which looks much the same at a dead end.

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
    by_wrong_reading = falls[:, count:].amax(1)
    is_uncertain = covariance.local[sources].mT > 0
    by_surge = falls[:, :count] * (sizes > 0) * is_uncertain
    is_surge = by_surge.amax(1) > (by_wrong_reading + _CLEARLY_BETTER).clamp_min(_SURPRISING)
    if not is_surge.any():
        return None

    # Vertices that look alike share it, so that the bands cover them all. The patterns are of first order, so a larger
    # surge is placed no more sharply than one that is just surprising. A smaller one is the likelier.
    capped = by_surge * _SURPRISING / by_surge.amax(1, keepdim=True)
    log_odds = (capped + precisions[:, :count].log()) / 2
    probabilities = log_odds.masked_fill(by_surge < _SURPRISING / 2, -torch.inf).softmax(1)
    added = (probabilities * sizes.square()).where(is_surge.unsqueeze(-1) & (probabilities > 0), 0.0)
    return torch.zeros_like(covariance.local).index_copy_(0, sources, added.mT)
