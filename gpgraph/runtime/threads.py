"""Sparing small problems the threads that would only wait for each other."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

_WORTH_THREADS = 6e8  # operations between two looks at the result


@contextmanager
def threads_for(operations: float) -> Iterator[None]:
    """Torch's idle threads spin between its small operations, which doubles their processor time for no gain."""
    threads = torch.get_num_threads()
    if operations >= _WORTH_THREADS or threads == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
