"""The compiled loops of :mod:`gpgraph.solvers.ldl`.

A factor is stored by columns: ``rows[starts[j]:starts[j + 1]]`` are the rows of column ``j``, the diagonal first.
``lower`` holds the pivot there, and the entries of the unit triangle after it. A supernode is a run of columns whose
rows below the run are the same, so that their entries line up from the end.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

Array = np.ndarray


def _compiled(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        return njit(**options)(function)


@_compiled
def elimination_tree(starts: Array, rows: Array) -> tuple[Array, Array]:
    """Each column's parent, or -1, and the ``2 x k`` rows and columns of the factor's entries below the diagonal."""
    size, total = len(starts) - 1, 0
    parent, visited, found = np.empty(size, np.int64), np.empty(size, np.int64), np.empty((2, 0), np.int64)
    for is_counted in (False, True):
        found, total = np.empty((2, total), np.int64), 0
        for row in range(size):
            parent[row], visited[row] = -1, row
            for p in range(starts[row], starts[row + 1]):
                column = rows[p]
                while column < row and visited[column] != row:
                    if parent[column] < 0:
                        parent[column] = row
                    if is_counted:
                        found[0, total], found[1, total] = row, column
                    visited[column], column, total = row, parent[column], total + 1
    return parent, found


@_compiled
def factorise(starts: Array, rows: Array, update_starts: Array, updates: Array, lower: Array, work: Array) -> None:
    """Turn the lower triangle of a matrix into its factor, a column at a time.

    Each of a column's ``updates`` is an earlier supernode: its first column, the column after its last, and how many of
    its rows remain. Their contributions are summed densely, and scattered once.
    """
    column, dense = work[0], work[1]
    for j in range(len(starts) - 1):
        for update in range(update_starts[j], update_starts[j + 1]):
            first, last, length = updates[update, 0], updates[update, 1], updates[update, 2]
            for k in range(first, last):
                tail = starts[k + 1] - length
                multiple = lower[tail] * lower[starts[k]]
                for i in range(length):
                    dense[i] += multiple * lower[tail + i]
            tail = starts[last] - length
            for i in range(length):
                column[rows[tail + i]] += dense[i]
                dense[i] = 0
        own, own_rows = lower[starts[j] : starts[j + 1]], rows[starts[j] : starts[j + 1]]
        pivot = own[0] - column[j]
        inverse = 1 / pivot if pivot != 0 else pivot
        for i in range(len(own)):
            own[i] = (own[i] - column[own_rows[i]]) * inverse
            column[own_rows[i]] = 0
        own[0] = pivot


@_compiled
def solve(starts: Array, rows: Array, places: Array, factors: Array, loads: Array, solved: Array, batch: Array) -> None:
    """Solve a batch of the matrices for the rows ``places`` of ``... x n x k`` loads, all ``k`` in one pass."""
    size, width = len(places), loads.shape[2]
    work, own = np.empty((size, width), loads.dtype), np.empty(width, loads.dtype)
    for index in batch:
        lower = factors[index]
        for j in range(size):
            for k in range(width):
                work[j, k] = loads[places[j], index, k]
        for j in range(size):
            for k in range(width):
                own[k] = work[j, k]
            for p in range(starts[j] + 1, starts[j + 1]):
                i, entry = rows[p], lower[p]
                for k in range(width):
                    work[i, k] -= entry * own[k]
        for j in range(size - 1, -1, -1):
            entry = 1 / lower[starts[j]]
            for k in range(width):
                own[k] = entry * work[j, k]
            for p in range(starts[j] + 1, starts[j + 1]):
                i, entry = rows[p], lower[p]
                for k in range(width):
                    own[k] -= entry * work[i, k]
            for k in range(width):
                work[j, k] = solved[places[j], index, k] = own[k]


@_compiled
def solve_vector(
    starts: Array, rows: Array, places: Array, factors: Array, loads: Array, solved: Array, batch: Array
) -> None:
    """:func:`solve` for ``k = 1``, without the cost of a loop over it."""
    work = np.empty(len(places), loads.dtype)
    for index in batch:
        lower = factors[index]
        for j in range(len(work)):
            work[j] = loads[places[j], index, 0]
        for j in range(len(work)):
            known = work[j]
            for p in range(starts[j] + 1, starts[j + 1]):
                work[rows[p]] -= lower[p] * known
        for j in range(len(work) - 1, -1, -1):
            total = work[j] / lower[starts[j]]
            for p in range(starts[j] + 1, starts[j + 1]):
                total -= lower[p] * work[rows[p]]
            work[j] = solved[places[j], index, 0] = total


@_compiled
def invert(starts: Array, rows: Array, supernodes: Array, lower: Array, block: Array) -> None:
    """Turn a factor into the entries of the inverse that lie in its pattern, by Takahashi's recurrence."""
    for node in range(len(supernodes) - 2, -1, -1):
        first, width = supernodes[node], supernodes[node + 1] - supernodes[node]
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
                known, total = block[b][a + 1 : size], 0 * diagonal
                for i in range(len(own)):
                    total -= known[i] * own[i]
                block[a, b] = block[b, a] = total
            for i in range(len(own)):
                diagonal -= own[i] * block[a, a + 1 + i]
                own[i] = block[a, a + 1 + i]
            block[a, a] = lower[starts[first + a]] = diagonal
