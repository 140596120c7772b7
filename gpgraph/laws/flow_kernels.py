"""The compiled twin of :meth:`Balance.iterate` with the modes held, each snapshot taking the steps that it needs.

What steps in the flux leave unsettled goes on by Newton's method with a line search on the flow's energy.
"""

import math
from typing import NamedTuple

import numpy as np

from gpgraph.flow.ldl_kernels import Structure, eliminate, substitute
from gpgraph.laws.law_kernels import FLOOR, FLUX, ON_DROP, ON_FLUX, RESPONSE_ROWS, SLOPE, respond
from gpgraph.laws.law_table import OFFSET, LawTable
from gpgraph.utils.compiling import compiled

Array = np.ndarray

_FLUX_STEPS = 14  # after so many steps in the flux, the line search takes over
_MAX_STEPS = 60  # of both sorts together
_MAX_BACKTRACKS = 15  # in one line search
_STIFFER = 5.0  # in a step in the flux, a law that is flatter than its floor gets this multiple of the floor
_HELD_WEIGHT = 1e-4  # of a held edge's drop in the test of convergence
_SAME_SLOPE = 1e-4  # a smaller relative change is not worth a new factor

# The columns of ``SnapshotArrays.lines``.
_IS_HELD = 0  # whether the edge follows the line in place of its law
_LINE_FLUX = 1  # at the guessed potentials
_SOURCE_SLOPE = 2  # in the source's potential
_TARGET_SLOPE = 3  # in minus the target's


class GraphArrays(NamedTuple):
    """The network in the numbering of its Laplacian's sparse factor.

    Attributes:
        ends: The ``2 x E`` sources and targets of the edges.
        unknowns: Their ``2 x E`` places in the factor; one past the last on the boundary.
        between: Where the factor stores the entry between each edge's ends.
        structure: The factor's sparsity pattern.
    """

    ends: Array
    unknowns: Array
    between: Array
    structure: Structure


class SnapshotArrays(NamedTuple):
    """The inputs and outputs of ``n`` snapshots. One row of ``factors`` or of ``strays`` may serve all.

    Attributes:
        factors: ``n x 2 x E``, as :func:`respond` takes them.
        strays: ``n x E`` fluxes that are added to the laws'.
        sources: ``n x V``.
        regulators: The ``R`` edges that may be held to a line in place of their law.
        lines: ``n x R x 4``: whether they are, their flux at the guessed potentials, and their slopes at either end.
        potentials: ``n x V``: a guess, and then the solution.
        drops: ``n x E``: where to linearise first, and then where to linearise next.
        fluxes: ``n x E``, to be filled with the solution.
        by_law: ``n x R``, to be filled with the fluxes that the regulators' laws give.
        change: To be filled with the relative size of each snapshot's last step.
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
    """Solve a batch of the snapshots. ``sides`` is 2 if a line's slopes may differ between its ends, and else 1.

    The stages share one function for speed. As functions of their own they take seconds longer to compile, and a small
    network takes a quarter longer to solve.
    """
    source = graph.ends[0]
    target = graph.ends[1]
    places = graph.structure.places
    edge_count = len(source)
    rows_per_draw = len(rows.change) // len(laws.power)

    # Working arrays, which the snapshots use in turn.
    law = np.empty((RESPONSE_ROWS, edge_count))  # the laws' response at ``drops``
    slopes = np.empty((2, edge_count))  # of the linearised network, at the source and at the target
    factorised = np.empty((2, edge_count))  # the slopes from which ``factor`` was made
    factor = np.empty((sides, len(graph.structure.rows)))  # of their Laplacian: the lower side, and any upper side
    work = np.zeros((2, len(places)))  # for the elimination
    step = np.zeros(len(places) + 1)  # of the unknown potentials, and then one 0 for all of the boundary
    before = np.empty(edge_count)  # the laws' fluxes at the start of a line search
    guess = np.empty(rows.potentials.shape[1])  # the potentials from which the snapshot started
    line_of = np.empty(edge_count, np.int64)  # the index of the line to which each edge is held, or -1

    for row in batch:
        potentials = rows.potentials[row]
        drops = rows.drops[row]
        fluxes = rows.fluxes[row]
        lines = rows.lines[row]
        factors = rows.factors[row % len(rows.factors)]
        strays = rows.strays[row % len(rows.strays)]
        sources = rows.sources[row]
        draw = row // rows_per_draw

        for vertex in range(len(guess)):
            guess[vertex] = potentials[vertex]
        for edge in range(edge_count):
            line_of[edge] = -1
            factorised[0, edge] = -1.0  # so that the factor counts as stale
        for line in range(len(lines)):
            line_of[rows.regulators[line]] = line if lines[line, _IS_HELD] else -1
        respond(laws, draw, drops, factors, law)

        change = np.inf
        for taken in range(_MAX_STEPS):
            # Only a symmetric network has an energy to search on. The search starts at the potentials' own drops.
            searches = sides == 1 and taken >= _FLUX_STEPS
            if searches and taken == _FLUX_STEPS:
                if not change < 1e-2:  # the steps in the flux did not come near
                    for vertex in range(len(guess)):
                        potentials[vertex] = guess[vertex]
                for edge in range(edge_count):
                    drops[edge] = potentials[source[edge]] - potentials[target[edge]]
                respond(laws, draw, drops, factors, law)

            # Replace each law by its tangent, or by its line if the edge is held.
            is_stale = False
            for edge in range(edge_count):
                at_source = potentials[source[edge]]
                at_target = potentials[target[edge]]
                line = line_of[edge]
                if line < 0:
                    slope = law[SLOPE, edge]
                    if not slope > law[FLOOR, edge]:
                        slope = law[FLOOR, edge] * (1.0 if searches else _STIFFER)
                    slopes[0, edge] = slope
                    slopes[1, edge] = slope
                    fluxes[edge] = law[FLUX, edge] + strays[edge] + slope * (at_source - at_target - drops[edge])
                else:
                    slopes[0, edge] = lines[line, _SOURCE_SLOPE]
                    slopes[1, edge] = lines[line, _TARGET_SLOPE]
                    by_source = lines[line, _SOURCE_SLOPE] * (at_source - guess[source[edge]])
                    by_target = lines[line, _TARGET_SLOPE] * (at_target - guess[target[edge]])
                    fluxes[edge] = lines[line, _LINE_FLUX] + (by_source - by_target)
                is_stale |= not abs(slopes[0, edge] - factorised[0, edge]) <= _SAME_SLOPE * slopes[0, edge]

            # Balance that linear network.
            if is_stale:
                _factorise(graph, slopes, factorised, factor, work)
            _conserve(graph, factor, factorised, sources, fluxes, step)

            # Measure how far the full step's fluxes and drops are from where the laws were linearised.
            is_finite = True
            most_flux = 0.0
            most_potential = 0.0
            most_apart = 0.0
            most_moved = 0.0
            for edge in range(edge_count):
                at_source = potentials[source[edge]] + step[graph.unknowns[0, edge]]
                at_target = potentials[target[edge]] + step[graph.unknowns[1, edge]]
                most_flux = max(most_flux, abs(fluxes[edge]))
                most_potential = max(most_potential, abs(at_source), abs(at_target))
                is_finite &= math.isfinite(fluxes[edge])
                moved = abs(at_source - at_target - drops[edge])
                if line_of[edge] < 0:
                    most_apart = max(most_apart, abs(fluxes[edge] - law[FLUX, edge] - strays[edge]))
                    if factors[ON_FLUX, edge] > 1e-6:  # what a shut edge cuts off has an ill-conditioned potential
                        most_moved = max(most_moved, moved)
                else:  # its law only decides its mode, so a rough drop will do
                    most_moved = max(most_moved, _HELD_WEIGHT * moved)

            flux_change = most_apart / (most_flux + 1e-9)
            drop_change = most_moved / (min(most_potential, 1e3) + 1e-3)
            last_change = change
            change = max(flux_change, drop_change) if is_finite else np.inf
            has_failed = change == np.inf and sides == 2
            is_last = change <= tolerance or taken == _MAX_STEPS - 1 or has_failed

            # Take the step.
            length = 1.0
            if searches and not is_last:
                length = _line_search(laws, draw, graph, factors, factorised, line_of, step, drops, before, law)
            for place in range(len(places)):
                potentials[places[place]] += length * step[place]

            # The next modes depend on what the regulators' laws would carry at the solution.
            if is_last:
                for line in range(len(lines)):
                    edge = rows.regulators[line]
                    reached = potentials[source[edge]] - potentials[target[edge]]
                    rise = max(law[SLOPE, edge], law[FLOOR, edge]) * (reached - drops[edge])
                    rows.by_law[row, line] = law[FLUX, edge] + strays[edge] + rise

            # Move each drop to where its law would carry its flux, unless the line search has moved them.
            if is_last or not searches:
                is_cycling = 0.7 * last_change < change < 1 and not is_last  # as a wavy law can make it
                fraction = 0.5 if is_cycling else 1.0
                for edge in range(edge_count):
                    if line_of[edge] >= 0:
                        drops[edge] = potentials[source[edge]] - potentials[target[edge]]
                    else:
                        lifted = drops[edge] + laws.power[draw, OFFSET, edge] / factors[ON_DROP, edge]
                        wanted = fluxes[edge] - strays[edge]
                        drops[edge] += fraction * _to_carry(wanted, law[FLUX, edge], slopes[0, edge], lifted)
            if is_last:
                break
            if not searches:
                respond(laws, draw, drops, factors, law)

        for _ in range(2):  # iterative refinement, since uneven slopes leave rounding in the balance
            _conserve(graph, factor, factorised, sources, fluxes, step)
            for place in range(len(places)):
                potentials[places[place]] += step[place]
        rows.change[row] = change


@compiled
def _factorise(graph: GraphArrays, slopes: Array, factorised: Array, factor: Array, work: Array) -> None:
    """Assemble the Laplacian of the slopes in ``factor``, eliminate it, and keep the slopes in ``factorised``."""
    for side in range(len(factor)):
        for entry in range(factor.shape[1]):
            factor[side, entry] = 0.0

    diagonal = graph.structure.starts  # each column starts with its diagonal entry
    unknown_count = len(graph.structure.places)
    has_upper = len(factor) == 2
    for edge in range(slopes.shape[1]):
        for end in range(2):
            here = graph.unknowns[end, edge]
            there = graph.unknowns[1 - end, edge]
            slope = slopes[end, edge]
            factorised[end, edge] = slope
            if here < unknown_count:
                for side in range(len(factor)):
                    factor[side, diagonal[here]] += slope
                if there < unknown_count and (here < there or has_upper):
                    factor[0 if here < there else 1, graph.between[edge]] -= slope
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
    """The change of drop for a wanted flux, by inverting the local power law at the ``lifted`` drop."""
    exponent = slope * lifted / flux
    ratio = wanted / flux
    if not 0 < exponent < 0.95:
        return (wanted - flux) / slope
    if abs(ratio - 1) < 1e-3 * exponent:  # to second order, which spares the logarithm
        return (wanted - flux) / slope * (1 + (1 / exponent - 1) * (ratio - 1) / 2)

    # On the way up, the power law is taken to be no flatter than a square root.
    power = exponent if abs(ratio) < 1 else max(exponent, 0.5)
    log_factor = math.log(1 + (abs(ratio) - 1) * power / exponent) / power
    return lifted * (math.copysign(math.exp(log_factor), ratio) - 1)


@compiled
def _line_search(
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
    """The fraction of the step that no longer overshoots the least energy. ``drops`` and ``law`` are moved there.

    It backtracks by the secant method on the energy's slope along the step.
    """
    unknowns = graph.unknowns
    descent = 0.0  # minus that slope at the start
    for edge in range(len(drops)):
        along = step[unknowns[0, edge]] - step[unknowns[1, edge]]
        descent += slopes[0, edge] * along**2
        before[edge] = law[FLUX, edge]

    length = 1.0
    reached = 0.0
    for _ in range(_MAX_BACKTRACKS):
        for edge in range(len(drops)):
            along = step[unknowns[0, edge]] - step[unknowns[1, edge]]
            drops[edge] += (length - reached) * along
        respond(laws, draw, drops, factors, law)
        reached = length

        ascent = -descent  # the slope at the trial
        for edge in range(len(drops)):
            along = step[unknowns[0, edge]] - step[unknowns[1, edge]]
            flux_change = law[FLUX, edge] - before[edge] if line_of[edge] < 0 else slopes[0, edge] * length * along
            ascent += along * flux_change
        if ascent <= 0.3 * descent:
            break
        shrink = descent / (descent + ascent)
        length *= min(shrink, 0.9) if shrink > 0.1 else 0.1
    return reached
