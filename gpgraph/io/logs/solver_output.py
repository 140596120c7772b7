"""The CSV file that svZeroDSolver writes, by vessel or by variable, as readings."""

import numpy as np
import pandas as pd

from gpgraph.data.graph import FlowGraph
from gpgraph.data.units import pressure_unit
from gpgraph.exceptions import InputError, listing
from gpgraph.io.logs.named_units import Table
from gpgraph.io.text import cells
from gpgraph.io.text.grid import plain
from gpgraph.io.text.sheets import Sheet
from gpgraph.io.vessels.cycle import period_of
from gpgraph.io.vessels.svzerod import vessel_ends

_BY_VESSEL = ["flow_in", "flow_out", "pressure_in", "pressure_out"]
WORDS = ["name", "time", "y", *_BY_VESSEL]
_FRAMES = 60  # in a cycle
_DIGITS = 12  # each vessel's times are the same, but for their last digit


def is_solver_output(headers: list[str]) -> bool:
    """Given those beside the time."""
    words = set(map(plain, headers))
    return "name" in words and not words.isdisjoint(map(plain, ("y", *_BY_VESSEL)))


def solver_tables(sheet: Sheet, graph: FlowGraph) -> list[Table]:
    """A meter at a vessel's middle reads the mean of the flows at its ends."""
    used = {"time": sheet.required("time")}
    used |= {name: header for name in (*_BY_VESSEL, "y") if (header := sheet.column(plain(name)))}
    table = pd.DataFrame(cells.number_columns(sheet, list(used.values())), sheet.cells.index, list(used))
    table = table.assign(time=table.time.round(_DIGITS), name=sheet.cells[sheet.required("name")])
    if table.time.isna().any():
        raise sheet.error(table.time.isna().idxmax(), "there is no time. Run the solver without output_mean_only.")
    edges = vessel_ends(graph)
    sheet.name_unused([sheet.required("name"), *used.values()])
    table = _by_vessel(sheet, table, edges.index) if "y" in used else table
    unknown = table.name[~table.name.isin(edges.index)].unique()
    if len(unknown):
        raise InputError(f"{sheet.origin}: the graph has no vessels {listing(unknown)}.")
    repeated = table.duplicated(["time", "name"])
    if repeated.any():
        raise sheet.error(repeated.idxmax(), "this vessel has this time already.")
    table, times = table.reindex(columns=["time", "name", *_BY_VESSEL]), np.unique(table.time)
    count = _FRAMES * max(round(np.ptp(times) / (period_of(graph) or np.inf)), 1) + 1
    if len(times) > 1.5 * count and period_of(graph):
        sheet.notice(f"{count} of its {len(times)} times are used, which is enough to resolve a cycle")
        table = table[table.time.isin(times[np.linspace(0, len(times) - 1, count).round().astype(int)])]
    edge = table.name.map(dict(zip(edges.index, graph.edges, strict=True)))
    fluxes = pd.DataFrame({"time": table.time, "site": edge, "value": table[_BY_VESSEL[:2]].mean(axis=1)})
    pressures = pd.concat(
        pd.DataFrame({"time": table.time, "site": table.name.map(edges[end]), "value": table[column]})
        for end, column in (("source", "pressure_in"), ("target", "pressure_out"))
    )
    found = []
    for kind, unit, long in (("fluxes", "", fluxes), ("pressures", "dyncm2" * bool(pressure_unit(graph)), pressures)):
        long = long.dropna()
        if len(long):
            values = long.pivot_table("value", "time", "site", sort=False).sort_index().rename_axis(columns=None)
            found.append(Table(sheet.origin, kind, unit, values, is_long=True))
    return found


def _by_vessel(sheet: Sheet, table: pd.DataFrame, vessels: pd.Index) -> pd.DataFrame:
    """A variable is named by its kind and the two blocks that it lies between."""
    parts = table.name.str.extract(r"^(flow|pressure):([^:]+):([^:]+)$")
    ends = [
        table.assign(name=parts[at], end=parts[0] + end)[parts[at].isin(vessels)]
        for at, end in ((1, "_out"), (2, "_in"))
    ]
    if not any(len(end) for end in ends):
        raise InputError(
            f"{sheet.origin}: none of the variables {listing(table.name.unique(), 4)} is at a vessel of the graph, "
            f"which has {listing(vessels, 4)}. Is it the output of another model?"
        )
    repeated = table.duplicated(["time", "name"])
    if repeated.any():
        raise sheet.error(repeated.idxmax(), "this variable has this time already.")
    idle = table.name.drop(np.union1d(ends[0].index, ends[1].index)).unique()
    if len(idle):
        sheet.notice(f"the variables {listing(idle)} are at no vessel's end, and are not used")
    return pd.concat(ends).groupby(["time", "name", "end"]).y.mean().unstack().reset_index()
