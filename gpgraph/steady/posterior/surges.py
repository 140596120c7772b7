"""A vertex that takes far more in one snapshot than its estimate allows: a factory, a hydrant or a burst."""

import torch
from torch import Tensor

from gpgraph.linalg import gaussian
from gpgraph.linalg.covariance import Projected

# falls in chi-squared
_SURPRISING = 5.0**2
_CLEARLY_BETTER = 3.0**2


def surge_variances(
    projected: Projected, inner: Tensor, seen: Tensor, factor: Tensor, innovation: Tensor
) -> Tensor | None:
    """What to add to the ``C x t`` variances of uncertain sources, if one of them explains a snapshot's readings.

    It must do so clearly better than one wrong reading, which looks much the same at a dead end. ``factor`` is the
    Cholesky factor of the covariance of the ``t x m x 1`` innovation.
    """
    covariance = projected.covariance
    whitened = gaussian.whiten(factor, innovation)
    loads = covariance.loads
    if not loads or whitened.square().sum((1, 2)).max() < _SURPRISING:
        return None
    places = len(covariance.local) - len(loads) + torch.isin(loads.vertices, inner).nonzero()[:, 0]
    count = len(places)
    if not count:
        return None
    each_reading = torch.eye(factor.shape[-1]).to(factor).expand_as(factor)
    whitening = gaussian.whiten(factor, each_reading)
    patterns = torch.cat([-(whitening * seen.unsqueeze(1)) @ projected.columns[:, places].mT, whitening], -1)
    gram = patterns.square().sum(1).clamp_min(1e-300)
    along = (patterns * whitened).sum(1)
    sizes = (along / gram)[:, :count]
    scores = along.square() / gram
    by_reading = scores[:, count:].amax(1)
    scores = scores[:, :count] * (sizes > 0) * (covariance.local[places].mT > 0)
    is_surge = scores.amax(1) > (by_reading + _CLEARLY_BETTER).clamp_min(_SURPRISING)
    if not is_surge.any():
        return None
    # Vertices that look alike share it, so that the bands cover them all. The patterns are of first order, so a larger
    # surge is placed no more sharply than one that is just surprising. A smaller one is the likelier.
    odds = (scores * _SURPRISING / scores.amax(1, keepdim=True) + gram[:, :count].log()) / 2
    shares = odds.masked_fill(scores < _SURPRISING / 2, -torch.inf).softmax(1)
    added = (shares * sizes.square()).where(is_surge.unsqueeze(-1) & (shares > 0), 0.0)
    return torch.zeros_like(covariance.local).index_copy_(0, places, added.mT)
