"""``model.diagnose(snapshots)``: the events that new readings show, by name."""

import math
from dataclasses import replace
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from gpgraph.analysis.diagnosis import events
from gpgraph.analysis.diagnosis.estimates import as_frame
from gpgraph.analysis.diagnosis.events import ALARMING, Events
from gpgraph.analysis.diagnosis.faults import BEYOND_DOUBT, SIGNIFICANT
from gpgraph.analysis.diagnosis.repeats import logger_steps, streaks
from gpgraph.analysis.diagnosis.report import Diagnosis, diagnose
from gpgraph.analysis.diagnosis.scores import scores, uncalibrated
from gpgraph.analysis.diagnosis.watch import Watch
from gpgraph.data.rows import Rows
from gpgraph.data.sites import Site
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.tables import name_index
from gpgraph.exceptions import InputError, listing
from gpgraph.inference.member import Member
from gpgraph.inference.posterior import Posterior
from gpgraph.steady.posterior.averages import misfits
from gpgraph.steady.posterior.member import SteadyMember, steady
from gpgraph.utils.metrics import Z95

_WORTH_NAMING = 0.1  # the probability from which a kind of event gets a table
_LISTED = 0.99  # the probability, within the kind, of the places that its table holds
_MOST_OUTLIERS = 3  # more than so many are no accident
_ISOLATION = 4  # the least ratio of an outlier's score to the next of its sensor
_UNEXPLAINED = 4.0  # chi-squared for each reading, beyond which the best event does not explain them
_OF_SOURCES = {"random", "common", "stated_sources"}  # the groups of random errors that can turn a flow


class _Found(NamedTuple):
    """What a watch shows.

    Attributes:
        outliers: The window and the column of each single reading that is far off.
        by_kind: The events that the other readings have been tested for.
        probabilities: Those of the kinds of event; none unless they are alarming.
        is_unexplained: Whether far too much chi-squared remains.
    """

    outliers: list[tuple[int, int]]
    by_kind: dict[str, Events]
    probabilities: dict[str, float]
    is_unexplained: bool

    @property
    def is_odd(self) -> bool:
        return bool(self.outliers or self.probabilities or self.is_unexplained)

    def confirmed_by(self, other: "_Found") -> "_Found":
        """Without what the other does not show too."""
        outliers = [outlier for outlier in self.outliers if outlier in other.outliers]
        probabilities = self.probabilities if other.probabilities else {}
        return _Found(outliers, self.by_kind, probabilities, self.is_unexplained and other.is_unexplained)


@torch.no_grad()
def diagnose_new(posterior: Posterior, snapshots: Snapshots, prior: Member | None) -> Diagnosis:
    """Check new readings against a fitted model.

    Args:
        posterior: Of the fitted model. Events are looked for under its likeliest hypothesis.
        snapshots: The readings, in order of time unless their index gives that.
        prior: The model of absolute guesses, to compare with.
    """
    member = steady(posterior.best, "Diagnosing new snapshots")
    problem = member.problem
    rows = problem.rows_of(snapshots)
    is_indexed_by_time = snapshots.index.dtype.kind in "Mm"
    if is_indexed_by_time and not snapshots.index.is_monotonic_increasing:
        return diagnose_new(posterior, snapshots[snapshots.index.argsort(kind="stable")], prior)
    if not len(rows.sites):
        raise InputError("The snapshots have no readings to check. Give at least one flux, inflow or inner potential.")
    sensors = [problem.sites.label(site) for site in rows.sites.tolist()]

    # Stuck readings and outliers are set aside first, or they would pass for events.
    stuck = _stuck_readings(member, rows)
    stuck_columns = stuck.any(0).nonzero()[:, 0].tolist()
    trusted = replace(rows, Y=rows.Y.masked_fill(stuck, torch.nan))
    watch = Watch(member, trusted)
    labels = snapshots.index[watch.first_rows.numpy(force=True)]
    forecast_fields = _forecast_fields(watch, labels, sensors, prior)
    found = _search(watch)
    if found.is_odd and member.errors.groups(member.data.conditions).keys() & _OF_SOURCES:
        found = found.confirmed_by(_search(Watch(member, trusted, about_nowcast=True)))
    of_windows = [[int(watch.representatives[window]), column] for window, column in found.outliers]
    single = watch.spikes.nonzero().tolist() + of_windows
    outliers = [(snapshots.index[row], *sensors[column]) for row, column in single]

    def table(kind: str, names: list, unit: Tensor | float) -> pd.DataFrame:
        return _event_table(
            found.by_kind.get(kind), found.probabilities.get(kind, 0.0), name_index(names), labels, unit
        )

    flux_unit = member.data.units.flux
    leaks = table("leak", problem.graph.inner, flux_unit)
    leaks.insert(0, "share", leaks["size"] / flux_unit / events.through_flow(watch))
    closures = table("closure", problem.graph.edges, 1.0)
    failures = table("failure", sensors, watch.outputs.unit)

    alarms = []
    for column in stuck_columns:
        since = snapshots.index[int(stuck[:, column].long().argmax())]
        alarms.append(f"The sensor {sensors[column]!r} seems stuck since snapshot {listing([since])}.")
    for label, kind, name in outliers:
        alarms.append(f"The reading of {(kind, name)!r} in snapshot {listing([label])} is far off, and was set aside.")
    alarms += _event_alarms(found.probabilities, leaks, closures, failures)
    if found.is_unexplained:
        alarms.append("No single event explains the readings. Check their units, and the status of pumps and valves.")

    stuck_sensors = [sensors[column] for column in stuck_columns]
    return replace(
        diagnose(posterior),
        **forecast_fields,
        suspect_sensors=list(dict.fromkeys([*stuck_sensors, *failures.index[:1]])),
        suspect_readings=outliers,
        suspect_snapshots=[],
        suspect_edges=list(closures.index),
        leaks=leaks,
        closures=closures,
        failures=failures,
        alarms=alarms,
        is_of_new_readings=True,
    )


def _search(watch: Watch) -> _Found:
    outliers = _set_outliers_aside(watch)
    by_kind = _events_by_kind(watch)
    probabilities = _probabilities(by_kind)
    return _Found(outliers, by_kind, probabilities, _is_unexplained(watch, by_kind, bool(probabilities)))


def _stuck_readings(member: SteadyMember, rows: Rows) -> Tensor:
    """The mask of the readings ``rows.Y`` that repeat while their forecast moves by more than their logger's steps."""
    network = member.data.network
    stuck = torch.zeros_like(rows.Y, dtype=torch.bool)
    steps = logger_steps(rows.Y, rows.sites >= network.vertex_count)
    expected = None
    for column, readings in enumerate(rows.Y.mT):
        is_meter = bool(rows.sites[column] >= network.vertex_count)
        found = list(streaks(readings, is_meter))
        if is_meter:  # zeros may be those of a shut edge, which is an event
            found = [streak for streak in found if readings[streak].any()]
        if not found:
            continue
        if expected is None:  # solved only once some sensor repeats itself
            expected = rows.Y - misfits(member, rows)

        unit = member.data.units.of(network, rows.sites)[column]
        noise = member.noise_of(rows)[column].nanmean().sqrt() * unit
        least_std = max(float(noise), float(steps[column]))
        for streak in found:
            # A full scale is reached in both directions, so it is the size that must move.
            values = expected[streak, column] * (readings[streak].sign() if is_meter else 1.0)
            stuck[streak, column] |= bool(values.std() > least_std)
    return stuck


def _forecast_fields(watch: Watch, labels: pd.Index, sensors: list[Site], prior: Member | None) -> dict:
    """The fields of :class:`Diagnosis` that set the readings beside their forecast."""
    windows, columns = watch.seen.nonzero(as_tuple=True)
    unit = watch.outputs.unit[columns]
    measured = watch.rows.Y[windows, columns]
    error = watch.residual[windows, columns]
    std = watch.covariance.diagonal().view_as(watch.residual)[windows, columns].sqrt()

    pairs = zip(windows.tolist(), columns.tolist(), strict=True)
    places = [(labels[window], *sensors[column]) for window, column in pairs]
    left_out = pd.DataFrame(places, columns=["snapshot", "kind", "name"])
    values = {"measured": measured, "predicted": measured - error * unit, "std": std * unit}
    left_out = left_out.join(as_frame(values, left_out.index))

    scaled_readings = watch.outputs.operating_point.given.scale(watch.rows.sites, watch.rows.Y.mT)
    relative_error = error / watch.member.data.typical_size(scaled_readings)[columns, 0]
    guessed = uncalibrated(prior, watch.rows)[windows, columns]
    return {
        "left_out": left_out,
        "errors": scores(watch.member.problem.graph, left_out, uncalibrated=guessed),
        "left_out_error": float(relative_error.square().mean().sqrt()),
        "left_out_coverage": float((error.abs() <= Z95 * std).double().mean()),
    }


def _set_outliers_aside(watch: Watch) -> list[tuple[int, int]]:
    """Make the watch ignore single readings that are far off while the same sensor's other ones are not.

    A reading's score is its squared, standardised leave-one-out error. Returns each outlier's window and column.
    """
    window_count, sensor_count = watch.seen.shape
    outliers: list[tuple[int, int]] = []
    while len(outliers) < _MOST_OUTLIERS and window_count > 2:
        precision = watch.precision.flatten(2).flatten(0, 1)
        score = (precision @ watch.residual.flatten()).square() / precision.diagonal().clamp_min(1e-300)
        worst = int(score.argmax())
        window, column = divmod(worst, sensor_count)
        highest, next_highest = score.view_as(watch.seen)[:, column].topk(2).values
        if highest < BEYOND_DOUBT or highest < _ISOLATION * next_highest:
            break
        if highest < _chi_squared(watch) / 2 - watch.seen.sum():  # most of the misfit lies elsewhere
            break

        is_worst = torch.arange(len(score)) == worst
        watch.ignore(is_worst.view_as(watch.seen))
        outliers.append((window, column))
    return outliers


def _chi_squared(watch: Watch) -> float:
    return float(torch.einsum("si,sitj,tj->", watch.residual, watch.precision, watch.residual))


def _events_by_kind(watch: Watch) -> dict[str, Events]:
    by_kind = {}
    if len(watch.member.problem.graph.inner):
        by_kind["leak"] = events.leaks(watch)
    by_kind["closure"] = events.closures(watch)
    by_kind["failure"] = events.failures(watch)
    return by_kind


def _probabilities(by_kind: dict[str, Events]) -> dict[str, float]:
    """Each kind's probability, if the kinds' mean Bayes factor is alarming."""
    log_factors = torch.stack([of_kind.total for of_kind in by_kind.values()])
    if log_factors.logsumexp(0) > math.log(ALARMING * len(by_kind)):
        return dict(zip(by_kind, log_factors.softmax(0).tolist(), strict=True))
    return {}


def _is_unexplained(watch: Watch, by_kind: dict[str, Events], is_alarming: bool) -> bool:
    """Whether far too much chi-squared remains, after the best event if there is an alarm."""
    remaining = _chi_squared(watch)
    if is_alarming:
        remaining -= max(float(of_kind.score.max()) for of_kind in by_kind.values())
    return bool(remaining > SIGNIFICANT + _UNEXPLAINED * watch.seen.sum())


def _event_table(
    of_kind: Events | None, probability: float, names: pd.Index, labels: pd.Index, unit: Tensor | float
) -> pd.DataFrame:
    """The likeliest places of one kind of event, likeliest first.

    Args:
        of_kind: Its events; None if the network can have none.
        probability: That of the whole kind.
        names: The places' names.
        labels: The windows' labels.
        unit: The user's value of a scaled size of 1.
    """
    if of_kind is None or probability < _WORTH_NAMING:
        return pd.DataFrame(columns=["score", "probability", "size", "low", "high", "since"], dtype=float)

    within_kind = of_kind.evidence.logsumexp(1).softmax(0)
    size = of_kind.at_likeliest_onset(of_kind.size) * unit
    half_width = Z95 * of_kind.at_likeliest_onset(of_kind.std) * unit
    columns = {
        "score": of_kind.at_likeliest_onset(of_kind.score),
        "probability": probability * within_kind,
        "size": size,
        "low": size - half_width,
        "high": size + half_width,
    }
    onsets = of_kind.evidence.argmax(1).numpy(force=True)
    table = as_frame(columns, names).assign(since=labels[onsets])

    ranked, order = within_kind.sort(descending=True, stable=True)
    of_likelier_places = ranked.cumsum(0) - ranked
    return table.iloc[order[of_likelier_places < _LISTED].numpy(force=True)]


def _event_alarms(
    probabilities: dict[str, float], leaks: pd.DataFrame, closures: pd.DataFrame, failures: pd.DataFrame
) -> list[str]:
    """A sentence for each kind of event that has a table, likeliest first."""
    sentences = {}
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
        since = listing([table.since.iloc[0]])
        sentences[kind] = f"{what}, since snapshot {since}: probability {probabilities[kind]:.0%}."
    return [sentences[kind] for kind in sorted(sentences, key=probabilities.__getitem__, reverse=True)]
