"""networkx, imported on first use, since most commands do not need it."""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("__"):  # asked of every module by Python's own machinery
        raise AttributeError(name)
    return getattr(import_module("networkx"), name)
