"""The report's sections, and the file that holds them with plotly's script."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpgraph.analysis.diagnosis.report import Diagnosis, suspects_table
from gpgraph.analysis.prediction.lowest import Pressures
from gpgraph.data.graph import FlowGraph
from gpgraph.data.records import TIME_TERMS
from gpgraph.data.sites import Sites
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.words import Words
from gpgraph.exceptions import InputError
from gpgraph.io.summary import summary
from gpgraph.models.conserved_graph_gp import ConservedGraphGP
from gpgraph.models.design import place_sensors, usual_scenarios
from gpgraph.reports import answers, figures, markup, planning
from gpgraph.utils.files import check_writable, replacing

_MOST_ROWS = 300
_SCENARIOS = 8
_LISTED = 10
_NEXT_SENSORS = 5
_MOST_FRAMES = 120
_NOTABLE_FACTOR = 1.25


def write_report(
    model: ConservedGraphGP,
    path: str | PathLike,
    snapshots: Snapshots | None = None,
    *,
    scenario: str | PathLike | Any | None = None,
) -> None:
    """Write one HTML file that says how far off the model is, where the pressure is lowest, and what to do next.

    A map follows, a simulated day of any tanks, and every sensor beside its forecast.

    Args:
        model: One that the default method has fitted.
        path: The file to write.
        snapshots: New readings to check. By default the report is on those of training.
        scenario: An edited EPANET network, as :func:`simulate` takes it, to show beside the usual day.
    """
    path = Path(path)
    check_report_path(path)
    rows = model.snapshots if snapshots is None else snapshots
    if rows is None:
        raise InputError("The model was not fitted to named snapshots, so give some to report on.")
    words = Words.of(model.graph)
    day = planning.simulated_day(model, scenario)
    is_steady = set(TIME_TERMS).isdisjoint(model.terms)
    shown = _thinned(rows, _MOST_ROWS) if is_steady else rows
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always", UserWarning)
        forecast = model.predict(shown.without_readings())
        readings = forecast.compare(shown)
        is_new = snapshots is not None and is_steady and len(readings) > 0
        diagnosis = model.diagnose(snapshots if is_new else None)
        scenarios = _thinned(rows, _SCENARIOS) if is_steady else rows
        scenarios = (snapshots is None and usual_scenarios(model)) or scenarios  # as the command has them
        chosen = (
            place_sensors(model, scenarios, _count(model)) if _count(model) and len(scenarios) <= _MOST_FRAMES else None
        )
    alarms = list(
        dict.fromkeys(
            [*diagnosis.alarms, *(str(each.message) for each in heard if issubclass(each.category, UserWarning))]
        )
    )
    far = _far_edges(diagnosis)
    suspects = suspects_table(diagnosis).head(_LISTED)
    marked = {
        "far from their guess": [("flux", name) for name in far.edge],
        "next sensors": [] if chosen is None else [sites[0] for sites in chosen.sites],
        "suspects": [
            ({"vertex": "potential", "edge": "flux"}.get(kind, kind), name)
            for kind, name in zip(suspects.kind, suspects.name, strict=True)
        ],
    }
    parts = [
        *answers.how_far_off(diagnosis),
        *answers.rival_explanations(words, diagnosis),
        *answers.where_lowest(Pressures.of(words, forecast, shown)),
        *answers.next_steps(words, diagnosis, alarms, suspects, chosen),
        "<h2>Map</h2><p>Scroll to zoom, drag to move, and hover for a mean value with its 95% band.</p>",
        markup.figure(figures.network_map(words, forecast, model.sensors, marked), "map", scrollZoom=True),
        *day,
        "<h2>Next sensors</h2>",
        _next_sensors(words, chosen),
        "<h2>Edges far from their guess</h2>",
        markup.table(far, f"None is beyond {_NOTABLE_FACTOR} times its guess."),
        *_shared(model.graph, model.diagnose() if is_new and {"features", "space"} & set(model.terms) else diagnosis),
        "<h2>Sensors</h2>",
        *_sensors(words, readings, diagnosis, len(shown) < len(rows)),
        "<h2>What was read</h2>",
        markup.items(summary(rows), "read"),
    ]
    with replacing(path) as temporary:
        temporary.write_text(markup.page("Network report", parts), "utf-8")


def check_report_path(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"Cannot write {path}: a report's name must end in .html.")
    check_writable(path)


def _thinned(rows: Snapshots, most: int) -> Snapshots:
    order = rows.index.argsort() if rows.index.dtype.kind in "mMif" else np.arange(len(rows))
    return rows[order[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]]


def _count(model: ConservedGraphGP) -> int:
    free = len(set(Sites(model.graph).inside()) - set(model.sensors))
    return max(0, min(_NEXT_SENSORS, free))


def _sensors(words: Words, readings: pd.DataFrame, diagnosis: Diagnosis, is_thinned: bool) -> list[str]:
    """A gauge's datum and a sensor's noise are no part of the network's forecast, but are of its readings'."""
    if readings.empty:
        return ["<p>These snapshots have no readings.</p>"]
    sites = list(zip(readings.kind, readings.name, strict=True))
    noise = dict(zip(zip(diagnosis.noise.kind, diagnosis.noise.name, strict=True), diagnosis.noise.noise, strict=True))
    datums = {("potential", name): offset for name, offset in diagnosis.offsets.get("offset", {}).items()}
    readings = readings.assign(
        predicted=readings.predicted + [datums.get(site, 0.0) for site in sites],
        std=np.hypot(readings["std"], [noise.get(site, 0.0) for site in sites]),
    )
    groups = words.as_read(readings, ["measured", "predicted"], ["std"]).groupby(["kind", "name"], sort=False)
    plots = [
        markup.figure(figures.history(table, f"{name}", words.label(kind)), f"sensor-{count}", displayModeBar=False)
        for count, ((kind, name), table) in enumerate(groups)
    ]
    legend = "Dots are readings. The line is the forecast from the conditions alone, with its 95% band."
    return [
        f"<p>{legend}{f' {_MOST_ROWS} evenly spaced rows are shown.' * is_thinned}</p>",
        '<div class="sensors">',
        *plots,
        "</div>",
    ]


def _shared(graph: FlowGraph, diagnosis: Diagnosis) -> list[str]:
    """What the edges' columns and places do to their conductances."""
    parts = []
    if len(diagnosis.features):
        lines = diagnosis.lines_on_features() or ["No column has an effect that is clear by itself."]
        parts += ["<h2>What the edges' columns do</h2>", markup.items(lines)]
        for place, (_, rows) in enumerate(diagnosis.features.groupby("column", sort=False)):
            parts.append(markup.figure(figures.feature(rows), f"feature-{place}"))
    if "by_place" in diagnosis.edges:
        parts.append("<h2>What their place does to their conductance</h2>")
        parts.append(markup.figure(figures.field_map(graph, diagnosis.edges.by_place), "field"))
    return parts


def _far_edges(diagnosis: Diagnosis) -> pd.DataFrame:
    edges = diagnosis.edges.reindex(columns=["over_guess", "identified"]).rename_axis("edge").reset_index()
    distance = np.log(edges.over_guess).abs()
    edges = edges.loc[distance[distance > np.log(_NOTABLE_FACTOR)].nlargest(_LISTED).index]
    identified = edges.identified.map({True: "yes", False: "no: a neighbour may be the one"})
    return pd.DataFrame({"edge": edges.edge, "conductance over its guess": edges.over_guess, "identified": identified})


def _next_sensors(words: Words, chosen: pd.DataFrame | None) -> str:
    if chosen is None:
        return "<p>None can be chosen: every site is read, or the run has too many frames.</p>"
    kinds = chosen.kind.map(words.instrument)
    table = pd.DataFrame(
        {"sensor": kinds, "at": chosen.name, "uncertainty left": chosen.uncertainty.map("{:.2%}".format)}
    )
    now = chosen.attrs["before"]["uncertainty"]
    return f"<p>In the order to buy them. A prediction is now uncertain by about {now:.2%}.</p>{markup.table(table)}"
