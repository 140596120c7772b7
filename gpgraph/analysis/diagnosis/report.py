"""``model.diagnose()``."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch

from gpgraph.analysis.diagnosis import estimates
from gpgraph.analysis.diagnosis.faults import Faults, evidence_of, likeliest, stuck_readings
from gpgraph.analysis.diagnosis.problems import data_problems, odd_snapshots, stuck_sensors, wholly_set_aside
from gpgraph.analysis.diagnosis.scores import in_words, scores, uncalibrated
from gpgraph.data.graph import layout_of
from gpgraph.data.sites import Site
from gpgraph.data.tables import name_index
from gpgraph.exceptions import listing
from gpgraph.inference.member import Member
from gpgraph.inference.problem import Problem
from gpgraph.utils.metrics import Z95
from gpgraph.utils.pickling import Migrated

NO_ALARMS = "No alarms: no sensor, snapshot or edge contradicts the rest."


@dataclass(frozen=True)
class Diagnosis(Migrated):
    """A model's check of itself. Print it for a summary. Intervals are 95%, and values are in the user's units.

    Attributes:
        terms: As ``model.terms``.
        left_out: A row per reading: ``snapshot, kind, name, measured``, and its ``predicted`` value and ``std`` (noise
            included) when its snapshot is left out. This is to first order; :func:`gpgraph.cross_validate` refits.
        left_out_error: The RMS of those errors, each relative to its sensor's RMS reading.
        left_out_coverage: The share of them within 1.96 ``std``.
        edges: A row per edge: ``conductance`` (flux over ``(drop + lift) ** exponent``, at ``typical_drop``), ``low``,
            ``high``, and whether the readings alone have ``identified`` it to about 20%. ``over_guess`` is its factor
            over the guess, beside the other edges, and ``far`` tells if that is beyond the usual. A time series has
            no ``far``, but ``inertia``, ``capacity`` and any learned ``exponent``, each with its interval.
        exponents: A row per kind of edge: ``exponent, low, high``.
        noise: A row per sensor: ``kind, name, noise, low, high``. It is never below 1e-5 of the RMS reading.
        suspect_sensors: Sensors that disagree with the rest, as ``(kind, name)``.
        suspect_readings: Single readings that do, as ``(snapshot, kind, name)``.
        suspect_snapshots: Snapshots that do.
        leaks: If flux seems to leak, a row for each vertex that could be the place, likeliest first: the ``share`` of
            the network's flow that it would lose (negative for a gain), and the ``score`` of that explanation.
        alarms: All of those findings, and the fit's warnings, as sentences. Empty if all is well.
        sources: If there are any, a row per inner vertex: the mean ``given`` source, and its lasting ``correction``
            with ``low`` and ``high``.
        offsets: A row per gauge: the ``offset`` by which it reads too high, with ``low`` and ``high``.
        suspect_edges: Those that are far from their guess, furthest first.
        closures: Of new readings: a row for each edge that may have been shut, likeliest first. Like ``leaks`` then, it
            has the ``probability`` of that event at that place, its ``size`` with ``low`` and ``high``, and the
            snapshot ``since`` which it shows. A leak's size is its flux, and a closure's 1 if the edge is shut wholly.
        failures: Likewise for sensors, whose size is their mean error.
        is_of_new_readings: If so, the ``left_out`` fields, the suspects and the alarms are about those readings, and
            ``suspect_edges`` are those of ``closures``.
        errors: A row for each kind of reading, in its ``unit``: the RMS ``reading``; the RMS errors of the guesses as
            they stand (``uncalibrated``, if absolute and solvable), of the ``forecast`` in ``left_out``, and of a
            ``nowcast`` of each reading from all the others; and the share ``inside`` the forecast's band.
        stores: With storage, a row per inner vertex: its own ``capacity``, with ``low`` and ``high``.
    """

    terms: tuple[str, ...]
    left_out: pd.DataFrame
    left_out_error: float
    left_out_coverage: float
    edges: pd.DataFrame
    exponents: pd.DataFrame
    noise: pd.DataFrame
    suspect_sensors: list[Site]
    suspect_readings: list[tuple[Hashable, str, Hashable]]
    suspect_snapshots: list[Hashable]
    leaks: pd.DataFrame
    alarms: list[str]
    sources: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    offsets: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    suspect_edges: list[Hashable] = field(default_factory=list, repr=False)
    closures: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    failures: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    is_of_new_readings: bool = field(default=False, repr=False)
    stores: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    errors: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)

    def __str__(self) -> str:
        checked = "the new readings" if self.is_of_new_readings else "snapshots that are left out of the fit"
        table = f"{self.left_out_error:.2%} of the readings"
        if len(self.errors):
            table = in_words(self.errors).to_string(col_space={"inside the 95% band": 22})
        lines = [f"RMS error at the sensors, in {checked}:", table]
        if not self.is_of_new_readings:
            lines += [f"Further terms: {', '.join(self.terms)}."] * bool(self.terms)
            lines += [
                f"Exponent ({row.Index}): {row.exponent:.3f} [{row.low:.3f}, {row.high:.3f}]."
                for row in self.exponents.itertuples()
                if row.high > row.low
            ]
            known = f"{self.edges.identified.sum()} of {len(self.edges)}"
            lines.append(f"The readings alone fix {known} conductances to about 20%.")
        alarms = [f"Alarm: {alarm}" for alarm in self.alarms]
        return "\n".join([*lines, *(alarms or [NO_ALARMS])])


@torch.no_grad()
def diagnose(member: Member, prior: Member | None = None) -> Diagnosis:
    """The ``prior`` is that of absolute guesses, to compare with."""
    problem = member.problem
    data = member.data
    evidence = evidence_of(member)
    labels = problem.read_labels
    (error, std) = evidence.left_out()
    unit = data.stack(data.units.of(problem.network, data.sensors))
    measured = data.stack(data.given.Y.mT)
    places = [
        (labels[int(row)], *problem.sensors[column]) for column, row in zip(data.sensor, data.snapshot, strict=True)
    ]
    left_out = pd.DataFrame(places, columns=["snapshot", "kind", "name"])
    columns = {"measured": measured, "predicted": measured - error * unit, "std": std * unit}
    left_out = left_out.join(estimates.as_frame(columns, left_out.index))

    stages = {"uncalibrated": data.stack(uncalibrated(prior, data.given).mT)}
    if evidence.balances is not None:  # in a time series, the same sensor's next frames would give a reading away
        stages["nowcast"] = measured - evidence.factor.leave_readings_out(evidence.residual)[0] * unit

    stuck = stuck_sensors(problem, problem.records.set_aside) | stuck_readings(member)
    whole = wholly_set_aside(problem) | stuck.any(0)
    sensors = [problem.sensors[column] for column in whole.nonzero()[:, 0]]
    aside = (problem.records.set_aside & ~wholly_set_aside(problem) & ~stuck).nonzero().tolist()
    readings = [(problem.labels[row], *problem.sensors[column]) for row, column in aside]
    alarms = data_problems(member)
    faults = likeliest(member)
    if faults.is_alarming and faults.kind == "reading":
        readings.append(places[faults.worst])
    if faults.is_alarming and faults.kind in ("sensor", "drift") and problem.sensors[faults.worst] not in sensors:
        sensors.append(problem.sensors[faults.worst])
    learned = member.learned()
    edges = estimates.as_frame(learned.edges, name_index(problem.graph.edges))
    far = _far_edges(problem, edges)
    if len(far):
        factors = ", ".join(f"{listing([edge])} ({factor:.2g} times)" for edge, factor in far.items())
        alarms.append(f"These edges, or others in series with them, conduct far from their guess: {factors}.")
    sources, offsets = estimates.condition_errors(member)
    stores = estimates.as_frame(learned.vertices or {}, name_index(problem.graph.vertices))
    return Diagnosis(
        terms=member.terms,
        left_out=left_out,
        left_out_error=data.relative_size(error),
        left_out_coverage=float((error.abs() <= Z95 * std).double().mean()),
        edges=edges,
        exponents=estimates.as_frame(learned.exponents, name_index(learned.kinds)),
        noise=estimates.sensor_noise(problem, evidence),
        suspect_sensors=sensors,
        suspect_readings=readings,
        suspect_snapshots=odd_snapshots(member, evidence, error),
        leaks=_leak_table(problem, faults),
        alarms=alarms,
        sources=sources,
        offsets=offsets,
        suspect_edges=list(far.index),
        errors=scores(problem.graph, left_out, **stages),
        stores=stores.iloc[layout_of(problem.graph).inner if learned.vertices else []],
    )


def suspects_table(diagnosis: Diagnosis) -> pd.DataFrame:
    """The three tables of events in new readings as one, likeliest first."""
    numbers = ["probability", "size", "low", "high", "since"]
    places = {
        "leak": (diagnosis.leaks, [("vertex", name) for name in diagnosis.leaks.index]),
        "closure": (diagnosis.closures, [("edge", name) for name in diagnosis.closures.index]),
        "failure": (diagnosis.failures, diagnosis.failures.index),
    }
    rows = [
        (event, *place, *values)
        for event, (table, named) in places.items()
        for place, values in zip(named, table.reindex(columns=numbers).itertuples(index=False), strict=True)
    ]
    table = pd.DataFrame(rows, columns=["event", "kind", "name", *numbers])
    return table.sort_values("probability", ascending=False, kind="stable")


def _far_edges(problem: Problem, edges: pd.DataFrame) -> pd.Series:
    if "far" not in edges:
        return pd.Series(dtype=float)
    factors = edges.over_guess[edges.far & np.isfinite(layout_of(problem.graph).laws.conductance)]
    return factors.iloc[np.argsort(-np.abs(np.log(factors.to_numpy())))]


def _leak_table(problem: Problem, faults: Faults) -> pd.DataFrame:
    if faults.kind != "leak" or not faults.is_alarming:
        return pd.DataFrame(columns=["share", "score"], dtype=float)
    table = estimates.as_frame({"share": faults.size, "score": faults.score}, name_index(problem.graph.inner))
    return table.iloc[faults.rivals().numpy(force=True)]
