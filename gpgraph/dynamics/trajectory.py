"""The flow over one run of frames, and its derivatives in the weights."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from gpgraph.dynamics.forcing import Forcing
from gpgraph.dynamics.impedance import Impedance
from gpgraph.dynamics.weights import Weights
from gpgraph.flow.network import Network

_COLUMNS = 32  # of the identity at a time, which bounds the memory of a response


class Trajectory:
    """A run, solved for some values of the weights. Each subclass is a way of solving it.

    The state has a row for each site. With storage, each edge's flux at its source and at its target follow, and then
    the rate at which each vertex stores.

    Args:
        impedance: Gives the guesses.
        weights: The weights of the impedance and of the forcing.
        values: Their ``P`` values.
        forcing: The frames and conditions.
        typical_flux: The ``E x 1`` fluxes at which the quadratic loss is measured; by default, this run's RMS.

    Attributes:
        state: ``rows x t``, scaled.
        sources: ``V x t``, as corrected by the weights.
        quantities: What the weights add to each quantity, ``elements x 1``.
        resistance: ``E x 1``, as are ``inertia`` and ``capacity``.
        store: ``V x 1``: the vertices' capacities.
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
        self.resistance = self._positive("resistance")
        self.inertia = self._positive("inertia")
        self.capacity = self._positive("capacity")
        self.store = self._positive("store")
        corrections = forcing.imposed(self.quantities)
        self.conditions = forcing.conditions.shifted(None if corrections is None else corrections[..., 0])
        self.sources = self.conditions.sources

        self._solve()
        other_rows = len(self.state) - len(forcing.offset)
        self.state = self.state + pad(forcing.offset, (0, 0, 0, other_rows))

    @property
    def fluxes(self) -> Tensor:
        """The ``E x t`` fluxes at the edges' middles."""
        return flux_rows(self.network, self.state)

    @property
    def parts(self) -> list[Trajectory]:
        """The trajectories of the single runs that it is made of."""
        return [self]

    def read(self, sites: Tensor) -> Tensor:
        """The ``m x t`` readings: the sites' values plus their gauges' datums."""
        return self.network.read(self.state, sites) + self.datums(sites)

    def datums(self, sites: Tensor, quantities: dict[str, Tensor] | None = None) -> Tensor | float:
        """The sites' ``m x k`` datums, or 0 if no gauge has one. By default the quantities are this trajectory's."""
        quantities = self.quantities if quantities is None else quantities
        return self.network.at_gauges(quantities["datum"], sites) if "datum" in quantities else 0.0

    def imposed(self, changes: Tensor) -> Tensor:
        """The ``V x t x k`` changes of the conditions for ``P x k`` changes of the values."""
        imposed = self.forcing.imposed(self.weights.quantities(changes))
        return self.sources.new_zeros(*self.sources.shape, changes.shape[1]) if imposed is None else imposed

    def respond(self, changes: Tensor) -> Tensor:
        """The ``rows x t x k`` changes of state for ``P x k`` changes of the values: the tangent linear model."""
        quantities = self.weights.quantities(changes)
        return self._respond(quantities, self.forcing.imposed(quantities))

    def respond_to_conditions(self, changes: Tensor, as_latent: bool = False) -> Tensor:
        """:meth:`respond` for ``V x t x k`` changes of the boundary's potentials and the sources, or latent forces."""
        return self._respond({}, changes)

    def design(self, sites: Tensor, frames: Tensor, read: bool = True) -> Tensor:
        """The ``m x frames x P`` derivatives in the weights of the sites, or of their readings."""
        design = self._design(sites, frames)
        if read and "datum" in self.weights:
            on_datums = (torch.arange(self.network.vertex_count).unsqueeze(-1) == sites).to(design)
            design = design + self.weights.gathered({"datum": on_datums}, on_datums[0]).mT.unsqueeze(1)
        return design

    def _solve(self) -> None:
        """Set the state, with potentials measured from the conditions' own datum."""
        raise NotImplementedError

    def _respond(self, changes: dict[str, Tensor], imposed: Tensor | None) -> Tensor:
        """The changes of state for changes of the quantities, and for ``V x t x k`` changes of the conditions."""
        raise NotImplementedError

    def _design(self, sites: Tensor, frames: Tensor) -> Tensor:
        """:meth:`design` without the datums."""
        raise NotImplementedError

    def _positive(self, name: str) -> Tensor:
        """The ``elements x 1`` values of a quantity whose weights add to its logarithm; 0 without its term."""
        guess = self.impedance.guesses[name].unsqueeze(-1)
        if name not in self.quantities:
            return torch.zeros_like(guess)
        if name == "resistance" and self.impedance.log_unit is not None:
            guess = guess + self.impedance.log_unit
        return (guess + self.quantities[name]).exp()


def flux_rows(network: Network, state: Tensor) -> Tensor:
    """The ``E x ...`` fluxes at the edges' middles in a ``rows x ...`` state."""
    return state[network.vertex_count :][: network.edge_count]


def unit_columns(count: int) -> Iterator[Tensor]:
    """The identity, a few columns at a time."""
    return (one_hot(chosen, count).mT.double() for chosen in torch.arange(count).split(_COLUMNS))
