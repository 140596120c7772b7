"""Simulated days against time, and a scenario beside the usual day."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpgraph.data.graph import layout_of
from gpgraph.data.units import law_units
from gpgraph.data.words import Words
from gpgraph.exceptions import InputError
from gpgraph.plots.maps import network
from gpgraph.plots.style import DATA_COLOUR, MODEL_COLOUR, along_rows, axes, literal

if TYPE_CHECKING:  # so that plotting a graph does not import torch
    from gpgraph.planning.results import Simulation

_TABLES = {"level": "levels", "pressure": "pressures", "flow": "fluxes"}
_MOST_TANKS = 7  # on one sheet
_COLUMNS = 3


def simulation(
    result: Simulation, site: tuple[str, str], usual: Simulation | None = None, *, ax: Axes | None = None
) -> Axes:
    """One site against time, with its 95% band. A tank's limits are dotted.

    Args:
        result: From :func:`gpgraph.simulate`.
        site: ``("level", tank)``, ``("pressure", junction)`` or ``("flow", link)``.
        usual: The network as it is, to draw beside a scenario.
        ax: Where to draw.
    """
    kind, name = site
    if kind not in _TABLES or name not in getattr(result, _TABLES[kind]):
        raise InputError(f"The simulation has no site {site!r}. Its kinds are 'level', 'pressure' and 'flow'.")
    ax = axes(ax)
    days = [(result, "simulated", MODEL_COLOUR)]
    if usual is not None:
        days = [(usual, "usual", MODEL_COLOUR), (result, "scenario", DATA_COLOUR)]
    for day, label, colour in days:
        table = getattr(day, _TABLES[kind])
        if name in table:
            mean, low, high = (each[name] for each in day.band(table[[name]]))
            x = along_rows(ax, as_times(day.times))
            ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
            ax.plot(x, mean, color=colour, label=f"{label}, with 95% band")

    words = Words.of(result.graph)
    if kind == "level":
        layout = layout_of(result.graph)
        for head in layout.epanet["tanks"][name]:
            level = (head - layout.vertex_table.elevation[name]) / (law_units(result.graph) or (1.0,))[0]
            ax.axhline(level, color="0.4", linestyle=":", linewidth=1)
    owner = {"level": "Tank", "pressure": "Junction", "flow": "Link"}[kind]
    unit = words.unit({"level": "potential", "flow": "flux"}.get(kind, kind))
    ax.set(title=f"{owner} {literal(name)}", ylabel=f"{kind} ({unit})")
    ax.legend(frameon=False, fontsize="small")
    return ax


def as_times(labels: pd.Index) -> pd.Index:
    """Seconds as durations, which are shown in hours."""
    return pd.to_timedelta(labels, unit="s") if labels.name == "seconds" else labels


def sites_at_risk(result: Simulation, pressure: float | None) -> list[tuple[str, str]]:
    """The tanks that are likeliest to run empty, and the customer whose pressure falls lowest."""
    risks = result.risks(pressure)
    tanks = risks[risks.kind == "lowest level"].nlargest(_MOST_TANKS, "chance").sort_index()
    lowest = risks[risks.kind == "lowest pressure"].dropna(subset="mean").nsmallest(1, "mean")
    return [*(("level", name) for name in tanks.name), *(("pressure", name) for name in lowest.name)]


def sheet(result: Simulation, usual: Simulation | None, pressure: float | None, limit: str) -> Figure:
    """The sites at risk, and a map of the chance of falling below the ``pressure``, which ``limit`` spells out."""
    sites = sites_at_risk(result, pressure)
    columns = min(_COLUMNS, len(sites) + 1)
    rows = len(sites) // columns + 1
    figure = Figure(figsize=(4.6 * columns, 3.8 * rows), layout="constrained")
    for place, site in enumerate(sites, 1):
        simulation(result, site, usual, ax=figure.add_subplot(rows, columns, place))
    ax = figure.add_subplot(rows, columns, len(sites) + 1)
    chances = result.chance_below(pressure)[result.customers]
    network(result.graph, vertices=chances, limits=(0, 1), label="chance", ax=ax)
    ax.set_title(f"Below {limit}, or cut off")
    return figure
