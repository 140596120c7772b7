"""Holding readings against what their network's file expects, which shows a wrong unit that no header tells."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gpgraph.base.errors import listing
from gpgraph.inputs.graph import layout_of
from gpgraph.inputs.snapshots import Snapshots
from gpgraph.inputs.units import PRESSURES, UNITS, law_units, unit_word
from gpgraph.io.epanet.day import FLOW, HEAD, first_day
from gpgraph.io.epanet.engine import EngineError, library
from gpgraph.io.epanet.schedule import scheduled

_PRESSURE_UNITS = {name: PRESSURES[unit_word(name)] for name in ("m", "ft", "psi", "kPa", "bar", "MPa", "mbar", "Pa")}
_FLOW_UNITS = {
    name: UNITS["fluxes"][unit_word(name)]
    for name in ("L/s", "m3/h", "m3/s", "m3/d", "L/min", "ML/d", "gpm", "cfs", "mgd")
}
# Ratios to the file. A night's flows are a third of the day's, so less is odd only further off than more.
_ODD_PRESSURES, _ODD_PRESSURE, _ODD_FLOWS, _ODD_FLOW = (0.77, 1.3), (0.4, 2.5), (0.15, 2.2), (0.02, 3.0)
_LEAST_PRESSURE, _MAIN_FLOW, _MOST_ROWS = 5.0, 0.1, 2000  # in m; of the total demand
_INLET_OFF = 0.25  # of its head
_ADVICE = "Name their unit in their headers, or in the layout that gpgraph check writes."


def doubts(snapshots: Snapshots, local: pd.Index) -> Iterator[str]:
    """Sentences on readings that are far from all of the file's own first day. ``local`` has the rows' times."""
    graph, known = snapshots.graph, layout_of(snapshots.graph).epanet
    if (sizes := law_units(graph)) is None:
        return
    rows, (length, flow) = slice(None, None, len(local) // _MOST_ROWS + 1), sizes
    filed = scheduled(known, known["demands"], pd.Index(3600 * np.arange(24), name="seconds"))
    total, drawn = filed.clip(lower=0).sum(axis=1), -snapshots.sources.iloc[rows].reindex(columns=filed.columns) * flow
    is_read = drawn.notna().all(axis=1) & drawn.any(axis=1)
    if total.mean() > 0 and is_read.any():
        given = drawn.loc[is_read, filed.mean() > 0].sum(axis=1).mean()
        if given < 0:
            yield "the demands are negative, and so supply the network. A demand is positive, and a source negative."
        elif not _ODD_FLOWS[0] * total.mean() < given < _ODD_FLOWS[1] * total.max():
            yield _of_unit("demands", given / total.mean(), flow, _FLOW_UNITS)
    heads = snapshots.potentials.iloc[rows].drop(columns=graph.boundary).dropna(axis=1, how="all") * length
    flows = snapshots.fluxes.iloc[rows].dropna(axis=1, how="all") * flow
    if not (known.get("text") and library() and len(heads.columns) + len(flows.columns)):
        return
    try:
        expected, flowing = first_day(known, {HEAD: [*heads, *known["reservoirs"]], FLOW: list(flows)}, 2)
    except EngineError:  # a file that does not run expects nothing
        return
    ground = layout_of(graph).vertex_table.elevation[heads.columns]
    unit = known["units"][2] if list(sizes) == list(known["units"][:2]) else 1.0
    expected, inlets = expected * known["units"][0], list(known["reservoirs"])
    # An inlet that is logged a little off the file's head moves every head with it; one far off is in a wrong unit.
    raised = snapshots.potentials[inlets].mean() * length - expected[inlets].mean()
    raised = np.nan_to_num(raised[raised.abs() < _INLET_OFF * expected[inlets].mean().abs()].mean())
    yield from _of_pressures(heads - ground, expected[heads.columns] + raised - ground, ground, unit)
    yield from _of_flows(flows, flowing * known["units"][1], total.mean(), flow)


def _of_pressures(read: pd.DataFrame, expected: pd.DataFrame, ground: pd.Series, unit: float) -> Iterator[str]:
    usable = expected.columns[expected.min() > _LEAST_PRESSURE]
    typical, low, high = read[usable].median(), expected[usable].min(), expected[usable].max()
    ratios = typical / typical.clip(low, high)
    for names in _odd_groups(ratios, ratios, _ODD_PRESSURES, _ODD_PRESSURE):
        what, middle = f"pressures at {listing(names)}", expected[names].median()
        ratio, known = float((typical[names] / middle).median()), np.array(list(_PRESSURE_UNITS.values())) / unit
        misses = {
            "heads that were given as pressures": typical[names] - ground[names] - middle,
            "pressures that were given as heads": typical[names] + ground[names] - middle,
            "": typical[names] * known[np.abs(known * ratio - 1).argmin()] - middle,
        }
        cause = min(misses, key=lambda each: misses[each].abs().median())
        if cause and (misses[cause].abs() / middle).median() < 0.2:
            yield f"the {what} are {ratio:.3g} times the network file's. They seem to be {cause}. Name their kind."
        else:
            yield _of_unit(what, ratio, unit, _PRESSURE_UNITS)


def _of_flows(read: pd.DataFrame, expected: pd.DataFrame, total: float, unit: float) -> Iterator[str]:
    """By the flows while they run. The file says little of a link that carries next to nothing."""

    def running(table: pd.DataFrame) -> pd.Series:
        return (table.abs().where(table.abs() > 0.05 * table.abs().max()) ** 2).mean() ** 0.5

    ratios = (running(read) / running(expected))[expected.abs().max() > _MAIN_FLOW * total].dropna()
    beyond_all = ratios.where((ratios < 1) | (running(read)[ratios.index] > total), 1.0)
    for names in _odd_groups(ratios, beyond_all, _ODD_FLOWS, _ODD_FLOW):
        yield _of_unit(f"flows in {listing(names)}", float(ratios[names].median()), unit, _FLOW_UNITS)


def _odd_groups(
    ratios: pd.Series, alone: pd.Series, for_most: tuple[float, float], for_one: tuple[float, float]
) -> Iterator[pd.Index]:
    """The sensors that are too low, and those that are too high: most of them, or any that is grossly so ``alone``."""
    for is_odd, is_gross in ((ratios < for_most[0], alone < for_one[0]), (ratios > for_most[1], alone > for_one[1])):
        if (chosen := is_odd if is_odd.mean() > 0.5 else is_gross).any():
            yield ratios.index[chosen]


def _of_unit(what: str, ratio: float, unit: float, units: dict[str, float]) -> str:
    misses = {name: abs(np.log(max(ratio, 1e-300) * size / unit)) for name, size in units.items()}
    likely = [name for name in sorted(misses, key=misses.__getitem__) if misses[name] < 0.3][:2]
    cause = (
        f"They seem to be in {' or '.join(likely)}, unless the file is far off" if likely else "Their unit may be wrong"
    )
    return f"the {what} are {ratio:.3g} times the network file's. {cause}. {_ADVICE}"
