"""What every fit checks, and warns of. Each check gives a sentence, or None if all is well."""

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
)
from gpgraph.analysis.diagnosis.repeats import set_aside_as_stuck, stuck_gauges
from gpgraph.analysis.diagnosis.unused import unused_columns
from gpgraph.analysis.prediction.unmet import unmet_devices
from gpgraph.data.graph import layout_of
from gpgraph.data.known_stores import known_stores
from gpgraph.data.units import law_units
from gpgraph.exceptions import listing
from gpgraph.inference.member import Evidence, Member
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.problem import Problem
from gpgraph.laws.carried import CarriedMean
from gpgraph.laws.guesses import ANY_EXPONENTS, USUAL_EXPONENTS
from gpgraph.linalg.gaussian import chi_squared_limit
from gpgraph.steady.posterior.member import SteadyMember

_GROSS_MISFIT = 0.15  # of a sensor's RMS reading: the most that the nugget excuses
_NOTABLE_MISFIT = 0.004  # of a sensor's RMS reading: allowed besides its noise
_LAWLESS_MISFIT = 0.6  # of a sensor's RMS reading: no learned noise excuses more
_UNLIKELY_NOISE = 0.25  # of their RMS readings, over all sensors
_LEAST_SENSOR_SCALE = 0.2  # scaled: a floor on a sensor's RMS reading, where misfits are shares of it
_NOISE_RATIO = 4.0  # the standard deviations of misfit that noise excuses
_IRREGULAR = 0.05  # the kernel's share of a typical flux, beyond which the laws are irregular
_UNFITTED = 0.08  # of a sensor's RMS reading: so much learned noise may hide a run that was not fitted
_BEYOND_CHANCE = 3.5  # standard deviations of the errors' autocorrelation
_LARGE_DATUM_IN_METRES = 1.5  # on a water network
_LARGE_DATUM = 0.3  # of the typical potential, on any other network


@torch.no_grad()
def data_problems(posterior: Posterior) -> list[str]:
    """A sentence on each problem that the fit shows in the user's graph or data."""
    member = posterior.best
    problem = member.problem
    unused = unused_columns(layout_of(problem.graph))
    is_carried = isinstance(problem.choices.mean, CarriedMean)
    if problem.records.is_unread:
        known = "what another network has taught" if is_carried else "the graph's guesses"
        return [f"There are no readings, so nothing was learned: predictions are {known}, with their errors.", *unused]

    of_scale = None if is_carried else _unfixed_scale(member)
    sentences = [*unused, member.unused_input(), _unused_features(member), of_scale, _unmet_devices(member)]
    sentences += _set_aside(problem)
    evidence = member.evidence
    if evidence:
        unfitted = _unfitted_run(member, evidence) if member.has_memory else None
        if unfitted:  # no sensor is to blame then
            return [sentence for sentence in (unfitted, *sentences) if sentence]
        sentences += [
            _fault(problem, likeliest(member)),
            _irregularity(member, evidence),
            *_stuck(problem, stuck_gauges(member)),
            _odd_exponent(member, evidence),
            _large_datums(posterior),
        ]
    if isinstance(member, SteadyMember):
        sentences.append(_contradiction(member))
    return [sentence for sentence in sentences if sentence]


def odd_snapshots(member: Member, evidence: Evidence, error: Tensor) -> list[Hashable]:
    """The labels of snapshots whose left-out ``error`` is large both for the model and beside the typical one's."""
    data = member.data
    counts = data.seen.sum(0)
    chi_squared = data.unstack(error * evidence.factor.solve(evidence.residual)).sum(0)
    relative_error = data.unstack(error / data.stack(data.sensor_scale))
    size = (relative_error.square().sum(0) / counts).sqrt()

    dispersion = (chi_squared / counts).median() * evidence.band_factor**2
    least_dispersion = 0.5 if data.known_variance.isnan().any() else 1.0  # learned noise has grown with the odd ones
    limit = chi_squared_limit(counts) * dispersion.clamp_min(least_dispersion)
    is_odd = (chi_squared > limit) & (size > NOTABLE)
    is_odd &= ~explained_by_sources(member, is_odd)
    return list(member.problem.read_labels[is_odd.numpy(force=True)])


def _irregularity(member: Member, evidence: Evidence) -> str | None:
    """A change of state that the kernel has absorbed, which shows only when snapshots are left out."""
    problem = member.problem
    data = member.data
    error, _ = evidence.left_out()
    snapshots = odd_snapshots(member, evidence, error)
    if snapshots:
        return f"Snapshots {listing(snapshots)} disagree with the rest. {_state_hint(problem)}"

    size = data.relative_size(error)
    noise = data.relative_size(data.stack(evidence.noise.sqrt() + evidence.random_std))
    is_irregular = evidence.balances and evidence.balances.departure > _IRREGULAR
    if is_irregular and size > NOTABLE + _NOISE_RATIO * noise:
        advice = f"{_state_hint(problem)} If not, add snapshots."
        return f"The laws are irregular, and miss left-out snapshots by {size:.0%}. {advice}"
    return None


def _unfitted_run(member: Member, evidence: Evidence) -> str | None:
    """A time series whose learned noise is really misfit: true noise does not carry over from frame to frame."""
    data = member.data
    error, std = evidence.left_out()
    if data.relative_size(data.stack(evidence.noise.sqrt())) < _UNFITTED:
        return None
    size = data.relative_size(error)
    if "context" in member.terms:  # the discrepancy blurs any pattern in the left-out errors
        error = data.readings - evidence.predicted
    if _is_white(member, error / std):
        return None

    layout = layout_of(member.problem.graph)
    is_guessed = (layout.laws.conductance > 0).any() and known_stores(layout).expects_storage
    advice = "Check the guesses, signs and units" if is_guessed else "Give guesses of the conductances and capacities"
    return (
        f"The network has not been fitted: it misses left-out frames by {size:.0%}, and in a pattern, so its "
        f"predictions cannot be trusted. {advice}, or add terms such as 'shape'."
    )


def _is_white(member: Member, errors: Tensor) -> bool:
    """Whether chance explains the lag-1 autocorrelation of the readings' standardised errors, sensor by sensor."""
    data = member.data
    records = member.problem.records

    # By sensor, then by run, then by time.
    order = records.times[data.rows][data.snapshot].argsort()
    if records.runs is not None:
        runs = records.runs[data.rows, 0][data.snapshot]
        order = order[runs[order].argsort(stable=True)]
    order = order[data.sensor[order].argsort(stable=True)]

    errors = errors[order]
    is_same_sensor = data.sensor[order].diff() == 0
    products = (errors[1:] * errors[:-1])[is_same_sensor]
    limit = _BEYOND_CHANCE * errors.square().mean() * is_same_sensor.sum() ** 0.5
    return bool(products.sum() < limit)


def _unmet_devices(member: Member) -> str | None:
    """Devices that cannot do their job in the training snapshots."""
    regulation = member.data.conditions.regulation
    if regulation is None or not isinstance(member, SteadyMember):
        return None
    conditions, _ = member.errors.corrected(member.data)
    flow = member.laws.solve(conditions, member.flow.potentials)
    unmet = regulation.unmet(flow.potentials, flow.fluxes, flow.modes)
    return unmet_devices(member.problem, unmet, member.problem.read_labels) if unmet.any() else None


def _state_hint(problem: Problem) -> str:
    """How to declare a change of state, in words that suit the network."""
    if _has_machines(problem):
        return "If a valve or pump changed state, declare it in closed or speeds."
    return "If an edge was blocked or changed, declare it in closed or covariates."


def _has_machines(problem: Problem) -> bool:
    """Whether the network seems to have valves or pumps."""
    layout = layout_of(problem.graph)
    kinds = layout.edge_table.get("kind", pd.Series(dtype=str)).astype(str)
    return bool(layout.epanet or layout.active.any() or kinds.str.contains("valve|pump", case=False).any())


def _large_datums(posterior: Posterior) -> str | None:
    """Gauges whose datum is both large and beyond the width of its interval."""
    units = law_units(posterior.problem.graph)
    least = _LARGE_DATUM_IN_METRES / units[0] if units else _LARGE_DATUM * posterior.data.units.potential
    _, datums = condition_errors(posterior)
    sizes = datums.offset.abs()
    large = datums.offset[(sizes > least) & (sizes > datums.high - datums.low)]
    if large.empty:
        return None

    large = large.iloc[(-large.abs()).argsort()]
    return (
        f"The gauges at {listing(large.index)} read off the network by a constant, the first by {large.iloc[0]:+.2g}. "
        "Check their elevations and zeros. result.gauges allows for it, and result.potentials does not."
    )


def _odd_exponent(member: Member, evidence: Evidence) -> str | None:
    """An unusual exponent in a rough fit of steady laws."""
    exponents = evidence.balances.exponents if evidence.balances else {}
    least, most = USUAL_EXPONENTS
    odd = {kind: exponent for kind, exponent in exponents.items() if not least <= exponent <= most}
    odd = {kind: exponent for kind, exponent in odd.items() if exponent <= ANY_EXPONENTS[1]}  # more took evidence
    if not odd or set(member.terms) - {"level", "features", "space"}:
        return None
    error, _ = evidence.left_out()
    if member.data.relative_size(error) < NOTABLE:
        return None
    return (
        f"The exponent of the kinds {listing(odd)} came out at {next(iter(odd.values())):.2g}, which few real laws "
        "have, and the fit is rough. If you know the exponent, give it in the edge table."
    )


def _stuck(problem: Problem, readings: Tensor, outcome: str = "") -> list[str]:
    """A sentence on each sensor that has any of the ``n x m`` flagged readings, which ends with the ``outcome``."""
    labels = problem.labels
    sentences = []
    for column in readings.any(0).nonzero()[:, 0]:
        rows = readings[:, column].nonzero()[:, 0]
        first = listing([labels[int(rows[0])]])
        last = listing([labels[int(rows[-1])]])
        sentence = f"The sensor {problem.sensors[column]!r} seems stuck from snapshot {first} to {last}{outcome}."
        is_meter = problem.data.sensors[column] >= problem.network.vertex_count
        if is_meter and not problem.records.train_Y[rows, column].any():
            sentence += " If its zeros are true, declare what was shut in closed."
        sentences.append(sentence)
    return sentences


def _unused_features(member: Member) -> str | None:
    if member.problem.choices.has_features and "features" not in member.terms:
        return "features and feature_covar_module are not used, as only the default method takes them."
    return None


def _unfixed_scale(member: Member) -> str | None:
    """Data that leave the common scale of the conductances open."""
    data = member.data
    is_potential = data.sensors < data.network.vertex_count
    has_potentials = data.conditions.potentials.any() or data.table[is_potential].nan_to_num(0.0).any()
    has_fluxes = data.conditions.sources.any() or data.table[~is_potential].nan_to_num(0.0).any()
    if (has_potentials and has_fluxes) or member.uses_absolute_guesses:
        return None

    is_present = {"flux": has_fluxes, "difference of potential": has_potentials}
    lacking = " or ".join(name for name in is_present if not is_present[name])
    return (
        f"The snapshots hold no {lacking} other than 0, so they cannot tell how large the conductances are. "
        "Predictions that depend on that are in arbitrary units; add such a reading."
    )


def _set_aside(problem: Problem) -> list[str]:
    """A sentence on each stuck sensor, whole sensor and single reading that the fit has set aside."""
    set_aside = problem.records.set_aside
    is_stuck = set_aside_as_stuck(problem)
    is_whole = problem.records.wholly_set_aside & ~is_stuck.any(0)
    is_single = set_aside & ~is_whole & ~is_stuck

    labels = problem.labels
    names = [f"The sensor {problem.sensors[column]!r}" for column in is_whole.nonzero()[:, 0]]
    for row, column in is_single.nonzero().tolist():
        names.append(f"The reading of {problem.sensors[column]!r} in snapshot {listing([labels[row]])}")
    sentences = _stuck(problem, is_stuck, ", and those readings were set aside")
    sentences += [f"{name} contradicts the others, and was set aside. Check its sign and units." for name in names]
    return sentences


def _fault(problem: Problem, faults: Faults) -> str | None:
    """The worst of the faults, if it is alarming."""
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
    """Readings that the laws alone miss by far, without the nugget that each snapshot draws."""
    problem = member.problem
    data = member.data
    conditions, datums = member.errors.corrected(data)
    flow = member.laws.solve(conditions, member.flow.potentials)
    misfit = data.table - data.unstack(datums + data.read(flow.potentials, flow.fluxes))
    excess = (misfit / _allowed_misfit(member)).square()
    by_sensor = excess.nanmean(1).nan_to_num(0.0)
    if by_sensor.max() <= 1:
        return _unexplained(member, misfit)

    sensors = [problem.sensors[column] for column in by_sensor.argsort(descending=True) if by_sensor[column] > 1]
    worst_first = excess.nanmean(0).argsort(descending=True)
    worst = problem.read_labels[worst_first[:3].numpy(force=True)]
    changing = "a valve or pump" if _has_machines(problem) else "an edge"
    return (
        f"No flux laws explain the readings of {listing(sensors)}: they miss by far more than their noise, most in "
        f"snapshots {listing(worst)}. Look for {changing} that changes state, a leak, or wrong signs or units."
    )


def _unexplained(member: SteadyMember, misfit: Tensor) -> str | None:
    """An ``m x n`` misfit that the fit has taken for a noise which hardly any sensor has."""
    data = member.data
    of_conditions = member.evidence.random_std if member.evidence else 0.0
    variances = (misfit.square() - of_conditions**2).where(data.known_variance.isnan(), torch.nan)
    by_sensor = (variances / data.sensor_scale.clamp_min(_LEAST_SENSOR_SCALE).square()).nanmean(1)
    size = float(by_sensor.nanmean().sqrt())
    if not size > _UNLIKELY_NOISE:
        return None
    return (
        f"The fit has not explained the readings: it misses them by {size:.0%} of their size, so do not rely on it. "
        "Check the graph, and that all columns keep the same time. If the sensors are so noisy, state that in "
        "potentials_std, fluxes_std or inflows_std."
    )


def _allowed_misfit(member: SteadyMember) -> Tensor:
    """``m x n``: the scaled misfit of the laws that noise, the nugget and the conditions' random errors excuse."""
    data = member.data
    evidence = member.evidence
    scale = data.sensor_scale.clamp_min(_LEAST_SENSOR_SCALE)
    if evidence and evidence.balances:
        of_nugget = (_NOISE_RATIO * evidence.balances.nugget_std).minimum(_GROSS_MISFIT * scale)
        of_noise = _NOISE_RATIO * evidence.noise.sqrt() + _NOTABLE_MISFIT * scale
        if_learned = of_noise.minimum(_LAWLESS_MISFIT * scale).maximum(of_nugget)
    else:
        if_learned = _GROSS_MISFIT * scale
    if_stated = _NOISE_RATIO * data.known_variance.sqrt() + _NOTABLE_MISFIT * scale
    of_conditions = _NOISE_RATIO * evidence.random_std if evidence else 0.0
    return torch.where(if_stated.isnan(), if_learned, if_stated) + of_conditions
