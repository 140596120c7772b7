"""``model.diagnose()``: the checks of a fit against its training data, gathered in a :class:`Diagnosis`."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import pandas as pd
import torch
from torch import Tensor

from gpgraph.analysis.diagnosis import estimates, explanations
from gpgraph.analysis.diagnosis.faults import Faults, evidence_of, likeliest
from gpgraph.analysis.diagnosis.problems import data_problems, odd_snapshots
from gpgraph.analysis.diagnosis.repeats import set_aside_as_stuck, stuck_gauges
from gpgraph.analysis.diagnosis.scores import in_words, scores, uncalibrated
from gpgraph.data.graph import layout_of
from gpgraph.data.sites import Site
from gpgraph.data.tables import name_index
from gpgraph.inference.member import Member
from gpgraph.inference.posterior import Posterior
from gpgraph.inference.problem import Problem
from gpgraph.utils.metrics import Z95
from gpgraph.utils.pickling import Migrated

_OF_FEATURES = ["column", "value", "factor", "low", "high"]
_MOST_PARAMETERS = 8  # that are printed; a network's weights say nothing one by one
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
        suspect_readings: Single readings that disagree with the rest, as ``(snapshot, kind, name)``.
        suspect_snapshots: The labels of snapshots that disagree with the rest.
        leaks: If flux seems to leak, a row for each vertex that could be the place, likeliest first: the ``share`` of
            the network's flow that it would lose (negative for a gain), and the ``score`` of that explanation.
        alarms: All of those findings, and the fit's warnings, as sentences. Empty if all is well.
        sources: If there are any, a row per inner vertex: the mean ``given`` source, and its systematic
            ``correction`` with ``low`` and ``high``.
        offsets: A row per gauge: the ``offset`` by which it reads too high, with ``low`` and ``high``.
        suspect_edges: If an edge is likely to be far from its guess, those that may be: likeliest, then furthest first.
        closures: Of new readings: a row for each edge that may have been shut, likeliest first. Like ``leaks`` then, it
            has the ``probability`` of that event at that place, its ``size`` with ``low`` and ``high``, and the
            snapshot ``since`` which it shows. A leak's size is its flux, and a closure's 1 if the edge is shut wholly.
        failures: Of new readings: a row for each sensor that may have failed, with the columns of ``closures``. The
            size is its mean error.
        is_of_new_readings: Whether new readings were checked. If so, the ``left_out`` fields, the suspects and the
            alarms are about those readings, and ``suspect_edges`` are those of ``closures``.
        errors: A row for each kind of reading, in its ``unit``: the RMS ``reading``; the RMS errors of the guesses as
            they stand (``uncalibrated``, if absolute and solvable), of the ``forecast`` in ``left_out``, and of a
            ``nowcast`` of each reading from all the others; and the share ``inside`` the forecast's band.
        stores: With storage, a row per inner vertex: its own ``capacity``, with ``low`` and ``high``.
        explanations: A row for each hypothesis that the readings allow, likeliest first: its ``probability``, its
            ``explanation`` in words, and the names of the ``edges``, ``gauges`` and ``kinds`` that it takes to be far
            off. Predictions and intervals cover them all.
        deciding_sensor: If there are several, the new sensor that would best tell them apart, as ``(kind, name)``.
        features: With that term: for some values of each ``column``, the ``factor`` on the conductance over that of
            the average edge, with ``low`` and ``high``. With the term ``"space"``, ``edges`` has it as ``by_place``.
        parameters: By kind and name, the ``value`` of each parameter of your own ``laws``, with ``low`` and ``high``.
        persistence: If a part of the ``noise`` persists from row to row, its correlation in successive rows; else 0.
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
    explanations: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    deciding_sensor: Site | None = field(default=None, repr=False)
    features: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    parameters: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    persistence: float = field(default=0.0, repr=False)

    def __str__(self) -> str:
        checked = "the new readings" if self.is_of_new_readings else "snapshots that are left out of the fit"
        lines = [f"RMS error at the sensors, in {checked}:"]
        if len(self.errors):
            lines.append(in_words(self.errors).to_string(col_space={"inside the 95% band": 22}))
        else:
            lines.append(f"{self.left_out_error:.2%} of the readings")
        if not self.is_of_new_readings:
            lines += self._lines_on_laws() + self._lines_on_rivals()
        alarms = [f"Alarm: {alarm}" for alarm in self.alarms]
        lines += alarms or [NO_ALARMS]
        return "\n".join(lines)

    def _lines_on_laws(self) -> list[str]:
        lines = []
        if self.terms:
            lines.append(f"Further terms: {', '.join(self.terms)}.")
        for row in self.exponents.itertuples():
            if row.high > row.low:  # it was learned
                lines.append(f"Exponent ({row.Index}): {row.exponent:.3f} [{row.low:.3f}, {row.high:.3f}].")
        if len(self.parameters) <= _MOST_PARAMETERS:
            for (kind, name), value, low, high in self.parameters.itertuples():
                lines.append(f"Parameter {name} ({kind}): {value:.4g} [{low:.4g}, {high:.4g}].")
        lines += self.lines_on_features()
        if self.persistence:
            lines.append(f"The sensors' errors persist for about {1 / (1 - self.persistence):.0f} rows.")
        identified = f"{self.edges.identified.sum()} of {len(self.edges)}"
        lines.append(f"The readings alone fix {identified} conductances to about 20%.")
        return lines

    def lines_on_features(self) -> list[str]:
        """A sentence on each column whose effect the readings show."""
        lines = []
        for name, rows in self.features.groupby("column", sort=False) if len(self.features) else ():
            least, most = rows.loc[rows.factor.idxmin()], rows.loc[rows.factor.idxmax()]
            if least.high < 1 or most.low > 1:
                ends = (
                    f"{end.factor:.2g} [{end.low:.2g}, {end.high:.2g}] at {_plain(end.value)}" for end in (least, most)
                )
                lines.append(f"The column {name!r} multiplies the conductance by {', and by '.join(ends)}.")
        return lines

    def _lines_on_rivals(self) -> list[str]:
        if len(self.explanations) < 2:
            return []
        lines = ["The readings allow several explanations, and the bands cover them all:"]
        lines += [f"{row.probability:6.0%}  {row.explanation}" for row in self.explanations.itertuples()]
        if self.deciding_sensor is not None:
            lines.append(f"A new sensor {self.deciding_sensor!r} would best tell them apart.")
        return lines


def _plain(value: str | float) -> str:
    return repr(value) if isinstance(value, str) else f"{value:.4g}"


@torch.no_grad()
def diagnose(posterior: Posterior, prior: Member | None = None) -> Diagnosis:
    """Check a fit against its training data. The ``prior`` is the model of absolute guesses, to compare with."""
    member = posterior.best
    problem = member.problem
    graph = problem.graph
    evidence = evidence_of(member)
    error, std = evidence.left_out()
    left_out, errors = _left_out_tables(member, prior, error, std)

    faults = likeliest(member)
    suspect_sensors, suspect_readings = _suspects(member, faults)

    learned = posterior.learned()
    edges = estimates.as_frame(learned.edges, name_index(graph.edges))

    sources, offsets = estimates.condition_errors(posterior)
    vertices = estimates.as_frame(learned.vertices or {}, name_index(graph.vertices))
    stores = vertices.iloc[layout_of(graph).inner if learned.vertices else []]
    return Diagnosis(
        terms=member.terms,
        left_out=left_out,
        left_out_error=member.data.relative_size(error),
        left_out_coverage=float((error.abs() <= Z95 * std).double().mean()),
        edges=edges,
        exponents=estimates.as_frame(learned.exponents, name_index(learned.kinds)),
        noise=estimates.sensor_noise(problem, evidence),
        suspect_sensors=suspect_sensors,
        suspect_readings=suspect_readings,
        suspect_snapshots=odd_snapshots(member, evidence, error),
        leaks=_leak_table(problem, faults),
        alarms=data_problems(posterior) + explanations.alarms(posterior),
        sources=sources,
        offsets=offsets,
        suspect_edges=list(explanations.suspect_edges(posterior)),
        explanations=explanations.explanations(posterior),
        deciding_sensor=explanations.deciding_sensor(posterior),
        errors=errors,
        stores=stores,
        features=pd.DataFrame(columns=_OF_FEATURES) if learned.features is None else learned.features,
        parameters=pd.DataFrame() if learned.parameters is None else learned.parameters,
        persistence=evidence.persistence,
    )


def suspects_table(diagnosis: Diagnosis) -> pd.DataFrame:
    """The three tables of events in new readings as one, likeliest first."""
    columns = ["probability", "size", "low", "high", "since"]
    tables_and_places = {
        "leak": (diagnosis.leaks, [("vertex", name) for name in diagnosis.leaks.index]),
        "closure": (diagnosis.closures, [("edge", name) for name in diagnosis.closures.index]),
        "failure": (diagnosis.failures, diagnosis.failures.index),
    }
    rows = []
    for event, (table, places) in tables_and_places.items():
        values = table.reindex(columns=columns).itertuples(index=False)
        rows += [(event, *place, *row) for place, row in zip(places, values, strict=True)]
    suspects = pd.DataFrame(rows, columns=["event", "kind", "name", *columns])
    return suspects.sort_values("probability", ascending=False, kind="stable")


def _left_out_tables(
    member: Member, prior: Member | None, error: Tensor, std: Tensor
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """``Diagnosis.left_out`` and ``errors``, from each reading's scaled left-out error and its standard deviation."""
    problem = member.problem
    data = member.data
    unit = data.stack(data.units.of(problem.network, data.sensors))
    measured = data.stack(data.given.Y.mT)
    labels = problem.read_labels
    pairs = zip(data.snapshot.tolist(), data.sensor.tolist(), strict=True)
    places = [(labels[row], *problem.sensors[column]) for row, column in pairs]
    left_out = pd.DataFrame(places, columns=["snapshot", "kind", "name"])
    values = {"measured": measured, "predicted": measured - error * unit, "std": std * unit}
    left_out = left_out.join(estimates.as_frame(values, left_out.index))

    evidence = evidence_of(member)
    stages = {"uncalibrated": data.stack(uncalibrated(prior, data.given).mT)}
    if evidence.balances is not None:  # in a time series, the same sensor's next frames would give a reading away
        nowcast_error, _ = evidence.factor.leave_readings_out(evidence.residual)
        stages["nowcast"] = measured - nowcast_error * unit
    return left_out, scores(problem.graph, left_out, **stages)


def _suspects(member: Member, faults: Faults) -> tuple[list[Site], list[tuple[Hashable, str, Hashable]]]:
    """The sensors and the single readings that were set aside, are stuck, or have an alarming fault."""
    problem = member.problem
    set_aside = problem.records.set_aside
    is_stuck = set_aside_as_stuck(problem) | stuck_gauges(member)
    is_whole = problem.records.wholly_set_aside
    is_single = set_aside & ~is_whole & ~is_stuck
    sensors = [problem.sensors[column] for column in (is_whole | is_stuck.any(0)).nonzero()[:, 0]]
    readings = [(problem.labels[row], *problem.sensors[column]) for row, column in is_single.nonzero().tolist()]
    if not faults.is_alarming:
        return sensors, readings

    worst = faults.worst
    if faults.kind == "reading":
        label = problem.read_labels[int(member.data.snapshot[worst])]
        readings.append((label, *problem.sensors[member.data.sensor[worst]]))
    elif faults.kind in ("sensor", "drift") and problem.sensors[worst] not in sensors:
        sensors.append(problem.sensors[worst])
    return sensors, readings


def _leak_table(problem: Problem, faults: Faults) -> pd.DataFrame:
    """``Diagnosis.leaks`` for the training data."""
    if faults.kind != "leak" or not faults.is_alarming:
        return pd.DataFrame(columns=["share", "score"], dtype=float)
    table = estimates.as_frame({"share": faults.size, "score": faults.score}, name_index(problem.graph.inner))
    return table.iloc[faults.rivals().numpy(force=True)]
