"""The conductances and exponents that a posterior holds, with their intervals."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from gpgraph.inference.condition_errors import LARGE_DATUM_STD
from gpgraph.inference.member import IDENTIFIED, Evidence, Findings, Learned, interval
from gpgraph.laws.mean import PowerLawMean
from gpgraph.steady.linearisation import Linearisation
from gpgraph.steady.posterior.member import SteadyMember

_SMALLEST_DROP = 1e-3  # scaled; the least at which a conductance is read off a law


def learned(member: SteadyMember, unaided: SteadyMember, at: Linearisation) -> Learned:
    """The columns of the tables of edges and of exponents, in the user's units.

    ``unaided`` is the posterior had nothing been known of any edge, and so tells what the readings alone identify.
    """
    evidence = member.evidence
    assert evidence is not None
    return Learned(_edge_columns(member, unaided, at), _exponent_columns(evidence, at), list(at.power_law.kinds))


def findings(member: SteadyMember, mean: PowerLawMean) -> Findings:
    graph = member.problem.graph
    errors = member.errors
    datums = (errors.datums + LARGE_DATUM_STD * errors.large_datums)[:, 0] * member.data.units.potential

    def flagged(names: Sequence[Hashable], flags: Tensor, values: Tensor) -> dict[Hashable, float]:
        return {names[place]: float(values[place]) for place in flags.nonzero()[:, 0].tolist()}

    return Findings(
        edges=flagged(graph.edges, mean.far, mean.deviation.exp()),
        gauges=flagged(graph.vertices, errors.has_large_datum, datums),
        kinds=flagged(list(mean.kinds), mean.is_shifted, (mean.shift * mean.largest_guess_std()).exp()),
    )


def _edge_columns(member: SteadyMember, unaided: SteadyMember, at: Linearisation) -> dict[str, Tensor]:
    """Each edge's conductance, which is read off its whole law at its typical drop, and what goes with it."""
    mean = at.power_law
    units = member.data.units

    # The typical drop is the RMS one with any pump's lift added, in the direction that the flow mostly has.
    lifted = member.data.network.drops(member.flow.potentials) + mean.offset.unsqueeze(-1)
    direction = torch.where(lifted.mean(-1) < 0, -1.0, 1.0)
    typical = lifted.square().mean(-1).sqrt().clamp_min(_SMALLEST_DROP) * direction
    drop = typical - mean.offset
    inputs = drop[:, None, None]
    if units.ends == 2:
        midpoint = member.edges.inputs[..., :2].mean((1, 2), keepdim=True)
        inputs = midpoint + inputs * torch.tensor([0.5, -0.5])

    flux = member.laws(inputs).fluxes[:, 0].abs()
    log_std = member.covariance(inputs).diagonal()[:, 0].sqrt() / flux
    unaided_log_std = unaided.covariance(inputs).diagonal()[:, 0].sqrt() / flux
    conductance = flux * units.flux / (typical.abs() * units.potential) ** mean.edge_exponent
    return interval("conductance", conductance * mean.minor_loss_factor(typical), log_std) | {
        "identified": log_std.maximum(unaided_log_std) < IDENTIFIED,
        "typical_drop": drop * units.potential,
        "lift": mean.offset * units.potential,
        "over_guess": mean.deviation.exp(),
        "far": mean.far,
    }


def _exponent_columns(evidence: Evidence, at: Linearisation) -> dict[str, Tensor]:
    """Each kind's exponent with its interval, which has no width if the exponents of all its edges were given."""
    mean = at.power_law
    prior_std = mean.log_exponent_prior.scale
    downdate = evidence.factor.whiten(at.shared_effects["log_exponent"] * prior_std).square().sum(0)
    # The readings' covariance holds the prior of a free exponent, and not that of one at a bound.
    variance_ratio = torch.where(mean.exponent_is_held, 1 / (1 + downdate), (1 - downdate).clamp_min(0))

    is_unknown = mean.known_exponent.isnan().to(variance_ratio)
    is_learned = torch.zeros_like(variance_ratio).index_add(0, mean.kind, is_unknown) > 0
    log_std = evidence.band_factor * prior_std * variance_ratio.sqrt() * is_learned
    return interval("exponent", mean.exponent, log_std)
