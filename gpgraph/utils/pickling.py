"""How a class of any layer leaves its pickles to ``gpgraph.storage``, which alone knows their formats."""

import copy
from collections.abc import Callable
from typing import Any, Self

# Storage lies above most of these classes, so it hands its two functions down when the package is imported.
reduce: Callable[[Any], tuple]
restore: Callable[[Any, dict], None]


class Migrated:
    """Its pickle holds its attributes. Storage adds those that an earlier release lacked."""

    def __setstate__(self, state: dict) -> None:
        restore(self, state)  # noqa: F821


class Saved(Migrated):
    """Its pickle holds its saved form, from which storage builds it again. A copy is still one of its attributes."""

    def __reduce_ex__(self, protocol: Any) -> tuple:
        return reduce(self)  # noqa: F821

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(self._copied_attributes())
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(self._copied_attributes(), memo))
        return twin

    def _copied_attributes(self) -> dict[str, Any]:
        return vars(self)
