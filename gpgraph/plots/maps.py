"""The network, coloured by any value."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.ticker import LogFormatter

from gpgraph.analysis.diagnosis.report import Diagnosis
from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.data.sites import Site, Sites
from gpgraph.data.words import Words
from gpgraph.exceptions import InputError
from gpgraph.plots.layout import positions
from gpgraph.plots.style import DATA_COLOUR, MODEL_COLOUR, axes, literal

_GREY = "0.7"
_DECADES = 4
_LEAST_REACH = 1.25
_NAMED = 3
_LEGEND: dict[str, Any] = {
    "loc": "upper center",
    "bbox_to_anchor": (0.5, 0),
    "ncols": 3,
    "frameon": False,
    "fontsize": "small",
}
_MOST_NAMED = 30  # installed sensors
_SENSOR_MARKS = {"potential": "^", "flux": "D", "inflow": "o", "difference": "X"}


class _PlainNumbers(LogFormatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def network(
    graph: FlowGraph,
    *,
    edges: pd.Series | None = None,
    vertices: pd.Series | None = None,
    label: str = "",
    scale: str = "linear",
    limits: tuple[float, float] | None = None,
    sensors: Iterable[Site] = (),
    ax: Axes | None = None,
) -> Axes:
    """Draw the network, with its edges or its vertices coloured by a value. Boundary vertices are squares.

    Args:
        graph: The network. Without ``x`` and ``y`` it is laid out automatically.
        edges: A value for each edge by name, such as a row of ``result.fluxes`` or ``result.fluxes_std``.
        vertices: A value for each vertex by name, in place of ``edges``.
        label: The colour bar's label.
        scale: ``"linear"``; ``"log"``, of the absolute value; or ``"centred"`` on zero, for errors.
        limits: The ends of the colour bar.
        sensors: Sites to mark, such as ``model.sensors``.
        ax: Where to draw.
    """
    if edges is not None and vertices is not None:
        raise InputError("Give either edges or vertices, since a plot has one colour bar.")
    ax = axes(ax)
    points = positions(graph)
    size = float(np.clip(30 / len(graph.edges) ** 0.5, 0.5, 3.0))
    segments = points[np.c_[layout_of(graph).source, layout_of(graph).target]]
    ax.add_collection(LineCollection(list(segments), colors=_GREY, linewidths=size / 2, zorder=1))
    coloured: Any = None
    if edges is not None:
        values, colours = _colours(edges, scale, limits)
        shown = segments[layout_of(graph).edge_positions(edges.index, "edges")]
        coloured = ax.add_collection(LineCollection(list(shown), array=values, linewidths=size, zorder=2, **colours))
    elif vertices is not None:
        values, colours = _colours(vertices, scale, limits)
        shown = points[layout_of(graph).vertex_positions(vertices.index, "vertices")]
        coloured = ax.scatter(shown[:, 0], shown[:, 1], c=values, s=5 * size**2, linewidths=0, zorder=3, **colours)
    x, y = points[layout_of(graph).boundary].T
    ax.scatter(x, y, marker="s", s=12 + 4 * size**2, facecolors="none", edgecolors="k", zorder=4)
    if coloured is not None:
        bar = ax.figure.colorbar(coloured, ax=ax, label=literal(label), shrink=0.8)
        if scale == "log":  # plain numbers, where matplotlib would write 2.8 x 10^1
            bar.formatter = _PlainNumbers()
            bar.minorformatter = _PlainNumbers()
    mark_sites(ax, graph, points, list(sensors), 14 + 2 * size**2)
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    ax.set_axis_off()
    return ax


def sensors(graph: FlowGraph, chosen: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Mark and name the sensors of :func:`gpgraph.place_sensors`, numbered in their order, and the installed ones."""
    ax = network(graph, ax=ax)
    points = positions(graph)
    installed = chosen.attrs.get("installed", [])
    mark_sites(ax, graph, points, installed, 30, "installed ")
    mark_sites(ax, graph, points, [site for sites in chosen["sites"] for site in sites], 80, "proposed ", MODEL_COLOUR)
    named: list[tuple[Site, str, dict[str, Any]]] = [
        (site, "", {"color": DATA_COLOUR, "fontsize": "x-small"})
        for site in installed[: _MOST_NAMED * (len(installed) <= _MOST_NAMED)]
    ]
    for rank, sites in enumerate(chosen["sites"], 1):
        named += [(site, f"{rank}: ", {"color": MODEL_COLOUR, "fontsize": "small", "weight": "bold"}) for site in sites]
    for (site, before, style), spot in zip(named, site_points(graph, points, [each[0] for each in named]), strict=True):
        text = before + literal(str(site[1]))
        ax.annotate(text, spot, (6, 6 if before else -10), textcoords="offset points", zorder=6, **style)
    return ax


def suspects(graph: FlowGraph, diagnosis: Diagnosis, *, ax: Axes | None = None) -> Axes:
    """Map what ``model.diagnose(snapshots)`` suspects. Area is probability, and the likeliest are named."""
    if not diagnosis.is_of_new_readings:
        raise InputError("Only a diagnosis of new readings has probabilities to map: use model.diagnose(snapshots).")
    read = list(dict.fromkeys(zip(diagnosis.left_out["kind"], diagnosis.left_out["name"], strict=True)))
    ax = network(graph, sensors=read, ax=ax)
    points = positions(graph)
    events = (
        ("leak", "o", "tab:blue", diagnosis.leaks, [("potential", name) for name in diagnosis.leaks.index]),
        ("shut edge", "X", "tab:purple", diagnosis.closures, [("flux", name) for name in diagnosis.closures.index]),
        ("failed sensor", "P", "tab:green", diagnosis.failures, list(diagnosis.failures.index)),
    )
    named: list[tuple] = []
    for label, marker, colour, table, sites in events:
        if sites:
            x, y = site_points(graph, points, sites).T
            style: dict[str, Any] = {"marker": marker, "color": colour, "alpha": 0.6, "linewidths": 0, "zorder": 6}
            ax.scatter(x, y, s=8 + 500 * table["probability"], label=label, **style)
            named += zip(table["probability"], (name for _, name in sites), x, y, strict=True)
    for rank, (probability, name, x, y) in enumerate(sorted(named, key=lambda each: -each[0])[:_NAMED]):
        text = f"{literal(str(name))}: {probability:.0%}"
        line = {"arrowstyle": "-", "linewidth": 0.5}
        ax.annotate(text, (x, y), (22, 30 - 14 * rank), textcoords="offset points", arrowprops=line, zorder=7)
    ax.set_title("Suspects" if named else "No suspects")
    ax.legend(**_LEGEND)
    return ax


def field(graph: FlowGraph, diagnosis: Diagnosis, *, ax: Axes | None = None) -> Axes:
    """Map what an edge's place does to its conductance, in a model with the term ``"space"``."""
    if "by_place" not in diagnosis.edges:
        raise InputError("The model's laws do not follow their place. To insist, fit with terms=['space'].")
    factors = diagnosis.edges.by_place
    return network(
        graph, edges=factors, scale="log", limits=about_one(factors), label="factor on the conductance", ax=ax
    )


def about_one(factors: pd.Series) -> tuple[float, float]:
    """The ends of a colour bar for factors, on which a field of next to nothing looks even."""
    reach = max(factors.max(), 1 / factors.min(), _LEAST_REACH)
    return 1 / reach, reach


def site_points(graph: FlowGraph, points: np.ndarray, sites: list[Site]) -> np.ndarray:
    """Where each site is drawn."""
    sources = points[layout_of(graph).source]
    targets = points[layout_of(graph).target]
    middles = (sources + np.where(np.isnan(targets), sources, targets)) / 2
    everywhere = np.r_[points, middles, points[layout_of(graph).boundary]]
    places = Sites(graph).locate(sites, "sensors")
    ends = np.array(divmod(-1 - places, len(points))) % len(points)
    return np.where((places < 0)[:, None], points[ends].mean(0), everywhere[places.clip(0)])


def mark_sites(
    ax: Axes,
    graph: FlowGraph,
    points: np.ndarray,
    sites: list[Site],
    area: float,
    before: str = "",
    fill: str = "white",
) -> None:
    where = site_points(graph, points, sites)
    for kind, marker in _SENSOR_MARKS.items():
        chosen = [place for place, site in enumerate(sites) if site[0] == kind]
        if chosen:
            style: dict[str, Any] = {
                "facecolors": fill,
                "edgecolors": DATA_COLOUR if fill == "white" else fill,
                "zorder": 5,
            }
            name = Words.of(graph).instrument(kind)
            ax.scatter(where[chosen, 0], where[chosen, 1], marker=marker, s=area, label=before + name, **style)
    if sites:
        ax.legend(**_LEGEND)


def _colours(series: pd.Series, scale: str, limits: tuple[float, float] | None) -> tuple[np.ndarray, dict[str, Any]]:
    values = series.to_numpy(dtype=float)
    if scale == "linear":
        return values, {"cmap": "viridis", "norm": Normalize(*(limits or (None, None)))}
    if scale == "centred":
        return values, {"cmap": "coolwarm", "norm": Normalize(*limits) if limits else CenteredNorm()}
    if scale != "log":
        raise InputError(f"scale must be 'linear', 'log' or 'centred', not {scale!r}.")
    values = np.abs(values)
    top = float(np.nanmax(values)) or 1.0
    low, top = limits or (min(max(float(np.nanmin(values)), top / 10**_DECADES), top / 2), top)
    return np.maximum(values, low), {"cmap": "viridis", "norm": LogNorm(low, top)}
