"""The conductances and exponents that a posterior holds, with their intervals."""

from collections.abc import Hashable, Sequence

import pandas as pd
import torch
from torch import Tensor

from gpgraph.data.features import columns_of
from gpgraph.data.graph import layout_of
from gpgraph.inference.condition_errors import LARGE_DATUM_STD
from gpgraph.inference.member import IDENTIFIED, Evidence, Findings, Learned, interval, with_factors
from gpgraph.laws.mean import PowerLawMean
from gpgraph.laws.trends import KernelTrend, contrasts
from gpgraph.steady.linearisation import Linearisation
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.utils.metrics import Z95

_SMALLEST_DROP = 1e-3  # scaled; the least at which a conductance is read off a law


def learned(member: SteadyMember, unaided: SteadyMember, at: Linearisation) -> Learned:
    """The columns of the tables of edges and of exponents, in the user's units.

    ``unaided`` is the posterior had nothing been known of any edge, and so tells what the readings alone identify.
    """
    evidence = member.evidence
    assert evidence is not None
    mean = at.power_law
    edges = _edge_columns(member, unaided, at)
    trends = {name: trend for name, trend in mean.trends.items() if trend.is_on}
    if "space" in trends:
        field = trends["space"].effect()
        edges["by_place"] = (field - field.mean()).exp()
    features = _feature_table(member, evidence, at) if "features" in trends else None
    parameters = _parameter_table(evidence, at) if "own.weights" in at.coefficients else None
    return Learned(edges, _exponent_columns(evidence, at), list(mean.kinds), features=features, parameters=parameters)


def _parameter_table(evidence: Evidence, at: Linearisation) -> pd.DataFrame:
    """The parameters of the user's own laws, with their intervals."""
    own = at.power_law.own
    assert own is not None
    explained = evidence.factor.whiten(at.shared_effects["own.weights"]).square().sum(0)
    half_width = Z95 * own.std * (1 - explained).clamp_min(0).sqrt()
    value = own.start + own.std * own.weights
    columns = torch.stack([value, value - half_width, value + half_width], -1).numpy(force=True)
    index = pd.MultiIndex.from_tuples(own.parameter_labels(), names=["kind", "parameter"])
    return pd.DataFrame(columns, index, ["value", "low", "high"])


def _feature_table(member: SteadyMember, evidence: Evidence, at: Linearisation) -> pd.DataFrame:
    """The mean factor on the conductances if all edges had one value of a column, and kept their other columns."""
    trend = at.power_law.trends["features"]
    layout = layout_of(member.problem.graph)
    columns = columns_of(layout, member.problem.choices.features)
    labels, changes = contrasts(layout, columns, trend if isinstance(trend, KernelTrend) else None)
    standardised = changes * trend.std()
    explained = evidence.factor.whiten(at.shared_effects["features.weights"] * trend.std()) @ standardised.mT
    log_std = (standardised.square().sum(1) - explained.square().sum(0)).clamp_min(0).sqrt()
    return with_factors(labels, changes @ trend.weights, log_std)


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
    conductance = flux * units.flux / mean.unit_fluxes(typical, units.potential)
    return interval("conductance", conductance * mean.minor_loss_factor(typical), log_std) | {
        "identified": log_std.maximum(unaided_log_std) < IDENTIFIED,
        "typical_drop": drop * units.potential,
        "lift": mean.offset * units.potential,
        "over_guess": mean.own_departure.exp(),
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
