"""The interface of posterior draws, which steady laws and time series share."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.utils.random_numbers import RandomNumbers

MOST_MISFIT = 0.01  # the relative RMS misfit up to which a draw still agrees with the readings


class DrawnStates(NamedTuple):
    """``D`` draws of ``t`` snapshots, in the user's units. Each tensor has ``D x t`` as its last dimensions.

    Attributes:
        state: The value of every site, followed by the rows of any ``Storage``.
        sources: The inner vertices' sources.
        strays: The drawn nugget: each edge's flux less its law's.
        converged: Where the flow was found.
    """

    state: Tensor
    sources: Tensor
    strays: Tensor
    converged: Tensor


class Ensemble(Protocol):
    """``D`` whole networks, drawn from the posterior by randomised maximum likelihood."""

    @property
    def misfit(self) -> Tensor:
        """The relative RMS misfit of each draw to the readings that their noise does not explain."""

    @property
    def unconverged(self) -> Tensor:
        """Which draws' optimisation stopped short."""

    def __len__(self) -> int: ...

    def batches(self, rows: Rows) -> list[Rows]:
        """The rows, split into the batches in which :meth:`states` takes them."""

    def states(self, rows: Rows, rng: RandomNumbers) -> DrawnStates:
        """Each draw's flow under the rows' conditions, with random errors from ``rng``."""

    def edge_fluxes(self, edge: int, inputs: Tensor) -> Tensor:
        """Each draw's law of the edge at ``t`` scaled inputs, as ``D x t`` scaled fluxes."""


class MixedEnsemble:
    """The draws of several members, shuffled together.

    Attributes:
        parts: Each member's draws.
        order: For each draw, its place among those of all parts, one part after another.
    """

    def __init__(self, parts: Sequence[Ensemble], order: Tensor):
        self.parts = parts
        self.order = order
        self.misfit = self._joined([part.misfit for part in parts], 0)
        self.unconverged = self._joined([part.unconverged for part in parts], 0)

    def __len__(self) -> int:
        return len(self.order)

    def batches(self, rows: Rows) -> list[Rows]:
        return max((part.batches(rows) for part in self.parts), key=len)

    def states(self, rows: Rows, rng: RandomNumbers) -> DrawnStates:
        by_field = zip(*(part.states(rows, rng) for part in self.parts), strict=True)
        return DrawnStates(*(self._joined(field, -2) for field in by_field))

    def edge_fluxes(self, edge: int, inputs: Tensor) -> Tensor:
        return self._joined([part.edge_fluxes(edge, inputs) for part in self.parts], 0)

    def _joined(self, values: Sequence[Tensor], dim: int) -> Tensor:
        return torch.cat(list(values), dim).index_select(dim, self.order)
