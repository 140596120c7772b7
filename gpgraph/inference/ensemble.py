"""The interface of posterior draws, which steady laws and time series share."""

from typing import NamedTuple, Protocol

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
