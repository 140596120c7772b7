"""Work that is done once, for which starting Numba or importing SymPy would take longer than the work itself."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch

_WORTH_THE_WAIT = 30_000  # values in one batch; Numba takes half a second to load its loops
_LEAST_COMPILED = ContextVar("least_compiled", default=0)


@contextmanager
def one_off() -> Iterator[None]:
    """Leave small batches to SuperLU and torch, and shapes to NumPy. It is for a command, which owns its process."""
    token, torchs_own = _LEAST_COMPILED.set(_WORTH_THE_WAIT), torch.broadcast_shapes
    torch.broadcast_shapes = _broadcast_shapes  # every GPyTorch kernel calls it, and torch's imports SymPy
    try:
        yield
    finally:
        torch.broadcast_shapes = torchs_own
        _LEAST_COMPILED.reset(token)


def is_worth_compiling(values: int) -> bool:
    return values >= _LEAST_COMPILED.get()


def _broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    try:
        return torch.Size(np.broadcast_shapes(*shapes))
    except ValueError as error:  # callers expect torch's class of error
        raise RuntimeError(str(error)) from error
