"""How a class of any layer leaves its pickles to ``gpgraph.storage``, which alone knows their formats."""

import copy
from collections.abc import Callable
from typing import Any, Self

# Storage lies above most of these classes, so it hands its two functions down when the package is imported.
reduce: Callable[[Any], tuple]
restore: Callable[[Any, dict], None]


class Migrated:
    """An object whose pickle holds its attributes. Storage adds those that an earlier release lacked."""

    def __setstate__(self, state: dict) -> None:
        restore(self, state)  # noqa: F821


class Saved(Migrated):
    """An object whose pickle holds its saved form, from which storage builds it again.

    ``copy`` and ``deepcopy`` do not go through that form: they copy the attributes.
    """

    def __reduce_ex__(self, protocol: Any) -> tuple:
        return reduce(self)  # noqa: F821

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(self._copied_attributes())
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        memo[id(self)] = twin
        vars(twin).update(copy.deepcopy(self._copied_attributes(), memo))
        return twin

    def _copied_attributes(self) -> dict[str, Any]:
        return vars(self)
