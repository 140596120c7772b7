"""The compiled loops of :mod:`gpgraph.flow.ldl`.

A factor is stored by columns: ``rows[starts[j]:starts[j + 1]]`` are the rows of column ``j``, the diagonal first.
``lower`` holds the pivot there, and the entries of the unit triangle after it. A supernode is a run of columns whose
rows below the run are the same, so that their entries line up from the end. An unsymmetric matrix also has ``upper``,
which is the same for its transpose.
"""

from typing import NamedTuple

import numpy as np

from gpgraph.utils.compiling import compiled

Array = np.ndarray


class Structure(NamedTuple):
    """That of a factor.

    Attributes:
        places: The row of the loads that belongs to each unknown.
        updates: From ``update_starts[j]`` on, the earlier supernodes that change column ``j``: the first column of
            each, the column after its last, and how many of its rows remain.
    """

    starts: Array
    rows: Array
    places: Array
    update_starts: Array
    updates: Array


@compiled
def elimination_tree(starts: Array, rows: Array) -> tuple[Array, Array]:
    """Each column's parent, or -1, and the ``2 x k`` rows and columns of the factor's entries below the diagonal."""
    size = len(starts) - 1
    total = 0
    parent = np.empty(size, np.int64)
    visited = np.empty(size, np.int64)
    found = np.empty((2, 0), np.int64)
    for is_counted in (False, True):
        found = np.empty((2, total), np.int64)
        total = 0
        for row in range(size):
            parent[row], visited[row] = -1, row
            for p in range(starts[row], starts[row + 1]):
                column = rows[p]
                while column < row and visited[column] != row:
                    if parent[column] < 0:
                        parent[column] = row
                    if is_counted:
                        found[0, total] = row
                        found[1, total] = column
                    visited[column], column, total = row, parent[column], total + 1
    return parent, found


@compiled
def eliminate(structure: Structure, sides: Array, work: Array) -> None:
    """Turn a matrix into its factor, a column at a time. ``sides`` holds ``lower``, and then any ``upper``.

    The contributions of a supernode are summed densely, and scattered once.
    """
    starts, rows, _, update_starts, updates = structure
    column = work[0]
    dense = work[1]
    for j in range(len(starts) - 1):
        for side in range(len(sides)):
            other = len(sides) - 1 - side
            for update in range(update_starts[j], update_starts[j + 1]):
                first = updates[update, 0]
                last = updates[update, 1]
                length = updates[update, 2]
                for k in range(first, last):
                    tail = starts[k + 1] - length
                    multiple = sides[other, tail] * sides[side, starts[k]]
                    for i in range(length):
                        dense[i] += multiple * sides[side, tail + i]
                tail = starts[last] - length
                for i in range(length):
                    column[rows[tail + i]] += dense[i]
                    dense[i] = 0
            pivot = sides[side, starts[j]] - column[j]
            inverse = 1 / pivot if pivot != 0 else pivot
            for p in range(starts[j], starts[j + 1]):
                sides[side, p] = (sides[side, p] - column[rows[p]]) * inverse
                column[rows[p]] = 0
            sides[side, starts[j]] = pivot


@compiled
def factorise(structure: Structure, positions: Array, values: Array, factors: Array, batch: Array) -> None:
    """Write the factors of a batch of symmetric ``entries x n`` values into ``factors``, which must hold zeros."""
    work = np.zeros((2, len(structure.places)), factors.dtype)
    for index in batch:
        for entry in range(len(positions)):
            factors[index, positions[entry]] = values[entry, index]
        eliminate(structure, factors[index : index + 1], work)


@compiled
def solve(structure: Structure, factors: Array, loads: Array, solved: Array, batch: Array) -> None:
    """Solve a batch of the matrices for the rows ``places`` of ``... x n x k`` loads, all ``k`` in one pass."""
    starts, rows, places = structure[:3]
    size = len(places)
    width = loads.shape[2]
    work = np.empty((size, width), loads.dtype)
    own = np.empty(width, loads.dtype)
    for index in batch:
        lower = factors[index]
        for j in range(size):
            for k in range(width):
                work[j, k] = loads[places[j], index, k]
        for j in range(size):
            for k in range(width):
                own[k] = work[j, k]
            for p in range(starts[j] + 1, starts[j + 1]):
                i = rows[p]
                entry = lower[p]
                for k in range(width):
                    work[i, k] -= entry * own[k]
        for j in range(size - 1, -1, -1):
            entry = 1 / lower[starts[j]]
            for k in range(width):
                own[k] = entry * work[j, k]
            for p in range(starts[j] + 1, starts[j + 1]):
                i = rows[p]
                entry = lower[p]
                for k in range(width):
                    own[k] -= entry * work[i, k]
            for k in range(width):
                work[j, k] = solved[places[j], index, k] = own[k]


@compiled
def substitute(structure: Structure, sides: Array, vector: Array) -> None:
    """Turn one load, in the order of the unknowns, into its solution."""
    starts = structure.starts
    rows = structure.rows
    upper = len(sides) - 1
    for j in range(len(starts) - 1):
        known = vector[j]
        for p in range(starts[j] + 1, starts[j + 1]):
            vector[rows[p]] -= sides[0, p] * known
    for j in range(len(starts) - 2, -1, -1):
        total = vector[j] / sides[0, starts[j]]
        for p in range(starts[j] + 1, starts[j + 1]):
            total -= sides[upper, p] * vector[rows[p]]
        vector[j] = total


@compiled
def solve_vector(structure: Structure, factors: Array, loads: Array, solved: Array, batch: Array) -> None:
    """:func:`solve` for ``k = 1``, without the cost of a loop over it."""
    places = structure.places
    work = np.empty(len(structure.places), loads.dtype)
    for index in batch:
        for j in range(len(work)):
            work[j] = loads[places[j], index, 0]
        substitute(structure, factors[index : index + 1], work)
        for j in range(len(work)):
            solved[places[j], index, 0] = work[j]


@compiled
def invert(starts: Array, rows: Array, supernodes: Array, lower: Array, block: Array) -> None:
    """Turn a factor into the entries of the inverse that lie in its pattern, by Takahashi's recurrence."""
    for node in range(len(supernodes) - 2, -1, -1):
        first = supernodes[node]
        width = supernodes[node + 1] - supernodes[node]
        members = rows[starts[first] : starts[first + 1]]
        size = len(members)
        for a in range(width, size):
            p = starts[members[a]]
            for b in range(a, size):
                while rows[p] != members[b]:
                    p += 1
                block[a, b] = block[b, a] = lower[p]
        for a in range(width - 1, -1, -1):
            own = lower[starts[first + a] + 1 : starts[first + a + 1]]
            diagonal = 1 / lower[starts[first + a]]
            for b in range(a + 1, size):
                known = block[b][a + 1 : size]
                total = 0 * diagonal
                for i in range(len(own)):
                    total -= known[i] * own[i]
                block[a, b] = block[b, a] = total
            for i in range(len(own)):
                diagonal -= own[i] * block[a, a + 1 + i]
                own[i] = block[a, a + 1 + i]
            block[a, a] = lower[starts[first + a]] = diagonal
