"""What every fit checks, and warns of."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from gpgraph.algebra.evidence import Evidence
from gpgraph.diagnosis.faults import (
    NOTABLE,
    SMALL_SENSOR,
    Faults,
    chance_limit,
    explained_by_sources,
    likeliest,
    stuck_readings,
)
from gpgraph.edges.stock_mean import power_law_of
from gpgraph.errors import listing
from gpgraph.laplace.posterior import LaplacePosterior
from gpgraph.laplace.restarts import departure
from gpgraph.runtime.devices import on_model_device
from gpgraph.solvers.newton import solve_flow

if TYPE_CHECKING:
    from gpgraph.model import ConservedGraphGP

_GROSS_MISFIT = 0.15  # of a sensor's RMS reading
_NOTABLE_MISFIT, _NOISE_RATIO = 0.004, 4.0
_IRREGULAR = 0.05  # the kernel's share of a typical flux
_LAWLESS_MISFIT = 0.6  # no learned noise excuses this share of a sensor's RMS reading
_ODD_EXPONENTS = 0.3, 2.0


@torch.no_grad()
@on_model_device
def data_problems(model: ConservedGraphGP) -> list[str]:
    problems = [_unfixed_scale(model), *_set_aside(model)]
    if model.method == "laplace":
        evidence = model._evidence()
        problems += [_fault(model, likeliest(model, evidence)), _irregularity(model, evidence)]
        problems += _stuck(model, stuck_readings(model, evidence), "")
        problems += [] if model._is_dynamic else [_odd_exponent(model, evidence)]
    if not model._is_dynamic:
        problems.append(_contradiction(model, _misfit_of_laws(model)))
    return [problem for problem in problems if problem]


def wholly_set_aside(model: ConservedGraphGP) -> Tensor:
    """Which sensors had all their readings set aside."""
    return model.records.set_aside.any(0) & model.records.trusted_Y.isnan().all(0)


def odd_snapshots(model: ConservedGraphGP, evidence: Evidence, error: Tensor) -> list[Hashable]:
    """Snapshots whose left-out error is large both for the model and beside the typical snapshot's."""
    data = model.data
    counts = data.seen.sum(0)
    squared = data.unstack(error * evidence.factor.solve(evidence.residual)).sum(0)
    size = (data.unstack(error / data.stack(data.sensor_scale)).square().sum(0) / counts).sqrt()
    yardstick = (squared / counts).median() * model.inference.band_factor**2
    is_odd = (squared > chance_limit(counts) * yardstick.clamp_min(1.0)) & (size > NOTABLE)
    is_odd &= ~explained_by_sources(model, is_odd)
    return list(model._snapshot_labels()[data.rows.numpy(force=True)][is_odd.numpy(force=True)])


def _irregularity(model: ConservedGraphGP, evidence: Evidence) -> str | None:
    """A change of state that the kernel has absorbed shows only when snapshots are left out."""
    data = model.data
    error, _ = evidence.left_out()
    if snapshots := odd_snapshots(model, evidence, error):
        return f"Snapshots {listing(snapshots)} disagree with the rest. {_state_hint(model)}"
    size, noise = (
        data.relative_size(error),
        data.relative_size(model.inference.noise().sqrt() + data.stack(_passing_std(model))),
    )
    if not model._is_dynamic and departure(model) > _IRREGULAR and size > NOTABLE + _NOISE_RATIO * noise:
        advice = f"{_state_hint(model)} If not, add snapshots."
        return f"The laws are irregular, and miss left-out snapshots by {size:.0%}. {advice}"
    return None


def _state_hint(model: ConservedGraphGP) -> str:
    if _has_machines(model):
        return "If a valve or pump changed state, declare it in closed or speeds."
    return "If an edge was blocked or changed, declare it in closed or covariates."


def _has_machines(model: ConservedGraphGP) -> bool:
    graph = model.graph
    kinds = graph._edge_table.get("kind", pd.Series(dtype=str)).astype(str)
    return bool(graph._epanet or graph._active.any() or kinds.str.contains("valve|pump", case=False).any())


def _passing_std(model: ConservedGraphGP) -> Tensor:
    """The ``m x n`` deviations that passing errors of the conditions give the readings."""
    posterior = None if model._is_dynamic else model._law_posterior()
    if not isinstance(posterior, LaplacePosterior):
        return torch.zeros_like(model.data.table)
    return posterior.linearisation.errors.passing_variance().sqrt()


def _stray_std(model: ConservedGraphGP) -> Tensor:
    """The same for the edges' strays from their laws."""
    linearisation = model.inference.linearise()
    return torch.einsum("enm,en->mn", linearisation.sensitivities.square(), linearisation.blocks.nugget).sqrt()


def _odd_exponent(model: ConservedGraphGP, evidence: Evidence) -> str | None:
    mean, (low, high) = power_law_of(model.edges.mean_module), _ODD_EXPONENTS
    learned = mean.log_exponent.exp()
    is_odd = (learned < low) | (learned > high)
    if model.terms or not is_odd.any() or model.data.relative_size(evidence.left_out()[0]) < NOTABLE:
        return None
    kinds = listing(kind for kind, odd in zip(mean.kinds, is_odd, strict=True) if odd)
    return (
        f"The exponent of the kinds {kinds} came out at {float(learned[is_odd][0]):.2g}, which few real laws have, and "
        "the fit is rough. If you know the exponent, give it in the edge table."
    )


def stuck_sensors(model: ConservedGraphGP, readings: Tensor) -> Tensor:
    """Which of the ``n x m`` readings belong to a gauge and repeat an adjacent one of them."""
    found = torch.zeros_like(readings)
    for gauge in (readings.any(0) & (model.data.sensors < model.network.vertex_count)).nonzero()[:, 0]:
        rows = readings[:, gauge].nonzero()[:, 0]
        _, run, lengths = model.train_Y[rows, gauge].unique_consecutive(return_inverse=True, return_counts=True)
        found[rows, gauge] = lengths[run] > 3
    return found


def _stuck(model: ConservedGraphGP, readings: Tensor, outcome: str) -> list[str]:
    labels, found = model._snapshot_labels(), []
    for gauge in readings.any(0).nonzero()[:, 0]:
        first, last = (listing([labels[int(row)]]) for row in readings[:, gauge].nonzero()[[0, -1], 0])
        found.append(f"The sensor {model.sensors[gauge]!r} seems stuck from snapshot {first} to {last}{outcome}.")
    return found


def _unfixed_scale(model: ConservedGraphGP) -> str | None:
    data = model.data
    if np.isfinite(model.graph._laws.conductance_std).any() and model.method == "laplace" and not model._is_dynamic:
        return None
    is_potential = data.sensors < model.network.vertex_count
    has_potentials = data.conditions.potentials.any() or data.table[is_potential].nan_to_num(0.0).any()
    has_fluxes = data.conditions.sources.any() or data.table[~is_potential].nan_to_num(0.0).any()
    if has_potentials and has_fluxes:
        return None
    lacking = " or ".join(
        name for name, present in (("flux", has_fluxes), ("difference of potential", has_potentials)) if not present
    )
    return (
        f"The snapshots hold no {lacking} other than 0, so they cannot tell how large the conductances are. "
        "Predictions that depend on that are in arbitrary units; add such a reading."
    )


def _set_aside(model: ConservedGraphGP) -> list[str]:
    stuck, labels = stuck_sensors(model, model.records.set_aside), model._snapshot_labels()
    whole = wholly_set_aside(model) & ~stuck.any(0)
    sensors = [f"The sensor {model.sensors[column]!r}" for column in whole.nonzero()[:, 0]]
    readings = [
        f"The reading of {model.sensors[column]!r} in snapshot {listing([labels[row]])}"
        for row, column in (model.records.set_aside & ~whole & ~stuck).nonzero().tolist()
    ]
    return _stuck(model, stuck, ", and those readings were set aside") + [
        f"{name} contradicts the others, and was set aside. Check its sign and units." for name in sensors + readings
    ]


def _fault(model: ConservedGraphGP, faults: Faults) -> str | None:
    if not faults.is_alarming:
        return None
    data, worst = model.data, faults.worst
    size = f"{float(faults.size[worst].abs()):.0%}"
    if faults.kind == "sensor":
        return f"The sensor {model.sensors[worst]!r} seems to be off by {size}."
    if faults.kind == "drift":
        drift = float(
            faults.size[worst]
            * data.sensor_scale[worst].clamp_min(SMALL_SENSOR)
            * data.units.of(model.network, data.sensors)[worst]
        )
        return (
            f"The sensor {model.sensors[worst]!r} seems to drift, by {drift:+.2g} from the first snapshot to the last."
        )
    if faults.kind == "reading":
        label = model._snapshot_labels()[data.rows.numpy(force=True)][int(data.snapshot[worst])]
        sensor = model.sensors[data.sensor[worst]]
        return f"The reading of {sensor!r} in snapshot {listing([label])} seems to be off by {size}."
    way = "leak out" if faults.size[worst] > 0 else "enter unmetered"
    places = listing(model.graph.inner[vertex] for vertex in faults.rivals())
    return f"About {size} of the flow seems to {way} at one of the vertices {places}."


def _misfit_of_laws(model: ConservedGraphGP) -> Tensor:
    """The ``m x n`` readings minus what the laws alone give, without the nugget that lets each snapshot stray."""
    data, network = model.data, model.network
    conditions, readings = data.conditions, data.table
    if model.method == "laplace":
        conditions, datums = model.inference.errors.corrected(data)
        readings = readings - data.unstack(datums)
    flow = solve_flow(
        network, model._law_posterior().laws.on(conditions), model.inference.potentials, conditions.sources
    )
    return readings - network.state(flow.potentials, flow.fluxes)[data.sensors]


def _contradiction(model: ConservedGraphGP, misfit: Tensor) -> str | None:
    data = model.data
    scale = data.sensor_scale.clamp_min(0.2)
    allowed = _GROSS_MISFIT * scale
    if model.method == "laplace":
        noise = model.inference.noise_at(data.sensors, data.sensor_scale, data.known_variance).sqrt()
        strays = (_NOISE_RATIO * _stray_std(model)).minimum(allowed)
        allowed = (_NOISE_RATIO * noise + _NOTABLE_MISFIT * scale).minimum(_LAWLESS_MISFIT * scale).maximum(strays)
    stated = _NOISE_RATIO * data.known_variance.sqrt() + _NOTABLE_MISFIT * scale
    excess = (misfit / (torch.where(stated.isnan(), allowed, stated) + _NOISE_RATIO * _passing_std(model))).square()
    by_sensor, by_snapshot = excess.nanmean(1).nan_to_num(0.0), excess.nanmean(0)
    if by_sensor.max() <= 1:
        return None
    sensors = [model.sensors[column] for column in by_sensor.argsort(descending=True) if by_sensor[column] > 1]
    worst = model._snapshot_labels()[data.rows.numpy(force=True)][
        by_snapshot.argsort(descending=True)[:3].numpy(force=True)
    ]
    changing = "a valve or pump" if _has_machines(model) else "an edge"
    return (
        f"No flux laws explain the readings of {listing(sensors)}: they miss by far more than their noise, most in "
        f"snapshots {listing(worst)}. Look for {changing} that changes state, a leak, or wrong signs or units."
    )
