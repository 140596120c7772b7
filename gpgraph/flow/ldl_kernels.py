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
    """The sparsity pattern of a factor.

    Attributes:
        starts: Where each column begins among the entries, and then their number.
        rows: The row of each entry.
        places: The row of the loads that belongs to each unknown.
        update_starts: Where each column's updates begin, and then their number.
        updates: For each column in turn, the earlier supernodes that change it: the first column of each, the column
            after its last, and how many of its rows remain.
    """

    starts: Array
    rows: Array
    places: Array
    update_starts: Array
    updates: Array


@compiled
def elimination_tree(starts: Array, rows: Array) -> tuple[Array, Array]:
    """The elimination tree of a symmetric pattern, and the pattern of its factor.

    A row of the factor has an entry in each column on the paths up the tree from the matrix's own entries in that row.
    A first pass counts those entries, and a second records them.

    Returns:
        Each column's parent, or -1; and the ``2 x k`` rows and columns of the factor's entries below the diagonal.
    """
    size = len(starts) - 1
    total = 0
    parent = np.empty(size, np.int64)
    visited = np.empty(size, np.int64)  # the last row whose paths went through each column
    entries = np.empty((2, 0), np.int64)
    for is_recording in (False, True):
        entries = np.empty((2, total), np.int64)
        total = 0
        for row in range(size):
            parent[row] = -1
            visited[row] = row
            for p in range(starts[row], starts[row + 1]):
                column = rows[p]
                while column < row and visited[column] != row:
                    if parent[column] < 0:
                        parent[column] = row
                    if is_recording:
                        entries[0, total] = row
                        entries[1, total] = column
                    total += 1
                    visited[column] = row
                    column = parent[column]
    return parent, entries


@compiled
def eliminate(structure: Structure, sides: Array, work: Array) -> None:
    """Turn a matrix into its factor by left-looking elimination, a column at a time.

    The contributions of a supernode are summed densely, and scattered once.

    Args:
        structure: The factor's pattern.
        sides: ``lower``, and then any ``upper``, each holding its triangle of the matrix.
        work: ``2 x unknowns`` zeros, which are zeros again afterwards.
    """
    starts, rows, _, update_starts, updates = structure
    column = work[0]  # what the earlier columns take from this one, by row
    dense = work[1]  # one supernode's part of that, by entry
    for j in range(len(starts) - 1):
        for side in range(len(sides)):
            other = len(sides) - 1 - side
            for update in range(update_starts[j], update_starts[j + 1]):
                first = updates[update, 0]
                end = updates[update, 1]
                length = updates[update, 2]
                for k in range(first, end):
                    tail = starts[k + 1] - length
                    multiple = sides[other, tail] * sides[side, starts[k]]
                    for i in range(length):
                        dense[i] += multiple * sides[side, tail + i]
                tail = starts[end] - length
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
    current = np.empty(width, loads.dtype)  # row j of the work
    for index in batch:
        lower = factors[index]
        for j in range(size):
            for k in range(width):
                work[j, k] = loads[places[j], index, k]

        # Forward substitution with L.
        for j in range(size):
            for k in range(width):
                current[k] = work[j, k]
            for p in range(starts[j] + 1, starts[j + 1]):
                i = rows[p]
                entry = lower[p]
                for k in range(width):
                    work[i, k] -= entry * current[k]

        # Division by D, and back substitution with the transpose of L.
        for j in range(size - 1, -1, -1):
            inverse_pivot = 1 / lower[starts[j]]
            for k in range(width):
                current[k] = inverse_pivot * work[j, k]
            for p in range(starts[j] + 1, starts[j + 1]):
                i = rows[p]
                entry = lower[p]
                for k in range(width):
                    current[k] -= entry * work[i, k]
            for k in range(width):
                work[j, k] = current[k]
                solved[places[j], index, k] = current[k]


@compiled
def substitute(structure: Structure, sides: Array, vector: Array) -> None:
    """Turn one load, in the order of the unknowns, into its solution, by forward and back substitution."""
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
    work = np.empty(len(places), loads.dtype)
    for index in batch:
        for j in range(len(work)):
            work[j] = loads[places[j], index, 0]
        substitute(structure, factors[index : index + 1], work)
        for j in range(len(work)):
            solved[places[j], index, 0] = work[j]


@compiled
def invert(starts: Array, rows: Array, supernodes: Array, lower: Array, block: Array) -> None:
    r"""Selected inversion: turn a factor into the entries of the inverse :math:`Z` that lie in its pattern.

    Takahashi's recurrence, :math:`Z_{ij} = \delta_{ij} / D_j - \sum_{k > j} Z_{ik} L_{kj}` for :math:`i \ge j`, runs
    from the last supernode to the first. ``block`` is room for :math:`Z` among the rows of the longest column.
    """
    for node in range(len(supernodes) - 2, -1, -1):
        first = supernodes[node]
        width = supernodes[node + 1] - supernodes[node]
        node_rows = rows[starts[first] : starts[first + 1]]
        size = len(node_rows)

        # Among the rows below the supernode, the inverse is known already.
        for a in range(width, size):
            p = starts[node_rows[a]]
            for b in range(a, size):
                while rows[p] != node_rows[b]:
                    p += 1
                block[a, b] = block[b, a] = lower[p]

        for a in range(width - 1, -1, -1):
            at_pivot = starts[first + a]
            column = lower[at_pivot + 1 : starts[first + a + 1]]
            diagonal = 1 / lower[at_pivot]
            for b in range(a + 1, size):
                known = block[b][a + 1 : size]
                total = 0 * diagonal  # real or complex, as the factor is
                for i in range(len(column)):
                    total -= known[i] * column[i]
                block[a, b] = block[b, a] = total
            for i in range(len(column)):
                diagonal -= column[i] * block[a, a + 1 + i]
                column[i] = block[a, a + 1 + i]
            block[a, a] = diagonal
            lower[at_pivot] = diagonal
