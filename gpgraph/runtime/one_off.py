"""Work that is done once, for which starting Numba would take longer than the work itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_WORTH_THE_WAIT = 30_000  # values in one batch; Numba takes half a second to load its loops
_LEAST_COMPILED = ContextVar("least_compiled", default=0)


@contextmanager
def one_off() -> Iterator[None]:
    """Leave small batches to SuperLU and torch."""
    token = _LEAST_COMPILED.set(_WORTH_THE_WAIT)
    try:
        yield
    finally:
        _LEAST_COMPILED.reset(token)


def is_worth_compiling(values: int) -> bool:
    return values >= _LEAST_COMPILED.get()
