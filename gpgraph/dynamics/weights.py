"""Weights with independent normal priors, and the quantities of the edges and vertices that they add up to."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

# The quantities that are logarithms, so that a long step in them leaves the linear model behind.
_LOGARITHMS = ("resistance", "inertia", "capacity", "store", "power", "throat", "reverse", "covariate")
SHARED = -1  # in place of a run's number, for the weights that all runs share


class Block(NamedTuple):
    """Weights that add to one quantity.

    Attributes:
        quantity: Its name.
        index: For each of its elements, the weight that adds to it, or -1.
        std: Each weight's prior standard deviation, before any learned prior scale.
        prior_scale: The number of each weight's learned prior scale; 0 for none.
        is_on: Whether the model's terms use the weights. They have their places in any case.
        is_level: Whether each weight is a level, which many elements share.
        slopes: For each element, how much of its weight it takes; by default, all. With a column for each weight,
            every element takes some of each, and the ``index`` only counts them.
        run: The number of the run that the weights belong to, or ``SHARED``.
    """

    quantity: str
    index: Tensor  # type: ignore[assignment]
    std: Tensor
    prior_scale: Tensor
    is_on: bool = True
    is_level: bool = False
    slopes: Tensor | None = None
    run: int = SHARED

    @classmethod
    def each(
        cls, quantity: str, chosen: Tensor, std: float | Tensor, is_on: bool = True, prior_scale: int | Tensor = 0
    ) -> Block:
        """One weight for each chosen element. A tensor of ``std`` or ``prior_scale`` has an entry for every element."""
        index = (chosen.cumsum(0) - 1).where(chosen, -1)
        ones = torch.ones(len(chosen), dtype=torch.float64)
        return cls(quantity, index, (std * ones)[chosen], (prior_scale * ones).long()[chosen], is_on)

    @classmethod
    def level(cls, quantity: str, chosen: Tensor, std: float, is_on: bool = True) -> Block:
        """One weight that all the chosen elements share."""
        return cls.levels(quantity, torch.where(chosen, 0, -1), [std], is_on)

    @classmethod
    def levels(cls, quantity: str, index: Tensor, stds: Sequence[float], is_on: bool = True) -> Block:
        """One weight for each group of elements. ``index`` has each element's group, or -1."""
        std = torch.tensor(stds, dtype=torch.float64)
        return cls(quantity, index, std, torch.zeros_like(std).long(), is_on, is_level=True)

    @classmethod
    def trend(cls, quantity: str, basis: Tensor, prior_scale: int, is_on: bool) -> Block:
        """One weight for each column of an ``elements x k`` basis."""
        index = torch.arange(basis.shape[1])
        ones = basis.new_ones(len(index))
        return cls(quantity, index, ones, torch.full_like(index, prior_scale), is_on, slopes=basis)


class Weights:
    """The weights of some blocks as one vector, and the linear map from it to the quantities.

    The quantities are those that all runs share, and those of the first run; :meth:`of_run` gives another's.

    Attributes:
        count: How many weights the blocks have in all.
        used: The places of the ``P`` in use. Every other attribute, and every change, is of those alone.
        std: Each one's prior standard deviation, before any learned prior scale.
        prior_scale: The number of that scale.
        is_logarithm: Whether it adds to a logarithm.
        run: The number of its run, or ``SHARED``.
    """

    def __init__(self, blocks: Sequence[Block]):
        *firsts, self.count = accumulate((len(block.std) for block in blocks), initial=0)
        self.used = torch.cat([(block.std > 0) & block.is_on for block in blocks]).nonzero()[:, 0]

        def in_use(parts: list[Tensor]) -> Tensor:
            return torch.cat(parts)[self.used]

        def for_each_weight(values: list[int]) -> Tensor:
            pairs = zip(blocks, values, strict=True)
            return in_use([torch.full_like(block.prior_scale, value) for block, value in pairs])

        self.std = in_use([block.std for block in blocks])
        self.prior_scale = in_use([block.prior_scale for block in blocks])
        self.is_logarithm = for_each_weight([block.quantity in _LOGARITHMS for block in blocks]).bool()
        self.run = for_each_weight([block.run for block in blocks])

        place = torch.full((self.count + 1,), len(self.used))  # what adds nothing points past the last
        place[self.used] = torch.arange(len(self.used))
        self._blocks = [
            (block, place[(first + block.index).where(block.index >= 0, -1)])
            for block, first in zip(blocks, firsts, strict=True)
            if block.is_on and len(block.std)
        ]
        self._terms = self._terms_in(0)

    def of_run(self, run: int) -> Weights:
        """The same weights, with the quantities of that run."""
        view = copy.copy(self)
        view._terms = self._terms_in(run)  # noqa: SLF001
        return view

    def _terms_in(self, run: int) -> dict[str, list[tuple[Tensor, Tensor | None]]]:
        """For each quantity of the run and each block that adds to it: every element's weight, and its slope."""
        terms: dict[str, list[tuple[Tensor, Tensor | None]]] = {}
        for block, places in self._blocks:
            if block.run in (SHARED, run):
                terms.setdefault(block.quantity, []).append((places, block.slopes))
        return terms

    def __len__(self) -> int:
        return len(self.used)

    def __contains__(self, quantity: str) -> bool:
        return quantity in self._terms

    def quantities(self, values: Tensor) -> dict[str, Tensor]:
        """``P x k`` values of the weights as ``elements x k`` for each quantity."""
        padded = torch.nn.functional.pad(values, (0, 0, 0, 1))
        return {
            name: torch.stack([_sloped(padded[places], slopes) for places, slopes in terms]).sum(0)
            for name, terms in self._terms.items()
        }

    def gathered(self, derivatives: dict[str, Tensor], like: Tensor) -> Tensor:
        """The adjoint of :meth:`quantities`, from ``elements x ...`` to ``P x ...``. ``like`` has the shape ``...``."""
        total = like.new_zeros(len(self) + 1, *like.shape)
        for name, values in derivatives.items():
            for places, slopes in self._terms[name]:
                total.index_add_(0, places, _sloped(values, slopes if slopes is None else slopes.t()))
        return total[:-1]


def _sloped(values: Tensor, slopes: Tensor | None) -> Tensor:
    if slopes is None:
        return values
    if slopes.dim() == 2:
        return torch.tensordot(slopes.to(values), values, 1)
    return values * slopes.view(-1, *[1] * (values.dim() - 1))
