"""Compiling loops with Numba, and sharing them among threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch

from gpgraph.utils.numba_cache import CachedDispatcher

_WORTH_A_THREAD = 50_000  # values to work on


def compiled(function: Callable[..., Any]) -> Any:
    """As ``numba.njit(cache=True)``, with a cache that cannot stop or falsify a fit."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    options = {"nopython": True, "nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    dispatcher = CachedDispatcher(function, locals={}, targetoptions=options)
    dispatcher.enable_caching()
    return dispatcher


def on_all_cores(work: Callable[[np.ndarray], None], count: int, values_each: int) -> None:
    """Call ``work`` on batches of ``range(count)``, in as many threads as torch is given and the work is worth."""
    threads = min(torch.get_num_threads(), count, count * values_each // _WORTH_A_THREAD)
    if threads <= 1:
        return work(np.arange(count))
    first, *others = np.array_split(np.arange(count), threads)
    with ThreadPoolExecutor(threads) as pool:
        running = [pool.submit(work, batch) for batch in others]
        work(first)
        for future in running:
            future.result()
