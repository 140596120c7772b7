"""A scenario's demands: those that the model has corrected, and those that the scenario adds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpgraph.io.epanet.parts import Demand
from gpgraph.io.epanet.patterns import scheduled
from gpgraph.planning.scenario import SAME, Scenario

HOUR = 3600


class Demands(NamedTuple):
    """Those of ``J`` junctions in ``P`` successive periods of the patterns, in m^3/s.

    Attributes:
        usual: ``J x P``: the original's, to which the learned factors and errors apply.
        given: ``J x P``: what the scenario adds.
        step: The seconds in a period, which is short enough for hourly errors where the file's allows.
        first: The number of the first period, as EPANET counts them.
        hours: For each period, the hour of the run in which it begins.
    """

    usual: np.ndarray
    given: np.ndarray
    step: int
    first: int
    hours: np.ndarray


def demands_of(scenario: Scenario, begin: int, end: int) -> Demands:
    """Between these seconds of the file's run."""
    network = scenario.network
    step = int(network.step)
    step = HOUR if step % HOUR == 0 else step
    offset = int(network.start)
    periods = np.arange((begin + offset) // step, (end + offset) // step + 1)
    seconds = pd.Index(periods * step - offset, name="seconds")
    known = {"patterns": network.patterns, "step": network.step, "start": network.start} | network.of_wntr

    parts = _split(scenario)
    names = list({pattern for lists in parts for each in lists for _, pattern in each})
    factors = scheduled(known, {str(at): [(1.0, name)] for at, name in enumerate(names)}, seconds).to_numpy().T
    bases = np.zeros((2, len(parts), len(names)))
    column = {name: at for at, name in enumerate(names)}
    for junction, lists in enumerate(parts):
        for which, each in enumerate(lists):
            for base, pattern in each:
                bases[which, junction, column[pattern]] += base
    usual, given = bases @ factors.reshape(len(names), len(periods))
    return Demands(usual, given, step, int(periods[0]), ((seconds.to_numpy() - begin) // HOUR).clip(0))


def _split(scenario: Scenario) -> list[tuple[list[Demand], list[Demand]]]:
    """Each junction's usual demands, and its given ones.

    Growth that most demands share is usual, as is any fall. A further demand, or the rest of a rise, is given.
    """
    original, baseline = (
        {node.name: node.values for node in each.nodes if node.kind == "junction"}
        for each in (scenario.original, scenario.baseline)
    )
    junctions = [node for node in scenario.network.nodes if node.kind == "junction"]
    matches = [list(_matched(node.values, baseline.get(node.name, []))) for node in junctions]
    ratios = [ratio for found in matches for _, place, ratio in found if place is not None]
    growth = max(1.0, float(np.quantile(ratios or [1.0], 0.5, method="lower"))) if len(ratios) > 1 else 1.0

    parts = []
    for node, found in zip(junctions, matches, strict=True):
        usual = []
        given = []
        for (base, pattern), place, ratio in found:
            if place is None:
                given.append((base, pattern))
                continue
            share = ratio if ratio < (1 + SAME) * growth else growth
            if share < ratio:
                given.append((base * (1 - share / ratio), pattern))
            if place < len(original[node.name]):  # an export's further one is the fitted outflow, which is drawn
                usual.append((original[node.name][place][0] * share, pattern))
        parts.append((usual, given))
    return parts


def _matched(now: list[Demand], before: list[Demand]) -> Iterator[tuple[Demand, int | None, float]]:
    """Each demand, with the place of the earlier one that it continues, if any, and the ratio of their bases."""
    candidates = []
    for at, (base, pattern) in enumerate(now):
        for place, (old_base, old_pattern) in enumerate(before):
            has_same_base = abs(base / old_base - 1) < SAME
            if base * old_base > 0 and (has_same_base or pattern == old_pattern):
                candidates.append((-has_same_base - (pattern == old_pattern), at, place))
    places: dict[int, int] = {}
    for _, at, place in sorted(candidates):
        if at not in places and place not in places.values():
            places[at] = place
    for at, demand in enumerate(now):
        yield (demand, places[at], demand[0] / before[places[at]][0]) if at in places else (demand, None, 1.0)
