"""The report's sections, and the file that holds them with plotly's script."""

import html
import warnings
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure
from plotly.offline import get_plotlyjs

from gpgraph.base.errors import InputError
from gpgraph.diagnosis.report import Diagnosis, suspects_table
from gpgraph.front.design import place_sensors, usual_scenarios
from gpgraph.front.model import ConservedGraphGP
from gpgraph.inputs.records import TIME_TERMS
from gpgraph.inputs.sites import Sites
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.io.summary import summary
from gpgraph.io.words import Words
from gpgraph.pages import figures
from gpgraph.storage.atomic import check_writable, replacing

_MOST_ROWS, _SCENARIOS, _LISTED, _NEXT_SENSORS = 300, 8, 10, 5
_MOST_FRAMES, _NOTABLE_FACTOR = 120, 1.25
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em; color: #222 }
table { border-collapse: collapse } th, td { padding: 3px 14px; border-bottom: 1px solid #ddd; text-align: left }
.alarms li { color: #a01c2e } .sensors { display: grid; grid-template-columns: repeat(auto-fill, minmax(340px, 1fr)) }
"""


def write_report(model: ConservedGraphGP, path: str | PathLike, snapshots: Snapshots | None = None) -> None:
    """Write one HTML file with the alarms, a map, every sensor beside its prediction, and what to measure next.

    Args:
        model: One that the default method has fitted.
        path: The file to write.
        snapshots: New readings to check. By default the report is on those of training.
    """
    check_report_path(path := Path(path))
    if (rows := model.snapshots if snapshots is None else snapshots) is None:
        raise InputError("The model was not fitted to named snapshots, so give some to report on.")
    words, is_steady = Words.of(model.graph), set(TIME_TERMS).isdisjoint(model.terms)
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
    far, suspects = _far_edges(diagnosis), suspects_table(diagnosis).head(_LISTED)
    marked = {
        "sensors": model.sensors,
        "far from their guess": [("flux", name) for name in far.edge],
        "next sensors": [] if chosen is None else [sites[0] for sites in chosen.sites],
        "suspects": [
            ({"vertex": "potential", "edge": "flux"}.get(kind, kind), name)
            for kind, name in zip(suspects.kind, suspects.name, strict=True)
        ],
    }
    checked = "Beside their forecast, the new readings have" if is_new else "When left out of the fit, a snapshot has"
    parts = [
        "<h1>Network report</h1>",
        _items(summary(rows)),
        f"<p>{checked} a relative error of {diagnosis.left_out_error:.2%}, ",
        f"with {diagnosis.left_out_coverage:.0%} inside the 95% band.</p>",
        "<h2>Alarms</h2>",
        _items(alarms, "alarms") if alarms else "<p>None.</p>",
        _table(suspects, ""),
        "<h2>Map</h2><p>Scroll to zoom, drag to move, and hover for a mean value with its 95% band.</p>",
        _figure(figures.network_map(words, forecast, marked), "map", scrollZoom=True),
        "<h2>Sensors</h2>",
        *_sensors(words, readings, diagnosis, len(shown) < len(rows)),
        "<h2>Edges far from their guess</h2>",
        _table(far, f"None is beyond {_NOTABLE_FACTOR} times its guess."),
        "<h2>Next sensors</h2>",
        _next_sensors(words, chosen),
    ]
    head = (
        f'<meta charset="utf-8"><title>Network report</title><style>{_STYLE}</style><script>{get_plotlyjs()}</script>'
    )
    with replacing(path) as temporary:
        temporary.write_text(
            f'<!doctype html><html lang="en"><head>{head}</head><body>{"".join(parts)}</body></html>', "utf-8"
        )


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
        _figure(figures.sensor_plot(table, f"{name}", words.label(kind)), f"sensor-{count}", displayModeBar=False)
        for count, ((kind, name), table) in enumerate(groups)
    ]
    legend = "Dots are readings. The line is the forecast from the conditions alone, with its 95% band."
    return [
        f"<p>{legend}{f' {_MOST_ROWS} evenly spaced rows are shown.' * is_thinned}</p>",
        '<div class="sensors">',
        *plots,
        "</div>",
    ]


def _far_edges(diagnosis: Diagnosis) -> pd.DataFrame:
    edges = diagnosis.edges.reindex(columns=["over_guess", "identified"]).rename_axis("edge").reset_index()
    distance = np.log(edges.over_guess).abs()
    edges = edges.loc[distance[distance > np.log(_NOTABLE_FACTOR)].nlargest(_LISTED).index]
    identified = edges.identified.map({True: "yes", False: "no: a neighbour may be the one"})
    return pd.DataFrame({"edge": edges.edge, "conductance over its guess": edges.over_guess, "identified": identified})


def _next_sensors(words: Words, chosen: pd.DataFrame | None) -> str:
    if chosen is None:
        return "<p>None can be chosen: every site is read, or the run has too many frames.</p>"
    kinds = chosen.kind.map(lambda kind: "pressure" if words.is_water and kind == "potential" else words.word(kind))
    table = pd.DataFrame(
        {"sensor": kinds, "at": chosen.name, "uncertainty left": chosen.uncertainty.map("{:.2%}".format)}
    )
    now = chosen.attrs["before"]["uncertainty"]
    return f"<p>In the order to buy them. The relative uncertainty now is {now:.2%}.</p>{_table(table, '')}"


def _figure(figure: Figure, name: str, **config: bool) -> str:
    height = f"{figure.layout.height}px"
    return figure.to_html(
        {"displaylogo": False, "responsive": True, **config},
        include_plotlyjs=False,
        full_html=False,
        div_id=name,
        default_height=height,
    )


def _items(lines: list[str], style: str = "") -> str:
    return f'<ul class="{style}">{"".join(f"<li>{html.escape(line)}</li>" for line in lines)}</ul>'


def _table(table: pd.DataFrame, if_empty: str) -> str:
    return table.to_html(index=False, border=0, float_format="{:.3g}".format) if len(table) else f"<p>{if_empty}</p>"
