"""What every fit checks, and warns of."""

from collections.abc import Hashable

import pandas as pd
import torch
from torch import Tensor

from gpgraph.analysis.diagnosis.estimates import condition_errors
from gpgraph.analysis.diagnosis.faults import (
    NOTABLE,
    SMALL_SENSOR,
    Faults,
    explained_by_sources,
    likeliest,
    stuck_readings,
)
from gpgraph.analysis.diagnosis.unused import unused_columns
from gpgraph.analysis.prediction.unmet import unmet_devices
from gpgraph.data.graph import layout_of
from gpgraph.data.known_stores import known_stores
from gpgraph.data.units import law_units
from gpgraph.exceptions import listing
from gpgraph.inference.member import Evidence, Member
from gpgraph.inference.problem import Problem
from gpgraph.linalg.gaussian import chance_limit
from gpgraph.steady.posterior.member import SteadyMember

_GROSS_MISFIT = 0.15  # of a sensor's RMS reading
_NOTABLE_MISFIT = 0.004
_NOISE_RATIO = 4.0
_IRREGULAR = 0.05  # the kernel's share of a typical flux
_LAWLESS_MISFIT = 0.6  # no learned noise excuses this share of a sensor's RMS reading
# of a sensor's RMS reading; and standard deviations
_UNFITTED = 0.08
_BEYOND_CHANCE = 3.5
# on a water network; elsewhere, of the typical potential
_FAR_IN_METRES = 1.5
_FAR_DATUM = 0.3
_ODD_EXPONENTS = 0.3, 2.0


@torch.no_grad()
def data_problems(member: Member) -> list[str]:
    problem = member.problem
    if problem.records.is_unread:
        return [
            "There are no readings, so nothing was learned: predictions are the graph's guesses, with their errors.",
            *unused_columns(layout_of(problem.graph)),
        ]
    found = [*unused_columns(layout_of(problem.graph)), member.unused_input(), _unfixed_scale(member)]
    found += [_of_devices(member), *_set_aside(problem)]
    evidence = member.evidence
    if evidence:
        if member.has_memory and (failure := _unfitted_run(member, evidence)):
            return [sentence for sentence in (failure, *found) if sentence]  # no sensor is to blame then
        found += [_fault(problem, likeliest(member)), _irregularity(member, evidence)]
        found += [
            *_stuck(problem, stuck_readings(member), ""),
            _odd_exponent(member, evidence),
            _far_datums(member),
        ]
    if isinstance(member, SteadyMember):
        found.append(_contradiction(member))
    return [sentence for sentence in found if sentence]


def wholly_set_aside(problem: Problem) -> Tensor:
    """Which sensors had all their readings set aside."""
    return problem.records.set_aside.any(0) & problem.records.trusted_Y.isnan().all(0)


def odd_snapshots(member: Member, evidence: Evidence, error: Tensor) -> list[Hashable]:
    """Snapshots whose left-out error is large both for the model and beside the typical snapshot's."""
    data = member.data
    counts = data.seen.sum(0)
    squared = data.unstack(error * evidence.factor.solve(evidence.residual)).sum(0)
    size = (data.unstack(error / data.stack(data.sensor_scale)).square().sum(0) / counts).sqrt()
    least = 0.5 if data.known_variance.isnan().any() else 1.0  # learned noise has grown with the odd ones
    yardstick = (squared / counts).median() * evidence.band_factor**2
    is_odd = (squared > chance_limit(counts) * yardstick.clamp_min(least)) & (size > NOTABLE)
    is_odd &= ~explained_by_sources(member, is_odd)
    return list(member.problem.read_labels[is_odd.numpy(force=True)])


def _irregularity(member: Member, evidence: Evidence) -> str | None:
    """A change of state that the kernel has absorbed shows only when snapshots are left out."""
    problem = member.problem
    data = member.data
    error = evidence.left_out()[0]
    snapshots = odd_snapshots(member, evidence, error)
    if snapshots:
        return f"Snapshots {listing(snapshots)} disagree with the rest. {_state_hint(problem)}"
    size, noise = map(data.relative_size, (error, data.stack(evidence.noise.sqrt() + evidence.random_std)))
    if evidence.balances and evidence.balances.departure > _IRREGULAR and size > NOTABLE + _NOISE_RATIO * noise:
        advice = f"{_state_hint(problem)} If not, add snapshots."
        return f"The laws are irregular, and miss left-out snapshots by {size:.0%}. {advice}"
    return None


def _unfitted_run(member: Member, evidence: Evidence) -> str | None:
    """Learned noise excuses any misfit, but true noise does not carry over from one frame to the next."""
    data = member.data
    records = member.problem.records
    error, std = evidence.left_out()
    if data.relative_size(data.stack(evidence.noise.sqrt())) < _UNFITTED:
        return None
    size = data.relative_size(error)
    order = records.times[data.rows][data.snapshot].argsort()
    for key in (None if records.runs is None else records.runs[data.rows, 0][data.snapshot], data.sensor):
        order = order if key is None else order[key[order].argsort(stable=True)]
    error = data.readings - evidence.predicted if "context" in member.terms else error  # it blurs any pattern
    scores = (error / std)[order]
    is_next = data.sensor[order].diff() == 0
    if (scores[1:] * scores[:-1])[is_next].sum() < _BEYOND_CHANCE * scores.square().mean() * is_next.sum() ** 0.5:
        return None
    layout = layout_of(member.problem.graph)
    is_guessed = (layout.laws.conductance > 0).any() and known_stores(layout).expects_storage
    advice = "Check the guesses, signs and units" if is_guessed else "Give guesses of the conductances and capacities"
    return (
        f"The network has not been fitted: it misses left-out frames by {size:.0%}, and in a pattern, so its "
        f"predictions cannot be trusted. {advice}, or add terms such as 'shape'."
    )


def _of_devices(member: Member) -> str | None:
    problem = member.problem
    regulation = member.data.conditions.regulation
    if regulation is None or not isinstance(member, SteadyMember):
        return None
    flow = member.laws.solve(member.errors.corrected(member.data)[0], member.flow.potentials)
    unmet = regulation.unmet(flow.potentials, flow.fluxes, flow.modes)
    return unmet_devices(problem, unmet, problem.read_labels) if unmet.any() else None


def _state_hint(problem: Problem) -> str:
    if _has_machines(problem):
        return "If a valve or pump changed state, declare it in closed or speeds."
    return "If an edge was blocked or changed, declare it in closed or covariates."


def _has_machines(problem: Problem) -> bool:
    layout = layout_of(problem.graph)
    kinds = layout.edge_table.get("kind", pd.Series(dtype=str)).astype(str)
    return bool(layout.epanet or layout.active.any() or kinds.str.contains("valve|pump", case=False).any())


def _far_datums(member: Member) -> str | None:
    problem = member.problem
    offsets = condition_errors(member)[1]
    sizes = law_units(problem.graph)
    least = _FAR_IN_METRES / sizes[0] if sizes else _FAR_DATUM * member.data.units.potential
    far = offsets.offset[(offsets.offset.abs() > least) & (offsets.offset.abs() > offsets.high - offsets.low)]
    if far.empty:
        return None
    far = far.iloc[(-far.abs()).argsort()]
    return (
        f"The gauges at {listing(far.index)} read off the network by a constant, the first by {far.iloc[0]:+.2g}. "
        "Check their elevations and zeros. result.gauges allows for it, and result.potentials does not."
    )


def _odd_exponent(member: Member, evidence: Evidence) -> str | None:
    (low, high) = _ODD_EXPONENTS
    exponents = evidence.balances.exponents if evidence.balances else {}
    odd = {kind: exponent for kind, exponent in exponents.items() if not low <= exponent <= high}
    if member.terms or not odd or member.data.relative_size(evidence.left_out()[0]) < NOTABLE:
        return None
    return (
        f"The exponent of the kinds {listing(odd)} came out at {next(iter(odd.values())):.2g}, which few real laws "
        "have, and the fit is rough. If you know the exponent, give it in the edge table."
    )


def stuck_sensors(problem: Problem, readings: Tensor) -> Tensor:
    """Which of the ``n x m`` readings belong to a gauge and repeat an adjacent one of them."""
    found = torch.zeros_like(readings)
    for gauge in (readings.any(0) & (problem.data.sensors < problem.network.vertex_count)).nonzero()[:, 0]:
        rows = readings[:, gauge].nonzero()[:, 0]
        values = problem.records.train_Y[rows, gauge]
        _, run, lengths = values.unique_consecutive(return_inverse=True, return_counts=True)
        found[rows, gauge] = lengths[run] > 3
    return found


def _stuck(problem: Problem, readings: Tensor, outcome: str) -> list[str]:
    labels = problem.labels
    found = []
    for gauge in readings.any(0).nonzero()[:, 0]:
        first, last = (listing([labels[int(row)]]) for row in readings[:, gauge].nonzero()[[0, -1], 0])
        found.append(f"The sensor {problem.sensors[gauge]!r} seems stuck from snapshot {first} to {last}{outcome}.")
    return found


def _unfixed_scale(member: Member) -> str | None:
    data = member.data
    is_potential = data.sensors < data.network.vertex_count
    has_potentials = data.conditions.potentials.any() or data.table[is_potential].nan_to_num(0.0).any()
    has_fluxes = data.conditions.sources.any() or data.table[~is_potential].nan_to_num(0.0).any()
    if (has_potentials and has_fluxes) or member.uses_absolute_guesses:
        return None
    lacking = " or ".join(
        name for name, present in (("flux", has_fluxes), ("difference of potential", has_potentials)) if not present
    )
    return (
        f"The snapshots hold no {lacking} other than 0, so they cannot tell how large the conductances are. "
        "Predictions that depend on that are in arbitrary units; add such a reading."
    )


def _set_aside(problem: Problem) -> list[str]:
    stuck = stuck_sensors(problem, problem.records.set_aside)
    labels = problem.labels
    whole = wholly_set_aside(problem) & ~stuck.any(0)
    sensors = [f"The sensor {problem.sensors[column]!r}" for column in whole.nonzero()[:, 0]]
    readings = [
        f"The reading of {problem.sensors[column]!r} in snapshot {listing([labels[row]])}"
        for row, column in (problem.records.set_aside & ~whole & ~stuck).nonzero().tolist()
    ]
    return _stuck(problem, stuck, ", and those readings were set aside") + [
        f"{name} contradicts the others, and was set aside. Check its sign and units." for name in sensors + readings
    ]


def _fault(problem: Problem, faults: Faults) -> str | None:
    if not faults.is_alarming:
        return None
    data = problem.data
    worst = faults.worst
    size = f"{float(faults.size[worst].abs()):.0%}"
    if faults.kind == "sensor":
        return f"The sensor {problem.sensors[worst]!r} seems to be off by {size}."
    if faults.kind == "drift":
        unit = data.sensor_scale.clamp_min(SMALL_SENSOR) * data.units.of(problem.network, data.sensors)
        drift = float(faults.size[worst] * unit[worst])
        sensor = problem.sensors[worst]
        return f"The sensor {sensor!r} seems to drift, by {drift:+.2g} from the first snapshot to the last."
    if faults.kind == "reading":
        label = problem.read_labels[int(data.snapshot[worst])]
        sensor = problem.sensors[data.sensor[worst]]
        return f"The reading of {sensor!r} in snapshot {listing([label])} seems to be off by {size}."
    way = "leak out" if faults.size[worst] > 0 else "enter unmetered"
    places = listing(problem.graph.inner[vertex] for vertex in faults.rivals())
    return f"About {size} of the flow seems to {way} at one of the vertices {places}."


def _contradiction(member: SteadyMember) -> str | None:
    """Of the readings by the laws alone, without the nugget that lets each snapshot stray."""
    problem = member.problem
    data = member.data
    evidence = member.evidence
    conditions, datums = member.errors.corrected(data)
    flow = member.laws.solve(conditions, member.flow.potentials)
    misfit = data.table - data.unstack(datums + data.read(flow.potentials, flow.fluxes))
    scale = data.sensor_scale.clamp_min(0.2)
    allowed = _GROSS_MISFIT * scale
    random = _NOISE_RATIO * evidence.random_std if evidence else 0.0
    if evidence and evidence.balances:
        strays = (_NOISE_RATIO * evidence.balances.stray_std).minimum(allowed)
        allowed = _NOISE_RATIO * evidence.noise.sqrt() + _NOTABLE_MISFIT * scale
        allowed = allowed.minimum(_LAWLESS_MISFIT * scale).maximum(strays)
    stated = _NOISE_RATIO * data.known_variance.sqrt() + _NOTABLE_MISFIT * scale
    excess = (misfit / (torch.where(stated.isnan(), allowed, stated) + random)).square()
    by_sensor = excess.nanmean(1).nan_to_num(0.0)
    by_snapshot = excess.nanmean(0)
    if by_sensor.max() <= 1:
        return None
    sensors = [problem.sensors[column] for column in by_sensor.argsort(descending=True) if by_sensor[column] > 1]
    worst = problem.read_labels[by_snapshot.argsort(descending=True)[:3].numpy(force=True)]
    changing = "a valve or pump" if _has_machines(problem) else "an edge"
    return (
        f"No flux laws explain the readings of {listing(sensors)}: they miss by far more than their noise, most in "
        f"snapshots {listing(worst)}. Look for {changing} that changes state, a leak, or wrong signs or units."
    )
