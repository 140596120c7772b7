"""Readers take turns.

pandas swaps the process's warning filters inside many of its calls. Two threads that do so at once can leave its
filter behind, which then silences every later ``UserWarning``.
"""

import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

_LOCK = threading.RLock()
P = ParamSpec("P")
T = TypeVar("T")


def one_at_a_time(reader: Callable[P, T]) -> Callable[P, T]:
    """For a public reader or writer of files. One may call another."""

    @functools.wraps(reader)
    def locked(*args: P.args, **kwargs: P.kwargs) -> T:
        with _LOCK:
            return reader(*args, **kwargs)

    return locked
