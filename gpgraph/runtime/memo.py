"""Keeping what was computed from a module for as long as the module does not change."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor
from torch.nn import Module

T = TypeVar("T")


class Memo(Generic[T]):
    """Compares every parameter and buffer, so it notices a change by any route. Copies and pickles come out empty."""

    def __init__(self) -> None:
        self._kept: tuple[Tensor, T] | None = None

    def get(self, module: Module, compute: Callable[[], T]) -> T:
        if self._kept is None or not torch.equal(self._kept[0], _fingerprint(module)):
            self.clear()
            value = compute()
            self._kept = _fingerprint(module), value
        return self._kept[1]

    def clear(self) -> None:
        self._kept = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()


def _fingerprint(module: Module) -> Tensor:
    return torch.cat([tensor.flatten().double() for tensor in (*module.parameters(), *module.buffers())]).nan_to_num(-1)
