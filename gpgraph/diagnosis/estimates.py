"""What a model has learned, with 95% intervals, in the user's units."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
import torch
from torch import Tensor

from gpgraph.algebra.evidence import Evidence
from gpgraph.edges.stock_mean import power_law_of
from gpgraph.inputs.tables import name_index
from gpgraph.laplace.posterior import LaplacePosterior
from gpgraph.metrics import Z95

if TYPE_CHECKING:
    from gpgraph.model import ConservedGraphGP

_IDENTIFIED = 0.1  # the largest standard deviation of a log conductance that counts as known
_SMALLEST_DROP = 1e-3


def steady_laws(model: ConservedGraphGP) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables of edges and of exponents. Conductances are read off each whole law at the edge's typical drop."""
    mean, units, posterior = power_law_of(model.edges.mean_module), model.data.units, model._law_posterior()
    assert isinstance(posterior, LaplacePosterior)
    inputs = model.edges.inputs[..., : units.ends]
    lifted = model.network.drops(model.inference.potentials) + mean.offset.unsqueeze(-1)
    typical = lifted.square().mean(-1).sqrt().clamp_min(_SMALLEST_DROP) * torch.where(lifted.mean(-1) < 0, -1.0, 1.0)
    drop = typical - mean.offset
    point = (
        drop[:, None] if units.ends == 1 else inputs.mean((1, 2))[:, None] + drop[:, None] * torch.tensor([0.5, -0.5])
    )
    flux = posterior.laws(point.unsqueeze(1)).fluxes[:, 0].abs()
    log_std = posterior.covariance(point.unsqueeze(1)).diagonal()[:, 0].sqrt() / flux
    # Had nothing been known of any edge, would the readings have told this one's conductance?
    with mean.knowing_little():
        unaided = model.inference.posterior().covariance(point.unsqueeze(1)).diagonal()[:, 0].sqrt() / flux
    conductance = flux * units.flux / (typical.abs() * units.potential) ** mean.edge_exponent
    conductance = conductance * mean.minor_loss_factor(typical)
    edges = _interval("conductance", conductance, log_std) | {"identified": log_std.maximum(unaided) < _IDENTIFIED}
    edges |= {"typical_drop": drop * units.potential, "lift": mean.offset * units.potential}
    edges |= {"over_guess": mean.deviation.exp(), "far": mean.far}

    prior_std = mean.log_exponent_prior.scale
    learned = (
        posterior.factor.whiten(posterior.linearisation.shared_effects["log_exponent"] * prior_std).square().sum(0)
    )
    # The readings' covariance holds the prior of a free exponent, and not that of one at a bound.
    left = torch.where(mean.exponent_is_held, 1 / (1 + learned), (1 - learned).clamp_min(0))
    is_learned = torch.zeros_like(left).index_add(0, mean.kind, mean.known_exponent.isnan().to(left)) > 0
    exponents = _interval("exponent", mean.exponent, posterior.band_factor * prior_std * left.sqrt() * is_learned)
    return _table(edges, name_index(model.graph.edges)), _table(exponents, name_index(mean.kinds))


def condition_errors(model: ConservedGraphGP) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables of the sources' lasting corrections, as means over the training rows, and of the gauges' datums."""
    network, data, names = model.network, model.data, name_index(model.graph.vertices)
    shifts, variances = (data.readings.new_zeros(2 * network.vertex_count) for _ in range(2))
    if not model._is_dynamic:
        posterior = model._law_posterior()
        groups = {name: group for name, group in posterior.groups(data.conditions).items() if group.lasting}
        explained = shifts.new_zeros(len(shifts), 1)
        for name, std in posterior.stds(groups).items():
            group, taught = groups[name], posterior.taught(name)
            root = std * group.pattern.mean(-1)
            shifts.index_add_(0, group.rows, group.change.mean(-1))
            variances.index_add_(0, group.rows, root.square())
            explained = explained.expand(-1, taught.shape[1]).index_add(0, group.rows, root[:, None] * taught)
        variances = (variances - explained.square().sum(-1)).clamp_min(0)

    def table(name: str, vertices: Tensor, first: int, unit: float) -> pd.DataFrame:
        value, half = shifts[first + vertices] * unit, Z95 * variances[first + vertices].sqrt() * unit
        return _table({name: value, "low": value - half, "high": value + half}, names[vertices.numpy(force=True)])

    given = data.conditions.sources
    vertices = network.inner if given.any() else network.inner[:0]
    sources = table("correction", vertices, 0, data.units.flux)
    sources.insert(0, "given", (given[vertices].mean(-1) * data.units.flux).numpy(force=True))
    gauges = data.sensors[torch.isin(data.sensors, network.inner)].unique()
    return sources, table("offset", gauges, network.vertex_count, data.units.potential)


def impedances(model: ConservedGraphGP, evidence: Evidence) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The same for a time series, with each edge's inertia. Its laws are linear, so there are no exponents."""
    inference, units = model.inference, model.data.units
    impedance = inference.impedance
    stds = impedance.stds()
    learned = impedance.by_edge((evidence.factor.whiten(inference.linearise().design * stds) * stds).mT)
    log_std = inference.band_factor * (impedance.by_edge(stds.square()) - learned.square().sum(-1)).clamp_min(0).sqrt()
    resistance, inertia = (
        value[:, 0] * units.potential / units.flux for value in impedance.elements(impedance.values)[:2]
    )
    edges = _interval("conductance", 1 / resistance, log_std[0]) | {"identified": log_std[0] < _IDENTIFIED}
    if impedance.has_inertia:
        edges |= _interval("inertia", inertia, log_std[1], "inertia_")
    return _table(edges, name_index(model.graph.edges)), pd.DataFrame(columns=["exponent", "low", "high"])


def sensor_noise(model: ConservedGraphGP, evidence: Evidence) -> pd.DataFrame:
    """Each sensor's noise. The interval comes from the Fisher information of the level that its kind shares."""
    data = model.data
    std = model.inference.noise_at(data.sensors, data.sensor_scale, data.known_variance).mean(-1).sqrt()
    is_learned, log_std = data.known_variance.isnan().any(-1), torch.zeros_like(std)
    is_potential = data.sensors < model.network.vertex_count
    for kind in (is_potential & is_learned, ~is_potential & is_learned):
        log_std[kind] = (evidence.factor.noise_information(kind[data.sensor]) + 1 / 9).rsqrt()
    values = _interval("noise", std * data.units.of(model.network, data.sensors)[:, 0], log_std)
    return pd.DataFrame(model.sensors, columns=["kind", "name"]).join(_table(values, pd.RangeIndex(len(std))))


def _interval(name: str, value: Tensor, log_std: Tensor, prefix: str = "") -> dict[str, Tensor]:
    factor = (Z95 * log_std).clamp_max(30).exp()
    return {name: value, f"{prefix}low": value / factor, f"{prefix}high": value * factor}


def _table(columns: dict[str, Tensor], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({name: values.numpy(force=True) for name, values in columns.items()}, index)
