"""The report's plotly figures. Plotly reads its labels as markup, so every name passes through :func:`_text`."""

import html

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.colors import hex_to_rgb

from gpgraph.analysis.prediction.results import Prediction
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.sites import Site
from gpgraph.data.words import Words
from gpgraph.plots.layout import positions
from gpgraph.plots.maps import about_one, site_points
from gpgraph.plots.style import DATA_COLOUR, MODEL_COLOUR
from gpgraph.utils.metrics import Z95

_LOOK = {
    "template": "none",
    "margin": {"l": 60, "r": 10, "t": 30, "b": 40},
    "font": {"family": "system-ui, sans-serif"},
}
_SENSORS = {"potential": "triangle-up", "flux": "diamond", "inflow": "circle", "difference": "hourglass"}
_MARKS = (("x", "#7b3294"), ("star", "#e08214"), ("circle-open", "#000000"))
_WIDTHS = (1.0, 2.0, 4.0)


def network_map(words: Words, result: Prediction, sensors: list[Site], marked: dict[str, list[Site]]) -> go.Figure:
    """Vertices are coloured by their least value, and wider edges carry more. Up to three more sets of sites show."""
    graph = words.graph
    layout = layout_of(words.graph)
    points = positions(words.graph)
    figure = go.Figure(layout=_LOOK)
    sizes = result.fluxes.abs().mean().to_numpy()
    width_of = np.searchsorted(sizes.max() * np.array([0.03, 0.3]), sizes)
    for place, width in enumerate(_WIDTHS):
        ends = (points[end[width_of == place]] for end in (layout.source, layout.target))
        x, y = np.stack([*ends, np.full(((width_of == place).sum(), 2), np.nan)], 1).reshape(-1, 2).T
        figure.add_scatter(
            x=x, y=y, mode="lines", line={"color": "#999", "width": width}, hoverinfo="skip", showlegend=False
        )

    def hovering(kind: str, names: list, mean: pd.DataFrame, std: pd.DataFrame) -> list[str]:
        table = pd.DataFrame(
            {"kind": kind, "name": names, "mean": mean.mean().to_numpy(), "std": std.mean().to_numpy()}
        )
        read = words.as_read(table, ["mean"], ["std"]).itertuples(index=False)
        return [
            f"{_text(name)}<br>{words.label(kind, 'mean')}: {mean:.4g} ± {Z95 * std:.2g}"
            for kind, name, mean, std in read
        ]

    x, y = site_points(graph, points, [("flux", name) for name in graph.edges]).T
    text = hovering("flux", graph.edges, result.fluxes, result.fluxes_std)
    figure.add_scatter(
        x=x, y=y, mode="markers", marker={"size": 6, "opacity": 0}, hovertext=text, hoverinfo="text", showlegend=False
    )
    values = result.potentials.min().to_numpy()
    kind = words.at_junctions
    values = words.pressures(values, graph.vertices) if words.is_water else values
    texts = np.array(hovering("potential", graph.vertices, result.potentials, result.potentials_std), dtype=object)
    size = float(np.clip(150 / len(values) ** 0.5, 4, 12))
    coloured = {
        "color": values[layout.inner],
        "colorscale": "Viridis",
        "colorbar": {"title": {"text": words.label(kind, "lowest"), "side": "right"}},
    }
    for name, own, marker in (
        ("", layout.inner, coloured),
        ("boundary", layout.boundary, {"symbol": "square", "color": "#222"}),
    ):
        hover = {"hovertext": texts[own], "hoverinfo": "text", "name": name, "showlegend": bool(name)}
        figure.add_scatter(x=points[own, 0], y=points[own, 1], mode="markers", marker=marker | {"size": size}, **hover)
    of_kind = {words.instrument(kind): [site for site in sensors if site[0] == kind] for kind in _SENSORS}
    marks = [*((f"{symbol}-open", DATA_COLOUR) for symbol in _SENSORS.values()), *_MARKS]
    for (name, sites), (symbol, colour) in zip((of_kind | marked).items(), marks, strict=False):
        if sites:
            x, y = site_points(graph, points, sites).T
            marker = {"symbol": symbol, "color": colour, "size": size + 6}
            marker["line"] = {"width": 2 * symbol.endswith("open")}
            figure.add_scatter(x=x, y=y, mode="markers", marker=marker, name=name, hoverinfo="skip")
    figure.update_layout(height=620, dragmode="pan", hovermode="closest", legend={"orientation": "h", "y": 0})
    return figure.update_xaxes(visible=False).update_yaxes(visible=False, scaleanchor="x")


def field_map(graph: FlowGraph, factors: pd.Series) -> go.Figure:
    """A mark on each edge, coloured by the factor that its place puts on its conductance."""
    x, y = site_points(graph, positions(graph), [("flux", name) for name in graph.edges]).T
    ticks = np.geomspace(*about_one(factors), 5)
    bar = {"tickvals": np.log(ticks), "ticktext": [f"{tick:.2g}" for tick in ticks], "title": "factor"}
    size = float(np.clip(200 / len(x) ** 0.5, 4, 18))
    marker = {"color": np.log(factors), "colorscale": "Viridis", "colorbar": bar, "size": size}
    marker |= {"cmin": np.log(ticks[0]), "cmax": np.log(ticks[-1])}
    text = [f"{_text(name)}<br>{factor:.2g} times" for name, factor in factors.items()]
    figure = go.Figure(layout=_LOOK)
    figure.add_scatter(x=x, y=y, mode="markers", marker=marker, hovertext=text, hoverinfo="text")
    return figure.update_xaxes(visible=False).update_yaxes(visible=False, scaleanchor="x").update_layout(height=450)


def feature(rows: pd.DataFrame) -> go.Figure:
    """From one column's rows of ``Diagnosis.features``."""
    has_words = isinstance(rows.value.iloc[0], str)
    x = rows.value.map(_text if has_words else float)
    bars = {"array": rows.high - rows.factor, "arrayminus": rows.factor - rows.low}
    figure = go.Figure(layout=_LOOK)
    mode = "markers" if has_words else "lines+markers"
    figure.add_scatter(x=x, y=rows.factor, error_y=bars, mode=mode, line={"color": MODEL_COLOUR})
    figure.update_xaxes(title=_text(rows.column.iloc[0]), type="category" if has_words else "linear", zeroline=False)
    return figure.update_layout(height=260, yaxis_title="factor on the conductance", yaxis_rangemode="tozero")


def history(readings: pd.DataFrame, title: str, label: str) -> go.Figure:
    """From rows of ``snapshot, measured, predicted, std``."""
    figure = go.Figure(layout=_LOOK)
    x = _along(figure, readings.snapshot)
    middle = readings.predicted
    half = Z95 * readings["std"]
    _add_band(figure, x, (middle, middle - half, middle + half), "predicted", MODEL_COLOUR)
    figure.add_scatter(
        x=x, y=readings.measured, mode="markers", marker={"color": DATA_COLOUR, "size": 4}, name="measured"
    )
    return _titled(figure, title, label).update_layout(showlegend=False)


def days(times: pd.Index, bands: dict[str, tuple[pd.DataFrame, ...]], title: str, label: str) -> go.Figure:
    """One site's mean and band on the usual day, and in any scenario."""
    figure = go.Figure(layout=_LOOK)
    x = _along(figure, pd.Series(pd.to_timedelta(times, unit="h") if times.name == "hours" else times))
    for name, tables in bands.items():
        colour = DATA_COLOUR if name == "scenario" else MODEL_COLOUR
        _add_band(figure, x, tuple(table.iloc[:, 0] for table in tables), name, colour)
    legend = {"orientation": "h", "y": -0.2}
    return _titled(figure, title, label).update_layout(height=270, showlegend=len(bands) > 1, legend=legend)


def _along(figure: go.Figure, labels: pd.Series) -> pd.Series:
    """Rows' labels as the horizontal axis takes them."""
    if isinstance(labels.dtype, pd.DatetimeTZDtype):
        return labels.dt.tz_localize(None)
    if labels.dtype.kind == "m":
        figure.update_xaxes(ticksuffix=" h")
        return labels.dt.total_seconds() / 3600
    return labels if labels.dtype.kind in "ifM" else labels.map(_text)


def _add_band(figure: go.Figure, x: pd.Series, values: tuple[pd.Series, ...], name: str, colour: str) -> None:
    mean, low, high = values
    edge = {"mode": "lines", "line": {"width": 0}, "hoverinfo": "skip", "showlegend": False}
    figure.add_scatter(x=x, y=low, **edge)
    figure.add_scatter(x=x, y=high, fill="tonexty", fillcolor="rgba({},{},{},0.2)".format(*hex_to_rgb(colour)), **edge)
    figure.add_scatter(x=x, y=mean, mode="lines", line={"color": colour}, name=name)


def _titled(figure: go.Figure, title: str, label: str) -> go.Figure:
    heading = {"text": _text(title), "font": {"size": 14}}
    return figure.update_layout(
        height=230, title=heading, yaxis_title=label, yaxis_zeroline=False, xaxis_zeroline=False
    )


def _text(name: object) -> str:
    return html.escape(str(name), quote=False)
