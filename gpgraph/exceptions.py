"""What gpgraph raises and warns."""

from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import Any


class InputError(ValueError):
    """Input that gpgraph refuses. The message names the cause and the vertices, edges or rows."""


class ConvergenceWarning(UserWarning):
    """A fit or a prediction stopped before it had converged."""


class DataWarning(UserWarning):
    """The readings contradict the model, or leave part of it undetermined."""


def listing(names: Iterable[Any], limit: int = 8, written: Callable[[Any], str] = repr) -> str:
    """Names for a message, by default quoted so that ``1`` and ``'1'`` can be told apart."""
    plain = [name.item() if hasattr(name, "item") else name for name in names]
    plain = [str(name) if isinstance(name, datetime | timedelta) else name for name in plain]
    shown = ", ".join(map(written, plain[:limit]))
    return shown if len(plain) <= limit else f"{shown} and {len(plain) - limit} more"
