"""What a reader tells its user, and how to read without a word.

The process's warning filters are never touched, since other threads share them.
"""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

from gpgraph.exceptions import DataWarning

_is_quiet = ContextVar("is_quiet", default=False)


def notice(message: str) -> None:
    """Give a :class:`DataWarning`, unless this thread is reading :func:`quietly`."""
    if not _is_quiet.get():
        warnings.warn(message, DataWarning, stacklevel=2)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Drop this thread's notices, for a file that is only glanced at or is read a second time."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)
