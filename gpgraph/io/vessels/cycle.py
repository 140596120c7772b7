"""The conditions that a graph holds in its vertices' column ``waveform``: one cycle, as pairs of a time and a value."""

import re

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph, layout_of
from gpgraph.exceptions import InputError, listing


def waveforms(graph: FlowGraph) -> dict:
    """``2 x k`` by vertex: of its potential on the boundary, and of its source elsewhere."""
    found = {}
    for vertex, cell in layout_of(graph).vertex_table.get("waveform", pd.Series()).dropna().items():
        try:
            numbers = re.sub(r"[][(),;]", " ", cell).split() if isinstance(cell, str) else cell
            found[vertex] = times, _ = np.array(numbers, dtype=float).reshape(-1, 2).T
            if not (len(times) and np.isfinite(found[vertex]).all() and (np.diff(times) > 0).all()):
                raise ValueError
        except (TypeError, ValueError) as error:
            raise InputError(f"The waveform of {vertex!r} must be pairs of a rising time and a value.") from error
    return found


def period_of(graph: FlowGraph) -> float | None:
    """None if nothing varies."""
    spans = {name: np.ptp(times) for name, (times, values) in waveforms(graph).items() if np.ptp(values)}
    if spans and np.ptp([*spans.values()]) > 1e-6 * max(spans.values()):
        raise InputError(f"The conditions {listing(spans)} have cycles of different lengths.")
    return float(max(spans.values())) if spans else None


def conditions_at(graph: FlowGraph, times: pd.Series) -> dict[str, pd.DataFrame]:
    """The potentials and sources, with the times' index."""
    period = period_of(graph) or 1.0
    columns = {}
    for name, (own_times, values) in waveforms(graph).items():
        within_cycle = (times.to_numpy(float) - own_times[0]) % period + own_times[0]
        columns[name] = np.interp(within_cycle, own_times, values)
    table = pd.DataFrame(columns, times.index)
    is_held = table.columns.isin(graph.boundary)
    return {"potentials": table.loc[:, is_held], "sources": table.loc[:, ~is_held]}
