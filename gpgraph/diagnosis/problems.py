"""What every fit checks, and warns of."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import torch
from scipy.stats import chi2
from torch import Tensor

from gpgraph.algebra.evidence import Evidence
from gpgraph.diagnosis.faults import NOTABLE, Faults, likeliest
from gpgraph.errors import listing
from gpgraph.laplace.restarts import departure
from gpgraph.runtime.devices import on_model_device
from gpgraph.solvers.newton import solve_flow

if TYPE_CHECKING:
    from gpgraph.model import ConservedGraphGP

_GROSS_MISFIT = 0.15  # of a sensor's RMS reading
_NOTABLE_MISFIT, _NOISE_RATIO = 0.004, 4.0
_IRREGULAR = 0.05  # the kernel's share of a typical flux
_STATE_HINT = "If a valve or pump changed state, declare it in closed or speeds."


@torch.no_grad()
@on_model_device
def data_problems(model: ConservedGraphGP) -> list[str]:
    problems = [_unfixed_scale(model), *_set_aside(model)]
    if model.method == "laplace":
        evidence = model._evidence()
        problems += [_fault(model, likeliest(model, evidence)), _irregularity(model, evidence)]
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
    limit = torch.tensor(chi2.isf(1e-4 / len(counts), counts.numpy(force=True)))
    yardstick = (squared / counts).median() * model.inference.band_factor**2
    is_odd = (squared > limit * yardstick.clamp_min(0.5)) & (size > NOTABLE)
    return list(model._snapshot_labels()[data.rows.numpy(force=True)][is_odd.numpy(force=True)])


def _irregularity(model: ConservedGraphGP, evidence: Evidence) -> str | None:
    """A change of state that the kernel has absorbed shows only when snapshots are left out."""
    data = model.data
    error, _ = evidence.left_out()
    if snapshots := odd_snapshots(model, evidence, error):
        return f"Snapshots {listing(snapshots)} disagree with the rest. {_STATE_HINT}"
    size, noise = data.relative_size(error), data.relative_size(model.inference.noise().sqrt())
    if not model._is_dynamic and departure(model) > _IRREGULAR and size > NOTABLE + _NOISE_RATIO * noise:
        return (
            f"The laws are irregular, and miss left-out snapshots by {size:.0%}. {_STATE_HINT} If not, add snapshots."
        )
    return None


def _unfixed_scale(model: ConservedGraphGP) -> str | None:
    data = model.data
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
    whole, labels = wholly_set_aside(model), model._snapshot_labels()
    sensors = [f"The sensor {model.sensors[column]!r}" for column in whole.nonzero()[:, 0]]
    readings = [
        f"The reading of {model.sensors[column]!r} in snapshot {listing([labels[row]])}"
        for row, column in (model.records.set_aside & ~whole).nonzero().tolist()
    ]
    return [
        f"{name} contradicts the others, and was set aside. Check its sign and units." for name in sensors + readings
    ]


def _fault(model: ConservedGraphGP, faults: Faults) -> str | None:
    if not faults.is_alarming:
        return None
    data, worst = model.data, faults.worst
    size = f"{float(faults.size[worst].abs()):.0%}"
    if faults.kind == "sensor":
        return f"The sensor {model.sensors[worst]!r} seems to be off by {size}."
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
    law = model._law_posterior().laws.on(data.conditions)
    flow = solve_flow(network, law, model.inference.potentials, data.conditions.sources)
    return data.table - network.state(flow.potentials, flow.fluxes)[data.sensors]


def _contradiction(model: ConservedGraphGP, misfit: Tensor) -> str | None:
    data = model.data
    scale = data.sensor_scale.clamp_min(0.2)
    allowed = _GROSS_MISFIT * scale
    if model.method == "laplace":
        noise = model.inference.noise_at(data.sensors, data.sensor_scale, data.known_variance).sqrt()
        allowed = allowed.minimum(_NOISE_RATIO * noise + _NOTABLE_MISFIT * scale)
    stated = _NOISE_RATIO * data.known_variance.sqrt() + _NOTABLE_MISFIT * scale
    excess = (misfit / torch.where(stated.isnan(), allowed, stated)).square()
    by_sensor, by_snapshot = excess.nanmean(1).nan_to_num(0.0), excess.nanmean(0)
    if by_sensor.max() <= 1:
        return None
    sensors = [model.sensors[column] for column in by_sensor.argsort(descending=True) if by_sensor[column] > 1]
    worst = model._snapshot_labels()[data.rows.numpy(force=True)][
        by_snapshot.argsort(descending=True)[:3].numpy(force=True)
    ]
    return (
        f"No flux laws explain the readings of {listing(sensors)}: they miss by far more than their noise, most in "
        f"snapshots {listing(worst)}. Look for a valve or pump that changes state, a leak, or wrong signs or units."
    )
