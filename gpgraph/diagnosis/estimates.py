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
    conductance = flux * units.flux / (typical.abs() * units.potential) ** mean.exponent[mean.kind]
    edges = _interval("conductance", conductance, log_std) | {"identified": log_std < _IDENTIFIED}
    edges |= {"typical_drop": drop * units.potential, "lift": mean.offset * units.potential}

    prior_std = mean.log_exponent_prior.scale
    learned = posterior.factor.whiten(posterior.linearisation.shared_effects["log_exponent"] * prior_std)
    log_std = posterior.band_factor * prior_std * (1 - learned.square().sum(0)).clamp_min(0).sqrt()
    exponents = _interval("exponent", mean.exponent, log_std)
    return _table(edges, name_index(model.graph.edges)), _table(exponents, name_index(mean.kinds))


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
