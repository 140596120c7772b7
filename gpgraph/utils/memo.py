"""Keeping what was computed from some modules for as long as they do not change."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import torch
from torch import Tensor
from torch.nn import Module

T = TypeVar("T")


class Memo(Generic[T]):
    """A cache of one value that depends on some modules. Copies and pickles come out empty.

    It compares every parameter and buffer, so it notices a change by any route.
    """

    def __init__(self) -> None:
        self._kept: tuple[Tensor, T] | None = None  # the modules' fingerprint, and the value

    def get(self, modules: Sequence[Module], compute: Callable[[], T]) -> T:
        """The kept value, or that of ``compute()`` if there is none or the modules have changed."""
        if self._kept is None or not torch.equal(self._kept[0], _fingerprint(modules)):
            self.clear()
            value = compute()
            self._kept = _fingerprint(modules), value
        return self._kept[1]

    def clear(self) -> None:
        self._kept = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()


def _fingerprint(modules: Sequence[Module]) -> Tensor:
    """All parameters and buffers as one vector, without NaN, which would never compare equal."""
    tensors = [tensor for module in modules for tensor in (*module.parameters(), *module.buffers())]
    return torch.cat([tensor.flatten().double() for tensor in tensors]).nan_to_num(-1)
