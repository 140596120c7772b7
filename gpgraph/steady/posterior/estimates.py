"""The conductances and exponents that a posterior holds, with their intervals."""

import torch

from gpgraph.inference.member import IDENTIFIED, Learned, interval
from gpgraph.steady.linearisation import Linearisation
from gpgraph.steady.posterior.member import SteadyMember

_SMALLEST_DROP = 1e-3


def learned(member: SteadyMember, unaided: SteadyMember, linearisation: Linearisation) -> Learned:
    """Conductances are read off each whole law at the edge's typical drop.

    ``unaided`` is the posterior had nothing been known of any edge, and so tells what the readings alone identify.
    """
    mean = linearisation.power_law
    units = member.data.units
    evidence = member.evidence
    assert evidence is not None
    lifted = member.data.network.drops(member.flow.potentials) + mean.offset.unsqueeze(-1)
    typical = lifted.square().mean(-1).sqrt().clamp_min(_SMALLEST_DROP) * torch.where(lifted.mean(-1) < 0, -1.0, 1.0)
    drop = typical - mean.offset
    point = drop[:, None, None]
    if units.ends == 2:
        point = member.edges.inputs[..., :2].mean((1, 2), keepdim=True) + point * torch.tensor([0.5, -0.5])
    flux = member.laws(point).fluxes[:, 0].abs()
    log_std, unaided_std = (each.covariance(point).diagonal()[:, 0].sqrt() / flux for each in (member, unaided))
    conductance = flux * units.flux / (typical.abs() * units.potential) ** mean.edge_exponent
    edges = interval("conductance", conductance * mean.minor_loss_factor(typical), log_std)
    edges |= {"identified": log_std.maximum(unaided_std) < IDENTIFIED, "typical_drop": drop * units.potential}
    edges |= {"lift": mean.offset * units.potential, "over_guess": mean.deviation.exp(), "far": mean.far}

    prior_std = mean.log_exponent_prior.scale
    downdate = evidence.factor.whiten(linearisation.shared_effects["log_exponent"] * prior_std).square().sum(0)
    # The readings' covariance holds the prior of a free exponent, and not that of one at a bound.
    left = torch.where(mean.exponent_is_held, 1 / (1 + downdate), (1 - downdate).clamp_min(0))
    is_learned = torch.zeros_like(left).index_add(0, mean.kind, mean.known_exponent.isnan().to(left)) > 0
    exponents = interval("exponent", mean.exponent, evidence.band_factor * prior_std * left.sqrt() * is_learned)
    return Learned(edges, exponents, list(mean.kinds))
