"""What was understood of the user's files, in a few lines."""

import numpy as np

from gpgraph.data.graph import layout_of
from gpgraph.data.graph_units import units_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.units import spelled_out
from gpgraph.data.words import Words
from gpgraph.exceptions import listing


def summary(snapshots: Snapshots) -> list[str]:
    graph = snapshots.graph
    index = snapshots.index
    words = Words.of(snapshots.graph)
    period = ""
    if index.dtype.kind in "mM" or index.name in ("hours", "seconds"):
        steps = index.sort_values().to_series().diff().iloc[1:]
        unit = f" {index.name}" * (index.dtype.kind not in "mM")
        period = f" from {index.min()} to {index.max()}{unit}"
        if len(steps):
            usual = steps.median()
            period += f", {str(usual).removeprefix('0 days ')}{unit} apart"
            breaks = int((steps > 1.5 * usual).sum())
            if breaks:
                period += f", with {breaks} longer breaks"
    lines = [
        f"Network: {len(graph.vertices)} vertices and {len(graph.edges)} edges.",
        f"Snapshots: {len(index)}{period}.",
    ]
    if snapshots.times is not None:
        runs = "one run" if snapshots.runs is None else f"{len(set(snapshots.runs))} runs"
        start = "an unknown start" if snapshots.start is None else f"the start {snapshots.start!r}"
        lines.append(f"In time: {runs}, with {f'the period {snapshots.period}' if snapshots.period else start}.")
    if words.units:
        lines.append(f"Units: {', '.join(f'{words.word(kind)} in {unit}' for kind, unit in words.units.items())}.")
    elif units := units_of(graph):
        lines.append(f"Units: {', '.join(f'{kind} in {spelled_out(unit)}' for kind, unit in units.items())}.")
    on_boundary = snapshots.potentials.columns.isin(graph.boundary)
    tables = {
        f"Boundary {words.word('potential')}s": snapshots.potentials.loc[:, on_boundary],
        "Gauges": snapshots.potentials.loc[:, ~on_boundary],
        f"{words.word('flux').capitalize()} meters": snapshots.fluxes,
        "Differential gauges": snapshots.differences,
        "Inflow meters": snapshots.inflows,
        "Demands" if words.is_water else "Sources": snapshots.sources,
        "Statuses": snapshots.closed,
        "Speeds": snapshots.speeds,
    }
    for title, table in tables.items():
        if table.shape[1]:
            gaps = table.isna().mean()
            lacking = f"; {gaps.mean():.1%} gaps, most at {gaps.idxmax()}" if np.any(gaps) else ""
            lines.append(f"{title}: {table.shape[1]} ({listing(table.columns, 4, str)}){lacking}.")
    origin = layout_of(graph).epanet.get("origin")
    if origin:
        lines.append(f"Patterns begin at {origin}.")
    return lines
