"""Holding readings against what their network's file expects, which shows a wrong unit that no header tells."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpgraph.data.graph import layout_of
from gpgraph.data.snapshots import Snapshots
from gpgraph.data.units import PRESSURES, UNITS, law_units, unit_word
from gpgraph.exceptions import InputError, listing
from gpgraph.io.epanet.day import first_day
from gpgraph.io.epanet.engine import EngineError
from gpgraph.io.epanet.patterns import elapsed, scheduled

_PRESSURE_UNITS = {name: PRESSURES[unit_word(name)] for name in ("m", "ft", "psi", "kPa", "bar", "MPa", "mbar", "Pa")}
_FLOW_UNITS = {
    name: UNITS["fluxes"][unit_word(name)]
    for name in ("L/s", "m3/h", "m3/s", "m3/d", "L/min", "ML/d", "gpm", "cfs", "mgd")
}
# Ratios to the file. A night's flows are a third of the day's, so less is odd only further off than more.
_ODD_PRESSURES = (0.77, 1.3)
_ODD_PRESSURE = (0.4, 2.5)
_ODD_FLOWS = (0.15, 2.2)
_ODD_FLOW = (0.02, 3.0)
# the log of the ratio that may be left in another unit
_FITTING = 0.3
_CLOSELY = 0.15
_EXACTLY = 0.035
_ALIKE = 0.6  # how far a demand's ratio may be from that of all
_LEAST_PRESSURE = 5.0  # m
_MAIN_FLOW = 0.1  # of the total demand
_INLET_OFF = 0.25  # of its head
_MOST_FIRES = 3  # in one row
_MOST_ROWS = 2000

ByKind = Mapping[str, Collection]


class Doubt(NamedTuple):
    """A sentence on the sensors ``names``. ``is_mistake`` if their unit, or else the file, must be wrong."""

    names: pd.Index
    sentence: str
    is_mistake: bool


def doubts(snapshots: Snapshots, local: pd.Index, read: ByKind, stated: ByKind) -> list[str]:
    """Sentences on readings that are far from all of the file's own first day. A likely mistake is refused.

    Args:
        snapshots: On any graph.
        local: Their rows' times.
        read: The sensors under the kinds that they were read as.
        stated: Likewise, those whose unit the user has named, and is believed in.
    """
    if law_units(snapshots.graph) is None:
        return []
    check = _Check(snapshots, local, read)
    sentences = []
    for kinds, found in (
        (("demands", "sources"), check.of_demands()),
        (("pressures", "potentials"), check.of_pressures()),
        (("fluxes",), check.of_flows()),
    ):
        for names, sentence, is_mistake in found:
            if is_mistake and not all(any(name in stated.get(kind, ()) for kind in kinds) for name in names):
                raise InputError(
                    f"{sentence} Name their unit in their headers, or in the layout that gpgraph check writes. "
                    "They are then taken as they are, however far the file is off."
                )
            sentences.append(sentence)
    return sentences


class _Check:
    """All in m and m^3/s."""

    def __init__(self, snapshots: Snapshots, local: pd.Index, read: ByKind):
        graph = snapshots.graph
        rows = slice(None, None, len(local) // _MOST_ROWS + 1)
        self.known = layout_of(graph).epanet
        self.read = read
        self.sizes = law_units(graph) or (1.0, 1.0)
        self.local = local[rows]
        self.elevations = layout_of(graph).vertex_table.elevation
        self.demands = -snapshots.sources.iloc[rows] * self.sizes[1]
        self.filed = scheduled(self.known, self.known["demands"], pd.Index(3600 * np.arange(24), name="seconds"))
        self.total = self.filed.clip(lower=0).sum(axis=1)

        # The file's day says nothing of the pressures and flows during a fire.
        peaks = self.filed.max().reindex(self.demands.columns, fill_value=0.0).clip(lower=0)
        is_fire = self.demands > (_ODD_FLOWS[1] * peaks).clip(lower=_MAIN_FLOW * self.total.mean())
        is_calm = ~is_fire.sum(axis=1).between(1, _MOST_FIRES).to_numpy() | (not self.total.any())
        self.heads = snapshots.potentials.iloc[rows][is_calm].dropna(axis=1, how="all") * self.sizes[0]
        self.flows = snapshots.fluxes.iloc[rows][is_calm].dropna(axis=1, how="all") * self.sizes[1]
        self.gauges = self.heads.columns.difference(graph.boundary, sort=False)
        self.expected: tuple[pd.DataFrame, pd.DataFrame] | None = None
        if len(self.gauges) + len(self.flows.columns):
            nodes = [*self.gauges, *self.known["reservoirs"]]
            length, flow, _ = self.known["units"]
            with contextlib.suppress(EngineError):  # a file that does not run expects nothing
                heads, flows, _ = first_day(self.known, 2, nodes, list(self.flows), [])
                self.expected = heads * length, flows * flow

    def of_demands(self) -> Iterator[Doubt]:
        """Those that were read, where the file has one."""
        was_read = [*self.read.get("demands", ()), *self.read.get("sources", ())]
        names = self.filed.columns[self.filed.mean() > 0].intersection(was_read)
        drawn = self.demands[names]
        daily = self.filed[names]
        is_read = (drawn.notna().all(axis=1) & drawn.any(axis=1)).to_numpy()
        if not is_read.any():
            return
        drawn = drawn[is_read]
        then = daily
        if elapsed(self.local, self.known) is not None:
            then = scheduled(self.known, {name: self.known["demands"][name] for name in names}, self.local)[is_read]
        given = drawn.sum(axis=1).mean()
        filed = then.sum(axis=1).mean()
        if given < 0:
            sign = "A demand is positive, and a source negative, so change their sign unless that is meant."
            yield Doubt(names, f"the demands are negative, and so supply the network. {sign}", True)
        elif filed > 0 and not _ODD_FLOWS[0] * filed < given < _ODD_FLOWS[1] * max(filed, daily.sum(axis=1).max()):
            # A wrong unit changes all alike, whereas one large draw may be a fire or a burst.
            ratio = given / filed
            ratios = drawn.mean() / then.mean()
            is_common = len(names) > 1 and (abs(ratios / ratio - 1) < _ALIKE).mean() > 0.5
            sentence, miss = _of_unit("demands", ratio, self.sizes[1], _FLOW_UNITS)
            is_always = len(drawn) > 2 and (drawn.sum(axis=1) > _ODD_FLOWS[0] * given).all()
            is_large = abs(given - filed) > 0.5 * self.total.mean()
            if is_common or (is_large and (ratio < 1 or (is_always and miss < _EXACTLY))):
                yield Doubt(names, sentence, miss < (_FITTING if is_common else _EXACTLY))

    def of_pressures(self) -> Iterator[Doubt]:
        if self.expected is None:
            return
        ground = self.elevations[self.gauges]
        inlets = self.heads.columns.intersection(list(self.known["reservoirs"]))
        # An inlet that is logged a little off the file's head moves every head with it; one far off is in a wrong unit.
        filed = self.expected[0][inlets].mean()
        raised = self.heads[inlets].mean() - filed
        raised = np.nan_to_num(raised[raised.abs() < _INLET_OFF * filed.abs()].mean())
        expected = self.expected[0][self.gauges] + raised - ground
        expected = expected.loc[:, expected.min() > _LEAST_PRESSURE]
        typical = (self.heads[self.gauges] - ground)[expected.columns].median()
        ratios = typical / typical.clip(expected.min(), expected.max())
        unit = self.known["units"][2] if list(self.sizes) == list(self.known["units"][:2]) else 1.0
        for names, are_most in _odd_groups(ratios, ratios, _ODD_PRESSURES, _ODD_PRESSURE):
            what = f"pressures at {listing(names)}"
            middle = expected[names].median()
            ratio = float((typical[names] / middle).median())
            self._check_kind(what, typical[names], middle, ratio, unit)
            sentence, miss = _of_unit(what, ratio, unit, _PRESSURE_UNITS)
            if _ODD_PRESSURE[0] < ratio < _ODD_PRESSURE[1]:  # a file can be so far off, above all at one place
                yield Doubt(names, sentence, miss < (_CLOSELY if len(names) > 1 else _EXACTLY))
            else:
                yield Doubt(names, sentence, miss < _FITTING or (are_most and len(names) > 1))

    def of_flows(self) -> Iterator[Doubt]:
        """By the flows while they run. The file says little of a link that carries next to nothing."""
        if self.expected is None:
            return
        read = _running(self.flows)
        expected = self.expected[1]
        total = self.total.mean()
        ratios = (read / _running(expected))[expected.abs().max() > _MAIN_FLOW * total].dropna()
        beyond_all = ratios.where((ratios < 1) | (read[ratios.index] > total), 1.0)
        for names, are_most in _odd_groups(ratios, beyond_all, _ODD_FLOWS, _ODD_FLOW):
            ratio = float(ratios[names].median())
            sentence, miss = _of_unit(f"flows in {listing(names)}", ratio, self.sizes[1], _FLOW_UNITS)
            is_telling = are_most or ratio > 1  # one low flow may be a shut valve
            yield Doubt(names, sentence, miss < _FITTING and is_telling)

    def _check_kind(self, what: str, typical: pd.Series, expected: pd.Series, ratio: float, unit: float) -> None:
        """Refuse pressures that the other kind of reading explains better than any other unit does."""
        are_pressures = typical.index.isin(list(self.read.get("pressures", ()))).mean() > 0.5
        ground = self.elevations[typical.index]
        per_head = unit / self.sizes[0]  # the same number is another height as a pressure than as a head
        swapped = typical / per_head - ground if are_pressures else (typical + ground) * per_head
        factors = np.array(list(_PRESSURE_UNITS.values())) / unit
        converted = typical * factors[np.abs(factors * ratio - 1).argmin()]
        by_kind, by_unit = (((each - expected).abs() / expected).median() for each in (swapped, converted))
        if by_kind < min(by_unit, 0.2):
            given, other = ("pressures", "heads") if are_pressures else ("heads", "pressures")
            raise InputError(
                f"the {what} are {ratio:.3g} times the network file's. They seem to be {other} that were given as "
                f"{given}. Name their kind. If they are {given} indeed, convert them and give them as {other}."
            )


def _running(flows: pd.DataFrame) -> pd.Series:
    return (flows.abs().where(flows.abs() > 0.05 * flows.abs().max()) ** 2).mean() ** 0.5


def _odd_groups(
    ratios: pd.Series, alone: pd.Series, for_most: tuple[float, float], for_one: tuple[float, float]
) -> Iterator[tuple[pd.Index, bool]]:
    """The sensors that are too low, and those that are too high, each with whether they are most of all.

    They are most of them, or else those that are grossly so ``alone``.
    """
    for is_odd, is_gross in ((ratios < for_most[0], alone < for_one[0]), (ratios > for_most[1], alone > for_one[1])):
        are_most = bool(is_odd.mean() > 0.5)
        chosen = is_odd if are_most else is_gross
        if chosen.any():
            yield ratios.index[chosen], are_most


def _of_unit(what: str, ratio: float, unit: float, units: dict[str, float]) -> tuple[str, float]:
    """A sentence, and the log of the ratio that is left in the best other unit."""
    misses = {
        name: abs(np.log(max(ratio, 1e-300) * size / unit))
        for name, size in units.items()
        if not np.isclose(size, unit)
    }
    likely = [name for name in sorted(misses, key=misses.__getitem__) if misses[name] < _FITTING][:2]
    cause = f"They seem to be in {' or '.join(likely)}" if likely else "Their unit may be wrong"
    return f"the {what} are {ratio:.3g} times the network file's. {cause}, unless the file is far off.", min(
        misses.values()
    )
