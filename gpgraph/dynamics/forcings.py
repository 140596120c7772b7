"""Several runs that share their laws, as one table of frames."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor

from gpgraph.data.scaled import Conditions, TrainingData
from gpgraph.dynamics.forcing import Forcing
from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.dynamics.weights import Block, Weights


class Forcings:
    """The ``parts``, and the ``places`` of each one's frames; by default, one run after another."""

    def __init__(self, parts: Sequence[Forcing], places: Sequence[Tensor] | None = None):
        sizes = [len(part.times) for part in parts]
        self.parts = list(parts)
        self.places = list(places or torch.arange(sum(sizes)).split(sizes))
        self._order = torch.cat(self.places).argsort()
        self.times = self.joined(part.times for part in parts)
        self.given, self.conditions = (
            reduce(Conditions.followed_by, [getattr(part, name) for part in parts]).at(self._order)
            for name in ("given", "conditions")
        )

    def joined(self, values: Iterable[Tensor], dim: int = 0) -> Tensor:
        """From one tensor for each part."""
        values = list(values)
        return values[0] if len(values) == 1 else torch.cat(values, dim).index_select(dim, self._order)

    def blocks(self, has_inertia: bool, has_storage: bool, prior_scales: Sequence[int]) -> list[Block]:
        return [
            block._replace(run=number)
            for number, (part, prior_scale) in enumerate(zip(self.parts, prior_scales, strict=True))
            for block in part.blocks(has_inertia, has_storage, prior_scale)
        ]

    @property
    def patterns(self) -> Tensor:
        """Those of all parts."""
        return torch.block_diag(*(part.patterns for part in self.parts))

    @patterns.setter
    def patterns(self, whole: Tensor) -> None:
        for part in self.parts:
            count, frames = part.patterns.shape
            part.patterns = whole[:count, :frames]
            whole = whole[count:, frames:]


class Trajectories(Trajectory):
    """One for each of the drives' parts. It has the quantities of the first."""

    def __init__(self, parts: Sequence[Trajectory], weights: Weights, forcings: Forcings):
        vars(self).update({name: value for name, value in vars(parts[0]).items() if not name.startswith("_")})
        self.parts = list(parts)
        self.weights = weights
        self._forcings = forcings
        self.conditions = forcings.conditions
        self.state, self.sources = (
            forcings.joined((getattr(x, name) for x in parts), 1) for name in ("state", "sources")
        )
        self.converged = all(part.converged for part in parts)

    @property
    def pieces(self) -> list[Trajectory]:
        return self.parts

    def typical_flux_of_all(self) -> Tensor:
        return TrainingData.typical_size(self.state[self.network.vertex_count :][: self.network.edge_count])

    def imposed(self, changes: Tensor) -> Tensor:
        return self._forcings.joined((part.imposed(changes) for part in self.parts), 1)

    def respond(self, changes: Tensor) -> Tensor:
        return self._forcings.joined((part.respond(changes) for part in self.parts), 1)

    def respond_to_conditions(self, changes: Tensor, as_latent: bool = False) -> Tensor:
        each = zip(self.parts, self._forcings.places, strict=True)
        return self._forcings.joined((part.respond_to_conditions(changes[:, own], as_latent) for part, own in each), 1)

    def design(self, sites: Tensor, frames: Tensor, read: bool = True) -> Tensor:
        frames = torch.arange(self.state.shape[1])[frames]
        found = self.state.new_zeros(len(sites), len(frames), len(self.weights))
        for part, places in zip(self.parts, self._forcings.places, strict=True):
            is_own = torch.isin(frames, places)
            if is_own.any():
                found[:, is_own] = part.design(sites, torch.searchsorted(places, frames[is_own]), read)
        return found
