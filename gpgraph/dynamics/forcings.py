"""Several runs that share their laws, as one table of frames."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor

from gpgraph.data.scaled import Conditions
from gpgraph.dynamics.forcing import Forcing
from gpgraph.dynamics.trajectory import Trajectory
from gpgraph.dynamics.weights import Block, Weights


class Forcings:
    """The forcings of several runs. ``times``, ``given`` and ``conditions`` are those of a ``Forcing``, for all frames.

    Args:
        parts: One for each run.
        places: Where each run's frames are in the table; by default, one run after another.
    """

    def __init__(self, parts: Sequence[Forcing], places: Sequence[Tensor] | None = None):
        sizes = [len(part.times) for part in parts]
        self.parts = list(parts)
        self.places = list(places or torch.arange(sum(sizes)).split(sizes))
        self._order = torch.cat(self.places).argsort()
        self.times = self.joined(part.times for part in parts)
        self.given = self._joined_conditions([part.given for part in parts])
        self.conditions = self._joined_conditions([part.conditions for part in parts])

    def joined(self, values: Iterable[Tensor], dim: int = 0) -> Tensor:
        """One tensor for each run, with its frames along ``dim``, as one for the whole table."""
        values = list(values)
        return values[0] if len(values) == 1 else torch.cat(values, dim).index_select(dim, self._order)

    def blocks(self, has_inertia: bool, has_storage: bool, prior_scales: Sequence[int] | None = None) -> list[Block]:
        """:meth:`Forcing.blocks` of every run. By default no initial state has a learned prior scale."""
        prior_scales = prior_scales or [0] * len(self.parts)
        return [
            block._replace(run=number)
            for number, (part, prior_scale) in enumerate(zip(self.parts, prior_scales, strict=True))
            for block in part.blocks(has_inertia, has_storage, prior_scale)
        ]

    @property
    def patterns(self) -> Tensor:
        """The error patterns of all runs, as one block-diagonal matrix."""
        return torch.block_diag(*(part.patterns for part in self.parts))

    @patterns.setter
    def patterns(self, remaining: Tensor) -> None:
        for part in self.parts:
            count, frames = part.patterns.shape
            part.patterns = remaining[:count, :frames]
            remaining = remaining[count:, frames:]

    def _joined_conditions(self, conditions: list[Conditions]) -> Conditions:
        return reduce(Conditions.followed_by, conditions).at(self._order)


class Trajectories(Trajectory):
    """The trajectories of several runs as one. Its quantities and other public attributes are those of the first."""

    def __init__(self, parts: Sequence[Trajectory], weights: Weights, forcings: Forcings):
        vars(self).update({name: value for name, value in vars(parts[0]).items() if not name.startswith("_")})
        self._parts = list(parts)
        self._forcings = forcings
        self.weights = weights
        self.conditions = forcings.conditions
        self.state = forcings.joined((part.state for part in parts), 1)
        self.sources = forcings.joined((part.sources for part in parts), 1)
        self.converged = all(part.converged for part in parts)

    @property
    def parts(self) -> list[Trajectory]:
        return self._parts

    def imposed(self, changes: Tensor) -> Tensor:
        return self._forcings.joined((part.imposed(changes) for part in self.parts), 1)

    def respond(self, changes: Tensor) -> Tensor:
        return self._forcings.joined((part.respond(changes) for part in self.parts), 1)

    def respond_to_conditions(self, changes: Tensor, as_latent: bool = False) -> Tensor:
        runs = zip(self.parts, self._forcings.places, strict=True)
        responses = [part.respond_to_conditions(changes[:, places], as_latent) for part, places in runs]
        return self._forcings.joined(responses, 1)

    def design(self, sites: Tensor, frames: Tensor, read: bool = True) -> Tensor:
        frames = torch.arange(self.state.shape[1])[frames]
        design = self.state.new_zeros(len(sites), len(frames), len(self.weights))
        for part, places in zip(self.parts, self._forcings.places, strict=True):
            is_in_run = torch.isin(frames, places)
            if is_in_run.any():
                design[:, is_in_run] = part.design(sites, torch.searchsorted(places, frames[is_in_run]), read)
        return design
