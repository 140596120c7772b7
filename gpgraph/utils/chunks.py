"""Working on large tensors a piece at a time.

A fresh tensor of a hundred megabytes costs several times more to allocate than to fill, whereas small temporaries are
reused and stay in cache. Without this, the time for each edge grows with the network.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_VALUES_PER_BATCH = 2_000_000  # on the CPU
_LEAST_COLUMNS = 64
_BYTES_PER_VALUE = 800  # of a GPU's memory: eight for each of 25 temporaries, which take a quarter of it
_VALUES_PER_CHUNK = 2**17  # a megabyte of float64, which stays in cache


def values_per_batch() -> int:
    """How many values the rows that are worked on together may have: on a GPU, a share of its memory."""
    device = torch.get_default_device()
    if device.type != "cuda":
        return _VALUES_PER_BATCH
    return torch.cuda.get_device_properties(device).total_memory // _BYTES_PER_VALUE


def columns_per_solve(values_each: int) -> int:
    """How many right-hand sides to solve together, if each takes so many values."""
    return max(_LEAST_COLUMNS, values_per_batch() // max(values_each, 1))


def spans(count: int, values_each: int, like: Tensor, least: int = 1) -> list[slice]:
    """Slices of ``count`` rows, of ``values_each`` values, that each fit in cache but span at least ``least`` rows.

    If ``like`` is on a GPU, there is one slice: it prefers all rows at once.
    """
    stop = max(count, 1)  # there is one slice even of no rows
    rows_in_cache = _VALUES_PER_CHUNK // max(values_each, 1)
    size = max(least, rows_in_cache) if like.device.type == "cpu" else stop
    return [slice(first, first + size) for first in range(0, stop, size)]


def by_rows(
    work: Callable[[slice], Tensor], count: int, values_each: int, like: Tensor, rows_last: bool = False
) -> Tensor:
    """``work(slice(None))``, for work whose ``count`` rows are independent and each take so many temporary values.

    ``rows_last`` asks that the rows be the innermost dimension in memory. It does not change the shape.
    """
    first, *others = spans(count, values_each, like)
    part = work(first)
    if not others:
        return part
    if part.requires_grad:
        return torch.cat([part, *map(work, others)])

    rest = part.shape[1:]
    whole = allocate(part, *rest, count).movedim(-1, 0) if rows_last else allocate(part, count, *rest)
    whole[first] = part
    for rows in others:
        whole[rows] = work(rows)
    return whole


def allocate(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty(shape)``, from NumPy where it can be, which asks the system for huge pages."""
    if like.device.type != "cpu" or like.dtype != torch.float64:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(shape))
