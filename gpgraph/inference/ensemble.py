"""What every method's draws answer."""

from typing import NamedTuple, Protocol

from torch import Tensor

from gpgraph.data.rows import Rows
from gpgraph.utils.random_numbers import RandomNumbers

MOST_MISFIT = 0.01  # with which a draw still agrees with the readings


class DrawnStates(NamedTuple):
    """In the user's units, with ``D x t`` as the last dimensions.

    Attributes:
        state: Of every site, and then that of any ``Storage``.
        sources: Of the inner vertices.
        strays: Each edge's flux less its law's.
        converged: Where the flow was found.
    """

    state: Tensor
    sources: Tensor
    strays: Tensor
    converged: Tensor


class Ensemble(Protocol):
    """``D`` whole networks."""

    @property
    def misfit(self) -> Tensor:
        """The relative RMS misfit of each one's readings that their noise does not explain."""

    @property
    def unconverged(self) -> Tensor:
        """Which stopped short."""

    def __len__(self) -> int: ...

    def batches(self, rows: Rows) -> list[Rows]:
        """The parts in which :meth:`states` takes them."""

    def states(self, rows: Rows, rng: RandomNumbers) -> DrawnStates: ...

    def edge_fluxes(self, edge: int, inputs: Tensor) -> Tensor:
        """``D x t`` scaled fluxes at the scaled inputs of the edge's law."""
