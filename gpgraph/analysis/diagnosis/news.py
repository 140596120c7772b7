"""``model.diagnose(snapshots)``: the events that new readings show, by name."""

import math
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from gpgraph.analysis.diagnosis import events
from gpgraph.analysis.diagnosis.estimates import as_frame
from gpgraph.analysis.diagnosis.events import ALARMING, Events
from gpgraph.analysis.diagnosis.faults import LEAST_RUN, SIGNIFICANT
from gpgraph.analysis.diagnosis.report import Diagnosis, diagnose
from gpgraph.analysis.diagnosis.scores import scores, uncalibrated
from gpgraph.analysis.diagnosis.watch import Watch
from gpgraph.data.rows import Rows
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.tables import name_index
from gpgraph.exceptions import InputError, listing
from gpgraph.inference.member import Member
from gpgraph.steady.posterior.averages import misfits
from gpgraph.steady.posterior.member import SteadyMember
from gpgraph.utils.metrics import Z95

# the probability of a kind of event, and of the places that its table holds
_WORTH_NAMING = 0.1
_LISTED = 0.99
_MOST_OUTLIERS = 3  # more than so many are no accident
_UNEXPLAINED = 4.0  # chi-squared for each reading


@torch.no_grad()
def diagnose_new(member: SteadyMember, snapshots: Snapshots, prior: Member | None) -> Diagnosis:
    problem = member.problem
    rows = member.problem.rows_of(snapshots)
    if snapshots.index.dtype.kind in "Mm" and not snapshots.index.is_monotonic_increasing:
        return diagnose_new(member, snapshots[snapshots.index.argsort(kind="stable")], prior)
    if not len(rows.sites):
        raise InputError("The snapshots have no readings to check. Give at least one flux, inflow or inner potential.")
    sensors = [problem.sites.label(site) for site in rows.sites.tolist()]
    units = member.data.units
    stuck = _stuck(member, rows)
    watch = Watch(member, replace(rows, Y=rows.Y.masked_fill(stuck, torch.nan)))
    labels = snapshots.index[watch.first_rows.numpy(force=True)]
    checked = _checked(watch, labels, sensors, prior)
    outliers = [(labels[row], *sensors[column]) for row, column in _set_outliers_aside(watch)]

    found = {"leak": events.leaks(watch)} if len(problem.graph.inner) else {}
    found |= {"closure": events.closures(watch), "failure": events.failures(watch)}
    totals = torch.stack([kind.total for kind in found.values()])
    is_alarming = bool(totals.logsumexp(0) > math.log(ALARMING * len(found)))
    shares = dict(zip(found, (totals.softmax(0) * is_alarming).tolist(), strict=True))

    def table(kind: str, names: pd.Index, unit: Tensor | float) -> pd.DataFrame:
        return _table(found.get(kind), shares.get(kind, 0.0), names, labels, unit)

    leaks = table("leak", name_index(problem.graph.inner), units.flux)
    leaks.insert(0, "share", leaks["size"] / units.flux / events.through_flow(watch))
    closures = table("closure", name_index(problem.graph.edges), 1.0)
    failures = table("failure", name_index(sensors), watch.outputs.unit)

    alarms = []
    repeating = stuck.any(0).nonzero()[:, 0].tolist()
    for column in repeating:
        since = listing([snapshots.index[int(stuck[:, column].long().argmax())]])
        alarms.append(f"The sensor {sensors[column]!r} seems stuck since snapshot {since}.")
    alarms += [
        f"The reading of {(kind, name)!r} in snapshot {listing([row])} is far off, and was set aside."
        for row, kind, name in outliers
    ]
    alarms += _sentences(shares, leaks, closures, failures)
    left = _chi_squared(watch) - is_alarming * max(float(kind.score.max()) for kind in found.values())
    if left > SIGNIFICANT + _UNEXPLAINED * watch.seen.sum():
        alarms.append("No single event explains the readings. Check their units, and the status of pumps and valves.")
    return replace(
        diagnose(member),
        **checked,
        suspect_sensors=list(dict.fromkeys([*(sensors[column] for column in repeating), *failures.index[:1]])),
        suspect_readings=outliers,
        suspect_snapshots=[],
        suspect_edges=list(closures.index),
        leaks=leaks,
        closures=closures,
        failures=failures,
        alarms=alarms,
        is_of_new_readings=True,
    )


def _checked(watch: Watch, labels: pd.Index, sensors: list, prior: Member | None) -> dict:
    """The fields of :class:`Diagnosis` that set the readings beside their forecast."""
    row, column = watch.seen.nonzero(as_tuple=True)
    unit = watch.outputs.unit[column]
    measured = watch.rows.Y[row, column]
    error = watch.residual[row, column]
    std = watch.covariance.diagonal().view_as(watch.residual)[row, column].sqrt()
    places = [(labels[at], *sensors[by]) for at, by in zip(row.tolist(), column.tolist(), strict=True)]
    table = pd.DataFrame(places, columns=["snapshot", "kind", "name"])
    values = as_frame({"measured": measured, "predicted": measured - error * unit, "std": std * unit}, table.index)
    scaled = watch.outputs.operating_point.given.scale(watch.rows.sites, watch.rows.Y.mT)
    left_out = table.join(values)
    guessed = uncalibrated(prior, watch.rows)[row, column]
    return {
        "left_out": left_out,
        "errors": scores(watch.member.problem.graph, left_out, uncalibrated=guessed),
        "left_out_error": float((error / watch.member.data.typical_size(scaled)[column, 0]).square().mean().sqrt()),
        "left_out_coverage": float((error.abs() <= Z95 * std).double().mean()),
    }


def _stuck(member: SteadyMember, rows: Rows) -> Tensor:
    """The ``t x m`` readings that repeat themselves while their forecast moves by more than their logger's steps."""
    stuck = torch.zeros_like(rows.Y, dtype=torch.bool)
    expected = None
    for column, readings in enumerate(rows.Y.mT):
        seen = readings.isfinite().nonzero()[:, 0]
        values, lengths = readings[seen].unique_consecutive(return_counts=True)
        if not (lengths >= LEAST_RUN).any():
            continue
        expected = rows.Y - misfits(member, rows) if expected is None else expected
        noise = (
            member.noise_of(rows)[column].nanmean().sqrt()
            * member.data.units.of(member.data.network, rows.sites)[column]
        )
        steps = values.unique().diff()
        least = 3 * max(float(noise), float(steps.min()) if len(steps) > 1 else 0.0)
        for value, run in zip(values, seen.split(lengths.tolist()), strict=True):
            is_shut = value == 0 and rows.sites[column] >= member.data.network.vertex_count  # or so it may be
            stuck[run, column] = len(run) >= LEAST_RUN and not is_shut and bool(expected[run, column].std() > least / 3)
    return stuck


def _set_outliers_aside(watch: Watch) -> list[tuple[int, int]]:
    """Single readings that are far off while the same sensor's neighbouring ones are not."""
    found: list[tuple[int, int]] = []
    while len(found) < _MOST_OUTLIERS and len(watch.seen) > 2:
        precision = watch.precision.flatten(2).flatten(0, 1)
        squares = (precision @ watch.residual.flatten()).square() / precision.diagonal().clamp_min(1e-300)
        row, column = divmod(int(squares.argmax()), watch.seen.shape[1])
        own = squares.view_as(watch.seen)[:, column].sort(descending=True).values
        if own[0] < 1.5 * SIGNIFICANT or own[0] < 4 * own[1] or own[0] < _chi_squared(watch) / 2 - watch.seen.sum():
            break
        watch.ignore((torch.arange(len(squares)) == squares.argmax()).view_as(watch.seen))
        found.append((row, column))
    return found


def _chi_squared(watch: Watch) -> float:
    return float(torch.einsum("si,sitj,tj->", watch.residual, watch.precision, watch.residual))


def _table(found: Events | None, share: float, names: pd.Index, labels: pd.Index, unit: Tensor | float) -> pd.DataFrame:
    if found is None or share < _WORTH_NAMING:
        return pd.DataFrame(columns=["score", "probability", "size", "low", "high", "since"], dtype=float)
    within = found.evidence.logsumexp(1).softmax(0)
    size = found.best(found.size) * unit
    half = Z95 * found.best(found.std) * unit
    columns = {
        "score": found.best(found.score),
        "probability": share * within,
        "size": size,
        "low": size - half,
        "high": size + half,
    }
    table = as_frame(columns, names).assign(since=labels[found.evidence.argmax(1).numpy(force=True)])
    ranked, order = within.sort(descending=True, stable=True)
    return table.iloc[order[ranked.cumsum(0) - ranked < _LISTED].numpy(force=True)]


def _sentences(
    shares: dict[str, float], leaks: pd.DataFrame, closures: pd.DataFrame, failures: pd.DataFrame
) -> list[str]:
    found = {}
    for kind, table in (("leak", leaks), ("closure", closures), ("failure", failures)):
        if table.empty:
            continue
        best = table.iloc[0]
        places = listing(table.index, 5)
        if kind == "leak":
            what = f"A leak of about {best['size']:.2g} ({best.share:.0%} of the flow), at one of the vertices {places}"
        elif kind == "closure":
            what = f"One of the edges {places} shut"
        else:
            what = f"The sensor {table.index[0]!r} off by {best['size']:+.2g}"
        found[f"{what}, since snapshot {listing([table.since.iloc[0]])}: probability {shares[kind]:.0%}."] = shares[
            kind
        ]
    return sorted(found, key=found.__getitem__, reverse=True)
