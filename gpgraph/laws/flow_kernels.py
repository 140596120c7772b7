"""The compiled twin of :meth:`Balance.iterate` with the modes held, each snapshot taking the steps that it needs.

What steps in the flux leave unsettled goes on by Newton's method with a line search on the flow's energy.
"""

import math
from typing import NamedTuple

import numpy as np

from gpgraph.flow.ldl_kernels import Structure, eliminate, substitute
from gpgraph.laws.law_kernels import FLOOR, FLUX, RESPONSE_ROWS, SLOPE, respond
from gpgraph.laws.law_table import LawTable
from gpgraph.utils.compiling import compiled

Array = np.ndarray
_FLUX_STEPS = 14
_MAX_STEPS = 60
_MAX_BACKTRACKS = 15
_STIFFER = 5.0  # than the least slope, for a law that is flatter still
_HELD_SHARE = 1e-4
_SAME_SLOPE = 1e-4  # a smaller relative change is not worth a new factor


class GraphArrays(NamedTuple):
    """The network in the factor's numbering.

    Attributes:
        ends: The ``2 x E`` vertices.
        unknowns: Their places in the factor; past the last on the boundary.
        between: Where the factor stores the entry between each edge's ends.
    """

    ends: Array
    unknowns: Array
    between: Array
    structure: Structure


class SnapshotArrays(NamedTuple):
    """``n`` of them. An array with one row serves all.

    Attributes:
        factors: ``n x 2 x E``, as :func:`respond` takes them.
        strays: ``n x E``.
        sources: ``n x V``.
        regulators: The ``R`` edges that may follow a line in place of their law.
        lines: ``n x R x 4``: whether they do, their flux at the first potentials, and their slopes at either end.
        potentials: ``n x V``: a guess, and then the solution.
        drops: ``n x E``: where to linearise first, and then where to linearise next.
        fluxes: ``n x E``, filled in, as are the rest.
        by_law: ``n x R``: the fluxes that the regulators' laws give.
        change: The relative size of the last step.
    """

    factors: Array
    strays: Array
    sources: Array
    regulators: Array
    lines: Array
    potentials: Array
    drops: Array
    fluxes: Array
    by_law: Array
    change: Array


@compiled
def balance(
    laws: LawTable, graph: GraphArrays, rows: SnapshotArrays, sides: int, tolerance: float, batch: Array
) -> None:
    """Solve a batch of the snapshots. ``sides`` is 2 if a line's slopes may differ between its ends, and else 1."""
    source = graph.ends[0]
    target = graph.ends[1]
    places = graph.structure.places
    count = len(source)
    each = len(rows.change) // len(laws.power)
    law = np.empty((RESPONSE_ROWS, count))
    slopes = np.empty((2, count))
    factorised = np.empty((2, count))
    factor = np.empty((sides, len(graph.structure.rows)))
    work = np.zeros((2, len(places)))
    step = np.zeros(len(places) + 1)
    before = np.empty(count)
    first = np.empty(rows.potentials.shape[1])
    line_of = np.empty(count, np.int64)
    for row in batch:
        potentials = rows.potentials[row]
        drops = rows.drops[row]
        fluxes = rows.fluxes[row]
        lines = rows.lines[row]
        factors = rows.factors[row % len(rows.factors)]
        strays = rows.strays[row % len(rows.strays)]
        sources = rows.sources[row]
        draw = row // each
        change = np.inf
        for vertex in range(len(first)):
            first[vertex] = potentials[vertex]
        for edge in range(count):
            line_of[edge] = -1
            factorised[0, edge] = -1.0
        for line in range(len(lines)):
            line_of[rows.regulators[line]] = line if lines[line, 0] else -1
        respond(laws, draw, drops, factors, law)
        for taken in range(_MAX_STEPS):
            searches = sides == 1 and taken >= _FLUX_STEPS
            if searches and taken == _FLUX_STEPS:
                for vertex in range(len(first) if not change < 1e-2 else 0):
                    potentials[vertex] = first[vertex]
                for edge in range(count):
                    drops[edge] = potentials[source[edge]] - potentials[target[edge]]
                respond(laws, draw, drops, factors, law)

            is_stale = False
            for edge in range(count):
                a = source[edge]
                b = target[edge]
                line = line_of[edge]
                slope = law[SLOPE, edge]
                if not slope > law[FLOOR, edge]:
                    slope = law[FLOOR, edge] * (1.0 if searches else _STIFFER)
                slopes[0, edge] = slopes[1, edge] = slope
                fluxes[edge] = law[FLUX, edge] + strays[edge] + slope * (potentials[a] - potentials[b] - drops[edge])
                if line >= 0:
                    slopes[0, edge] = lines[line, 2]
                    slopes[1, edge] = lines[line, 3]
                    moved = lines[line, 2] * (potentials[a] - first[a]) - lines[line, 3] * (potentials[b] - first[b])
                    fluxes[edge] = lines[line, 1] + moved
                is_stale |= not abs(slopes[0, edge] - factorised[0, edge]) <= _SAME_SLOPE * slopes[0, edge]
            if is_stale:
                _factorise(graph, slopes, factorised, factor, work)
            _conserve(graph, factor, factorised, sources, fluxes, step)

            last = change
            is_finite = True
            most_flux = 0.0
            most_potential = 0.0
            most_apart = 0.0
            most_moved = 0.0
            for edge in range(count):
                a = potentials[source[edge]]
                b = potentials[target[edge]]
                a = a + step[graph.unknowns[0, edge]]
                b = b + step[graph.unknowns[1, edge]]
                most_flux = max(most_flux, abs(fluxes[edge]))
                most_potential = max(most_potential, abs(a), abs(b))
                is_finite &= math.isfinite(fluxes[edge])
                if line_of[edge] < 0:
                    most_apart = max(most_apart, abs(fluxes[edge] - law[FLUX, edge] - strays[edge]))
                    if factors[0, edge] > 1e-6:  # what a shut edge cuts off has an ill-conditioned potential
                        most_moved = max(most_moved, abs(a - b - drops[edge]))
                else:  # its law only decides its mode, so a rough drop will do
                    most_moved = max(most_moved, _HELD_SHARE * abs(a - b - drops[edge]))
            change = max(most_apart / (most_flux + 1e-9), most_moved / (min(most_potential, 1e3) + 1e-3))
            change = change if is_finite else np.inf
            is_last = change <= tolerance or taken == _MAX_STEPS - 1 or (change == np.inf and sides == 2)

            length = 1.0
            if searches and not is_last:
                length = _search(laws, draw, graph, factors, factorised, line_of, step, drops, before, law)
            for place in range(len(places)):
                potentials[places[place]] += length * step[place]
            if is_last:
                for line in range(len(lines)):
                    edge = rows.regulators[line]
                    reached = potentials[source[edge]] - potentials[target[edge]]
                    rise = max(law[SLOPE, edge], law[FLOOR, edge]) * (reached - drops[edge])
                    rows.by_law[row, line] = law[FLUX, edge] + strays[edge] + rise
            if is_last or not searches:
                share = 0.5 if 0.7 * last < change < 1 and not is_last else 1.0  # a wavy law can make it cycle
                for edge in range(count):
                    if line_of[edge] >= 0:
                        drops[edge] = potentials[source[edge]] - potentials[target[edge]]
                    else:
                        lifted = drops[edge] + laws.power[draw, 2, edge] / factors[1, edge]
                        wanted = fluxes[edge] - strays[edge]
                        drops[edge] += share * _to_carry(wanted, law[FLUX, edge], slopes[0, edge], lifted)
            if is_last:
                break
            if not searches:
                respond(laws, draw, drops, factors, law)
        for _ in range(2):  # uneven slopes leave rounding in the balance
            _conserve(graph, factor, factorised, sources, fluxes, step)
            for place in range(len(places)):
                potentials[places[place]] += step[place]
        rows.change[row] = change


@compiled
def _factorise(graph: GraphArrays, slopes: Array, factorised: Array, factor: Array, work: Array) -> None:
    """Assemble the Laplacian of the slopes in ``factor``, eliminate it, and keep the slopes in ``factorised``."""
    starts = graph.structure.starts
    size = len(graph.structure.places)
    upper = len(factor) - 1
    for side in range(len(factor)):
        for entry in range(factor.shape[1]):
            factor[side, entry] = 0.0
    for edge in range(slopes.shape[1]):
        for end in range(2):
            own = graph.unknowns[end, edge]
            other = graph.unknowns[1 - end, edge]
            slope = slopes[end, edge]
            factorised[end, edge] = slope
            if own < size:
                for side in range(len(factor)):
                    factor[side, starts[own]] += slope
                if other < size and (own < other or upper):
                    factor[0 if own < other else 1, graph.between[edge]] -= slope
    eliminate(graph.structure, factor, work)


@compiled
def _conserve(graph: GraphArrays, factor: Array, slopes: Array, sources: Array, fluxes: Array, step: Array) -> None:
    """Find the step of the inner potentials that balances the fluxes, and add what it does to them."""
    places = graph.structure.places
    unknowns = graph.unknowns
    for place in range(len(places)):
        step[place] = sources[places[place]]
    for edge in range(len(fluxes)):
        step[unknowns[0, edge]] -= fluxes[edge]
        step[unknowns[1, edge]] += fluxes[edge]
    substitute(graph.structure, factor, step)
    step[len(places)] = 0.0
    for edge in range(len(fluxes)):
        fluxes[edge] += slopes[0, edge] * step[unknowns[0, edge]] - slopes[1, edge] * step[unknowns[1, edge]]


@compiled
def _to_carry(wanted: float, flux: float, slope: float, lifted: float) -> float:
    """The change of drop for a wanted flux, by the local power law; on the way up, by no flatter one than a root."""
    exponent = slope * lifted / flux
    ratio = wanted / flux
    if not 0 < exponent < 0.95:
        return (wanted - flux) / slope
    if abs(ratio - 1) < 1e-3 * exponent:  # to second order, which spares the logarithm
        return (wanted - flux) / slope * (1 + (1 / exponent - 1) * (ratio - 1) / 2)
    power = exponent if abs(ratio) < 1 else max(exponent, 0.5)
    return lifted * (math.copysign(math.exp(math.log(1 + (abs(ratio) - 1) * power / exponent) / power), ratio) - 1)


@compiled
def _search(
    laws: LawTable,
    draw: int,
    graph: GraphArrays,
    factors: Array,
    slopes: Array,
    line_of: Array,
    step: Array,
    drops: Array,
    before: Array,
    law: Array,
) -> float:
    """The share of the step that no longer overshoots the least energy. ``drops`` and ``law`` are moved there."""
    unknowns = graph.unknowns
    descent = 0.0
    length = 1.0
    reached = 0.0
    for edge in range(len(drops)):
        descent += slopes[0, edge] * (step[unknowns[0, edge]] - step[unknowns[1, edge]]) ** 2
        before[edge] = law[FLUX, edge]
    for _ in range(_MAX_BACKTRACKS):
        for edge in range(len(drops)):
            drops[edge] += (length - reached) * (step[unknowns[0, edge]] - step[unknowns[1, edge]])
        respond(laws, draw, drops, factors, law)
        reached = length
        ascent = -descent
        for edge in range(len(drops)):
            along = step[unknowns[0, edge]] - step[unknowns[1, edge]]
            ascent += along * (
                law[FLUX, edge] - before[edge] if line_of[edge] < 0 else slopes[0, edge] * length * along
            )
        if ascent <= 0.3 * descent:
            break
        shrink = descent / (descent + ascent)
        length *= min(shrink, 0.9) if shrink > 0.1 else 0.1
    return reached
