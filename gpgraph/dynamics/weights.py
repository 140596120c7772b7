"""Normal weights, and the quantities of the edges and vertices that they add up to."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

# Those that are logarithms, so that a long step in them leaves the linear model behind.
_CURVED = ("resistance", "inertia", "capacity", "store", "power", "throat", "reverse", "covariate")


class Block(NamedTuple):
    """Weights that add to one quantity.

    Attributes:
        quantity: Its name.
        index: For each of its elements, the weight that adds to it, or -1.
        std: Each weight's prior standard deviation, before any learned spread.
        prior_scale: The number of each one's learned spread; 0 for none.
        is_on: Whether the model's terms use them. They have their places in any case.
        is_level: Whether many elements share each.
        slopes: For each element, how much of its weight it takes.
        run: The number of the run that they belong to, or None if they last.
    """

    quantity: str
    index: Tensor  # type: ignore[assignment]
    std: Tensor
    prior_scale: Tensor
    is_on: bool = True
    is_level: bool = False
    slopes: Tensor | None = None
    run: int | None = None

    @classmethod
    def each(
        cls, quantity: str, chosen: Tensor, std: float | Tensor, is_on: bool = True, prior_scale: int | Tensor = 0
    ) -> Block:
        """One weight for each chosen element. A tensor of ``std`` or ``prior_scale`` has an entry for every element."""
        index = (chosen.cumsum(0) - 1).where(chosen, -1)
        ones = torch.ones(len(chosen), dtype=torch.float64)
        return cls(quantity, index, (std * ones)[chosen], (prior_scale * ones).long()[chosen], is_on)

    @classmethod
    def levels(cls, quantity: str, index: Tensor, stds: Sequence[float], is_on: bool = True) -> Block:
        std = torch.tensor(stds, dtype=torch.float64)
        return cls(quantity, index, std, torch.zeros_like(std).long(), is_on, True)


class Weights:
    """Those of some blocks that are in use. The quantities are those that last, and those of the first run.

    Attributes:
        count: How many there are in all.
        used: The places of the ``P`` in use. Every other attribute, and every change, is of those alone.
        run: The number of each one's run, or -1 if it lasts.
    """

    def __init__(self, blocks: Sequence[Block]):
        ends = [0, *accumulate(len(block.std) for block in blocks)]

        def joined(parts: list[Tensor]) -> Tensor:
            return torch.cat(parts)[self.used]

        self.count = ends[-1]
        self.used = torch.cat([(block.std > 0) & block.is_on for block in blocks]).nonzero()[:, 0]
        self.std = joined([block.std for block in blocks])
        self.prior_scale = joined([block.prior_scale for block in blocks])
        self.is_curved = joined(
            [torch.full_like(block.prior_scale, block.quantity in _CURVED) for block in blocks]
        ).bool()
        place = torch.full((self.count + 1,), len(self.used))  # what adds nothing points past the last
        place[self.used] = torch.arange(len(self.used))
        self.run = joined(
            [torch.full_like(block.prior_scale, -1 if block.run is None else block.run) for block in blocks]
        )
        self._blocks = [
            (block, place[(first + block.index).where(block.index >= 0, -1)])
            for block, first in zip(blocks, ends, strict=False)
            if block.is_on and len(block.std)
        ]
        self._places = self._places_in(0)

    def of_run(self, run: int) -> Weights:
        """The same weights, with the quantities of that run."""
        (view := copy.copy(self))._places = self._places_in(run)  # noqa: SLF001
        return view

    def _places_in(self, run: int) -> dict[str, list[tuple[Tensor, Tensor | None]]]:
        found: dict[str, list[tuple[Tensor, Tensor | None]]] = {}
        for block, places in self._blocks:
            if block.run in (None, run):
                found.setdefault(block.quantity, []).append((places, block.slopes))
        return found

    def __len__(self) -> int:
        return len(self.used)

    def __contains__(self, quantity: str) -> bool:
        return quantity in self._places

    def quantities(self, values: Tensor) -> dict[str, Tensor]:
        """``P x k`` values as ``elements x k`` for each quantity."""
        padded = torch.nn.functional.pad(values, (0, 0, 0, 1))
        return {
            name: torch.stack([_sloped(padded[places], slopes) for places, slopes in parts]).sum(0)
            for name, parts in self._places.items()
        }

    def gathered(self, derivatives: dict[str, Tensor], like: Tensor) -> Tensor:
        """The adjoint of :meth:`quantities`, from ``elements x ...`` to ``P x ...``, the shape of ``like``."""
        total = like.new_zeros(len(self) + 1, *like.shape)
        for name, values in derivatives.items():
            for places, slopes in self._places[name]:
                total.index_add_(0, places, _sloped(values, slopes))
        return total[:-1]


def _sloped(values: Tensor, slopes: Tensor | None) -> Tensor:
    return values if slopes is None else values * slopes.view(-1, *[1] * (values.dim() - 1))
