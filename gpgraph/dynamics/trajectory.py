"""The flow over one run of frames, and its derivatives in the weights."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from gpgraph.dynamics.forcing import Forcing
from gpgraph.dynamics.impedance import Impedance
from gpgraph.dynamics.weights import Weights

_COLUMNS = 32


class Trajectory:
    """The state has a row for each site. With storage, each edge's flux at its source and at its target follow, and
    then the rate at which each vertex stores.

    Args:
        impedance: Gives the guesses.
        weights: Those of the impedance and of the drive.
        values: The ``P`` values of those.
        forcing: The frames and conditions.
        typical_flux: The ``E x 1`` fluxes at which the quadratic loss is measured; by default, this run's RMS.

    Attributes:
        state: ``rows x t``, scaled.
        sources: ``V x t``, as corrected.
    """

    state: Tensor
    converged = True

    def __init__(
        self,
        impedance: Impedance,
        weights: Weights,
        values: Tensor,
        forcing: Forcing,
        typical_flux: Tensor | None = None,
    ):
        self.impedance = impedance
        self.weights = weights
        self.forcing = forcing
        self.network = forcing.network
        self.typical_flux = typical_flux
        self.has_storage = "capacity" in weights
        self.quantities = weights.quantities(values.unsqueeze(-1))
        self.resistance, self.inertia, self.capacity, self.store = (
            element(impedance, self.quantities, name) for name in ("resistance", "inertia", "capacity", "store")
        )
        changes = forcing.imposed(self.quantities)
        self.conditions = forcing.conditions.shifted(None if changes is None else changes[..., 0])
        self.sources = self.conditions.sources
        self._solve()
        self.state = self.state + torch.nn.functional.pad(
            forcing.offset, (0, 0, 0, len(self.state) - len(forcing.offset))
        )

    def read(self, sites: Tensor) -> Tensor:
        """The ``m x t`` readings."""
        return self.network.read(self.state, sites) + self.datums(self.quantities, sites)

    def datums(self, quantities: dict[str, Tensor], sites: Tensor) -> Tensor | float:
        return self.network.at_gauges(quantities["datum"], sites) if "datum" in quantities else 0.0

    @property
    def pieces(self) -> list[Trajectory]:
        """The single runs that it is made of."""
        return [self]

    def imposed(self, changes: Tensor) -> Tensor:
        """The ``V x t x k`` change of the conditions for ``P x k`` changes of the values."""
        found = self.forcing.imposed(self.weights.quantities(changes))
        return self.sources.new_zeros(*self.sources.shape, changes.shape[1]) if found is None else found

    def respond(self, changes: Tensor) -> Tensor:
        """Likewise, the ``rows x t x k`` change of state."""
        quantities = self.weights.quantities(changes)
        return self._respond(quantities, self.forcing.imposed(quantities))

    def respond_to_conditions(self, changes: Tensor, as_latent: bool = False) -> Tensor:
        """The same for ``V x t x k`` changes of the boundary's potentials and of the sources, or for slow sources."""
        return self._respond({}, changes)

    def design(self, sites: Tensor, frames: Tensor, read: bool = True) -> Tensor:
        """The ``m x n x P`` derivatives of the sites, or of their readings, at the chosen frames."""
        found = self._design(sites, frames)
        if read and "datum" in self.weights:
            on_datums = (torch.arange(self.network.vertex_count).unsqueeze(-1) == sites).to(found)
            found = found + self.weights.gathered({"datum": on_datums}, on_datums[0]).mT.unsqueeze(1)
        return found

    def _design(self, sites: Tensor, frames: Tensor) -> Tensor:
        raise NotImplementedError

    def _solve(self) -> None:
        """Set the state, with potentials measured from the conditions' own datum."""
        raise NotImplementedError

    def _respond(self, changes: dict[str, Tensor], imposed: Tensor | None) -> Tensor:
        raise NotImplementedError


def element(impedance: Impedance, quantities: dict[str, Tensor], name: str) -> Tensor:
    """The ``elements x k`` values of a quantity that is a logarithm; 0 if the model lacks its term."""
    guess = impedance.guesses[name].unsqueeze(-1)
    guess = guess + impedance.log_unit if name == "resistance" and impedance.log_unit is not None else guess
    return (guess + quantities[name]).exp() if name in quantities else torch.zeros_like(guess)


def unit_columns(count: int, size: int = _COLUMNS) -> Iterator[Tensor]:
    """The identity, a few columns at a time."""
    return (torch.nn.functional.one_hot(chosen, count).mT.double() for chosen in torch.arange(count).split(size))
